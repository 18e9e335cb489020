"""Distributions that users define by a function of others, alone or inside a wrapper."""

import numpy as np
import pymc as pm
import pytest
from pymc import dims
from pytensor.graph.traversal import ancestors
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.model.changes import edit
from pymc_multiis.model.graphs.rewriting import INTERPRETED


def shifted(m):
    return pm.CustomDist.dist(m, dist=lambda m, size: 0.1 + pm.LogNormal.dist(m, size=size))


def mixed(m):
    return pm.Mixture.dist([0.8, 0.2], [shifted(m), pm.Normal.dist()])


# A wrapper of m and a constant h, the keyword that h is, and its old and new values.
WRAPPERS = [
    (lambda m, h: (pm.Censored, shifted(m), None, h), "upper", 0.9, 0.95),
    (lambda m, h: (pm.Censored, mixed(m), None, h), "upper", 0.9, 0.95),
    (lambda m, h: (pm.Truncated, shifted(m), None, h), "upper", 0.9, 0.95),
    (lambda m, h: (pm.Mixture, [0.8, 0.2], [shifted(m), pm.Normal.dist(0, h)]), "sigma", 3.0, 4.0),
    (
        lambda m, h: (pm.Mixture, h, [pm.LogitNormal.dist(m), pm.Beta.dist(1, 1)]),
        "w",
        np.array([0.8, 0.2]),
        np.array([0.6, 0.4]),
    ),
]


@pytest.mark.parametrize(("wrapper", "keyword", "old", "new"), WRAPPERS)
def test_a_changed_wrapper_keeps_its_components_parents(wrapper, keyword, old, new):
    def built(h):
        with pm.Model() as model:
            family, *arguments = wrapper(pm.Normal("m"), h)
            family("y", *arguments, observed=[0.3, 0.5, 0.9])
        return model

    # A second edit starts from a copy, whose variables are no longer the first ones.
    ours = edit(edit(built(old), {"m__sigma": 1.0}), {f"y__{keyword}": new})
    assert [var for var in ancestors([ours["y"]]) if var.name == "m"] == [ours["m"]]
    logs = [model.compile_logp(mode=INTERPRETED)({"m": 0.4}) for model in (ours, built(new))]
    np.testing.assert_allclose(*logs, rtol=1e-6)


@pytest.mark.skipif(not hasattr(dims, "CustomDist"), reason="This PyMC has no dims.CustomDist")
@pytest.mark.filterwarnings("ignore::pymc_multiis.MultiISWarning")
@pytest.mark.parametrize("lower", [0.0, None])
def test_a_function_with_dims_is_marked_if_it_makes_an_atom(lower):
    def prior(mu, lengths):
        normal = dims.Normal.dist(mu, 1.0, dim_lengths=lengths)
        return normal if lower is None else normal.clip(lower, 50.0)

    x = stats.truncnorm(-50 if lower is None else -0.5, 50, 0.5).rvs((2, 1000), random_state=0)
    with pm.Model():
        dims.CustomDist("x", dims.as_xtensor(pm.Data("mu", 0.5)), dist=prior)
        assert pmi.evidence({"x": x})["reliable"].item() == (lower is None)
