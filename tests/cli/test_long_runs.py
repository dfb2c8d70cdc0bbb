"""Interrupted runs resume to the same result, and a cluster gives it too."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import cases
import pytest
from cases import files
from cluster import loopback_cluster

import popfit
from popfit.api.options import Reporter

PRIORS = {"parameters.K.prior": "uniform(50, 200)", "parameters.sigma.prior": "uniform(0.05, 0.5)"}
IF2 = {"method": {"name": "if2", "starts": 2, "iterations": 20, "particles": 200, "replicates": 3}}
RUNS = {
    "if2": (popfit.fit, IF2),
    "pmcmc": (
        popfit.fit,
        PRIORS
        | {
            "method": {"name": "pmcmc", "chains": 2, "warmup": 0, "iterations": 600, "particles": 50, "paths": 3},
            "engine": "compiled",
        },
    ),
    "mcmc": (popfit.fit, PRIORS | {"method": {"name": "mcmc", "chains": 2, "warmup": 40, "iterations": 130}}),
    "abc": (popfit.fit, PRIORS | {"method": {"name": "abc", "simulations": 3000, "particles": 100, "generations": 4}}),
    "profile": (popfit.profile, {}),
}


class Interrupter(Reporter):
    """Presses Ctrl-C at the given step of progress."""

    def __init__(self, left):
        self.left = left

    @contextmanager
    def task(self, label, total):
        def advance(steps):
            self.left -= 1
            if self.left == 0:
                raise KeyboardInterrupt

        yield advance


@pytest.mark.parametrize("name", RUNS)
def test_a_resumed_run_equals_an_uninterrupted_one(home, name):
    command, settings = RUNS[name]
    options, counter = {"set": settings | {"seed": None}, "plots": False}, Interrupter(0)
    command("a.yaml", reporter=counter, **options)
    with pytest.raises(KeyboardInterrupt):
        command("a.yaml", out="cut", reporter=Interrupter(-counter.left // 2 + 1), **options)
    assert not Path("cut").exists()
    for change, what in (({"parameters.tau": 0.3}, "spec"), ({"data.file": "other.csv"}, "data")):
        cases.gompertz_data(30, seed=2).to_csv("other.csv", index=False)
        with pytest.raises(popfit.InputError, match=f"differs in its {what}"):
            command("a.yaml", out="cut", resume=True, set=options["set"] | change)
    resumed = command("a.yaml", out="cut", resume=True, jobs=2, **options)
    command("a.yaml", out="whole", seed=resumed.run["seed"], **options)
    assert files("cut") == files("whole")
    assert not Path("cut.checkpoint").exists()


@pytest.mark.parametrize(("blow", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_the_previous_result_outlives_a_killed_run(home, blow, status):
    popfit.fit("a.yaml", out="out", plots=False)
    Path("out/notes.txt").write_text("mine")
    before = files("out")
    command = [
        sys.executable,
        "-m",
        "popfit",
        "fit",
        "a.yaml",
        "--out",
        "out",
        "--bootstrap",
        "100000",
        "--quiet",
        "--set",
        "engine=numpy",
    ]
    hear = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job starts with Ctrl-C ignored
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True, preexec_fn=hear) as process:
        try:
            deadline = time.monotonic() + 60
            while not Path("out.checkpoint").exists() and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.05)
            os.killpg(process.pid, blow)
            assert (process.communicate(timeout=60)[1], process.returncode) == (b"", status)
        finally:
            process.kill()
    assert Path("out.checkpoint").exists()
    assert files("out") == before


def test_a_cluster_gives_the_local_result_though_a_worker_is_killed(home):
    pytest.importorskip("distributed")
    options = {"set": IF2 | {"method.standard_errors": False, "engine": "numpy"}, "plots": False}
    popfit.fit("a.yaml", out="local", **options)

    class Killer(Reporter):
        @contextmanager
        def task(self, label, total):
            if label == "Iterated filtering":
                threading.Timer(0.02, cluster.workers[0].kill).start()
            yield lambda steps: None

    with loopback_cluster() as cluster:
        popfit.fit("a.yaml", out="far", scheduler=cluster.address, reporter=Killer(), **options)
        assert cluster.workers[0].wait(10) == -9
    assert files("far") == files("local")
