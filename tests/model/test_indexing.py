"""Leaving out along a dimension uses the index into that dimension, and no other."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_multiis.model.graphs.rewriting import graph_work
from pymc_multiis.model.indexing import index_along

SITE, YEAR = np.repeat(np.arange(3), 6), np.tile(np.arange(3), 6)


def listed(model, dim):
    entries = index_along(model, "y", dim)
    return [] if entries is None else [list(entries.values)]


def found(mean, years):
    with pm.Model(coords={"site": list("ABC"), "year": range(years)}) as model:
        pm.Normal("y", mean(pm.Normal("b", dims=("site", "year"))), observed=np.zeros(18))
    with graph_work():
        return [listed(model, dim) for dim in model.coords]


@pytest.mark.parametrize("years", [3, 4])
@pytest.mark.parametrize(
    ("mean", "sites", "by_year"),
    [
        (lambda b: b[SITE].sum(axis=1), [SITE], []),
        (lambda b: b[SITE - 3].sum(axis=1), [SITE], []),
        (lambda b: b[:, YEAR].sum(axis=0), [], [YEAR]),
        (lambda b: b[SITE, 0], [SITE], []),
        (lambda b: b[SITE, YEAR], [SITE], [YEAR]),
    ],
)
def test_each_index_belongs_to_its_own_axis(mean, sites, by_year, years):
    assert found(mean, years) == [[index.tolist() for index in own] for own in (sites, by_year)]


def test_the_axes_of_an_expression_are_known_only_if_their_lengths_differ():
    assert found(lambda b: b.sum(axis=1)[SITE], years=4) == [[SITE.tolist()], []]
    assert found(lambda b: b.sum(axis=1)[SITE], years=3) == [[], []]


REGION, ORDER = np.array([0, 1, 1, 0, 1, 0]), np.array([5, 1, 3, 0, 4, 2])


def nested(effects, study):
    return pm.Normal("theta", effects[REGION], dims="study")[study]


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(
    ("mean", "regions"),
    [
        (lambda b: nested(b, ORDER), REGION[ORDER]),
        (lambda b: nested(b, pm.Data("index", np.tile(ORDER, 2))), REGION[np.tile(ORDER, 2)]),
        (lambda b: b[REGION][::-1], REGION[::-1]),
        (lambda b: pt.zeros(6)[ORDER].set(b[REGION]), REGION[np.argsort(ORDER)]),
        (lambda b: pt.zeros(6)[ORDER].inc(b[REGION]), REGION[np.argsort(ORDER)]),
        (lambda b: (b[REGION, None] * np.ones(2))[:, 1], REGION),
        (lambda b: b[pm.Data("index", REGION)].reshape((2, -1)).T.ravel(), None),
        (lambda b: b[0].set(0)[REGION], REGION),
        (
            lambda b: (b[REGION, None] * [1, 2])[np.arange(6), pm.Bernoulli("z", 0.5, shape=6)],
            REGION,
        ),
        (lambda b: pt.concatenate([[0], b[:-1].cumsum()])[REGION], REGION),
        (lambda b: b[REGION][:2].set(0), REGION),
        (lambda b: pt.roll(b[REGION], 1), np.roll(REGION, 1)),
        (lambda b: b[0].set(0)[REGION] - b[1 - REGION], None),
        (lambda b: b[REGION].reshape((2, 3)).T.ravel() - b[1 - REGION], None),
        (lambda b: pt.zeros(6)[REGION].inc(b[REGION]), None),
        (lambda b: b.reshape((2, 1))[REGION].ravel(), REGION),
        (lambda b: b[REGION].sum() + pm.Normal("theta", dims="study")[ORDER], None),
        (lambda b: nested(b, pm.Categorical("z", np.ones(6) / 6, shape=6)), None),
    ],
)
def test_an_index_is_followed_through_the_later_ones(mean, regions, missing):
    y = np.zeros(6 if regions is None else len(regions))
    y[2] = np.nan if missing else 0
    with pm.Model(coords={"region": range(2), "study": range(6)}) as model:
        pm.Normal("y", mean(pm.Normal("b", dims="region")), observed=y)
    with graph_work():
        assert listed(model, "region") == ([] if regions is None else [regions.tolist()])
