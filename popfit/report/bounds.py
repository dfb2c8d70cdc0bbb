"""Estimates that lie on a bound, as people should read them: 0, where the search stopped at 2.887e-12.

The fit's `boundary` warnings say which those are, in every release's results.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable

from popfit.errors import ResultWarning, listing
from popfit.model.evaluate import evaluate
from popfit.model.tokens import NAME
from popfit.results import Estimate, Result
from popfit.spec.problem import Problem

NEAR = 0.1  # of the interval's width, or else of the way from the start: an estimate this close to its bound is on it
_WARNING = re.compile(  # it may begin with the series or the model that it is of
    rf"(?P<series>.*?: )??(?P<name>{NAME.pattern}(?:\[.*\])?) runs to (?:its bound of )?(?P<bound>[^,]+), "
    "or fits as well there.*",
    re.DOTALL,
)


def bound_text(bound: float) -> str:
    return f"{bound:g}" if math.isfinite(bound) else "infinity" if bound > 0 else "-infinity"


def _parsed(warning: ResultWarning) -> re.Match[str] | None:
    return _WARNING.fullmatch(warning.message) if warning.code == "boundary" else None


def bounds_reached(result: Result) -> dict[str, float]:
    """The bound of each estimate that is on one, and of each derived quantity that those take to 0 or infinity."""
    found, stated = {}, result.run.get("spec", {}).get("parameters", {})
    for match in filter(None, map(_parsed, result.warnings)):
        bound = float(match["bound"].replace("minus ", "-"))
        for name, estimate in result.parameters.items():
            copy = bool(match["series"]) and name.startswith(f"{match['name']}[")  # one series' own, after --each
            if (name == match["name"] or copy) and _has_reached(estimate, bound, stated.get(name, {}).get("start")):
                found[name] = bound
    return found | {name: float(text) for name, text in result.run.get("derived_on_bounds", {}).items()}


def derived_on_bounds(result: Result, problem: Problem) -> dict[str, str]:
    """The derived quantities that are 0 or infinite with the parameters on their bounds, as run.json keeps them."""
    if not (bounds := bounds_reached(result)):
        return {}
    values = {name: found.estimate for name, found in result.parameters.items() if found.estimate is not None} | bounds
    roots = {name: root for name, root in problem.derived.items() if root.names <= values.keys()}
    limits = {name: float(evaluate(root, values)) for name, root in roots.items() if not root.names.isdisjoint(bounds)}
    return {name: bound_text(abs(x) if x == 0 else x) for name, x in limits.items() if x == 0 or math.isinf(x)}


def _has_reached(found: Estimate, bound: float, start: float | None) -> bool:
    """Whether the estimate is at the bound, and does not merely fit as well there."""
    if found.estimate is None or found.fixed or found.interval == "posterior":
        return False
    if math.isinf(bound):
        far_end = found.lower if bound > 0 else found.upper
        return found.estimate * bound > 0 and abs(found.estimate) * NEAR**2 > abs(far_end or start or 1.0)
    if found.lower is not None and found.upper is not None:
        reach = found.upper - found.lower
        return abs(found.estimate - bound) <= NEAR * min(reach, found.se or reach)
    return abs(found.estimate - bound) <= NEAR * (abs(start - bound) if start is not None and start != bound else 0.01)


def is_at_bound(end: float | None, found: Estimate, bound: float) -> bool:
    """Whether an end of the interval is as near to the bound as the estimate, which is on it."""
    if end is None or found.estimate is None:
        return False
    return min(found.estimate, bound) <= end <= max(found.estimate, bound)


def readable(warnings: Iterable[ResultWarning]) -> list[ResultWarning]:
    """The warnings, with those of several parameters on their bounds as one."""
    found: list[ResultWarning | str] = []  # a text holds the place of the bounds of the series that it names
    groups: dict[str, list[re.Match[str]]] = defaultdict(list)
    for warning in warnings:
        if match := _parsed(warning):
            groups[match["series"] or ""].append(match)
        found.append((match["series"] or "") if match else warning)
    return [_merged(groups[each]) if isinstance(each, str) else each for each in dict.fromkeys(found)]


def _merged(matches: list[re.Match[str]]) -> ResultWarning:
    if len(matches) == 1:
        return ResultWarning("boundary", matches[0].string)
    names = defaultdict(list)
    for match in matches:
        names[match["bound"]].append(match["name"])
    where = "; ".join(f"{listing(own, 12)} to {bound}" for bound, own in names.items())
    cause = f"{len(matches)} parameters run to their bounds, or fit as well there: {where}."
    effect = "So they have no standard errors, and the others' standard errors take them as known."
    return ResultWarning("boundary", f"{matches[0]['series'] or ''}{cause} {effect}")
