"""Hard changes of prior, each with a fit of the model as it is and exact answers for the new prior.

Every case follows one scalar, the element `at` of the variable `name`. Fits are exact, independent
draws, except in the two cases that say NUTS.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pymc as pm
from scipy import special, stats

N = stats.norm.logpdf
LINE = np.sinh(np.linspace(-7.5, 7.5, 300_001)) / 5
POSITIVE = np.geomspace(1e-6, 1e4, 200_001)
SHAPE = (4, 1000)


class Tabulated:
    """A one-dimensional distribution, from its unnormalised log density on a grid."""

    def __init__(self, log_density, x=LINE):
        logs = log_density + np.log(np.gradient(x))
        self.x, self.log_z, self.p = x, special.logsumexp(logs), special.softmax(logs)
        self.mean = self.p @ x
        self.sd = np.sqrt(self.p @ (x - self.mean) ** 2)

    def ppf(self, probability):
        return np.interp(probability, np.cumsum(self.p) - self.p / 2, self.x)

    def draws(self, rng):
        return self.ppf(rng.random(SHAPE))


@dataclass
class Case:
    model: pm.Model
    grid: dict
    fit: Callable
    log_bf: float
    exact: Tabulated
    name: str = "x"
    at: tuple = ()
    dimensions: int = 1


CASES = {}


def case(build):
    CASES[build.__name__] = cache(build)
    return build


def robust(weight=0.1, tight=0.1, vague=10):
    logs = np.logaddexp(np.log1p(-weight) + N(LINE, 0, tight), np.log(weight) + N(LINE, 0, vague))
    return pm.NormalMixture.dist([1 - weight, weight], mu=[0, 0], sigma=[tight, vague]), logs


def means(y, scale, new, logs, se=1.0):
    """Independent means with a normal prior, which becomes `new`, with log density `logs`."""
    y = np.asarray(y, float)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, scale, shape=y.shape), se, observed=y)
    after = [Tabulated(logs + N(value, LINE, se)) for value in y.ravel()]
    log_bf = sum(own.log_z for own in after) - N(y, 0, np.hypot(scale, se)).sum()
    shrink = scale**2 / (scale**2 + se**2)

    def fit(rng):
        return {"x": rng.normal(shrink * y, se * shrink**0.5, (*SHAPE, *y.shape))}

    grid = {"x__prior": {"new": new}}
    return Case(model, grid, fit, log_bf, after[0], at=(0,) * y.ndim, dimensions=y.size)


@case
def robust_mixture():
    return means(4, 0.1, *robust())


@case
def robust_mixture_in_balance():
    return means(3, 0.1, *robust())


@case
def robust_mixture_on_ten():
    return means([3.5, 0, 0.5, -1, 1.5, -3, 0.2, 2, -0.4, 0.8], 0.1, *robust())


@case
def student_in_conflict():
    return means(7, 0.1, pm.StudentT.dist(7, mu=0, sigma=0.1), stats.t.logpdf(LINE, 7, 0, 0.1))


@case
def cauchy_on_five():
    logs = stats.cauchy.logpdf(LINE, 0, 0.3)
    return means([4, -1, 0, 2, 0.5], 0.3, pm.Cauchy.dist(0, 0.3), logs)


@case
def spike_and_slab():
    return means(0.6, 1, *robust(0.5, 0.001, 1), se=0.2)


@case
def tail_at_twice_the_width():
    return means(2, 1, pm.Normal.dist(0, 2), N(LINE, 0, 2))


@case
def fifty_means_widened():
    return means(np.linspace(3, -3, 50), 0.3, pm.Normal.dist(0, 2), N(LINE, 0, 2))


def regression(x, y, width):
    """A normal regression whose standard normal priors become `width` times as wide."""
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Normal("x", 0, 1, shape=x.shape[1]), 1, observed=y)
    cov = {w: np.linalg.inv(x.T @ x + np.eye(x.shape[1]) / w**2) for w in (1, width)}
    mean = {w: cov[w] @ x.T @ y for w in cov}
    log_m = {
        w: stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + w**2 * x @ x.T) for w in cov
    }
    exact = Tabulated(N(LINE, mean[width][0], cov[width][0, 0] ** 0.5))

    def fit(rng):
        return {"x": rng.multivariate_normal(mean[1], cov[1], SHAPE)}

    log_bf = log_m[width] - log_m[1]
    return Case(model, {"x__width": [width]}, fit, log_bf, exact, at=(0,), dimensions=x.shape[1])


def correlated(size, rows=300):
    rng = np.random.default_rng(size)
    x = rng.normal(size=(rows, 1)) + 0.1 * rng.normal(size=(rows, size))
    return x, x @ rng.normal(0, 2, size) + rng.normal(size=rows)


@case
def ridge():
    return regression(np.ones((30, 2)), np.random.default_rng(1).normal(1, 1, 30), 10)


@case
def correlated_24_widened():
    return regression(*correlated(24), 10)


@case
def correlated_50_narrowed():
    return regression(*correlated(50), 0.1)


@case
def one_robust_coefficient_of_twenty():
    """The treatment's prior is a mixture of two normals, and so is its posterior."""
    rng = np.random.default_rng(5)
    x = np.column_stack([rng.integers(2, size=100), 0.5 + rng.normal(size=(100, 19))])
    y = x @ np.append(0.9, rng.normal(0, 0.5, 19)) + rng.normal(size=100)
    with pm.Model() as model:
        mean = x[:, 0] * pm.Normal("x", 0, 0.03) + x[:, 1:] @ pm.Normal("b", 0, 1, shape=19)
        pm.Normal("y", mean, 1, observed=y)
    rest = np.linalg.inv(np.eye(100) + x[:, 1:] @ x[:, 1:].T)
    likelihood = LINE * (x[:, 0] @ rest @ y) - LINE**2 * (x[:, 0] @ rest @ x[:, 0]) / 2
    (new, logs), before = robust(0.1, 0.03, 3), Tabulated(N(LINE, 0, 0.03) + likelihood)
    after, cov = (
        Tabulated(logs + likelihood),
        np.linalg.inv(x.T @ x + np.diag([0.03**-2, *[1] * 19])),
    )

    def fit(rng):
        draws = rng.multivariate_normal(cov @ x.T @ y, cov, SHAPE)
        return {"x": draws[..., 0], "b": draws[..., 1:]}

    grid = {"x__prior": {"new": new}}
    return Case(model, grid, fit, after.log_z - before.log_z, after, dimensions=20)


@case
def conflict_absorbed_by_the_noise():
    """The noise explains the data under the tight prior, and the mean under the robust one."""
    y = np.random.default_rng(2).normal(3, 1, 6)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 0.1), pm.InverseGamma("v", 2, 2) ** 0.5, observed=y)

    def squares(x):
        return 2 + (y @ y - 2 * x * y.sum() + 6 * x**2) / 2

    (new, logs), likelihood = robust(0.01), -5 * np.log(squares(LINE))
    before, after = Tabulated(N(LINE, 0, 0.1) + likelihood), Tabulated(logs + likelihood)

    def fit(rng):
        x = before.draws(rng)
        return {"x": x, "v": squares(x) / rng.gamma(5, size=SHAPE)}

    return Case(
        model, {"x__prior": {"new": new}}, fit, after.log_z - before.log_z, after, dimensions=2
    )


@case
def bounded_robust_proportion():
    with pm.Model() as model:
        pm.Binomial("y", 20, pm.Beta("x", 40, 160), observed=11)
    x = special.expit(np.linspace(-15, 15, 100_001))
    new = pm.Mixture.dist([0.9, 0.1], pm.Beta.dist([40, 1], [160, 1]))
    logs, likelihood = stats.beta.logpdf(x, 40, 160), stats.binom.logpmf(11, 20, x)
    before = Tabulated(logs + likelihood, x)
    after = Tabulated(np.logaddexp(np.log(0.9) + logs, np.log(0.1)) + likelihood, x)
    grid = {"x__prior": {"new": new}}
    return Case(
        model, grid, lambda rng: {"x": before.draws(rng)}, after.log_z - before.log_z, after
    )


@case
def positive_rate_with_a_heavy_tail():
    with pm.Model() as model:
        pm.Poisson("y", 0.2 * pm.HalfNormal("x", 0.5), observed=3)
    likelihood = stats.poisson.logpmf(3, 0.2 * POSITIVE)
    before = Tabulated(stats.halfnorm.logpdf(POSITIVE, 0, 0.5) + likelihood, POSITIVE)
    after = Tabulated(stats.halfcauchy.logpdf(POSITIVE, 0, 0.5) + likelihood, POSITIVE)
    grid = {"x__prior": {"new": pm.HalfCauchy.dist(0.5)}}
    return Case(
        model, grid, lambda rng: {"x": before.draws(rng)}, after.log_z - before.log_z, after
    )


@case
def thirty_skewed_rates():
    y = np.arange(30) % 5
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("x", 2, 2, shape=30), observed=y)
    log_bf = (stats.nbinom.logpmf(y, 1, 2 / 3) - stats.nbinom.logpmf(y, 2, 2 / 3)).sum()
    exact = Tabulated(stats.gamma.logpdf(POSITIVE, 1, scale=1 / 3), POSITIVE)

    def fit(rng):
        return {"x": rng.gamma(2 + y, 1 / 3, (*SHAPE, 30))}

    return Case(model, {"x__alpha": [1.0]}, fit, log_bf, exact, at=(0,), dimensions=30)


class Groups:
    """``y ~ Normal(mu + tau z, se)``, with mu and z integrated out for each tau."""

    TAU = np.geomspace(1e-5, 1e5, 6001)

    def __init__(self, y, se, scale, log_prior):
        self.y, self.se = np.asarray(y, float), np.asarray(se, float)
        total = self.se**2 + self.TAU[:, None] ** 2
        self.variance = 1 / ((1 / total).sum(axis=1) + scale**-2.0)
        self.centre = self.variance * (self.y / total).sum(axis=1)
        logs = N(self.y, 0, total**0.5).sum(axis=1) + self.centre**2 / self.variance / 2
        self.tau = Tabulated(logs + np.log(self.variance**0.5 / scale) + log_prior, self.TAU)

    def mu(self):
        x = np.linspace(-150, 150, 6001)
        density = stats.norm.pdf(x[:, None], self.centre, self.variance**0.5) @ self.tau.p
        return Tabulated(np.log(density + 1e-300), x)

    def draws(self, rng):
        tau = self.tau.draws(rng)
        mu = rng.normal(*(np.interp(tau, self.TAU, v) for v in (self.centre, self.variance**0.5)))
        precision = 1 + (tau[..., None] / self.se) ** 2
        centre = tau[..., None] * (self.y - mu[..., None]) / self.se**2 / precision
        return {"mu": mu, "tau": tau, "z": rng.normal(centre, precision**-0.5)}


def grouped(y, se, tau):
    with pm.Model() as model:
        mean = pm.Normal("mu", 0, 5) + tau() * pm.Normal("z", shape=len(y))
        pm.Normal("y", mean, se, observed=y)
    return model


SCHOOLS = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
TRIALS = [-1.9, -1.2, -0.7, -0.3, 0.1, 0.2, 0.6, 0.9, 1.4, 2.1], [0.6] * 10


def tight_group_scale(sampler):
    model = grouped(*TRIALS, lambda: pm.HalfNormal("tau", 0.1))
    before, after = (Groups(*TRIALS, 5, stats.halfnorm.logpdf(Groups.TAU, 0, s)) for s in (0.1, 1))
    fit, log_bf = sampler(model) if sampler else before.draws, after.tau.log_z - before.tau.log_z
    return Case(model, {"tau__sigma": [1.0]}, fit, log_bf, after.tau, "tau", dimensions=12)


def nuts(model):
    import nutpie

    compiled = nutpie.compile_pymc_model(model)

    def fit(rng):
        options = {"chains": 4, "cores": 1, "target_accept": 0.9, "progress_bar": False}
        return nutpie.sample(compiled, draws=1000, seed=int(rng.integers(2**31)), **options)

    return fit


@case
def group_scale_widened():
    return tight_group_scale(None)


@case
def group_scale_widened_nuts():
    return tight_group_scale(nuts)


def schools(sampler):
    """The README's model, with the prior of mu five times as wide."""
    model = grouped(*SCHOOLS, lambda: pm.HalfCauchy("tau", 5))
    before, after = (
        Groups(*SCHOOLS, s, stats.halfcauchy.logpdf(Groups.TAU, 0, 5)) for s in (5, 25)
    )
    fit, log_bf = sampler(model) if sampler else before.draws, after.tau.log_z - before.tau.log_z
    return Case(model, {"mu__sigma": [25.0]}, fit, log_bf, after.mu(), "mu", dimensions=10)


@case
def eight_schools():
    return schools(None)


@case
def eight_schools_nuts():
    return schools(nuts)
