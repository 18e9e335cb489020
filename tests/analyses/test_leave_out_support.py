"""A row may rule out values that are allowed without it. Answers are checked by quadrature."""

import warnings

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.dist_math import check_parameters
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.model.changes import edit
from pymc_multiis.model.graphs.rewriting import INTERPRETED
from pymc_multiis.model.named import KEPT
from tests.exact import assert_within

X = np.array([0, 1, 2, 3, 4, 6.0])
FAR = np.array([0, 0.5, 1, 1.5, 2, 9.0])
RISKS, COUNTS = np.array([4, 5, 7, 9, 12, 14]), np.array([9, 8, 5, 5, 3, 1])
LARGE = np.array([42, 37, 41, 33, 36, 12])
# The likelihood in PyMC and in SciPy, the priors' means and sds, and the range of a and of b.
CASES = {
    "log-binomial": (
        lambda a, b: pm.Binomial("y", 20, pm.math.exp(a + b * X), observed=RISKS),
        lambda a, b: stats.binom.logpmf(RISKS, 20, np.exp(a + b * X)),
        [(-1, 1), (0, 1)],
        [(-4, 0.2), (-0.3, 0.9)],
    ),
    "additive Poisson": (
        lambda a, b: pm.Poisson("y", a + b * X, observed=COUNTS),
        lambda a, b: stats.poisson.logpmf(COUNTS, a + b * X),
        [(8, 5), (0, 2)],
        [(0, 20), (-6, 3)],
    ),
    "no draw near the edge": (
        lambda a, b: pm.Poisson("y", a + b * FAR, observed=LARGE),
        lambda a, b: stats.poisson.logpmf(LARGE, a + b * FAR),
        [(40, 10), (-3, 2)],
        [(20, 65), (-12, 6)],
    ),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_mass_that_a_row_ruled_out_is_restored_or_marked(case):
    observe, log_likelihood, priors, ranges = case
    with pm.Model() as model:
        observe(pm.Normal("a", *priors[0]), pm.Normal("b", *priors[1]))
    a, b = (x.ravel() for x in np.meshgrid(*(np.linspace(*own, 900) for own in ranges)))
    terms = np.nan_to_num(log_likelihood(a[:, None], b[:, None]), nan=-np.inf, neginf=-np.inf)
    prior = stats.norm.logpdf(a, *priors[0]) + stats.norm.logpdf(b, *priors[1])

    def weights(row):
        found = np.exp(prior + terms[:, np.arange(6) != row].sum(axis=1))
        return found / found.sum()

    drawn = np.random.default_rng(0).choice(len(a), (4, 1000), p=weights(None))
    # Draws from a grid repeat, which would look like a resample.
    noise = np.random.default_rng(1).uniform(-5e-6, 5e-6, (2, 4, 1000))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.WeightWarning)
        fit = {"a": a[drawn] + noise[0], "b": b[drawn] + noise[1]}
        found = pmi.leave_out(fit, model=model, progressbar=False)
    reliable = found["reliable"].values
    assert reliable[1:4].all()
    each = np.array([weights(row) for row in range(6)])
    exact = {"mean/b": each @ b, "elpd": np.log((each * np.exp(terms.T)).sum(axis=1))}
    for name, values in exact.items():
        assert_within(
            *(x[reliable] for x in (found[name].values, values, found[f"mcse_{name}"].values))
        )


@pytest.mark.parametrize(
    "observe",
    [
        lambda p: pm.Binomial("y", 2, p, observed=[1, 1, 1]),
        lambda p: pm.Categorical("y", pm.math.stack([1 - p, p], axis=-1), observed=[1, 1, 1]),
        lambda p: pm.Censored("y", pm.Poisson.dist(1 - p), None, 3, observed=[1, 1, 1]),
        lambda p: pm.ZeroInflatedBinomial("y", 0.5, 2, p, observed=[1, 1, 1]),
        lambda p: pm.NormalMixture("y", [0.5] * 2, 0, (1 - p)[:, None] * [1, 2], observed=[1] * 3),
    ],
)
def test_only_the_rows_that_are_kept_need_valid_parameters(observe):
    with pm.Model() as model:
        observe(pm.Normal("p", shape=3))
    without = edit(model, {f"y__{KEPT}": np.array([1.0, 0, 1])})
    found, whole = (
        own.compile_logp(own["y"], sum=False, mode=INTERPRETED) for own in (without, model)
    )
    expected = whole({"p": np.array([0.3, 0.5, 0.6])})[0] * [1, 0, 1]
    np.testing.assert_allclose(found({"p": np.array([0.3, 1.5, 0.6])})[0], expected)
    assert not np.isfinite(found({"p": np.array([1.5, 0.5, 0.6])})[0].sum())


def test_a_users_checks_of_the_values_and_of_a_shorter_array_leave_the_rows_independent():
    y, group = np.array([1.0, 2.2, 3.1, 0.4]), np.array([0, 0, 1, 1])

    def logp(value, mu):
        terms = pm.logp(pm.Normal.dist(mu.ravel()[group]), value)
        return check_parameters(terms, value > y - 0.1, abs(mu.ravel()) < 50)

    with pm.Model() as model:
        mu = pm.Normal("mu", shape=2)
        pm.CustomDist("y", mu, logp=logp, signature="(k)->()", observed=y)
    sums = np.bincount(group, y)
    fit = {"mu": np.random.default_rng(0).normal(sums / 3, 3**-0.5, (4, 1000, 2))}
    found = pmi.leave_out(fit, model=model, progressbar=False)
    exact = np.where(group[:, None] == [0, 1], (sums - y[:, None]) / 2, sums / 3)
    assert_within(found["mean/mu"], exact, found["mcse_mean/mu"])
