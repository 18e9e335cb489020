"""What makes large problems quick must leave their answers as they were."""

import threading
from concurrent import futures

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis import scheduler
from pymc_multiis.engine import estimate
from pymc_multiis.engine.exploring import explore
from pymc_multiis.engine.problem import Problem
from pymc_multiis.model import make_density
from pymc_multiis.model.graphs import program
from pymc_multiis.runs.runs import Runs
from tests.exact import as_fit, assert_same, assert_within
from tests.likelihoods import many_priors

QUIET = {"progressbar": False}
SHAPE = (4, 1000)


def calls_of(monkeypatch, owner, name):
    """Keep the arguments of every call."""
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: calls.append(a) or function(*a))
    return calls


def with_rows(feature):
    """x is N(1, 1/2) at scale 1, and a Deterministic of 60 rows moves with the scale."""
    with pm.Model() as model:
        scale, x = pm.Data("scale", 1.0), pm.Normal("x")
        pm.Normal("y", x * scale, 1, observed=2.0)
        pm.Deterministic("rows", x * scale * np.linspace(0.5, 2, 60) + feature(scale))
    x = np.random.default_rng(0).normal(1, 0.5**0.5, SHAPE)
    return model, as_fit(x=x, rows=x[..., None] * np.linspace(0.5, 2, 60))


SCALES = np.geomspace(0.8, 1.6, 120)
FEATURES = {
    "none": lambda scale: 0 * scale,
    "jump": lambda scale: 1.0 * (scale > 1.31),
    "peak": lambda scale: 1.0 * (abs(scale - SCALES[71]) < 1e-6),
}


@pytest.mark.parametrize("costly", [False, True])
@pytest.mark.parametrize("feature", FEATURES)
def test_a_large_deterministic_is_summarised_at_few_points(feature, costly, monkeypatch):
    monkeypatch.setattr(Problem, "costly", costly)
    model, fit = with_rows(FEATURES[feature])
    calls = calls_of(monkeypatch, estimate._Job, "_moving")
    sweep = pmi.sweep(fit, {"scale": SCALES}, model=model, quantiles=[0.1, 0.9], **QUIET)
    assert len(calls) < 45

    factor, shift = SCALES[:, None] * np.linspace(0.5, 2, 60), FEATURES[feature](SCALES)[:, None]
    sd = factor / np.sqrt(1 + SCALES**2)[:, None]
    mean = factor * (2 * SCALES / (1 + SCALES**2))[:, None] + shift
    assert_within(sweep["mean/rows"], mean, sweep["mcse_mean/rows"])
    assert_within(sweep["sd/rows"], sd, sweep["mcse_sd/rows"])
    upper = sweep.sel(quantile=0.9)
    assert_within(
        upper["quantile/rows"], stats.norm.ppf(0.9, mean, sd), upper["mcse_quantile/rows"]
    )


def test_interpolated_summaries_are_those_of_every_point():
    model, fit = with_rows(FEATURES["none"])
    sweep, direct = (
        pmi.sweep(fit, {"scale": SCALES}, model=model, estimator=estimator, **QUIET)
        for estimator in (None, pmi.Estimator(interpolate=False))
    )
    for name, slack in (("mean", 0.02), ("sd", 0.02), ("quantile", 1.0)):
        error = direct[f"mcse_{name}/rows"]
        assert 0 < (abs(sweep[f"{name}/rows"] - direct[f"{name}/rows"]) / error).max() < slack
    np.testing.assert_allclose(sweep["mcse_mean/rows"], direct["mcse_mean/rows"], rtol=0.02)


def test_a_screen_of_many_priors_takes_two_searches(monkeypatch):
    model, fit, x, y = many_priors(12)
    searches = calls_of(monkeypatch, explore, "search_site")
    screen = pmi.screen(fit, model=model, **QUIET)
    assert len(searches) == 2
    assert screen["reliable"].all()
    for i in range(12):
        precision = np.where(np.arange(12) == i, 4.0, 1.0)
        exact = np.linalg.solve(x.T @ x + np.diag(precision), x.T @ y)
        exact -= np.linalg.solve(x.T @ x + np.eye(12), x.T @ y)
        own = screen.sel(prior=f"b{i}", width=0.5)
        assert_within(own[f"change/b{i}"], exact[i], own[f"mcse_change/b{i}"])


def test_a_shared_search_finds_the_one_prior_that_hides_a_mode():
    """Each prior in turn gets a wide component. The last one's observation is far out."""
    y, names = np.append(np.zeros(9), 4.0), [f"x{i}" for i in range(10)]
    with pm.Model() as model:
        for name, value in zip(names, y, strict=True):
            share = pm.Data(f"{name}_share", 0.0)
            x = pm.NormalMixture(name, pm.math.stack([1 - share, share]), 0, [0.1, 10])
            pm.Normal(f"{name}_y", x, 1, observed=value)
    draws = np.random.default_rng(0).normal(y / 101, 101**-0.5, (*SHAPE, 10))
    fit = as_fit(**{name: draws[..., i] for i, name in enumerate(names)})
    grid = [{f"{other}_share": 0.1 * (other == name) for other in names} for name in names]
    sweep = pmi.sweep(fit, grid, model=model, quantiles=[], **QUIET).isel(point=-1)
    mass = np.array([0.9, 0.1]) * stats.norm.pdf(4, 0, np.sqrt([1.01, 101]))
    assert sweep["reliable"]
    assert_within(sweep["mean/x9"], mass @ [4 / 101, 400 / 101] / mass.sum(), sweep["mcse_mean/x9"])


def regression(rows=2000):
    """A slope with a known noise scale, on many rows."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    y = rng.normal(0.5 * x)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("x", x), 1.0, observed=y)
    precision = 1 + x @ x
    return model, as_fit(b=rng.normal(x @ y / precision, precision**-0.5, SHAPE)), x, y


def test_a_costly_likelihood_is_not_moved_for_precision_alone():
    (model, fit, x, y), sigma = regression(), np.geomspace(0.7, 1.4, 40)
    sweep = pmi.sweep(fit, {"y__sigma": sigma}, model=model, **QUIET)
    assert not sweep["diagnostics/transported"].any()

    def log_evidence(s):
        precision = 1 + x @ x / s**2
        fitted = (x @ y / s**2) ** 2 / precision
        return -len(y) * np.log(s) - (np.log(precision) + y @ y / s**2 - fitted) / 2

    assert_within(sweep["log_bf"], log_evidence(sigma) - log_evidence(1.0), sweep["mcse_log_bf"])
    assert_within(sweep["sd/b"], (1 + x @ x / sigma**2) ** -0.5, sweep["mcse_sd/b"])


@pytest.mark.parametrize("transport", [False, True])
def test_the_rough_shortcuts_of_a_costly_likelihood_err_by_a_part_of_the_mcse(transport):
    _, fit, x, y = regression()
    with pm.Model() as model:
        pm.StudentT("y", 1000.0, pm.Normal("b") * x, observed=y)
    ours, direct = (
        pmi.sweep(
            {"b": fit["posterior/b"].values},
            {"y__nu": np.geomspace(10 if transport else 30, 1000, 40)},
            model=model,
            estimator=pmi.Estimator(transport=transport, interpolate=interpolate),
            **QUIET,
        )
        for interpolate in (True, False)
    )
    for name in ("log_bf", "mean/b", "sd/b"):
        gaps = abs(ours[name] - direct[name])
        assert gaps.max() > 0
        assert (gaps <= ours[f"mcse_{name}"] / 4).all()


def test_a_second_call_reuses_the_density_until_the_model_changes():
    model, fit, x, _ = regression(50)
    point, grid = [{"b__sigma": 1.0}], {"b__sigma": [0.1]}
    first = pmi.sweep(fit, grid, model=model, **QUIET)
    density = make_density(model, None, point)
    assert density._expressions
    assert_same(first, pmi.sweep(fit, grid, model=model, **QUIET), rtol=0)
    assert make_density(model, None, point) is density

    draws = Runs.read(fit).draws.take(slice(3))

    def assert_follows_the_model():
        nonlocal density
        old, density = density, make_density(model, None, point)
        assert density is not old
        logp = model.compile_logp()
        expected = [logp({"b": b}) for b in draws["b"]]
        np.testing.assert_allclose(density.whole(point, draws)[0], expected, rtol=1e-10)
        assert not density.slow

    pm.set_data({"x": 2 * x}, model=model)
    assert_follows_the_model()
    model["x"].get_value(borrow=True)[0] += 1
    assert_follows_the_model()
    pm.Potential("tilt", 2 * model["b"], model=model)
    assert_follows_the_model()


@pytest.mark.skipif(scheduler.threads() < 2, reason="Only other threads need to be told to stop")
def test_an_interrupt_stops_the_threads_and_leaves_the_model_usable(monkeypatch):
    model, fit, *_ = regression()
    grid = {"y__sigma": np.geomspace(0.7, 1.4, 40)}
    working, stopped = threading.Event(), []

    def slowly():
        """Be in the middle of a task when Ctrl-C comes."""
        if threading.current_thread() is not threading.main_thread() and not working.is_set():
            working.set()
            scheduler._worker.stop.wait(20)
        try:
            scheduler.checkpoint()
        except BaseException:
            stopped.append(True)
            raise

    def interrupted(future, result=futures.Future.result):
        futures.wait([future], timeout=0.5)
        if working.is_set():
            raise KeyboardInterrupt
        return result(future)

    before = threading.active_count()
    with monkeypatch.context() as patch:
        patch.setattr(program, "checkpoint", slowly)
        patch.setattr(futures.Future, "result", interrupted)
        with pytest.raises(KeyboardInterrupt):
            pmi.sweep(fit, grid, model=model, **QUIET)
    assert stopped
    assert threading.active_count() <= before
    assert_same(
        pmi.sweep(fit, grid, model=model, **QUIET),
        pmi.sweep(fit, grid, model=regression()[0], **QUIET),
    )
