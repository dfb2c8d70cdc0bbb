"""Probes: summaries of a series, computed for all simulations at once, with the data's gaps left out of each.

With x the transformed series less its mean, those that are not plain moments or quantiles are (Wood 2010):

    acf, ccf    mean_t(x_t x'_{t+lag}), divided by the two sds for a correlation
    nlar        the b_i of the regression  x_t = sum_i b_i x_{t - lag_i}^power_i
    marginal    the b_i of the regression  d_(k) = sum_i b_i D_(k)^i,  where d_(k) and D_(k) are the centred, sorted
                differences of this series and of the data
    period      the period at which the periodogram is highest
    spectrum    the log of the periodogram's mean in each band of periods (spectrum.py)
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress, pairwise
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from popfit.errors import InputError, Place, shorten, suggest
from popfit.methods.monte_carlo.spectrum import BANDS, Spectrum
from popfit.model.distributions import distribution_of
from popfit.model.evaluate import Evaluator
from popfit.model.functions import FUNCTIONS
from popfit.model.parser import parse
from popfit.spec.fields import Block, Fraction, Integer, OneOrMore, Positive, Repeats, Text, shorthand
from popfit.spec.problem import Problem, Series

Kind = Literal["mean", "median", "sd", "quantiles", "marginal", "acf", "ccf", "nlar", "period", "spectrum"]
_OWN_KEYS = {
    "quantiles": {"levels"},
    "marginal": {"order", "differences"},
    "acf": {"lags", "type"},
    "ccf": {"lags", "type"},
    "nlar": {"lags", "powers"},
    "spectrum": {"bands", "periods"},
}


class Probe(Block):
    kind: Kind = Field(description="Which summary.")
    of: OneOrMore[Text] = Field((), description="The observables; two for ccf. Default: each in turn.")
    transform: Text | None = Field(None, description="A function such as sqrt or log1p, or an expression in x.")
    lags: OneOrMore[Integer] = Field((1,), description="In rows, for acf, ccf and nlar.")
    powers: OneOrMore[Repeats] = Field((1,), description="For nlar, one for each lag.")
    levels: OneOrMore[Fraction] = Field((0.25, 0.75), description="For quantiles.")
    order: Annotated[Repeats, Field(le=10)] = Field(3, description="Of the marginal probe's polynomial.")
    differences: Annotated[Integer, Field(ge=0, le=5)] = Field(
        1, description="How often the marginal probe differences first."
    )
    type: Literal["covariance", "correlation"] = Field("covariance", description="For acf and ccf.")
    bands: Annotated[Repeats, Field(le=200)] = Field(BANDS, description="The most bands of a spectrum.")
    periods: OneOrMore[Positive] = Field((), description="The edges of a spectrum's bands, in rows, in place of those.")


ProbeList = OneOrMore[Annotated[Probe, shorthand("kind")]]


def usual_transform(problem: Problem, observable: str) -> str | None:
    """The transform that steadies the variance, among the transforms that every simulated value allows."""
    drawn = problem.model.observe[observable]
    if drawn.op != "draw":
        return None
    return "sqrt" if distribution_of(drawn).discrete else "log" if distribution_of(drawn).positive else None


def default_probes(problem: Problem, series: Series) -> list[Probe]:
    found, names = [], list(problem.model.observe)
    for name, y in zip(names, series.y.T, strict=True):
        kinds: list[dict[str, object]] = [{"kind": "mean"}, {"kind": "sd"}]
        if problem.model.states and (pairs := np.count_nonzero(~np.isnan(y[2:] + y[1:-1] + y[:-2]))) >= 8:
            kinds += [{"kind": "acf", "lags": (1, 2, 4)[: 3 if pairs >= 30 else 2], "type": "correlation"}]
            if pairs >= 30 and len(np.unique(y[~np.isnan(y)])) > 5:
                kinds += [{"kind": "marginal"}, {"kind": "nlar", "lags": (1, 1, 1), "powers": (1, 2, 3)}]
        found += [
            Probe.model_validate(kind | {"of": name, "transform": usual_transform(problem, name)}) for kind in kinds
        ]
    together = [
        pair for k, pair in enumerate(pairwise(names)) if np.isfinite(series.y[:, k : k + 2]).all(axis=1).sum() > 7
    ]
    return found + [
        Probe.model_validate({"kind": "ccf", "of": pair, "lags": (0,), "type": "correlation"}) for pair in together
    ]


def transform_of(text: str | None, place: Place) -> Evaluator:
    root = parse("x" if text in (None, "identity") else f"{text}(x)" if text in FUNCTIONS else str(text), place)
    if root.names != {"x"}:
        raise InputError(
            f"'{shorten(str(text))}' is not a transform",
            "Write sqrt, log, log1p, or an expression in x such as x^0.3.",
            place,
        )
    return Evaluator([root])


def no_value(name: str, place: Place) -> InputError:
    remedy = "Check that the series is long enough for it, and that the transform suits every value."
    return InputError(f"the probe {name} has no value on the data", remedy, place)


class Probes:
    """Maps simulated observations, (rows, observables, simulations), to (simulations, probe values).

    With `partial`, the values that the series is too short for are left out, and listed in `lacking`.
    """

    def __init__(self, problem: Problem, series: Series, probes: tuple[Probe, ...], partial: bool = False) -> None:
        self.lacking: dict[str, Place] = {}
        self.data, self._parts = series.y, list[tuple[Probe, tuple[int, ...], Evaluator]]()
        observables, names, values = list(problem.model.observe), list[str](), []
        for k, probe in enumerate(probes or default_probes(problem, series)):
            place = problem.document.place("method", "probes", k)
            _check(probe, observables, place)
            chosen = probe.of or observables
            for group in [chosen] if probe.kind == "ccf" else [[name] for name in chosen]:
                self._parts.append((probe, tuple(map(observables.index, group)), transform_of(probe.transform, place)))
                transformed: dict[tuple[int, str | None], np.ndarray] = {}
                for label, value in self._values(self._parts[-1], series.y[:, :, None], transformed):
                    name = f"{label} of {', '.join(group)}" if len(observables) > 1 else label
                    names.append(f"{name} ({k + 1})" if name in names else name)
                    values.append(value[0])
                    if not np.isfinite(value[0]):
                        if not partial or not all(np.isfinite(x).all() for x in transformed.values()):
                            raise no_value(f"{name} in {series.name}" if partial else name, place)
                        self.lacking[names[-1]] = place
        self._kept = np.isfinite(values)
        self.names, self.observed = list(compress(names, self._kept)), np.array(values)[self._kept]

    def __call__(self, y: np.ndarray) -> np.ndarray:
        shared: dict[tuple[int, str | None], np.ndarray] = {}
        values = np.column_stack([value for part in self._parts for _, value in self._values(part, y, shared)])
        return values[:, self._kept] if self.lacking else values

    def _values(
        self,
        part: tuple[Probe, tuple[int, ...], Evaluator],
        y: np.ndarray,
        shared: dict[tuple[int, str | None], np.ndarray],
    ) -> list[tuple[str, np.ndarray]]:
        probe, columns, transform = part
        for k in columns:
            if (k, probe.transform) not in shared:
                shared[k, probe.transform] = np.where(
                    np.isnan(self.data[:, k, None]), 0.0, transform({"x": y[:, k]})[0]
                )
        series = [(shared[k, probe.transform], ~np.isnan(self.data[:, k])) for k in columns]
        with np.errstate(all="ignore"):
            if probe.kind in ("marginal", "spectrum"):
                data = transform({"x": self.data[:, columns[0], None]})[0]
                return list((_marginal if probe.kind == "marginal" else _spectrum)(probe, *series[0], data))
            if probe.kind in ("acf", "ccf"):
                return list(_covariances(probe, series[0], series[-1]))
            return list(_nlar(probe, *series[0]) if probe.kind == "nlar" else _simple(probe, *series[0]))


def among_simulations(observed: np.ndarray, simulated: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that place some values among (simulations, values), of which the incomplete are left out."""
    usable = simulated[np.isfinite(simulated).all(axis=1)]
    tail = np.minimum((usable <= observed).sum(axis=0), (usable >= observed).sum(axis=0))
    lower, upper = np.quantile(usable, [0.025, 0.975], axis=0)
    columns = {"observed": observed, "mean": usable.mean(axis=0), "sd": usable.std(axis=0, ddof=1)}
    return columns | {"lower": lower, "upper": upper, "p_value": np.minimum(2 * (tail + 1) / (len(usable) + 1), 1)}


def _check(probe: Probe, observables: list[str], place: Place) -> None:
    for key in sorted(probe.model_fields_set - {"kind", "of", "transform"} - _OWN_KEYS.get(probe.kind, set())):
        raise InputError(f"the {probe.kind} probe takes no `{key}`", "Remove it.", place)
    for name in sorted(set(probe.of) - set(observables)):
        raise InputError(f"the model has no observable '{shorten(name)}'", suggest(name, observables), place)
    if probe.kind == "ccf" and len(probe.of or observables) != 2:
        raise InputError("ccf takes two observables", "Name them, as in `of: [cases, deaths]`.", place)
    least = {"acf": 0, "nlar": 1}.get(probe.kind)
    if not (probe.lags and probe.levels) or (least is not None and min(probe.lags) < least):
        raise InputError(
            f"the lags or levels of the {probe.kind} probe are out of range",
            "acf takes lags from 0, and nlar from 1.",
            place,
        )
    if "periods" in probe.model_fields_set and (len(set(probe.periods)) < 2 or "bands" in probe.model_fields_set):
        remedy = "Write, say, `periods: [2, 10, 40, 60]` for three bands, and leave `bands` out."
        raise InputError("a spectrum takes either `bands`, or two or more `periods`", remedy, place)
    if len({len(probe.powers), len(probe.lags)} - {1}) > 1 or not probe.powers:
        raise InputError(
            "nlar needs as many powers as lags", "Write, say, `lags: [1, 1, 2]` and `powers: [1, 2, 1]`.", place
        )


Values = Iterator[tuple[str, np.ndarray]]  # below, x is (rows, simulations) with zeros in the rows that are not `seen`


def _centred(x: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.asarray((x - x.sum(axis=0) / seen.sum()) * seen[:, None])


def _inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The sum of products over the rows, for each simulation."""
    return np.asarray(np.einsum("rs,rs->s", a, b))


def _simple(probe: Probe, x: np.ndarray, seen: np.ndarray) -> Values:
    if seen.sum() < 2:
        yield probe.kind, np.full(x.shape[1], x.sum(axis=0) if probe.kind == "mean" and seen.any() else np.nan)
    elif probe.kind == "quantiles":
        yield from zip(
            (f"quantile[{level:g}]" for level in probe.levels), np.quantile(x[seen], probe.levels, axis=0), strict=True
        )
    elif probe.kind == "period":  # in rows, at the peak of a periodogram that is padded for a finer scale
        power = np.abs(np.fft.rfft(_centred(x, seen), 4 * len(x), axis=0)[4:])
        yield "period", np.where(np.isfinite(power[0]), 4 * len(x) / (4 + power.argmax(axis=0)), np.nan)
    else:
        yield (
            probe.kind,
            x[seen].std(axis=0, ddof=1) if probe.kind == "sd" else getattr(np, probe.kind)(x[seen], axis=0),
        )


def _marginal(probe: Probe, x: np.ndarray, seen: np.ndarray, data: np.ndarray) -> Values:
    """The regression of a series' ordered differences on powers of the data's own."""
    usable = ~np.isnan(np.diff(np.where(seen, 0.0, np.nan), probe.differences))

    def sorted_differences(series: np.ndarray) -> np.ndarray:
        return np.sort(np.diff(series, probe.differences, axis=0)[usable].T, axis=1)

    ordered, reference = sorted_differences(x), sorted_differences(data)
    found = np.full((probe.order, x.shape[1]), np.nan)
    if usable.sum() > probe.order and np.isfinite(reference).all():
        centred, powers = reference[0] - reference.mean(), np.arange(1, probe.order + 1)
        scale = np.abs(centred).max() or 1.0  # keeps the powers of one size
        projection = np.linalg.pinv((centred[:, None] / scale) ** powers) / scale ** powers[:, None]
        found = projection @ (ordered - ordered.mean(axis=1, keepdims=True)).T
    yield from zip((f"marginal[{power + 1}]" for power in range(probe.order)), found, strict=True)


def _spectrum(probe: Probe, x: np.ndarray, seen: np.ndarray, data: np.ndarray) -> Values:
    spectrum = Spectrum(data[:, 0], probe.bands, probe.periods)
    names = (f"spectrum[{shortest:.4g} to {longest:.4g}]" for shortest, longest in spectrum.periods)
    yield from zip(names, spectrum(x), strict=True)


def _covariances(probe: Probe, first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]) -> Values:
    """The covariance of the first series with the second `lag` rows later. A constant has a correlation of 0."""
    a = _centred(*first)
    b = a if first is second else _centred(*second)
    scale = np.ones(a.shape[1])
    if probe.type == "correlation":
        scale = np.sqrt(_inner(a, a) / first[1].sum() * _inner(b, b) / second[1].sum())
    for lag in probe.lags:
        span = max(len(a) - abs(lag), 0)
        now, later = (slice(start, start + span) for start in (max(-lag, 0), max(lag, 0)))
        pairs = np.count_nonzero(first[1][now] & second[1][later])
        covariance = _inner(a[now], b[later]) / pairs
        yield f"{probe.kind}[{lag}]", covariance / np.where(scale == 0, 1.0, scale)


def _nlar(probe: Probe, x: np.ndarray, seen: np.ndarray) -> Values:
    """The regression of the centred series on powers of its own past, with no intercept."""
    lags, powers = np.broadcast_arrays(probe.lags, probe.powers)
    rows = np.arange(lags.max(), len(x))
    rows = rows[np.all([seen[rows - lag] for lag in (0, *lags)], axis=0)]
    centred, found = _centred(x, seen), np.full((len(lags), x.shape[1]), np.nan)
    if len(rows) > len(lags):
        terms = [_whole_power(centred[rows - lag], int(power)) for lag, power in zip(lags, powers, strict=True)]
        gram = np.array([[_inner(a, b) for b in terms] for a in terms]).transpose(2, 0, 1)
        moments = np.array([_inner(a, centred[rows]) for a in terms]).T
        finite = np.isfinite(gram).all(axis=(1, 2)) & np.isfinite(moments).all(axis=1)
        # The normal equations are scaled, and have a trace of a ridge, so that a series that never varies gives zeros.
        norms = np.sqrt(np.einsum("sii->si", gram[finite])) + 1e-150
        scaled_gram = gram[finite] / norms[:, :, None] / norms[:, None] + 1e-12 * np.eye(len(lags))
        scaled_coefficients = np.linalg.solve(scaled_gram, (moments[finite] / norms)[..., None])[..., 0]
        found[:, finite] = (scaled_coefficients / norms).T
    yield from zip((f"nlar[{lag}^{power}]" for lag, power in zip(lags, powers, strict=True)), found, strict=True)


def _whole_power(x: np.ndarray, power: int) -> np.ndarray:
    """x to a whole power, by squaring: `**` with a negative base is many times slower."""
    if power == 1:
        return x
    half = np.square(_whole_power(x, power // 2))
    return np.asarray(half * x if power % 2 else half)
