"""Log-gamma differences are noise at huge arguments, and no mode. Quadrature gives the answers."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_multiis as pmi
from tests.exact import assert_within

RESIDUALS = np.random.default_rng(3).standard_t(3, 60)
COUNTS = stats.betabinom.rvs(20, 2, 3, size=40, random_state=0)
# Each likelihood in PyMC and in SciPy, given its degrees of freedom or its concentration.
LIKELIHOODS = {
    "Student-t": (
        lambda k: pm.StudentT("y", nu=k, observed=RESIDUALS),
        lambda k: stats.t.logpdf(RESIDUALS, k),
    ),
    "beta-binomial": (
        lambda k: pm.BetaBinomial("y", n=20, alpha=0.4 * k, beta=0.6 * k, observed=COUNTS),
        lambda k: stats.betabinom.logpmf(COUNTS, 20, 0.4 * k, 0.6 * k),
    ),
}


@pytest.mark.parametrize("likelihood", LIKELIHOODS.values(), ids=LIKELIHOODS)
def test_a_heavy_tailed_prior_leads_to_no_false_mode(likelihood):
    observe, log_likelihood = likelihood
    with pm.Model() as model:
        observe(pm.HalfCauchy("k", 1.0))
    logs = np.linspace(-3, 14, 20001)
    terms = log_likelihood(np.exp(logs)[:, None]).sum(axis=1) + logs
    own, *others = (
        special.softmax(terms + stats.halfcauchy.logpdf(np.exp(logs), scale=s)) for s in (1, 0.5, 2)
    )
    draws = np.interp(np.random.default_rng(0).random((4, 1000)), own.cumsum(), logs)
    options = {"model": model, "var_names": [], "progressbar": False}
    quantities = {"log_k": lambda d: np.log(d["k"])}
    sweep = pmi.sweep(
        {"k": np.exp(draws)}, {"k__width": [0.5, 2]}, quantities=quantities, **options
    )
    assert sweep["reliable"].all()
    assert_within(sweep["mean/log_k"], np.array(others) @ logs, sweep["mcse_mean/log_k"])


@pytest.mark.filterwarnings("ignore:.*heavy-tailed weights")
def test_a_negative_binomial_is_exact_at_huge_arguments_and_keeps_its_mass():
    y = np.random.default_rng(0).poisson(5, 30)
    with pm.Model() as model:
        pm.NegativeBinomial("y", mu=5, alpha=pm.math.exp(pm.Normal("x", 0, 5)), observed=y)
    x = np.linspace(-5, 90, 40001)
    alpha = np.exp(np.minimum(x, 15))[:, None]
    terms = stats.nbinom.logpmf(y, alpha, alpha / (alpha + 5)).sum(axis=1)
    own, wider = (special.softmax(terms + stats.norm.logpdf(x, 0, s)) for s in (5, 12))
    assert wider[x > np.log(1e10)].sum() > 0.03
    fit = {"x": np.interp(np.random.default_rng(1).random((4, 1000)), own.cumsum(), x)}
    sweep = pmi.sweep(fit, {"x__sigma": [12.0]}, model=model, progressbar=False)
    # So long a posterior may get a high Pareto k, which is another matter.
    assert "rounds onto a bound" not in sweep["reason"].item()
    assert_within(sweep["mean/x"], wider @ x, sweep["mcse_mean/x"])


def test_huge_arguments_at_the_draws_themselves_are_possible():
    with pm.Model() as model:
        pm.StudentT("z", nu=pm.LogNormal("nu", 23.5, 0.2), observed=0.0)
        pm.Poisson("y", pm.Gamma("mu", 2, 1), observed=[3, 5])
    rng = np.random.default_rng(0)
    fit = {"nu": rng.lognormal(23.5, 0.2, (4, 1000)), "mu": rng.gamma(10, 1 / 3, (4, 1000))}
    sweep = pmi.sweep(fit, {"mu__beta": [4.0]}, model=model, progressbar=False)
    assert sweep["reliable"].all()
    assert_within(sweep["mean/mu"], 10 / 6, sweep["mcse_mean/mu"])
