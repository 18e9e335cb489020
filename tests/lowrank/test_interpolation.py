"""Combining the log densities of a few points gives what evaluating every point does."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.core.weights import Weights
from pymc_multiis.model import make_density
from pymc_multiis.model.base import Draws
from tests.exact import NormalMeans, assert_same

GRID = np.linspace(1, 2, 120)
FEATURES = {
    "smooth": lambda x, h, at: np.log1p((x - at) ** 2 / h),
    "kink": lambda x, h, at: abs(h - at) * np.tanh(x),
    "kink at each draw": lambda x, h, at: abs(x - h) / 2,
    "kink at a few draws": lambda x, h, at: np.where(
        abs(x - at) < 0.003, abs(h - 1.5 - 99 * (x - at)), 0
    ),
    "jump": lambda x, h, at: (h > at) * np.cos(x),
    "narrow peak": lambda x, h, at: np.exp(-(((h - at) / 0.004) ** 2)) * np.sin(3 * x),
    "support that cuts a few": lambda x, h, at: np.where(x < 5.5 - h - at / 4, 0, -np.inf),
    "moving support": lambda x, h, at: np.where(x < h + at, 0, -np.inf),
}
pytestmark = pytest.mark.filterwarnings("ignore::pymc_multiis.MultiISWarning")


def both_routes(feature, at, **options):
    """Sweep with and without interpolation, counting the log densities that each evaluates."""
    fit, counts = {"x": np.random.default_rng(1).normal(size=(4, 2000))}, []

    def density(draws, h=1.0):
        x = draws["x"]
        counts[-1] += len(x)
        with np.errstate(invalid="ignore"):
            own = np.nan_to_num(feature(x, 1.0, at), neginf=0)
        return -0.5 * x**2 * h + (feature(x, h, at) - own if h > 1 else 0)

    sweeps = []
    for interpolate in (True, False):
        counts.append(0)
        estimator = pmi.Estimator(interpolate=interpolate, **options)
        settings = {"log_density": density, "estimator": estimator, "progressbar": False}
        sweeps.append(pmi.sweep(fit, {"h": GRID}, quantiles=[], **settings))
    return sweeps, counts


@pytest.mark.parametrize("name", FEATURES)
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(at=st.floats(1, 2))
def test_the_routes_agree_to_a_hundredth_of_the_mcse(name, at):
    (fast, direct), _ = both_routes(FEATURES[name], at)
    for path in ("log_bf", "mean/x", "sd/x", "change/x"):
        gap = abs(fast[path] - direct[path])
        assert (gap <= direct[f"mcse_{path}"] / 100 + 1e-10).all()
    assert (fast["reason"] == direct["reason"]).all()


def test_it_saves_evaluations_but_not_in_the_papers_two_stages():
    _, (fast, direct) = both_routes(FEATURES["smooth"], 1.3)
    assert fast < direct / 4
    _, (fast, direct) = both_routes(FEATURES["smooth"], 1.3, stage1=0.5)
    assert fast == direct


DENSE = {"h": np.geomspace(0.4, 3.2, 600)}


@pytest.fixture
def weighed(monkeypatch):
    """The number of points in each block whose weights are computed for every draw."""
    counts, whole = [], Weights.__init__

    def counted(self, mixture, log_density, **options):
        counts.append(len(log_density))
        whole(self, mixture, log_density, **options)

    monkeypatch.setattr(Weights, "__init__", counted)
    return counts


def assert_like_direct(runs, grid, weighed, **options):
    """Compare all results of the two routes, and give the share of points weighed directly."""
    fast = pmi.sweep(runs, grid, progressbar=False, **options)
    share = sum(weighed) / fast["log_bf"].size
    estimator = pmi.Estimator(interpolate=False)
    direct = pmi.sweep(runs, grid, estimator=estimator, progressbar=False, **options)
    variables = list(direct["mean"].data_vars) if "mean" in direct.children else []
    names = [f"{g}/{v}" for g in ("mean", "sd", "change") for v in variables]
    for path in ("log_bf", *names):
        error = direct[f"mcse_{path}"]
        assert (abs(fast[path] - direct[path]) <= error / 100 + 1e-10).all()
        np.testing.assert_allclose(fast[f"mcse_{path}"], error, rtol=0.01, atol=1e-10)
    for path in (f"quantile/{name}" for name in variables):
        # A quantile is a draw, so a tiny change in the weights may move it to the next one.
        assert (fast[path] == direct[path]).mean() > 0.99
    np.testing.assert_allclose(fast["ess"], direct["ess"], rtol=1e-3)
    np.testing.assert_allclose(fast["pareto_k"], direct["pareto_k"], atol=1e-3)
    assert (fast["reason"] == direct["reason"]).all()
    return share


def test_combined_weights_give_every_result_of_direct_ones(normal_runs, weighed):
    density = NormalMeans().log_density
    assert assert_like_direct(normal_runs, DENSE, weighed, log_density=density) < 0.4


@pytest.mark.parametrize("ends", [(0.4, 3.2), (0.02, 60)], ids=["within the runs", "far beyond"])
def test_combined_weights_give_bayes_factors_alone(normal_runs, ends, weighed):
    options = {"log_density": NormalMeans().log_density, "var_names": []}
    assert assert_like_direct(normal_runs, {"h": np.geomspace(*ends, 600)}, weighed, **options) < 1


def test_combined_weights_on_two_hyperparameters(weighed):
    fit = {"x": np.random.default_rng(1).normal(size=(4, 2000))}
    grid = {"m": np.linspace(-0.5, 0.5, 40), "s": np.linspace(0.7, 1.1, 30)}

    def density(draws, m=0.0, s=1.0):
        return stats.norm.logpdf(draws["x"], m, s)

    assert assert_like_direct(fit, grid, weighed, log_density=density) < 0.4


def test_a_quantity_that_is_huge_where_weights_are_tiny(normal_runs, weighed):
    quantities = {"huge": lambda draws: np.exp((draws["x"] ** 2).sum(axis=1))}
    options = {"log_density": NormalMeans().log_density, "quantities": quantities}
    assert_like_direct(normal_runs, DENSE, weighed, var_names=[], **options)


@pytest.mark.parametrize("names", [None, []], ids=["means", "Bayes factors"])
def test_combined_weights_are_the_same_on_an_executor(normal_runs, names):
    options = {"log_density": NormalMeans().log_density, "var_names": names, "progressbar": False}
    with ThreadPoolExecutor(3) as executor:
        shared = pmi.sweep(normal_runs, DENSE, executor=executor, **options)
    assert_same(shared, pmi.sweep(normal_runs, DENSE, **options))


MOVES = {
    "smooth": lambda x, h, at: pt.stack([x, pt.sqrt(h + x**2), pt.exp(x / h)]),
    "kink": lambda x, h, at: x * abs(h - at),
    "kink at a few draws": lambda x, h, at: pt.maximum(x, h + at - 5.5),
    "jump": lambda x, h, at: x + (h > at) * pt.cos(x),
    "narrow peak": lambda x, h, at: x * h + pt.exp(-(((h - at) / 0.004) ** 2)) * pt.sin(3 * x),
    "rare event": lambda x, h, at: pt.cast(x > 3.2 + 50 * abs(h - at), "float64"),
    "constant": lambda x, h, at: h**2,
}


@pytest.mark.parametrize("name", MOVES)
def test_moving_deterministics_agree_with_direct_ones(name):
    fit = {"x": np.random.default_rng(1).normal(size=(4, 1000))}
    with pm.Model():
        h = pm.Data("h", 1.0)
        pm.Deterministic("f", MOVES[name](pm.Normal("x", 0, h**-0.5), h, 1.2137))
        density, draws = make_density(None, None, [{"h": 1.0}]), Draws({"x": fit["x"].ravel()})
        stored = density.deterministics(["f"], {"h": 1.0}, draws)["f"]
        runs = pmi.combine([fit | {"f": stored.reshape(4, 1000, *stored.shape[1:])}], {"h": [1.0]})
        fast, estimator = (
            pmi.sweep(runs, {"h": GRID}, progressbar=False),
            pmi.Estimator(interpolate=False),
        )
        direct = pmi.sweep(runs, {"h": GRID}, estimator=estimator, progressbar=False)
    for group in ("mean", "sd", "change"):
        gap = abs(fast[group]["f"] - direct[group]["f"])
        assert (gap <= direct[f"mcse_{group}"]["f"] / 100 + 1e-10).all()


@pytest.mark.parametrize(
    "direction", [np.ones(10), np.resize([1, -1], 10)], ids=["sum", "contrast"]
)
@pytest.mark.parametrize("corner", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_a_tail_that_is_cut_in_one_corner_of_the_grid(corner, direction, weighed):
    fit, axis = {"x": np.random.default_rng(1).normal(size=(4, 1000, 10))}, np.linspace(-1, 1, 12)
    edge = np.sort(fit["x"] @ direction, axis=None)[-8]

    def density(draws, a=0.0, b=0.0):
        x = draws["x"]
        beyond = x @ direction - edge - 2 * (2 - corner[0] * a - corner[1] * b)
        return -(a + b / 3) * (x**2).sum(axis=1) / 100 - 5 * np.maximum(beyond, 0) ** 2

    quantities = {"tail": lambda draws: np.exp(draws["x"] @ direction / 2)}
    options = {"log_density": density, "quantities": quantities, "var_names": []}
    assert_like_direct(fit, {"a": axis, "b": axis}, weighed, **options)
