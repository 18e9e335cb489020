"""Empirical Bayes, resampling and power-scaling."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pymc_multiis as pmi
from tests.benchmarks import coverage
from tests.exact import NormalMeans, as_fit, assert_within, two_scale_density, two_scale_runs

FAMILY = NormalMeans()
DENSITY = {"log_density": FAMILY.log_density}
GRID = {"h": np.geomspace(0.4, 3.2, 15)}


def test_empirical_bayes_intervals_cover():
    shares = coverage.empirical_bayes_scores(30).mean()
    assert_within(shares, 0.95, np.sqrt(0.95 * 0.05 / 30), sigmas=3)


def test_the_error_of_the_maximiser_matches_the_delta_method_by_hand(normal_runs):
    best = normal_runs.multiis.empirical_bayes({"h": (0.4, 3.2)}, **DENSITY)
    h = best["estimate"].item()
    # The slope of log m is the posterior mean of the score.
    score = {"score": lambda draws, h: (draws["x"] ** 2).sum(axis=1) / h**3 - 5 / h}
    sweep = FAMILY.sweep(normal_runs, h + np.array([-0.01, 0, 0.01]), quantities=score)
    slope, error = sweep["mean/score"].values, sweep["mcse_mean/score"].values[1]
    assert abs(slope[1]) < 1e-4
    assert best["mcse"].item() == pytest.approx(error * 0.02 / (slope[0] - slope[2]), rel=0.01)


@pytest.mark.parametrize("bounds", [(0, 1e4), (0, 1e7), (-1e6, 1e6), (-1e9, 1e9)])
def test_the_maximiser_does_not_depend_on_loose_bounds(normal_runs, bounds):
    def density(draws, h, m):
        return FAMILY.logp(draws["x"] - m, h)

    points = [{"h": h, "m": 0} for h in FAMILY.skeleton]
    runs = pmi.combine(normal_runs, points, log_density=density)
    tight, loose = (
        runs.multiis.empirical_bayes({"m": ends, "h": (1, 1)}, log_density=density).sel(
            hyperparameter="m"
        )
        for ends in ((-1, 1), bounds)
    )
    assert_within(tight["estimate"], FAMILY.y.mean(), tight["mcse"])
    assert_within(loose["estimate"], tight["estimate"], tight["mcse"], sigmas=0.05)
    assert loose["mcse"].item() == pytest.approx(tight["mcse"].item(), rel=0.02)
    assert loose["reliable"]
    assert not loose["at_bound"]


def test_empirical_bayes_in_two_dimensions():
    bounds = {"b": (0.8, 2.5), "a": (0.8, 2.5)}
    best = two_scale_runs(3).multiis.empirical_bayes(bounds, log_density=two_scale_density)
    exact = np.sqrt([np.mean(FAMILY.y[2:] ** 2) - 1, np.mean(FAMILY.y[:2] ** 2) - 1])
    assert list(best["hyperparameter"]) == ["b", "a"]
    assert_within(best["estimate"], exact, best["mcse"])
    assert best["reliable"]
    assert not best["at_bound"].any()


def test_empirical_bayes_says_when_it_is_on_a_bound_or_unreliable(normal_runs):
    with pytest.warns(pmi.SearchWarning, match="bound"):
        best = normal_runs.multiis.empirical_bayes({"h": (1.5, 3)}, **DENSITY)
    assert (best["estimate"].item(), best["at_bound"].item()) == (1.5, True)
    with pytest.warns(pmi.MultiISWarning):
        assert not normal_runs.multiis.empirical_bayes({"h": (0.02, 0.04)}, **DENSITY)["reliable"]
    with pytest.raises(ValueError, match="low, high"):
        normal_runs.multiis.empirical_bayes({"h": (3, 1)}, **DENSITY)


def test_resampling_gives_draws_from_the_point(normal_runs):
    posterior = normal_runs.multiis.resample({"h": 1.1}, random_seed=1, **DENSITY).posterior
    exact, ess = FAMILY.posterior(1.1), posterior.attrs["importance_ess"]
    assert posterior.sizes["draw"] == round(ess)
    # The weighted draws and the resampling each add a variance of about one over the ESS.
    assert_within(
        posterior["x"].mean(["chain", "draw"]), exact.mean(), exact.std() * np.sqrt(2 / ess)
    )
    with pytest.warns(pmi.WeightWarning):
        fit = normal_runs.multiis.resample({"h": 0.02}, **DENSITY)
    assert not fit.posterior.attrs["reliable"]


def test_power_scaling_matches_the_conjugate_answer():
    x = FAMILY.chains(np.random.default_rng(8), 1.0, 0.3)
    fit = as_fit(x=x)
    fit["log_prior"] = as_fit(x=stats.norm.logpdf(x))["posterior"]
    fit["log_likelihood"] = as_fit(y=stats.norm.logpdf(FAMILY.y, x))["posterior"]
    sweep = fit.multiis.power_scale()
    a, b = sweep["prior_power"], sweep["likelihood_power"]
    y = xr.DataArray(FAMILY.y, dims="x_dim_0")
    assert_within(sweep["mean/x"], 1 / (a + b) * b * y, sweep["mcse_mean/x"])
    assert_within(sweep["sd/x"], (a + b + 0 * y) ** -0.5, sweep["mcse_sd/x"])
    assert (sweep["log_bf"].notnull() == (a == 1)).all()
    log_m = (-0.5 * (b * np.log(2 * np.pi) + np.log1p(b) + b / (1 + b) * y**2)).sum("x_dim_0")
    own = sweep.sel(prior_power=1)
    assert_within(own["log_bf"], log_m - FAMILY.log_m(1.0), own["mcse_log_bf"])
    with pytest.raises(ValueError, match="compute_log_prior"):
        fit.drop_nodes("log_prior").multiis.power_scale()
    assert fit.drop_nodes("log_prior").multiis.power_scale(prior_power=1)["reliable"].all()
