"""Mass that is rounded onto a bound, or lies in a tail that no draw reaches, marks its points."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_multiis as pmi
from pymc_multiis.core.defensive import Profiles
from tests.exact import assert_within
from tests.hard_priors import CASES

SHAPE, QUIET = (4, 1000), {"progressbar": False}
ROUNDED = "mass that rounds onto a bound"


def proportion(successes, a):
    """Sweep a uniform prior to Beta(a, a) for ten trials, and give the exact log Bayes factors."""
    with pm.Model():
        pm.Binomial("y", 10, pm.Beta("p", 1, 1), observed=successes)
        fit = {"p": np.random.default_rng(0).beta(1 + successes, 11 - successes, SHAPE)}
        found = pmi.sweep(fit, [{"p__alpha": x, "p__beta": x} for x in a], **QUIET)
    exact = special.betaln(a + successes, a + 10 - successes) - special.betaln(a, a)
    return found, exact - special.betaln(1 + successes, 11 - successes)


def test_a_probability_that_rounds_to_one_is_marked():
    # The shares of the posteriors that lie within 1e-16 of one are 0%, 18% and 71%.
    with pytest.warns(pmi.SupportWarning, match="floating point"):
        found, exact = proportion(10, np.array([0.5, 0.05, 0.01]))
    assert [ROUNDED in reason for reason in found["reason"].values] == [False, True, True]
    assert found["reliable"][0]
    assert_within(found["log_bf"][0], exact[0], found["mcse_log_bf"][0])


@pytest.mark.parametrize("successes", [0, 9])
def test_the_same_prior_is_reliable_where_nothing_rounds(successes):
    found, exact = proportion(successes, np.array([0.5, 0.05]))
    assert found["reliable"].all()
    assert_within(found["log_bf"], exact, found["mcse_log_bf"])


def test_a_grid_is_marked_only_where_mass_rounds_and_refine_does_not_sample_there():
    # At width w the prior is Beta(a, a) with a = 1 / w**2. It loses 0.1% at 2.2, and 6% at 3.5.
    widths = np.geomspace(0.7, 5, 25)
    with pm.Model():
        pm.Binomial("y", 10, pm.Beta("p", 1, 1), observed=10)
        fit = {"p": np.random.default_rng(0).beta(11, 1, SHAPE)}
        with pytest.warns(pmi.SupportWarning, match="floating point"):
            found = pmi.sweep(fit, {"p__width": widths}, **QUIET)
        with pytest.warns(pmi.SearchWarning, match=ROUNDED):
            runs = pmi.refine(fit, {"p__width": [5.0]}, **QUIET)
    marked = np.array([ROUNDED in reason for reason in found["reason"].values])
    assert marked[widths > 3.5].all()
    assert not marked[widths < 2.2].any()
    assert "skeleton_1" not in runs.children


def test_a_rate_that_rounds_to_zero_is_marked():
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 1, 1), observed=[0, 0, 0])
        fit = {"rate": np.random.default_rng(0).exponential(1 / 4, SHAPE)}
        with pytest.warns(pmi.SupportWarning, match="floating point"):
            found = pmi.sweep(fit, {"rate__alpha": [0.001]}, **QUIET)
    assert ROUNDED in found["reason"].item()


@pytest.mark.filterwarnings("ignore::pymc_multiis.WeightWarning")
def test_the_long_tail_of_a_non_centred_scale_is_right_or_marked():
    y, s = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], float)
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        pm.Normal("y", mu + tau * pm.Normal("z", shape=8), s, observed=y)
    # The likelihood of tau, with the rest integrated out. Below this grid it is constant.
    scales = np.exp(np.linspace(-12, 7, 40001))
    v = s**2 + scales[:, None] ** 2
    precision, total = (1 / v).sum(axis=1) + 1 / 25, (y / v).sum(axis=1)
    square = (y**2 / v + np.log(v)).sum(axis=1) + np.log(precision) - total**2 / precision
    likelihood = np.exp((square[0] - square) / 2)

    def masses(prior):
        return likelihood * np.diff(prior.cdf(scales), prepend=0)

    own, shapes = masses(stats.halfcauchy(scale=5)), (0.01, 0.03, 0.5)
    exact = np.log([masses(stats.gamma(a, scale=1 / a)).sum() / own.sum() for a in shapes])
    grid = {"tau__prior": {str(a): pm.Gamma.dist(a, a) for a in shapes}}
    for rng in np.random.default_rng(0).spawn(8):
        at = rng.choice(len(scales), SHAPE, p=own / own.sum())
        mu = rng.normal(total[at] / precision[at], precision[at] ** -0.5)
        z = rng.normal(scales[at, None] * (y - mu[..., None]) / v[at], s / np.sqrt(v[at]))
        found = pmi.sweep({"mu": mu, "tau": scales[at], "z": z}, grid, model=model, **QUIET)
        good = found["reliable"].values
        assert good[-1]
        assert_within(found["log_bf"][good], exact[good], found["mcse_log_bf"][good])


def test_the_neck_of_a_funnel_is_no_long_tail():
    case = CASES["eight_schools"]()
    grid = {"mu__width": [0.5, 2], "tau__width": [0.5, 2]}
    for rng in np.random.default_rng(0).spawn(8):
        found = pmi.sweep(case.fit(rng), grid, model=case.model, var_names="mu", **QUIET)
        assert found["reliable"].all()


def test_a_bound_that_the_model_sets_loses_nothing():
    with pm.Model():
        pm.Normal("y", pm.HalfNormal("x", default_transform=None), observed=0.0)
        fit = {"x": np.abs(np.random.default_rng(0).normal(0, 0.5**0.5, SHAPE))}
        found = pmi.sweep(fit, {"x__sigma": [0.8]}, **QUIET)
    assert found["reliable"].all()
    assert_within(found["log_bf"], np.log(2 / 1.64) / 2, found["mcse_log_bf"])


def test_the_mass_past_a_cliff_is_that_of_an_exponential_tail():
    def laplace(rows):
        return np.where(rows[:, 0] < 4, -np.abs(rows[:, 0]), -np.inf)

    past, mass = Profiles.along(np.eye(1), laplace, np.array([[3.99], [4], [4.01]])).cliffs()
    assert past.item() > 4
    assert mass.item() == pytest.approx(np.exp(-4) / (2 - np.exp(-4)), rel=0.05)
