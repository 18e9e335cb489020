"""Really sampled PyMC models against exact answers."""

import numpy as np
import pymc as pm
import pytest
from eight_schools import SIGMA, Y, exact
from scipy import special, stats

import pymc_multiis as pmi
from tests.exact import assert_same, assert_within

QUICK = {"chains": 2, "cores": 1, "tune": 400, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def non_centred():
    with pm.Model(coords={"school": list("abcdefgh")}) as model:
        tau = pm.Data("tau", 5.0)
        mu = pm.Normal("mu", 0, 10, initval=3.0)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
        pm.Normal("y", theta, SIGMA, observed=Y, dims="school")
        return model, pmi.sample({"tau": [2, 6, 12]}, **QUICK)


def test_non_centred_deterministics_are_recomputed(non_centred):
    model, runs = non_centred
    grid = [2, 3, 8, 11]
    first = {"first": lambda draws: draws["theta"][:, 0]}
    sweep = runs.multiis.sweep({"tau": grid}, model=model, quantities=first)
    log_m, means = map(np.array, zip(*map(exact, grid), strict=True))
    assert_within(sweep["log_bf"], log_m - log_m[0], sweep["mcse_log_bf"])
    assert_within(sweep["mean/theta"], means, sweep["mcse_mean/theta"])
    np.testing.assert_allclose(sweep["mean/first"], sweep["mean/theta"].sel(school="a"))
    assert model["tau"].get_value() == 5


def test_a_plain_density_does_not_report_stale_deterministics(non_centred):
    def density(draws, tau):
        return stats.norm.logpdf(Y, draws["mu"][:, None] + tau * draws["z"], SIGMA).sum(axis=1)

    model, runs = non_centred
    with pytest.warns(pmi.ModelWarning, match="theta"):
        sweep = runs.multiis.sweep({"tau": [3, 8]}, log_density=density)
    plain = {"model": model, "estimator": pmi.Estimator(transport=False)}
    assert_same(sweep, runs.multiis.sweep({"tau": [3, 8]}, var_names="~theta", **plain))


def test_a_resampled_fit_works_with_pymc_and_arviz(non_centred, in_tmp):
    import arviz as az

    model, runs = non_centred
    with model:
        fit = runs.multiis.resample({"tau": 9}, random_seed=1)
        pm.set_data({"tau": 9.0})
        predicted = pm.sample_posterior_predictive(fit, random_seed=1, progressbar=False)
        pm.set_data({"tau": 5.0})
    posterior, y = fit.posterior, predicted.posterior_predictive["y"].values[0]
    np.testing.assert_allclose(posterior["theta"], posterior["mu"] + 9 * posterior["z"])
    assert_within(y.mean(axis=0), exact(9)[1], y.std(axis=0) * np.sqrt(2 / len(y)))
    az.plot_forest(fit, var_names=["theta"])


def test_two_hyperparameters_one_in_the_likelihood_and_one_held_fixed():
    y = np.array([-1.0, 0.4, 2.0])
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", pm.HalfFlat("parent"))
        pm.Potential("hyperprior", -5 * tau)
        x = pm.Normal("x", 0, tau, shape=3, initval=np.ones(3))
        pm.Normal("y", x, pm.Data("noise", 1.0), observed=y)
        runs = pmi.sample({"tau": [1, 2], "noise": [0.8, 1.5]}, nuts_sampler="pymc", **QUICK)
        with pytest.warns(pmi.ModelWarning, match="'hyperprior'.*dropped"):
            sweep = runs.multiis.sweep({"tau": [1, 1.3, 1.9], "noise": [0.8, 1.2]})
    variance = sweep["tau"] ** 2 + sweep["noise"] ** 2
    log_m = -0.5 * (3 * np.log(variance) + y @ y / variance)
    assert_within(sweep["log_bf"], log_m - log_m[0, 0], sweep["mcse_log_bf"])
    mean = (sweep["tau"] ** 2 / variance).values[..., None] * y
    assert_within(sweep["mean/x"], mean, sweep["mcse_mean/x"])
    assert list(sweep["mean"].data_vars) == ["x"]
    assert [rv.name for rv in model.free_RVs] == ["parent", "tau", "x"]


def test_a_discrete_variable_with_a_compound_step():
    with pm.Model():
        on = pm.Bernoulli("on", pm.Data("w", 0.5))
        pm.Normal("y", on + pm.Normal("x"), observed=1.8)
        runs = pmi.sample({"w": [0.2, 0.7]}, **QUICK)
        sweep = runs.multiis.sweep({"w": [0.2, 0.35, 0.6]}, quantiles=[])
    w = sweep["w"].values
    off, on = stats.norm.pdf(1.8, [0, 1], np.sqrt(2))
    m = w * on + (1 - w) * off
    assert_within(sweep["log_bf"], np.log(m / m[0]), sweep["mcse_log_bf"])
    assert_within(sweep["mean/on"], w * on / m, sweep["mcse_mean/on"])


@pytest.mark.slow
def test_a_vector_hyperparameter():
    counts = np.array([3, 1, 6])
    grid = np.array([[1, 1, 1], [1.5, 1.2, 2], [2, 1, 2.5]])
    with pm.Model():
        p = pm.Dirichlet("p", pm.Data("alpha", np.ones(3)))
        pm.Multinomial("y", 10, p, observed=counts)
        skeleton = [{"alpha": [1, 1, 1]}, {"alpha": (3, 1, 4)}]
        runs = pmi.sample(skeleton, draws=[1500, 800], **QUICK)
        sweep = runs.multiis.sweep([{"alpha": alpha} for alpha in grid])
    log_m = stats.dirichlet_multinomial.logpmf(counts, grid, 10)
    assert_within(sweep["log_bf"], log_m - log_m[0], sweep["mcse_log_bf"])
    mean = (grid + counts) / (grid + counts).sum(axis=1, keepdims=True)
    assert_within(sweep["mean/p"], mean, sweep["mcse_mean/p"])
    assert list(sweep["extrapolated"]) == [False, True, False]
    assert list(sweep["skeleton/run_draws"]) == [3000, 1600]


def test_a_moving_bound_is_reweighted_in_the_natural_space():
    with pm.Model():
        pm.Normal("y", pm.Uniform("x", 0, pm.Data("h", 1.0)), observed=1.5)
        runs = pmi.sample({"h": [1, 2]}, **QUICK)
        with pytest.warns(pmi.SupportWarning, match=r"\['x'\]"):
            sweep = runs.multiis.sweep({"h": [1, 1.5, 2, 2.5]})
    assert list(sweep["reliable"]) == [True, True, True, False]
    h = sweep["h"].values[:3]
    log_m = np.log((special.ndtr(h - 1.5) - special.ndtr(-1.5)) / h)
    assert_within(sweep["log_bf"][:3], log_m - log_m[0], sweep["mcse_log_bf"][:3])


def test_a_builder_that_branches_and_uses_plain_python():
    def scale(h):
        return 1.5 if h == 1.25 else float(np.sqrt(h))

    def build(h):
        with pm.Model() as model:
            x = pm.Normal("x", 0, scale(h))
            pm.Deterministic("z", x / scale(h))
            pm.Normal("y", x, 1.2 if h == 2 else 1, observed=2.0)
        return model

    runs = pmi.sample({"h": [1, 4]}, model=build, step=pm.Slice, draws=2000, **QUICK)
    with pm.Model() as unrelated:
        sweep = runs.multiis.sweep({"h": [1, 1.25, 2, 3]}, model=build)
    prior = np.array([scale(h) for h in sweep["h"].values])
    variance = prior**2 + [1, 1, 1.44, 1]
    log_m = stats.norm.logpdf(2, 0, np.sqrt(variance))
    assert_within(sweep["log_bf"], log_m - log_m[0], sweep["mcse_log_bf"])
    assert_within(sweep["mean/z"], 2 * prior / variance, sweep["mcse_mean/z"])
    assert not unrelated.named_vars
