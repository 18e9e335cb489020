"""Expressions, derived functions, computed values, predictions and probabilities."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_multiis as pmi
from tests import bcg
from tests.exact import as_fit, assert_same, assert_within
from tests.regression import LABELS, Regression

CASE, QUIET = Regression(), {"progressbar": False}
SIGMAS = [0.1, 0.5, 1, 5]
DOSES = xr.DataArray([1.0, 2.0], {"dose": ["low", "high"]})


def response(fit):
    return DOSES * fit["posterior"]["beta"].sel(term="treated", drop=True)


def exact(sigmas=SIGMAS, **prior):
    means, covs, _ = zip(*(CASE.posterior(sigma=s, **prior) for s in sigmas), strict=True)
    return np.array(means), np.array(covs)


@pytest.mark.parametrize("transport", ["auto", True, False])
def test_every_kind_of_quantity_follows_the_draws(transport, tmp_path):
    model, sigmas = CASE.model(), SIGMAS if transport else [0.7, 1, 1.2]
    beta = model["beta"]
    with model:
        pm.Normal("new", beta[0] + beta[1], 0.5)
    quantities = {
        "ratio": pm.math.exp(beta),
        "benefit": beta[1] > 0,
        "response": pmi.derived(response),
        "drawn": pm.StudentT.dist(10, mu=beta[2], sigma=1),
        "high": model["new"] > 1,
    }
    options = {"var_names": ["new", "y"], "estimator": pmi.Estimator(transport=transport)}
    sweep = pmi.sweep(
        CASE.fit(), {"beta__sigma": sigmas}, model=model, quantities=quantities, **options, **QUIET
    )
    assert sweep["reliable"].all()
    assert sweep.attrs["fallbacks"] == "[]"
    mean, cov = exact(sigmas)
    sd, new = (
        np.sqrt(np.diagonal(cov, axis1=1, axis2=2)),
        np.sqrt(cov[:, :2, :2].sum((1, 2)) + 0.25),
    )
    expected = {
        "mean/ratio": np.exp(mean + sd**2 / 2),
        "mean/benefit": stats.norm.cdf(mean[:, 1] / sd[:, 1]),
        "mean/response": np.outer(mean[:, 1], DOSES),
        "sd/drawn": np.sqrt(sd[:, 2] ** 2 + 1.25),
        "sd/new": new,
        "mean/high": stats.norm.sf(1, mean[:, :2].sum(axis=1), new),
        "mean/y": mean @ CASE.x.T,
        "sd/y": np.sqrt(1 + np.einsum("ri,pij,rj->pr", CASE.x, cov, CASE.x)),
    }
    for path, values in expected.items():
        assert_within(sweep[path], values, sweep[f"mcse_{path}"])
    assert list(sweep["mean/ratio"]["term"].values) == LABELS
    assert list(sweep["mean/response"]["dose"].values) == ["low", "high"]
    assert sweep["quantile/benefit"].isnull().all()
    sweep.to_netcdf(tmp_path / "sweep.nc")
    with xr.open_datatree(tmp_path / "sweep.nc") as again:
        table = pmi.summary(again, "benefit", kind="report", reference=0.95)
    chance = expected["mean/benefit"] > 0.95
    assert table["flips"].tolist() == (chance != chance[sigmas.index(1)]).tolist()


@pytest.mark.parametrize("dims", [False, True])
def test_predictions_and_expressions_see_the_hyperparameters(dims):
    model = CASE.model(dims)
    grid = {"scenario": {"Own": {}, "Noisy": {"y__sigma" if dims else "noise": 2}}}
    quantities = (
        {"twice": 2 * model["beta"]} if dims else {"ratio": model["beta"][1] / model["noise"]}
    )
    sweep = pmi.sweep(CASE.fit(), grid, model=model, var_names="y", quantities=quantities, **QUIET)
    mean, cov, _ = CASE.posterior(noise=2)
    sd = np.sqrt(4 + np.einsum("ri,ij,rj->r", CASE.x, cov, CASE.x))
    assert_within(sweep["sd/y"][1], sd, sweep["mcse_sd/y"][1])
    ((name, _),) = quantities.items()
    assert_within(
        sweep["mean"][name][1], 2 * mean if dims else mean[1] / 2, sweep["mcse_mean"][name][1]
    )


def test_distributions_that_pymc_builds_from_others_are_drawn_for_each_draw():
    model = CASE.model()
    with model:
        pm.ZeroInflatedPoisson("count", 0.7, pm.math.exp(model["beta"][1]), shape=2)
        pm.Truncated("cut", pm.Gamma.dist(2, 1), upper=1)
        pm.Deterministic("offset", model["beta"][0] + pm.Normal("z"))
    names, grid = ["count", "cut", "offset"], {"beta__sigma": [1]}
    sweep = pmi.sweep(CASE.fit(), grid, model=model, var_names=names, quantiles=[], **QUIET)
    mean, cov, _ = CASE.posterior()
    assert_within(
        sweep["mean/count"], 0.7 * np.exp(mean[1] + cov[1, 1] / 2), sweep["mcse_mean/count"]
    )
    assert_within(
        sweep["mean/cut"], stats.gamma(2).expect(ub=1, conditional=True), sweep["mcse_mean/cut"]
    )
    assert_within(sweep["sd/offset"], np.sqrt(1 + cov[0, 0]), sweep["mcse_sd/offset"])


def test_computed_values_serve_nearby_and_are_marked_beyond():
    fit, sigmas = CASE.fit(), [0.03, 0.8, 1.2]
    values = response(fit).isel(draw=slice(None, None, -1)).transpose("draw", "dose", "chain")
    with pytest.warns(pmi.WeightWarning, match="pmi.derived"):
        sweep = pmi.sweep(
            fit, {"beta__sigma": sigmas}, model=CASE.model(), quantities={"r": values}, **QUIET
        )
    assert sweep["reliable"].values.tolist() == [False, True, True]
    expected = np.outer(exact(sigmas)[0][:, 1], DOSES)
    assert_within(sweep["mean/r"][1:], expected[1:], sweep["mcse_mean/r"][1:])


@pytest.mark.parametrize("seed", range(4))
def test_computed_values_are_marked_where_even_weights_miss_a_mode(seed):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 0.1), 1, observed=4)
    fit = as_fit(x=np.random.default_rng(seed).normal(4 / 101, 101**-0.5, (4, 1000)))
    robust = pm.NormalMixture.dist([0.9, 0.1], [0, 0], [0.1, 10])
    options = {"model": model, "quantities": {"twice": 2 * fit["posterior"]["x"]}}
    with pytest.warns(pmi.WeightWarning, match="pmi.derived"):
        sweep = pmi.sweep(fit, {"x__prior": {"robust": robust}}, **options, **QUIET)
    assert not sweep["reliable"].any()


def test_the_other_analyses_take_these_quantities():
    fit, model = CASE.fit(), CASE.model()
    quantities = {"response": pmi.derived(response), "benefit": model["beta"][1] > 0}
    screen = pmi.screen(fit, var_names=[], quantities=quantities, model=model, **QUIET)
    mean, cov = exact([0.5, 2, 0.3])
    assert_within(
        screen["mean/response"][0], np.outer(mean[:2, 1], DOSES), screen["mcse_mean/response"][0]
    )
    chance, options = stats.norm.cdf(mean[2, 1] / cov[2, 1, 1] ** 0.5), {"model": model}
    for of, value in [("response[high]", 2 * mean[2, 1]), (quantities["benefit"], chance)]:
        found = pmi.tipping_points(
            fit, {"beta__sigma": (0.15, 0.5)}, of, value, quantities=quantities, **options
        )
        assert_within(found["estimate"], [0.3], found["mcse"])
    powers = {"prior_power": [1.2], "likelihood_power": 1, "quantities": quantities}
    scaled = pmi.power_scale(fit, **powers, **options, **QUIET)
    expected = exact([1.2**-0.5])[0][0, 1] * DOSES.values
    assert_within(
        scaled["mean/response"].squeeze(), expected, scaled["mcse_mean/response"].squeeze()
    )
    axes = pmi.plot_dist(fit, {"beta__sigma": [0.5, 2]}, [], quantities=quantities, **options)
    assert [ax.get_xlabel() for ax in axes] == ["response[low]", "response[high]", "benefit"]


def test_a_probability_that_no_draw_shows_is_not_exact():
    model = CASE.model()
    never = {"never": model["beta"][1] > 1e6}
    sweep = pmi.sweep(CASE.fit(), {"beta__sigma": [1]}, model=model, quantities=never, **QUIET)
    assert sweep["mean/never"] == 0
    assert 1e-4 < sweep["mcse_mean/never"] < 1e-3


def test_workers_get_expressions_and_predictions():
    distributed = pytest.importorskip("distributed")
    model = CASE.model()
    quantities = {"ratio": pm.math.exp(model["beta"]), "response": pmi.derived(response)}
    options = {"model": model, "var_names": "y", "quantities": quantities, **QUIET}
    grid = {"scenario": {"Own": {}, "Tight": {"beta[treated]__prior": stats.norm(0, 0.1)}}}
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        there = pmi.sweep(CASE.fit(), grid, executor=client, **options)
    assert_same(there, pmi.sweep(CASE.fit(), grid, **options))


FIT = CASE.fit()


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        (pmi.derived(lambda fit: fit["posterior"]["gamma"]), "'mine' failed.*KeyError"),
        (
            pmi.derived(lambda fit: response(fit).mean("draw")),
            "'mine' returned a DataArray of sizes",
        ),
        (pmi.derived(lambda fit: response(fit).values), "'mine' returned a ndarray"),
        (pmi.derived(lambda fit: response(FIT)), "'mine' returned.*the fit that it is given"),
        (lambda d: FIT["posterior/beta"].values[0, : len(d["beta"])], "'mine' gives the same"),
        (response(FIT).isel(draw=slice(9)), "'mine' has the sizes"),
        (3, "'mine' is none of those"),
    ],
)
def test_a_faulty_quantity_is_named(quantity, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pmi.sweep(FIT, {"beta__sigma": [2]}, model=CASE.model(), quantities={"mine": quantity})


def test_an_object_with_a_fit_and_prediction_data_is_taken_as_it_is():
    with pm.Model(coords={"term": LABELS, "row": np.arange(30)}) as model:
        x, y = pm.Data("x", CASE.x, dims=("row", "term")), pm.Data("y", CASE.y, dims="row")
        mu = pm.Deterministic("mu", x @ pm.Normal("beta", dims="term"), dims="row")
        pm.Normal("y_hat", mu, 1, observed=y, dims="row")
        fit = pm.sample(
            500, tune=300, chains=2, cores=1, random_seed=1, nuts_sampler="pymc", **QUIET
        )
        pm.set_data({"x": CASE.x[:4], "y": np.zeros(4)}, coords={"row": np.arange(4)})
    screen = pmi.screen(SimpleNamespace(idata=fit, model=model), **QUIET)
    assert_within(screen["mean/beta"][0], exact([0.5, 2])[0], screen["mcse_mean/beta"][0])
    assert list(screen["mean"].data_vars) == ["beta"]
    assert "Not shown, unless named in var_names: mu." in repr(pmi.summary(screen))
    assert x.get_value().shape == (4, 3)
    assert len(model.coords["row"]) == 4


@pytest.fixture(scope="module")
def trials():
    model = bcg.model()
    options = {"chains": 4, "cores": 1, "target_accept": 0.95, "nuts_sampler": "nutpie"}
    return model, pm.sample(model=model, random_seed=1, **options, **QUIET)


def test_the_quadrature_gives_the_published_answers():
    found = bcg.Exact()
    ours = [*found.mean.values(), found.prediction(0.025), found.prediction(0.975), found.below(0)]
    np.testing.assert_allclose(ours, [-0.7083, 0.6203, -2.067, 0.637, 0.868], atol=1.5e-3)


def test_a_meta_analysis_under_the_usual_priors(trials):
    model, fit = trials
    priors = {
        "Half-normal(1)": (None, stats.halfnorm.logpdf),
        "Half-normal(0.5)": (pm.HalfNormal.dist(0.5), stats.halfnorm(0, 0.5).logpdf),
        "Half-Cauchy(0.5)": (stats.halfcauchy(0, 0.5), stats.halfcauchy(0, 0.5).logpdf),
        "Uniform(0, 2)": (pm.Uniform.dist(0, 2), stats.uniform(0, 2).logpdf),
        "Inverse gamma": (
            pm.math.sqrt(pm.InverseGamma.dist(0.001, 0.001)),
            lambda t: stats.invgamma.logpdf(t**2, 0.001, scale=0.001) + np.log(2 * t),
        ),
    }
    new = pm.Normal.dist(model["mu"], model["tau"])
    sweep = pmi.sweep(
        fit,
        {"scenario": {label: {"tau__prior": prior} for label, (prior, _) in priors.items()}},
        model=model,
        var_names=["mu", "tau"],
        quantities={"new": new, "benefit": new < 0},
        quantiles=[0.025, 0.975],
        **QUIET,
    )
    assert sweep["reliable"].all()
    # The uniform prior has another transform than the fit's, and is served no worse for that.
    assert sweep["diagnostics/ess_mcmc"].min() > 800
    truths = [bcg.Exact(log_prior) for _, log_prior in priors.values()]
    expected = {
        "mean/mu": [truth.mean["mu"] for truth in truths],
        "mean/tau": [truth.mean["tau"] for truth in truths],
        "mean/benefit": [truth.below(0) for truth in truths],
        "quantile/new": [[truth.prediction(p) for p in (0.025, 0.975)] for truth in truths],
        "log_bf": [truth.log_m - truths[0].log_m for truth in truths],
    }
    for path, values in expected.items():
        assert_within(sweep[path], values, sweep[f"mcse_{path}"] + 1e-6)


def test_the_evidence_of_no_effect_and_of_no_heterogeneity(trials):
    model, fit = trials
    null = pmi.evidence(fit, given={"mu": 0}, model=model)
    assert null["reliable"]
    assert_within(null["log_evidence"], bcg.Exact(mu_sd=1e-6).log_m, null["mcse_log_evidence"])
    common = stats.multivariate_normal(np.zeros(13), 4 + np.diag(bcg.SE**2)).logpdf(bcg.Y)
    null = pmi.evidence(fit, given={"tau": 0}, model=model)
    assert null["reliable"]
    assert_within(null["log_evidence"], common, null["mcse_log_evidence"])
