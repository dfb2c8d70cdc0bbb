"""Each command's output, exit status and messages."""

import json
import shutil
from pathlib import Path

import cases
import jsonschema
import pandas as pd
import pytest
import yaml
from cases import files

import popfit
from popfit.spec.document import read_document

ROOT = Path(__file__).parents[2]


def test_fit_writes_the_documented_folder_and_prints_a_table(run):
    done = run("fit", "a.yaml", "--table", "latex", "--table", "markdown")
    folder = Path("results/a/fit")
    names = ("estimates", "vcov", "correlation", "states", "fitted", "measured", "starts", "parameter_sample")
    tables = {f"{name}.csv" for name in names}
    assert set(files(folder)) == tables | {
        "result.json",
        "report.html",
        "fit.png",
        "decoding.png",
        "estimates.tex",
        "estimates.md",
    }
    result, record = (json.loads((folder / name).read_text()) for name in ("result.json", "run.json"))
    peak, height = cases.maximise(
        lambda **p: cases.gompertz_loglik(pd.read_csv("counts.csv")["y"], **p), K=100, sigma=0.2
    )
    assert (result["format"], result["n_obs"], result["n_params"], result["sse"], result["warnings"]) == (
        1,
        30,
        2,
        None,
        [],
    )
    assert result["loglik"] == pytest.approx(height)
    assert f"{height:.4f}" in done.out
    assert f"{peak['sigma']:.4g}" in done.out
    assert f"sigma & {peak['sigma']:.4g} &" in (folder / "estimates.tex").read_text()
    assert "| X\\_0 | 60 | fixed |" in (folder / "estimates.md").read_text()
    assert list(pd.read_csv(folder / "vcov.csv")) == ["parameter", "K", "sigma"]
    assert list(pd.read_csv(folder / "states.csv"))[:3] == ["time", "state", "predicted_mean"]
    assert (record["seed"], record["engine"], set(record["seconds"])) == (1, "compiled", {"compile", "compute"})
    assert popfit.fit(record["spec"]).loglik == result["loglik"]
    assert "y: column y" in done.err


@pytest.mark.parametrize(
    ("arguments", "written"),
    [
        (["loglik"], {"estimates.csv"}),
        (["simulate", "-n", "3"], {"simulations.csv", "simulations.png"}),
        (["decode"], {"states.csv", "decoding.png"}),
        (["profile", "K"], {"profile.csv", "profile.png"}),
        (["surface", "K", "r", "--points", "9", "--range", "r=0.1:1/2"], {"surface.csv", "surface.png"}),
        (["diagnose"], {"residuals.csv", "tests.csv", "residuals.png", "rows.png", "simulations.png"}),
        (
            ["forecast", "--ahead", "1", "--below", "X=80", "--simulations", "100"],
            {"forecast.csv", "risk.csv", "forecast.png", "risk.png"},
        ),
        (["calibrate", "-n", "10", "--set", "engine=numpy", "--no-plots"], {"calibration.csv", "calibration_fits.csv"}),
        (["compare"], {"comparison.csv", "comparison.png"}),
    ],
)
def test_every_command_prints_its_result_json_and_writes_its_files(run, arguments, written):
    done = run(arguments[0], "a.yaml", *arguments[1:], "--json", "--quiet")
    found = files(f"results/a/{arguments[0]}")
    assert done.out.encode() == found["result.json"]
    assert all(line.startswith("warning [") for line in done.err.splitlines())
    assert written <= found.keys()
    assert found["report.html"].count(b"data:image/png") == sum(name.endswith(".png") for name in found)


def test_files_are_the_same_for_any_jobs_in_every_plot_format(run):
    for jobs in (1, 2):
        run("fit", "a.yaml", "--bootstrap", 10, "--set", "output.plots=[svg, pdf]", "--jobs", jobs, "--out", jobs)
    assert files("1") == files("2")
    assert {"fit.svg", "bootstrap.pdf"} <= files("1").keys()


def test_a_drawn_seed_is_recorded_and_repeats_the_run(run):
    first, second = (run("simulate", "a.yaml", "--set", "seed=null", "--no-plots").out for _ in range(2))
    assert first != second
    assert (
        run(
            "simulate",
            "a.yaml",
            "--no-plots",
            "--seed",
            json.loads(Path("results/a/simulate/run.json").read_text())["seed"],
        ).out
        == second
    )


def test_a_stored_fit_is_used_only_for_the_same_spec_and_data(run):
    def forecast(*arguments):
        return run("forecast", "a.yaml", "--no-plots", "--simulations", 100, *arguments).err, files(
            "results/a/forecast"
        )

    said, fresh = forecast()
    assert "fitting first" in said
    run("fit", "a.yaml", "--no-plots")
    said, stored = forecast()
    assert "Using the fit" in said
    assert stored == fresh
    assert "fitting first" in forecast("--set", "parameters.tau=0.2")[0]
    cases.gompertz_data(30, seed=2).to_csv("counts.csv", index=False)
    assert "fitting first" in forecast()[0]
    said, borrowed = forecast("--from", "results/a/fit")
    assert "[other-fit]" in said
    assert json.loads(borrowed["result.json"])["loglik"] is None


def test_a_warning_goes_to_standard_error_and_strict_makes_it_a_status(run):
    bounded = ("fit", "a.yaml", "--no-plots", "--quiet", "--set", "parameters.K={start: 10, max: 50}")
    done = run(*bounded)
    assert (done.out, done.err.split(":")[0]) == ("", "warning [boundary]")
    shutil.rmtree("results")
    run(*bounded, "--strict", status=3)
    assert Path("results/a/fit/result.json").exists()
    with pytest.warns(popfit.PopfitWarning, match="boundary"):
        popfit.fit("a.yaml", set={"parameters.K": {"start": 10, "max": 50}})


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (["fit", "missing.yaml"], 2, "missing.yaml"),
        (["fit", "counts.csv"], 2, "not the data"),
        (["fit", "a.yaml", "--set", "metod=grid"], 2, "Did you mean 'method'"),
        (["fit", "a.yaml", "--jobs", "0"], 2, "--jobs is 0"),
        (["fit", "a.yaml", "--seed", "-1"], 2, "seed"),
        (["fit", "a.yaml", "--table", "word"], 2, "latex"),
        (["fit", "a.yaml", "--out", "counts.csv/x"], 2, "is not a folder"),
        (["decode", "a.yaml", "--from", "."], 2, "result.json cannot be read"),
        (["forecast", "a.yaml", "--ahead", "0"], 2, "--ahead is 0"),
        (["forecast", "a.yaml", "--below", "X=low"], 2, "low"),
        (["surface", "a.yaml", "K", "r", "--range", "K=5"], 2, "K=500:1500"),
        (["models", "gompers"], 2, "Did you mean 'gompertz'"),
        (
            ["loglik", "a.yaml", "--set", "model.observe.y=lognormal(log(X), -tau)", "--set", "method=grid"],
            1,
            "undefined",
        ),
    ],
)
def test_a_failure_has_its_status_and_a_message_and_writes_nothing(run, arguments, status, said):
    done = run(*arguments, status=status)
    assert said in done.err
    assert (done.out, Path("results").exists()) == ("", False)


@pytest.mark.parametrize(
    ("model", "settings"), [("gompertz", []), ("ricker", []), ("sir", ["--set", "parameters.N=1000"])]
)
def test_init_writes_a_spec_that_runs_as_it_is_and_with_its_comments_in(run, model, settings):
    cases.sir_data().rename(columns={"time": "Day #", "cases": "seen: new"}).query("`seen: new` > 0").to_csv(
        "my data.csv", index=False
    )
    arguments = (
        "init",
        "my data.csv",
        "--model",
        model,
        "--out",
        "specs/new.yaml",
        "--set",
        "data.time='Day #'",
        *settings,
    )
    assert run(*arguments).out.strip() == str(Path("specs/new.yaml"))
    text = Path("specs/new.yaml").read_text()
    plain = popfit.check("specs/new.yaml")
    head, _, tail = text.partition("parameters:")
    Path("specs/new.yaml").write_text(f"{head}parameters:" + tail.replace("\n  # ", "\n  "))
    assert cases.numbers(popfit.check("specs/new.yaml"), "estimate") == pytest.approx(
        cases.numbers(plain, "estimate"), rel=1e-3
    )
    assert "exists" in run(*arguments, status=2).err


def test_init_asks_for_what_the_data_cannot_tell(run):
    assert "--set parameters.N=" in run("init", "counts.csv", "--model", "sir", status=2).err
    assert not Path("counts.yaml").exists()


def test_check_shows_what_was_understood_and_a_printed_model_is_a_model_file(run):
    assert "lognormal(log(X), tau)" in run("check", "a.yaml").out
    assert not Path("results").exists()
    assert "theta-logistic" in run("models").out
    Path("own.yaml").write_text(run("models", "gompertz").out)
    assert popfit.loglik("a.yaml", set={"model": "own.yaml"}).loglik == popfit.loglik("a.yaml").loglik


def as_an_editor_reads(path):
    """Dates stay text. Plain YAML wants quotes around brackets inside {...}, so popfit reads the indexed specs."""
    if "dimensions:" in path.read_text():
        return read_document(path.read_bytes(), "").value
    return json.loads(json.dumps(yaml.safe_load(path.read_text()), default=str))


def test_the_schema_accepts_every_example_and_finds_slips(run):
    validator = jsonschema.Draft202012Validator(json.loads(run("schema").out))
    validator.check_schema(validator.schema)
    for path in ROOT.glob("specs/*.yaml"):
        validator.validate(as_an_editor_reads(path))
    for name in popfit.models():
        validator.validate({"model": yaml.safe_load(popfit.model_text(name))})
    slips = [
        {"modle": "sir"},
        {"model": "gomperts"},
        {"method": "kalmann"},
        {"method": {"name": "kalman", "particles": 5}},
        {"data": {"fil": "x"}},
    ]
    assert not [slip for slip in slips if validator.is_valid(slip)]


def test_a_misspelt_python_option_is_refused(home):
    with pytest.raises(TypeError, match="Did you mean 'seed'"):
        popfit.fit("a.yaml", sed=1)
