"""The weight of each run in each stage: the paper's a.

Any positive weights give consistent estimates. Giving less weight to runs that mix slowly lowers
the variance (section 4 of the paper).
"""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from pymc_multiis.core.arrays import Array, softmax
from pymc_multiis.core.logistic import pseudo_inverse, spread
from pymc_multiis.core.variance import Segments

# The estimated variance is noisy, so its minimiser is kept within this factor of its start.
_OPTIMAL_RANGE = 20.0


def fixed_weights(rule: str | Sequence[float], sizes: Array, times: Array, field: str) -> Array:
    """Weigh runs by their draws, by their effective draws, or as given."""
    if isinstance(rule, str):
        weights = sizes / times if rule.startswith("ess") or rule == "optimal" else sizes
    else:
        weights = np.asarray(rule, dtype=float)
        if len(weights) != len(sizes):
            raise ValueError(
                f"{field} has {len(weights)} numbers for {len(sizes)} runs. Give one per run."
            )
    return np.asarray(weights / weights.sum())


def by_distance(weights: Array, distance: Array) -> Array:
    """Divide `weights` by `distance`. In the limit, a point on the skeleton uses its runs alone."""
    scaled = weights * (distance == 0) if (distance == 0).any() else weights / distance
    return np.asarray(scaled / scaled.sum())


def summed_variance(
    log_weights: Array, log_posterior: Array, segments: Segments, groups: Array, contrasts: Array
) -> tuple[float, Array]:
    """Return the log trace of Theorem 1's covariance, and its gradient in `log_weights`.

    `log_posterior` (k, draws) holds the normalised log densities, and each column of `contrasts`
    a difference of log normalising constants.
    """
    p, _ = softmax(log_posterior + log_weights[:, None])
    w = spread(np.exp(log_weights), segments.slices)
    inverse = pseudo_inverse((p * w) @ p.T, groups)
    outer = inverse @ contrasts @ contrasts.T @ inverse
    centred = segments.centre(segments.totals(p * w))
    scaled = centred * segments.scale[segments.run, None]
    omega = centred.T @ scaled
    trace = float((omega * outer).sum())

    # The chain rule, backwards: through Omega and B, then through w and the softmax.
    by_sum = 2 * scaled @ outer
    by_sum -= (segments.by_run @ (by_sum * segments.share[:, None]))[segments.run]
    by_hessian = outer @ omega @ inverse
    by_hessian += by_hessian.T
    pulled = by_hessian @ p
    linear = by_sum.T[:, segments.of_draw] - np.diag(by_hessian)[:, None] + pulled
    by_w = w * (linear * p).sum(axis=0)
    by_p = (linear + pulled) * p * w
    gradient = by_p.sum(axis=1) - p @ by_p.sum(axis=0)
    gradient += np.array([by_w[run].sum() for run in segments.slices])
    return float(np.log(trace)), gradient / trace


def optimal_weights(
    start: Array, log_posterior: Array, segments: Segments, groups: Array, baseline: int | None
) -> Array:
    """Minimise the summed variance of log Bayes factors against `baseline`, or their mean."""
    count = len(start)
    if len(np.unique(groups)) == count or np.ptp(log_posterior, axis=0).max() < 1e-9:
        return start
    contrasts = np.eye(count)
    if baseline is not None:
        contrasts[baseline] -= 1
    origin, reach = np.log(start), np.log(_OPTIMAL_RANGE)
    best = optimize.minimize(
        summed_variance,
        origin,
        args=(log_posterior, segments, groups, contrasts),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(origin - reach, origin + reach),
        options={"maxiter": 100},
    )
    return softmax(best.x[:, None])[0][:, 0]
