"""A result in a Python session: in a real notebook, printed, plotted and handed to ArviZ."""

import base64

import cases
import nbformat
import pytest
from nbclient import NotebookClient

import popfit

FIT = """
import pandas as pd, popfit
data = pd.DataFrame({"time": range(12), "y": [1, 3, 2, 5, 4, 7, 9, 7, 8, 12, 10, 13]})
model = {"initial": {"x": "flat"}, "step": {"x": "x + normal(0, 1)"}, "observe": {"y": "normal(x, tau)"}}
fit = popfit.fit({"model": model, "parameters": {"tau": {"start": 1, "min": 0}}}, data=data)
fit
"""


def test_a_notebook_shows_the_table_and_a_plot(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(c) for c in (FIT, "fit.plot('decoding')")])
    NotebookClient(notebook, timeout=120, resources={"metadata": {"path": tmp_path}}).execute()
    table, picture = (cell.outputs[-1].data for cell in notebook.cells)
    assert "<table" in table["text/html"]
    assert "tau" in table["text/html"]
    assert base64.b64decode(picture["image/png"]).startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def posterior(tmp_path_factory):
    priors = {"r": {"prior": "uniform(0, 2)"}, "sigma": {"prior": "lognormal(-1, 0.5)"}}
    spec = cases.gompertz_spec(method={"name": "mcmc", "chains": 2, "iterations": 60, "warmup": 60}, **priors)
    folder = tmp_path_factory.mktemp("posterior") / "fit"
    popfit.fit(spec, data=cases.gompertz_data(20), out=folder, plots=False)
    return popfit.load_result(folder)


def test_a_stored_posterior_goes_to_arviz(posterior):
    draws = posterior.to_arviz().posterior
    assert dict(draws.sizes) == {"chain": 2, "draw": len(posterior.tables["draws"]) // 2}
    assert float(draws["r"].mean()) == pytest.approx(posterior.parameters["r"].estimate)


def test_print_gives_the_table_and_the_warnings(posterior):
    assert "sigma" in str(posterior)
    assert "warning [poor-mixing]" in str(posterior)


def test_what_a_result_lacks_is_named():
    result = popfit.loglik(cases.gompertz_spec(), data=cases.gompertz_data(10))
    with pytest.raises(popfit.InputError, match="no posterior"):
        result.to_arviz()
    with pytest.raises(popfit.InputError, match="no plot 'traces'"):
        result.plot("traces")
