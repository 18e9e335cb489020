"""Constants that change with a hyperparameter are added, or named as missing."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.model import make_density
from pymc_multiis.model.base import Draws
from pymc_multiis.model.graphs.normalisers import unknown_constant
from tests.exact import as_fit, assert_within


def test_the_constant_of_a_car_prior_follows_its_weights():
    apart, y = np.abs(np.subtract.outer(range(4), range(4))), np.array([0.5, -0.2, 0.3, 1])

    def precision(h):
        links = np.exp(-apart / h) * (apart > 0)
        return np.diag(links.sum(axis=0)) - 0.5 * links

    with pm.Model() as model:
        links = pt.exp(-apart / pm.Data("h", 1.0)) * (apart > 0)
        pm.Normal("y", pm.CAR("x", np.zeros(4), links, 0.5, 1.0), observed=y)
    cov = np.linalg.inv(precision(1) + np.eye(4))
    fit = as_fit(x=np.random.default_rng(1).multivariate_normal(cov @ y, cov, (4, 1000)))
    sweep = pmi.sweep(fit, {"h": [1.3]}, model=model, progressbar=False)
    logs = [
        stats.multivariate_normal(None, np.linalg.inv(precision(h)) + np.eye(4)).logpdf(y)
        for h in (1, 1.3)
    ]
    assert_within(sweep["log_bf"], logs[1] - logs[0], sweep["mcse_log_bf"])


@pytest.mark.parametrize(
    ("define", "missing"),
    [
        (lambda: pm.Beta("x", mu=0.5, sigma=pm.HalfNormal("s", 0.5)), True),
        (lambda: pm.Normal("x", 0, pm.Uniform("s", -1, 2)), True),
        (lambda: pm.Uniform("x", pm.Normal("a", 22, 5), 25), True),
        (lambda: pm.CustomDist("x", 0.5, dtype="int64", logp=lambda v, rate: -rate * abs(v)), True),
        (lambda: pm.Beta("x", mu=pm.Beta("m", 1, 1), nu=pm.HalfCauchy("k", 5)), False),
        (lambda: pm.Normal("x", 0, tau=pm.Gamma("t", 0.001, 0.001)), False),
        (lambda: pm.Poisson("x", pm.Gamma("rate", 2, 1)), False),
    ],
)
def test_a_prior_that_loses_mass_is_named(define, missing):
    with pm.Model() as model:
        rv = define()
    assert (unknown_constant(model, rv) is not None) == missing


def test_a_truncated_family_that_no_width_stretches_keeps_its_bounds():
    with pm.Model() as model:
        pm.Truncated("x", pm.Beta.dist(4, 4), upper=0.4)
    # Twice as wide, that is a uniform distribution between the same bounds.
    draws, point = Draws({"x": np.array([0.01, 0.2, 0.39, 0.5])}), {"x__width": 2.0}
    found = make_density(model, None, [{"x__width": 1.0}]).whole([point], draws)[0]
    np.testing.assert_allclose(found, stats.uniform(0, 0.4).logpdf(draws["x"]), rtol=1e-6)
