"""HTML and SVG that is safe by construction: whatever is not `Markup` is text."""

from collections.abc import Iterable
from html import escape


class Markup(str):
    __slots__ = ()


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """In an attribute's name, `_` stands for `-`, and at the end for nothing."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
    )
    end = "" if name in ("meta", "input") else f"</{name}>"
    return Markup(f"<{name}{written}>{join(children)}{end}")


def join(parts: Iterable[object]) -> Markup:
    return Markup(
        "".join(each if isinstance(each, Markup) else escape(str(each)) for each in parts)
    )
