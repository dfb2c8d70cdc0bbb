"""The digest by which an earlier result is known as a fit of the same spec.

Stored results hold it, so a spec must keep its digest in every release: a new key enters only where it is used.
"""

from __future__ import annotations

import hashlib
import json

from popfit.model.expr import Expr, flatten
from popfit.model.model import Model
from popfit.model.parameters import Space
from popfit.model.rewrites import as_hashed
from popfit.spec.schema import SpecBlock


def spec_digest(spec: SpecBlock, model: Model, space: Space, derived: dict[str, Expr]) -> str:
    """What the spec means for a fit: comments, layout, paths, the seed and the output play no part."""
    # Values are rounded, since a start found from the data may differ in its last digit between machines.
    priors = [p.prior for p in space.parameters if p.prior is not None]
    roots = [*model.initial.values(), *model.process, *model.observe.values(), *derived.values(), *priors]
    meaning = [
        flatten(as_hashed(roots)),
        [model.kind, model.states, list(model.observe), list(derived), model.flat, model.dt, model.simulator],
        [(flow.name, flow.source, *(flow.targets or [None])) for flow in model.flows],
        [(p.name, f"{p.value:.12g}", p.fixed, p.low, p.high, p.simplex) for p in space.parameters],
        [
            block and block.model_dump(exclude={"file", "times"}, exclude_none=True, warnings=False)
            for block in (spec.data, spec.covariates)
        ],
        [spec.method, spec.engine],
    ]
    if model.accumulate or model.events or model.track or model.stationary:
        changes = [e for event in model.events for e in event.changes.values()]
        meaning += [
            flatten([*model.accumulate.values(), *model.track.values(), *changes]),
            [list(model.accumulate), list(model.track), model.stationary],
            [(event.times, event.every, event.until, list(event.changes)) for event in model.events],
        ]
    if reported := model.effects.reported:
        meaning += [flatten(list(reported.values())), list(reported)]
    return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()
