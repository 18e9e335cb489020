"""The search needs a gradient, and must have one wherever PyMC does."""

import json

import numpy as np
import pymc as pm
import pytest
from scipy import sparse, special, stats
from scipy.linalg import block_diag

import pymc_multiis as pmi
from pymc_multiis.fallback import GiveWay
from pymc_multiis.model.space import _Maps
from tests.exact import assert_within

GROUP = np.arange(12) % 3
Y = np.random.default_rng(0).normal(3, 1, 12)
NEIGHBOURS = np.eye(12, k=1) + np.eye(12, k=-1)
COMPONENTS = [(0.0, 0.12), (3.0, 0.5)]


# Each gives the effects of the rows, their design, and the prior covariance of `b`.
def rows_of_a_matrix():
    effects = pm.Normal("b", shape=(3, 2))[GROUP, :].sum(axis=1)
    return effects, np.repeat(np.eye(3)[GROUP], 2, axis=1), np.eye(6)


def columns_of_a_matrix():
    effects = pm.Normal("b", shape=(2, 3))[..., GROUP].sum(axis=0)
    return effects, np.tile(np.eye(3)[GROUP], 2), np.eye(6)


def sparse_car():
    effects = pm.CAR("b", np.zeros(12), sparse.csr_matrix(NEIGHBOURS), 0.7, 1.0)
    return effects, np.eye(12), np.linalg.inv(np.diag(NEIGHBOURS.sum(0)) - 0.7 * NEIGHBOURS)


def assert_finds_the_far_mode(build):
    with pm.Model() as model:
        effects, design, covariance = build()
        pm.Normal("y", pm.Normal("mu", 0, 0.15) + effects, 1, observed=Y)
    x = np.column_stack([np.ones(12), design])
    variance = np.linalg.inv(np.linalg.inv(block_diag(0.15**2, covariance)) + x.T @ x)
    draws = np.random.default_rng(1).multivariate_normal(variance @ x.T @ Y, variance, (4, 500))
    fit = {"mu": draws[..., 0], "b": draws[..., 1:].reshape(4, 500, *model["b"].type.shape)}
    grid = {"mu__prior": {"two": pm.NormalMixture.dist([0.5, 0.5], *zip(*COMPONENTS, strict=True))}}
    sweep = pmi.sweep(fit, grid, model=model, var_names="mu", progressbar=False)

    masses, means = [], []
    for centre, sd in COMPONENTS:
        marginal = x @ block_diag(sd**2, covariance) @ x.T + np.eye(12)
        masses.append(stats.multivariate_normal(cov=marginal).logpdf(Y - centre))
        means.append(centre + sd**2 * np.linalg.solve(marginal, Y - centre).sum())
    assert sweep["reliable"].all()
    assert_within(sweep["mean/mu"], special.softmax(masses) @ means, sweep["mcse_mean/mu"])
    return json.loads(sweep.attrs["fallbacks"])


@pytest.mark.parametrize("build", [rows_of_a_matrix, columns_of_a_matrix, sparse_car])
def test_slices_and_sparse_products_keep_the_fast_gradient(build):
    assert assert_finds_the_far_mode(build) == []


def test_the_search_goes_on_where_the_fast_gradient_gives_way(monkeypatch):
    def declining(*_):
        raise GiveWay("not here")

    monkeypatch.setattr(_Maps, "_fast_slope", declining)
    (reason,) = assert_finds_the_far_mode(rows_of_a_matrix)
    assert reason.endswith("not here")
