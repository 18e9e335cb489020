"""Bambi's options, each read as Bambi itself reads it."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_multiis as pmi
from pymc_multiis.model.bambi import from_bambi
from pymc_multiis.model.base import Prior
from pymc_multiis.model.changes import edit
from pymc_multiis.model.editing import is_helper
from pymc_multiis.model.graphs.rewriting import INTERPRETED
from pymc_multiis.model.offsets import chosen_priors
from tests.exact import assert_within

QUIET = {"progressbar": False}
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RNG.normal(3, 1, 40),
        "y": RNG.normal(size=40),
        "site": np.repeat(list("abcde"), 8),
        "g": RNG.choice(list("abc"), 40),
        "kind": RNG.choice(list("uvw"), 40),
    }
)


def test_a_vector_in_a_prior_lies_along_the_axis_that_bambi_gives_it():
    def built(**arguments):
        priors = {"g": bmb.Prior("Normal", **arguments)}
        return from_bambi(bmb.Model("kind ~ g", DATA, family="categorical", priors=priors))

    new = {"mu": np.array([1.0, -1.0]), "sigma": np.array([0.5, 2.0])}
    ours = edit(built(mu=0, sigma=1), {"g__prior": Prior.of("new", bmb.Prior("Normal", **new))})
    value = np.array([[0.3, -0.2], [0.9, 0.1]])
    logs = [pm.logp(model["g"], value).eval(mode=INTERPRETED) for model in (ours, built(**new))]
    np.testing.assert_allclose(*logs)


def test_a_predictor_that_is_named_like_an_offset_is_screened():
    data = DATA.assign(x_offset=DATA["x"] ** 2, age_raw=np.arange(40.0))
    model = from_bambi(bmb.Model("y ~ x + x_offset + age_raw + (1|site)", data))
    expected = {"Intercept", "x", "x_offset", "age_raw", "sigma", "1|site_sigma"}
    assert set(chosen_priors(model)) == expected


def test_whatever_predict_overwrites_is_a_helper():
    model = bmb.Model("y ~ x", DATA)
    model.build()
    # An HSGP's contribution is made so. Bambi cannot build one with every PyMC.
    with model.backend.model as own:
        pm.Deterministic("hsgp(x)", own["x"] * DATA["x"].to_numpy(), dims="__obs__")
    assert is_helper(from_bambi(model)["hsgp(x)"])


# With five sites, some fits have one that is marked. Both models must then mark the same one.
@pytest.mark.filterwarnings("ignore::pymc_multiis.WeightWarning")
@pytest.mark.slow
def test_dropped_rows_and_sparse_products_change_nothing_that_is_left_out(monkeypatch):
    complete = bmb.Model("y ~ x + (1|site)", DATA.drop([3, 20]))
    fit = complete.fit(chains=2, cores=1, target_accept=0.97, random_seed=1, **QUIET)
    expected = pmi.leave_out(fit, "site", model=complete, **QUIET)

    monkeypatch.setattr(bmb.config, "SPARSE_DOT", True)
    # Bambi keeps a row whose missing value is in a column that the formula does not use.
    data = DATA.assign(x=DATA["x"].drop([3, 20]), g=DATA["g"].drop(7))
    model = bmb.Model("y ~ x + (1|site)", data, dropna=True)
    found = pmi.leave_out(fit, "site", model=model, **QUIET)
    assert found.attrs["fallbacks"] == "[]"
    assert (found["reliable"] == expected["reliable"]).all()
    assert_within(found["elpd"], expected["elpd"], expected["mcse_elpd"])


@pytest.mark.parametrize("family", ["gamma", "hurdle_gamma", "weibull"])
def test_a_fixed_shape_is_not_changed_apart_from_what_bambi_computes_from_it(family):
    model = bmb.Model("x ~ y", DATA, family=family, link="log", priors={"alpha": 2.0})
    assert "x__alpha" not in pmi.hyperparameters(model).index
    with pytest.raises(ValueError, match="give a function that takes `alpha`"):
        edit(from_bambi(model), {"x__alpha": 3.0})


def test_a_fixed_parameter_that_bambi_passes_on_as_it_is_can_be_changed():
    priors = {"alpha": 2.0, "psi": 0.9}
    model = bmb.Model("x ~ y", DATA, family="hurdle_gamma", link="log", priors=priors)
    assert "x__psi" in pmi.hyperparameters(model).index


def test_a_fit_straight_from_bambis_pymc_model_has_centred_intercepts():
    normal = bmb.Prior("Normal", mu=0, sigma=1)
    model = bmb.Model("y ~ x", DATA, priors={"Intercept": normal, "x": normal, "sigma": 1.0})
    model.build()
    with model.backend.model:
        fit = pm.sample(500, tune=100, step=pm.Slice(), chains=2, cores=1, random_seed=1, **QUIET)
    widths = np.array([0.2, 1.0])
    sweep = pmi.sweep(fit, {"Intercept__sigma": widths}, model=model, **QUIET)
    x, y = DATA["x"] - DATA["x"].mean(), DATA["y"]
    exact = y.sum() / (40 + widths**-2) - DATA["x"].mean() * (x @ y) / (x @ x + 1)
    assert_within(sweep["mean/Intercept"], exact, sweep["mcse_mean/Intercept"])
