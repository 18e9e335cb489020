"""Leaving out along a dimension uses the index into that dimension, and no other."""

import numpy as np
import pymc as pm
import pytest

from pymc_multiis.model.graphs.rewriting import graph_work
from pymc_multiis.model.indexing import indexes_along

SITE, YEAR = np.repeat(np.arange(3), 6), np.tile(np.arange(3), 6)


def found(mean, years):
    with pm.Model(coords={"site": list("ABC"), "year": range(years)}) as model:
        pm.Normal("y", mean(pm.Normal("b", dims=("site", "year"))), observed=np.zeros(18))
    with graph_work():
        return [[i.tolist() for i in indexes_along(model, "y", dim, 18)] for dim in model.coords]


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
