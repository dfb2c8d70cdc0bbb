"""A spec as plain text values that know where they were written, from YAML, from Python or from `--set`."""

from __future__ import annotations

import datetime
import itertools
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from popfit import limits
from popfit.data.files import decode
from popfit.errors import InputError, Place, shorten
from popfit.model.elements import as_known
from popfit.spec.yaml_faults import mistyped_entry
from popfit.spec.yaml_tree import Node, parse, refuse_deep, refuse_many

Key = str | int

_EXAMPLE = "A spec is made of `key: value` lines, such as `model: gompertz` and `data: counts.csv`."
_SHORTHANDS = {"data": "file", "covariates": "file", "method": "name", "model": "extends", "output": "folder"}
_PARAMETERS = (("parameters",), ("model", "parameters"))
_EQUATIONS = ("let", "initial", "step", "ode", "accumulate", "track", "observe", "derived")
_VALUED = (*_PARAMETERS, ("derived",), *(("model", section) for section in _EQUATIONS))  # `name: x` sets its `value`
# A label in brackets may hold a point or an equals sign, as in rho[St.Ives] and rho[>=65].
_SETTING_PATH = re.compile(r"(?:\[[^\[\]]*\]|[^=])*")
_POINT_BETWEEN_KEYS = re.compile(r"\.(?![^\[\]]*\])")
TRUTHS = {"true": True, "yes": True, "false": False, "no": False}  # what `fixed` may be, other than a value


@dataclass(frozen=True)
class Document:
    """`value` holds only dicts, lists, None and the text that the user wrote."""

    name: str
    value: dict[str, Any]
    root: Node = field(repr=False, compare=False)

    def place(self, *path: Key) -> Place:
        """Where a key or list item stands, or else its nearest ancestor."""
        return self._nearest(path)[0].place

    def was_set(self, *path: Key) -> bool:
        """Whether the value came from `with_setting`."""
        node, found = self._nearest(path)
        return found and node.was_set

    def with_setting(self, setting: str) -> Document:
        """A copy with `path.to.key=value` applied. List items count from 0, and null removes a key."""
        place = Place(f"--set {shorten(setting, 200)}")
        target = _SETTING_PATH.match(setting)
        assert target is not None
        equals, text = setting[target.end() :][:1], setting[target.end() + 1 :]
        path = tuple(key.strip() for key in _POINT_BETWEEN_KEYS.split(target[0]))
        if not equals or not all(path):
            raise InputError("a setting needs a path and a value", "Write it as in `--set method.name=grid`.", place)
        refuse_deep(len(path), place)
        return _document(self.name, _with(self.root, path, 0, _setting_value(text.strip(), place)))

    def _nearest(self, path: tuple[Key, ...]) -> tuple[Node, bool]:
        node = self.root
        for key in path:
            content = node.content
            if isinstance(content, dict) and str(key) in content:
                node = content[str(key)]
            elif isinstance(content, list) and (index := _index(key)) is not None and index < len(content):
                node = content[index]
            elif not (isinstance(content, str) and key in (*_SHORTHANDS.values(), "value")):
                return node, False  # a shorthand, though, stands for its long form
        return node, True


def read_document(content: bytes, name: str) -> Document:
    remedy = "Check that this is the spec, not the data."
    limits.refuse_above(limits.SPEC_BYTES, len(content), "the size of the spec in bytes", remedy, Place(name))
    root = parse(decode(content, name), name)
    if root.content is None:
        raise InputError("the file is empty", _EXAMPLE, Place(name))
    if isinstance(root.content, list):
        raise InputError("the file holds a list", f"Remove the leading `-`. {_EXAMPLE}", root.place)
    if isinstance(root.content, str):
        mistyped = mistyped_entry(root.place.text or "", root.place)
        raise mistyped or InputError("the file has no keys", f"{remedy} {_EXAMPLE}", root.place)
    return _document(name, replace(root, place=Place(name)))


def document_from(mapping: Mapping[str, Any], name: str = "<spec>") -> Document:
    """The document that a YAML file of these Python values would give."""
    if not isinstance(mapping, Mapping):
        raise InputError(f"a spec cannot be a {type(mapping).__name__}", "Give a dict.", Place(name))
    return _document(name, _from_python(mapping, Place(name), (), itertools.count(1)))


def _document(name: str, root: Node) -> Document:
    return Document(name, root.plain(), root)


def _from_python(value: Any, place: Place, path: tuple[str, ...], counter: Iterator[int]) -> Node:
    refuse_deep(len(path) + 1, place)
    refuse_many(next(counter), place)
    if isinstance(value, np.ndarray):
        value = list(value) if value.ndim else value[()]
    if isinstance(value, Mapping):
        items = {_scalar_text(key, place, path): item for key, item in value.items()}
        return Node({key: _from_python(item, place, (*path, key), counter) for key, item in items.items()}, place)
    if isinstance(value, list | tuple | range):
        return Node([_from_python(item, place, (*path, str(i)), counter) for i, item in enumerate(value)], place)
    return Node(None if value is None else _scalar_text(value, place, path), place)


def _scalar_text(value: Any, place: Place, path: tuple[str, ...]) -> str:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, str | int | float | np.integer | np.floating | np.datetime64):
        return str(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    cause = f"{'.'.join(path) or 'the spec'} holds a {type(value).__name__}"
    raise InputError(cause, "Use text, numbers, dates, paths, lists and dicts.", place)


def _setting_value(text: str, place: Place) -> Node:
    if len(text) == 1 and text != "~":
        return Node(text, place, was_set=True)  # such as - or , which YAML takes for punctuation
    try:
        node = parse(text, place.file)
    except InputError as error:
        raise InputError(error.cause, error.remedy, place) from None
    if node.content is None and text.startswith(("#", "-")):
        return Node(text, place, was_set=True)  # #N/A is not a comment here, and must not remove the key
    return _placed(node, place)


def _placed(node: Node, place: Place) -> Node:
    content = node.content
    if isinstance(content, dict):
        content = {key: _placed(child, place) for key, child in content.items()}
    elif isinstance(content, list):
        content = [_placed(child, place) for child in content]
    return Node(content, place, was_set=True)


def _index(key: Key) -> int | None:
    return int(key) if str(key).isdecimal() and len(str(key)) < 10 else None


def _with(node: Node, path: tuple[str, ...], depth: int, value: Node) -> Node:
    """A copy of `node`, which stands at the first `depth` keys of the path, with the rest of the path set."""
    if depth == len(path):
        return _revalued(node, value) if path[:-1] in _VALUED else value
    key, above, content = path[depth], path[:depth], node.content
    absent = replace(value, content=None)
    removing = value.content is None
    if isinstance(content, list):
        index = _index(key)
        if index is None or index > len(content):
            cause = f"{'.'.join(above)} is a list of {len(content)}, with no item '{shorten(key)}'"
            raise InputError(cause, "Number the items from 0, or set the whole list, as in [a, b].", value.place)
        item = _with(content[index] if index < len(content) else absent, path, depth + 1, value)
        return replace(
            node, content=[*content[:index], *([] if item.content is None else [item]), *content[index + 1 :]]
        )
    if content is None and removing:
        return node
    entries = {_long_form(above, value.place): node} if isinstance(content, str) else dict(content or {})
    key = as_known(key, entries)
    entries[key] = _with(entries.get(key, absent), path, depth + 1, value)
    if entries[key].content is None:
        del entries[key]
    return replace(node, content=entries)


def _revalued(parameter: Node, value: Node) -> Node:
    """A plain number changes a parameter's value, and leaves its bounds, its prior and whether it is fixed."""
    if not (isinstance(parameter.content, dict) and isinstance(value.content, str | list)):
        return value
    entries = {key: node for key, node in parameter.content.items() if key != "guess"}
    if "fixed" in entries and str(entries["fixed"].content).lower() not in TRUTHS:
        return replace(value, content=entries | {"fixed": value})
    return replace(value, content=entries | {"start" if "start" in entries else "value": value})


def _long_form(path: tuple[str, ...], place: Place) -> str:
    """The key that a single value at `path` is short for."""
    if path[:-1] in _VALUED:
        return "value"
    if len(path) != 1 or path[0] not in _SHORTHANDS:
        name = ".".join(path)
        raise InputError(f"{name} is a single value, with no keys under it", f"Set {name} itself.", place)
    return _SHORTHANDS[path[0]]
