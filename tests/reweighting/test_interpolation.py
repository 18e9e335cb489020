"""Combining the log densities of a few points gives what evaluating every point does."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_multiis as pmi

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
