"""The JSON Schema of specs, for editors, generated from the blocks that validate them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pydantic import Field, create_model

from popfit.spec.declaration import builtin_names
from popfit.spec.fields import Block
from popfit.spec.schema import SpecBlock

_SCALAR = {"type": ["string", "number", "boolean"]}
_SHORTHANDS = ("ParameterBlock", "QuantityBlock", "DataBlock", "CovariatesBlock", "OutputBlock", "Probe")


def _loosened(schema: Any) -> Any:
    """As the validator has it: a single value stands for a list of one, and defaults that are null say nothing."""
    if isinstance(schema, list):
        return list(map(_loosened, schema))
    if not isinstance(schema, dict):
        return schema
    found = {
        key: _loosened(value)
        for key, value in schema.items()
        if not (key in ("title", "default") and not isinstance(value, dict) and (key == "title" or value is None))
    }
    if found.get("type") == "array" and "items" in found:
        return {"anyOf": [{"type": "array", "items": found["items"]}, found["items"]]} | {
            key: found[key] for key in ("description",) if key in found
        }
    return found


def spec_schema(methods: Mapping[str, type[Block]]) -> dict[str, Any]:
    """`methods` gives each method's options."""
    fields: dict[str, Any] = {f"@{name}": (options | None, Field(None)) for name, options in methods.items()}
    schema = _loosened(create_model("Spec", __base__=SpecBlock, **fields).model_json_schema())
    properties, blocks, choices = schema["properties"], schema["$defs"], []
    for name in methods:
        options = blocks[properties.pop(f"@{name}")["anyOf"][0]["$ref"].rpartition("/")[2]]
        own = {"properties": {"name": {}} | options["properties"], "additionalProperties": False}
        choices.append({"if": {"properties": {"name": {"const": name}}, "required": ["name"]}, "then": own})
    names = {"enum": ["auto", *methods]}
    properties["method"]["anyOf"] = [
        names,
        {"type": "object", "properties": {"name": names}, "allOf": choices},
        {"type": "null"},
    ]
    properties["version"]["anyOf"] = [{"enum": [1, "1", None]}]
    blocks |= {name: {"anyOf": [blocks[name], _SCALAR]} for name in _SHORTHANDS}
    blocks["ParameterBlock"]["anyOf"].append({"type": "array"})
    blocks["ModelBlock"] = {
        "anyOf": [blocks["ModelBlock"], {"enum": builtin_names()}, {"type": "string", "pattern": r"[./\\]"}]
    }
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "popfit spec"} | dict(schema)
