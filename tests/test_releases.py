"""Files that earlier releases wrote still open, and mean what they meant.

`format_1` is from the first release, and `format_1_added` from the second. The model of the second
is conjugate, so the stored numbers are also compared with their closed forms.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pymc_multiis as pmi
from tests.exact import assert_within
from tests.format_1_added.write import Y, build

FIRST, SECOND = (Path(__file__).parent / name for name in ("format_1", "format_1_added"))
pytestmark = pytest.mark.usefixtures("in_tmp")


def stored(name, opener=xr.open_datatree, folder=SECOND):
    with opener(folder / f"{name}.nc") as result:
        return result.load()


@np.vectorize
def log_m(sigma, mu=0.0):
    return stats.multivariate_normal(np.full(len(Y), mu), sigma**2 + np.eye(len(Y))).logpdf(Y)


def posterior(sigma):
    precision = len(Y) + np.asarray(sigma, float) ** -2
    return stats.norm(Y.sum() / precision, precision**-0.5)


def assert_columns(table, result, names):
    for name in names:
        np.testing.assert_array_equal(table[name], result[name].values.ravel(), strict=True)


either_opener = pytest.mark.parametrize("opener", [xr.open_dataset, xr.open_datatree])


@pytest.mark.parametrize("name", ["pymc5", "pymc6", "named"])
def test_the_first_releases_runs_and_sweeps(name):
    runs, sweep = (stored(f"{kind}_{name}", folder=FIRST) for kind in ("runs", "sweep"))
    table = pmi.summary(runs)
    for (_, row), run in zip(table.iterrows(), runs.children.values(), strict=True):
        assert (row["chains"], row["draws"]) == run["posterior/x"].shape[:2]
    assert_columns(pmi.summary(sweep, kind="bayes_factor"), sweep, ["log_bf", "mcse_log_bf"])
    np.testing.assert_array_equal(pmi.summary(sweep, "x")["mean"], sweep["mean/x"].values.ravel())


def test_runs_with_whole_priors_are_swept_again_by_their_labels():
    runs = stored("runs")
    table = pmi.summary(runs)
    assert list(table.index) == [(0, "narrow"), (1, "wide")]
    assert table[["chains", "draws"]].to_numpy().tolist() == [[2, 500]] * 2
    np.testing.assert_array_equal(
        pmi.plot_overlap(runs).images[0].get_array(), runs.multiis.overlap()
    )
    grid, scales = {"x__prior": ["narrow", "wide"]}, np.array([0.7, 2])
    sweep = pmi.sweep(runs, grid, model=build(), evidence=True, progressbar=False)
    assert_within(sweep["log_bf"], log_m(scales) - log_m(0.7), sweep["mcse_log_bf"])
    assert_within(sweep["log_evidence"], log_m(scales), sweep["mcse_log_evidence"])
    assert_within(sweep["mean/x"], posterior(scales).mean(), sweep["mcse_mean/x"])
    assert_within(sweep["sd/x"], posterior(scales).std(), sweep["mcse_sd/x"])


def test_a_screen():
    screen = stored("screen")
    changes = (screen["change/x"] / screen["baseline_sd/x"]).values.ravel()
    row = pmi.summary(screen).loc["x"]
    assert (row["change"], row["width"], row["variable"]) == (changes[1], 1.5, "x")
    assert [bar.get_width() for bar in pmi.plot_screen(screen).patches] == list(changes)
    exact = posterior([0.8, 1.5]).mean() - posterior(1).mean()
    assert_within(screen["change/x"], exact, screen["mcse_change/x"])


def test_a_sweep_with_evidence():
    sweep = stored("sweep")
    table = pmi.summary(sweep, kind="bayes_factor")
    assert_columns(table, sweep, ["log_bf", "mcse_log_bf", "log_evidence", "mcse_log_evidence"])
    assert_within(table["log_evidence"], log_m(table.index), table["mcse_log_evidence"])
    np.testing.assert_array_equal(pmi.summary(sweep)["mean"], sweep["mean/x"])
    np.testing.assert_array_equal(
        pmi.plot_bayes_factor(sweep).lines[0].get_ydata(), sweep["log_bf"]
    )
    np.testing.assert_array_equal(
        pmi.plot_diagnostics(sweep)[1].lines[0].get_ydata(), sweep["pareto_k"]
    )


def test_an_average():
    average = stored("average")
    table, hyper = pmi.summary(average), average["hyperposterior"]
    assert list(table["mean"]) == [average["mean/x"].item(), hyper["mean"].item()]
    scales = np.linspace(0.5, 3, 501)
    weights = np.exp(log_m(scales))
    exact = np.trapezoid(weights * [posterior(scales).mean(), scales]) / np.trapezoid(weights)
    assert_within(table["mean"], exact, table["mcse_mean"])
    x, density = pmi.plot_hyperposterior(average).lines[1].get_data()
    # The curve is interpolated between the stored nodes.
    nodes = np.interp(x, hyper["x__sigma"], hyper["x__sigma_density"])
    np.testing.assert_allclose(density, nodes, atol=0.01)


@either_opener
def test_an_evidence(opener):
    evidence = stored("evidence", opener)
    table = pmi.summary(evidence)
    assert_columns(table, evidence, ["log_evidence", "mcse_log_evidence", "reliable"])
    assert_within(table["log_evidence"], log_m(1.0, -1.0), table["mcse_log_evidence"])


@either_opener
def test_a_bayes_factor_between_models(opener):
    factor = stored("bayes_factor", opener)
    table = pmi.summary(factor)
    again = pmi.bayes_factor(stored("sweep"), stored("evidence", xr.open_dataset))
    for result in (factor, again):
        assert_columns(table, result, ["log_bf", "mcse_log_bf", "reliable"])
    assert_within(table["log_bf"], log_m(table.index) - log_m(1.0, -1.0), table["mcse_log_bf"])
    np.testing.assert_allclose(pmi.plot_bayes_factor(factor).lines[0].get_ydata(), table["bf"])


@either_opener
def test_tipping_points(opener):
    tipping = stored("tipping_points", opener)
    table = pmi.summary(tipping)
    assert_columns(table, tipping, ["estimate", "mcse", "rising", "reliable"])
    assert table.attrs["note"] == tipping.attrs["conclusion"]
    # The posterior mean is 6 / (4 + 1 / sigma^2), which is 1.2 at sigma = 1.
    assert_within(table["estimate"], 1, table["mcse"])
    ax = pmi.plot_sensitivity(stored("sweep"), tipping_points=tipping)
    (marker,) = (bars for bars in ax.containers if bars.get_label() == "Tipping point")
    assert marker.lines[0].get_xydata().tolist() == [[table["estimate"].item(), 1.2]]


@either_opener
def test_empirical_bayes(opener):
    best = stored("empirical_bayes", opener)
    table = pmi.summary(best)
    assert_columns(table, best, ["estimate", "mcse", "at_bound", "log_bf", "mcse_log_bf"])
    # The mean of y has variance sigma^2 + 1 / n, which at the maximum equals its square.
    exact = np.sqrt(Y.mean() ** 2 - 1 / len(Y))
    assert_within(table.loc["x__sigma", "estimate"], exact, table.loc["x__sigma", "mcse"])
