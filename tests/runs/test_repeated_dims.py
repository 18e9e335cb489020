"""Dimensions and labels that repeat, or that look like positions. Draws are exact."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_multiis as pmi
from tests.exact import assert_within

pytestmark = pytest.mark.filterwarnings("ignore:Duplicate dimension names")
Y, TWICE = np.array([[0.3, -1.2], [2.1, 0.8]]), ("k", "k")


@pytest.mark.parametrize("labels", [["a", "b"], ["b", "a"]])
def test_the_second_occurrence_has_its_own_name_and_the_same_labels(labels, tmp_path):
    with pm.Model(coords={"k": ["a", "b"]}) as model:
        x = pm.Normal("x", dims=TWICE)
        pm.Deterministic("unstored", 2 * x, dims=TWICE)
        pm.Normal("y", x, pm.Data("noise", np.ones((2, 2)), dims=TWICE), observed=Y, dims=TWICE)
    y = Y if labels[0] == "a" else Y[::-1, ::-1]
    draws = np.random.default_rng(1).normal(y / 2, 0.5**0.5, (4, 1000, 2, 2))
    groups = {
        "posterior": {"x": (("chain", "draw", *TWICE), draws)},
        "observed_data": {"y": (TWICE, y)},
        "constant_data": {"noise": (TWICE, np.ones((2, 2)))},
    }
    fit = xr.DataTree.from_dict({n: xr.Dataset(g, {"k": labels}) for n, g in groups.items()})
    holder, factors = SimpleNamespace(model=model, idata=fit), {"x": 1, "unstored": 2, "y": 1}
    found = pmi.sweep(holder, {"x__sigma": [0.9]}, var_names=list(factors), progressbar=False)
    for name, factor in factors.items():
        mean = found["mean"][name]
        assert mean.dims[1:] == ("k", "k__2")
        assert list(mean["k__2"].values) == ["a", "b"]
        assert_within(mean, factor * Y * 0.81 / 1.81, found["mcse_mean"][name])
    assert "x[b, a]" in str(pmi.summary(found))
    found.to_netcdf(tmp_path / "sweep.nc")


@pytest.mark.parametrize(("by", "axis"), [("k", 1), ("k__2", 0)])
def test_rows_and_columns_are_left_out_by_their_own_names(by, axis):
    with pm.Model(coords={"k": ["a", "b"]}) as model:
        pm.Normal("y", pm.Normal("mu"), observed=Y, dims=TWICE)
    fit = {"mu": np.random.default_rng(1).normal(Y.sum() / 5, 5**-0.5, (4, 1000))}
    found = pmi.leave_out(fit, by=by, model=model, progressbar=False)
    assert list(found["left_out"].values) == ["a", "b"]
    assert_within(found["mean/mu"], (Y.sum() - Y.sum(axis)) / 3, found["mcse_mean/mu"])


def test_a_label_that_repeats_names_no_element_without_its_number():
    y = np.array([1.0, -2.0, 3.0])
    with pm.Model(coords={"k": ["a", "b", "a"]}) as model:
        pm.Normal("y", pm.Normal("x", dims="k"), observed=y)
    fit = {"x": np.random.default_rng(1).normal(y / 2, 0.5**0.5, (4, 1000, 3))}
    with pytest.raises(ValueError, match=r"no element for 'x\[a\]__sigma'.*x\[a#\d\]__sigma"):
        pmi.sweep(fit, {"x[a]__sigma": [0.5]}, model=model, progressbar=False)
    grid = {"x[a#1]__sigma": [0.5], "x[b]__sigma": [2.0]}
    found = pmi.sweep(fit, grid, model=model, progressbar=False)
    assert_within(found["mean/x"], y * [0.2, 0.8, 0.5], found["mcse_mean/x"])


def test_a_table_is_read_by_integer_labels_that_are_no_positions():
    y, years = np.array([-2.0, 0, 2]), [2021, 2019, 2020]
    with pm.Model(coords={"year": years}) as model:
        pm.Normal("y", pm.Normal("b", dims="year"), observed=y)
    draws = np.random.default_rng(1).normal(y / 2, 0.5**0.5, (4000, 3))
    table = pd.DataFrame(draws, columns=[f"b[{year}]" for year in years])
    table["chain"] = np.arange(4000) // 1000
    found = pmi.sweep(table, {"b__sigma": [0.5]}, model=model, progressbar=False)
    assert_within(found["mean/b"], 0.2 * y, found["mcse_mean/b"])
    assert pmi.summary(found).filter(like="b[2021]", axis=0)["mean"].item() < -0.3


def test_numbers_in_a_table_that_may_be_labels_or_positions_get_a_warning():
    with pm.Model(coords={"site": [3, 1, 2]}) as model:
        pm.Normal("b", dims="site")
    draws = np.random.default_rng(1).normal(size=(2000, 3))
    table = pd.DataFrame(draws, columns=["b[3]", "b[1]", "b[2]"])
    table["chain"] = np.arange(2000) // 500
    with pytest.warns(pmi.ModelWarning, match="are read as positions"):
        pmi.sweep(table, {"b__sigma": [0.9]}, model=model, progressbar=False)
