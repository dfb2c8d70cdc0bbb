"""`stages: n` as n hidden compartments in a row, each left at n times the flow's rate.

The stay is then Erlang, with the same mean and 1 / n of the variance: the linear chain trick.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from popfit import limits
from popfit.errors import InputError
from popfit.model.distributions import draw
from popfit.model.expr import ONE, Expr, apply, floor, if_else, symbol, total
from popfit.model.model import Flow
from popfit.spec.declaration import Entry, Sections

TINY = 1e-300  # in place of an empty compartment, as a divisor


def stage_name(name: str, stage: int) -> str:
    return f"{name} (stage {stage})"


def lower_stages(sections: Sections, counts: Mapping[str, int]) -> set[str]:
    """Rewrite the sections for the flows that have `counts` of stages, and return the names that are hidden.

    A compartment's own name becomes a tracked total. An exit from every stage becomes a `let` of their sum.
    """
    stages = _stages(sections, counts)
    if not stages:
        return set()
    hidden = {stage for own in stages.values() for stage in own}
    initial: dict[str, Entry] = {}
    totals: dict[str, Entry] = {}
    for state, entry in sections["initial"].items():
        if state in stages:
            initial |= dict.fromkeys(stages[state], entry._replace(value=entry.value / len(stages[state])))
            totals[state] = entry._replace(value=total(map(symbol, stages[state])))
        else:
            initial[state] = entry
    flows: dict[str, Entry] = {}
    for name, entry in sections["flows"].items():
        parts = _split(entry.value, stages, staged=counts.get(name, 1) > 1)
        flows |= {part.name: entry._replace(value=part) for part in parts}
        hidden.update(part.name for part in parts if part.name != name)
        if parts[-1].name != name:
            sections["let"][name] = entry._replace(value=total(symbol(part.name) for part in parts))
    for name, entry in sections["events"].items():
        changes: dict[str, Expr] = {}
        for state, new in entry.value.changes.items():
            changes |= _shared_out(new, stages[state], f"events.{name}") if state in stages else {state: new}
        sections["events"][name] = entry._replace(value=replace(entry.value, changes=changes))
    sections |= {"initial": initial, "flows": flows, "track": totals | sections["track"]}
    return hidden


def _stages(sections: Sections, counts: Mapping[str, int]) -> dict[str, list[str]]:
    """The stages of each compartment that has some."""
    sizes: dict[str, int] = {}
    for name, count in counts.items():
        flow, place, _, written = sections["flows"][name]
        if flow.source is None:
            raise InputError(f"the flow '{written}' has `stages` and no `from`", "Put them on the flow out.", place)
        if count > 1 and sizes.setdefault(flow.source, count) != count:
            cause = f"the flow '{written}' has {count} stages, and another exit of its source has {sizes[flow.source]}"
            raise InputError(cause, "Give both the same number, or only one of them `stages`.", place)
    if sizes:
        states, place = len(sections["initial"]) - len(sizes) + sum(sizes.values()), sections["flows"][name].place
        limits.refuse_above(limits.STATES, states, "the number of states", "Use fewer stages.", place)
    return {state: [stage_name(state, k + 1) for k in range(size)] for state, size in sizes.items()}


def _split(flow: Flow, stages: Mapping[str, list[str]], staged: bool) -> list[Flow]:
    """Arrivals enter the first stage. The parts of a flow share its noise, as they share its rate."""
    flow = replace(flow, targets=tuple(stages[target][0] if target in stages else target for target in flow.targets))
    if flow.source is None or flow.source not in stages:
        return [flow]
    own, shared = stages[flow.source], replace(flow, noise_group=flow.name)
    if not staged:
        return [replace(shared, name=stage_name(flow.name, k), source=stage) for k, stage in enumerate(own, 1)]
    faster = replace(shared, rate=len(own) * flow.rate)
    onward = [
        replace(faster, name=stage_name(flow.name, k), source=own[k - 1], targets=(own[k],)) for k in range(1, len(own))
    ]
    return [*onward, replace(faster, source=own[-1])]


def _shared_out(new: Expr, stages: list[str], label: str) -> dict[str, Expr]:
    """An event's gain enters the first stage, and its loss falls on each in proportion.

    Shares are rounded up or down at random, without bias, so that they are whole numbers with the right total, and
    the skeleton has the exact proportions.
    """
    found, unplaced = {}, new
    for k in range(len(stages) - 1, 0, -1):
        size, old = symbol(stages[k]), total(map(symbol, stages[: k + 1]))
        share = if_else(unplaced < old, apply("max", unplaced, 0) * size / apply("max", old, TINY), size)
        rounded = floor(share) + draw("binomial", [ONE, share - floor(share)], f"{label} {stages[k]}")
        least = apply("min", unplaced - (old - size), size)  # what the earlier stages have no room for
        found[stages[k]] = apply("min", apply("max", rounded, least), apply("max", unplaced, 0))
        unplaced = unplaced - found[stages[k]]
    return {stages[0]: unplaced} | found
