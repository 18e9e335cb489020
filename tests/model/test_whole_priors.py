"""A whole prior means what it would mean to the library that it was written for."""

import json

import bambi as bmb
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.model.base import Prior
from pymc_multiis.model.changes import edit
from pymc_multiis.model.graphs.rewriting import INTERPRETED
from pymc_multiis.model.priors import describe
from tests.exact import assert_within

ORDERED = pm.distributions.transforms.ordered


def density(model, prior, value, name="x"):
    edited = edit(model, {f"{name}__prior": Prior.of("new", prior)})
    return pm.logp(edited[name], value).eval(mode=INTERPRETED)


@pytest.mark.parametrize("family", [pm.Normal, pmd.Normal])
@pytest.mark.parametrize("geos", [2, 3])
def test_a_prior_of_pm_dims_is_laid_out_by_name(family, geos):
    with pm.Model(coords={"geo": range(geos), "channel": range(2)}) as model:
        family("x", 0, 1, dims=("geo", "channel"))
    mu, sigma = np.arange(geos) / 2, 1.0 + np.arange(2 * geos).reshape(2, geos)
    along = pmd.as_xtensor(mu, dims=("geo",))
    value = np.random.default_rng(0).normal(size=(geos, 2))
    found = density(model, pmd.Normal.dist(along, 1), value)
    np.testing.assert_allclose(found, stats.norm.logpdf(value, mu[:, None]))
    prior = pmd.Normal.dist(0, pmd.as_xtensor(sigma, dims=("channel", "geo")))
    np.testing.assert_allclose(density(model, prior, value), stats.norm.logpdf(value, 0, sigma.T))
    # A saved description has no names, so it would be laid out otherwise when it is opened.
    assert describe(Prior.of("new", prior)) == "unknown"
    with pytest.raises(ValueError, match=r"has the dimensions \['week'\]"):
        density(model, pmd.Normal.dist(pmd.as_xtensor(mu, dims=("week",)), 1), value)


def test_the_names_of_an_arrays_dimensions_are_not_dropped_silently():
    with pm.Model(coords={"geo": range(2), "channel": range(2)}):
        pm.Normal("x", dims=("geo", "channel"))
        fit = {"x": np.random.default_rng(0).normal(size=(4, 500, 2, 2))}
        with pytest.warns(pmi.ModelWarning, match="read by position"):
            pmi.sweep(fit, [{"x__mu": xr.DataArray([0, 0.1], dims="geo")}], progressbar=False)


def test_a_transform_in_a_bambi_prior_must_be_the_variables_own():
    with pm.Model() as model:
        pm.Normal("x", [-1, 1], shape=2, transform=ORDERED)
        pm.Normal("free", shape=2)
    prior, value = bmb.Prior("Normal", sigma=2, transform=ORDERED, initval=[0, 1]), np.arange(2.0)
    np.testing.assert_allclose(density(model, prior, value), stats.norm.logpdf(value, 0, 2))
    edited = edit(model, {"x__prior": Prior.of("new", prior)})
    assert edited.rvs_to_transforms[edited["x"]] is ORDERED
    with pytest.raises(ValueError, match="a transform that the fitted variable lacks"):
        density(model, prior, value, "free")


@pytest.mark.parametrize("library", ["bambi", "pymc_extras.prior"])
def test_a_zero_sum_takes_its_length_from_the_variable(library):
    with pm.Model(coords={"h": range(3), "g": range(3)}) as model:
        pm.ZeroSumNormal("x", dims=("h", "g"))
    make, value = pytest.importorskip(library).Prior, np.tile([-1.0, 0.25, 0.75], (3, 1))
    exact = stats.multivariate_normal(cov=2.25 * (np.eye(3) - 1 / 3), allow_singular=True)
    found = density(model, make("ZeroSumNormal", sigma=1.5), value)
    np.testing.assert_allclose(found, exact.logpdf(value))
    if library != "bambi":
        with pytest.raises(ValueError, match="in that order"):
            density(model, make("ZeroSumNormal", sigma=1.5, dims=("g", "h")), value)


def test_an_lkj_prior_may_come_with_its_correlations():
    with pm.Model() as model:
        pm.LKJCholeskyCov("x", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    arguments, value = {"n": 2, "eta": 3, "sd_dist": pm.HalfNormal.dist()}, np.array([1, 0.3, 0.8])
    exact = pm.logp(pm.LKJCholeskyCov.dist(**arguments, compute_corr=False), value)
    found = density(model, pm.LKJCholeskyCov.dist(**arguments), value)
    np.testing.assert_allclose(found, exact.eval(mode=INTERPRETED))


@pytest.mark.filterwarnings("ignore:Implicit conversion", "ignore:For pm.dims, pymc-extras reads")
@pytest.mark.parametrize("xdist", [True, False])
@pytest.mark.parametrize("geos", [2, 3])
def test_a_plain_matrix_in_a_prior_of_pymc_extras_is_laid_out_as_that_library_does(xdist, geos):
    extras = pytest.importorskip("pymc_extras.prior")
    sigma = 1.0 + np.arange(2 * geos).reshape(2, geos)
    prior = extras.Prior("Normal", mu=0, sigma=sigma if xdist else sigma.T, dims=("geo", "channel"))
    with pm.Model(coords={"geo": range(geos), "channel": range(2)}) as model:
        prior.create_variable("x", xdist=xdist)
    assert_same_density(model, prior, np.arange(2.0 * geos).reshape(geos, 2))


def assert_same_density(model, prior, value):
    edited = edit(model, {"x__prior": Prior.of("new", prior)})
    found = []
    for own in (model, edited):
        given = pmd.as_xtensor(value, dims=own["x"].dims) if hasattr(own["x"], "dims") else value
        found.append(pm.logp(own["x"], given).sum().eval(mode=INTERPRETED))
    assert np.isfinite(found[0])
    np.testing.assert_allclose(*found)


def test_the_core_dimensions_of_pymc_extras_are_the_tied_ones():
    extras, dims = pytest.importorskip("pymc_extras.prior"), ("geo", "channel")
    prior = extras.Prior("ZeroSumNormal", sigma=1.5, dims=dims, core_dims=dims)
    with pm.Model(coords={"geo": range(2), "channel": range(2)}) as model:
        prior.create_variable("x", xdist=True)
    assert_same_density(model, prior, np.array([[1.0, -1], [-1, 1]]))
    with pytest.raises(ValueError, match="can tie only the last"):
        density(model, extras.Prior("ZeroSumNormal", sigma=1.0, dims=dims, core_dims="geo"), 0)


def test_pymc_extras_may_have_a_registered_transform_and_a_labelled_tensor(monkeypatch):
    extras = pytest.importorskip("pymc_extras.prior")
    monkeypatch.setitem(extras.CUSTOM_TRANSFORMS, "exp", lambda x: 2 * x)
    with pm.Model(coords={"g": range(2)}) as model:
        pm.Normal("x", dims="g")
    sigma = pmd.as_xtensor(np.array([1.0, 3.0]), dims=("g",))
    prior = extras.Prior("Normal", mu=0, sigma=sigma, dims="g", transform="exp")
    np.testing.assert_allclose(density(model, prior, np.ones(2)), stats.norm.logpdf(1, 0, [2, 6]))


def test_an_asymmetric_laplace_of_preliz_keeps_its_scale():
    pz, value = pytest.importorskip("preliz"), np.array([-1.0, 2.0])
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    for prior in (pz.AsymmetricLaplace(2, 0.5, 3), pz.AsymmetricLaplace(q=0.3, mu=0.5, b=3)):
        np.testing.assert_allclose(density(model, prior, value), prior.logpdf(value), 1e-6)
    with pytest.raises(TypeError, match="Write it for PyMC"):
        density(model, pz.Truncated(prior, -3, 3), value)


def test_a_saved_prior_that_read_data_is_not_frozen_while_they_are_swept():
    with pm.Model() as model:
        scale = pm.Data("s", 2.0)
        pm.Normal("x", 0, scale)
    saved = describe(Prior.of("new", pm.Normal.dist(0.5, 2 * scale)))
    np.testing.assert_allclose(density(model, saved, 1.0), stats.norm.logpdf(1, 0.5, 4))
    with pytest.raises(ValueError, match="depends on 's', but was saved with one value"):
        edit(model, {"x__prior": Prior.of("new", saved), "s": 0.6})


def test_a_saved_bambi_prior_is_laid_out_as_the_given_one():
    with pm.Model(coords={"k_dim": range(2), "response_dim": range(2)}) as model:
        pm.Normal("x", dims=("k_dim", "response_dim"))
    prior, value = bmb.Prior("Normal", mu=np.array([1.0, -1]), sigma=0.5), np.ones((2, 2))
    saved = json.loads(json.dumps(describe(Prior.of("new", prior))))
    exact = stats.norm.logpdf(value, [[1], [-1]], 0.5)
    np.testing.assert_allclose([density(model, own, value) for own in (prior, saved)], [exact] * 2)


def test_a_model_function_may_read_shared_data_but_not_set_them():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.Data("s", 1.0))

    def reading(scale=1.0):
        with pm.Model() as own:
            pm.Normal("x", 0, scale * model["s"])
        return own

    def setting(scale=1.0):
        pm.set_data({"s": scale}, model=model)
        return model

    fit = {"x": np.random.default_rng(0).normal(size=(4, 500))}
    sweep = pmi.sweep(fit, {"scale": [0.5]}, model=reading, progressbar=False)
    assert_within(sweep["sd/x"], 0.5, sweep["mcse_sd/x"])
    with pytest.raises(ValueError, match="sets the data 's'"):
        pmi.sweep(fit, {"scale": [0.5]}, model=setting, progressbar=False)
