"""A normal regression with a known noise, whose posterior and evidence are exact for any prior."""

import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

LABELS = ["base", "treated", "age"]


class Regression:
    def __init__(self, rows=30, seed=0, truth=(0.5, 0.8, -0.4)):
        rng = np.random.default_rng(seed)
        self.x = np.column_stack([np.ones(rows), np.arange(rows) % 2, rng.normal(size=rows)])
        self.y = self.x @ truth + rng.normal(size=rows)

    def model(self, dims=False):
        with pm.Model(coords={"term": LABELS, "row": np.arange(len(self.y))}) as model:
            if dims:
                import pymc.dims as pmd

                x = pmd.Data("x", self.x, dims=("row", "term"))
                mu = (x * pmd.Normal("beta", 0, 1, dims="term")).sum("term")
                pmd.Normal("y", mu, 1, observed=pmd.as_xtensor(self.y, dims=("row",)), dims="row")
            else:
                beta = pm.Normal("beta", 0, 1, dims="term")
                pm.Normal("y", self.x @ beta, pm.Data("noise", 1.0), observed=self.y, dims="row")
        return model

    def posterior(self, sigma=1.0, mu=0.0, noise=1.0, keep=slice(None)):
        """The mean, the covariance and the log evidence."""
        x, y = self.x[keep], self.y[keep]
        sigma, mu = np.broadcast_to(sigma, 3) + 0.0, np.broadcast_to(mu, 3) + 0.0
        marginal = (x * sigma**2) @ x.T + noise**2 * np.eye(len(y))
        gain = np.linalg.solve(marginal, x * sigma**2).T
        cov = np.diag(sigma**2) - gain @ (x * sigma**2)
        return mu + gain @ (y - x @ mu), cov, stats.multivariate_normal(x @ mu, marginal).logpdf(y)

    def with_prior_on_treated(self, log_density):
        """The mean of that coefficient and the log Bayes factor, by quadrature."""
        (mean, cov, _), grid = self.posterior(), np.linspace(-6, 6, 240_001)
        logs = stats.norm.logpdf(grid, mean[1], cov[1, 1] ** 0.5) - stats.norm.logpdf(grid)
        weights = np.exp(logs + log_density(grid))
        return weights @ grid / weights.sum(), np.log(weights.sum() * (grid[1] - grid[0]))

    def fit(self, seed=1, shape=(4, 1000), **prior):
        mean, cov, _ = self.posterior(**prior)
        draws = np.random.default_rng(seed).multivariate_normal(mean, cov, shape)
        coords = {"chain": range(shape[0]), "draw": range(shape[1]), "term": LABELS}
        posterior = xr.Dataset({"beta": (("chain", "draw", "term"), draws)}, coords)
        return xr.DataTree.from_dict({"posterior": posterior})
