"""Asking for a precision."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.design.criteria import CRITERIA, extend_design
from pymc_multiis.design.survey import Survey
from pymc_multiis.engine.problem import open_problem
from pymc_multiis.points.parsing import parse_points
from tests.benchmarks.design import PROBLEMS, build_model, solve
from tests.engine.test_verdict import located, location
from tests.exact import as_fit, assert_within

QUICK = {"chains": 2, "cores": 1, "tune": 200, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def model():
    return build_model()


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_grid_and_a_target_are_enough(model, name):
    runs, sweep, scores = solve(model, name, seed=1)
    assert sweep["reliable"].all()
    assert sweep["mcse_log_bf"].max() <= PROBLEMS[name][1]
    assert_within(scores, 0, 1)
    assert runs["step_max_mcse"][-1] == pytest.approx(float(sweep["mcse_log_bf"].max()))
    first = runs["skeleton_0/hyperparameters"]
    assert any(min(v) < first[key] < max(v) for key, v in PROBLEMS[name][0].items())


def test_given_runs_are_kept_bridged_and_lengthened(model, tmp_path):
    grid = {"centre": np.linspace(0, 9, 10)}
    with model:
        runs = pmi.sample({"centre": [0, 9]}, draws=[30, 400], **QUICK)
        before = runs.copy(deep=True)
        plain = {"estimator": pmi.Estimator(transport=False)}
        options = {"target_mcse": 0.03, "var_names": "x", "store": tmp_path} | plain | QUICK
        refined = pmi.refine(runs, grid, **options)
        sweep = refined.multiis.sweep(grid, **plain)
        stored = sorted(tmp_path.iterdir())
        again = pmi.refine(runs, grid, **options)
    assert runs.identical(before)
    assert {"lengthen", "bridge"} <= set(refined["step_action"].values)
    assert sweep["mcse_mean/x"].max() <= 0.03
    for i in range(2):
        xr.testing.assert_equal(
            refined[f"skeleton_{i}/posterior/x"], runs[f"skeleton_{i}/posterior/x"]
        )
    assert sorted(tmp_path.iterdir()) == stored
    np.testing.assert_allclose(again["step_max_mcse"], refined["step_max_mcse"])


def test_a_hopeless_target_is_given_up_at_once_and_a_spent_budget_returns_what_there_is(model):
    grid, options = {"scale": [1, 1.5, 2]}, {"max_draws": 7000, "model": model, **QUICK}
    options["estimator"] = pmi.Estimator(transport=False)
    with pytest.warns(pmi.SearchWarning, match="will not do.*the target takes about"):
        start = pmi.refine(None, grid, 1e-4, **options)
    assert list(start["step_draws"]) == [3000]
    # Halving the error takes four times the draws: over the budget, but not twice over.
    with pytest.warns(pmi.SearchWarning, match="budget ran out"):
        runs = pmi.refine(start, grid, start["step_max_mcse"].item() / 1.9, **options)
    assert 3000 < runs["step_draws"][-1] <= 7000


@pytest.mark.parametrize("criterion", CRITERIA)
def test_each_criterion_fills_the_hole(criterion):
    runs = pmi.combine(located([0, 1]), {"m": [0, 1]}, log_density=location)
    grid = parse_points({"m": np.linspace(0, 2.5, 11)}, "grid")
    survey = Survey(open_problem(runs, grid, model=None, log_density=location), None, None)
    assert survey.point(extend_design(survey, criterion, 1)[0][-1])["m"] >= 1.75


def ten_rates():
    with pm.Model() as model:
        lam = pm.Gamma("lam", 1, pm.Data("rate", 1.0), shape=10)
        pm.Poisson("y", lam * EXPOSURES, observed=COUNTS)
    return model


COUNTS, EXPOSURES = np.array([2, 1, 4, 3, 9, 2, 17, 6, 11, 8]), np.geomspace(1, 120, 10)


def test_a_wide_grid_takes_few_draws_where_transport_suits_it():
    model, rates = ten_rates(), np.geomspace(0.02, 50, 60)
    runs = pmi.refine(None, {"rate": rates}, 0.05, model=model, random_seed=1, progressbar=False)
    assert runs["step_draws"].values[-1] <= 42_000
    sweep = pmi.sweep(runs, {"rate": rates}, model=model, var_names=[])

    def log_m(rate):
        return stats.nbinom.logpmf(COUNTS, 1, rate / (rate + EXPOSURES)).sum()

    exact = np.array([log_m(rate) for rate in rates]) - log_m(
        sweep["skeleton/baseline_rate"].item()
    )
    assert sweep["reliable"].all()
    assert sweep["mcse_log_bf"].max() <= 0.05
    assert (abs(sweep["log_bf"] - exact) <= 4 * sweep["mcse_log_bf"] + 1e-9).all()


def test_a_run_added_to_a_fit_is_no_shorter_than_the_fit():
    rng = np.random.default_rng(0)
    fit = {"lam": rng.gamma(1 + COUNTS, 1 / (1 + EXPOSURES), (2, 1500, 10))}
    options = {"estimator": pmi.Estimator(transport=False), "random_seed": 1, "progressbar": False}
    runs = pmi.refine(fit, {"rate": [1.0, 8.0]}, model=ten_rates(), **options)
    lengths = [run["posterior"].sizes["draw"] for run in runs.children.values()]
    assert len(lengths) > 1
    assert min(lengths) >= 1500


def test_refine_mends_a_thin_tail_that_the_sweep_would_mark():
    with pm.Model() as model:
        pm.Normal("x", 0, 1)
    # Some 300 effective draws are enough for a mean, but few lie beyond the interval's upper end.
    fit = as_fit(x=np.random.default_rng(0).normal(size=(4, 200)))
    grid, options = {"x__mu": [1.0]}, {"estimator": pmi.Estimator(transport=False)}
    with model:
        with pytest.warns(pmi.WeightWarning, match="too few draws beyond a quantile"):
            pmi.sweep(fit, grid, **options)
        runs = pmi.refine(fit, grid, **options, **QUICK)
        assert pmi.sweep(runs, grid, **options)["reliable"].all()
