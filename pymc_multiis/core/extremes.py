"""The search for the priors that make a posterior mean or quantile lowest or highest.

Each prior's width changes one term of the log density. So one weighted sample, and a table of each
term at some widths, give the estimate at any combination. The search takes one prior at a time and
tries all its widths, which finds an extreme inside the range as well as at an end.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_multiis.core.arrays import Array
from pymc_multiis.scheduler import checkpoint

# The rounds through all priors, and the effective draws below which weights cannot guide a step.
_ROUNDS, _MIN_ESS = 6, 50
# A quantile is followed through the probability below it, smoothed over this many posterior sds.
_SMOOTHING = 0.1


@dataclass(frozen=True)
class Landscape:
    """A sample with these `log_weights` (n,), at the positions `centre` (priors,) among the widths.

    `table` (priors, widths, n) has the change in the log density when one prior takes each width.
    `time` is the autocorrelation time of the draws.
    """

    log_weights: Array
    table: Array
    centre: Array
    time: float

    def share(self, place: Array) -> float:
        """Give the share of the sample's effective draws that are left at some widths."""
        return _ess(self._logs(place)) / _ess(self.log_weights)

    def _logs(self, place: Array) -> Array:
        return np.asarray(self.log_weights + self.table[np.arange(len(place)), place].sum(axis=0))

    def climb(self, start: Array, values: Array, level: float | None, caution: float) -> Array:
        """Go through the priors in turn, to the highest mean of `values`, or quantile `level`.

        A step must gain more than `caution` times its own standard error.
        """
        # `seen` follows `place` for as long as the weights there can still guide the next step.
        place = start.copy()
        seen = place.copy() if _ess(self._logs(place)) >= _MIN_ESS else self.centre.copy()
        for _ in range(_ROUNDS):
            checkpoint()
            before, followed = place.copy(), values
            if level is not None:
                weights = _normalised(self._logs(seen))
                spread = np.sqrt(weights @ (values - weights @ values) ** 2)
                gap = values - np.quantile(values, level, weights=weights, method="inverted_cdf")
                followed = special.expit(gap / (_SMOOTHING * spread + 1e-300))
            for j, options in enumerate(self.table):
                logs = self._logs(np.where(np.arange(len(seen)) == j, self.centre, seen)) + options
                weights = _normalised(logs)
                heights = weights @ followed
                series = weights * (followed - heights[:, None])
                errors = np.sqrt(self.time * ((series - series[place[j]]) ** 2).sum(axis=1))
                gains = np.where(weights.any(axis=1), heights - heights[place[j]], 0.0)
                clear = gains > caution * errors + 1e-12 * np.abs(followed).max()
                place[j] = np.where(clear, gains, 0).argmax() if clear.any() else place[j]
                if _ess(logs[place[j]]) >= _MIN_ESS:
                    seen[j] = place[j]
            if (place == before).all():
                break
        return place


def _normalised(logs: Array) -> Array:
    """Turn log weights into weights that sum to one, or to zero if no draw is possible."""
    weights = np.exp(logs - np.maximum(logs.max(axis=-1, keepdims=True), -1e300))
    return np.asarray(weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300))


def _ess(logs: Array) -> float:
    weights = _normalised(logs)
    return float(weights.sum() / max(weights @ weights, 1e-300))
