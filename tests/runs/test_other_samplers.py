"""Fits made elsewhere, each for real."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_multiis as pmi
from tests.exact import NormalMeans, assert_within

FAMILY = NormalMeans()
SKELETON = [0.8, 1.6]
QUICK = {"chains": 2, "cores": 1, "tune": 400, "progressbar": False, "quiet": True}


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, pm.Data("h", 1.0), shape=5), observed=FAMILY.y)
    return model


def fit_each(model, sample):
    fits = []
    with model:
        for seed, h in enumerate(SKELETON):
            pm.set_data({"h": h})
            fits.append(sample(seed))
    return fits


def check(runs, **density):
    sweep = runs.multiis.sweep({"h": 1.2}, **density)
    assert_within(sweep["log_bf"], FAMILY.log_m(1.2) - FAMILY.log_m(0.8), sweep["mcse_log_bf"])
    assert_within(sweep["mean/x"], FAMILY.posterior(1.2).mean(), sweep["mcse_mean/x"])
    return sweep


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_nuts_through_pymc(model, sampler):
    fits = fit_each(model, lambda seed: pm.sample(nuts_sampler=sampler, random_seed=seed, **QUICK))
    check(pmi.combine(fits, model=model), model=model)
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0, pm.Data("h", 1.0), shape=5), 1.1, observed=FAMILY.y)
        with pytest.raises(ValueError, match="sampler's stored density"):
            pmi.combine(fits)
    if sampler == "pymc":
        with model:
            pm.compute_log_likelihood(fits[1], progressbar=False)
            pm.stats.compute_log_prior(fits[1], progressbar=False)
        sweep = pmi.MultiIS(fits[1]).power_scale(prior_power=1.2, likelihood_power=1)
        exact = FAMILY.posterior(1.6 / np.sqrt(1.2)).mean()
        assert_within(sweep["mean/x"], exact, sweep["mcse_mean/x"])


def test_nuts_fits_with_one_seed_are_reported(model):
    fits = fit_each(model, lambda seed: pm.sample(nuts_sampler="pymc", random_seed=1, **QUICK))
    with pytest.warns(pmi.RunWarning, match="share a random seed"):
        pmi.combine(fits, model=model)


def test_nutpie_directly(model):
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    fits = [
        nutpie.sample(compiled.with_data(h=h), chains=2, seed=seed + 1, progress_bar=False)
        for seed, h in enumerate(SKELETON)
    ]
    check(pmi.combine(fits, {"h": SKELETON}, model=model), model=model)
    with pytest.raises(ValueError, match="sampler's stored density in run 1"):
        pmi.combine(fits, {"h": [0.8, 1.7]}, model=model)


def test_a_reused_metropolis_step_tunes_afresh_at_each_point(model):
    with model:
        options = {"step": pm.Metropolis(), "draws": 3000, "random_seed": 1} | QUICK
        runs = pmi.sample({"h": SKELETON}, **options)
        alone = pmi.sample({"h": SKELETON[1]}, **options)
    check(runs, model=model)
    np.testing.assert_array_equal(runs["skeleton_1/posterior/x"], alone["skeleton_0/posterior/x"])


def test_numpyro_through_a_log_density():
    import jax
    import numpyro
    from numpyro import distributions

    def program(h):
        x = numpyro.sample("x", distributions.Normal(0, h).expand([5]))
        numpyro.sample("y", distributions.Normal(x), obs=FAMILY.y)

    def log_density(draws, h):
        return distributions.Normal(0, h).log_prob(draws["x"]).sum(axis=1)

    kernel = numpyro.infer.NUTS(program)
    mcmc = numpyro.infer.MCMC(
        kernel, num_warmup=300, num_samples=2000, progress_bar=False, jit_model_args=True
    )
    fits = []
    for seed, h in enumerate(SKELETON):
        mcmc.run(jax.random.PRNGKey(seed), h)
        fits.append(mcmc.get_samples(group_by_chain=True))
    check(pmi.combine(fits, {"h": SKELETON}, log_density=log_density), log_density=log_density)


def test_bambi_with_a_swept_prior_scale():
    import bambi

    data = pd.DataFrame({"x": [1.0, 2, 3, 4, 5], "y": FAMILY.y})

    def formula(scale, centred=False):
        priors = {
            "Intercept": bambi.Prior("Normal", mu=0, sigma=3),
            "x": bambi.Prior("Normal", mu=0, sigma=scale),
            "sigma": 1.0,
        }
        model = bambi.Model("y ~ x", data, priors=priors, center_predictors=centred)
        model.build()
        return model

    def build(scale, centred=False):
        return formula(scale, centred).backend.model

    fits = [
        formula(s).fit(random_seed=i, omit_offsets=False, **QUICK) for i, s in enumerate([0.4, 1])
    ]
    runs = pmi.combine(fits, {"scale": [0.4, 1]}, model=build)
    sweep = runs.multiis.sweep({"scale": [0.4, 0.7]}, model=build)
    marginals = (9 + s**2 * np.outer(data["x"], data["x"]) + np.eye(5) for s in (0.4, 0.7))
    log_m = np.array([stats.multivariate_normal(cov=cov).logpdf(FAMILY.y) for cov in marginals])
    assert_within(sweep["log_bf"], log_m - log_m[0], sweep["mcse_log_bf"])
    centred = formula(1, centred=True).fit(random_seed=1, **QUICK)
    options = {"model": lambda scale: build(scale, centred=True)}
    sweep = pmi.combine([centred], {"scale": 1}, **options).multiis.sweep({"scale": 1}, **options)
    assert sweep["mean/Intercept"].item() == pytest.approx(
        centred.posterior["Intercept"].mean().item()
    )
