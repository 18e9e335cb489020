"""Where the fast path fails or is wrong, PyMC's own functions answer."""

import logging
import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from pytensor.ifelse import ifelse
from pytensor.scalar.basic import ArcTan
from pytensor.sparse import as_sparse_variable
from scipy import special, stats

import pymc_multiis as pmi
from pymc_multiis import fallback
from pymc_multiis.model import make_density
from pymc_multiis.model.base import Draws
from pymc_multiis.model.graphs import kernels
from tests.exact import assert_within

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X = np.random.default_rng(1).normal(size=(50, 2))
DRAWS, POINTS = Draws({"x": X}), [{"h": 1.0}, {"h": 2.0}, {"h": 3.0}]
SPARSE = scipy.sparse.csr_matrix([[1.0, 2], [0, 0], [0, 3]])

# A Potential, and the same with NumPy.
TERMS = {
    "sparse": (
        lambda x, h: pytensor.sparse.dot(as_sparse_variable(SPARSE), h * x[:, None]),
        lambda h: h * X @ [1, 5],
    ),
    "sparse on the right": (
        lambda x, h: pytensor.sparse.dot(h * x[None], as_sparse_variable(SPARSE.T)),
        lambda h: h * X @ [1, 5],
    ),
    "complex": (lambda x, h: abs(x + 1j * h), lambda h: np.hypot(X, h).sum(axis=1)),
    "ifelse": (
        lambda x, h: ifelse(x[0] > 0, pt.ones(3) * h, pt.ones(1) * h),
        lambda h: np.where(X[:, 0] > 0, 3 * h, h),
    ),
    "steep logit": (
        lambda x, h: pm.logp(pm.Bernoulli.dist(logit_p=40 + h * x), 0),
        lambda h: special.log_expit(-40 - h * X).sum(axis=1),
    ),
    "steep softmax": (
        lambda x, h: pt.log(pm.math.softmax(400 * h * x))[0],
        lambda h: special.log_softmax(400 * h * X, axis=1)[:, 0],
    ),
    "check not taken": (
        lambda x, h: pt.switch(h < 3, pm.logp(pm.Normal.dist(0, 3 - h), x), 0.0),
        lambda h: stats.norm.logpdf(X, 0, 3 - h).sum(axis=1) if h < 3 else 0 * X[:, 0],
    ),
}


def build(term, h, as_data=False):
    with pm.Model() as model:
        h = pm.Data("h", h) if as_data else pt.constant(h, dtype="float64")
        pm.Potential("term", term(pm.Normal("x", shape=2), h))
        pm.Normal("other", h, observed=0.0)
    return model


def densities(term):
    for model in (build(term, 1.0, as_data=True), lambda h: build(term, h)):
        yield make_density(model, None, POINTS[:2])


def assert_right(density, exact):
    density.check_domain(POINTS)
    expected = np.array([exact(point["h"]) - point["h"] ** 2 / 2 for point in POINTS])
    rows = density.rows(POINTS, DRAWS)
    np.testing.assert_allclose(rows - rows[0], expected - expected[0], atol=1e-6)


@pytest.mark.parametrize("name", TERMS)
def test_unusual_graphs(name):
    term, exact = TERMS[name]
    for density in densities(term):
        assert_right(density, exact)


@pytest.mark.parametrize(
    "wrong",
    [
        lambda x: 1 / 0,
        lambda x: np.arctan(x) * 1.001,
        lambda x: np.where(x == 3 * X.max(), 5.0, np.arctan(x)),
        lambda x: np.where(x == 2 * X.max(), np.nan, np.arctan(x)),
    ],
    ids=["raises", "slightly", "at one extreme", "undefined inside"],
)
def test_a_faulty_kernel_gives_way_for_its_factor_alone(wrong, monkeypatch):
    monkeypatch.setitem(kernels._SCALAR, ArcTan, wrong)
    for density in densities(lambda x, h: pt.arctan(h * x)):
        assert_right(density, lambda h: np.arctan(h * X).sum(axis=1))
        assert density.plain_route() == ["term"]
        assert pickle.loads(cloudpickle.dumps(density)).plain_route() == ["term"]


@pytest.mark.parametrize(
    ("wrong", "why"),
    [
        (lambda x: 1 / 0, "ZeroDivisionError: division by zero"),
        (np.tanh, "the log density differs from PyMC's own"),
    ],
    ids=["raises", "differs"],
)
def test_the_reason_of_a_faulty_kernel_is_logged_and_recorded(wrong, why, monkeypatch, caplog):
    monkeypatch.setitem(kernels._SCALAR, ArcTan, wrong)
    reason = f"vectorised evaluation of the factor 'term': {why}"
    for density in densities(lambda x, h: pt.arctan(h * x)):
        caplog.clear()
        with caplog.at_level(logging.INFO, "pymc_multiis"), fallback.recording() as reasons:
            density.rows(POINTS, DRAWS)
        assert reason in reasons
        assert reason in caplog.text
        assert "'other'" not in caplog.text


def test_a_result_records_the_plain_route_of_a_deterministic(monkeypatch):
    monkeypatch.setitem(kernels._SCALAR, ArcTan, np.tanh)
    x = np.random.default_rng(2).normal(size=(2, 300))
    with pm.Model():
        pm.Deterministic("d", pt.arctan(pm.Normal("x") + pm.Data("h", 0.0)))
        options = {"estimator": pmi.Estimator(transport=False), "progressbar": False}
        sweep = pmi.sweep({"x": x, "d": np.arctan(x)}, {"h": [1.0]}, **options)
    assert sweep["mean/d"].item() == pytest.approx(np.arctan(x + 1).mean())
    assert sweep.attrs["plain_route"] == '["d"]'


def test_a_random_deterministic_is_refused():
    with pm.Model() as model:
        pm.Deterministic("d", pm.Normal("x", shape=2) + pm.Normal.dist(pm.Data("h", 1.0)))
    with pytest.raises(ValueError, match="'d' depends on random numbers"):
        make_density(model, None, POINTS).deterministics(["d"], POINTS[0], DRAWS)


@pytest.mark.parametrize("name", ["1|g", "poly(x, 2)", "float32", "a b[0]", "x__"])
def test_any_name(name):
    x = np.random.default_rng(4).normal(size=(2, 500))
    with pm.Model():
        pm.Normal(name)
        sweep = pmi.sweep({name: x, "other": x}, {f"{name}__sigma": 0.9}, progressbar=False)
    assert_within(sweep["sd"][name], 0.9, sweep["mcse_sd"][name])


def test_single_precision_and_no_bounds_checks():
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model(check_bounds=False) as model:
            pm.Normal("x", 0, pm.Data("h", np.float32(1)), shape=2)
        rows = make_density(model, None, POINTS).rows(POINTS, DRAWS)
    np.testing.assert_allclose(rows[2], stats.norm.logpdf(X, 0, 3).sum(axis=1), rtol=1e-5)


def test_variables_added_for_prediction_do_no_harm():
    fit = {"x": np.random.default_rng(3).normal(size=(2, 500))}
    with pm.Model():
        x = pm.Normal("x")
        before = pmi.sweep(fit, {"x__sigma": 0.8}, progressbar=False)
        pm.Deterministic("twice", 2 * pm.Poisson("count", pt.exp(pm.Normal("new", x))))
        assert pmi.sweep(fit, {"x__sigma": 0.8}, progressbar=False).equals(before)
