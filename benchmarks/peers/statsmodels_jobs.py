"""Time statsmodels on the trend model:  python statsmodels_jobs.py JOB DATA_FOLDER REPEATS

The log counts are a random walk with drift, seen with error. The four parameters, their starts and the likelihood are
those of specs/trend.yaml. The fit is statsmodels' default, with its default standard errors.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels
from statsmodels.tsa.statespace.mlemodel import MLEModel


class Trend(MLEModel):
    param_names = ("r", "sigma", "tau", "log_X_0")
    start_params = (0.02, 0.2, 0.2, np.log(50))

    def __init__(self, logs):
        super().__init__(logs, k_states=1)
        self["design", 0, 0] = self["transition", 0, 0] = self["selection", 0, 0] = 1.0

    def transform_params(self, working):
        return np.array([working[0], *np.exp(working[1:3]), working[3]])

    def untransform_params(self, params):
        return np.array([params[0], *np.log(params[1:3]), params[3]])

    def update(self, params, **options):
        r, sigma, tau, start = super().update(params, **options)
        self["state_intercept", 0, 0], self["state_cov", 0, 0], self["obs_cov", 0, 0] = r, sigma**2, tau**2
        self.ssm.initialize_known(np.array([start + r]), np.array([[sigma**2]]))


def fit(counts):
    logs = np.log(counts)
    found = Trend(logs).fit(disp=False)
    assert np.isfinite(found.bse).all()
    return float(found.llf - logs.sum())


def main():
    warnings.simplefilter("ignore")
    counts = pd.read_csv(Path(sys.argv[2]) / "long_trend.csv")["y"].to_numpy()[: int(sys.argv[1].split("-")[1])]
    seconds, loglik = [], []
    fit(counts)
    for _ in range(int(sys.argv[3])):
        began = time.perf_counter()
        loglik.append(fit(counts))
        seconds.append(time.perf_counter() - began)
    print(json.dumps({"seconds": seconds, "loglik": loglik, "version": statsmodels.__version__}))


if __name__ == "__main__":
    main()
