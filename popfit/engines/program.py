"""A Model as plain assignments, which is all that an engine sees.

Whatever differs between particles is a column; whatever they share is an input. A parameter that varies by
particle is therefore just one more column, and IF2's random walk just one more assignment.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from popfit.engines.flows import (
    FAULT,
    UNFROZEN,
    Reaction,
    euler_step,
    gillespie_step,
    initial_fault,
    round_keeping_total,
)
from popfit.engines.guidance import exact_proposal, unguided, upcoming
from popfit.engines.timeline import limits_for, record_names
from popfit.model.distribution import value_of
from popfit.model.distributions import distribution_of, log_density, lower
from popfit.model.exact import is_exact_measurement, observed_step
from popfit.model.expr import (
    NAN,
    ZERO,
    Expr,
    equal,
    exp,
    flatten,
    if_else,
    log,
    pairwise,
    substitute_all,
    symbol,
    total,
)
from popfit.model.model import Model, from_logs
from popfit.model.scales import stored_as_logs

LOG_RATIO = "@log ratio"  # of the model to a proposal, summed over the steps since the last row


@dataclass(frozen=True)
class ResamplingBlock:
    """Columns that are resampled together, with their observables, and the log weight by which they are."""

    columns: tuple[str, ...]
    weigh: Expr


@dataclass(frozen=True)
class Program:
    """The stages that carry a particle along the rows. A column that a stage does not assign keeps its value.

    `enter` runs once on the way to each row, and `step` once a sub-step, followed by any `reactions`, which are
    simulated exactly until the step's end. `weigh` is a row's log density: NaN for a particle that has gone wrong.
    `report` gives the tracked quantities on the natural scale, and then a draw of each observable.
    With `blocks`, their weights are used in place of `weigh`.
    """

    columns: tuple[str, ...]
    inputs: tuple[str, ...]
    record: tuple[str, ...]
    initial: dict[str, Expr]
    step: dict[str, Expr]
    weigh: Expr
    report: tuple[Expr, ...]
    enter: dict[str, Expr] = field(default_factory=dict)
    reactions: tuple[Reaction, ...] = ()
    whole: tuple[str, ...] = ()  # the columns that are `rounded` after `initial`
    blocks: tuple[ResamplingBlock, ...] = ()
    logged: frozenset[str] = frozenset()  # the columns that hold logarithms
    per_series: tuple[str, ...] = ()  # the columns of which each series of a panel has its own copy

    @property
    def partition(self) -> tuple[ResamplingBlock, ...]:
        """The blocks, or else one that holds every column."""
        return self.blocks or (ResamplingBlock(self.columns, self.weigh),)

    @cached_property
    def block_of(self) -> tuple[int, ...]:
        """Each column's place in `partition`. A column that no block lists goes with the first."""
        listed = {name: k for k, block in enumerate(self.blocks) for name in block.columns}
        return tuple(listed.get(name, 0) for name in self.columns)

    @cached_property
    def digest(self) -> str:
        """Changes whenever the compiled code would."""
        stages = (self.initial, self.enter, self.step)
        assigned = [e for stage in stages for e in stage.values()]
        log_weights = [block.weigh for block in self.partition]
        rates = [reaction.rate for reaction in self.reactions]
        layout = (self.columns, self.inputs, self.record, [list(stage) for stage in stages], len(log_weights))
        changes = [reaction.changes for reaction in self.reactions]
        content = (flatten([*assigned, *log_weights, *self.report, *rates]), layout, changes)
        return hashlib.sha256(repr(content).encode()).hexdigest()

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """The particles' initial columns, with the compartments rounded in place so that their total is kept."""
        position = {name: k for k, name in enumerate(self.columns)}
        round_keeping_total(x, [position[name] for name in self.whole], position[FAULT])
        return x

    def guided(
        self, proposal: Mapping[str, Expr], log_ratio: Expr | Sequence[Expr], looks_at: Collection[str] = ()
    ) -> Program:
        """With steps drawn from a proposal q in place of the model's f, and weights multiplied by f / q.

        `proposal` replaces entries of `step`, and `log_ratio` is log f - log q for one step. Both see the old columns,
        and share the draws that they have in common. They may use `upcoming(name)` for the names in `looks_at`, which
        are those of the record of the row being approached, such as its time or `value_of` an observable.
        With blocks, `log_ratio` has a term for each.
        """
        names = [f"{LOG_RATIO} {k}" for k in range(len(self.partition))]
        terms = [log_ratio] if isinstance(log_ratio, Expr) else log_ratio
        sums = {name: symbol(name) + term for name, term in zip(names, terms, strict=True)}
        entered = dict.fromkeys(names, ZERO) | {upcoming(name): symbol(name) for name in looks_at}
        return replace(
            self,
            columns=(*self.columns, *entered),
            initial=self.initial | dict.fromkeys(entered, ZERO),
            enter=self.enter | entered,
            step={**self.step, **proposal, **sums},
            weigh=self.weigh + total(map(symbol, names)),
            blocks=tuple(
                ResamplingBlock((*block.columns, name), block.weigh + symbol(name))
                for block, name in zip(self.blocks, names, strict=False)
            ),
        )

    def varying(self, columns: Mapping[str, Expr], meanings: Mapping[str, Expr], inputs: Sequence[str] = ()) -> Program:
        """With parameters that differ by particle.

        `columns` gives each new column's change on entering a row, `meanings` each parameter in terms of the new
        columns, and `inputs` any further shared values. The caller fills the new columns before `initialise`.
        """
        roots = [*self.initial.values(), *self.step.values(), self.weigh, *self.report]
        roots += [*(reaction.rate for reaction in self.reactions), *(block.weigh for block in self.blocks)]
        put = dict(zip(roots, substitute_all(roots, meanings), strict=True)).__getitem__

        return replace(
            self,
            columns=(*self.columns, *columns),
            inputs=(*(name for name in self.inputs if name not in meanings), *inputs),
            initial={name: put(e) for name, e in self.initial.items()},
            enter=self.enter | {name: e for name, e in columns.items() if e is not symbol(name)},
            step={name: put(e) for name, e in self.step.items()},
            weigh=put(self.weigh),
            report=tuple(map(put, self.report)),
            reactions=tuple(Reaction(put(reaction.rate), reaction.changes) for reaction in self.reactions),
            blocks=tuple(ResamplingBlock(block.columns, put(block.weigh)) for block in self.blocks),
        )

    def per_particle(self, parameters: Sequence[str]) -> Program:
        """With these parameters as constant columns of their own names."""
        same = {name: symbol(name) for name in parameters}
        return self.varying(same, same)


def row_density(model: Model, logged: frozenset[str] = frozenset()) -> Expr:
    """The log density of a row's values given the states, with the log probability of each censored one's range.

    Missing values are left out, and so are exact measurements, which have no such density.
    """
    terms = []
    for name, drawn in model.observe.items():
        y = symbol(value_of(name))
        if drawn.random and not is_exact_measurement(drawn):
            terms.append(if_else(equal(y, y), from_logs(log_density(drawn, y), logged), 0))
        if drawn.random and name in model.censored and distribution_of(drawn).tails:
            lowest, highest = map(symbol, limits_for(name))
            log_probability = distribution_of(drawn).log_probability(lowest, highest, drawn.args)
            terms.append(if_else(equal(lowest, lowest), from_logs(log_probability, logged), 0))
    return total(terms)


def build_program(model: Model, blocks: Sequence[Collection[str]] = (), filtering: bool = True) -> Program:
    """The program of a `step`, `flows` or stateless model. An ODE has a solver in its place.

    Each of the `blocks` names columns that are resampled together, and the observables by which they are weighed.
    A program for `filtering` is guided to any exact observations, and so cannot simulate.
    """
    logged = stored_as_logs(model)

    def stored(state: str, e: Expr) -> Expr:
        lowered = from_logs(lower(e), logged)
        return log(lowered) if state in logged else lowered

    initial = {state: stored(state, e) for state, e in model.initial.items()}
    valid = {state: equal(symbol(state), symbol(state)) for state in model.equations}  # that is, not NaN
    reactions: tuple[Reaction, ...] = ()
    if model.kind == "flows":
        initial |= dict.fromkeys(model.counted, ZERO)
        initial[FAULT] = initial_fault(initial[state] for state in model.compartments)
        valid[FAULT] = UNFROZEN
        step, reactions = (euler_step(model), ()) if model.simulator == "euler" else gillespie_step(model)
    else:
        step = {state: stored(state, e) for state, e in model.equations.items()}
    sound = pairwise("and", list(valid.values()))

    def log_weight(names: Collection[str]) -> Expr:
        observed = replace(model, observe={name: e for name, e in model.observe.items() if name in names})
        own = [condition for name, condition in valid.items() if name in names or name == FAULT]
        return if_else(pairwise("and", own), row_density(observed, logged), NAN)

    if blocks and sorted(name for names in blocks for name in names if name in model.observe) != sorted(model.observe):
        raise ValueError("each observable must be in exactly one block")
    natural = [exp(symbol(name)) if name in logged else symbol(name) for name in model.tracked]
    program = Program(
        columns=(*model.tracked, *([FAULT] if model.kind == "flows" else [])),
        inputs=model.parameters,
        record=record_names(model),
        initial=initial,
        step=step,
        weigh=log_weight({*model.observe, *model.equations}),
        report=tuple(if_else(sound, e, NAN) for e in (*natural, *(stored("", e) for e in model.observe.values()))),
        reactions=reactions,
        whole=model.compartments,
        blocks=tuple(ResamplingBlock(tuple(names), log_weight(names)) for names in blocks),
        logged=logged,
    )
    return _guided_to_exact_values(program, model, stored) if filtering else program


def _guided_to_exact_values(program: Program, model: Model, stored: Callable[[str, Expr], Expr]) -> Program:
    step = observed_step(model)
    if isinstance(step, str):
        return replace(program, weigh=NAN, blocks=())
    if not step.transitions:
        return program
    equations, terms, looks_at = exact_proposal(model, step)
    predictions = {unguided(state): state for state in equations}
    program = replace(
        program,
        columns=(*program.columns, *predictions),
        initial=program.initial | {name: program.initial[state] for name, state in predictions.items()},
        step=program.step | {name: program.step[state] for name, state in predictions.items()},
    )
    groups = [block.columns for block in program.blocks] or [tuple(terms)]
    log_ratios = [stored("", total(term for name, term in terms.items() if name in group)) for group in groups]
    return program.guided({state: stored(state, e) for state, e in equations.items()}, log_ratios, looks_at)
