"""Leaving data out, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pymc.exceptions import ImputationWarning
from scipy import stats

import pymc_multiis as pmi
from tests import bcg, few_groups
from tests.exact import as_fit, assert_within
from tests.groups import Mixed
from tests.regression import Regression

QUIET = {"progressbar": False}
NUTS = {"chains": 4, "cores": 1, "random_seed": 1, "target_accept": 0.95, **QUIET}


def check_regression(result, case, masks, **prior):
    rest = [case.posterior(keep=~mask, **prior) for mask in masks]
    assert result["reliable"].all()
    change = [own[0] - case.posterior()[0] for own in rest]
    assert_within(result["change/beta"], change, result["mcse_change/beta"])
    elpd = [case.posterior(**prior)[2] - own[2] for own in rest]
    assert_within(result["elpd"], elpd, result["mcse_elpd"] + 1e-8)
    assert_within(result["elpd_total"], sum(elpd), result["mcse_elpd_total"] + 1e-8)


@pytest.mark.parametrize("dims", [False, True])
def test_each_row_of_a_regression_with_an_outlier(dims, tmp_path):
    case = Regression()
    case.y[7] += 15
    result = pmi.leave_out(case.fit(), model=case.model(dims), **QUIET)
    assert result.attrs["fallbacks"] == "[]"
    check_regression(result, case, np.eye(30, dtype=bool))
    assert result["diagnostics/added_draws"].sel(left_out=7) > 0
    table = pmi.summary(result)
    assert table.index[0][0] == 7
    assert table["change"].abs().groupby("left_out", sort=False).max().is_monotonic_decreasing
    result.to_netcdf(tmp_path / "left.nc")
    with xr.open_datatree(tmp_path / "left.nc") as again:
        assert repr(pmi.summary(again)) == repr(table)


def test_labels_and_masks_that_overlap_cross_with_priors():
    case, rows = Regression(), np.arange(30)
    fit, options = case.fit(), {"model": case.model(), **QUIET}
    sites = pd.Series(np.array(list("bac"))[rows % 3], dtype="category")
    result = pmi.leave_out(fit, sites, **options)
    check_regression(result, case, [(sites == s).to_numpy() for s in result["left_out"].values])
    masks = {"early": rows < 6, "first half": rows < 15, "treated": rows % 2 == 1}
    scenarios = {"As fitted": {}, "Sceptical": {"beta[treated]__sigma": 0.1}}
    result = pmi.leave_out(fit, masks, grid={"scenario": scenarios}, **options)
    check_regression(result.sel(scenario="As fitted"), case, masks.values())
    check_regression(result.sel(scenario="Sceptical"), case, masks.values(), sigma=[1, 0.1, 1])
    # Without the treated, their coefficient goes back to its prior.
    sd = result.sel(left_out="treated", term="treated")
    assert_within(sd["sd/beta"], [1, 0.1], sd["mcse_sd/beta"])


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.slow
def test_the_trials_of_the_bcg_vaccine(centred):
    model = bcg.model(centred)
    fit = pm.sample(model=model, nuts_sampler="pymc" if centred else "nutpie", **NUTS)
    result = pmi.leave_out(fit, "trial", model=model, var_names=["mu", "tau", "theta"], **QUIET)
    assert list(result["left_out"].values) == list(bcg.TRIALS)
    assert result["reliable"].all()
    whole, rest = bcg.Exact(), [bcg.Exact(keep=np.arange(13) != i) for i in range(13)]
    for name in ("mu", "tau"):
        means = np.array([own.mean[name] for own in rest])
        assert_within(result["mean"][name], means, result["mcse_mean"][name])
        assert_within(result["change"][name], means - whole.mean[name], result["mcse_change"][name])
    elpd = [whole.log_m - own.log_m for own in rest]
    assert sum(elpd) == pytest.approx(-14.451, abs=2e-3)
    assert_within(result["elpd"], elpd, result["mcse_elpd"])
    assert_within(result["elpd_total"], sum(elpd), result["mcse_elpd_total"])
    # The effect of the trial that was left out is that of a new trial.
    sd = [
        np.sqrt(o.weights @ (o.variance + o.tau**2 + o.centre**2) - o.mean["mu"] ** 2) for o in rest
    ]
    assert_within(np.diag(result["sd/theta"]), sd, np.diag(result["mcse_sd/theta"]))


@pytest.mark.parametrize("family", ["poisson", "logistic"])
@pytest.mark.slow
def test_random_intercepts_and_slopes_are_integrated_out(family):
    case = Mixed(family)
    model = case.model()
    result = pmi.leave_out(
        pm.sample(model=model, nuts_sampler="nutpie", **NUTS), "site", model=model, **QUIET
    )
    assert set(result["mean"].data_vars) == {"a", "b", "tau"}
    (change, elpd), good = case.exact(), result["reliable"].values
    assert good.all()
    assert np.median(result["ess"]) > 2500
    for i, name in enumerate(["a", "b", "tau"]):
        assert_within(result["change"][name], change[:, i], result["mcse_change"][name])
    assert_within(result["elpd"], elpd, result["mcse_elpd"])


def test_correlated_and_constrained_effects_are_integrated_out():
    """With nothing shared, each group's elpd is its own evidence."""
    rng, cov = np.random.default_rng(1), np.array([[1, 0.6], [0.6, 2]])
    y, counts = rng.normal(size=(4, 2)), np.array([0, 3, 9, 30])
    with pm.Model(coords={"group": list("abcd"), "outcome": [1, 2]}) as model:
        effects = pm.MvNormal("effects", np.zeros(2), cov, shape=(4, 2))
        pm.Normal("y", effects, 0.2, observed=y, dims=("group", "outcome"))
        pm.Poisson("n", pm.Gamma("rate", 2, 0.2, dims="group"), observed=counts, dims="group")
    after = np.linalg.inv(np.linalg.inv(cov) + 25 * np.eye(2))
    fit = as_fit(
        effects=25 * y @ after + rng.multivariate_normal([0, 0], after, (4, 1000, 4)),
        rate=rng.gamma(2 + counts, 1 / 1.2, (4, 1000, 4)),
    )
    with pytest.raises(ValueError, match="observed="):
        pmi.leave_out(fit, model=model)
    result = pmi.leave_out(
        fit, "group", observed=["y", "n"], var_names="rate", model=model, **QUIET
    )
    elpd = stats.multivariate_normal([0, 0], cov + 0.04 * np.eye(2)).logpdf(y)
    assert_within(result["elpd"], elpd + stats.nbinom.logpmf(counts, 2, 1 / 6), result["mcse_elpd"])
    means = np.where(np.eye(4), 10, (2 + counts) / 1.2)
    assert_within(result["mean/rate"], means, result["mcse_mean/rate"])
    assert result["ess"].min() > 3000


def test_a_mode_that_one_observation_hides_is_found_or_marked():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 10)
        pm.Normal(
            "y", pm.math.stack([abs(x), abs(x), abs(x), x]), [0.1, 0.1, 0.1, 1], observed=[5.0] * 4
        )
    fit = as_fit(x=np.random.default_rng(1).normal(5, 301**-0.5, (4, 1000)))
    result = pmi.leave_out(fit, model=model, **QUIET)
    assert result["reliable"].all()
    assert_within(result["mean/x"], [5, 5, 5, 0], result["mcse_mean/x"])


@pytest.mark.slow
def test_the_mouth_of_a_funnel_is_covered_and_not_taken_for_a_hidden_mode():
    model, exact = few_groups.model(), few_groups.exact()
    # The search takes the mouth for a mode in about a quarter of the fits.
    for seed in range(10):
        result = pmi.leave_out(few_groups.fit(seed), "site", model=model, **QUIET)
        assert result.attrs["fallbacks"] == "[]"
        assert result["reliable"].all()
        assert not result["diagnostics/transported"].any()
        for path, values in exact.items():
            assert_within(result[path], values, result[f"mcse_{path}"])


def test_what_stays_out_of_reach_is_marked_or_refitted():
    case = Regression()
    case.y[7] += 25
    fit, masks = case.fit(), {"outlier": np.arange(30) == 7, "other": np.arange(30) == 8}
    options = {"model": case.model(), "estimator": pmi.Estimator(transport=False), **QUIET}
    with pytest.warns(pmi.WeightWarning, match="refit=True"):
        result = pmi.leave_out(fit, masks, **options)
    assert result["reliable"].values.tolist() == [False, True]
    with pytest.warns(pmi.MultiISWarning):
        result = pmi.leave_out(fit, masks, refit=True, cores=1, **options)
    assert result["skeleton/skeleton_left_out"].values.tolist() == ["(nothing)", "outlier"]
    assert result["diagnostics/reliable_expectations"].all()
    rest = [case.posterior(keep=~mask)[0] for mask in masks.values()]
    assert_within(result["mean/beta"], rest, result["mcse_mean/beta"])


def test_missing_values_keep_the_labels_of_the_whole_data():
    y = np.array([0.5, np.nan, 1.5, -1.0, np.nan, 2.0])
    with pm.Model(coords={"day": list("abcdef")}) as model, pytest.warns(ImputationWarning):
        pm.Normal("y", pm.Normal("x"), 1, observed=y, dims="day")
    rng = np.random.default_rng(1)
    x = rng.normal(3 / 5, 5**-0.5, (4, 1000))
    fit = as_fit(x=x, y_unobserved=x[..., None] + rng.normal(size=(4, 1000, 2)))
    result = pmi.leave_out(fit, model=model, observed="y", var_names="x", **QUIET)
    assert list(result["left_out"].values) == list("acdf")
    assert_within(result["mean/x"], (3 - y[[0, 2, 3, 5]]) / 4, result["mcse_mean/x"])
    result = pmi.leave_out(fit, [1, 1, 1, 2, 2, 2], model=model, var_names="x", **QUIET)
    assert_within(result["mean/x"], [1 / 3, 2 / 3], result["mcse_mean/x"])


def test_an_observation_that_bounds_a_variable_is_marked():
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Exponential("x", 1), observed=[0.5, 1.0, 3.0])
    draws = 3 + np.random.default_rng(1).exponential(1, 20_000)
    draws = draws[np.random.default_rng(2).random(20_000) < (3 / draws) ** 3][:4000]
    with pytest.warns(pmi.MultiISWarning):
        result = pmi.leave_out(as_fit(x=draws.reshape(4, 1000)), model=model, **QUIET)
    assert result["reliable"].values.tolist() == [True, True, False]


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda x, y: pm.MvNormal("y", x * np.ones(5), np.eye(5) + 1, observed=y),
        lambda x, y: pm.AR("y", [x], init_dist=pm.Normal.dist(), observed=y),
        lambda x, y: pm.Normal(
            "y", x * pm.math.concatenate([[0], (d := pm.Data("d", y))[:-1]]), observed=d
        ),
        lambda x, y: pm.Normal("z", pm.Normal("y", x, observed=y), observed=y),
        lambda x, y: pm.CustomDist(
            "y", x, dist=lambda x, size: pm.Normal.dist(x, size=size).cumsum(), observed=y**2
        ),
        lambda x, y: pm.CustomDist(
            "y",
            x,
            logp=lambda v, x: -((v - x * pm.math.concatenate([[0], v[:-1]])) ** 2),
            observed=y,
        ),
    ],
)
def test_dependent_observations_are_refused_with_the_reason(likelihood):
    with pm.Model():
        likelihood(pm.Normal("x"), np.arange(5.0))
        with pytest.raises(ValueError, match="not independent"):
            pmi.leave_out(as_fit(x=np.random.default_rng(1).normal(size=(4, 500))), observed="y")


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ([1, 2, 3], "one entry for each"),
        ({"all": np.ones(30, bool)}, "leaves no data"),
        ({"none": np.zeros(30, bool)}, "false for every"),
        ({"some": [1, 2]}, "true or false"),
        ("rows", "Did you mean 'row'"),
        ("term", "one label for each observation"),
        ([None] + ["a"] * 29, "no label for observation 0"),
    ],
)
def test_a_wrong_grouping_is_explained(by, message):
    case = Regression()
    with pytest.raises((TypeError, ValueError), match=message):
        pmi.leave_out(case.fit(), by, model=case.model())


def test_many_rows_show_the_most_influential_few(in_tmp):
    case = Regression(rows=600)
    result = pmi.leave_out(case.fit(shape=(2, 500)), model=case.model(), **QUIET)
    table = pmi.summary(result)
    assert len(table) == 30
    assert "10 most influential of 600" in repr(table)
    assert len(pmi.summary(result, kind="report")) == 1800
    shown = [label.get_text() for label in pmi.plot_forest(result)[0].get_yticklabels()]
    assert len(shown) == 30
    assert str(table.index[0][0]) in shown


@pytest.mark.parametrize("columns", [[1], [0, 1]])
def test_a_row_without_which_there_is_no_posterior_is_marked(columns):
    x = np.column_stack([np.ones(10), np.arange(10) == 9])[:, columns]
    x[:, -1] += x[:, 0] * (len(columns) - 1)
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Flat("b", shape=len(columns)), observed=np.zeros(10))
    draws = np.random.default_rng(1).multivariate_normal(
        0 * x[0], np.linalg.inv(x.T @ x), (4, 1000)
    )
    with pytest.warns(pmi.ModelWarning, match="no posterior"):
        result = pmi.leave_out(as_fit(b=draws), model=model, **QUIET)
    assert result["reliable"].values.tolist() == [True] * 9 + [False]
