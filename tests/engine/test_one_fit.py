"""From one fit: the right answer, marked reliable, for priors that its draws never visited."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_multiis as pmi
from pymc_multiis.core.pareto import Tails, pareto_shape
from pymc_multiis.engine.proposals.choice import _best
from tests.benchmarks.verdict import errors
from tests.hard_priors import CASES, LINE, SCHOOLS, SHAPE, Groups, N, Tabulated, robust

EXACT_FITS = [name for name in CASES if not name.endswith("_nuts")]
NO_SEARCH = pmi.Estimator(transport=False)


def fit_of(name, seed=0):
    return CASES[name]().fit(np.random.default_rng(seed))


@pytest.mark.parametrize("name", EXACT_FITS)
def test_a_hard_change_of_prior_is_right_and_reliable(name):
    sweep, found = errors(CASES[name](), fit_of(name))
    assert sweep["reliable"].item()
    assert max(abs(z) for _, z in found) < 4.5


@pytest.mark.filterwarnings("ignore::pymc_multiis.WeightWarning")
def test_the_fit_alone_misses_the_robust_mode():
    sweep, found = errors(CASES["robust_mixture"](), fit_of("robust_mixture"), estimator=NO_SEARCH)
    assert sweep["diagnostics/added_draws"].item() == 0
    assert abs(dict(found)["mean"]) > 100


def test_the_added_draws_are_seeded_from_the_input():
    case = CASES["robust_mixture"]()
    first, again, other = (errors(case, fit_of("robust_mixture", s))[0] for s in (0, 0, 1))
    assert first["diagnostics/added_draws"].item() > 0
    assert first["log_bf"].item() == again["log_bf"].item() != other["log_bf"].item()


@pytest.mark.parametrize("seed", range(6))
def test_a_prior_that_leads_along_another_variables_funnel(seed):
    # A wider prior for mu gives weight to large values of tau, where the posterior is a thin ridge.
    # Without draws along that ridge, one fit in four has a single weight that spoils a quantile.
    grid, levels = {"mu__sigma": np.geomspace(1, 16, 31)}, [0.03, 0.97]
    fit, model = fit_of("eight_schools", seed), CASES["eight_schools"]().model
    sweep = pmi.sweep(fit, grid, model=model, quantiles=levels, progressbar=False)
    assert sweep["reliable"].all()
    assert sweep["diagnostics/tail_ratio"].max() < 15
    exact = Groups(*SCHOOLS, 16, stats.halfcauchy.logpdf(Groups.TAU, 0, 5)).tau.ppf(levels)
    assert (abs(sweep["quantile/tau"][-1] - exact) < 4 * sweep["mcse_quantile/tau"][-1]).all()


def weighted_model():
    with pm.Model() as model:
        w = pm.Data("w", 0.0)
        x = pm.NormalMixture("x", pm.math.stack([1 - w, w]), mu=[0, 0], sigma=[0.1, 10])
        pm.Normal("y", x, 1, observed=4.0)
    return model


def robust_posterior(weight):
    return Tabulated(robust(weight)[1] + N(4, LINE))


def test_one_set_of_added_draws_serves_a_grid():
    weights = np.geomspace(1e-5, 0.5, 40)
    sweep = pmi.sweep(fit_of("robust_mixture"), {"w": weights}, model=weighted_model())
    exact = [robust_posterior(w).mean for w in weights]
    assert sweep["reliable"].all()
    assert len(np.unique(sweep["diagnostics/added_draws"])) == 1
    assert (abs(sweep["mean/x"] - exact) < 4 * sweep["mcse_mean/x"]).all()


def test_the_tipping_point_of_a_robust_weight():
    fit = fit_of("robust_mixture")
    tips = pmi.tipping_points(fit, {"w": (0, 0.1)}, "x", 1, model=weighted_model())
    # The posterior mean mixes the two parts' means, by their weights times their evidences.
    share = (1 - 4 / 101) / (400 / 101 - 4 / 101)
    odds = share / (1 - share) * np.exp(N(4, 0, 1.01**0.5) - N(4, 0, 101**0.5))
    assert tips["reliable"].item()
    assert abs(tips["estimate"].item() - odds / (1 + odds)) < 4 * tips["mcse"].item()


def test_the_average_over_a_robust_weight():
    found = pmi.average(fit_of("robust_mixture"), {"w": stats.beta(1, 49)}, model=weighted_model())
    # The prior is linear in w, so the average is the posterior at the mean of w.
    assert found["reliable"].item()
    assert abs(found["mean/x"] - robust_posterior(0.02).mean) < 4 * found["mcse_mean/x"]


def test_a_skeleton_of_several_runs_is_searched_too():
    with pm.Model() as model:
        w, tight = pm.Data("w", 0.0), pm.Data("tight", 0.1)
        scales = pm.math.stack([tight, 10])
        x = pm.NormalMixture("x", pm.math.stack([1 - w, w]), mu=[0, 0], sigma=scales)
        pm.Normal("y", x, 1, observed=4.0)
    rng, skeleton = np.random.default_rng(0), [{"w": 0.0, "tight": s} for s in (0.08, 0.12)]
    shrinks = [s**2 / (1 + s**2) for s in (0.08, 0.12)]
    fits = [{"x": rng.normal(4 * v, v**0.5, SHAPE)} for v in shrinks]
    runs = pmi.combine(fits, skeleton, model=model)
    sweep = pmi.sweep(runs, {"w": [0.1], "tight": [0.1]}, model=model)
    assert sweep["reliable"].item()
    assert abs(sweep["mean/x"] - robust_posterior(0.1).mean) < 4 * sweep["mcse_mean/x"]


def test_a_quantile_is_judged_by_its_own_tail():
    case, fit = CASES["tail_at_twice_the_width"](), fit_of("tail_at_twice_the_width")
    narrower = {"x__sigma": [0.9]}
    assert pmi.sweep(fit, narrower, model=case.model, quantiles=[0.95])["reliable"].item()
    with pytest.warns(pmi.WeightWarning, match="too few draws beyond a quantile"):
        far = pmi.sweep(fit, narrower, model=case.model, quantiles=[0.9999], estimator=NO_SEARCH)
    assert not far["reliable"].item()


def test_a_density_that_cannot_be_searched_has_a_stricter_verdict():
    def log_density(draws, w):
        return N(draws["x"], 0, w)

    # The draws are the posterior's quantiles, so the Pareto k of their weights has no noise.
    x = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, 1, 0.5**0.5)
    fit = {"x": np.random.default_rng(0).permutation(x).reshape(SHAPE)}
    runs = pmi.combine([fit], {"w": [1.0]}, log_density=log_density)
    with pytest.warns(pmi.WeightWarning, match="was not searched"):
        sweep = pmi.sweep(runs, {"w": [1.1, 2]}, log_density=log_density)
    assert sweep["reliable"].values.tolist() == [True, False]
    assert sweep["pareto_k"].values[1] < 0.7


@pytest.mark.parametrize("labellings", [1, 2])
def test_the_evidence_of_a_mixture_needs_every_labelling(labellings):
    rng = np.random.default_rng(3)
    y, axis = rng.normal(np.repeat([-1.5, 2.5], 25)), np.linspace(-5, 5, 1001)
    with pm.Model() as model:
        pm.NormalMixture("y", [0.5, 0.5], mu=pm.Normal("mu", 0, 3, shape=2), sigma=1, observed=y)
    logs = N(axis, 0, 3) + N(axis, 0, 3)[:, None]
    for value in y:
        logs += np.logaddexp(N(value, axis), N(value, axis)[:, None]) - np.log(2)
    cells = rng.choice(logs.size, SHAPE, p=special.softmax(logs).ravel())
    mu = np.stack([axis[cells // 1001], axis[cells % 1001]], axis=-1)
    mu += rng.uniform(-0.005, 0.005, mu.shape)
    if labellings == 1:
        with pytest.warns(pmi.RunWarning, match="a mode that no chain visited"):
            assert not pmi.evidence({"mu": np.sort(mu)}, model=model)["reliable"].item()
    else:
        found, exact = pmi.evidence({"mu": mu}, model=model), special.logsumexp(logs) + np.log(1e-4)
        assert found["reliable"].item()
        assert abs(found["log_evidence"] - exact) < 4 * found["mcse_log_evidence"]


def test_a_pile_of_equal_weights_is_no_tail_and_a_real_tail_keeps_its_shape():
    levels = (np.arange(190) + 0.5) / 190
    pile, real = 1 + 0.05 * levels**12, (1 - levels) ** -0.9
    tails = np.vstack([pile, real, np.where(levels > 0.9, (10 * (1 - levels)) ** -1.5, pile)])
    assert (pareto_shape(tails) > 0.7).all()
    found = Tails.of(tails).shape
    assert found[0] < 0
    assert found[1] == pytest.approx(pareto_shape(tails)[1])
    assert found[2] > 0.7


def test_a_steady_proposal_is_preferred_to_a_more_precise_one_with_a_heavy_tail():
    grades, risks = np.zeros((2, 3)), np.array([[4.0] * 3, [1.0] * 3])
    assert _best(grades, np.ones((2, 3), bool), risks) == 1
    assert _best(grades, np.array([[True] * 3, [True, False, True]]), risks) == 0
