"""The default Bayesian t-test (Rouder et al., 2009) on Student's sleep data."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, optimize, stats

import pymc_multiis as pmi
from tests.exact import assert_within

SLEEP = np.array([1.2, 2.4, 1.3, 1.3, 0, 1, 1.8, 0.8, 4.6, 1.4])
GRID = np.geomspace(0.1, 2, 15)
OPTIONS = {"chains": 2, "cores": 1, "draws": 2000, "random_seed": 1, "progressbar": False}
pytestmark = [
    pytest.mark.usefixtures("in_tmp"),
    pytest.mark.filterwarnings("ignore:The evidence has no meaning"),
]


def t_test(effect, data=SLEEP):
    with pm.Model() as model:
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        pm.Normal("y", effect() * sigma, sigma, observed=data)
    return model


@np.vectorize
def exact(r, sides):
    t = SLEEP.mean() / stats.sem(SLEEP)

    def term(delta):
        return np.nan_to_num(stats.nct.pdf(t, 9, delta * 10**0.5)) * stats.cauchy.pdf(delta, 0, r)

    total = integrate.quad(term, 0 if sides == 1 else -1, 6, points=[0, 1])[0] * 2 / sides
    return np.log(total / stats.t.pdf(t, 9))


def fitted(effect):
    model = t_test(effect)
    return pm.sample(model=model, **OPTIONS), model


@pytest.fixture(scope="module")
def null():
    fit, model = fitted(lambda: 0)
    with pytest.warns(pmi.ModelWarning, match="improper: 'log_sigma'"):
        return pmi.evidence(fit, model=model)


@pytest.fixture(scope="module")
def two_sided():
    return fitted(lambda: pm.Cauchy("delta", 0, 2**-0.5))


def test_the_published_values():
    found = np.exp(exact([2**-0.5, 1, 2**0.5, 2**-0.5], [2, 2, 2, 1]))
    np.testing.assert_allclose(found, [17.25888, 18.41521, 18.01516, 34.41694], rtol=1e-5)


@pytest.mark.parametrize("sides", [1, 2])
def test_the_bayes_factor_over_the_priors_width(null, two_sided, sides):
    fit, model = two_sided if sides == 2 else fitted(lambda: pm.HalfCauchy("delta", 2**-0.5))
    sweep = pmi.sweep(fit, {"delta__beta": GRID}, model=model, evidence=True, progressbar=False)
    assert (sweep["reason"] == "improper prior").all()
    found = pmi.bayes_factor(sweep, null)
    assert found["reliable"].all()
    assert_within(found["log_bf"], exact(GRID, sides), found["mcse_log_bf"])
    found.to_netcdf("found.nc")
    with xr.open_dataset("found.nc") as reopened:
        assert "share these improper priors" in repr(pmi.summary(reopened))
        ax = pmi.plot_bayes_factor(reopened)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp(found["log_bf"]))
    names = {text.get_text().partition(":")[0] for text in ax.figure.legends[0].get_texts()}
    assert (ax.get_yscale(), names >= {"Your prior", "Maximum"}) == ("log", True)


def test_where_the_bayes_factor_becomes_strong(null, two_sided):
    fit, model = two_sided
    found = pmi.MultiIS(fit).tipping_points(
        {"delta__beta": (0.1, 2)}, "log_bf", np.log(10), against=null, model=model
    )
    root = optimize.brentq(lambda r: exact(r, 2) - np.log(10), 0.1, 1)
    assert found.sizes["crossing"] == 1
    assert_within(found["estimate"], root, found["mcse"])


def test_compare(null, two_sided):
    effect = pmi.evidence(two_sided[0], model=two_sided[1])
    table = pmi.compare({"null": null, "effect": effect}, prior={"null": 0.9, "effect": 0.1})
    odds = np.exp(exact(2**-0.5, 2)) / 9
    assert list(table.index) == ["effect", "null"]
    assert table["reliable"].all()
    assert_within(
        table["probability"], [odds / (1 + odds), 1 / (1 + odds)], table["mcse_probability"]
    )


def test_other_data_is_refused_and_an_unshared_improper_prior_marked(null):
    rng = np.random.default_rng(1)

    def evidence(data):
        fit = {"m": rng.normal(data.sum() / 11, 11**-0.5, (2, 500))}
        with pm.Model():
            pm.Normal("other_name", pm.Normal("m"), observed=data)
            return pmi.evidence(fit)

    assert "do not share" in pmi.bayes_factor(evidence(SLEEP[::-1]), null)["reason"].item()
    with pytest.raises(ValueError, match="different observed data"):
        pmi.compare({"a": evidence(SLEEP + 1), "b": null})
    with pytest.raises(TypeError, match="evidence=True"):
        pmi.bayes_factor(null, xr.Dataset())


def test_a_swept_potential_on_a_flat_prior_does_not_cancel():
    fit = {"x": np.random.default_rng(1).normal(0.5, 0.5**0.5, (2, 1000))}
    with pm.Model():
        x = pm.Flat("x")
        pm.Potential("prior", -0.5 * (x / pm.Data("h", 1.0)) ** 2)
        pm.Normal("y", x, observed=1.0)
        with pytest.warns(pmi.ModelWarning):
            sweep = pmi.sweep(fit, {"h": [0.7, 1]}, evidence=True, progressbar=False)
        found = pmi.bayes_factor(sweep, pmi.evidence(fit))
    assert not found["reliable"][0]
