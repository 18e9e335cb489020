"""Ten likelihoods as people write them, on simulated data of any size.

Each has a prior and a constant of the likelihood to sweep. `by_hand` is what a careful user would
write in NumPy for that constant: from the draws and its values to the log density (values, draws),
up to terms that are free of it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

SLOPES, GROUPS = np.array([0.5, -0.3, 0.2, 0.0]), 30


@dataclass
class Case:
    model: object
    prior: dict
    keyword: dict
    by_hand: Callable


class Data:
    """Four predictors, and perhaps a group term, with the linear predictor that they give."""

    def __init__(self, rows, groups=False):
        self.rng = rng = np.random.default_rng(rows)
        self.x, self.group = rng.normal(size=(rows, 4)), rng.integers(GROUPS, size=rows)
        self.groups = groups
        self.eta = 0.3 + self.x @ SLOPES + groups * rng.normal(0, 0.4, GROUPS)[self.group]

    def predictor(self, intercept=True):
        eta = self.x @ pm.Normal("b", 0, 1, shape=4)
        if self.groups:
            eta += (pm.HalfNormal("tau", 1) * pm.ZeroSumNormal("z", shape=GROUPS))[self.group]
        return eta + pm.Normal("a", 0, 2) if intercept else eta

    def frame(self, y):
        return pd.DataFrame(self.x, columns=list("pqrs")).assign(y=y)

    def eta_of(self, draws):
        if "Intercept" in draws:
            slopes = np.column_stack([draws[name] for name in "pqrs"])
            return draws["Intercept"][:, None] + slopes @ self.x.T
        eta = draws["b"] @ self.x.T
        if self.groups:
            eta += (draws["tau"][:, None] * draws["z"])[:, self.group]
        return eta + draws["a"][:, None] if "a" in draws else eta

    def by_hand(self, prepare):
        """`prepare` takes a block's linear predictor and draws, and gives a function of a value."""

        def evaluate(draws, values):
            size, step = len(next(iter(draws.values()))), max(1, 2**16 // len(self.x))
            out = np.empty((len(values), size))
            for start in range(0, size, step):
                block = {name: array[start : start + step] for name, array in draws.items()}
                at = prepare(self.eta_of(block), block)
                out[:, start : start + step] = [at(value) for value in values]
            return out

        return evaluate


def widths(name):
    return {f"{name}__width": np.geomspace(1 / 4, 4, 200)}


def normal(rows):
    d = Data(rows, groups=True)
    y = d.rng.normal(d.eta, 1)
    with pm.Model() as model:
        pm.Normal("y", d.predictor(), 1.0, observed=y)

    def prepare(eta, draws):
        squares = ((y - eta) ** 2).sum(axis=1)
        return lambda sigma: -squares / (2 * sigma**2) - rows * np.log(sigma)

    return Case(model, widths("tau"), {"y__sigma": np.geomspace(0.7, 1.4, 200)}, d.by_hand(prepare))


def student_t(rows):
    import bambi as bmb

    d = Data(rows)
    y = d.eta + d.rng.standard_t(4, rows)
    model = bmb.Model("y ~ p + q + r + s", d.frame(y), family="t", priors={"nu": 4})

    def prepare(eta, draws):
        squares = ((y - eta) / draws["sigma"][:, None]) ** 2

        def at(nu):
            constant = -special.betaln(nu / 2, 0.5) - np.log(nu) / 2
            return rows * constant - (nu + 1) / 2 * np.log1p(squares / nu).sum(axis=1)

        return at

    return Case(model, widths("p"), {"y__nu": np.geomspace(2, 10, 200)}, d.by_hand(prepare))


def logistic(rows):
    d = Data(rows)
    y = d.rng.random(rows) < 0.02 + 0.96 * special.expit(d.eta)
    with pm.Model() as model:
        error = pm.Data("error", 0.02)
        pm.Bernoulli("y", error + (1 - 2 * error) * pm.math.sigmoid(d.predictor()), observed=y)

    def prepare(eta, draws):
        p = 1 / (1 + np.exp(np.where(y, -1, 1) * eta))
        return lambda error: np.log(error + (1 - 2 * error) * p).sum(axis=1)

    return Case(model, widths("b"), {"error": np.linspace(0, 0.05, 200)}, d.by_hand(prepare))


def ordinal(rows):
    d = Data(rows)
    y = np.searchsorted([-1, 0.3, 1.5], d.eta + d.rng.logistic(size=rows))
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", [-1, 0, 1], 2, transform=ordered)
        eta = pm.Data("sharpness", 1.0) * d.predictor(intercept=False)
        pm.OrderedLogistic("y", eta, cuts, observed=y, compute_p=False)

    def prepare(eta, draws):
        odds = np.pad(np.exp(-draws["cuts"]), ((0, 0), (1, 1)), constant_values=(np.inf, 0))
        low, high = odds[:, y], odds[:, y + 1]

        def at(sharpness):
            power = np.exp(sharpness * eta)
            return np.log(1 / (1 + power * high) - 1 / (1 + power * low)).sum(axis=1)

        return at

    grid = {"sharpness": np.geomspace(0.9, 1.1, 200)}
    return Case(model, widths("b"), grid, d.by_hand(prepare))


def poisson(rows):
    d = Data(rows, groups=True)
    y = d.rng.poisson(0.1 + np.exp(d.eta))
    with pm.Model() as model:
        pm.Poisson("y", pm.Data("background", 0.1) + pm.math.exp(d.predictor()), observed=y)

    def prepare(eta, draws):
        rate = np.exp(eta)
        return lambda background: np.log(rate + background) @ y - rows * background

    grid = {"background": np.linspace(0.05, 0.15, 200)}
    return Case(model, widths("tau"), grid, d.by_hand(prepare))


def negative_binomial(rows):
    d = Data(rows)
    y = d.rng.negative_binomial(3, 3 / (3 + np.exp(d.eta)))
    with pm.Model() as model:
        pm.NegativeBinomial("y", mu=pm.math.exp(d.predictor()), alpha=3.0, observed=y)

    def prepare(eta, draws):
        mu, counts = np.exp(eta), np.bincount(y)

        def at(alpha):
            constant = counts @ special.gammaln(np.arange(len(counts)) + alpha)
            constant += rows * (alpha * np.log(alpha) - special.gammaln(alpha))
            return constant - np.log(mu + alpha) @ (y + alpha)

        return at

    return Case(model, widths("b"), {"y__alpha": np.geomspace(1, 10, 200)}, d.by_hand(prepare))


def zero_inflated(rows):
    d = Data(rows)
    y = d.rng.poisson(np.exp(d.eta)) * (d.rng.random(rows) < 0.8)
    with pm.Model() as model:
        psi = pm.Data("psi", 0.8)
        pm.ZeroInflatedPoisson("y", psi, pm.math.exp(d.predictor()), observed=y)

    def prepare(eta, draws):
        chance = np.exp(-np.exp(eta[:, y == 0]))
        return lambda psi: np.log(1 - psi + psi * chance).sum(axis=1) + (y > 0).sum() * np.log(psi)

    return Case(model, widths("b"), {"psi": np.linspace(0.7, 0.9, 200)}, d.by_hand(prepare))


def gamma(rows):
    d = Data(rows)
    y = d.rng.gamma(3, np.exp(d.eta) / 3)
    with pm.Model() as model:
        alpha = pm.Data("alpha", 3.0)
        pm.Gamma("y", alpha, alpha / pm.math.exp(d.predictor()), observed=y)

    def prepare(eta, draws):
        total = (np.log(y) - eta - y * np.exp(-eta)).sum(axis=1)
        return lambda alpha: alpha * total + rows * (alpha * np.log(alpha) - special.gammaln(alpha))

    return Case(model, widths("b"), {"alpha": np.geomspace(1.5, 6, 200)}, d.by_hand(prepare))


def beta(rows):
    import bambi as bmb

    d = Data(rows)
    mean = special.expit(d.eta)
    y = d.rng.beta(10 * mean, 10 * (1 - mean)).clip(1e-6, 1 - 1e-6)
    model = bmb.Model("y ~ p + q + r + s", d.frame(y), family="beta", priors={"kappa": 10})

    def prepare(eta, draws):
        mu = 1 / (1 + np.exp(-eta))
        linear = mu @ np.log(y) + (1 - mu) @ np.log1p(-y)

        def at(nu):
            gammas = special.gammaln(nu * mu) + special.gammaln(nu * (1 - mu))
            return nu * linear - gammas.sum(axis=1) + rows * special.gammaln(nu)

        return at

    return Case(model, widths("p"), {"y__nu": np.geomspace(6, 16, 200)}, d.by_hand(prepare))


def survival(rows):
    d = Data(rows, groups=True)
    y = np.minimum(np.exp(d.eta) * d.rng.weibull(1.5, rows), 2.5)
    with pm.Model() as model:
        times = pm.Weibull.dist(1.5, pm.math.exp(d.predictor()))
        pm.Censored("y", times, lower=None, upper=2.5, observed=y)

    def prepare(eta, draws):
        logs, seen = np.log(y) - eta, (y < 2.5).astype(float)
        total = logs @ seen
        return lambda k: seen.sum() * np.log(k) + k * total - np.exp(k * logs).sum(axis=1)

    grid = {"y__alpha": np.geomspace(1.2, 1.9, 200)}
    return Case(model, widths("tau"), grid, d.by_hand(prepare))


CASES = {
    build.__name__: build
    for build in (
        *(normal, student_t, logistic, ordinal, poisson),
        *(negative_binomial, zero_inflated, gamma, beta, survival),
    )
}


def moving_deterministic(rows):
    """A logistic regression that stores each row's probability, which moves with a constant."""
    d = Data(rows, groups=False)
    y = d.rng.random(rows) < special.expit(d.eta)
    with pm.Model() as model:
        effects = pm.Data("scale", 0.4) * pm.Normal("z", shape=GROUPS)
        p = pm.Deterministic("p", pm.math.sigmoid(d.predictor() + effects[d.group]))
        pm.Bernoulli("y", p, observed=y)
    return Case(model, widths("b"), {"scale": np.geomspace(0.25, 0.6, 200)}, None)


def many_priors(count):
    """A regression on 1,000 rows, in which each coefficient is a variable of its own.

    The fit has exact draws, since only the screen is of interest.
    """
    rng = np.random.default_rng(count)
    x = rng.normal(size=(1000, count))
    y = x @ rng.normal(0, 0.5, count) + rng.normal(size=1000)
    with pm.Model() as model:
        slopes = pm.math.stack([pm.Normal(f"b{i}", 0, 1) for i in range(count)])
        pm.Normal("y", x @ slopes, 1.0, observed=y)
    covariance = np.linalg.inv(x.T @ x + np.eye(count))
    draws = rng.multivariate_normal(covariance @ x.T @ y, covariance, (4, 1000))
    posterior = xr.Dataset({f"b{i}": (("chain", "draw"), draws[..., i]) for i in range(count)})
    return model, xr.DataTree.from_dict({"posterior": posterior}), x, y
