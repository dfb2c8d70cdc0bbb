"""Reads the entries of a declaration element by element. Every section is expanded through this."""

from __future__ import annotations

import contextlib
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from popfit.errors import InputError, Place, shorten
from popfit.model.expr import Expr, substitute, symbol
from popfit.model.parser import parse
from popfit.spec.declaration import Declaration, Entry
from popfit.spec.notation.clock import Clock
from popfit.spec.notation.dimensions import Dimension, Positions, Scope, Shape, labels_at
from popfit.spec.notation.keys import Key, Layers, Pattern, by_base, pattern_of, split_key
from popfit.spec.notation.lags import Lags
from popfit.spec.notation.names import gather, vocabulary_of
from popfit.spec.notation.templates import Templates


class Reader:
    """Finds the entry for each element of a section, and turns its text into that element's expression."""

    def __init__(
        self,
        declaration: Declaration,
        dimensions: Mapping[str, Dimension],
        columns: Collection[str],
        clock: Clock | None,
    ) -> None:
        self.declaration, self.dimensions = declaration, dimensions
        self.layers = gather(declaration, dimensions)
        self.vocabulary = vocabulary_of(self.layers, dimensions, columns)
        self.lags = Lags(allowed=bool(self.layers["step"]) and not self.layers["flows"])
        self.templates = Templates(self.vocabulary, clock, self.lags, self.constant)
        self._parsed: dict[tuple[str, str], Expr] = {}
        self._constants: dict[str, Expr] = {}

    @contextlib.contextmanager
    def also_seeing(self, section: str) -> Iterator[None]:
        """Let expressions use the names of a section that the model's equations cannot, such as `observe`."""
        usual = self.vocabulary.shapes
        shapes = {base: own.shape for base, own in self.layers[section].items()}
        self.vocabulary.shapes = shapes | usual if section == "derived" else usual | shapes
        yield
        self.vocabulary.shapes = usual

    def elements(self, section: str) -> Iterator[tuple[str, Pattern, Positions]]:
        """Each element of a section that has an entry, with the most specific one."""
        for base, layers in self.layers[section].items():
            widest = max(layers.patterns, key=lambda pattern: pattern.size)
            with at_line(widest.key.place):
                self.templates.refuse_many(self.templates.operations + widest.size)
            for positions in layers.covered():
                self.templates.operations += bool(positions)
                pattern = layers.covering(positions)[-1]
                if pattern.key.entry.value is not None:
                    self.templates.copies = pattern.size if len(layers.patterns) == 1 else 1
                    with at_line(pattern.key.place):
                        name = self.vocabulary.name(base, layers.shape, positions)
                    yield name, pattern, positions
        self.templates.copies = 1

    def template(self, text: str, place: Place, label: str) -> Expr:
        if (text, label) not in self._parsed:
            self._parsed[text, label] = parse(text, place, label=label, template=True)
        return self._parsed[text, label]

    def instance(self, text: str, place: Place, label: str, scope: Scope, tag: str) -> Expr:
        """`label` and `tag` name the draws: the first for the entry, and the second for the element."""
        template = self.template(text, place, label)
        with at_line(place, text):
            return self.templates.instance(template, scope, tag)

    def own(self, text: str, section: str, pattern: Pattern, positions: Positions) -> Expr:
        """The expression that an entry's `text` gives one of its elements."""
        key, tag = pattern.key, _tag(pattern.shape, positions)
        return self.instance(text, key.place, f"{section}.{key.base}", pattern.scope(positions), tag)

    def constant(self, e: Expr) -> Expr:
        """`e` with the `let` names written out that come to numbers, for an index or a lag."""
        for name in e.names - self._constants.keys():
            self._constants[name] = symbol(name)  # which also ends a circle
            element = self.vocabulary.elements.get(name)
            layers = self.layers["let"].get(element.base if element else name)
            if layers is not None and bool(layers.shape) == bool(element):
                labels = zip(layers.shape, element.labels if element else (), strict=True)
                positions = tuple(dimension.positions[label] for dimension, label in labels)
                pattern = layers.covering(positions)[-1]
                value = self.constant(self.own(pattern.key.entry.value, "let", pattern, positions))
                self._constants[name] = value if value.op == "number" else symbol(name)
        return substitute(e, self._constants)

    def replacements(self, entries: Mapping[str, Entry], label: str, scope: Scope | None = None) -> dict[str, Expr]:
        """New expressions for names of the model, by element. A key with no indices covers every element.

        An index that `scope` already binds stands for that one label.
        """
        scope, found = scope or {}, {}
        keys = [split_key(unicodedata.normalize("NFC", written), entry) for written, entry in entries.items()]
        for base, own in by_base(keys).items():
            shape = self.vocabulary.shapes.get(base, self.vocabulary.covariates.get(base, ()))
            layers = Layers(pattern_of(_bound(key, scope), shape, self.dimensions) for key in own)
            for positions in layers.covered():
                pattern, name = layers.covering(positions)[-1], self.vocabulary.name(base, shape, positions)
                tag = _tag(shape, positions) + "".join(f"[{index.label}]" for index in scope.values())
                inner = pattern.scope(positions) | scope
                value = self.instance(pattern.key.entry.value, pattern.key.place, f"{label}.{base}", inner, tag)
                found[name] = value if pattern.key.indices else substitute(value, {base: symbol(name)})
        return found


@contextlib.contextmanager
def at_line(place: Place, text: str | None = None) -> Iterator[None]:
    """Give an error the line, and the expression, that it comes from."""
    try:
        yield
    except InputError as error:
        if error.place is not None:
            raise
        cause = f"{error.cause}, in '{shorten(text, 80)}'" if text else error.cause
        raise InputError(cause, error.remedy, place) from None


def expanded_entry(value: Any, pattern: Pattern) -> Entry:
    return pattern.key.entry._replace(value=value, written=pattern.key.written)


def _bound(key: Key, scope: Scope) -> Key:
    indices = tuple(scope[index].label if index in scope else index for index in key.indices)
    return Key(key.written, key.entry, key.base, indices)


def _tag(shape: Shape, positions: Positions) -> str:
    return f"[{','.join(labels_at(shape, positions))}]" if shape else ""
