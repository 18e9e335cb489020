"""Marginal likelihoods against closed forms, from exact draws."""

from unittest import mock

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_multiis as pmi
from pymc_multiis.core import bridge
from pymc_multiis.model.graphs.rewriting import INTERPRETED, graph_work
from tests.benchmarks import evidence as study
from tests.exact import NormalMeans, assert_within

FAMILY, SHAPE = NormalMeans(), (4, 1000)


def assert_evidence(found, exact, at_most):
    assert found["reliable"].all()
    assert_within(found["log_evidence"], exact, found["mcse_log_evidence"])
    assert (found["mcse_log_evidence"] < at_most).all()


def test_beta_binomial_with_and_without_an_unused_variable():
    rng, exact = np.random.default_rng(1), stats.betabinom.logpmf(3, 20, 2, 1)
    fit = {"p": rng.beta(5, 18, SHAPE)}
    with pm.Model():
        pm.Binomial("y", 20, pm.Beta("p", 2, 1), observed=3)
        assert_evidence(pmi.evidence(fit), exact, 0.005)
        pm.Gamma("unused", 2, 3)
        assert_evidence(pmi.evidence(fit | {"unused": rng.gamma(2, 1 / 3, SHAPE)}), exact, 0.01)


def test_dirichlet_multinomial_as_a_model_and_as_arrays():
    y, a = np.array([4, 0, 9, 2]), np.array([1.0, 2, 3, 1])
    fit = {"p": np.random.default_rng(2).dirichlet(a + y, SHAPE)}
    exact = stats.dirichlet_multinomial.logpmf(y, a, 15)
    with pm.Model():
        pm.Multinomial("y", 15, pm.Dirichlet("p", a), observed=y)
        assert_evidence(pmi.evidence(fit), exact, 0.01)

    def density(draws):
        constants = special.gammaln([16, a.sum()]).sum() - special.gammaln([*y + 1, *a]).sum()
        return np.log(draws["p"]) @ (y + a - 1) + constants

    assert_evidence(pmi.evidence(fit, log_density=density, bounds={"p": "simplex"}), exact, 0.01)
    with pytest.raises(ValueError, match="constant sum"):
        pmi.evidence(fit, log_density=density)


def test_rows_on_very_different_scales_are_not_taken_for_a_constant_sum():
    sd = np.array([[1e-3], [1e3]])
    fit = {"x": np.random.default_rng(4).normal(0, sd, (*SHAPE, 2, 3))}

    def density(draws):
        return stats.norm.logpdf(draws["x"], 0, sd).sum(axis=(1, 2))

    assert_evidence(pmi.evidence(fit, log_density=density), 0, 0.01)


def test_arrays_with_bounds_and_variables_that_the_density_does_not_read():
    rng = np.random.default_rng(3)
    fit = {
        "a": rng.gamma(2, size=SHAPE),
        "b": -rng.gamma(3, size=SHAPE),
        "c": 1 + 2 * rng.beta(2, 3, SHAPE),
    }

    def density(d):
        parts = stats.gamma(2).logpdf(d["a"]) + stats.gamma(3).logpdf(-d["b"])
        return parts + stats.beta(2, 3, 1, 2).logpdf(d["c"]) + 7

    bounds = {"a": (0, None), "b": (None, 0), "c": (1, 3)}
    found = pmi.evidence(fit | {"derived": fit["a"] ** 2}, log_density=density, bounds=bounds)
    assert_evidence(found, 7, 0.01)
    with pytest.raises(ValueError, match="'a' lie on or beyond"):
        pmi.evidence(fit, log_density=density, bounds={"a": (1, None)})


def test_the_bounds_of_elements_may_include_none():
    rng = np.random.default_rng(0)
    fit = {"x": np.stack([rng.gamma(3, size=(4, 1000)), rng.normal(size=(4, 1000))], axis=-1)}

    def density(d):
        return stats.gamma(3).logpdf(d["x"][:, 0]) + stats.norm.logpdf(d["x"][:, 1])

    found = pmi.evidence(fit, log_density=density, bounds={"x": ([0, None], None)})
    assert_evidence(found, 0, 0.01)


def linear(design, y, rng, scales):
    """Exact draws and the exact evidence of y ~ Normal(design @ x, 1), x ~ Normal(0, scales)."""
    precision = design.T @ design + np.diag(scales**-2.0)
    noise = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=(len(scales), 4000)))
    x = (np.linalg.solve(precision, design.T @ y) + noise.T).reshape(*SHAPE, -1)
    return x, stats.multivariate_normal(cov=design * scales**2 @ design.T + np.eye(len(y))).logpdf(
        y
    )


def test_strongly_correlated_predictors():
    rng = np.random.default_rng(4)
    design = rng.normal(size=(50, 1)) + 0.03 * rng.normal(size=(50, 8))
    y = design[:, 0] + rng.normal(size=50)
    x, exact = linear(design, y, rng, np.full(8, 5.0))
    with pm.Model():
        pm.Normal("y", design @ pm.Normal("x", 0, 5, shape=8), observed=y)
        found = pmi.evidence({"x": x})
    assert_evidence(found, exact, 0.005)
    assert not found["reference"].item().startswith("diagonal")


def test_a_thousand_latent_variables():
    rng = np.random.default_rng(5)
    y = rng.normal(1, 1.2, 1000)
    x, exact = linear(
        np.column_stack([np.ones(1000), np.eye(1000)]), y, rng, np.r_[3, [0.7] * 1000]
    )
    with pm.Model():
        pm.Normal("y", pm.Normal("theta", pm.Normal("mu", 0, 3), 0.7, shape=1000), observed=y)
        found = pmi.evidence({"mu": x[..., 0], "theta": x[..., :1] + x[..., 1:]})
    assert_evidence(found, exact, 0.05)


ORDERED = {"transform": pm.distributions.transforms.ordered, "shape": 3}
PRIORS = {
    "ordered": lambda: pm.Normal("x", initval=[-1, 0, 1], **ORDERED),
    "zero sum": lambda: pm.ZeroSumNormal("x", 2, shape=(2, 3), n_zerosum_axes=2),
    "circular": lambda: pm.VonMises("x", 1, 0.5),
    "LKJ": lambda: pm.LKJCorr("x", n=2, eta=2.5),
    "LKJ with scales": lambda: pm.LKJCholeskyCov(
        "x", n=3, eta=2.5, sd_dist=pm.Gamma.dist(3, 1), compute_corr=False
    ),
}


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.slow
def test_without_data_the_evidence_is_one(name):
    with pm.Model():
        PRIORS[name]()
        if name.startswith("LKJ"):
            fit = pm.sample(chains=2, cores=1, tune=500, random_seed=1, progressbar=False)
        else:
            with graph_work():
                x = pm.draw(pm.modelcontext(None)["x"], 3000, random_seed=1, mode=INTERPRETED)
            fit = {"x": (np.sort(x) if name == "ordered" else x)[None]}
        assert_evidence(pmi.evidence(fit), 0, 0.05)


def test_unknown_constants_mark_it_and_discrete_variables_are_refused():
    fit = {"x": np.random.default_rng(6).normal(0.5, 0.5**0.5, SHAPE)}
    with pm.Model():
        pm.Potential("likelihood", pm.logp(pm.Normal.dist(pm.Normal("x")), 1.0))
        with pytest.warns(pmi.ModelWarning, match="Potential 'likelihood'"):
            assert pmi.evidence(fit)["reason"] == "missing normalising constant"
        exact = stats.norm.logpdf(1, 0, 2**0.5)
        assert_evidence(pmi.evidence(fit, normalised="likelihood"), exact, 0.005)
        pm.Bernoulli("k", 0.5)
        with pytest.raises(ValueError, match=r"\['k'\].*Sum them out"):
            pmi.evidence(fit | {"k": 1 * (fit["x"] > 0.5)}, normalised="likelihood")


def test_draws_of_another_density_are_marked():
    fit = {"x": np.random.default_rng(7).normal(0, 0.7, (*SHAPE, 3))}
    with pytest.warns(pmi.OverlapWarning, match="at odds"):
        found = pmi.evidence(fit, log_density=lambda d: stats.norm.logpdf(d["x"]).sum(axis=1))
    assert not found["reliable"]


def test_runs_and_sweeps_have_their_evidence(normal_fits):
    grid = np.array([0.4, 1.1, 3.0])
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0, 1, shape=5), observed=FAMILY.y)
        runs = pmi.combine(normal_fits, {"x__sigma": FAMILY.skeleton})
        assert_evidence(pmi.evidence(runs), FAMILY.log_m(np.array(FAMILY.skeleton)), 0.005)
        sweep = pmi.sweep(runs, {"x__sigma": grid}, evidence=True, progressbar=False)
    assert_evidence(sweep, FAMILY.log_m(grid), 0.1)


# By chance, about one fit in 40 exceeds the stricter limit on k at h = 1.7. Its score counts too.
@pytest.mark.filterwarnings(r"ignore:1 of 3 points are unreliable \(h = 1.7\)")
def test_the_error_of_a_sweep_allows_for_the_draws_that_it_shares():
    rng, grid, scores = np.random.default_rng(8), np.array([1.7, 2.0, 2.4]), []

    def density(draws, h=2.0):
        return stats.gamma.logpdf(draws["x"], h).sum(axis=1)

    for _ in range(40):
        fit = {"x": stats.gamma(2).ppf(special.ndtr(study.ar1(rng, (2, 600, 3), 0.5)))}
        sweep = pmi.sweep(
            fit, {"h": grid}, log_density=density, evidence=True, var_names=[], progressbar=False
        )
        scores.append(sweep["log_evidence"] / sweep["mcse_log_evidence"])
    # The sd of 40 standard scores has a standard error of 0.11.
    assert (abs(np.sqrt(np.mean(np.square(scores), axis=0)) - 1) < 3 * 0.11).all()


def test_intervals_cover_unless_the_reference_is_fitted_to_the_same_draws():
    covered = study.skewed_scores(100, 0.9, 20)["score"].abs() <= 1.96
    assert covered.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 20)
    with mock.patch.object(bridge, "cross_fitting", study.on_the_same_draws):
        assert (study.skewed_scores(100, 0.9, 5)["score"].abs() > 1.96).all()
