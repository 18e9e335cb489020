"""Leaving data out of models that are written in less usual ways."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.tensor.random.op import RandomVariable
from scipy import linalg, special, stats

import pymc_multiis as pmi
from pymc_multiis.model.independence import has_separate_terms
from tests.exact import assert_within

Y = np.array([1.0, 3, 2.5, 0, 2])
LINKS = np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])
QUIET = {"progressbar": False}


def normal_draws(mean=0.0, sd=1.0, shape=()):
    return np.random.default_rng(0).normal(mean, sd, (4, 1000, *shape))


def lagged(value, mu, rho):
    return pm.logp(pm.Normal.dist(mu + rho * pt.concatenate([[0], value[:-1]])), value)


def observed_sum(model, mu):
    pm.Deterministic("y", pm.Normal.dist(mu, shape=5).cumsum())
    return pm.observe(model, {"y": Y})


def noise_as_a_parameter(model, mu):
    pm.CustomDist("y", pm.Normal.dist(mu, shape=5), dist=lambda e, size: e.cumsum(), observed=Y)


def scanned(model, mu):
    def step(last, mu):
        new = pm.Normal.dist(last + mu)
        return new, pm.pytensorf.collect_default_updates([new])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        walk, _ = pytensor.scan(step, outputs_info=[pt.zeros(())], non_sequences=[mu], n_steps=5)
    model.register_rv(walk, "y", observed=Y)


def off_at_the_start(model, mu):
    pm.CustomDist("y", mu, 1.0 * pm.Bernoulli("on", 0.3), logp=lagged, observed=Y)


def on_only_in_the_posterior(model, mu):
    pm.CustomDist("y", mu, pt.maximum(mu - 2, 0), logp=lagged, observed=Y)


def invalid_at_the_start(model, mu):
    def logp(value, mu):
        return pm.logp(pm.Normal.dist(pt.concatenate([[0], value[:-1]]), mu - 2), value)

    pm.CustomDist("y", mu, logp=logp, observed=Y)


def all_equal(model, mu):
    pm.CustomDist("y", mu, 0.5, logp=lagged, observed=np.ones(5))


def on_a_stock_operation(model, mu):
    # A class of its own leaves the densities of PyTensor's real ones as they are.
    fields = {"name": "stock", "signature": "()->()", "dtype": "float64"}
    stock = type("StockRV", (RandomVariable,), fields | {"__module__": RandomVariable.__module__})

    class Series(pm.Continuous):
        rv_op = stock()

        @classmethod
        def dist(cls, mu, **options):
            return super().dist([mu], **options)

        def logp(value, mu):
            return lagged(value, mu, 0.5)

    Series("y", mu, observed=Y)


@pytest.mark.parametrize(
    "written",
    [
        observed_sum,
        noise_as_a_parameter,
        scanned,
        off_at_the_start,
        on_only_in_the_posterior,
        invalid_at_the_start,
        all_equal,
        on_a_stock_operation,
    ],
)
def test_a_series_is_refused_however_it_is_written(written):
    with pm.Model() as model:
        model = written(model, pm.Normal("mu")) or model
    fit = {"mu": normal_draws(3, 0.1), "on": np.zeros((4, 1000), int)}
    fit["on"][:, ::7] = 1
    with pytest.raises(ValueError, match="as in a time series"):
        pmi.leave_out({rv.name: fit[rv.name] for rv in model.free_RVs}, model=model, **QUIET)


def test_a_lag_of_the_outcome_is_refused_although_the_first_draw_switches_it_off():
    with pm.Model() as model:
        y = pm.Data("data", Y)
        lag = pm.Bernoulli("on", 0.5) * pt.concatenate([[0], y[:-1]])
        pm.Normal("y", pm.Normal("mu") + lag, observed=y)
    fit = {"mu": normal_draws(3, 0.1), "on": np.zeros((4, 1000), int)}
    fit["on"][:, 1::7] = 1
    with pytest.raises(ValueError, match="predictor"):
        pmi.leave_out(fit, model=model, **QUIET)


def test_an_observed_function_of_independent_rows_is_left_out():
    with pm.Model() as model:
        pm.Deterministic("y", pt.exp(pm.Normal.dist(pm.Normal("mu"), shape=5)))
    fit = {"mu": normal_draws(Y.sum() / 6, 6**-0.5)}
    found = pmi.leave_out(fit, model=pm.observe(model, {"y": np.exp(Y)}), **QUIET)
    assert_within(found["mean/mu"], (Y.sum() - Y) / 5, found["mcse_mean/mu"])


def test_data_that_switch_a_series_on_are_refused_where_they_do():
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("mu"), pm.Data("rho", 0.0), logp=lagged, observed=Y)
    fit = {"mu": normal_draws(Y.sum() / 6, 6**-0.5)}
    found = pmi.leave_out(fit, model=model, **QUIET)
    assert_within(found["mean/mu"], (Y.sum() - Y) / 5, found["mcse_mean/mu"])
    with pytest.raises(ValueError, match="as in a time series"):
        pmi.leave_out(fit, grid={"rho": [0, 0.5]}, model=model, **QUIET)
    # An answer for no point in particular must hold at all of them.
    assert not has_separate_terms(model, model["y"])


def test_data_that_share_out_an_effect_make_it_no_groups_own():
    with pm.Model() as model:
        theta = pm.Normal("theta", shape=5)
        spilt = pm.Data("spill", 0.0) * theta[np.arange(5) - 1]
        pm.Normal("y", theta + spilt, 2, observed=Y)
    fit = {"theta": normal_draws(Y / 5, 0.8**0.5, (5,))}
    found = pmi.leave_out(fit, grid={"spill": [-0.5, 0]}, model=model, var_names="theta", **QUIET)
    design = np.eye(5) - 0.5 * np.eye(5)[np.arange(5) - 1]
    exact = elpd_of_normal(Y, design @ design.T + 4 * np.eye(5), np.arange(5))
    assert_within(found["elpd"][0], exact, found["mcse_elpd"][0])


def elpd_of_normal(y, covariance, labels):
    def density(kept):
        return stats.multivariate_normal(cov=covariance[np.ix_(kept, kept)]).logpdf(y[kept])

    return [density(labels >= 0) - density(labels != label) for label in np.unique(labels)]


def test_angles_are_not_integrated_over_several_turns():
    rng = np.random.default_rng(0)
    y = rng.vonmises(3, 2, 4)
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("angle", 3, pm.Gamma("k", 2, 1), shape=4), 0.5, observed=y)
    k = np.linspace(0.001, 20, 8000)[:, None]
    pulls = abs(k * np.exp(3j) + 0.5 * np.exp(1j * y))
    each = special.i0(pulls) / (2 * np.pi * special.i0(0.5) * special.i0(k))
    whole = special.softmax(stats.gamma.logpdf(k[:, 0], 2) + np.log(each).sum(axis=1))
    draws = np.interp(rng.random((4, 1000)), whole.cumsum(), k[:, 0])
    pulls = draws[..., None] * np.exp(3j) + 0.5 * np.exp(1j * y)
    fit = {"k": draws, "angle": rng.vonmises(np.angle(pulls), abs(pulls))}
    found = pmi.leave_out(fit, model=model, var_names="k", **QUIET)
    assert_within(found["elpd"], -np.log(whole @ (1 / each)), found["mcse_elpd"])


def test_own_effects_get_the_constant_that_pymc_leaves_out():
    rng = np.random.default_rng(0)
    y = rng.normal(0.5, 1.2, (4, 3))
    with pm.Model() as model:
        areas = pm.CAR("areas", np.zeros(3), LINKS, 0.5, 1.0, shape=(4, 3))
        pm.Normal("y", pm.Normal("mu") + areas, observed=y)
    prior = linalg.block_diag(1, *[np.linalg.inv(np.diag(LINKS.sum(axis=0)) - LINKS / 2)] * 4)
    design = np.c_[np.ones(12), np.eye(12)]
    spread = np.linalg.inv(np.linalg.inv(prior) + design.T @ design)
    x = rng.multivariate_normal(spread @ design.T @ y.ravel(), spread, (4, 1000))
    fit = {"mu": x[..., 0], "areas": x[..., 1:].reshape(4, 1000, 4, 3)}
    found = pmi.leave_out(fit, np.arange(4), model=model, **QUIET)
    assert found.attrs["fallbacks"] == "[]"
    exact = elpd_of_normal(y.ravel(), design @ prior @ design.T + np.eye(12), np.arange(12) // 3)
    assert_within(found["elpd"], exact, found["mcse_elpd"])


def test_rows_whose_density_lacks_its_constant_have_right_means_and_a_marked_elpd():
    with pm.Model() as model:
        pm.CAR("y", pm.Normal("mu") * np.ones(3), LINKS, 0.5, 1.0, observed=np.eye(3))
    weights = (np.diag(LINKS.sum(axis=0)) - LINKS / 2).sum(axis=0)
    total = weights.sum()
    fit = {"mu": normal_draws(total / (1 + 3 * total), (1 + 3 * total) ** -0.5)}
    with pytest.warns(pmi.ModelWarning, match="does not normalise"):
        found = pmi.leave_out(fit, model=model, **QUIET)
    assert_within(found["mean/mu"], (total - weights) / (1 + 2 * total), found["mcse_mean/mu"])
    assert not found["reliable"].any()
    table = pmi.summary(found)
    assert table["reliable"].all()
    assert table["elpd"].isna().all()
    assert "unreliable terms" in repr(table)


@pytest.mark.parametrize("kind", ["core dimension first", "transposed terms"])
def test_terms_are_labelled_by_their_own_dimensions(kind):
    import pymc.dims as pmd

    y = np.random.default_rng(0).normal(size=(3, 3)) + np.arange(3)
    with pm.Model(coords={"k": list("abc"), "k2": list("abc"), "day": list("xyz")}) as model:
        data = {"observed": pmd.as_xtensor(y, dims=("k", "day")), "dims": ("k", "day")}
        mu = pmd.Normal("mu")
        if kind == "transposed terms":
            if not hasattr(pmd, "CustomDist"):
                pytest.skip("This PyMC has no CustomDist with dimensions.")
            mean = mu * pmd.as_xtensor(np.ones(3), dims=("day",))
            pmd.CustomDist("y", mean, logp=lambda v, mean: -((mean - v) ** 2) / 2, **data)
        else:
            mean = mu * pmd.as_xtensor(np.ones(3), dims=("k",))
            cov = pmd.as_xtensor(np.eye(3), dims=("k", "k2"))
            pmd.MvNormal("y", mean, cov, core_dims=("k", "k2"), **data)
    found = pmi.leave_out({"mu": normal_draws(y.sum() / 10, 10**-0.5)}, "day", model=model, **QUIET)
    assert list(found["left_out"].values) == list("xyz")
    assert_within(found["mean/mu"], (y.sum() - y.sum(axis=0)) / 7, found["mcse_mean/mu"])


@pytest.mark.parametrize("stem_too", [False, True])
def test_names_like_those_of_missing_values_may_be_the_users_own(stem_too):
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("y_observed", mu, observed=Y)
        other = pm.Normal("y_unobserved", shape=2)
        if stem_too:
            pm.Deterministic("y", mu + other)
    fit = {"mu": normal_draws(Y.sum() / 6, 6**-0.5), "y_unobserved": normal_draws(shape=(2,))}
    found = pmi.leave_out(fit, model=model, var_names="mu", **QUIET)
    assert_within(found["mean/mu"], (Y.sum() - Y) / 5, found["mcse_mean/mu"])
