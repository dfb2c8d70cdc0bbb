"""A model as it was written: the chain of `extends` flattened, each entry with the place it came from."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from popfit import limits
from popfit.data import read_file
from popfit.errors import InputError, Place, shorten, suggest
from popfit.model.elements import as_known, names_meant
from popfit.model.parser import CONSTANTS
from popfit.model.tokens import KEYWORDS, NAME
from popfit.spec.document import Document, Key, read_document
from popfit.spec.fields import validate
from popfit.spec.schema import (
    EventBlock,
    FlowBlock,
    MeaningBlock,
    ModelBlock,
    ParameterBlock,
    Parameters,
    QuantityBlock,
)

BUILTIN_FOLDER = Path(__file__).parent.parent / "model" / "builtin"
SECTIONS = (
    *("dimensions", "tables", "correlations", "let", "initial", "history", "step", "flows", "ode"),
    *("accumulate", "events", "track", "observe", "derived"),
)
RESERVED = ("t", "dt", "flat", *CONSTANTS, *KEYWORDS)


class Entry(NamedTuple):
    """A line of a section. Once indices are expanded, `written` is the key that the user gave it."""

    value: Any
    place: Place
    inherited: bool = False
    written: str = ""


Sections = dict[str, dict[str, Entry]]  # each section's entries, by key


class TableSource(NamedTuple):
    """A table as written, with what is needed to find its file and the lines of its cells."""

    content: Any
    document: Document
    path: tuple[Key, ...]
    folder: Path


@dataclass
class Declaration:
    """Keys are as written, indices and all. `parameters` lists every layer's block for a key, the base model's first.

    An entry whose value is None takes some labels out of a more general one. `meanings` has each key's `about` and
    `unit`, which the sections therefore lack.
    """

    name: str = "custom"
    sections: Sections = field(default_factory=lambda: {section: {} for section in SECTIONS})
    parameters: dict[str, list[Entry]] = field(default_factory=dict)
    dt: float | None = None
    starts_at_first_row: bool = False
    simulator: Literal["euler", "gillespie"] = "euler"
    place: Place | None = None
    about: str | None = None
    meanings: dict[str, dict[str, str]] = field(default_factory=dict)

    def add_parameters(self, blocks: Parameters, document: Document, *path: Key, inherited: bool) -> None:
        for written, block in blocks.items():
            name, place = unicodedata.normalize("NFC", written), document.place(*path, written)
            check_name(base_of(name), place)
            self.parameters.setdefault(name, []).append(Entry(block or ParameterBlock(), place, inherited))
            self._add_meaning(name, block)

    def add_section(
        self, section: str, entries: dict[str, Any], document: Document, *path: Key, inherited: bool
    ) -> None:
        known = self.sections[section]
        for written, value in entries.items():
            name, place = unicodedata.normalize("NFC", written), document.place(*path, written)
            check_name(name if section == "dimensions" else base_of(name), place)
            if "[" in name:
                name = as_known(name, known)
            self._add_meaning(name, value)
            if only_describes(value):
                self._require_known(name, section, place)
                continue
            value = _expression_of(value)
            if value is not None:
                earlier = known[name].value if name in known else None
                if earlier is not None and amends(value):
                    known[name] = Entry(earlier.model_copy(update=value.model_dump(exclude_unset=True)), place)
                else:
                    known[name] = Entry(value, place, inherited)
            elif removed := names_meant(name, known):
                for key in removed:
                    del known[key]
                    self.meanings.pop(key, None)
            elif names_meant(base_of(name), known):
                known[name] = Entry(None, place, inherited)
            else:
                raise InputError(f"{section}.{name} is empty", "Give it a value, or remove the line.", place)

    def _add_meaning(self, key: str, block: Any) -> None:
        if isinstance(block, MeaningBlock) and block.meaning:
            self.meanings[key] = self.meanings.get(key, {}) | block.meaning

    def _require_known(self, key: str, section: str, place: Place) -> None:
        bases = [base_of(known) for known in self.sections[section]]
        if base_of(key) not in bases:
            remedy = f"Give it a `{'rate' if section == 'flows' else 'value'}` too. {suggest(base_of(key), bases)}"
            raise InputError(f"{section}.{key} is described, and not defined", remedy.strip(), place)


def _expression_of(block: Any) -> Any:
    return block.value if isinstance(block, QuantityBlock) else block


def only_describes(block: Any) -> bool:
    """Whether an entry gives `about` or `unit` and nothing else, and so leaves an inherited definition as it is."""
    return isinstance(block, MeaningBlock) and set() < block.model_fields_set <= MeaningBlock.model_fields.keys()


def base_of(key: str) -> str:
    """A key without its indices."""
    return key.partition("[")[0] if key.endswith("]") else key


def amends(block: Any) -> bool:
    """Whether a flow or an event gives only some keys, and leaves the rest as an earlier or wider entry has them."""
    if isinstance(block, FlowBlock):
        return not (block.source or block.to)
    return isinstance(block, EventBlock) and not (block.at and block.set)


def check_name(name: str, place: Place) -> None:
    if not NAME.fullmatch(name):
        remedy = "Use letters, digits and underscores, starting with a letter."
        raise InputError(f"'{shorten(name)}' cannot be a name", remedy, place)
    if name in RESERVED:
        raise InputError(f"'{name}' already has a meaning in expressions", "Choose another name.", place)


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTIN_FOLDER.glob("*.yaml"))


def builtin_path(name: str, place: Place | None = None) -> Path:
    if name not in builtin_names():
        raise InputError(f"there is no built-in model '{shorten(name)}'", suggest(name, builtin_names()), place)
    return BUILTIN_FOLDER / f"{name}.yaml"


def _defines_any(block: ModelBlock) -> bool:
    return any(not only_describes(entry) for section in SECTIONS for entry in getattr(block, section).values())


def declare(block: ModelBlock, document: Document, folder: Path) -> Declaration:
    """The model at the `model` key of a spec that lies in `folder`."""
    layers: list[tuple[ModelBlock, Document, tuple[Key, ...], Path]] = [(block, document, ("model",), folder)]
    seen: list[Path] = []
    while (name := layers[0][0].extends) is not None:
        place = layers[0][1].place(*layers[0][2], "extends")
        is_file = name not in builtin_names() and any(mark in name for mark in "./\\")
        path = folder / name if is_file else builtin_path(name, place)
        content = read_file(path, limits.SPEC_BYTES, place)
        if path.resolve() in seen:
            raise InputError(f"the model {shorten(name)} extends itself", "Break the circle of `extends`.", place)
        seen.append(path.resolve())
        parent, folder = read_document(content, str(path) if is_file else f"built-in model {name}"), path.parent
        layers.insert(0, (validate(ModelBlock, parent.value, parent), parent, (), folder))

    declaration = Declaration(place=document.place("model"))
    if seen:
        declaration.name = seen[0].stem + (" (extended)" if _defines_any(block) else "")
    for layer, source, at, home in layers:
        inherited = source is not document
        for parameter in [name for name, value in layer.parameters.items() if value is None]:
            for key in names_meant(parameter, declaration.parameters):
                del declaration.parameters[key]
                declaration.meanings.pop(key, None)
        kept: Parameters = {name: value for name, value in layer.parameters.items() if value is not None}
        declaration.add_parameters(kept, source, *at, "parameters", inherited=inherited)
        tables = {
            key: None if content is None else TableSource(content, source, (*at, "tables", key), home)
            for key, content in layer.tables.items()
        }
        for section in SECTIONS:
            entries = tables if section == "tables" else getattr(layer, section)
            declaration.add_section(section, entries, source, *at, section, inherited=inherited)
        if layer.about or _defines_any(layer):
            declaration.about = layer.about  # that of the model which it changes would be untrue
        declaration.starts_at_first_row |= layer.t0 == "first"
        declaration.dt = layer.dt or declaration.dt
        declaration.simulator = layer.simulator or declaration.simulator
    return declaration
