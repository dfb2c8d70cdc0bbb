"""What the rows of a data file come to: order, gaps, windows, totals, logs, dates, series and covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from popfit.data import read_table
from popfit.engines.timeline import build_timeline
from popfit.model.clock import END, KEEP

NA = np.nan
RAIN = "model: {initial: {x: 0}, step: {x: normal(rain, 1)}, observe: {y: normal(x, 1)}}\n"


def ricker(options=""):
    return f"model: ricker\ndata: {{file: d.csv, {options}}}"


def inflow(options=""):
    model = "{initial: {x: 0}, flows: {birth: {to: x, rate: 1}}, observe: {y: poisson(birth)}}"
    return f"model: {model}\ndata: {{file: d.csv, {options}}}"


def table(times, values=None, header="time,y"):
    times = times.split() if isinstance(times, str) else times
    return f"{header}\n" + "".join(f"{t},{y}\n" for t, y in zip(times, values or [3] * len(times), strict=True))


def windows(problem):
    """For each row, how long its flows have been counted."""
    timeline = build_timeline(problem.model, problem.series[0])
    counted = [0.0]
    for step in map(timeline.named, timeline.steps):
        counted.append(counted[-1] * step[KEEP] + step[END] - step["t"])
    return np.array(counted)[timeline.first[1:]][problem.series[0].observed]


def codes(problem):
    return [warning.code for warning in problem.warnings]


def test_any_order_and_repeated_times(read):
    problem = read(ricker(), table("3 1 2 1", [7, 9, 6, 5]))
    (series,) = problem.series
    assert (series.times.tolist(), series.y[:, 0].tolist()) == ([1, 1, 2, 3], [5, 9, 6, 7])
    assert (series.lines.tolist(), series.t0, codes(problem)) == ([5, 3, 4, 2], 0, ["repeated-times"])


@pytest.mark.parametrize(
    ("spec", "times", "omitted"),
    [
        (ricker(), np.arange(1, 9), [2, 5, 6]),
        (ricker(), np.arange(1, 10), [1, 3, 5]),
        (ricker(), np.round(1990 + np.arange(30) / 12, 3), [4, 10, 11]),
        (ricker(), np.round(1990 + np.arange(30) / 12, 2), [4, 10, 11]),
        (inflow(), np.arange(1, 9), [2, 5, 6]),
        (inflow("window: 1 / 52"), np.round(1990 + np.arange(60) / 52, 4), [4, 10, 11]),
    ],
)
def test_an_omitted_row_equals_an_empty_one(read, spec, times, omitted):
    empty = read(spec, table(times, ["" if k in omitted else 3 for k in range(len(times))]))
    left_out = read(spec, table(np.delete(times, omitted)))
    a, b = (build_timeline(problem.model, problem.series[0]) for problem in (empty, left_out))
    assert_array_equal(empty.series[0].y, left_out.series[0].y)
    assert_allclose(a.origin, b.origin, rtol=1e-12)
    assert empty.n_obs == left_out.n_obs == len(times) - len(omitted)
    if empty.model.kind == "step":
        assert len(a.steps) == len(b.steps) == len(times)
    else:
        assert_allclose(windows(empty), windows(left_out), atol=2e-4)


@pytest.mark.parametrize(
    ("options", "times", "expected"),
    [
        ("", "7 14 28 35", [7, 7, 7, 7]),
        ("t0: -100", "7 14 21", [7, 7, 7]),
        ("t0: 4", "7 14 21", [3, 7, 7]),
        ("t0: -100", "7 14 21 31", [7, 7, 7, 10]),
        ("t0: -100, window: 2", "7 14 21 31", [2, 2, 2, 2]),
        ("", "7 14 14 21", [7, 7, 7, 7]),
        ("window: 2", "7 14 21", [2, 2, 2]),
    ],
)
def test_windows(read, options, times, expected):
    assert_allclose(windows(read(inflow(options), table(times))), expected)


def test_t0_is_one_spacing_early_whatever_the_window(read):
    assert read(inflow("window: 2"), table("7 14 21")).series[0].t0 == 0


def test_a_gap_too_long_to_fill_inflates_no_count(read, monkeypatch):
    monkeypatch.setattr("popfit.limits.DATA_ROWS", 10)
    assert_allclose(windows(read(inflow(), table("1 2 3 50"))), 1)


def test_windows_that_cannot_be(refused):
    refused("d.csv:3", "cannot overlap", inflow("window: 8"), table("7 14 21"))
    refused("d.csv:2", "no time since t0", inflow("t0: 7"), table("7 14 21"))
    refused("", "cannot overlap", inflow("window: 8, times: {to: 9}"), needs_data=False)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", [2, 3, NA, NA, 0, 9]),
        ("t0: 0", [2, 3, NA, NA, 0, 9]),
        ("t0: 1", [NA, 3, NA, NA, 0, 9]),
        ("t0: -20", [NA, 3, NA, NA, 0, 9]),
        ("where: time > 3", [NA, 0, 9]),
        ("where: row > 3", [NA, 0, 9]),
        ("where: time < 3", [2, 3]),
    ],
)
def test_running_totals(read, options, expected):
    problem = read(inflow(f"cumulative: true, {options}"), table("1 2 3 4 5 6", [2, 5, "", 11, 11, 20]))
    assert_array_equal(problem.series[0].y[:, 0], expected)


def test_a_running_total_ignores_other_places(read):
    data = "site,time,y\nA,1,4\nA,2,9\nB,2,1\nB,3,3\n"
    assert read(inflow('cumulative: true, where: site == "B"'), data).series[0].y[:, 0].tolist() == [1, 2]


def test_totals_that_are_unsaid(read):
    rising = table("1 2 3 4 5", [1, 3, 3, 8, 20])
    assert codes(read(inflow(), rising)) == ["looks-cumulative"]
    assert codes(read(inflow("cumulative: false"), rising)) == codes(read(ricker(), rising)) == []


def test_logs(read, refused):
    data = table("1 2 3", [0.693147, "NA", 2.302585])
    (counts,) = read(ricker("scale: log"), data).series
    (sizes,) = read("model: gompertz\ndata: {file: d.csv, scale: log}", data).series
    assert_array_equal(counts.y[:, 0], [2, NA, 10])
    assert_allclose(sizes.y[:, 0], [2, NA, 10], rtol=1e-6)
    assert (counts.jacobian.tolist(), sizes.jacobian.tolist()) == ([0, 0, 0], [0.693147, 0, 2.302585])
    refused("d.csv:3", "too large to be a logarithm", ricker("scale: log"), table("1 2", [5, 900]))


def test_a_flat_start_begins_at_the_first_observation(read):
    (series,) = read("model: theta-logistic\ndata: d.csv", table("1 2 2 3", ["", 4, 5, 6])).series
    assert (series.t0, series.given, series.times.tolist()) == (2, 2, [2, 2, 3])


@pytest.mark.parametrize(
    ("data", "options", "times", "y"),
    [
        ("7\n8\n", "", [1, 2], [7, 8]),
        ("Year,Y,z\n2001,7,0\n2002,8,0\n", "", [2001, 2002], [7, 8]),
        ("Time (days),y\n5,7\n10,8\n", "", [5, 10], [7, 8]),
        ("epi_week,y\n5,7\n6,8\n", "", [5, 6], [7, 8]),
        ("Jahr;Vögel\n2001;7\n2002;8\n", "", [2001, 2002], [7, 8]),
        ("a,b c,d\n1,3,4\n2,5,3\n", "time: a * 2, observe: {y: '`b c` + d'}", [2, 4], [7, 8]),
        ("time,k,n\n1,A,7\n1,B,0\n2,A,8\n3,A,0\n", 'where: k == "A" and row < 4', [1, 2], [7, 8]),
    ],
)
def test_choice_of_columns(read, data, options, times, y):
    (series,) = read(ricker(options), data).series
    assert (series.times.tolist(), series.y[:, 0].tolist()) == (times, y)


@pytest.mark.parametrize(
    ("name", "cells", "options", "times", "unit", "first"),
    [
        ("date", "2024-01-01 2024-01-08 2024-01-15", "", [1, 2, 3], "week", "2024-01-01"),
        ("date", "2024-01-01 2024-01-08 2024-01-15", "time_unit: day", [7, 14, 21], "day", "2024-01-01"),
        ("when", "31/01/2024 29/02/2024 31/03/2024", "t0: 2023-11-30", [2, 3, 4], "month", "2024-01-31"),
        ("date", "2024-01-01 2024-01-02 2024-01-03", "where: date > 2024-01-01", [1, 2], "day", "2024-01-02"),
        ("date", "2024-01-01 2024-01-02 2024-01-03", 'where: date > "1 Jan 2024"', [1, 2], "day", "2024-01-02"),
        ("time", "202311 202312 202401", "", [1, 2, 3], "month", "2023-11-01"),
        ("time", "202311 202312 202401", "t0: 202309", [2, 3, 4], "month", "2023-11-01"),
        ("time", "202311 202312 202401", 'where: time > "2023-11"', [1, 2], "month", "2023-12-01"),
        ("time", "202311 202312 202401", "where: time > 202311", [1, 2], "month", "2023-12-01"),
        ("month", "202403 202404 202405", "", [1, 2, 3], "month", "2024-03-01"),
        ("time", "2023.1 2023.11 2023.12 2024.01", "", [1, 2, 3, 4], "month", "2023-10-01"),
        ("time", "202351 202352 202401", "", [1, 2, 3], "week", "2023-12-18"),
        ("week", "202401 202402 202403", "", [1, 2, 3], "week", "2024-01-01"),
        ("date", "45292 45323 45352", "", [1, 2, 3], "month", "2024-01-01"),
        ("time", "45292 45299 45306", "time_unit: week", [1, 2, 3], "week", "2024-01-01"),
    ],
)
def test_dates(read, name, cells, options, times, unit, first):
    problem = read(ricker(options), table(cells, header=f"{name},y"))
    (series,), calendar = problem.series, problem.layout.calendar
    assert (series.times.tolist(), series.t0, calendar.unit) == (times, 0, unit)
    assert calendar.dates(series.times[:1])[0] == np.datetime64(first)


@pytest.mark.parametrize(
    ("cells", "options"), [("45292 45293", ""), ("2023.1 2023.11 2023.12", ""), ("202311 202401", "time: time + 0")]
)
def test_numbers_that_are_not_dates(read, cells, options):
    assert read(ricker(options), table(cells)).layout.calendar is None


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("t0: 01/02/2023", "could be"),
        ("t0: 2023-02-30", "not in the calendar"),
        ("t0: 0", "not a date"),
        ('where: date > "01/02/2024"', "could be"),
        ("where: date > 13/02/2024", "holds dates"),
        ("time: date / 7", "holds dates"),
    ],
)
def test_bad_dates_in_the_spec(refused, options, said):
    refused("spec.yaml:2", said, ricker(options), table("2024-01-01 2024-01-02", header="date,y"))


def test_a_time_unit_converts_no_numbers(read, refused):
    refused("spec.yaml:2", "a number of days", ricker("time_unit: week"), table("1 2", header="day,y"))
    assert read(ricker("time_unit: day"), table("1 2", header="day,y")).series[0].times.tolist() == [1, 2]


def test_simulating_from_a_date(read):
    problem = read(ricker("t0: 2024-01-31, time_unit: month, times: {to: 2}"), needs_data=False)
    dates = problem.layout.calendar.dates(problem.series[0].times)
    assert_array_equal(dates, np.array(["2024-02-29", "2024-03-31"], dtype="datetime64[s]"))


def test_series_share_a_spacing_and_start_apart(read, refused):
    data = "site,time,y\nB,20,1\nA,2,2\nA,4,3\nB,24,4\nA,6,5\n"
    problem = read(ricker("series: site"), data)
    assert [(s.name, s.t0, len(s)) for s in problem.series] == [("A", 0, 3), ("B", 18, 3)]
    assert (problem.n_obs, problem.model.dt, codes(problem)) == (5, 2, [])
    refused("d.csv:7", "nothing in the series column", ricker("series: site"), data + ",8,1\n")


def test_a_label_that_looks_like_a_comment(read):
    frame = pd.DataFrame({"# site": ["#1", "#1", "b", "b"], "time": [1, 2, 1, 2], "y": [1.5, np.nan, 3, 4]})
    first, second = read("model: gompertz\ndata: {series: '# site'}", frame=frame).series
    assert (first.name, second.name) == ("#1", "b")
    assert_array_equal(first.y[:, 0], [1.5, np.nan])
    in_file = read_table(b"site,time,y\n#1,1,5\n#1,2,6\nb,1,3\nb,2,4\n", "sites.csv")
    assert "Skipped the comment on lines 2, 3." in in_file.notes


def test_data_frames(read):
    y = [1.234, NA, 950.0]
    for frame in (
        pd.DataFrame({"time": [1, 2, 3], "n": y}, index=[7, 8, 9]),
        pd.Series(y, index=pd.date_range("2024-01-01", periods=3, freq="7D")),
        pd.DataFrame({"n": y}, index=pd.period_range("2024-01", periods=3, freq="M")),
        pd.DataFrame({"n": y, "time": [1, 2, 3], "site": "A"}).set_index(["site", "time"]),
        {"y": y},
    ):
        (series,) = read("model: gompertz", frame=frame).series
        assert_array_equal(np.c_[series.times, series.y], np.c_[[1, 2, 3], y])
    dated = pd.Series([1, 2, 3], index=pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-04"]))
    assert len(read("model: gompertz", frame=dated).series[0]) == 4


@pytest.mark.parametrize(("rule", "expected"), [("linear", [0, 5, 10, 20]), ("constant", [0, 0, 10, 10])])
def test_covariates(read, rule, expected):
    spec = f"{RAIN}data: d.csv\ncovariates: {{file: c.csv, interpolate: {rule}}}"
    problem = read(spec, table("1 2 3 4"), c_csv=table("4 0 1 2", [30, 0, "", 10], "time,rain"))
    timeline = build_timeline(problem.model, problem.series[0])
    assert timeline.named(timeline.steps)["rain"].tolist() == expected


def test_covariates_must_cover_the_series(read, refused):
    spec, data = f"{RAIN}data: d.csv\ncovariates: c.csv", table("1 2 3 4")
    for times in ("1 4", "0 3"):
        refused("spec.yaml:3", "must cover t0 = 0 to 4", spec, data, c_csv=table(times, header="time,rain"))
    refused("c.csv:4", "one row for each time", spec, data, c_csv=table("0 4 4", header="time,rain"))
    refused("spec.yaml:3", "dates", spec, data, c_csv=table("2024-01-01 2024-02-01", header="date,rain"))
    read(spec, data, ["covariates.interpolate=constant"], c_csv=table("0 2", header="time,rain"))


def test_covariates_by_date_and_series(read):
    rain = "site,date,rain\nA,2023-12-31,0\nA,2024-01-02,2\nB,2023-12-31,0\nB,2024-01-02,20\n"
    data = "site,date,y\nA,2024-01-01,1\nA,2024-01-02,1\nB,2024-01-01,1\n"
    problem = read(f"{RAIN}data: {{file: d.csv, series: site}}\ncovariates: c.csv", data, c_csv=rain)
    assert [s.covariates["rain"].at(s.times).tolist() for s in problem.series] == [[1, 2], [10]]


def test_a_column_of_the_data_differs_among_replicates(read, refused):
    spec = "model: {observe: {y: binomial(n, p)}}\ndata: d.csv\nparameters: {p: 0.5}"
    problem = read(spec, "time,n,y\n1,10,3\n1,20,9\n2,,\n")
    timeline = build_timeline(problem.model, problem.series[0])
    assert timeline.named(timeline.rows)["n"][:2].tolist() == [10, 20]
    refused("d.csv:3", "'n'.* is empty", spec, "time,n,y\n1,10,3\n2,,9\n")


@pytest.mark.parametrize(("times", "steps"), [("1 2", [4, 4]), ("1.0005 2.001", [4, 4]), ("1.01 1.2", [5, 1])])
def test_an_interval_takes_the_fewest_equal_steps(read, times, steps):
    problem = read(inflow("t0: 0").replace("(birth)", "(x)"), table(times), ["model.dt=0.25"])
    assert np.diff(build_timeline(problem.model, problem.series[0]).first).tolist() == steps


@pytest.mark.parametrize(
    ("name", "cells", "unit"),
    [
        ("date", ["2020-52", "2020-53", "2021-01"], "week"),
        ("year_week", ["2020-10", "2020-11", "2020-12"], "week"),
        ("date", ["2020-10", "2020-11", "2020-12"], "month"),
    ],
)
def test_weeks_written_like_months(read, name, cells, unit):
    problem = read("model: ricker\ndata: d.csv", f"{name},y\n" + "".join(f"{cell},1\n" for cell in cells))
    assert (problem.layout.calendar.unit, problem.series[0].times.tolist()) == (unit, [1, 2, 3])


@pytest.mark.parametrize(
    ("cells", "line", "said"),
    [
        (["Jan", "Feb", "Mar"], 2, "neither numbers nor dates.*time: row"),
        (["2020-11", "2020-12", "2020-13"], 4, "not in the calendar"),
        (["2012-13", "2013-14", "2014-15"], 2, "season"),
    ],
)
def test_times_that_are_no_dates(refused, cells, line, said):
    refused(f"d.csv:{line}", said, "model: ricker\ndata: d.csv", "date,y\n" + "".join(f"{c},1\n" for c in cells))
