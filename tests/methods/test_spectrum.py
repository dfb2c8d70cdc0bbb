"""The spectrum probe, against SciPy's periodogram."""

import numpy as np
import pytest
from cases import gompertz_data, gompertz_spec
from scipy import signal

import popfit
from popfit.methods.monte_carlo.probes import Probe, Probes
from popfit.methods.monte_carlo.spectrum import Spectrum
from popfit.spec.load import load


@pytest.mark.parametrize("rows", [4, 17, 64, 301])
def test_bands_cover_scipys_periodogram_once(rows):
    x = np.random.default_rng(rows).standard_normal((rows, 3)).cumsum(axis=0)
    frequencies, power = signal.periodogram(x, axis=0, return_onesided=False)
    periods, power = 1 / np.abs(frequencies[1 : rows // 2 + 1]), power[1 : rows // 2 + 1]
    spectrum = Spectrum(x[:, 0])
    members = [(shortest - 1e-9 < periods) & (periods < longest + 1e-9) for shortest, longest in spectrum.periods]
    assert (np.sum(members, axis=0) == 1).all()
    assert min(map(np.sum, members)) >= 2
    assert len(members) == 8 if rows > 60 else len(members) <= 8
    np.testing.assert_allclose(spectrum(x), np.log([power[own].mean(axis=0) for own in members]), atol=1e-3)


def test_stated_periods_find_a_cycle_through_gaps_and_a_constant_has_a_value():
    cycle = np.sin(2 * np.pi * np.arange(120) / 12)
    data = np.where(np.arange(120) % 17 == 3, np.nan, cycle)
    found = Spectrum(data, periods=[2, 10, 15, 121])(np.column_stack([cycle, np.ones(120)]))
    assert found[1, 0] > max(found[0, 0], found[2, 0]) + 3
    assert np.isfinite(found).all()


def probes_of(**keys):
    problem = load(gompertz_spec(), frame=gompertz_data(40))
    return Probes(problem, problem.series[0], (Probe.model_validate({"kind": "spectrum"} | keys),))


def test_the_probe_names_its_bands_and_refuses_empty_ones():
    assert probes_of(periods=[2, 5, 41], transform="log").names == ["spectrum[2 to 5]", "spectrum[5 to 41]"]
    with pytest.raises(popfit.InputError, match=r"spectrum\[50 to 60\] has no value"):
        probes_of(periods=[2, 50, 60])
    with pytest.raises(popfit.InputError, match="two or more"):
        probes_of(periods=[12])


def test_diagnose_finds_a_cycle_that_the_model_lacks():
    data = gompertz_data(80)
    data["y"] *= np.exp(0.6 * np.sin(2 * np.pi * data["time"] / 4))
    table = popfit.diagnose(gompertz_spec(), data=data).tables["spectrum"]
    worst = table.loc[((table["observed"] - table["mean"]) / table["sd"]).idxmax()]
    assert worst["shortest"] <= 4 <= worst["longest"]
    assert worst["p_value"] < 0.02
