"""A normal stand-in for a posterior, on which all combinations of widths can be searched exactly.

A result has many local extremes among the corners of the box of widths, and a weighted sample is
too noisy far from its own corner to compare them. If the posterior is normal, each change of prior
is quadratic and the result is linear, then every combination has a closed form. Other posteriors
get a first guess from it, which the sample then corrects.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_multiis.core.arrays import Array

# The combinations from which the search starts, and its rounds through all priors.
_STARTS, _ROUNDS = 64, 8
# The most entries of all the starts' matrices for one width.
_WORK = 4000


@dataclass(frozen=True)
class Surrogate:
    """The `mean` and `cov` of the draws `z` (n, d), which have been standardised.

    Prior j acts on the `columns[j]`. At its k-th width it adds ``linear[j][k] @ z`` to the log
    density, and `precision[j][k]` to the diagonal of the precision.
    """

    z: Array
    mean: Array
    cov: Array
    columns: Sequence[Array]
    linear: list[Array]
    precision: list[Array]

    @classmethod
    def fit(
        cls, rows: Array, gradients: Array, table: Array, columns: Sequence[Array]
    ) -> "Surrogate":
        """Fit to draws, their gradients, and the `table` (priors, widths, n) of `Landscape`."""
        sd = rows.std(axis=0)
        z = (rows - rows.mean(axis=0)) / sd
        # A normal's gradient is linear, so this regression has none of the noise of its moments.
        slopes = np.linalg.lstsq(_with_ones(z), gradients * sd)[0]
        mean, cov = np.zeros(len(sd)), np.atleast_2d(np.cov(z.T))
        precision = -(slopes[1:] + slopes[1:].T) / 2
        ratios = np.linalg.eigvals(precision @ cov).real
        if ratios.min() > 0.5 and ratios.max() < 2:
            cov = np.linalg.inv(precision)
            mean = cov @ slopes[0]
        linear, curvature = [], []
        for own, changes in zip(columns, table, strict=True):
            features = _with_ones(np.hstack([z[:, own], -(z[:, own] ** 2) / 2]))
            # A draw that a width rules out counts as very unlikely.
            found = np.linalg.lstsq(features, np.maximum(changes, -50).T)[0][1:].T
            linear.append(found[:, : len(own)])
            curvature.append(found[:, len(own) :])
        return cls(z, mean, cov, columns, linear, curvature)

    def highest(self, values: Array, level: float | None, start: Array) -> Array:
        """Find the widths at which the mean of `values`, or a quantile `level`, is highest.

        The widths are given by their positions. `start` has those of the draws.
        """
        found = np.linalg.lstsq(_with_ones(self.z), values)[0]
        slope, residual = found[1:], float(np.var(values - _with_ones(self.z) @ found))
        threshold = None
        if len(np.unique(values)) == 2:
            # A probability is that of a linear score beyond a threshold.
            threshold, residual = np.quantile(self.z @ slope, np.mean(values == values.min())), 0.0
        # Only the columns that the priors act on, and the result itself, need to be followed.
        used, inverse = np.unique(np.concatenate(self.columns), return_inverse=True)
        basis = np.vstack([np.eye(len(slope))[used], slope])
        # Large arrays of coefficients get fewer starts, since each step inverts a matrix.
        count = int(np.clip(_WORK // sum(len(own) ** 2 for own in self.columns), 2, _STARTS))
        places = np.tile(start, (count, 1))
        mean = np.tile(basis @ self.mean, (count, 1))
        cov = np.tile(basis @ self.cov @ basis.T, (count, 1, 1))
        columns = np.split(inverse, np.cumsum(list(map(len, self.columns)))[:-1])
        each, rng, heights = np.arange(count), np.random.default_rng(0), np.zeros(count)
        for turn in range(_ROUNDS):
            before = places.copy()
            for j, own in enumerate(columns):
                shifts, gains, proper = self._updates(j, own, places[:, j], mean, cov)
                link = cov[:, -1, own]
                centre = mean[:, -1:] + np.einsum("ski,si->sk", shifts, link)
                variance = cov[:, -1, -1:] - np.einsum("si,skij,sj->sk", link, gains, link)
                sd = np.sqrt(np.maximum(variance + residual, 1e-300))
                options = centre + (0 if level is None else special.ndtri(level)) * sd
                options = options if threshold is None else (centre - threshold) / sd
                if not turn:
                    # The first round scatters all starts but one among the corners.
                    options[1:, [0, -1]] = 1e300 * (1 + rng.random((count - 1, 2)))
                places[:, j] = chosen = np.where(proper, options, -np.inf).argmax(axis=1)
                heights, across = options[each, chosen], cov[:, :, own]
                mean = mean + np.einsum("sai,si->sa", across, shifts[each, chosen])
                cov = cov - across @ gains[each, chosen] @ across.swapaxes(1, 2)
            if turn and (places == before).all():
                break
        return np.asarray(places[heights.argmax()])

    def _updates(
        self, j: int, own: Array, now: Array, mean: Array, cov: Array
    ) -> tuple[Array, Array, Array]:
        """Prepare Woodbury's identity for each start, and each width of prior j.

        With C the covariance with the prior's columns, the mean gains ``C @ shift`` and the
        covariance loses ``C @ gain @ C.T``. The last result flags the widths that leave a density.
        """
        linear, precision = (x[j][None] - x[j][now][:, None] for x in (self.linear, self.precision))
        block = cov[:, own][:, :, own][:, None]
        system = np.eye(len(own)) + precision[..., None] * block
        proper = (np.linalg.det(system) > 0) & (np.einsum("skii->ski", system) > 1e-3).all(axis=-1)
        inverse = np.linalg.inv(np.where(proper[..., None, None], system, np.eye(len(own))))
        shifts = np.einsum("skij,skj->ski", inverse, linear - precision * mean[:, None, own])
        return shifts, inverse * precision[:, :, None, :], proper


def _with_ones(features: Array) -> Array:
    return np.column_stack([np.ones(len(features)), features])
