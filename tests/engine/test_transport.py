"""Transport, on exact draws of many variables that all move with the hyperparameter."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_multiis as pmi
from pymc_multiis.diagnostics import causes
from pymc_multiis.engine.estimate import estimate
from pymc_multiis.engine.exploring import unconstrained
from pymc_multiis.engine.judge import judge
from pymc_multiis.engine.problem import open_problem
from pymc_multiis.engine.proposals import propose
from pymc_multiis.model import make_density
from pymc_multiis.model.graphs.rewriting import INTERPRETED, graph_work
from pymc_multiis.model.space import Space
from pymc_multiis.points.parsing import parse_points
from tests.benchmarks import transport as study
from tests.benchmarks.evidence import on_the_same_draws
from tests.engine.test_verdict import assert_covers
from tests.exact import GammaShapes, NormalMeans, assert_same, assert_within
from tests.gallery.models import GALLERY
from tests.model.test_graphs import pymc_answers

FAMILY, GRID = GammaShapes(60), np.geomspace(1, 8, 7)
QUIET = {"progressbar": False}


@pytest.fixture(scope="module")
def model():
    with FAMILY.model() as model:
        pm.Deterministic("total", model["x"].sum() / model["h"])
    return model


@pytest.fixture(scope="module")
def runs(model):
    fits, skeleton = FAMILY.fits(np.random.default_rng(1), rho=0.3), FAMILY.skeleton
    draws = [fit["posterior/x"].values for fit in fits]
    fits = [{"x": x, "total": x.sum(axis=2) / h} for x, h in zip(draws, skeleton, strict=True)]
    return pmi.combine(fits, {"h": skeleton}, model=model)


@pytest.fixture(scope="module")
def sweep(runs, model):
    return pmi.sweep(runs, {"h": GRID}, model=model, quantiles=[0.1, 0.9], **QUIET)


def test_everything_follows_the_map(sweep):
    exact = FAMILY.posterior(GRID)
    assert sweep["reliable"].all()
    assert sweep.attrs["transport"]
    assert_within(sweep["log_bf"], FAMILY.log_m(GRID) - FAMILY.log_m(1.0), sweep["mcse_log_bf"])
    expected = {"mean": exact.mean(), "sd": exact.std(), "change": exact.mean() - exact.mean()[0]}
    expected["quantile"] = np.stack([exact.ppf(0.1), exact.ppf(0.9)], axis=-1)
    for name, values in expected.items():
        assert_within(sweep[name]["x"], values, sweep[f"mcse_{name}/x"], 5)
    assert_within(sweep["mean/total"], exact.mean().sum(axis=1) / GRID, sweep["mcse_mean/total"])


def test_the_gaps_of_an_even_skeleton_are_probed():
    # At this size the problem is costly, and its five even probes fall on the five runs.
    y = np.random.default_rng(1).normal(0, 2**0.5, 400)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, pm.Data("tau", 1.0), shape=400), 1, observed=y)
    skeleton, grid = np.geomspace(0.25, 4, 5), np.geomspace(0.25, 4, 33)
    rng, shares = np.random.default_rng(2), skeleton**2 / (1 + skeleton**2)
    fits = [{"x": rng.normal(s * y, s**0.5, (4, 1000, 400))} for s in shares]
    runs = pmi.combine(fits, {"tau": skeleton}, model=model)
    sweep = pmi.sweep(runs, {"tau": grid}, model=model, var_names=[], **QUIET)
    assert sweep["reliable"].all()
    log_m = stats.norm.logpdf(y[:, None], 0, np.hypot(1, grid)).sum(axis=0)
    assert_within(sweep["log_bf"], log_m - log_m[0], sweep["mcse_log_bf"])


def test_points_that_plain_weights_reach_agree_and_are_no_less_precise(runs, model, sweep):
    with pytest.warns(pmi.MultiISWarning):
        plain = pmi.sweep(runs, {"h": GRID}, model=model, **study.PLAIN, **QUIET)
    assert not plain["diagnostics/transported"].any()
    assert not plain["diagnostics/added_draws"].any()
    kept = plain["reliable"].values
    assert sweep["diagnostics/transported"][~kept].all()
    errors = sweep["mcse_mean/x"].values[kept], plain["mcse_mean/x"].values[kept]
    assert_within(sweep["mean/x"][kept], plain["mean/x"][kept], np.hypot(*errors))
    assert (errors[0].mean(axis=1) <= errors[1].mean(axis=1)).all()


def test_an_executor_gives_the_same(runs, model, sweep):
    with ThreadPoolExecutor(2) as executor:
        options = {"model": model, "quantiles": [0.1, 0.9], "executor": executor}
        assert_same(pmi.sweep(runs, {"h": GRID}, **options, **QUIET), sweep)


@pytest.mark.slow
def test_the_other_methods_use_it(runs, model):
    with model:
        best, there = runs.multiis.empirical_bayes({"h": (1, 8)}), runs.multiis.resample({"h": 5.6})
        assert runs.multiis.plan({"h": GRID}, target_mcse=0.2)["more_draws_help"]
        assert len(pmi.refine(runs, {"h": GRID}, **QUIET).children) == 4
    exact = optimize.minimize_scalar(lambda h: -FAMILY.log_m(h), bounds=(1, 8)).x
    assert_within(best["estimate"], exact, best["mcse"])
    total = there.posterior["total"].values
    assert_within(
        total.mean(),
        FAMILY.posterior(5.6).mean().sum() / 5.6,
        total.std() * (2 / total.size) ** 0.5,
    )


def test_one_fit_reaches_further(runs):
    grid = np.array([1.0, 1.4, 3.0, 4.0])
    with pm.Model():
        pm.Poisson("y", pm.Gamma("x", 2, 1, shape=60), observed=FAMILY.y)
        sweep = pmi.sweep({"x": runs["skeleton_1/posterior/x"].values}, {"x__alpha": grid}, **QUIET)
    assert sweep["diagnostics/transported"].all()
    assert_within(sweep["log_bf"], FAMILY.log_m(grid) - FAMILY.log_m(2.0), sweep["mcse_log_bf"])


def test_refine_says_at_once_that_a_budget_will_not_do(runs, model):
    with pytest.warns(pmi.SearchWarning, match="linking the runs takes"):
        found = pmi.refine(runs, {"h": GRID}, model=model, max_draws=1000, **study.PLAIN, **QUIET)
    assert len(found.children) == 4


def test_what_cannot_be_transported_is_explained(normal_runs):
    forced = {"estimator": pmi.Estimator(transport=True), **QUIET}
    with pytest.raises(ValueError, match="whole density"):
        pmi.sweep(normal_runs, {"h": 1}, log_density=NormalMeans().log_density, **forced)
    with pm.Model():
        pm.HalfNormal("x", default_transform=None)
        with pytest.raises(ValueError, match="edge that no transform removes"):
            pmi.sweep(
                {"x": abs(np.random.default_rng(1).normal(size=(2, 500)))},
                {"x__sigma": 2},
                **forced,
            )


@pytest.mark.slow
def test_intervals_cover_unless_the_map_is_fitted_to_the_same_draws():
    def scores(repeats):
        table = study.repeat(GammaShapes(40), FAMILY.skeleton, GRID[1::2], 0.9, repeats)
        return table.groupby("repeat")[["log BF", "mean", "score"]].mean()

    own = scores(16)
    with mock.patch.object(unconstrained, "cross_fitting", on_the_same_draws):
        control = scores(16)
    assert_covers(own[["log BF", "mean"]])
    # Bias shows in far fewer repeats than a loss of coverage does.
    assert abs(own["score"].mean()) < 3 * own["score"].sem()
    assert abs(control["score"].mean()) > 3 * control["score"].sem()


def test_one_fit_reaches_far_in_two_hyperparameters():
    rng, y = np.random.default_rng(3), np.linspace(-2, 3, 40)
    fit = {"x": rng.normal(y * 0.09 / 1.09, (0.09 / 1.09) ** 0.5, (4, 1000, 40))}
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0, 0.3, shape=40), observed=y)
        grid = {"x__mu": [-1, 0, 1, 2], "x__sigma": np.geomspace(0.1, 5, 3)}
        sweep = pmi.sweep(fit, grid, var_names=[], **QUIET)
    mu, sigma = np.meshgrid(*grid.values(), indexing="ij")
    exact = stats.norm.logpdf(y, mu[..., None], np.hypot(1, sigma)[..., None]).sum(axis=2)
    exact -= stats.norm.logpdf(y, 0, np.hypot(1, 0.3)).sum()
    assert_within(sweep["log_bf"], exact, sweep["mcse_log_bf"])


def test_a_long_tail_that_the_draws_missed_does_not_pass():
    rng, widths, scores = np.random.default_rng(4), np.array([2.0, 3.0]), []
    with pm.Model():
        pm.Exponential("x", 1)
        for _ in range(25):
            sweep = pmi.sweep({"x": rng.exponential(size=(4, 1000))}, {"x__width": widths}, **QUIET)
            scores.append((sweep["mean/x"] - widths) / sweep["mcse_mean/x"])
    assert np.abs(scores).max() < 4


def test_the_differenced_slope_of_a_marginal_gp_is_pymcs_gradient():
    model = GALLERY["marginal_gp"].build()
    point = {"ell__beta": 1.0}
    space = Space.of(make_density(model, None, [point]))
    draws = pymc_answers(model, 5)[0]
    rows = space.forward(point, draws)
    with graph_work():
        gradient = model.compile_dlogp(mode=INTERPRETED)
    names = [var.name for var in model.value_vars]
    expected = [gradient(dict(zip(names, row, strict=True))) for row in rows]
    np.testing.assert_allclose(space.slope(point, rows, {})[1], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("add_draws", "k", "reason"),
    [
        (True, 0.6, ""),
        (True, 0.8, "heavy-tailed weights"),
        (False, 0.2, ""),
        (False, 0.4, causes.UNSEARCHED_TAIL.reason),
    ],
)
def test_a_map_that_evens_the_weights_does_not_excuse_their_tail(add_draws, k, reason):
    fit, grid = {"x": np.random.default_rng(1).normal(size=(4, 500))}, {"x__sigma": [3.0]}
    estimator = pmi.Estimator(transport=True, add_draws=add_draws)
    with pm.Model():
        pm.Normal("x", 0, 1)
        problem = open_problem(
            fit, parse_points(grid, "grid"), model=None, log_density=None, estimator=estimator
        )
    (moved,) = propose(problem)
    found = estimate(problem, moved.proposal, problem.points)
    assert found.factors.ess[0] > 0.95 * 2000
    verdict = judge(replace(found, factors=replace(found.factors, pareto_k=np.array([k]))))
    assert (verdict.reliable[0], verdict.reason[0]) == (not reason, reason)
