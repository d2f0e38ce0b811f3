"""Errors meant for people: the text names the cause and the mend, and no traceback is shown."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any


class Failure(Exception):
    """The request was sound, but it could not be carried out."""

    exit_status = 1
    details: Mapping[str, Any] = MappingProxyType({})
    """What a program may want to know besides the text."""


class BadInput(Failure):
    """A file or an argument is wrong."""

    exit_status = 2
