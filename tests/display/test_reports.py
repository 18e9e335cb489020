"""Tables, figures and files."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pymc_multiis as pmi
from tests.exact import (
    NormalMeans,
    assert_same,
    assert_within,
    two_scale_density,
    two_scale_runs,
)

FAMILY = NormalMeans()
LABELS = ["a", "$b", "$c^$", "<d>", "e"]
STORED = Path(__file__).parents[1] / "format_1"
pytestmark = pytest.mark.usefixtures("in_tmp")


@pytest.fixture(scope="module")
def sweep(normal_fits):
    fits = [
        {
            "posterior": fit["posterior"]
            .to_dataset()
            .rename(x_dim_0="site")
            .assign_coords(site=LABELS)
        }
        for fit in normal_fits
    ]
    runs = FAMILY.combine(list(map(xr.DataTree.from_dict, fits)))
    quantities = {
        "total": lambda draws: draws["x"].sum(axis=1),
        "one": lambda d: d["x"][:, 0] * 0 + 1,
    }
    with pytest.warns(pmi.WeightWarning):
        return FAMILY.sweep(
            runs, 0.025 * 2.0 ** np.arange(8), quantities=quantities, quantiles=[0.05, 0.95]
        )


def test_the_summary_has_a_row_for_each_point_and_variable(sweep):
    table = pmi.summary(sweep)
    assert list(table.columns[:5]) == ["mean", "sd", "eti90_lb", "eti90_ub", "mcse_mean"]
    row, here = table.loc[(0.8, "x[<d>]")], sweep.sel(h=0.8, site="<d>")
    assert (row["mean"], row["mcse_sd"]) == (here["mean/x"], here["mcse_sd/x"])
    assert row["eti90_ub"] == here["quantile/x"][1]
    assert not table.loc[0.025, "reliable"].any()
    assert "&lt;d&gt;" in table._repr_html_()
    one = pmi.summary(sweep.sel(h=0.8), "x", coords={"site": "e"})
    assert list(one.index) == ["x[e]"]
    assert f" {one['mean'].item():.2f} " in repr(one)
    for names, kind, expected in (("ot", "like", ["total"]), ("~^[xt]", "regex", ["one"])):
        assert list(pmi.summary(sweep.sel(h=0.8), names, filter_vars=kind).index) == expected
    assert pmi.summary(sweep, round_to=1)["mean"].equals(table["mean"].round(1))


def test_the_bayes_factor_and_sensitivity_tables(sweep):
    table = pmi.summary(sweep, kind="bayes_factor")
    np.testing.assert_allclose(table["mcse_bf"], np.exp(sweep["log_bf"]) * sweep["mcse_log_bf"])
    table = pmi.summary(sweep.sel(h=[0.025, 0.4, 0.8, 3.2]), kind="sensitivity")
    row, exact = table.loc["x[e]"], FAMILY.posterior(np.array([0.4, 3.2]))
    assert (row["h_at_min"], row["h_at_max"], row["beyond_mcse"]) == (0.4, 3.2, True)
    shift = np.ptp(exact.mean()[:, 4]) / np.sqrt(exact.var()[:, 4].mean())
    assert abs(row["shift"] - shift) < 4 * row["mcse_shift"]
    assert (table.loc["one", "shift"], table.loc["one", "beyond_mcse"]) == (0, False)


def legend_of(ax):
    return {text.get_text() for text in ax.figure.legends[0].get_texts()}


def test_curves_show_the_numbers_and_what_is_unreliable(sweep):
    ax = pmi.plot_bayes_factor(sweep)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), sweep["log_bf"])
    assert ax.get_xscale() == "log"
    assert legend_of(ax) == {"±1.96 MCSE", "Unreliable", "Fitted here", "Baseline", "Maximum"}
    axes = pmi.plot_sensitivity(sweep, "x", coords={"site": LABELS[1:3]})
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), sweep["mean/x"][:, 2])
    axes[0].figure.canvas.draw()  # Fails if a label is read as mathematics.
    given = plt.subplots(3)[1]
    assert list(pmi.plot_diagnostics(sweep, ax=given)) == list(given)
    with pytest.raises(ValueError, match="3 panel"):
        pmi.plot_diagnostics(sweep, ax=given[0])


def test_every_figure_draws_for_every_kind_of_grid(normal_fits):
    def three(draws, scale):
        return two_scale_density(draws, scale[0], np.sqrt(scale[1] * scale[2]))

    runs, rng = two_scale_runs(1), np.random.default_rng(1)
    grids = [
        {"a": [1, 1.5, 2], "b": [1, 2]},
        {"a": [1], "b": [1]},
        [dict(zip("ab", point, strict=True)) for point in rng.uniform(1, 2, (6, 2))],
    ]
    sweeps = [runs.multiis.sweep(grid, log_density=two_scale_density) for grid in grids]
    vectors = pmi.combine(
        normal_fits, [{"scale": [h] * 3} for h in FAMILY.skeleton], log_density=three
    )
    cube = [{"scale": 1 + np.array(corner) / 5} for corner in np.ndindex(2, 2, 2)]
    sweeps.append(vectors.multiis.sweep(cube, log_density=three))
    for result, panels in zip(sweeps, (2, 1, 2, 3), strict=True):
        assert np.size(pmi.plot_bayes_factor(result)) == panels
        table = pmi.summary(result)
        np.testing.assert_array_equal(table["mean"], result["mean/x"].values.ravel())
        # Each row's own label gives its prior scales, and so its exact posterior mean.
        points = table.index.droplevel("variable").to_frame().to_numpy()[::5]
        a, b = points[:, 0], stats.gmean(points[:, 1:], axis=1)
        exact = FAMILY.y / (1 + np.column_stack([a, a, b, b, b]) ** -2.0)
        assert_within(table["mean"], exact.ravel(), table["mcse_mean"])
        pmi.plot_sensitivity(result, coords={"x_dim_0": 0})
        pmi.plot_diagnostics(result)
    image = pmi.plot_overlap(runs).images[0]
    np.testing.assert_allclose(image.get_array(), runs.multiis.overlap())
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(("write", "name"), [("to_netcdf", "a.nc"), ("to_zarr", "a.zarr")])
def test_both_trees_survive_a_round_trip(normal_runs, sweep, write, name):
    getattr(normal_runs, write)(f"runs_{name}")
    getattr(sweep, write)(name)
    with xr.open_datatree(f"runs_{name}") as runs, xr.open_datatree(name) as reopened:
        assert_same(FAMILY.sweep(runs, [1, 2]), FAMILY.sweep(normal_runs, [1, 2]), 0)
        assert repr(pmi.summary(reopened)) == repr(pmi.summary(sweep))
        assert legend_of(pmi.plot_bayes_factor(reopened)) == legend_of(pmi.plot_bayes_factor(sweep))


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_files_of_format_1_open_whichever_stack_wrote_them(stack):
    with (
        xr.open_datatree(STORED / f"runs_{stack}.nc") as runs,
        xr.open_datatree(STORED / f"sweep_{stack}.nc") as stored,
    ):
        with pytest.warns(pmi.MultiISWarning):  # These runs have 40 draws each.
            sweep = FAMILY.sweep(runs, stored["h"])
        for path in ("log_bf", "mean/x"):
            np.testing.assert_allclose(sweep[path], stored[path])
        np.testing.assert_allclose(pmi.summary(stored)["mean"], sweep["mean/x"].values.ravel())
        ax = pmi.plot_bayes_factor(stored)
        np.testing.assert_array_equal(ax.lines[0].get_data(), [stored["h"], stored["log_bf"]])
        assert ax.get_xlabel() == "h"


def test_close_grid_points_keep_distinct_labels(normal_runs):
    table = pmi.summary(FAMILY.sweep(normal_runs, [1, 1.0001, 1.0002]), kind="bayes_factor")
    assert [line.split()[0] for line in repr(table).splitlines()[2:5]] == ["1", "1.0001", "1.0002"]


def test_unreliable_points_do_not_set_the_colours_of_a_map(normal_runs):
    def density(draws, h, m):
        return FAMILY.logp(draws["x"] - m, h)

    runs = pmi.combine(
        normal_runs, [{"h": h, "m": 0} for h in FAMILY.skeleton], log_density=density
    )
    grid = {"h": np.geomspace(0.4, 3.2, 10), "m": np.linspace(-1, 4, 16)}
    with pytest.warns(pmi.WeightWarning):
        sweep = FAMILY.sweep(runs, grid, log_density=density)
    drawn, values = pmi.plot_bayes_factor(sweep)[0].collections[0], sweep["log_bf"]
    assert values.min() < drawn.levels[0] <= values.where(sweep["reliable"]).min()
    assert drawn.extend == "min"


def test_the_reviewers_table(normal_runs):
    sweep = FAMILY.sweep(normal_runs, [0.5, 3.0], quantiles=[0.05, 0.95])
    table = pmi.summary(sweep, kind="report", reference={"x[2]": -1})
    before, after = FAMILY.posterior(0.4), FAMILY.posterior(3.0)
    rows = table.loc[3.0]
    error = np.hypot(rows["mcse_change"], 0.03 * rows["change"])  # The sd is an estimate too.
    assert_within(rows["change"], (after.mean() - before.mean()) / before.std(), error)
    assert list(rows["flips"]) == [True, False, True, False, True]
    assert not table.loc[0.5, "flips"].any()
    assert max(map(len, repr(table).splitlines())) <= 80
    assert table.to_csv().startswith("h,variable,mean,eti90_lb,eti90_ub,change,mcse_change,flips")


def test_the_error_of_a_shift_allows_for_correlation(normal_runs):
    sweep = FAMILY.sweep(normal_runs, [1.5, 1.55])
    moved = FAMILY.sweep(normal_runs, [1.55], baseline={"h": 1.5})
    spread = np.sqrt((sweep["sd/x"] ** 2).mean("h"))
    table = pmi.summary(sweep, kind="sensitivity")
    np.testing.assert_allclose(table["mcse_shift"], moved["mcse_change/x"][0] / spread)
    assert table["beyond_mcse"].all()


@pytest.mark.parametrize("kind", ["posterior", "bayes_factor", "sensitivity", "report"])
def test_every_table_works_when_nothing_is_reliable(sweep, kind):
    table = pmi.summary(sweep.sel(h=[0.025]), kind=kind)
    assert not table["reliable"].any()
    assert table["reason"].str.contains("too few").all()


def test_the_baseline_is_named_and_a_maximum_at_the_edge_has_no_star(sweep):
    ax = pmi.plot_bayes_factor(sweep.sel(h=slice(0.8)))
    assert ax.get_ylabel().endswith("against h = 0.4")
    assert "Maximum" not in legend_of(ax)
