"""Where PyMC 5 computes a density wrongly, our answer is right or marked. Draws are exact."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_multiis as pmi
from pymc_multiis.analyses.hyperpriors import read_hyperprior
from pymc_multiis.model.graphs.normalisers import unknown_constant
from pymc_multiis.model.graphs.rewriting import INTERPRETED
from tests.exact import assert_within
from tests.model.test_whole_priors import density

# Each is written with whole numbers, or with the same numbers as floats.
WRITTEN = {
    "half t": lambda n: pm.HalfStudentT.dist(n(3), n(25)),
    "half t in two bytes": lambda n: pm.HalfStudentT.dist(n(3), n(200)),
    "triangular": lambda n: pm.Triangular.dist(n(-20), n(20), n(0)),
    "uniform": lambda n: pm.Uniform.dist(n(-100), n(100)),
    "beta": lambda n: pm.Beta.dist(n(70), n(70)),
    "laplace": lambda n: pm.Laplace.dist(n(0), n(100)),
    "ex-Gaussian": lambda n: pm.ExGaussian.dist(n(0), n(20), nu=n(3)),
    "truncated": lambda n: pm.Truncated.dist(pm.Laplace.dist(n(0), n(100)), n(-100), n(100)),
    "mixture": lambda n: pm.Mixture.dist(
        [0.5, 0.5], [pm.Laplace.dist(n(0), n(b)) for b in (1, 99)]
    ),
    "von Mises": lambda n: pm.VonMises.dist(n(0), n(100)),
    "shifted": lambda n: pm.HalfStudentT.dist(n(3), n(25)) - n(1),
}


@pytest.mark.parametrize("write", WRITTEN.values(), ids=WRITTEN)
def test_a_new_prior_means_the_same_in_whole_numbers(write):
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    value = np.array([0.3, 0.6])
    exact = pm.logp(write(np.float64), value).eval(mode=INTERPRETED)
    np.testing.assert_allclose(density(model, write(int), value), exact, 1e-5)


def test_a_hyperprior_means_the_same_in_whole_numbers():
    found = read_hyperprior("h", pm.Triangular.dist(-20, 20, 0), 9).values
    exact = read_hyperprior("h", stats.triang(0.5, -20, 40), 9).values
    np.testing.assert_allclose(found, exact, atol=1e-4)


def right_or_marked(sweep, exact, why):
    if sweep["reliable"].all():
        assert_within(sweep["log_bf"], exact, sweep["mcse_log_bf"])
    else:
        assert pm.__version__.startswith("5.")
        assert "missing normalising constant" in str(sweep["reason"].values)
        assert why


def swept(model, fit, prior):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sweep = pmi.sweep(fit, {"x__prior": {"new": prior}}, model=model, progressbar=False)
    return sweep, " ".join(str(own.message) for own in caught)


def test_a_fitted_prior_that_overflows_has_no_reliable_bayes_factor():
    with pm.Model() as model:
        pm.Normal("y", pm.Triangular("x", -20, 20, 0), observed=9.0)
    # Far from its peak and its ends, the posterior has the density (20 - x) N(x; 9, 1) / 11.
    grid = np.linspace(1, 17, 20001)
    weights = (20 - grid) * stats.norm.pdf(grid, 9)
    fit = {"x": np.random.default_rng(0).choice(grid, (4, 1000), p=weights / weights.sum())}
    sweep, said = swept(model, fit, pm.Uniform.dist(-20.0, 20.0))
    right_or_marked(sweep, np.log(400 / 11 / 40), "write 25.0 for 25" in said)


def test_a_truncated_wald_has_its_constant_or_is_marked():
    with pm.Model() as model:
        pm.Poisson("y", pm.Exponential("x", 1.0), observed=1)
    fit = {"x": np.random.default_rng(0).gamma(2, 0.5, (4, 1000))}
    wald = stats.invgauss(1, scale=3)
    mass = integrate.quad(lambda x: wald.pdf(x) * x * np.exp(-x), 0, 2)[0] / wald.cdf(2)
    sweep, said = swept(model, fit, pm.Truncated.dist(pm.Wald.dist(mu=3.0, lam=3.0), 0.0, 2.0))
    right_or_marked(sweep, np.log(4 * mass), "computes wrongly" in said)


def test_a_wald_hyperprior_has_its_quantiles_or_is_refused():
    prior = pm.Wald.dist(mu=3.0, lam=3.0)
    if pm.__version__.startswith("5."):
        with pytest.raises(ValueError, match="frozen SciPy distribution"):
            read_hyperprior("h", prior, 9)
    else:
        exact = read_hyperprior("h", stats.invgauss(1, scale=3), 9).values
        np.testing.assert_allclose(read_hyperprior("h", prior, 9).values, exact, 1e-4)


@pytest.mark.parametrize("sigma", [10, 25])
def test_a_fit_of_a_distorted_prior_is_refused_and_no_other(sigma):
    with pm.Model() as model:
        x = pm.HalfStudentT("x", nu=3, sigma=sigma)
        pm.Normal("other")
    rng = np.random.default_rng(0)
    fit = {"x": sigma * np.abs(rng.standard_t(3, (4, 1000))), "other": rng.normal(size=(4, 1000))}
    exact = stats.t.logpdf(30, 3, scale=sigma) + np.log(2)
    options = {"model": model, "var_names": "other", "progressbar": False}
    assert pmi.sweep(fit, {"other__sigma": [0.5]}, **options)["reliable"].all()
    if np.isclose(pm.logp(x, 30.0).eval(mode=INTERPRETED), exact):
        sweep = pmi.sweep(fit, {"x__width": [0.5]}, **options)
        assert_within(sweep["log_bf"], 0, sweep["mcse_log_bf"])
        assert pmi.evidence(fit, model=model)["reliable"]
    else:
        assert sigma == 25
        with pytest.raises(ValueError, match=r"write 25\.0 for 25, and sample again"):
            pmi.sweep(fit, {"x__width": [0.5]}, **options)


@pytest.mark.parametrize(
    "write",
    [
        lambda mu: pm.Wald.dist(mu, 5.0),
        lambda mu: pm.Mixture.dist([0.5, 0.5], [pm.Wald.dist(mu, 5.0), pm.Exponential.dist(1.0)]),
        lambda mu: pm.CustomDist.dist(mu, dist=lambda m, size: 0.2 + pm.Wald.dist(m, 5, size=size)),
    ],
)
def test_a_wald_lacks_its_constant_only_if_it_is_censored_on_pymc_5(write):
    with pm.Model() as model:
        mu = pm.HalfNormal("mu")
        censored = pm.Censored("censored", write(mu), None, 2.0, observed=[1.0, 2.0])
        plain = model.register_rv(write(mu), "plain", observed=1.0)
    assert bool(unknown_constant(model, censored)) == pm.__version__.startswith("5.")
    assert unknown_constant(model, plain) is None
