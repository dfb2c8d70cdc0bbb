"""What every command returns, and its form as result.json."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal, cast, overload

import numpy as np

from popfit.errors import ResultWarning

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 1
Likelihood = Literal["exact", "particle", "synthetic", "quasi", "restricted", "block", "ensemble", "laplace"]
APPROXIMATE_LIKELIHOODS = ("block", "ensemble", "laplace")  # of all the data, but with an error that stays
TRUE_LIKELIHOODS = ("exact", "particle", *APPROXIMATE_LIKELIHOODS)


@dataclass(frozen=True)
class Estimate:
    """None stands for what is unknown or would mean nothing, and for an open end of an interval.

    `interval` says how `lower` and `upper` were found. Ask `Result.interval_of`, since release 1.0 did not store it.
    """

    estimate: float | None
    se: float | None = None
    lower: float | None = None
    upper: float | None = None
    fixed: bool = False
    interval: str | None = None

    def __post_init__(self) -> None:
        for name in ("estimate", "se", "lower", "upper"):
            object.__setattr__(self, name, strict_json(getattr(self, name)))

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "interval" or value}


@dataclass
class Result:
    """`maximised` says that `loglik` is a maximum. `tables` become CSV files; `run` is run.json.

    `covariance` is that of the free parameters, in their order, with NaN for those that have no standard error.
    """

    command: str
    model: str
    method: str
    n_obs: int
    n_params: int
    loglik: float | None = None
    loglik_se: float | None = None
    likelihood: Likelihood | None = None
    maximised: bool = False
    sse: float | None = None
    converged: bool | None = None
    interval: str | None = None
    parameters: dict[str, Estimate] = field(default_factory=dict)
    derived: dict[str, Estimate] = field(default_factory=dict)
    warnings: list[ResultWarning] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    covariance: np.ndarray | None = field(default=None, repr=False)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict, repr=False)
    run: dict[str, Any] = field(default_factory=dict, repr=False)

    def _criterion(self, name: str) -> float | None:
        if not self.maximised or self.loglik is None or self.likelihood not in TRUE_LIKELIHOODS:
            return None
        return criteria(self.loglik, self.n_params, self.n_obs)[name]

    @property
    def approximate(self) -> bool:
        """Whether `loglik` is an approximation to the model's, beyond any Monte Carlo error."""
        return self.likelihood in APPROXIMATE_LIKELIHOODS

    @property
    def aic(self) -> float | None:
        return self._criterion("aic")

    @property
    def aicc(self) -> float | None:
        return self._criterion("aicc")

    @property
    def bic(self) -> float | None:
        return self._criterion("bic")

    @property
    def free(self) -> list[str]:
        return [name for name, found in self.parameters.items() if not found.fixed]

    def interval_of(self, name: str) -> str | None:
        """The kind of this quantity's interval, or None if it has none."""
        found = self.parameters.get(name) or self.derived[name]
        if found.interval or (found.lower is None and found.upper is None):
            return found.interval
        return "wald" if self.interval == "profile" and name not in self.details.get("profile", ()) else self.interval

    @property
    def estimates(self) -> pd.DataFrame:
        import pandas as pd

        rows = [
            (
                name,
                found.estimate,
                found.se,
                found.lower,
                found.upper,
                "fixed" if found.fixed else kind,
                self.interval_of(name),
            )
            for kind, group in (("free", self.parameters), ("derived", self.derived))
            for name, found in group.items()
        ]
        numbers = ["estimate", "se", "lower", "upper"]
        return pd.DataFrame(rows, columns=["parameter", *numbers, "kind", "interval"]).astype(
            dict.fromkeys(numbers, float)
        )

    @property
    def vcov(self) -> pd.DataFrame | None:
        import pandas as pd

        if self.covariance is None:
            return None
        return pd.DataFrame(self.covariance, pd.Index(self.free, name="parameter"), self.free)

    @property
    def correlation(self) -> pd.DataFrame | None:
        if (vcov := self.vcov) is None:
            return None
        sd = np.sqrt(np.diag(vcov))
        return (vcov / np.outer(sd, sd)).clip(-1, 1)

    @property
    def states(self) -> pd.DataFrame | None:
        return self.tables.get("states")

    @property
    def effects(self) -> pd.DataFrame | None:
        """Each series' or label's own value of the random parameters, with its interval."""
        return self.tables.get("effects")

    @overload
    def plot(self) -> dict[str, Figure]: ...

    @overload
    def plot(self, name: str) -> Figure: ...

    def plot(self, name: str | None = None) -> dict[str, Figure] | Figure:
        """Matplotlib figures by the names of their files, or the one that is named, such as "decoding"."""
        return cast("dict[str, Figure] | Figure", _notebook().plot(self, name))

    def to_arviz(self) -> Any:
        """The posterior's draws, as the installed ArviZ wants them: an InferenceData, or from 1.0 a DataTree."""
        return _notebook().to_arviz(self)

    def __str__(self) -> str:
        return str(_notebook().as_text(self))

    def _repr_html_(self) -> str:
        return str(_notebook().as_html(self))

    def to_json(self) -> dict[str, Any]:
        found = {"format": FORMAT} | {name: getattr(self, name) for name in (*_SCALARS, *_CRITERIA, "approximate")}
        for group in ("parameters", "derived"):
            found[group] = {name: estimate.to_json() for name, estimate in getattr(self, group).items()}
        return dict(strict_json(found | {"warnings": list(map(asdict, self.warnings)), "details": self.details}))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Result:
        return cls(
            **{name: stored[name] for name in _SCALARS},
            parameters={name: Estimate(**fields) for name, fields in stored["parameters"].items()},
            derived={name: Estimate(**fields) for name, fields in stored["derived"].items()},
            warnings=[ResultWarning(**fields) for fields in stored["warnings"]],
            details=stored["details"],
        )


def _notebook() -> Any:
    from popfit.report import notebook  # when first asked for, since the report is made from results

    return notebook


_CRITERIA = ("aic", "aicc", "bic")
_SCALARS = (
    *("command", "model", "method", "loglik", "loglik_se", "likelihood", "maximised"),
    *("n_obs", "n_params", "sse", "converged", "interval"),
)


def criteria(loglik: float, n_params: int, n_obs: int) -> dict[str, float | None]:
    aic, spare = 2 * n_params - 2 * loglik, n_obs - n_params - 1
    return {
        "aic": aic,
        "aicc": aic + 2 * n_params * (n_params + 1) / spare if spare > 0 else None,
        "bic": n_params * math.log(n_obs) - 2 * loglik,
    }


def strict_json(value: Any) -> Any:
    """Plain Python values, with None for every number that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
