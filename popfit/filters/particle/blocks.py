"""The blocks of a block particle filter (Rebeschini and van Handel 2015): one for each label of a dimension.

Every particle is advanced as a whole, so the blocks act on each other as the model says. But block b is weighed by its
own observations alone, and resampled apart from the others. Row n's likelihood is taken to be

    product over b of (mean over particles j of g(y[n, b] | x[j])).

Its Monte Carlo variance is the sum of the blocks', where a plain filter's grows exponentially with their number. In
return it forgets, at each row, any dependence between blocks, so it is exact only where they are independent.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from popfit.engines.program import Program, build_program
from popfit.errors import InputError, ResultWarning, listing, shorten, suggest
from popfit.model.distributions import distribution_of
from popfit.model.expr import Expr, names_in, walk
from popfit.model.model import Model
from popfit.model.parameters import Space
from popfit.spec.problem import Problem, Series

SHARED = "(shared)"  # the block of whatever has no label


@dataclass(frozen=True)
class Partition:
    """A model's states, flows and observables, by the label of their block."""

    model: Model
    members: dict[str, tuple[str, ...]]

    def equations(self, label: str) -> list[Expr]:
        """All that defines one block's members."""
        return _definitions(self.model, self.members[label])

    def observables(self, label: str) -> list[int]:
        """The places of one block's observables among the model's."""
        own = set(self.members[label])
        return [k for k, name in enumerate(self.model.observe) if name in own]

    def jacobians(self, series: Series) -> np.ndarray:
        """Each block's part of the series' log Jacobian, as (rows, blocks)."""
        if not series.jacobian.any():
            return np.zeros((len(series), len(self.members)))
        continuous = [not distribution_of(e).discrete for e in self.model.observe.values()]
        logs = np.log(np.where(np.isnan(series.y) | np.logical_not(continuous), 1.0, series.y))
        return np.column_stack([logs[:, self.observables(label)].sum(axis=1) for label in self.members])

    def warnings(self) -> list[ResultWarning]:
        """A warning if the blocks share anything random, whose dependence the filter then loses."""
        causes = []
        if states := self._shared_drivers():
            causes.append(f"the blocks share {listing(states, 3)}, which their observations cannot inform")
        if observables := self._crossing_observables():
            causes.append(f"{listing(observables, 3)} cannot inform the states of other blocks")
        if self._shares_noise():
            causes.append("the blocks share a random draw, and the likelihood ignores the correlation that it makes")
        if not causes:
            return []
        message = (
            f"The block filter may be far from exact here: {'; '.join(causes)}. "
            "Check it against `method: enkf`, or against a plain particle filter on a few labels."
        )
        return [ResultWarning("approximate-likelihood", message)]

    @property
    def _labelled(self) -> list[str]:
        return [label for label in self.members if label != SHARED]

    def _shared_drivers(self) -> list[str]:
        """The uncertain states with no label that act on a labelled block."""
        model, tracked = self.model, set(self.model.tracked)
        shared = [name for name in self.members.get(SHARED, ()) if name in tracked]
        certain = {name for name in shared if name in model.equations and name not in model.flat + model.stationary}
        while doubtful := {
            name
            for name in certain
            if any(e.random or not e.names & tracked <= certain for e in _definitions(model, [name]))
        }:
            certain -= doubtful
        used = names_in(e for label in self._labelled for e in self.equations(label))
        return [name for name in shared if name in used and name not in certain]

    def _crossing_observables(self) -> list[str]:
        """Those that see another label's states, directly or through a state with no label."""
        model = self.model
        block = {name: label for label in self._labelled for name in self.members[label]}
        found = []
        for name, e in model.observe.items():
            seen = e.names if name in block else e.names | names_in(_definitions(model, e.names))
            if {block[state] for state in seen if state in block and state not in model.observe} - {block.get(name)}:
                found.append(name)
        return found

    def _shares_noise(self) -> bool:
        uses: Counter[Expr] = Counter()
        for label in self._labelled:
            uses.update(e for e in walk(self.equations(label), lambda e: e.random) if e.op == "draw")
        return max(uses.values(), default=0) > 1


def _definitions(model: Model, names: Collection[str]) -> list[Expr]:
    own = set(names)
    sections = [model.initial, model.equations, model.observe, *(event.changes for event in model.events)]
    rates = [e for flow in model.flows if flow.name in own for e in (flow.rate, flow.noise)]
    return [*(section[name] for section in sections for name in names if name in section), *rates]


def _label(model: Model, name: str, dimensions: Sequence[str]) -> str:
    """A name's labels in these dimensions, the first of any that it has twice. A hidden name has its source's."""
    element = model.elements.get(name) or model.elements.get(name.rpartition("] (")[0] + "]")
    if element is None or not set(dimensions) <= set(element.dimensions):
        return SHARED
    return ",".join(element.labels[element.dimensions.index(dimension)] for dimension in dimensions)


def partition(model: Model, dimensions: Sequence[str]) -> Partition:
    """The blocks of these dimensions' labels.

    A flow goes with the compartment that it leaves, and an observable with the states that it sees, if those are of
    one label.
    """
    block = {state: _label(model, state, dimensions) for state in model.states}
    for flow in model.flows:
        ends = [block[end] for end in (flow.source, *flow.targets) if end]
        block[flow.name] = next((end for end in ends if end != SHARED), SHARED)
    members = defaultdict(list)
    for name, label in block.items():
        members[label].append(name)
    for name, e in model.observe.items():
        seen = {block[state] for state in e.names if state in block}
        labelled = seen - {SHARED} or seen
        members[labelled.pop() if len(labelled) == 1 else _label(model, name, dimensions)].append(name)
    in_order = sorted(members, key=lambda label: label == SHARED)
    return Partition(model, {label: tuple(dict.fromkeys(members[label])) for label in in_order})


def users_of(blocks: Partition, space: Space) -> dict[str, list[int]]:
    """For each parameter by name, the blocks whose equations name it or another of its simplex; or all, if none do."""
    named = [names_in(blocks.equations(label)) for label in blocks.members]
    found = {}
    for p in space.parameters:
        symbols = {member.symbol for member in space.group(p)} if p.simplex else {p.symbol}
        found[p.name] = [k for k, names in enumerate(named) if symbols & names] or list(range(len(named)))
    return found


def filtering_program(problem: Problem) -> Program:
    """The model's program, with the problem's blocks if it has any."""
    model = problem.model
    return build_program(model, list(partition(model, problem.blocks).members.values()) if problem.blocks else ())


def _observed_blocks(model: Model, dimensions: Sequence[str]) -> int:
    """How many labels have both a state and an observable."""
    states, observables = set(model.states), set(model.observe)
    return sum(
        label != SHARED and not states.isdisjoint(names) and not observables.isdisjoint(names)
        for label, names in partition(model, dimensions).members.items()
    )


def likely_dimension(model: Model) -> str | None:
    """The dimension that would give a block filter the most blocks with data, if any gives two."""
    counts = {dimension: _observed_blocks(model, [dimension]) for dimension in model.dimensions}
    return max(counts, key=counts.__getitem__) if max(counts.values(), default=0) > 1 else None


def check_blocks(problem: Problem) -> None:
    model, place = problem.model, problem.document.place("method", "blocks")
    for dimension in problem.blocks:
        if dimension not in model.dimensions:
            remedy = suggest(dimension, model.dimensions) or "Blocks are the labels of one of model.dimensions."
            raise InputError(f"method.blocks: the model has no dimension '{shorten(dimension)}'", remedy, place)
    if problem.blocks and not _observed_blocks(model, problem.blocks):
        cause = f"no label of {' and '.join(problem.blocks)} has both a state and an observable of its own"
        other = likely_dimension(model)
        remedy = f"Write `blocks: {other}`." if other else "Leave method.blocks out."
        raise InputError(f"{cause}, so blocks would learn nothing from the data", remedy, place)
