"""Fits and tables as other software stores them."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.runs.fits import read_fit
from tests.exact import as_fit, assert_within

QUIET, SIZE = {"progressbar": False}, 2000
CHAINS, DRAWS = np.repeat([1, 2], SIZE // 2), np.tile(np.arange(SIZE // 2), 2)


def table(**columns):
    """Draws of b ~ N(0, 1), after seeing 2 with an sd of 1."""
    return pd.DataFrame({"b": np.random.default_rng(0).normal(1, 0.5**0.5, SIZE), **columns})


def noise(*names):
    return dict(zip(names, np.random.default_rng(1).normal(size=(len(names), SIZE)), strict=True))


def posterior(frame, path, **options):
    frame.to_csv(path / "draws.csv", **{"index": False} | options)
    return read_fit(path / "draws.csv")["posterior"]


def prior(draws, scale=1.0):
    return stats.norm.logpdf(draws["b"], 0, scale)


@pytest.mark.parametrize(
    ("columns", "options", "chains"),
    [
        ({"CHAIN": CHAINS, "ITER": 1001 + 5 * DRAWS}, {}, 2),
        ({"Chain": CHAINS, "Iteration": DRAWS, "X": np.arange(1, SIZE + 1)}, {"index": True}, 2),
        ({"sample": np.arange(SIZE)}, {}, 1),
        ({}, {"index": True, "index_label": False}, 1),
    ],
)
def test_counters_are_not_variables(columns, options, chains, tmp_path):
    found = posterior(table(**columns), tmp_path, **options)
    assert list(found.data_vars) == ["b"]
    np.testing.assert_allclose(found["b"], table()["b"].to_numpy().reshape(chains, -1))


def test_a_parameter_may_be_called_draw():
    frame = table(chain=CHAINS).rename(columns={"b": "draw"}).assign(X=noise("X")["X"])
    grid, density = {"scale": [0.8]}, lambda draws, scale=1.0: prior({"b": draws["draw"]}, scale)
    sweep = pmi.sweep(frame, grid, log_density=density, **QUIET)
    assert set(sweep["mean"].data_vars) == {"draw_", "X"}
    assert_within(sweep["mean/draw_"], 2 * 0.64 / 1.64, sweep["mcse_mean/draw_"])


def test_decimals_in_names_are_no_indices(tmp_path):
    names = ["b_PM2.5", "b_dose1", "b_dose1.5", "b_dose0.25", "b_dose0.5", "b_x.5"]
    found = posterior(table(**noise(*names, "theta.1", "theta.2", "z2.1", "z2.2")), tmp_path)
    assert set(found.data_vars) == {"b", *names, "theta", "z2"}


@pytest.mark.parametrize(
    "labels", [["1,1", "2,1", "2,2"], ["g:(Intercept),(Intercept)", "g:x,(Intercept)", "g:x,x"]]
)
def test_a_triangle_is_kept_under_its_labels(labels, tmp_path):
    columns = noise(*(f"Sigma[{label}]" for label in labels))
    found = posterior(table(**columns), tmp_path)["Sigma"].sel(Sigma_dim_0=labels[1])
    np.testing.assert_allclose(found[0], columns[f"Sigma[{labels[1]}]"])


def test_six_figures_keep_a_real_variable_real_and_a_sum_at_zero(tmp_path):
    rng = np.random.default_rng(0)
    z, big = rng.normal(size=(3, SIZE)), rng.normal(5e6, 1e6, SIZE)
    frame = pd.DataFrame(
        {"big": big} | {f"z.{i + 1}": own for i, own in enumerate(z - z.mean(axis=0))}
    )
    assert posterior(frame, tmp_path, float_format="%.6g")["big"].dtype == float
    with pm.Model():
        pm.ZeroSumNormal("z", shape=3)
        pm.Normal("big", 5e6, 1e6)
        sweep = pmi.sweep(tmp_path / "draws.csv", {"z__sigma": [0.8]}, **QUIET)
    assert sweep["reliable"].all()
    assert_within(sweep["sd/z"], 0.8 * (2 / 3) ** 0.5, sweep["mcse_sd/z"])


def test_a_blank_cell_is_named_by_its_column_and_row(tmp_path):
    frame = table(chain=CHAINS)
    frame.loc[1500, "b"] = np.nan
    posterior(frame, tmp_path)
    with pytest.raises(ValueError, match="column 'b', row 1501"):
        pmi.sweep(tmp_path / "draws.csv", {"scale": [0.8]}, log_density=prior, **QUIET)


def simple(fit_of=lambda b: as_fit(b=b)):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b"), 1, observed=2.0)
    return model, fit_of(table()["b"].to_numpy().reshape(2, -1))


def test_statistics_under_the_names_of_a_zarr_trace():
    model, fit = simple()
    b = fit["posterior/b"]
    right = -(b**2 + (2 - b) ** 2) / 2
    fit["sample_stats"] = xr.Dataset(
        {"sampler_0__diverging": b > 2, "sampler_0__model_logp": right}
    )
    with pytest.warns(pmi.MultiISWarning):
        assert (
            "divergent"
            in pmi.sweep(fit, {"b__sigma": [0.8]}, model=model, **QUIET)["reason"].item()
        )
    fit["sample_stats/sampler_0__model_logp"] = 2 * right
    with pytest.raises(ValueError, match="stored density"):
        pmi.sweep(fit, {"b__sigma": [0.8]}, model=model, **QUIET)


def test_random_draws_of_a_deterministic_of_the_data_are_left_out():
    model, fit = simple(
        lambda b: as_fit(b=b, scaled=10 * (b + np.random.default_rng(1).normal(size=b.shape)))
    )
    pm.Deterministic("scaled", 10 * model["y"], model)
    sweep = pmi.sweep(fit, {"b__sigma": [0.8]}, model=model, **QUIET)
    assert list(sweep["mean"].data_vars) == ["b"]
    assert_within(sweep["mean/b"], 2 * 0.64 / 1.64, sweep["mcse_mean/b"])


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_a_run_does_not_start_on_its_bound(sampler):
    with pm.Model():
        pm.Laplace("x", 0, 1)
        grid = {"x__prior": {"less": pm.Truncated.dist(pm.Laplace.dist(0, 1), upper=0)}}
        runs = pmi.sample(
            grid, chains=2, cores=1, tune=300, nuts_sampler=sampler, random_seed=1, **QUIET
        )
        sweep = pmi.sweep(runs, grid, **QUIET)
    assert "multiis_plain_route" not in runs["skeleton_0"].attrs
    assert_within(sweep["mean/x"], -1, sweep["mcse_mean/x"])


def test_a_flat_log_prior_and_a_tagged_one_can_be_scaled():
    frame = table(lprior=0.0)
    frame["log_lik"] = stats.norm.logpdf(frame["b"], 1, 0.5**0.5)
    sweep = pmi.power_scale(frame, **QUIET, prior_power=0.8, likelihood_power=1.25)
    assert_within(sweep["sd/b"], 0.4**0.5, sweep["mcse_sd/b"])

    frame = table(**noise("c"))
    frame["lprior_b"] = stats.norm.logpdf(frame["b"])
    frame["lprior"] = frame["lprior_b"] + stats.norm.logpdf(frame["c"])
    powers = {"prior_power": 1.25, "likelihood_power": 1}
    sweep = pmi.power_scale(frame, prior_var_names="lprior_b", **powers, **QUIET)
    assert list(sweep["mean"].data_vars) == ["b", "c"]
    assert_within(sweep["mean/b"], 2 / 2.25, sweep["mcse_mean/b"])
    assert_within(sweep["sd/c"], 1, sweep["mcse_sd/c"])


def test_a_stored_log_prior_is_not_trusted_against_the_model():
    (model, fit), powers = simple(), {"prior_power": 1.25, "likelihood_power": 1, **QUIET}
    with model:
        sweep = pmi.power_scale(fit, **powers)
        assert_within(sweep["mean/b"], 2 / 2.25, sweep["mcse_mean/b"])
        fit["log_prior"] = xr.Dataset({"b": -((fit["posterior/b"] - 1) ** 2) / 2})
        with pytest.warns(pmi.ModelWarning, match="not that of the enclosing model"):
            pmi.power_scale(fit, **powers)
    fit["posterior"].attrs["modeling_interface"] = "bambi"
    fit["log_prior/Intercept"] = fit["log_prior/b"]
    with pytest.raises(ValueError, match="model=model"):
        pmi.power_scale(fit, **powers)


def test_a_point_among_decimal_commas_is_not_guessed(tmp_path):
    (tmp_path / "draws.csv").write_text("a;b\n0,5;1.001\n0,25;1.002\n")
    with pytest.raises(ValueError, match=r"'1\.001'"):
        read_fit(tmp_path / "draws.csv")


@pytest.mark.slow
@pytest.mark.parametrize("stores_density", [True, False])
def test_data_that_predictions_overwrote_are_not_taken_for_the_fitted_ones(stores_density):
    x, noise = np.random.default_rng(0).normal(size=(2, 20))
    options = {"progressbar": False, "random_seed": 1}
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", x), observed=x + noise)
        fit = pm.sample(step=None if stores_density else pm.Slice(), chains=2, cores=1, **options)
        pm.set_data({"x": np.linspace(-1, 1, 20)})
        pm.sample_posterior_predictive(fit, extend_inferencedata=True, **options)
        pm.set_data({"x": x})
    overwritten = not np.array_equal(fit.constant_data["x"], x)

    # PyMC 6 overwrites. Only a stored density then shows that the model's data are the right ones.
    for given, own in ((fit, model), (SimpleNamespace(idata=fit, model=model), None)):
        analyse = partial(pmi.sweep, given, {"b__sigma": [0.5]}, model=own, progressbar=False)
        if overwritten and not (stores_density and own):
            with pytest.raises(ValueError, match="extend_inferencedata"):
                analyse()
        else:
            found = pmi.summary(analyse())
            assert_within(found["mean"], x @ (x + noise) / (x @ x + 4), found["mcse_mean"])
