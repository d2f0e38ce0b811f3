"""Errors meant for people: the text names the cause and the mend, and no traceback is shown."""


class Failure(Exception):
    """The request was sound, but it could not be carried out."""

    exit_status = 1


class BadInput(Failure):
    """A file or an argument is wrong."""

    exit_status = 2
