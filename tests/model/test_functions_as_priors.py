"""A whole prior that is a function of distributions has that function's density."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.model.base import Prior
from pymc_multiis.model.changes import edit
from pymc_multiis.model.graphs.normalisers import unknown_constant
from pymc_multiis.model.graphs.probing import Probe
from tests.exact import assert_within
from tests.model.families import COV

JOINT = stats.multivariate_normal(np.zeros(2), COV)
# The prior, and its log density for rows of two elements.
FUNCTIONS = {
    "scaled by a vector": (
        lambda: stats.beta(2, 2, scale=[1, 3.0]),
        stats.beta(2, 2, scale=[1, 3.0]).logpdf,
    ),
    "shifted and joint": (lambda: 1 + pm.MvNormal.dist(0, COV), lambda x: JOINT.logpdf(x - 1)),
    "correlated lognormal": (
        lambda: pt.exp(pm.MvNormal.dist(0, COV)),
        lambda x: JOINT.logpdf(np.log(x)) - np.log(x).sum(axis=-1),
    ),
    "a walk": (
        lambda: 1 + pm.GaussianRandomWalk.dist(0, 1, init_dist=pm.Normal.dist(), shape=2),
        lambda x: stats.norm.logpdf(np.diff(x, prepend=1)),
    ),
    "stacked": (
        lambda: pt.stack([pm.Normal.dist(0, 2), pm.Normal.dist(1, 3)]),
        stats.norm([0, 1], [2, 3]).logpdf,
    ),
    "censored": (lambda: pm.Censored.dist(pm.Normal.dist(), -3, 3), stats.norm.logpdf),
}


@pytest.mark.parametrize("shape", [(2,), (3, 2), (2, 2)])
@pytest.mark.parametrize("case", FUNCTIONS)
def test_the_density_is_that_of_the_function(case, shape):
    with pm.Model() as model:
        pm.Normal("x", shape=shape)
    prior, exact = FUNCTIONS[case]
    x = np.random.default_rng(0).uniform(0.2, 0.9, shape)
    edited = edit(model, {"x__prior": Prior.of(case, prior())})
    assert Probe(edited, edited["x"]).log_density(x[None]) == pytest.approx(exact(x).sum())
    assert (unknown_constant(edited, edited["x"]) is not None) == (case == "censored")


def test_a_sweep_to_a_function_of_a_joint_distribution():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 2, shape=2), 2, observed=np.zeros(2))
    fit = {"x": np.random.default_rng(0).normal(0, 2**0.5, (4, 1000, 2))}
    priors = {"shifted": 1 + pm.MvNormal.dist(0, 2 * np.eye(2))}
    sweep = pmi.sweep(fit, {"x__prior": priors}, model=model, progressbar=False)
    log_bf = 2 * (stats.norm.logpdf(0, 1, 6**0.5) - stats.norm.logpdf(0, 0, 8**0.5))
    assert_within(sweep["mean/x"], 2 / 3, sweep["mcse_mean/x"])
    assert_within(sweep["log_bf"], log_bf, sweep["mcse_log_bf"])


def test_a_joint_prior_and_the_prior_of_one_element_do_not_mix():
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    joint, single = Prior.of("a", 1 + pm.MvNormal.dist(0, COV)), Prior.of("b", pm.Normal.dist())
    with pytest.raises(ValueError, match="ties several elements"):
        edit(model, {"x[0]__prior": joint})
    with pytest.raises(ValueError, match=r"independent elements|are tied"):
        edit(model, {"x__prior": joint, "x[0]__prior": single})
