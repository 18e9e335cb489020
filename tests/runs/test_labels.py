"""Labelled arrays are matched by label, or refused. Draws here are exact."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_multiis as pmi
from tests.exact import NormalMeans, assert_within

Y, SITES = NormalMeans.y, list("abcde")
POINTS = np.array([[1, 1, 1, 1, 1], [1.5, 1, 1, 1.1, 1.25]])
SAMPLING = {"chains": 1, "draws": 20, "tune": 20, "nuts_sampler": "pymc", "progressbar": False}


def build(sites=SITES):
    with pm.Model(coords={"site": sites}) as model:
        x = pm.Normal("x", 0, pm.Data("h", np.ones(5), dims="site"), dims="site")
        pm.Normal("y", x, pm.Data("noise", np.ones(5), dims="site"), observed=Y, dims="site")
    return model


def log_density(draws, h):
    return stats.norm.logpdf(draws["x"], 0, h).sum(axis=1)


def fits(orders=(SITES, SITES)):
    rng = np.random.default_rng(1)
    for h, order in zip(POINTS, orders, strict=True):
        x = NormalMeans().chains(rng, h, shape=(2, 1000))
        groups = {
            "posterior": xr.Dataset({"x": (("chain", "draw", "site"), x)}, {"site": SITES}),
            "constant_data": xr.Dataset({"h": ("site", h)}, {"site": SITES}),
        }
        yield xr.DataTree.from_dict({name: g.sel(site=order) for name, g in groups.items()})


@pytest.mark.parametrize("skeleton", [None, [{"h": h} for h in POINTS]])
@pytest.mark.parametrize("use_model", [False, True])
def test_recorded_arrays_follow_their_labels(skeleton, use_model):
    density = {"model": build()} if use_model else {"log_density": log_density}
    orders = (list("baced") if use_model else SITES, SITES[::-1])
    ratios = pmi.combine(list(fits(orders)), skeleton, **density).multiis.ratios()
    np.testing.assert_array_equal(ratios["h"], POINTS)
    exact = stats.norm.logpdf(Y, 0, np.hypot(1, POINTS)).sum(axis=1)
    assert_within(ratios["log_bf"], exact - exact[0], ratios["mcse_log_bf"])


def test_a_labelled_value_is_not_read_by_position():
    runs = pmi.combine(list(fits()), log_density=log_density)
    options = {"log_density": log_density, "progressbar": False}
    series = pd.Series(POINTS[1], SITES)[::-1]
    for value in (series, series.to_xarray()):
        with pytest.raises(ValueError, match="'h' has labels"):
            runs.multiis.sweep([{"h": value}], **options)
        with pytest.raises(ValueError, match="'h' has labels"):
            runs.multiis.sweep([{"h": POINTS[1]}], baseline={"h": value}, **options)
    sweep = runs.multiis.sweep([{"h": pd.Series(POINTS[1])}], **options)
    np.testing.assert_array_equal(sweep["h"], POINTS[1:])


def test_other_labels_than_the_models_are_refused():
    with pytest.raises(ValueError, match=r"labels of 'site'.*\['a', 'f'\]"):
        pmi.combine(list(fits()), model=build(list("bcdef")))
    first, second = fits()
    with pytest.raises(ValueError, match="same labels, or none"):
        pmi.combine(
            [first, {"x": second["posterior/x"].values}], [{"h": h} for h in POINTS], model=build()
        )


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_a_store_keeps_dates_and_refuses_shifted_ones(tmp_path, zone):
    dates, point = pd.date_range("2020", periods=6, tz=zone), [{"h": POINTS[0]}]
    first, again = (
        pmi.sample(point, model=build(dates[:5]), store=tmp_path, **SAMPLING) for _ in "12"
    )
    xr.testing.assert_equal(first["skeleton_0/posterior/x"], again["skeleton_0/posterior/x"])
    with pytest.raises(ValueError, match="labels of 'site'"):
        pmi.sample(point, model=build(dates[1:]), store=tmp_path, **SAMPLING)


def test_a_resampled_fit_has_the_models_own_labels():
    dates = pd.date_range("2020", periods=5, tz="UTC")
    labelled = [
        xr.DataTree.from_dict(
            {"posterior": fit["posterior"].to_dataset().assign_coords(site=dates)}
        )
        for fit in fits()
    ]
    with build(dates):
        fit = pmi.combine(labelled, [{"h": h} for h in POINTS]).multiis.resample(
            {"h": POINTS[0]}, random_seed=1
        )
        y = pm.sample_posterior_predictive(fit, var_names=["y"], random_seed=1, progressbar=False)
    noise = y.posterior_predictive["y"].values - fit.posterior["x"].values
    assert_within(noise.std(), 1, (2 * noise.size) ** -0.5)
