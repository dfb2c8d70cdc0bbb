"""A long fit says what it expects, where it is and what it has found, and loses little when it is stopped."""

import io
import re
import signal
import subprocess
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from cases import files

import popfit
from popfit.api.options import Reporter
from popfit.checkpoint import Checkpoint
from popfit.cli import streams
from popfit.filters.kalman.filter import KalmanFilter
from popfit.parallel import Runner, trail
from popfit.parallel import runner as runner_module

CHAINS = {
    "parameters.K.prior": "uniform(50, 200)",
    "parameters.sigma.prior": "uniform(0.05, 0.5)",
    "method": {"name": "mcmc", "chains": 1, "warmup": 0, "iterations": 40},
}


@pytest.fixture
def everything_is_long(monkeypatch):
    monkeypatch.setattr(runner_module, "LONG_SECONDS", 0.0)
    monkeypatch.setattr(streams, "FIRST_LINE_SECONDS", 0.0)
    monkeypatch.setattr(streams, "LINE_SECONDS", 0.0)
    monkeypatch.setattr(trail, "NEWS_SECONDS", 0.0)
    monkeypatch.setattr(trail, "SLOW_SECONDS", 0.0)


def test_a_short_fit_says_nothing_of_its_progress(run, monkeypatch):
    monkeypatch.setattr(streams, "FIRST_LINE_SECONDS", 600.0)  # a busy machine must not make it long
    said = run("fit", "a.yaml", "--no-plots", "--jobs", 1).err
    assert "Expected" not in said
    assert "best" not in said


@pytest.mark.usefixtures("everything_is_long")
def test_a_long_fit_states_its_work_then_its_stage_in_plain_lines(run):
    said = run("fit", "a.yaml", "--no-plots", "--jobs", 2).err
    assert said.index("Expected work: 2 searches") < said.index("Choosing starts")
    assert "\x1b" not in said
    assert "\r" not in said
    assert run("fit", "a.yaml", "--no-plots", "--jobs", 1, "--quiet").err == ""


@pytest.mark.usefixtures("everything_is_long")
@pytest.mark.parametrize("jobs", [1, 2])
def test_the_best_so_far_rises_to_the_maximum_while_the_searches_run(home, jobs):
    seen, reporter = [], Reporter()
    reporter.show_status = lambda status: seen.append((status.line(), status.best))
    result = popfit.fit("a.yaml", reporter=reporter, jobs=jobs)
    logliks = [best.value for _, best in seen if best]
    assert logliks == sorted(logliks)
    assert logliks[-1] == pytest.approx(result.loglik, abs=1e-4)
    assert seen[-1][1].estimates["K"] == pytest.approx(result.parameters["K"].estimate, rel=1e-3)
    assert len({best.value for line, best in seen if "Searching (0 of 2 done); best log-likelihood" in line}) > 2


def test_a_terminal_shows_the_stage_and_the_best_beside_the_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    runner = Runner(progress=streams.TerminalReporter(quiet=False))
    with runner.task("Searching [a]", 3):
        runner.best(-12.345, {"K": 1.0})
    assert "Searching [a]" in screen.getvalue()
    assert "best log-likelihood -12.35" in screen.getvalue()


@pytest.mark.usefixtures("everything_is_long")
def test_a_reporter_with_only_the_methods_of_the_first_release_serves(home):
    class Old:
        def __init__(self):
            self.notes, self.labels = [], []
            self.note, self.warn = self.notes.append, print

        def task(self, label, total):
            self.labels.append(label)
            return nullcontext(lambda steps: None)

    popfit.fit("a.yaml", reporter=(old := Old()))
    assert "Searching" in old.labels
    assert any(note.startswith("Expected work") for note in old.notes)


@pytest.mark.usefixtures("everything_is_long")
@pytest.mark.parametrize(("settings", "measure"), [({"method.starts": 1}, "log-likelihood"), (CHAINS, "log posterior")])
def test_a_unit_that_is_stopped_half_way_resumes_from_there(home, monkeypatch, settings, measure):
    calls, stop_at = [], [None]

    def counted(original, *arguments):
        calls.append(None)
        if len(calls) == stop_at[0]:
            raise KeyboardInterrupt
        return original(*arguments)

    for name in ("loglik", "gradients"):
        original = getattr(KalmanFilter, name)
        monkeypatch.setattr(KalmanFilter, name, lambda *arguments, original=original: counted(original, *arguments))
    options = {"set": settings | {"engine": "numpy"}, "plots": False}
    popfit.fit("a.yaml", out="whole", **options)
    whole, stop_at[0] = len(calls), len(calls) // 2
    calls.clear()
    with pytest.raises(KeyboardInterrupt) as stopped:
        popfit.fit("a.yaml", out="cut", **options)
    assert re.match(rf"The best estimates so far, at {measure} .*\n  K +\d", stopped.value.__notes__[0])
    popfit.fit("a.yaml", out="cut", resume=True, **options)
    assert files("cut") == files("whole")
    assert len(calls) <= whole + 4  # the call that was stopped, and those that time the work


def _ask(offset, questions):
    return [trail.recorded(np.array([x]), lambda x=x: np.array([x + offset]))[0] for x in questions()]


@pytest.mark.usefixtures("everything_is_long")
def test_a_unit_that_takes_another_course_gets_no_old_answers(tmp_path):
    def stopped():
        yield from (1.0, 2.0, 3.0)
        raise KeyboardInterrupt

    def checkpoint(resume):
        return Checkpoint(tmp_path / "checkpoint", {}, 1, resume)

    with pytest.raises(KeyboardInterrupt), Runner(checkpoint=checkpoint(False)) as runner:
        runner.map(_ask, 10.0, [stopped])
    with Runner(checkpoint=checkpoint(True)) as runner:
        (answers,) = runner.map(_ask, 20.0, [lambda: (1.0, 5.0, 3.0)])
    assert [float(answer) for answer in answers] == [11.0, 25.0, 23.0]


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_prints_the_best_estimates_so_far(home):
    script = "from popfit.cli import main, streams; streams.FIRST_LINE_SECONDS = streams.LINE_SECONDS = 0; main()"
    arguments = ["fit", "a.yaml", "--out=out", "--jobs=2", "--json", "--set=engine=numpy", "--set=method.starts=600"]
    hear = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job starts with Ctrl-C ignored
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script, *arguments], preexec_fn=hear, **pipes) as process:
        try:
            next(line for line in process.stderr if re.search(r"Searching \([1-9].*best", line))
            process.send_signal(signal.SIGINT)
            said = process.stderr.read()
            assert (process.stdout.read(), process.wait(60)) == ("", 130)
        finally:
            process.kill()
    printed = dict(re.findall(r"^  (\w+) +(\S+)$", said, re.MULTILINE))
    fitted = popfit.fit("a.yaml").parameters
    assert {name: float(text) for name, text in printed.items()} == pytest.approx(
        {name: fitted[name].estimate for name in ("K", "sigma")}, rel=0.01
    )
    assert "--resume" in said
    assert "Traceback" not in said
    assert not Path("out").exists()


def test_a_search_of_a_surrogate_shows_its_best_too(home):
    class Impatient(Reporter):
        def show_status(self, status):
            if status.best:
                raise KeyboardInterrupt

    settings = {"method": {"name": "synthetic", "simulations": 100, "iterations": 2}, "engine": "numpy"}
    with pytest.raises(KeyboardInterrupt) as stopped:
        popfit.fit("a.yaml", set=settings, reporter=Impatient())
    assert "at surrogate log-likelihood" in stopped.value.__notes__[0]
