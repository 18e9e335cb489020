"""Bad input gets an error that names the cause."""

import numpy as np
import pytest
import xarray as xr

import pymc_multiis as pmi
from tests.exact import NormalMeans, as_fit, two_scale_density, two_scale_runs

FAMILY = NormalMeans()


def spoiled(value):
    def density(draws, h):
        result = FAMILY.log_density(draws, h)
        return np.where((h == 1) & (draws["x"][:, 0] == MARKED[0]), value, result)

    return density


MARKED = []


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"hh": [1]}, {}, r"'hh'.*\['h'\]"),
        ({"h": []}, {}, "empty"),
        ({}, {}, "empty"),
        ([], {}, "empty"),
        ([1.0, 2.0], {}, "must name"),
        ({"h": ["1"]}, {}, "real numbers"),
        ({"h": [1, np.nan]}, {}, "finite"),
        ({"h": [[1, 2]]}, {}, "list of points"),
        ([{"h": [1, 2]}], {}, "shape"),
        ({"sd": [1]}, {}, "Rename"),
        ({"h": [1, -1]}, {}, "nan at h = -1"),
        ({"h": 1}, {"var_names": ["y"]}, r"Choose from \['x'\]"),
        ({"h": 1}, {"quantiles": [5, 95]}, "between 0 and 1"),
        ({"h": 1}, {"baseline": 2}, "one point"),
        ({"h": 1}, {"estimator": "bm"}, "pmi.Estimator"),
        ({"h": 1}, {"executor": 2}, "Dask Client"),
        ({"h": 1}, {"log_density": None}, "no model"),
        ({"h": 1}, {"model": object()}, "not both"),
        ({"h": 1}, {"log_density": lambda d, h: d["x"] / h}, "one number per draw"),
        ({"h": 1}, {"log_density": lambda d, h: d["x"].sum() / h}, "one number per draw"),
        ({"h": 1}, {"log_density": lambda d, tau: d["x"]}, "'tau'"),
        ({"h": 1}, {"log_density": lambda d, h: d["xx"]}, "Did you mean 'x'"),
        ({"h": 1}, {"log_density": lambda d, h: FAMILY.log_density(d, 2 * h)}, "not the one"),
        ({"h": 1}, {"quantities": {"x": lambda d: d["x"]}}, "cannot be called 'x'"),
        ({"h": 1}, {"quantities": {"h": lambda d: d["x"]}}, "name of a hyperparameter"),
        ({"h": 1}, {"quantities": {"quantile": lambda d: d["x"]}}, "dimension"),
        ({"h": 1}, {"quantities": {"q": lambda d: d["x"].mean(0)}}, "'q' returned"),
        ({"h": 1}, {"quantities": {"q": lambda d, tau: d["x"]}}, "needs 'tau'"),
    ],
)
def test_bad_arguments_to_sweep(normal_runs, grid, options, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        normal_runs.multiis.sweep(grid, **{"log_density": FAMILY.log_density} | options)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_density_names_its_point_and_draw(normal_runs, value):
    MARKED[:] = [normal_runs["skeleton_2/posterior/x"].values[1, 450, 0]]
    for estimator in (None, pmi.Estimator(stage1=0.5)):
        with pytest.raises(ValueError, match="h = 1, for run 2, chain 1, draw 450"):
            FAMILY.sweep(normal_runs, [0.5, 1], log_density=spoiled(value), estimator=estimator)
    assert FAMILY.sweep(normal_runs, [1], log_density=spoiled(-np.inf))["reliable"].all()


def test_a_density_cannot_change_the_draws(normal_runs):
    def careless(draws, h):
        x = draws["x"]
        x /= h
        return -0.5 * (x**2).sum(axis=1)

    with pytest.raises(ValueError, match="read-only"):
        FAMILY.sweep(normal_runs, [1], log_density=careless)


def test_a_result_too_large_is_refused_before_any_work():
    runs = pmi.combine(
        [{"x": np.ones((1, 4, 200_000))}], {"h": 1}, log_density=lambda d, h: d["x"][:, 0]
    )
    with pytest.raises(MemoryError, match=r"GB.*var_names"):
        runs.multiis.sweep({"h": np.arange(1e6)}, log_density=lambda draws, h: 1 / 0)


def test_a_varying_hyperparameter_cannot_be_left_out():
    with pytest.raises(ValueError, match="leaves out 'b'"):
        two_scale_runs(1).multiis.sweep({"a": 1}, log_density=two_scale_density)


def test_a_hyperparameter_with_no_effect(normal_fits):
    def density(draws, h, unused):
        return FAMILY.log_density(draws, h)

    with pytest.raises(ValueError, match="'unused' has no effect"):
        pmi.combine(
            [*normal_fits] * 2, {"unused": [0, 1], "h": FAMILY.skeleton}, log_density=density
        )
    runs = pmi.combine(normal_fits, {"unused": 0, "h": FAMILY.skeleton}, log_density=density)
    assert FAMILY.sweep(runs, [1], log_density=density)["reliable"].all()
    with pytest.raises(ValueError, match="'unused' has no effect"):
        FAMILY.sweep(runs, {"h": 1, "unused": [0, 1]}, log_density=density)


def with_group(fit, group, **values):
    fit = fit.copy()
    fit[group] = xr.DataTree(xr.Dataset(values))
    return fit


def test_combine_checks_the_fits(normal_fits, tmp_path):
    first, *rest = normal_fits
    labelled = [
        with_group(f, "constant_data", h=h)
        for f, h in zip(normal_fits, FAMILY.skeleton, strict=True)
    ]
    found = pmi.combine(labelled, log_density=FAMILY.log_density).multiis.ratios()
    assert tuple(found["h"]) == FAMILY.skeleton
    (tmp_path / "bad.nc").write_text("not netCDF")
    for fits, message in [
        (normal_fits[:3], "3 fits for 4"),
        (normal_fits[::-1], "order of the skeleton"),
        (labelled[::-1], "made with h = 3.2"),
        ([with_group(f, "observed_data", y=i // 3) for i, f in enumerate(normal_fits)], "data 'y'"),
        ([as_fit(z=first["posterior/x"].values), *rest], "differ in their variables"),
        ([first.isel(x_dim_0=[0, 1]), *rest], "shape"),
        ([xr.DataTree(), *rest], "no posterior"),
        ([tmp_path / "bad.nc", *rest], "damaged"),
        ([first.isel(draw=[0, 1]), *rest], "at least 4 draws"),
    ]:
        with pytest.raises(ValueError, match=message):
            FAMILY.combine(fits)
    with pytest.raises(ValueError, match="Give the skeleton"):
        pmi.combine(normal_fits, log_density=FAMILY.log_density)


def test_the_wrong_tree_or_a_newer_format(normal_runs):
    with pytest.raises(TypeError, match="not runs"):
        xr.DataTree().multiis.ratios()
    with pytest.raises(TypeError, match="not a sweep"):
        pmi.summary(xr.DataTree())
    for tree, use in (
        (normal_runs.copy(), lambda tree: tree.multiis.overlap()),
        (FAMILY.sweep(normal_runs, 1), pmi.summary),
    ):
        tree.attrs["multiis_format"] = 2
        with pytest.raises(ValueError, match="Upgrade"):
            use(tree)
