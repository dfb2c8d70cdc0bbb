"""One pass over every section of a declaration, which gives each element an entry of its own.

Afterwards the keys are plain names, such as `S[child]`, and the values are parsed: an expression, a `Flow` or an
`Event`. The `let` names in them are not yet written out.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping

from popfit import limits
from popfit.model.expr import Expr
from popfit.spec.declaration import Declaration, Entry
from popfit.spec.notation.clock import Clock
from popfit.spec.notation.dimensions import Dimension
from popfit.spec.notation.effects import RandomParameters
from popfit.spec.notation.events import expand_events
from popfit.spec.notation.flows import expand_flows
from popfit.spec.notation.joint import with_partial_correlations
from popfit.spec.notation.parameters import expand_parameters
from popfit.spec.notation.reader import Reader, expanded_entry
from popfit.spec.notation.stages import lower_stages
from popfit.spec.notation.starts import Starts

_EXPRESSIONS = ("let", "step", "ode", "accumulate", "track", "observe")  # one expression an entry
_REPORTED = ("initial", "flows", "accumulate", "track")


class Expansion:
    """`sections` and `parameters` have an entry for each element. `columns` are the names that the data offer.

    Dates, `weekday`, `month` and `lag` need the `clock`, which the data settle only once there is a model to read
    them for. Without it they get stand-ins, and `needs_clock` asks for `timed`.
    """

    def __init__(
        self,
        declaration: Declaration,
        dimensions: Mapping[str, Dimension],
        columns: Collection[str],
        clock: Clock | None = None,
    ) -> None:
        self.declaration, self.dimensions, self.columns, self.clock = declaration, dimensions, columns, clock
        self.reader = reader = Reader(with_partial_correlations(declaration, dimensions), dimensions, columns, clock)
        correlations = declaration.sections["correlations"]
        reader.templates.joint.free = {name: dimensions[entry.value] for name, entry in correlations.items()}
        self.vocabulary = reader.vocabulary
        reader.lags.states = self._states()

        flows, stages = expand_flows(reader)  # first, since other sections need to know which elements exist
        starts = Starts(reader)
        self.sections = {"flows": flows, "initial": starts.entries, "events": expand_events(reader)}
        self.sections |= {section: self._expressions(section) for section in _EXPRESSIONS}
        with reader.also_seeing("derived"):
            self.sections["derived"] = self._expressions("derived") | reader.templates.joint.derived(correlations)
        self.parameters = expand_parameters(reader)

        self.order = [name for section in _REPORTED for name in self.sections[section]]
        self.hidden = lower_stages(self.sections, stages)
        self.hidden |= starts.add_lags(self.sections["initial"], self.sections["step"])
        self.random = RandomParameters(self.parameters, self.sections, "ode" if self.sections["ode"] else "step")
        self.hidden |= set(self.random.states)
        self.flat, self.stationary, self.lags = starts.flat, starts.stationary, reader.lags.depths

    def timed(self, clock: Clock) -> Expansion:
        """The same expansion, now that the data have settled the clock."""
        if self.reader.templates.needs_clock:
            return Expansion(self.declaration, self.dimensions, self.columns, clock)
        self.clock = self.reader.templates.clock = clock
        return self

    @property
    def notes(self) -> list[str]:
        """How the tables' files were read, and what is assumed of the calendar."""
        of_tables = [note for table in self.vocabulary.tables.values() for note in table.notes]
        return [*of_tables, *self.reader.templates.notes]

    def replacements(self, entries: Mapping[str, Entry], label: str) -> dict[str, Expr]:
        """New expressions for names of the model, by element. A key with no indices covers every element."""
        return self.reader.replacements(entries, label)

    def _states(self) -> set[str]:
        """A state needs an initial value, and any equation that it has, for every label."""
        layers = self.reader.layers
        count = sum(math.prod(map(len, own.shape)) for own in layers["initial"].values())
        limits.refuse_above(limits.STATES, count, "the number of states", "Use fewer.", self.declaration.place)
        for section in ("initial", "step", "ode"):
            for base, own in layers[section].items():
                if base in layers["initial"]:
                    own.require_all(section)
        return {state for state, _, _ in self.reader.elements("initial")}

    def _expressions(self, section: str) -> dict[str, Entry]:
        return {
            name: expanded_entry(self.reader.own(pattern.key.entry.value, section, pattern, positions), pattern)
            for name, pattern, positions in self.reader.elements(section)
        }
