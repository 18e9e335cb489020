"""Normal regressions in which every coefficient has a prior of its own, with exact extremes."""

from itertools import product

import numpy as np
import pymc as pm
from scipy import optimize, stats

from tests.exact import ar1, as_fit


class ManyPriors:
    """y ~ Normal(x b, 1) on a few correlated rows, so that the priors b_j ~ Normal(0, 1) matter."""

    def __init__(self, count, seed=0):
        rng = np.random.default_rng([count, seed])
        self.count, self.x = (
            count,
            rng.normal(size=(count + 2, count)) + rng.normal(size=(count + 2, 1)),
        )
        self.x /= np.sqrt(count) / 1.5
        self.y = self.x @ rng.normal(size=count) + rng.normal(size=count + 2)

    def model(self):
        with pm.Model() as model:
            b = pm.math.stack([pm.Normal(f"b{j}") for j in range(self.count)])
            pm.Normal("y", self.x @ b, observed=self.y)
        return model

    def posterior(self, widths):
        cov = np.linalg.inv(
            self.x.T @ self.x + np.diag(np.broadcast_to(widths, self.count) ** -2.0)
        )
        return cov @ self.x.T @ self.y, cov

    def fit(self, seed, rho=0.3):
        mean, cov = self.posterior(1.0)
        z = ar1(np.random.default_rng(seed), (4, 1000, self.count), rho)
        draws = mean + z @ np.linalg.cholesky(cov).T
        return as_fit(**{f"b{j}": draws[..., j] for j in range(self.count)})

    def value(self, widths, quantile=None, above=None):
        """The mean of b0, a quantile, or the probability that it is `above` a value."""
        mean, cov = self.posterior(widths)
        law = stats.norm(mean[0], np.sqrt(cov[0, 0]))
        return law.sf(above) if above is not None else law.ppf(quantile or 0.5)

    def extremes(self, **what):
        """The lowest and highest value, and their widths: from the best corners, then inwards."""
        corners, found = np.array(list(product([0.5, 2.0], repeat=self.count))), []
        values = np.array([self.value(corner, **what) for corner in corners])
        for sign in (1, -1):
            climbs = [
                optimize.minimize(
                    lambda w, s=sign: s * self.value(w, **what),
                    start,
                    bounds=[(0.5, 2)] * self.count,
                )
                for start in corners[np.argsort(sign * values)[:4]]
            ]
            best = min(climbs, key=lambda climb: climb.fun)
            found.append((sign * best.fun, best.x))
        return np.array([value for value, _ in found]), np.array([widths for _, widths in found])
