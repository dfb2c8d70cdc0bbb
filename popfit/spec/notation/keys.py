"""The keys of a section, such as `S[age, north]`: which dimensions a name has, and which elements an entry covers."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from popfit import limits
from popfit.errors import InputError, Place, listing, shorten, suggest
from popfit.model.tokens import NAME, split_indices
from popfit.spec.declaration import Entry, amends, base_of
from popfit.spec.notation.dimensions import Dimension, Index, Positions, Scope, Shape, labels_at, unquoted, with_shape

_NAMED_INDEX = re.compile(rf"({NAME.pattern})\s+in\s+({NAME.pattern})")


@dataclass(frozen=True)
class Key:
    """A key cut into its parts. `rest` is what follows the indices: a parameter's `[series]`."""

    written: str
    entry: Entry
    base: str
    indices: tuple[str, ...] = ()
    rest: str = ""

    @property
    def place(self) -> Place:
        return self.entry.place


def split_key(written: str, entry: Entry) -> Key:
    base = base_of(written)
    if base == written:
        return Key(written, entry, base)
    try:
        indices, end = split_indices(written, len(base) + 1)
    except InputError as error:
        raise InputError(f"{error.cause}, in '{shorten(written)}'", error.remedy, entry.place) from None
    return Key(written, entry, base, tuple(indices), written[end:])


def by_base(keys: Iterable[Key]) -> dict[str, list[Key]]:
    found: dict[str, list[Key]] = {}
    for key in keys:
        found.setdefault(key.base, []).append(key)
    return found


def ranging(index: str, dimensions: Mapping[str, Dimension]) -> tuple[str, Dimension] | None:
    """The variable and the dimension of `age` or `i in age`; None for a label."""
    if index in dimensions:
        return index, dimensions[index]
    if (named := _NAMED_INDEX.fullmatch(index)) and named[2] in dimensions:
        return named[1], dimensions[named[2]]
    return None


def find_shape(keys: Sequence[Key], dimensions: Mapping[str, Dimension]) -> Shape:
    """The dimensions of one name, from all the keys that give it indices."""
    first = next((key for key in keys if all(ranging(index, dimensions) for index in key.indices)), keys[0])
    for key in keys:
        if len(key.indices) != len(first.indices):
            cause = (
                f"{key.written} has {count_of_indices(len(key.indices))}, and {first.written} has {len(first.indices)}"
            )
            raise InputError(cause, "Give a name the same indices everywhere.", key.place)
    return tuple(_dimension_at(axis, keys, dimensions) for axis in range(len(first.indices)))


def count_of_indices(count: int) -> str:
    return "1 index" if count == 1 else f"{count or 'no'} indices"


def _dimension_at(axis: int, keys: Sequence[Key], dimensions: Mapping[str, Dimension]) -> Dimension:
    named = [(key, found[1]) for key in keys if (found := ranging(key.indices[axis], dimensions))]
    for key, dimension in named:
        if dimension is not named[0][1]:
            cause = f"{key.written} has {dimension.name} where {named[0][0].written} has {named[0][1].name}"
            raise InputError(cause, "Give a name the same dimensions everywhere, in the same order.", key.place)
    if named:
        return named[0][1]
    for key in keys:
        dimension_of([key.indices[axis]], dimensions, key.written, key.place, sure=False)
    return dimension_of([key.indices[axis] for key in keys], dimensions, keys[0].written, keys[0].place)


def dimension_of(
    labels: Sequence[str], dimensions: Mapping[str, Dimension], written: str, place: Place | None, sure: bool = True
) -> Dimension:
    """The dimension that holds these labels, where nothing names it. Unless `sure`, any of several will do."""
    holding = [each for each in dimensions.values() if all(each.find(label) is not None for label in labels)]
    if not holding:
        word = named[2] if (named := _NAMED_INDEX.fullmatch(labels[0])) else unquoted(labels[0])
        known = [*dimensions, *(label for each in dimensions.values() if not each.counted for label in each.labels)]
        remedy = suggest(word, known) if dimensions else f"Add it to `dimensions`, as in `{shorten(word)}: [a, b]`."
        if len(labels) > 1:
            raise InputError(f"no dimension has all of the labels {listing(labels)}", "Name the dimension.", place)
        raise InputError(f"'{shorten(word)}' in {shorten(written)} is neither a dimension nor a label", remedy, place)
    whole = [each for each in holding if len(each) == len(set(labels))] or holding
    if sure and len(whole) > 1:
        cause = f"'{shorten(labels[0])}' in {shorten(written)} could be a label of {listing(d.name for d in whole)}"
        raise InputError(cause, f"Add an entry with the dimension in its place, such as [{whole[0].name}].", place)
    return whole[0]


@dataclass(frozen=True)
class Pattern:
    """The elements that a key covers. Along each dimension it has a label's position, or None for all of them.

    `variables` are the names by which the entry's expressions know the indices; None where there is none.
    """

    key: Key
    shape: Shape
    fixed: tuple[int | None, ...]
    variables: tuple[str | None, ...]

    @property
    def size(self) -> int:
        return math.prod(len(dimension) for dimension, at in zip(self.shape, self.fixed, strict=True) if at is None)

    def narrows(self, other: Pattern) -> bool:
        """Whether every element of this is one of `other`."""
        return all(wide in (None, at) for at, wide in zip(self.fixed, other.fixed, strict=True))

    def elements(self) -> Iterator[Positions]:
        axes = zip(self.shape, self.fixed, strict=True)
        return itertools.product(*(range(len(dimension)) if at is None else (at,) for dimension, at in axes))

    def scope(self, positions: Positions) -> Scope:
        axes = zip(self.variables, self.shape, positions, strict=True)
        return {variable: Index(dimension, position) for variable, dimension, position in axes if variable}


def pattern_of(key: Key, shape: Shape, dimensions: Mapping[str, Dimension]) -> Pattern:
    """A key with no indices covers every element. Where it gives a label, the dimension's name stands for that."""
    if key.indices and len(key.indices) != len(shape):
        remedy = f"Write {with_shape(key.base, shape)}."
        raise InputError(f"{shorten(key.written)} has the wrong number of indices", remedy, key.place)
    fixed: list[int | None] = []
    names = []
    for index, dimension in zip(key.indices or [each.name for each in shape], shape, strict=True):
        found = ranging(index, dimensions)
        if found is None and dimension.find(index) is None:
            raise dimension.unknown(index, key.place)
        if found is not None and found[1] is not dimension:
            cause = f"{shorten(key.written)} has {found[1].name} in the place of {dimension.name}"
            raise InputError(cause, f"Write {with_shape(key.base, shape)}.", key.place)
        fixed.append(None if found else dimension.find(index))
        names.append(found[0] if found else dimension.name)
    ranging_names = [name for name, at in zip(names, fixed, strict=True) if at is None]
    for name in ranging_names:
        if name not in dimensions and ranging_names.count(name) > 1:
            raise InputError(f"{key.written} names two indices '{name}'", "Rename one.", key.place)
    variables = [
        name if (ranging_names if at is None else names).count(name) == 1 else None
        for name, at in zip(names, fixed, strict=True)
    ]
    return Pattern(key, shape, tuple(fixed), tuple(variables))


class Layers:
    """The entries for one name in one section, so that each element finds those that cover it."""

    def __init__(self, patterns: Iterable[Pattern]) -> None:
        self.patterns = list(patterns)
        self.base, self.shape = self.patterns[0].key.base, self.patterns[0].shape
        self._by_labels: dict[tuple[int | None, ...], list[Pattern]] = {}
        for pattern in self.patterns:
            self._by_labels.setdefault(pattern.fixed, []).append(pattern)
        masks = dict.fromkeys(tuple(at is not None for at in fixed) for fixed in self._by_labels)
        self._masks = sorted(masks, key=sum)

    def covered(self) -> list[Positions]:
        """The elements that some entry covers, in the order of the labels."""
        for pattern in self.patterns:
            what = f"the number of elements of {pattern.key.written}"
            limits.refuse_above(limits.ELEMENTS, pattern.size, what, "Use fewer labels.", pattern.key.place)
        return sorted({positions for pattern in self.patterns for positions in pattern.elements()})

    def defines(self, positions: Positions) -> bool:
        found = [pattern for pattern in self._matching(positions) if not pattern.key.rest]
        return bool(found) and found[-1].key.entry.value is not None

    def _matching(self, positions: Positions) -> list[Pattern]:
        found: list[Pattern] = []
        for mask in self._masks:
            fixed = tuple(position if given else None for position, given in zip(positions, mask, strict=True))
            found += self._by_labels.get(fixed, ())
        return found

    def covering(self, positions: Positions, by_layer: bool = False) -> list[Pattern]:
        """From the most general entry to the most specific, which must be clear.

        `by_layer` puts all inherited entries first, and those of single series last.
        """

        def layer(pattern: Pattern) -> tuple[bool, bool]:
            return (bool(pattern.key.rest), not pattern.key.entry.inherited) if by_layer else (False, False)

        found = sorted(self._matching(positions), key=layer)
        for rival in found[:-1]:
            if (
                layer(rival) == layer(found[-1])
                and rival.key.rest == found[-1].key.rest
                and not found[-1].narrows(rival)
            ):
                both = f"{self.base}[{', '.join(labels_at(self.shape, positions))}]"
                cause = f"{rival.key.written} and {found[-1].key.written} overlap, and neither overrides the other"
                raise InputError(cause, f"Add an entry for {both}.", found[-1].key.place)
        return found

    def require_all(self, section: str) -> None:
        """Refuse entries for single labels that leave some out."""
        for positions in itertools.product(*(range(len(dimension)) for dimension in self.shape)):
            found = self.covering(positions)
            if not found or found[-1].key.entry.value is None:
                labels = ", ".join(labels_at(self.shape, positions))
                remedy = f"Add one, or a general entry `{with_shape(self.base, self.shape)}`."
                place = (found or self.patterns)[-1].key.place
                raise InputError(f"{section}.{self.base} has no entry for {shorten(labels)}", remedy, place)


def given_keys(layers: Layers, positions: Positions) -> dict[str, Pattern]:
    """The entry that gives each key of a flow's or an event's element; nothing if the element is taken out."""
    given: dict[str, Pattern] = {}
    for pattern in layers.covering(positions):
        block = pattern.key.entry.value
        if block is None or not amends(block):
            given = {}
        for field in block.model_fields_set if block is not None else ():
            if getattr(block, field) is None:
                given.pop(field, None)
            else:
                given[field] = pattern
    if not given and block is not None:
        raise InputError(f"'{pattern.key.written}' is empty", "Give it keys, or remove it.", pattern.key.place)
    return given
