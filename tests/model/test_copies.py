"""A changed copy of a model means what the model does. Draws here are exact."""

from types import SimpleNamespace

import bambi as bmb
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from pymc.model.transform import optimization
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.model.base import Prior, Provenance
from pymc_multiis.model.changes import edit
from pymc_multiis.model.fixing import hold_fixed
from pymc_multiis.model.graphs.rewriting import INTERPRETED
from pymc_multiis.model.source import Source
from tests.exact import as_fit, assert_within

Y = np.array([0.3, 1.2, 2.1, 0.8])


def posterior(scale, weight=1.0):
    """That of mu, if it has a centred normal prior and Y are Normal(mu, 1 / sqrt(weight))."""
    precision = np.asarray(weight) * len(Y) + np.asarray(scale, float) ** -2
    return stats.norm(np.asarray(weight) * Y.sum() / precision, precision**-0.5)


def fit(scale):
    return as_fit(mu=posterior(scale).rvs((4, 1000), random_state=1))


def test_data_in_a_closure_are_swept_beside_a_held_variable():
    with pm.Model() as model:
        w = pm.Data("w", 1.0)
        mu = pm.Normal("mu", 0, pm.HalfNormal("tau"))
        pm.Normal("y", mu, w**-0.5, observed=Y[:2])
        pm.CustomDist(
            "z", mu, logp=lambda v, m: pm.logp(pm.Normal.dist(m, w**-0.5), v), observed=Y[2:]
        )
    runs = pmi.combine([fit(0.5)], {"tau": [0.5], "w": [1.0]}, model=model)
    found = pmi.sweep(runs, {"tau": [0.5], "w": [1.0, 1.5]}, model=model, progressbar=False)
    exact = posterior(0.5, [1.0, 1.5]).mean()
    assert_within(found["mean/mu"].squeeze(), exact, found["mcse_mean/mu"].squeeze())
    assert w.get_value() == 1


def test_holding_a_variable_keeps_the_rest_of_the_model():
    with pm.Model(coords={"k": [1, 2]}, check_bounds=False) as model:
        tau = pm.HalfNormal("tau", pm.HalfNormal("top"), shape=1)
        x = pm.Normal("x", 0, tau, shape=(2, 3), initval=np.ones((2, 3)))
        pm.Deterministic("twice", 2 * x, dims=("k", None))
    held, _ = hold_fixed(model, {"tau": np.array([2.0])})
    assert not held.check_bounds
    assert list(held.named_vars) == ["tau", "x", "twice"]
    assert tuple(held.named_vars_to_dims["twice"]) == ("k", None)
    found = held.compile_logp(mode=INTERPRETED)(held.initial_point())
    assert found == pytest.approx(6 * stats.norm.logpdf(1, 0, 2))


def test_a_bambi_prior_may_have_a_copy_of_the_variables_transform():
    ordered = type(pm.distributions.transforms.ordered)
    with pm.Model() as model:
        pm.Normal("x", [-1, 1], transform=ordered())

    def edited(transform):
        prior = bmb.Prior("Normal", sigma=2, transform=transform)
        return edit(model, {"x__prior": Prior.of("new", prior)})

    found = pm.logp(edited(ordered())["x"], [0.0, 1.0]).eval(mode=INTERPRETED)
    np.testing.assert_allclose(found, stats.norm.logpdf([0, 1], 0, 2))
    with pytest.raises(ValueError, match="a transform that the fitted variable lacks"):
        edited(ordered(positive=True))


@pytest.mark.skipif(int(pm.__version__.split(".")[0]) > 5, reason="PyMC 6 refuses such names")
def test_the_length_of_a_dimension_is_not_the_data_of_that_name():
    with pm.Model(coords={"county": list("abc")}) as model:
        county = pm.Data("county", [0, 1, 2, 0])
        mu = pm.Normal("mu", 0, 2)
        pm.Normal("y", mu + 0 * county, observed=Y)
        pm.Normal("new", mu, dims="county")
    found = pmi.sweep(fit(2), {"mu__sigma": [2.0]}, model=model, var_names=["new"])
    assert_within(found["mean/new"], posterior(2).mean(), found["mcse_mean/new"])
    prior = pm.Normal.dist(0, 2, shape=(model.dim_lengths["county"],))
    edited = edit(model, {"new__prior": Prior.of("wide", prior)})
    density = pm.logp(edited["new"], np.zeros(3)).eval(mode=INTERPRETED)
    np.testing.assert_allclose(density, stats.norm.logpdf(np.zeros(3), 0, 2))


@pytest.mark.parametrize("length", [1, 4])
def test_a_whole_prior_may_know_less_of_its_shape(length):
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=length)
        pm.LogitNormal("y", mu if length == 4 else mu * np.arange(4), 1.0, observed=Y / 3)
    cut = pm.Truncated.dist(pm.StudentT.dist(5, sigma=2), -20, 20)
    edited = edit(model, {"mu__prior": Prior.of("cut", cut)})
    found = edited.compile_logp(edited["y"], mode=INTERPRETED)(edited.initial_point())
    p = Y / 3
    exact = stats.norm.logpdf(np.log(p / (1 - p))) - np.log(p * (1 - p))
    assert found == pytest.approx(exact.sum())


@pytest.mark.skipif(not hasattr(optimization, "freeze_model"), reason="PyMC 5 has no frozen model")
def test_a_frozen_model_is_a_model():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 2), observed=Y)
    with optimization.freeze_model(model):
        found = pmi.sweep(fit(2), {"mu__sigma": [1.0, 2.0]}, progressbar=False)
    assert_within(found["mean/mu"], posterior([1, 2]).mean(), found["mcse_mean/mu"])


def test_observed_data_are_restored_through_a_transposition():
    fitted = xr.DataArray(Y.reshape(2, 2), dims=("row", "k"))
    with pm.Model(coords={"row": range(2), "k": range(2)}) as model:
        data = pmd.Data("data", np.zeros((2, 2)), dims=("row", "k"))
        pmd.Normal("y", pmd.Normal("mu", dims=("k",)), dims=("k", "row"), observed=data)
    idata = xr.DataTree.from_dict({"observed_data": xr.Dataset({"y": fitted.T})})
    restored = Source(SimpleNamespace(model=model, idata=idata), Provenance())({})
    np.testing.assert_array_equal(restored["data"].get_value(), fitted)
