"""The core against the paper's formulas, pymbar, and brute force."""

import numpy as np
import pytest
from scipy import optimize

from pymc_multiis.core import Estimator, Reweighter, logistic
from pymc_multiis.core.run_weights import summed_variance
from pymc_multiis.core.stages import Stage
from pymc_multiis.core.variance import Batches
from tests.core import paper
from tests.exact import NormalMeans, assert_within, pool

FAMILY = NormalMeans()


def make(seed, shapes, rho=0.5):
    rng = np.random.default_rng(seed)
    chains = [FAMILY.chains(rng, h, rho, s) for h, s in zip(FAMILY.skeleton, shapes, strict=True)]
    return chains, FAMILY.matrices(chains)


def test_two_stages_match_the_papers_formulas_for_unequal_weights_and_lengths():
    b1, b2 = [30, 20, 25, 40], [12, 20, 15, 10]
    a1, a2 = np.array([0.1, 0.4, 0.2, 0.3]), np.array([0.35, 0.15, 0.3, 0.2])
    _, first = make(1, [(1, b * b) for b in b1])
    chains, second = make(2, [(1, b * b) for b in b2])
    estimator = Estimator(stage1=first, se="bm", stage1_weights=a1, weights=a2)
    reweighter = Reweighter(second, estimator)

    d, cov_d = paper.theorem_1([np.exp(run[0]) for run in first], a1, b1)
    ratios = reweighter.ratios()
    np.testing.assert_allclose(np.exp(ratios.log_bf), d, rtol=1e-9)
    np.testing.assert_allclose(ratios.cov_log_bf[1:, 1:] * np.outer(d, d)[1:, 1:], cov_d, rtol=1e-8)

    for h in (0.5, 0.8, 2.5):
        u, se_u, eta, se_eta = paper.theorems_2_and_3(
            [np.exp(run[0]) for run in second],
            [np.exp(FAMILY.logp(run[0], h)) for run in chains],
            [run[0, :, 4] for run in chains],
            *(a2, b2, d, cov_d),
        )
        target = [FAMILY.logp(pool(chains), h)]
        factors = reweighter.bayes_factors(target)
        means = reweighter.expectations(target, pool(chains)[:, 4])
        ours = [factors.log_bf[0], factors.mcse_log_bf[0], means.mean[0, 0], means.mcse_mean[0, 0]]
        np.testing.assert_allclose(ours, [np.log(u), se_u / u, eta, se_eta], rtol=1e-8)


def test_pooled_estimates_match_pymbar():
    import pymbar

    shapes = [(4, 2000), (2, 3000), (1, 9000), (3, 2500)]
    chains, matrices = make(3, shapes, rho=0)
    x = pool(chains)
    mbar = pymbar.MBAR(-pool(matrices).T, [c * d for c, d in shapes], relative_tolerance=1e-12)
    theirs = mbar.compute_free_energy_differences()
    reweighter = Reweighter(matrices, Estimator(se="bm", batch_size=1))
    ours = reweighter.ratios()
    np.testing.assert_allclose(ours.log_bf, -theirs["Delta_f"][0], atol=1e-7)
    # Two consistent estimators of one SE, each good to about 1% on this many draws.
    np.testing.assert_allclose(ours.mcse_log_bf[1:], theirs["dDelta_f"][0, 1:], rtol=0.03)
    np.testing.assert_allclose(reweighter.overlap(), mbar.compute_overlap()["matrix"], atol=1e-7)

    targets = np.array([FAMILY.logp(x, h) for h in (0.6, 1.1, 2.0)])
    theirs = mbar.compute_perturbed_free_energies(-targets)
    ours = reweighter.bayes_factors(targets[1:], baseline=targets[0])
    np.testing.assert_allclose(ours.log_bf, -theirs["Delta_f"][0, 1:], atol=1e-7)
    np.testing.assert_allclose(ours.mcse_log_bf, theirs["dDelta_f"][0, 1:], rtol=0.03)
    theirs = mbar.compute_expectations(x[:, 0], -targets)
    ours = reweighter.expectations(targets, x[:, 0])
    np.testing.assert_allclose(ours.mean[:, 0], theirs["mu"], atol=1e-7)
    np.testing.assert_allclose(ours.mcse_mean[:, 0], theirs["sigma"], rtol=0.03)


def test_one_run_is_plain_importance_sampling():
    x = FAMILY.chains(np.random.default_rng(4), 1.6, shape=(1, 2500))[0]
    reweighter = Reweighter([FAMILY.logp(x, 1.6)[:, None]], Estimator(se="bm"))
    w = np.exp(FAMILY.logp(x, 1.2) - FAMILY.logp(x, 1.6))
    factors = reweighter.bayes_factors([FAMILY.logp(x, 1.2)])
    assert factors.log_bf[0] == pytest.approx(np.log(w.mean()))
    assert factors.ess[0] == pytest.approx(w.sum() ** 2 / (w**2).sum())
    se = np.sqrt(paper.batch_means(w, 50)[0, 0] / 2500) / w.mean()
    assert factors.mcse_log_bf[0] == pytest.approx(se)

    probabilities = [0.03, 0.5, 0.9]
    result = reweighter.expectations([FAMILY.logp(x, 1.2)], x, probabilities)
    np.testing.assert_allclose(result.mean[0], np.average(x, axis=0, weights=w))
    np.testing.assert_allclose(result.sd[0] ** 2, np.diag(np.cov(x.T, aweights=w, ddof=0)))
    expected = np.quantile(x, probabilities, axis=0, weights=w, method="inverted_cdf")
    np.testing.assert_array_equal(result.quantile[0], expected.T)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stage1_weights": [4, 1, 2, 3], "weights": [1, 2, 2, 5]},
        {"stage1_weights": [4, 1, 2, 3], "weights": [1, 2, 2, 5], "control_variates": True},
    ],
)
def test_pooled_errors_match_the_jackknife_over_batches(options):
    chains, _ = make(5, [(40, 50)] * 4)

    def estimates(chains):
        fixed = {"stage1_weights": [1] * 4, "weights": [1] * 4} | options
        reweighter = Reweighter(FAMILY.matrices(chains), Estimator(se="bm", batch_size=50, **fixed))
        x = pool(chains)
        factors = reweighter.bayes_factors([FAMILY.logp(x, 2.3)], FAMILY.logp(x, 0.6))
        moments = reweighter.expectations([FAMILY.logp(x, 2.3)], x[:, 4])
        return (
            [factors.log_bf[0], moments.mean[0, 0], moments.sd[0, 0]],
            [factors.mcse_log_bf[0], moments.mcse_mean[0, 0], moments.mcse_sd[0, 0]],
        )

    variance = 0
    for run in range(4):
        left_out = [
            estimates([np.delete(c, i, 0) if j == run else c for j, c in enumerate(chains)])[0]
            for i in range(40)
        ]
        variance += 39 * np.var(left_out, axis=0)
    # The two agree to first order, so they differ by about one part in the 40 batches.
    np.testing.assert_allclose(estimates(chains)[1], np.sqrt(variance), rtol=0.025)


def test_control_variates_are_the_intercept_of_a_regression():
    _, first = make(6, [(2, 4000)] * 4)
    chains, second = make(7, [(2, 300)] * 4)
    x = pool(chains)
    estimator = Estimator(stage1=first, se="bm", batch_size=20, control_variates=True)
    reweighter = Reweighter(second, estimator)
    posteriors = np.exp(pool(second) - reweighter.ratios().log_bf)
    mix = posteriors.mean(axis=1)
    design = np.column_stack([mix, posteriors[:, 1:] - posteriors[:, :1]]) / mix[:, None]
    target = FAMILY.logp(x, 1.1)
    slopes = np.linalg.lstsq(design, np.exp(target) / mix)[0]
    result = reweighter.bayes_factors([target])
    assert result.log_bf[0] == pytest.approx(np.log(slopes[0]), abs=1e-9)
    residuals = (np.exp(target) / mix - design @ slopes).reshape(4, 600) / slopes[0]
    variance = sum(paper.batch_means(run, 20)[0, 0] / 600 for run in residuals) / 16
    # Ours regresses on calibrated weights, which agrees to first order in 1 / sqrt(draws).
    assert result.variance_by_stage[0, 1] == pytest.approx(variance, rel=0.1)


def test_control_variates_change_nothing_when_pooled():
    chains, matrices = make(8, [(2, 300)] * 4)
    target = [FAMILY.logp(pool(chains), 1.1)]
    plain, regressed = (
        Reweighter(matrices, Estimator(control_variates=on)).bayes_factors(target)
        for on in (False, True)
    )
    np.testing.assert_allclose(regressed.log_bf, plain.log_bf)
    np.testing.assert_allclose(regressed.mcse_log_bf, plain.mcse_log_bf)


@pytest.mark.parametrize("se", ["bartlett", "tukey_hanning", "regeneration"])
def test_other_variance_estimators_match_their_definitions(se):
    rng = np.random.default_rng(9)
    x = FAMILY.chains(rng, 1.0, 0.6, (2, 200))[..., 0]
    marks = rng.random(x.shape) < 0.2
    marks[:, 0] = True
    centred = x - x.mean()
    if se == "regeneration":
        tours = np.split(centred.ravel(), np.flatnonzero(marks)[1:])
        total = sum(tour.sum() ** 2 for tour in tours)
    else:
        lag = np.abs(np.subtract.outer(np.arange(200), np.arange(200))) / 14
        window = (1 - lag if se == "bartlett" else (1 + np.cos(np.pi * lag)) / 2) * (lag < 1)
        total = sum(chain @ window @ chain for chain in centred)
    reweighter = Reweighter([np.zeros((2, 200, 1))], Estimator(se=se), regeneration=[marks])
    result = reweighter.expectations([np.zeros(400)], x.ravel())
    assert result.mcse_mean[0, 0] == pytest.approx(np.sqrt(total) / 400)


def test_the_gradient_for_optimal_weights_matches_finite_differences():
    stage = Stage.pool(make(10, [(2, 210), (1, 300), (2, 100), (3, 90)])[1])
    contrasts = np.eye(4) - np.eye(4)[:, [1]]
    posterior = stage.log_density - stage.natural.log_m[:, None]
    args = (posterior, Batches(stage.shapes, [20] * 4), np.zeros(4), contrasts)
    at = np.log([0.1, 0.4, 0.2, 0.3])
    numeric = optimize.approx_fprime(at, lambda a: summed_variance(a, *args)[0], 1e-7)
    np.testing.assert_allclose(summed_variance(at, *args)[1], numeric, atol=1e-5)


def test_optimal_weights_beat_the_other_rules():
    rng = np.random.default_rng(11)
    rhos = (0.0, 0.9, 0.0, 0.7)
    chains = [
        FAMILY.chains(rng, h, r, (1, 10000)) for h, r in zip(FAMILY.skeleton, rhos, strict=True)
    ]
    trace = {
        rule: np.trace(
            Reweighter(FAMILY.matrices(chains), Estimator(se="bm", stage1_weights=rule))
            .ratios()
            .cov_log_bf
        )
        for rule in ("draws", "ess", "optimal")
    }
    assert trace["optimal"] < trace["ess"] < trace["draws"]


def test_a_narrow_target_far_from_the_other_draws_keeps_its_digits():
    rng = np.random.default_rng(12)
    centres, scales = np.array([0.0, 0.0, 1e4]), np.array([1.0, 2.0, 1e-5])
    runs = [c + s * rng.normal(size=1000) for c, s in zip(centres, scales, strict=True)]
    matrices = [-0.5 * ((run[:, None] - centres) / scales) ** 2 for run in runs]
    x = np.concatenate(runs)
    result = Reweighter(matrices).expectations([np.concatenate(matrices)[:, 2]], x)
    assert result.sd[0, 0] == pytest.approx(runs[2].std(), rel=1e-6)


def test_values_outside_a_targets_support_are_ignored():
    x = np.random.default_rng(13).normal(size=4000)
    reweighter = Reweighter([-0.5 * x[:, None] ** 2], draws=x)
    targets = [lambda: np.where(x > 0, -0.5 * x**2, -np.inf), lambda: -0.5 * x**2]
    result = reweighter.expectations(targets, np.where(x > 0, x, np.nan), [0.5])
    assert_within(result.mean[0], np.sqrt(2 / np.pi), result.mcse_mean[0])
    assert np.isnan(result.mean[1, 0])
    assert np.isnan(result.quantile[1, 0, 0])


def test_a_solver_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(logistic, "_MAX_ITERATIONS", 1)
    with pytest.raises(RuntimeError, match="did not converge"):
        Reweighter(make(14, [(1, 100)] * 4)[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stage1": 80}, "fraction"),
        ({"stage1": True}, "fraction"),
        ({"stage1": 0.99}, "more even split"),
        ({"se": "BM"}, "Choose from"),
        ({"batch_size": 2.5}, "positive integer"),
        ({"batch_size": 60}, "too large"),
        ({"se": "regeneration", "batch_size": 5}, "tours"),
        ({"se": "regeneration"}, "marks"),
        ({"weights": "optimal"}, "Choose from"),
        ({"stage1_weights": "inverse_distance"}, "Choose from"),
        ({"weights": [1, -1, 1, 1]}, "positive"),
        ({"weights": [1, 1]}, "2 numbers for 4 runs"),
    ],
)
def test_senseless_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Reweighter(make(15, [(1, 100)] * 4)[1], Estimator(**options))
