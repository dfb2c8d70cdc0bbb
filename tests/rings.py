"""Sites on a ring with linear Gaussian dynamics, for which the Kalman filter gives the exact answers."""

import numpy as np
import pandas as pd


def ring_data(sites, rows, coupling=0.0, levels=0.0, seed=1):
    """A column for each site, of x' = 0.6 x + coupling (its neighbours' x) + N(0, 1), seen as level + x + N(0, 1)."""
    rng, x, y = np.random.default_rng(seed), np.zeros(sites), []
    for _ in range(rows):
        x = 0.6 * x + coupling * (np.roll(x, 1) + np.roll(x, -1)) + rng.standard_normal(sites)
        y.append(levels + x + rng.standard_normal(sites))
    return pd.DataFrame({"time": np.arange(1, rows + 1)} | {f"y_{k + 1}": own for k, own in enumerate(np.transpose(y))})


def ring_spec(sites, method, parameters=None, **sections):
    """Its parameters are fixed at the truth, with no coupling and no levels, unless they are given."""
    near = np.roll(np.eye(sites, dtype=int), 1, axis=0)
    model = {
        "dimensions": {"site": sites},
        "tables": {"near[site, site]": (near + near.T).tolist()},
        "initial": {"x[site]": 0},
        "step": {"x[site]": "a * x[site] + c * sum(near[site, j] * x[j] for j in site) + normal(0, 1)"},
        "observe": {"y[site]": "normal(m[site] + x[site], 1)"},
    }
    stated = {"a": {"fixed": 0.6}, "c": {"fixed": 0}, "m[site]": {"fixed": 0}} | (parameters or {})
    stated = {name: block for name, block in stated.items() if block is not None}
    return {"model": model | sections, "data": {"t0": 0}, "parameters": stated, "method": method, "seed": 1}
