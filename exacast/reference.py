"""The JSON Schemas and the manual's tables of keys, both made from the settings models.

A key's meaning is the docstring under its field. `python -m exacast.reference` in a checkout brings
conf/ and docs/ up to date.
"""

import ast
import functools
import inspect
import itertools
import json
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from pydantic.fields import FieldInfo

from exacast.lab.spec import LabSpec
from frmd.config import NodeConfig
from mcastlib.settings import Section, TcpSession

Kind = Literal["node", "lab"]

_MODELS: dict[Kind, type[Section]] = {"node": NodeConfig, "lab": LabSpec}
_TABLE = re.compile(r"(<!-- keys of (\w+)(?: beyond (\w+))? -->\n)(?:\|.*\n)*")
_LINK = re.compile(r"\[([^]]*(?:\][^](]*)*?)\]\([^)]*\)")


def schema(kind: Kind) -> dict[str, Any]:
    """It checks keys and types. What keys must agree on is left to `exacast check`."""
    root = _MODELS[kind]
    result = root.model_json_schema()
    for name, model in _sections(root).items():
        described = result if model is root else result["$defs"].get(name)
        if described is None:
            continue
        described.pop("description", None)
        for key, about in described["properties"].items():
            about.pop("title", None)
            if meaning := meanings(model).get(key):
                about["description"] = _LINK.sub(r"\1", meaning)
    draft = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return draft | result | {"title": f"An exacast {kind} file"}


@functools.cache
def meanings(model: type[Section]) -> dict[str, str]:
    found: dict[str, str] = {}
    for base in (each for each in reversed(model.__mro__) if issubclass(each, Section)):
        (definition,) = ast.parse(inspect.getsource(base)).body
        assert isinstance(definition, ast.ClassDef)
        for pair in itertools.pairwise(definition.body):
            match pair:
                case ast.AnnAssign(ast.Name(key)), ast.Expr(ast.Constant(str(words))):
                    found[key] = " ".join(words.split())
    return found


def generated(root: Path) -> dict[Path, str]:
    """Each file of a checkout that is made here, with what it should hold."""
    files = {
        root / f"conf/{kind}.schema.json": json.dumps(schema(kind), indent=2) + "\n"
        for kind in _MODELS
    }
    for page in (root / "docs/config.md", root / "docs/labs.md"):
        files[page] = _TABLE.sub(lambda m: m[1] + "".join(_rows(m[2], m[3])), page.read_text())
    return files


def _sections(model: type[Section]) -> dict[str, type[Section]]:
    found = {model.__name__: model}
    for field in model.model_fields.values():
        for inner in _sections_in(field.annotation):
            found |= _sections(inner)
    return found


def _sections_in(annotation: object) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _sections_in(argument)


def _rows(name: str, beyond: str | None) -> Iterator[str]:
    """A table with no docstring has a heading of its own, and so no row."""
    models = _sections(NodeConfig) | _sections(LabSpec) | {"TcpSession": TcpSession}
    model, inherited = models[name], models[beyond].model_fields if beyond else {}
    yield "| Key | Default | Meaning |\n|---|---|---|\n"
    fields = sorted(model.model_fields.items(), key=lambda item: not item[1].is_required())
    for key, field in fields:
        if key not in inherited and (
            key in meanings(model) or not any(_sections_in(field.annotation))
        ):
            yield f"| `{key}` | {_default(field)} | {meanings(model)[key]} |\n"


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.default
    if field.default_factory or value in (None, ()) or isinstance(value, Section):
        return ""
    if isinstance(value, bool | int | float):
        return json.dumps(value).removesuffix(".0")
    return f"`{value}`"


if __name__ == "__main__":
    for path, content in generated(Path.cwd()).items():
        path.write_text(content)
