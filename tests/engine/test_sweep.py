"""Sweeps from a plain density: exact answers, invariances and the shape of the result."""

import subprocess
import sys
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.core import arrays
from tests.exact import (
    Inclusion,
    NormalMeans,
    PoissonRates,
    as_fit,
    assert_same,
    assert_within,
    two_scale_density,
    two_scale_runs,
)

FAMILY = NormalMeans()
GRID = np.array([0.5, 0.8, 1.2, 2.0, 3.0])
seeded = settings(max_examples=8, deadline=None, derandomize=True, database=None)


def test_import_loads_no_pymc_and_a_plain_density_needs_none():
    code = """
import sys, warnings, numpy as np, xarray as xr, pandas, scipy.optimize, scipy.spatial, scipy.fft
before = (list(warnings.filters), np.geterr(), dict(xr.get_options()))
import pymc_multiis as pmi
assert before == (list(warnings.filters), np.geterr(), dict(xr.get_options()))
x = np.random.default_rng(0).normal(size=(2, 500))
density = lambda draws, m: -0.5 * (draws["x"] - m) ** 2
runs = pmi.combine([{"x": x}], {"m": 0}, log_density=density)
runs.multiis.sweep({"m": 0.1}, log_density=density)
assert not {"pymc", "pytensor"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("family", [NormalMeans(), PoissonRates(), Inclusion()])
def test_a_sweep_agrees_with_closed_forms(family):
    runs = family.combine(family.fits(np.random.default_rng(2), rho=0.5))
    grid = np.linspace(family.skeleton[0], family.skeleton[-1], 6)
    sweep = family.sweep(runs, grid, quantiles=[0.1], baseline={"h": grid[2]})
    exact = family.posterior(grid)
    assert sweep["reliable"].all()
    assert_within(sweep["log_bf"], family.log_m(grid) - family.log_m(grid[2]), sweep["mcse_log_bf"])
    assert_within(sweep["mean/x"], exact.mean(), sweep["mcse_mean/x"])
    assert_within(sweep["sd/x"], exact.std(), sweep["mcse_sd/x"])
    if not isinstance(family, Inclusion):
        assert_within(sweep["quantile/x"][..., 0], exact.ppf(0.1), sweep["mcse_quantile/x"][..., 0])
    np.testing.assert_allclose(sweep["variance/by_run"].sum("skeleton"), sweep["mcse_log_bf"] ** 2)


def test_geobayes_estimates_are_reproduced(data_folder):
    sites = pd.read_csv(data_folder / "data/root_rot.csv")[["Xcoord", "Ycoord"]].to_numpy()
    distance = np.linalg.norm(sites[:, None] - sites, axis=2)

    def log_density(draws, phi, omega):
        r = np.minimum(distance / phi, 1)
        c = 1 - 1.5 * r + 0.5 * r**3 + omega * np.eye(100) + 100
        squares = np.sum(draws["z"] @ np.linalg.inv(c) * draws["z"], axis=1)
        return -0.5 * np.linalg.slogdet(c)[1] - 50.5 * np.log1p(squares)

    stored = np.load(data_folder / "reference/root_rot_draws.npz")
    expected = pd.read_csv(data_folder / "reference/root_rot_draws_estimates.csv")
    skeleton = pd.DataFrame({name: stored[name] for name in ("phi", "omega")})
    runs = pmi.combine([{"z": z[None]} for z in stored["z"]], skeleton, log_density=log_density)
    with pytest.warns(pmi.MultiISWarning):  # A hundred draws per run are few.
        sweep = runs.multiis.sweep(
            expected[["phi", "omega"]],
            log_density=log_density,
            var_names=[],
            baseline={"phi": 200, "omega": 2},
            estimator=pmi.Estimator(stage1=0.8, se="bm"),
        )
    for name in ("log_bf", "mcse_log_bf"):
        np.testing.assert_allclose(sweep[name], expected[name], rtol=0, atol=1e-6)


def test_a_million_at_one_skeleton_point_shifts_that_point_alone(normal_fits, normal_runs):
    def shifted(draws, h):
        return FAMILY.log_density(draws, h) + 1e6 * (h == 0.8)

    runs = pmi.combine(normal_fits, {"h": FAMILY.skeleton}, log_density=shifted)
    sweep = FAMILY.sweep(runs, GRID, log_density=shifted)
    sweep["log_bf"] = sweep["log_bf"] - 1e6 * (GRID == 0.8)
    assert_same(sweep, FAMILY.sweep(normal_runs, GRID), rtol=1e-6)


@seeded
@given(order=st.permutations(range(4)), shuffle=st.permutations(range(5)))
def test_the_order_of_runs_and_points_is_immaterial(normal_fits, normal_runs, order, shuffle):
    runs = FAMILY.combine([normal_fits[i] for i in order], [FAMILY.skeleton[i] for i in order])
    points = [{"h": GRID[i]} for i in shuffle]
    sweep = runs.multiis.sweep(points, log_density=FAMILY.log_density, baseline={"h": 0.4})
    expected = FAMILY.sweep(normal_runs, GRID).isel(h=list(shuffle))
    for path in ("log_bf", "mcse_log_bf", "pareto_k", "mean/x", "mcse_sd/x", "mcse_quantile/x"):
        np.testing.assert_allclose(sweep[path], expected[path], rtol=1e-6)


@seeded
@given(elements=st.integers(2_000, 100_000))
def test_block_sizes_are_immaterial(normal_runs, elements):
    options = {"quantities": {"z": lambda draws, h: draws["x"][:, :2] / h}}
    with mock.patch.object(arrays, "BLOCK_ELEMENTS", elements):
        moving = FAMILY.sweep(normal_runs, GRID, **options)
        fixed = FAMILY.sweep(normal_runs, GRID)
    assert_same(moving, FAMILY.sweep(normal_runs, GRID, **options))
    assert_same(fixed, FAMILY.sweep(normal_runs, GRID))


@seeded
@given(offset=st.floats(-1e4, 1e4), slope=st.floats(-100, 100))
def test_terms_common_to_all_points_are_immaterial(normal_runs, offset, slope):
    def density(draws, h):
        return FAMILY.log_density(draws, h) + offset + slope * draws["x"][:, 0] ** 3

    sweep = FAMILY.sweep(normal_runs, GRID, log_density=density)
    assert_same(sweep, FAMILY.sweep(normal_runs, GRID), rtol=1e-6)


def test_quantities_may_read_the_point_and_a_constant_has_no_error(normal_runs):
    quantities = {
        "z": lambda draws, **point: draws["x"] / point["h"],
        "positive": lambda draws, column=2: draws["x"][:, column] > 0,
        "constant": lambda draws: np.full(len(draws["x"]), 0.1),
    }
    sweep = FAMILY.sweep(normal_runs, GRID, var_names="~x", quantities=quantities)
    exact = FAMILY.posterior(GRID)
    assert list(sweep["mean"].data_vars) == list(quantities)
    assert_within(sweep["mean/z"], exact.mean() / GRID[:, None], sweep["mcse_mean/z"])
    assert_within(sweep["mean/positive"], exact.sf(0)[:, 2], sweep["mcse_mean/positive"])
    assert (sweep["mean/constant"] == 0.1).all()
    for group in ("mcse_mean", "sd", "mcse_sd", "mcse_quantile"):
        assert (sweep[group]["constant"] == 0).all()


def test_two_hyperparameters_with_every_route_to_stage_one():
    grid = {"b": [1.0, 2.0], "a": [0.9, 1.4, 2.2]}
    scale = np.array([[[a, a, b, b, b] for a in grid["a"]] for b in grid["b"]])
    exact = stats.norm.logpdf(FAMILY.y, 0, np.hypot(1, scale)).sum(axis=-1) - FAMILY.log_m(0.8)
    scores = []
    for seed in (1, 3, 5, 7):
        runs, other = two_scale_runs(seed), two_scale_runs(seed + 1, values=(2.5, 0.8, 1.4))
        for choices in ({}, {"stage1": 0.6}, {"stage1": other, "weights": "inverse_distance"}):
            estimator = pmi.Estimator(**choices)
            sweep = runs.multiis.sweep(
                grid, log_density=two_scale_density, estimator=estimator, quantiles=[]
            )
            scores.append((sweep["log_bf"] - exact) / sweep["mcse_log_bf"])
    assert sweep["mean/x"].dims == ("b", "a", "x_dim_0")
    assert_within(np.reshape(scores, (4, -1)).mean(axis=0), 0, 1 / np.sqrt(4))
    ratios = runs.multiis.ratios(estimator=estimator, baseline={"a": 2.5, "b": 2.5})
    np.testing.assert_allclose(ratios["log_bf"][0], other.multiis.ratios()["log_bf"][4])


def test_ratios_overlap_and_run_need_no_model(normal_runs, normal_fits):
    import arviz as az

    ratios = normal_runs.multiis.ratios(baseline={"h": 1.6})
    sweep = FAMILY.sweep(normal_runs, FAMILY.skeleton, baseline={"h": 1.6})
    for name in ("log_bf", "mcse_log_bf"):
        np.testing.assert_allclose(ratios[name], sweep[name], atol=1e-9)
    np.testing.assert_allclose(np.diag(ratios["cov_log_bf"]), ratios["mcse_log_bf"] ** 2)
    np.testing.assert_allclose(pmi.MultiIS(normal_runs).overlap().sum("other_skeleton"), 1)
    table = az.summary(normal_runs.multiis.run(1), round_to="none")
    np.testing.assert_allclose(table["mean"], normal_fits[1]["posterior/x"].mean(["chain", "draw"]))


def test_a_sweep_never_holds_grid_by_draws(normal_runs):
    import tracemalloc

    tracemalloc.start()
    with mock.patch.object(arrays, "BLOCK_ELEMENTS", 400_000):
        FAMILY.sweep(normal_runs, np.linspace(0.5, 3, 3000), quantiles=[])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000 * 8000 / 2


@pytest.mark.parametrize(
    "typed",
    [
        range(1, 4),
        (3, 1, 2, 2),
        np.array([1, 2, 3], "int32"),
        [np.float32(1), np.int8(2), 3.0],
        pd.Series([2, 3, 1], index=[7, 1, 4]),
        xr.DataArray([1.0, 2, 3], dims="anything"),
        {1, 2, 3},
    ],
)
def test_a_grid_as_people_type_it(normal_runs, typed):
    assert_same(FAMILY.sweep(normal_runs, typed), FAMILY.sweep(normal_runs, [1.0, 2.0, 3.0]), 0)


def test_other_forms_of_points(normal_fits, normal_runs):
    clean = FAMILY.sweep(normal_runs, [0.7, 1.1])
    runs = FAMILY.combine(normal_fits, np.array(FAMILY.skeleton, "float32"))
    assert_same(FAMILY.sweep(runs, np.array([0.7, 1.1], "float32")), clean, 0)
    assert_same(FAMILY.sweep(runs, np.float64(1.1)), clean.sel(h=[1.1]))
    frame = pd.DataFrame({"h": [1.1, 0.7]}, index=[5, 0])
    sweep = runs.multiis.sweep(frame, log_density=FAMILY.log_density, baseline=frame.loc[0])
    assert list(sweep["mean"]["h"]) == [1.1, 0.7]
    np.testing.assert_allclose(sweep["log_bf"], [np.diff(clean["log_bf"])[0], 0])


def test_fits_as_people_have_them(normal_fits, tmp_path):
    def tidy(fit):
        return as_fit(x=fit["posterior/x"].values[[0, 2, 3], ::2])

    def untidy(fit, i):
        posterior = fit["posterior"].to_dataset()
        kept = posterior.isel(chain=[0, 2, 3], draw=slice(None, None, 2))
        kept = kept.isel(x_dim_0=slice(None, None, -1 if i == 2 else 1))
        diverging = posterior["x"].isel(x_dim_0=0, drop=True)["draw"] % 2 == 1
        groups = {
            "posterior": kept.transpose("x_dim_0", "draw", "chain").assign(x_log__=kept["x"]),
            "warmup_posterior": posterior + 50,
            "sample_stats": xr.Dataset({"diverging": diverging.expand_dims(chain=range(4))}),
        }
        tree = xr.DataTree.from_dict(groups)
        if i == 3:
            tree.to_netcdf(tmp_path / "fit.nc")
            return tmp_path / "fit.nc"
        tree.attrs = {"seed": None, "options": {"tuned": True}}
        return tree

    runs = FAMILY.combine([untidy(fit, i) for i, fit in enumerate(normal_fits)])
    runs.to_netcdf(tmp_path / "runs.nc")
    expected = FAMILY.sweep(FAMILY.combine([tidy(fit) for fit in normal_fits]), GRID)
    assert_same(FAMILY.sweep(runs, GRID), expected)


def test_runs_can_be_cut_like_any_tree(normal_fits, normal_runs):
    cut = normal_runs.sel(draw=slice(100, None)).drop_nodes("skeleton_1")
    fits = [normal_fits[i].sel(draw=slice(100, None)) for i in (0, 2, 3)]
    assert_same(FAMILY.sweep(cut, GRID), FAMILY.sweep(FAMILY.combine(fits, [0.4, 1.6, 3.2]), GRID))


def test_a_keyword_bound_to_a_quantity_stays_bound(normal_runs):
    def scaled(draws, h):
        return draws["x"] / h

    quantities = {"bound": partial(scaled, h=10.0), "free": partial(scaled)}
    mean = FAMILY.sweep(normal_runs, [0.5, 2], quantities=quantities)["mean"]
    np.testing.assert_allclose(mean["bound"], mean["x"] / 10)
    np.testing.assert_allclose(mean["free"], mean["x"] / mean["h"])
