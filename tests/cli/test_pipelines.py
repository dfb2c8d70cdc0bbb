"""popfit as a process among others: pipes, terminals, make, and shell completion."""

import json
import os
import pty
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import typer

import popfit
from popfit.cli import app

POPFIT = f"{sys.executable} -m popfit"


def shell(command, **environment):
    return subprocess.run(
        ["bash", "-o", "pipefail", "-c", command],
        capture_output=True,
        text=True,
        env=os.environ | environment,
        timeout=250,
    )


def test_simulate_pipes_into_fit(home):
    done = shell(f"{POPFIT} simulate a.yaml --no-plots | {POPFIT} fit a.yaml --set data.file=- --json --no-plots")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["aic"] == pytest.approx(
        popfit.fit("a.yaml", data=popfit.simulate("a.yaml").tables["simulations"]).aic
    )


def test_a_closed_pipe_is_quiet_and_loses_nothing(home):
    done = shell(f"{POPFIT} simulate a.yaml -n 3000 --quiet --no-plots | head -1; {POPFIT} loglik a.yaml 2>&1 | true")
    assert (done.returncode, done.stdout, done.stderr) == (0, "simulation,time,y\n", "")
    assert Path("results/a/simulate/simulations.csv").read_text().count("\n") == 90_001
    assert Path("results/a/loglik/result.json").exists()


def test_progress_and_colour_go_to_a_terminal_and_never_to_a_file(home):
    done = shell(f"{POPFIT} fit a.yaml --no-plots", FORCE_COLOR="1", TTY_COMPATIBLE="1")
    assert done.returncode == 0
    assert not {"\x1b", "\r"} & set(done.stdout + done.stderr)
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*POPFIT.split(), "fit", "a.yaml", "--no-plots"],
        stdout=theirs,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
    ):
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert b"Searching" in shown
    assert b"\x1b[1m" in shown


def test_help_imports_nothing_heavy():
    done = shell(f"{sys.executable} -X importtime -m popfit fit --help")
    assert "--bootstrap" in done.stdout
    assert not {line.split("|")[-1].strip() for line in done.stderr.splitlines()} & {
        "numpy",
        "pandas",
        "scipy",
        "matplotlib",
        "llvmlite",
    }


def test_the_shell_completes_commands_and_options():
    def completed(words):
        return shell(
            POPFIT, _POPFIT_COMPLETE="complete_bash", COMP_WORDS=words, COMP_CWORD=str(words.count(" "))
        ).stdout.split()

    assert completed("popfit fo") == ["forecast"]
    assert completed("popfit fit --boo") == ["--bootstrap"]


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_the_makefile_runs_in_parallel_and_then_has_nothing_to_do(tmp_path):
    make = (
        f"make -C {Path(__file__).parents[2] / 'specs'} -j3 POPFIT='{POPFIT}' "
        f"RESULTS={tmp_path} FLAGS='--no-plots --jobs 1' {tmp_path}/compare/result.json"
    )
    done = shell(make)
    assert done.returncode == 0, done.stderr
    assert len(json.loads((tmp_path / "compare/result.json").read_text())["details"]["comparison"]) == 5
    assert shell(f"{make} --question").returncode == 0


def test_each_commands_help_has_an_example_that_it_can_parse():
    for name, command in typer.main.get_command(app).commands.items():
        example, program, own_name, *arguments = command.epilog.partition(" > ")[0].split()
        assert (example, program, own_name) == ("Example:", "popfit", name)
        command.make_context(name, arguments)
