"""Models with random intercepts and slopes, and their leave-one-group-out answers by quadrature."""

import numpy as np
import pymc as pm
from scipy import special, stats

SLOPE_SD = 0.3


class Mixed:
    """y ~ family(a + tau u_g + (b + 0.3 v_g) x), with a, b ~ Normal(0, 1), tau ~ HalfNormal(1)."""

    def __init__(self, family="poisson", groups=15, each=8, seed=0, outlier=0.0):
        rng = np.random.default_rng(seed)
        self.family, self.count, self.group = family, groups, np.arange(groups).repeat(each)
        self.x = rng.normal(size=groups * each)
        u, v = rng.normal(size=(2, groups))[:, self.group]
        eta = 0.8 + 0.6 * u + (0.4 + SLOPE_SD * v) * self.x + outlier * (self.group == 0)
        poisson = family == "poisson"
        self.y = rng.poisson(np.exp(eta)) if poisson else rng.binomial(1, special.expit(eta))

    def model(self, keep=slice(None)):
        with pm.Model(coords={"site": [f"s{i}" for i in range(self.count)]}) as model:
            a, b, tau = pm.Normal("a"), pm.Normal("b"), pm.HalfNormal("tau")
            u, v = pm.Normal("u", dims="site"), pm.Normal("v", b, SLOPE_SD, dims="site")
            eta = a + tau * u[self.group[keep]] + v[self.group[keep]] * self.x[keep]
            if self.family == "poisson":
                pm.Poisson("y", pm.math.exp(eta), observed=self.y[keep])
            else:
                pm.Bernoulli("y", logit_p=eta, observed=self.y[keep])
        return model

    def exact(self):
        """For each group left out: the change in the means of a, b and tau, and its elpd."""
        # Each group's likelihood on a grid of its intercept and slope, then smoothed by the prior.
        first, second = np.arange(-9, 9, 0.02), np.arange(-4, 4, 0.04)
        a, b, tau = np.arange(-2, 3.5, 0.04), np.arange(-1.4, 2.2, 0.04), np.arange(0.02, 3.5, 0.04)
        by_slope = stats.norm.pdf(second[:, None], b, SLOPE_SD) * 0.04
        by_intercept = stats.norm.pdf(first, a[:, None, None], tau[:, None]) * 0.02
        logs = []
        for g in range(self.count):
            x, y = self.x[self.group == g], self.y[self.group == g]
            eta = first[:, None, None] + second[:, None] * x
            if self.family == "poisson":
                terms = y * eta - np.exp(eta) - special.gammaln(y + 1)
            else:
                terms = y * eta - np.logaddexp(0, eta)
            logs.append(np.log(by_intercept @ (np.exp(terms.sum(axis=-1)) @ by_slope) + 1e-300))
        grid = np.array(np.meshgrid(a, tau, b, indexing="ij"))[[0, 2, 1]].reshape(3, -1)
        logs = np.reshape(logs, (self.count, -1))
        whole = logs.sum(axis=0) - (grid**2).sum(axis=0) / 2
        change = special.softmax(whole - logs, axis=1) @ grid.T - special.softmax(whole) @ grid.T
        return change, special.logsumexp(whole) - special.logsumexp(whole - logs, axis=1)
