"""JSON Schemas of the types that the routes accept and return."""

import re
from collections.abc import Iterable
from typing import Any

import msgspec

from api.openapi.examples import EXAMPLES

Json = dict[str, Any]

_REF = "#/components/schemas/"


class Schemas:
    def __init__(self, kinds: Iterable[Any]) -> None:
        kinds = list(dict.fromkeys(kinds))
        refs, components = msgspec.json.schema_components(kinds, ref_template=_REF + "{name}")
        self._refs = dict(zip(kinds, _tidy(list(refs)), strict=True))
        self.components: Json = {}
        for name, schema in sorted((_name(n), _tidy(s)) for n, s in components.items()):
            self.components[name] = schema | {"title": name}
            if name in EXAMPLES:
                self.components[name]["examples"] = [EXAMPLES[name]]
        # It inherits the defaults of a new system, but a response always has every field.
        system = self.components["System"]
        system["required"] = list(system["properties"])

    def of(self, kind: Any) -> Json:
        schema: Json = self._refs[kind]
        return schema

    def content(self, kind: Any) -> Json:
        schema = self.of(kind)
        example = _example(schema["$ref"].removeprefix(_REF))
        return {"schema": schema} | ({} if example is None else {"example": example})

    def needs_fields(self, kind: Any) -> bool:
        return bool(self.components[self.of(kind)["$ref"].removeprefix(_REF)].get("required"))


def query_parameters(kind: Any) -> list[Json]:
    [schema] = msgspec.json.schema(kind)["$defs"].values()
    parameters = []
    for name, field in _tidy(schema)["properties"].items():
        if "anyOf" in field:  # A query has no null: the parameter is left out.
            [field] = [each for each in field["anyOf"] if each.get("type") != "null"]
        about = {"description": field.pop("description")} if "description" in field else {}
        parameters.append({"name": name, "in": "query", **about, "schema": field})
    return parameters


def _example(name: str) -> Any:
    item = name.removesuffix("Page")
    if item != name and item in EXAMPLES:
        return {"data": [EXAMPLES[item]], "next": None}
    return EXAMPLES.get(name)


def _name(generated: str) -> str:
    return re.sub(r"^Page_(\w+)_$", r"\1Page", generated)


def _tidy(value: Any) -> Any:
    """Gives generic types plain names, and leaves out what trips client generators."""
    if isinstance(value, list):
        return [_tidy(item) for item in value]
    if not isinstance(value, dict):
        return value
    tidied = {key: _tidy(item) for key, item in value.items()}
    if isinstance(tidied.get("$ref"), str):
        tidied["$ref"] = _REF + _name(tidied["$ref"].removeprefix(_REF))
    if "default" in tidied and tidied["default"] in (None, "", [], {}):
        del tidied["default"]
    if "enum" in tidied:
        tidied["type"] = "string"
    return tidied
