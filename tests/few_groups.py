"""Five sites that hardly differ, under wide priors. The posterior is a funnel with a long mouth."""

import numpy as np
import pymc as pm
from scipy import special, stats

from tests.exact import as_fit

Y, SE, WIDTH = np.array([0.1, -0.3, 0.0, 0.35, -0.2]), 0.4, 3.0
TAU = (np.arange(20_000) + 0.5) * 1e-3


def model():
    with pm.Model(coords={"site": list("abcde")}) as built:
        mu, tau = pm.Normal("mu", 0, WIDTH), pm.HalfNormal("tau", WIDTH)
        pm.Normal("y", mu + tau * pm.Normal("z", dims="site"), SE, observed=Y, dims="site")
    return built


def given_tau(y):
    """For each of `TAU`: the log joint density, and the mean and variance of mu."""
    spread = SE**2 + TAU**2
    variance = 1 / (len(y) / spread + WIDTH**-2)
    mean = variance * y.sum() / spread
    logs = stats.norm.logpdf(y[:, None], 0, spread**0.5).sum(axis=0)
    logs += np.log(variance / WIDTH**2) / 2 + mean**2 / variance / 2
    return logs + stats.halfnorm.logpdf(TAU, scale=WIDTH), mean, variance


def fit(seed):
    """Make exact, independent draws."""
    rng, (logs, mean, variance) = np.random.default_rng(seed), given_tau(Y)
    i = rng.choice(len(TAU), (4, 500), p=special.softmax(logs))
    mu, tau = rng.normal(mean[i], variance[i] ** 0.5), TAU[i] + rng.uniform(-5e-4, 5e-4, i.shape)
    spread = SE**2 + tau[..., None] ** 2
    z = rng.normal(tau[..., None] * (Y - mu[..., None]) / spread, SE / spread**0.5)
    return as_fit(mu=mu, tau=tau, z=z)


def exact():
    """Give some results without each site, by their paths."""
    rows = []
    for i in range(len(Y)):
        logs, mean, variance = given_tau(np.delete(Y, i))
        weights = special.softmax(logs)
        sd = np.sqrt(weights @ (variance + mean**2) - (weights @ mean) ** 2)
        elpd = special.logsumexp(given_tau(Y)[0]) - special.logsumexp(logs)
        rows.append([weights @ mean, sd, weights @ TAU, elpd])
    return dict(zip(["mean/mu", "sd/mu", "mean/tau", "elpd"], np.transpose(rows), strict=True))
