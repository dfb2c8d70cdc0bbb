"""A result in words and small tables of text, which the terminal, the web page, LaTeX and Markdown all show."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from popfit.report.bounds import bound_text, bounds_reached, is_at_bound
from popfit.report.calibration import calibration_facts, calibration_sheets
from popfit.report.description import description_of
from popfit.report.effects import effects_sheets
from popfit.report.text import TextTable, decimals, number
from popfit.results import Result
from popfit.spec.declaration import base_of

_LIKELIHOODS = {
    "synthetic": "synthetic log-likelihood",
    "quasi": "log quasi-likelihood",
    "restricted": "restricted log-likelihood",
    "laplace": "approximate log-likelihood, by Laplace",
    "block": "approximate log-likelihood, by blocks",
    "ensemble": "approximate log-likelihood, by an ensemble",
}
_SOURCES = {
    "normal": "the estimates' covariance",
    "posterior": "the posterior",
    "bootstrap": "the bootstrap",
    "integrated": "the integrated likelihood",
}


def headline(result: Result) -> str:
    if "comparison" in result.tables:
        return f"Models of the same {result.n_obs} observations, ranked by AIC"
    return f"{result.model} model, method {result.method}"


def facts(result: Result) -> list[tuple[str, str]]:
    if "comparison" in result.tables:
        return [("best", result.details["best"]), *(("note", note) for note in result.details["notes"])]
    if "calibration" in result.tables:
        return list(calibration_facts(result))
    found, details = [], result.details
    if result.loglik is not None:
        error = f" (Monte Carlo error {result.loglik_se:.2g})" if result.loglik_se is not None else ""
        where = " at the posterior mean" if result.interval == "posterior" else ""
        kind = _LIKELIHOODS.get(result.likelihood or "", "log-likelihood")
        found.append((kind + where, decimals(result.loglik, 2 if error else 4) + error))
    if result.aic is not None:
        found.append(("AIC, AICc, BIC", ", ".join(map(decimals, (result.aic, result.aicc, result.bic)))))
    if result.sse is not None:
        found.append(("sum of squares", f"{result.sse:.7g}"))
    if "log_evidence" in details:
        found.append(("log evidence", _with_error(details["log_evidence"], details["log_evidence_se"])))
    if result.n_obs:
        found.append(("observations, free parameters", f"{result.n_obs}, {result.n_params}"))
    if result.converged is not None:
        search = details.get("search", {})
        agreed = f" ({search['at_best']} of {search['starts']} starts reached this peak)" if "at_best" in search else ""
        found.append(("converged", ("yes" if result.converged else "NO") + agreed))
    return found + list(_settings(details))


def _with_error(value: float, se: float, places: int = 2) -> str:
    return f"{decimals(value, places)} (Monte Carlo error {decimals(se, places)})"


def _halved_dt(halved: dict[str, Any]) -> str:
    change = f"log-likelihood by {_with_error(halved['change'], halved['change_se'])}, " if "change" in halved else ""
    verdict = "dt is small enough" if halved["conclusive"] else "too noisy to tell"
    if halved["moves"]:
        verdict = "TOO MUCH"
    return f"moves the {change}simulated means by {halved['shift']:.2f} sd: {verdict}"


def _laplace_check(check: dict[str, Any]) -> str:
    verdict = {"fine": "good enough", "poor": "NOT GOOD ENOUGH", "unknown": "COULD NOT BE CHECKED"}[check["verdict"]]
    outcome = {"kept": verdict, "corrected": "taken off the log-likelihood", "replaced": "so particles were used"}
    found = f"error {_with_error(check['error'], check['error_se'], 3)}"
    if check["shift"] is not None:
        found += f", which moves estimates by up to {decimals(check['shift'])} se"
    return f"{found}: {outcome[check['outcome']]}"


def _settings(details: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if grid := details.get("grid"):
        yield "grid", f"{grid['cells']} cells, {grid['rule']} rule"
    if check := details.get("laplace_check"):
        yield "Laplace's approximation", _laplace_check(check)
    if blocks := details.get("blocks"):
        yield "blocks", f"{blocks['count']}, by {' and '.join(blocks['dimensions'])}"
    for name in ("particles", "replicates", "simulations", "chains", "iterations"):
        if name in details:
            yield name, f"{details[name]:,}"
    if window := details.get("window"):
        yield "window", f"time {window['since']:g} to {window['until']:g}"
    if forecast := details.get("forecast"):
        source = _SOURCES.get(forecast["parameter_draws"])
        how = f"with parameters from {source}" if source else "at the estimates"
        yield "forecast", f"{forecast['simulations']:,} simulations, {how}"
    if surface := details.get("surface"):
        yield "surface", f"a {surface['kind']} over {' and '.join(surface['parameters'])}"
    if check := details.get("dt_check"):
        verdict = {"fine": "small enough", "coarse": "TOO LARGE", "unknown": "could not be checked"}[check["verdict"]]
        yield "dt", f"{check['dt']:.6g}{', shortened from the default' if check['refined'] else ''}: {verdict}"
    if halved := details.get("halved_dt"):
        yield "halving dt", _halved_dt(halved)


def estimates_sheet(result: Result) -> TextTable:
    everything, posterior = result.parameters | result.derived, result.details.get("posterior", {})
    value = "mean" if posterior else "estimate" if result.converged is not None else "value"
    meanings, bounds = _meanings(result, everything), bounds_reached(result)
    values = {
        name: bound_text(bounds[name]) if name in bounds else number(found.estimate, found.se)
        for name, found in everything.items()
    }
    if result.interval is None:
        rows = [[name, values[name], "fixed" * found.fixed] for name, found in everything.items()]
        return TextTable("estimates", "Parameters", ["parameter", value, ""], rows, meanings=meanings)

    mixing = any("rhat" in row for row in posterior.values())
    last = ["R-hat", "ESS"] * mixing if posterior else ["interval"]
    header = ["parameter", value, "sd" if posterior else "se", "lower", "upper", *last]
    rows = []
    for name, found in everything.items():
        cells, kind = [name, values[name]], result.interval_of(name)
        if found.fixed:
            cells.append("fixed")
        else:
            ends = ["open" if kind and end is None else number(end, found.se) for end in (found.lower, found.upper)]
            if name in bounds:  # the end on that side is the bound too, though a search may have stopped short of it
                ends = [
                    values[name] if is_at_bound(end, found, bounds[name]) else text
                    for end, text in zip((found.lower, found.upper), ends, strict=True)
                ]
            cells += [number(found.se), *ends]
        if own := posterior.get(name):
            cells += [decimals(own.get("rhat"), 3), decimals(own.get("ess_bulk"), 0)]
        elif kind and not posterior:
            cells.append(kind)
        rows.append((cells + [""] * len(header))[: len(header)])
    level = f"{100 * result.details.get('level', 0.95):g}%"
    title = f"Estimates, with the {level} {'credible interval' if posterior else 'interval'}"
    return TextTable("estimates", title, header, rows, meanings=meanings)


def _meanings(result: Result, names: Iterable[str]) -> list[str]:
    """Each name's `about` and `unit`. The elements of one name say them once."""
    description = description_of(result)
    own = [(base_of(name), description.in_words(name)) for name in names]
    return ["" if k and own[k] == own[k - 1] else text for k, (_, text) in enumerate(own)]


def _comparison(result: Result) -> TextTable:
    rows = [
        [
            row["name"],
            decimals(row["loglik"]) + (f" ± {row['loglik_se']:.2f}" if row["loglik_se"] > 0 else ""),
            str(row["n_params"]),
            *(decimals(row[name]) for name in ("aic", "aicc", "bic", "delta_aic")),
            decimals(row["weight"], 3),
        ]
        for row in result.tables["comparison"].to_dict("records")
    ]
    return TextTable("comparison", "Comparison", ["model", "loglik", "k", "AIC", "AICc", "BIC", "dAIC", "weight"], rows)


def _label(row: dict[str, Any], name: str) -> list[str]:
    when = str(row["date"]).removesuffix(" 00:00:00") if "date" in row else f"{row['time']:.6g}"
    case = f", {row['scenario']}" if "scenario" in row else ""
    return [row[name] + (f"[{row['series']}]" if "series" in row else "") + case, when]


def _last_rows(table: Any) -> Any:
    keys = [key for key in ("scenario", "series", "quantity", "direction", "threshold") if key in table]
    return table.groupby(keys, sort=False).tail(1)


def _other_sheets(result: Result) -> Iterator[TextTable]:
    tables = result.tables
    if "tests" in tables:
        rows = [
            [
                r["observable"],
                r["test"],
                number(r["statistic"]),
                f"{r['p_value']:.2g}",
                "ok" if r["passed"] else "FAILED",
            ]
            for r in tables["tests"].to_dict("records")
        ]
        yield TextTable("tests", "Tests of the residuals", ["observable", "test", "statistic", "p", ""], rows, 2)
    if "probes" in tables:
        rows = [
            [r["probe"], *(number(r[name]) for name in ("observed", "mean", "sd")), f"{r['p_value']:.2g}"]
            for r in tables["probes"].to_dict("records")
        ]
        yield TextTable("probes", "Probes of the data and of simulations", ["probe", "data", "mean", "sd", "p"], rows)
    if "forecast" in tables:
        table = tables["forecast"][tables["forecast"]["kind"].isin(["observation", "total"])]
        table = _last_rows(table) if "scenario" in table else table
        rows = [
            [*_label(r, "quantity"), *(number(r[name]) for name in ("median", "lower", "upper"))]
            for r in table.to_dict("records")
        ]
        yield TextTable(
            "forecast", "Forecast, with the 95% interval", ["quantity", "time", "median", "lower", "upper"], rows, 2
        )
    if "differences" in tables:
        table = _last_rows(tables["differences"][tables["differences"]["kind"] != "expected"])
        columns = ["mean", "median", "lower", "upper"]
        rows = [
            [*_label(r, "quantity"), *(number(r[name]) for name in columns), decimals(r["probability_lower"], 3)]
            for r in table.to_dict("records")
        ]
        title = "Each scenario less the baseline, with the 95% interval"
        yield TextTable("differences", title, ["quantity", "time", *columns, "P(lower)"], rows, 2)
    if "risk" in tables:
        compared = ["difference", "difference_se"] if "difference" in tables["risk"] else []
        rows = [
            [
                *_label(r, "quantity"),
                f"{r['direction']} {r['threshold']:g}",
                decimals(r["probability"], 3),
                *(decimals(r[name], 3) for name in ("se", *compared)),
            ]
            for r in _last_rows(tables["risk"]).to_dict("records")
        ]
        header = ["quantity", "by", "goes", "probability", "se", *(["less baseline", "se"] if compared else [])]
        yield TextTable("risk", "The chance of crossing a threshold", header, rows, 3)


def sheets(result: Result) -> list[TextTable]:
    if "comparison" in result.tables:
        return [_comparison(result)]
    if "calibration" in result.tables:
        return list(calibration_sheets(result))
    return [sheet for sheet in (estimates_sheet(result), *effects_sheets(result), *_other_sheets(result)) if sheet.rows]
