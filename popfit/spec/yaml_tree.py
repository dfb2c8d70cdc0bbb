"""Parses YAML into a tree of text that knows its places. No tag is resolved, so nothing is converted or run."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import yaml

from popfit import limits
from popfit.errors import InputError, Place, shorten
from popfit.spec.yaml_faults import explain, key_without_value, mistyped_entry
from popfit.spec.yaml_text import HIDDEN, mend, revealed

_NULLS = ("", "~", "null", "Null", "NULL")
_UNPRINTABLE = re.compile("[\x00-\x08\x0e-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Node:
    """A value, and the place of its key or of the list item that it is."""

    content: str | dict[str, Node] | list[Node] | None
    place: Place
    was_set: bool = False

    def plain(self) -> Any:
        if isinstance(self.content, dict):
            return {key: node.plain() for key, node in self.content.items()}
        if isinstance(self.content, list):
            return [node.plain() for node in self.content]
        return self.content


def refuse_deep(depth: int, place: Place) -> None:
    limits.refuse_above(limits.YAML_NESTING, depth, "the depth of nesting", "Flatten the spec.", place)


def refuse_many(nodes: int, place: Place) -> None:
    what = "the number of values, with every alias expanded,"
    limits.refuse_above(limits.YAML_NODES, nodes, what, "Keep data in a file of its own, and use fewer aliases.", place)


@functools.lru_cache(maxsize=16)
def parse(text: str, name: str) -> Node:
    """The text's tree, which callers share and must not change. A loop of fits reads the same model again and again."""
    lines = text.split("\n")
    if found := _UNPRINTABLE.search(text) or re.search("|".join(HIDDEN.values()), text):
        place = Place(name, text.count("\n", 0, found.start()) + 1)
        raise InputError(f"the character U+{ord(found[0]):04X} is not allowed", "Delete it; save as UTF-8.", place)
    mended = mend(lines, name)
    try:
        return _Builder(yaml.parse(mended, yaml.BaseLoader), name, lines, mended).document()
    except yaml.MarkedYAMLError as error:
        raise explain(error, name, lines) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:  # the last two from an escape such as \UFFFFFFFF
        raise InputError(f"this is not valid YAML: {shorten(str(error))}", "Use single quotes.", Place(name)) from None


class _Builder:
    """Builds nodes from the parser's events, counting as it goes so that a limit stops the parser too."""

    def __init__(self, events: Iterator[Any], name: str, lines: list[str], mended: str) -> None:
        self.events, self.name, self.lines, self.mended = events, name, lines, mended
        self.anchors: dict[str, tuple[Node, int, int] | None] = {}  # node, size and height; None while it is open
        self.count = 0
        self.deepest = 0

    def document(self) -> Node:
        root = Node(None, Place(self.name))
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self.node(next(self.events), 1)
                if node.content is not None and root.content is not None:
                    raise InputError("a second document starts here", "Remove the `---`.", self.place(event))
                root = root if node.content is None else node
        return root

    def place(self, event: Any) -> Place:
        index = min(event.start_mark.line, len(self.lines) - 1)
        return Place(self.name, index + 1, self.lines[index])

    def node(self, event: Any, depth: int) -> Node:
        place = self.place(event)
        if isinstance(event, yaml.AliasEvent):
            return self.alias(str(event.anchor), depth, place)
        if event.tag is not None:
            remedy = "Remove the tag. In an expression, write `not`."
            raise InputError(f"YAML tags such as '{shorten(event.tag)}' are not allowed", remedy, place)
        count_before, deepest_before = self.count, self.deepest
        self.deepest = 0
        self.grow(1, depth, place)
        if event.anchor:
            self.anchors[event.anchor] = None
        if isinstance(event, yaml.ScalarEvent):
            node = Node(None if not event.style and event.value in _NULLS else self.text(event), place)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Node([self.node(item, depth + 1) for item in self.until(yaml.SequenceEndEvent)], place)
        else:
            node = Node(self.mapping(event.flow_style, depth), place)
        if event.anchor:
            self.anchors[event.anchor] = node, self.count - count_before, self.deepest - depth
        self.deepest = max(self.deepest, deepest_before)
        return node

    def grow(self, nodes: int, depth: int, place: Place) -> None:
        self.count += nodes
        self.deepest = max(self.deepest, depth)
        refuse_deep(depth, place)
        refuse_many(self.count, place)

    def until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self.events), end):
            yield event

    def text(self, event: Any) -> str:
        if _UNPRINTABLE.search(event.value):
            remedy = "Use single quotes, or forward slashes in a path."
            raise InputError("a backslash in double quotes starts an escape", remedy, self.place(event))
        return revealed(str(event.value))

    def alias(self, anchor: str, depth: int, place: Place) -> Node:
        if anchor not in self.anchors:
            remedy = f"Mark a value above with &{shorten(anchor)}, or quote a text that starts with *."
            raise InputError(f"the alias *{shorten(anchor)} refers to nothing", remedy, place)
        if (anchored := self.anchors[anchor]) is None:
            raise InputError(f"the alias *{shorten(anchor)} is inside what it refers to", "Write the value out.", place)
        node, size, height = anchored
        self.grow(size, depth + height, place)
        return replace(node, place=place)

    def mapping(self, in_braces: bool, depth: int) -> dict[str, Node]:
        entries: dict[str, Node] = {}
        merged: dict[str, Node] = {}
        for key_event in self.until(yaml.MappingEndEvent):
            place = self.place(key_event)
            if not isinstance(key_event, yaml.ScalarEvent):
                raise InputError("a key must be a name", "Write `key: value`, with no brackets round the key.", place)
            self.node(key_event, depth)
            key = self.text(key_event)
            event = next(self.events)
            value = replace(self.node(event, depth + 1), place=place)
            if isinstance(event, yaml.ScalarEvent) and not event.style:
                if in_braces and not self.has_colon(key_event, event):
                    raise key_without_value(key, place)
                self.refuse_swallowed_entries(key_event, event)
            if key == "<<" and not key_event.style:
                merged = self.merge(value) | merged
            elif key in entries:
                cause = f"'{shorten(key)}' is given twice, on lines {entries[key].place.line} and {place.line}"
                raise InputError(cause, "Keep one of them.", place)
            else:
                entries[key] = value
        return merged | entries

    def has_colon(self, key: Any, value: Any) -> bool:
        return ":" in self.mended[key.end_mark.index : value.end_mark.index]

    def merge(self, value: Node) -> dict[str, Node]:
        merged: dict[str, Node] = {}
        for source in value.content if isinstance(value.content, list) else [value]:
            if not isinstance(source.content, dict):
                raise InputError("`<<` can only merge keys and values", "Write `<<: *name`.", value.place)
            merged |= {key: node for key, node in source.content.items() if key not in merged}
        return merged

    def refuse_swallowed_entries(self, key: Any, value: Any) -> None:
        """YAML reads `a:1` or `a = 1` on the lines under a key as that key's text."""
        open_parentheses = 0
        written = self.mended[value.start_mark.index : value.end_mark.index].split("\n")
        for index, line in enumerate(written, value.start_mark.line):
            if index > key.start_mark.line and open_parentheses <= 0 and index < len(self.lines):
                mistyped = mistyped_entry(line, Place(self.name, index + 1, self.lines[index]))
                if mistyped:
                    raise mistyped
            open_parentheses += line.count("(") - line.count(")")
