"""A mixture of Student-t densities that adapts to several targets, by their weighted moments."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pymc_multiis.core.arrays import Array

# Each target has two parts: their degrees of freedom, their widths in its sds, and their shares.
_DEGREES, _WIDTHS, _SHARES = (7, 3), (1.0, 2.0), (0.8, 0.2)
# Weights are flattened until they leave this many effective draws for each dimension.
_ESS_PER_DIMENSION = 25


@dataclass(frozen=True)
class Students:
    """Heavy-tailed parts at the `means` (targets, d) with the `covariances` (targets, d, d).

    They are `settled` if no target's weights had to be flattened.
    """

    means: Array
    covariances: Array
    settled: bool

    @classmethod
    def fit(cls, rows: Array, log_weights: Array) -> "Students":
        """Match each target, given its `log_weights` (targets, n), or go part of the way to it."""
        wanted = min(_ESS_PER_DIMENSION * (1 + rows.shape[1]), len(rows) / 4)
        means, covariances, settled = [], [], True
        for logs in np.where(log_weights < np.inf, log_weights, -np.inf):
            for power in 0.7 ** np.arange(40):
                weights = special.softmax(power * logs)
                if weights @ weights <= 1 / wanted:
                    break
                settled = False
            means.append(weights @ rows)
            covariances.append(np.atleast_2d(np.cov(rows.T, aweights=weights)))
        return cls(np.array(means), np.array(covariances), settled)

    def of_the_tails(self, rows: Array, log_weights: Array) -> "Students":
        """Match each target times the sum of z^4, where z is a variable in the target's sds.

        That is where the error of an estimated sd comes from. In a funnel, it is far out.
        """
        z = (rows - self.means[:, None]) / self._sds[:, None]
        return self.fit(rows, log_weights + np.log((z**4).sum(axis=2)))

    def _parts(self) -> tuple[list[stats.rv_continuous], Array]:
        parts = [
            stats.multivariate_t(np.zeros(len(mean)), width**2 * cov / np.outer(sd, sd), df)
            for mean, cov, sd in zip(self.means, self.covariances, self._sds, strict=True)
            for df, width in zip(_DEGREES, _WIDTHS, strict=True)
        ]
        return parts, np.tile(_SHARES, len(self.means)) / len(self.means)

    @property
    def _sds(self) -> Array:
        """The units of each part. Variables may differ in scale by many powers of ten."""
        return np.asarray(np.sqrt(np.einsum("tii->ti", self.covariances)))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Make independent draws (count, d)."""
        (parts, shares), out = self._parts(), np.empty((count, self.means.shape[1]))
        chosen = rng.choice(len(parts), count, p=shares)
        for i in np.unique(chosen):
            z = parts[i].rvs((chosen == i).sum(), rng).reshape(-1, out.shape[1])
            out[chosen == i] = self.means[i // len(_SHARES)] + self._sds[i // len(_SHARES)] * z
        return out

    def log_density(self, rows: Array) -> Array:
        """Evaluate the mixture."""
        parts, shares = self._parts()
        places = (np.repeat(x, len(_SHARES), axis=0) for x in (self.means, self._sds))
        logs = [
            np.atleast_1d(part.logpdf((rows - mean) / sd)) - np.log(sd).sum()
            for part, mean, sd in zip(parts, *places, strict=True)
        ]
        return np.asarray(special.logsumexp(logs, axis=0, b=shares[:, None]))
