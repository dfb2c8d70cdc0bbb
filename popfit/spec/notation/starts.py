"""The states at t0: `initial`, and the `history` of the states that lags add."""

from __future__ import annotations

from popfit import limits
from popfit.errors import InputError
from popfit.model.expr import NAN, symbol
from popfit.spec.declaration import Entry, base_of
from popfit.spec.notation.dimensions import Positions
from popfit.spec.notation.keys import Pattern
from popfit.spec.notation.lags import lagged_name
from popfit.spec.notation.reader import Reader, expanded_entry


class Starts:
    """`entries` has each state's initial value. Those that are `flat` or `stationary` are also listed."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.flat: list[str] = []
        self.stationary: list[str] = []
        self.entries = {
            state: self._start(state, pattern.key.entry.value, "initial", pattern, positions)
            for state, pattern, positions in reader.elements("initial")
        }

    def _start(self, state: str, text: str, label: str, pattern: Pattern, positions: Positions) -> Entry:
        vocabulary = self.reader.vocabulary
        word, bracket, rest = text.strip().partition("(")
        if word.strip() == "flat":
            self.flat.append(state)
            return expanded_entry(
                self.reader.own(bracket + rest, label, pattern, positions) if bracket else NAN, pattern
            )
        if text.strip() == "stationary" and word not in vocabulary.shapes and word not in vocabulary.columns:
            self.stationary.append(state)
            return expanded_entry(NAN, pattern)
        return expanded_entry(self.reader.own(text, label, pattern, positions), pattern)

    def add_lags(self, initial: dict[str, Entry], step: dict[str, Entry]) -> set[str]:
        """Add a state for each step of each lag to the two sections, and return their names."""
        depths = dict(self.reader.lags.depths)
        histories = {state: (pattern, positions) for state, pattern, positions in self.reader.elements("history")}
        longest: dict[str, int] = {}
        for state, depth in depths.items():
            base = base_of(initial[state].written)
            longest[base] = max(depth, longest.get(base, 0))
        for pattern, _ in histories.values():
            self._check_history(pattern, longest.get(pattern.key.base, 0))
        count, place = len(initial) + sum(depths.values()), self.reader.declaration.place
        limits.refuse_above(limits.STATES, count, "the number of states", "Use shorter lags.", place)

        for state, depth in depths.items():
            for steps in range(1, depth + 1):
                name = lagged_name(state, steps)
                step[name] = step.get(state, initial[state])._replace(value=symbol(lagged_name(state, steps - 1)))
                if state in histories:
                    values = histories[state][0].key.entry.value
                    text = values[-min(steps, len(values))]
                    initial[name] = self._start(name, text, f"history.{steps}", *histories[state])
                elif state in self.flat or state in self.stationary:
                    (self.flat if state in self.flat else self.stationary).append(name)
                    initial[name] = initial[state]
                else:
                    initial[name] = initial[state]._replace(value=symbol(state))
        return {lagged_name(state, steps + 1) for state, depth in depths.items() for steps in range(depth)}

    def _check_history(self, pattern: Pattern, depth: int) -> None:
        key, count = pattern.key, len(pattern.key.entry.value)
        if not depth and not key.entry.inherited:
            remedy = f"Remove it, or use lag({key.written}, ...) in `step`."
            raise InputError(f"history.{key.written} is given, and {key.base} is never lagged", remedy, key.place)
        if not count or (depth and self.reader.templates.clock is not None and count not in (1, depth)):
            cause = f"history.{key.written} has {count} values, and the longest lag of {key.base} is {depth} steps"
            raise InputError(cause, "Give one for each step before t0, oldest first, or one for all.", key.place)
