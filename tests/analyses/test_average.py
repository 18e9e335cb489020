"""Averages over a hyperprior, against quadrature."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_multiis as pmi
from tests.exact import NormalMeans, assert_within, two_scale_density, two_scale_runs

FAMILY = NormalMeans()
pytestmark = pytest.mark.usefixtures("in_tmp")


def masses(prior, log_m):
    nodes = np.geomspace(1e-4, 1e3, 5000)
    return nodes, special.softmax(log_m(nodes) + prior.logpdf(nodes) + np.log(nodes))


def test_a_quantity_that_moves_and_the_hyperposterior(normal_runs):
    prior, ratio = stats.gamma(12, scale=0.1), {"ratio": lambda draws, h: draws["x"][:, 4] / h}
    options = {"log_density": FAMILY.log_density, "quantities": ratio, "quantiles": [0.2]}
    found, (nodes, mass) = (
        normal_runs.multiis.average({"h": prior}, **options),
        masses(prior, FAMILY.log_m),
    )
    exact, own = FAMILY.posterior(nodes), found["hyperposterior"]
    assert found["reliable"]
    assert_within(found["mean/x"], mass @ exact.mean(), found["mcse_mean/x"])
    assert_within(
        found["mean/ratio"], mass @ (exact.mean()[:, 4] / nodes), found["mcse_mean/ratio"]
    )
    ends = [
        found["quantile/ratio"].item() + k * found["mcse_quantile/ratio"].item() for k in (-4, 4)
    ]
    below, above = (mass @ exact.cdf(end * nodes[:, None])[:, 4] for end in ends)
    assert below < 0.2 < above
    assert_within(own["mean"], mass @ nodes, own["mcse_mean"])
    np.testing.assert_allclose(own["h_prior_density"], prior.pdf(own["h"]), rtol=1e-4)
    same = normal_runs.multiis.average({"h": pm.Gamma.dist(12, 10)}, **options)
    assert same["mean/x"].values == pytest.approx(found["mean/x"].values, rel=1e-5)
    found.to_netcdf("average.nc")
    with xr.open_datatree("average.nc") as reopened:
        assert list(pmi.summary(reopened).index[-2:]) == ["ratio", "h"]
        x, before = pmi.plot_hyperposterior(reopened).lines[0].get_data()
        np.testing.assert_allclose(before, prior.pdf(x), atol=0.01)
        assert pmi.summary(reopened).loc["h", "mean"] == own["mean"].item()


def test_two_hyperparameters_of_which_one_has_a_few_values():
    prior, runs = stats.lognorm(0.25, scale=1.4), two_scale_runs(1)
    found = runs.multiis.average({"a": prior, "b": {1: 1, 2: 3}}, log_density=two_scale_density)

    def log_m(h, y):
        return stats.norm.logpdf(y, 0, np.hypot(1, h)[:, None]).sum(axis=1)

    nodes, mass = masses(prior, lambda a: log_m(a, FAMILY.y[:2]))
    chance, own = (
        special.softmax(log_m([1, 2], FAMILY.y[2:]) + np.log([1, 3])),
        found["hyperposterior"],
    )
    assert_within(own["b_density"], chance, own["mcse_b_density"])
    assert_within(own["mean"], [mass @ nodes, chance @ [1, 2]], own["mcse_mean"])


def test_whole_priors_from_one_fit():
    fit = {"x": FAMILY.chains(np.random.default_rng(1), 1.0)}
    with pm.Model():
        pm.Normal("y", pm.Normal("x", shape=5), observed=FAMILY.y)
        priors = {"own": (None, 0.3), "tight": (pm.Normal.dist(0, 0.7), 0.7)}
        own = pmi.MultiIS(fit).average({"x__prior": priors})["hyperposterior"]
    chance = special.softmax(FAMILY.log_m(np.array([1, 0.7])) + np.log([0.3, 0.7]))
    assert_within(own["x__prior_density"], chance, own["mcse_x__prior_density"])


def test_a_heavy_tail_beyond_the_runs_is_marked(normal_fits):
    runs, prior = FAMILY.combine(normal_fits[:2], FAMILY.skeleton[:2]), stats.halfcauchy(0.4, 2)
    with pytest.warns(pmi.SearchWarning, match=r"do not reach.*near h = [12]\."):
        found = runs.multiis.average({"h": prior}, log_density=FAMILY.log_density)
    assert not pmi.summary(found)["reliable"].any()


@pytest.mark.parametrize("given", [stats.poisson(2), 3.0, {1: -1}, pm.Normal.dist(shape=2)])
def test_a_bad_hyperprior(normal_runs, given):
    with pytest.raises((TypeError, ValueError), match="hyperprior of 'h'"):
        normal_runs.multiis.average({"h": given}, log_density=FAMILY.log_density)


@pytest.mark.slow
def test_the_meta_analysis_of_crins_et_al():
    events = np.array([[4, 9, 16, 14, 3, 0], [11, 29, 19, 15, 8, 3]])
    cells = np.stack([events, [[36, 54, 28, 61, 18, 50], [36, 54, 28, 20, 12, 34]] - events])
    cells = cells + 0.5 * (cells == 0).any(axis=(0, 1))
    y, variance = -np.diff(np.log(cells[0] / cells[1]), axis=0)[0], (1 / cells).sum(axis=(0, 1))

    def log_m(tau):
        return [stats.multivariate_normal(cov=16 + np.diag(variance + t**2)).logpdf(y) for t in tau]

    nodes, mass = masses(stats.halfnorm(0, 0.5), log_m)
    precision = 1 / (variance + nodes[:, None] ** 2)
    exact = {"tau": mass @ nodes, "mu": mass @ (precision @ y / (precision.sum(axis=1) + 1 / 16))}
    np.testing.assert_allclose(list(exact.values()), [0.38106, -1.57644], atol=1e-4)
    options = {"chains": 2, "cores": 1, "draws": 2000, "random_seed": 1, "progressbar": False}
    with pm.Model():
        tau = pm.HalfNormal("tau", 0.5)
        pm.Normal("y", pm.Normal("mu", 0, 4), pm.math.sqrt(variance + tau**2), observed=y)
        runs, full = pmi.sample({"tau": [0.2, 1.0]}, **options), pm.sample(**options)
        table = pmi.summary(runs.multiis.average({"tau": pm.HalfNormal.dist(0.5)}))
    for name, value in exact.items():
        mean, mcse = table.loc[name, ["mean", "mcse_mean"]]
        assert_within(mean, value, mcse)
        draws = full.posterior[name].values
        assert_within(mean, draws.mean(), np.hypot(mcse, az.mcse(draws)))


def located(draws, h=0.0):
    return -0.5 * ((draws["x"] - h) ** 2).sum(axis=1)


def location_runs(y, centres):
    """x ~ Normal(h, 1), y ~ Normal(x, 1)."""
    rng = np.random.default_rng(2)
    fits = [{"x": rng.normal((h + y) / 2, 0.5**0.5, (4, 1000, len(y)))} for h in centres]
    return pmi.combine(fits, {"h": centres}, log_density=located)


@pytest.mark.parametrize("prior", [stats.norm(0, 0.2), pm.Normal.dist(0, 0.2)])
def test_data_that_conflict_with_the_hyperprior_draw_the_nodes_out(prior):
    runs = location_runs(np.full(50, 3.0), np.arange(0, 2.6, 0.25))
    own = runs.multiis.average({"h": prior}, log_density=located, var_names=[])["hyperposterior"]
    assert_within(own["mean"], 1.5, own["mcse_mean"])


def test_the_quantiles_of_a_hyperparameter_do_not_snap_to_the_nodes():
    quantities = {"twice": lambda draws, h: 2 * h + 0 * draws["x"][:, 0]}
    options = {"log_density": located, "quantities": quantities, "quantiles": [0.2, 0.5, 0.9]}
    found = location_runs(np.ones(1), [-2, 0, 2]).multiis.average({"h": stats.norm()}, **options)
    exact = 2 * stats.norm(1 / 3, (2 / 3) ** 0.5).ppf([0.2, 0.5, 0.9])
    assert_within(found["quantile/twice"], exact, found["mcse_quantile/twice"])
