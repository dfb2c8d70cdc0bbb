"""Random effects once they are lowered: each draw is a hidden state that is made at the start and never changes.

A draw with a location and a scale is standardised, so that

    r ~ normal(mu, omega)    is    r = mu + omega * z,    z ~ normal(0, 1),    z' = z,

and likewise a lognormal and Student's t. The state then has a proper density even at omega = 0, and a lognormal
effect on a logged state keeps the model linear. Any other draw, such as a gamma, is itself the state.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from popfit.model.densities import checked
from popfit.model.distributions import distribution_of, draw
from popfit.model.expr import ONE, ZERO, Expr, exp, names_in

LOCATION_SCALE = ("normal", "lognormal", "student_t")  # the families whose last two arguments are those


@dataclass(frozen=True)
class Effects:
    """A model's random parameters. It is false if there are none.

    `distributions` has each as it was written, with its draws. `values` has it as a function of the hidden `states`,
    the parameters and the series' constant covariates, as `derived` has the derived quantities that depend on one.
    """

    states: tuple[str, ...] = ()
    distributions: dict[str, Expr] = field(default_factory=dict)
    values: dict[str, Expr] = field(default_factory=dict)
    derived: dict[str, Expr] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.states)

    @property
    def reported(self) -> dict[str, Expr]:
        """What each series has its own value of."""
        return self.values | self.derived

    @property
    def inputs(self) -> frozenset[str]:
        """The parameters and covariates that the distributions use."""
        return names_in(self.distributions.values())


def tracked_name(effect: str) -> str:
    """The name under which an effect is tracked while it is decoded. Only its smoothed last row is read."""
    return f"@effect {effect}"


def standardised(drawn: Expr, state: Expr) -> tuple[Expr, Expr]:
    """The distribution of the state that stands for a draw, and the draw's value in terms of that state."""
    family, label = distribution_of(drawn).name, drawn.value[1]
    if family not in LOCATION_SCALE:
        return drawn, state
    *shape, location, scale = drawn.args
    standard = draw("student_t" if shape else "normal", [*shape, ZERO, ONE], label)
    value = location + checked(scale) * state
    return standard, exp(value) if family == "lognormal" else value
