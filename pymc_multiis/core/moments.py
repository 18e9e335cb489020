"""Posterior means and standard deviations, with their standard errors (Theorem 3).

With normalised weights U, the mean of f is ``eta = <U f>``. These are the series of the errors:

==============================  ========================================
Mean                            ``U (f - eta)``
Variance ``s^2``                ``U ((f - eta)^2 - s^2)``
Change from the baseline, 0     ``U (f - eta) - U_0 (f - eta_0)``
==============================  ========================================
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array, blocks
from pymc_multiis.core.mixture import Influence
from pymc_multiis.core.weights import Weights

VarianceByRun = Callable[[Influence], Array]


@dataclass(frozen=True)
class BaselineMeans:
    """The means (q,) at one point, and their influence: what changes are measured from."""

    mean: Array
    influence: Influence

    @classmethod
    def at(cls, weights: Weights, values: Array) -> "BaselineMeans":
        """Average `values` (q, draws) under the single point of `weights`."""
        own, mixture = weights.values[0], weights.mixture
        mean, weightless = np.empty(len(values)), np.flatnonzero(own == 0)
        sums = np.empty((mixture.segments.count, len(values)))
        by_member = np.empty((len(mixture.membership), len(values)))
        for block in blocks(len(values), len(own)):
            # Working about a draw makes the change of a constant exactly zero.
            centre = values[block, own.argmax()]
            with np.errstate(invalid="ignore"):
                series = values[block] - centre[:, None]
                series[:, weightless] = 0.0
                shift = series @ own
                series -= shift[:, None]
                series *= own
                mean[block], sums[:, block] = centre + shift, mixture.segments.totals(series)
                by_member[:, block] = mixture.membership @ series.T
        return cls(mean, mixture.influence(sums, by_member))

    def take(self, rows: Array | slice) -> "BaselineMeans":
        """Select some of the quantities."""
        own = self.influence
        return BaselineMeans(self.mean[rows], Influence(own.sums[:, rows], own.gradient[:, rows]))


def moments(
    weights: Weights,
    values: Array,
    centre: Array,
    variance: VarianceByRun,
    reference: BaselineMeans | None = None,
) -> tuple[dict[str, Array], Array]:
    """Summarise `values` (q, draws) at each point, giving fields of `Summaries`, each (g, q).

    All points share the powers of ``values - centre``, so that one matrix product serves them. The
    second result says where the centre was so far off that the variance lost its digits.
    """
    g, q = len(weights), len(values)
    centred = values - centre[:, None]
    powers = np.vstack([centred, centred**2])
    raw, influences = weights.moments(powers, None if reference is None else reference.influence)
    by_run = np.hstack([variance(own) for own in influences])
    of_mean, of_variance, *of_change = by_run.reshape(len(by_run), -1, q, g).transpose(1, 3, 2, 0)
    mean, square = raw[:q].T, raw[q:].T
    sd = np.sqrt(np.maximum(square - mean**2, 0.0))
    result = {
        "mean": mean + centre,
        "mcse_mean": np.sqrt(of_mean.sum(axis=2)),
        "sd": sd,
        "mcse_sd": np.sqrt(of_variance.sum(axis=2)) / np.where(sd > 0, 2 * sd, np.inf),
        "variance_by_run": of_mean,
    }
    if reference is not None:
        result["change"] = result["mean"] - reference.mean
        result["mcse_change"] = np.sqrt(of_change[0].sum(axis=2))
    return result, sd**2 < 1e-6 * square
