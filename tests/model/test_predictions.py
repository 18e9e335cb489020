"""Predictions that PyMC draws in a loop, or by a graph of other distributions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.model import plain
from tests.exact import assert_within

FIT = {"m": np.random.default_rng(0).normal(size=(2, 200))}
POSITIVE = 2 / (1 - np.exp(-2)), 6 / (1 - np.exp(-2))


def censored_with_dims(m):
    from pymc import dims

    return dims.Censored("y", dims.Normal.dist(dims.as_xtensor(m), 1.0), lower=0.0)


def by_own_function(m):
    return pm.CustomDist("y", m, random=lambda m, rng=None, size=None: rng.normal(m, size=size))


def series(m):
    return pm.AR("y", [0.5], pt.exp(0 * m), init_dist=pm.Normal.dist(), steps=1)


# A prediction from a standard normal m, and its first two moments.
CASES = {
    "truncated": (lambda m: pm.Truncated("y", pm.Poisson.dist(2 + 0 * m), lower=1), POSITIVE),
    "hurdle": (lambda m: pm.HurdlePoisson("y", 0.7, 2 + 0 * m), 0.7 * np.array(POSITIVE)),
    "dims": (censored_with_dims, (2**0.5 * stats.norm.pdf(0), 1)),
    "own function": (by_own_function, (0, 2)),
    "series": (series, (0, np.array([1, 1.25]))),
}


def predicted(make):
    with pm.Model():
        make(pm.Normal("m"))
        return pmi.sweep(FIT, {"m__sigma": [1.0]}, var_names=["y"], progressbar=False)


@pytest.mark.parametrize("case", CASES)
def test_each_draw_has_random_numbers_of_its_own_and_a_second_call_has_the_same(case):
    make, (mean, square) = CASES[case]
    found = predicted(make)
    assert_within(found["mean/y"], mean, found["mcse_mean/y"])
    assert_within(found["sd/y"], np.sqrt(square - mean**2), found["mcse_sd/y"])
    np.testing.assert_allclose(predicted(make)["mean/y"], found["mean/y"])


@pytest.mark.slow
@pytest.mark.parametrize("case", ["hurdle", "series"])
def test_predictions_do_not_depend_on_when_the_graph_is_compiled(case, monkeypatch):
    means = []
    for seconds in (np.inf, -np.inf):
        monkeypatch.setattr(plain, "_SECONDS_TO_COMPILE", seconds)
        found = predicted(CASES[case][0])
        assert found.attrs["fallbacks"] == "[]"
        means.append(found["mean/y"])
    np.testing.assert_allclose(*means)


def test_the_number_of_values_that_are_drawn_may_be_random():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 40, 2)
    total = pm.Exponential.dist(1.0, size=pm.Poisson.dist(rate)).sum()
    fit = {"rate": np.random.default_rng(0).gamma(40, 0.5, (4, 500))}
    options = {"model": model, "quantities": {"total": total}, "progressbar": False}
    sweep = pmi.sweep(fit, {"rate__alpha": [40, 42]}, **options)
    assert_within(sweep["mean/total"], [20, 21], sweep["mcse_mean/total"])
