"""Stage 1: the runs' normalising constants, by reverse logistic regression (section 2).

Run r has draws from ``nu_r / m_r``, and a weight ``a_r``. Taken for a draw from the mixture of all
runs, x came from run r with the probability ::

    p_r(x) = (a_r nu_r(x) / m_r) / sum_s (a_s nu_s(x) / m_s).

The estimates of the m maximise the weighted likelihood of the runs that the draws really came
from. They solve ``<p_r> = a_r``, where ``<f> = sum_l a_l mean_l(f)`` averages over the runs' draws.
Only their ratios are identified. The paper's parameters are ``zeta_r = log(a_r / m_r)``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_multiis.core.arrays import Array, softmax

_MAX_ITERATIONS = 200
# The relative residual that ends the iterations, and the one that will do if rounding stalls them.
_TOLERANCE, _ACCEPTABLE = 1e-13, 1e-8


@dataclass(frozen=True)
class Solution:
    """A solved regression.

    Attributes
    ----------
    weights, draw_weights : ndarray (k,) and (draws,)
        The a, and each run's a divided among its draws.
    log_m : ndarray (k,)
        The log normalising constants, up to a constant that all share.
    membership, log_mixture : ndarray (k, draws) and (draws,)
        The p, and the log of their denominator.
    joint : ndarray (k, k)
        ``<p p'>``, which also measures the overlap of the runs.
    """

    weights: Array
    draw_weights: Array
    log_m: Array
    membership: Array
    log_mixture: Array
    joint: Array


def spread(weights: Array, slices: list[slice]) -> Array:
    """Divide each run's weight among its draws."""
    sizes = [run.stop - run.start for run in slices]
    return np.repeat(weights / sizes, sizes)


def hessian(joint: Array) -> Array:
    """Build the paper's ``B = diag(<p>) - <p p'>`` from ``joint = <p p'>``.

    The p add up to one, so the off-diagonal entries suffice, and using them avoids all
    cancellation.
    """
    links = joint - np.diag(np.diag(joint))
    return np.asarray(np.diag(links.sum(axis=1)) - links)


def pseudo_inverse(joint: Array, groups: Array) -> Array:
    """Invert B within each group of linked runs."""
    inverse = np.zeros_like(joint)
    for group in np.unique(groups):
        cells = np.ix_(groups == group, groups == group)
        block = hessian(joint[cells])
        # B is singular along the vector of ones, and only there.
        ones = np.full(block.shape, 1 / len(block))
        scale = np.trace(block) or 1.0
        inverse[cells] = np.linalg.inv(block + scale * ones) - ones / scale
    return inverse


def solve(
    log_density: Array, slices: list[slice], weights: Array, start: Array | None = None
) -> Solution:
    """Solve ``<p_r> = a_r`` by damped Newton steps.

    `log_density` (k, draws) holds log nu, `slices` locate the runs among the draws, and `weights`
    are the a. `start` is a guess at log m.
    """
    draw_weights = spread(weights, slices)
    log_m = _first_guess(log_density, slices) if start is None else start
    logits = log_density + (np.log(weights) - log_m)[:, None]
    # Centring first keeps huge log densities from costing the loss its precision.
    top = logits.max(axis=0)
    logits -= top

    def fit_at(shift: Array) -> _Fit:
        membership, log_total = softmax(logits + shift[:, None])
        residual = membership @ draw_weights - weights
        loss = float(log_total @ draw_weights - shift @ weights)
        error = float(np.abs(residual / weights).max())
        return _Fit(shift, membership, log_total, loss, residual, error)

    def joint(fit: _Fit) -> Array:
        return np.asarray((fit.membership * draw_weights) @ fit.membership.T)

    best, damping = fit_at(np.zeros(len(weights))), 0.1
    for _ in range(_MAX_ITERATIONS):
        if best.error < _TOLERANCE:
            break
        ridge = np.diag(weights * (damping * best.error + 1e-14))
        step = np.linalg.solve(hessian(joint(best)) + ridge, -best.residual)
        trial = fit_at(best.shift + step - step.mean())
        # Near the solution the loss is flat to rounding, and the residual decides.
        level = trial.loss < best.loss + 1e-12 and trial.error < best.error
        if trial.loss < best.loss - 1e-13 or level:
            best, damping = trial, damping / 10
        elif best.error < _ACCEPTABLE:
            break
        else:
            damping = max(10 * damping, 1e-6)
    if not best.error < _ACCEPTABLE:
        raise RuntimeError(
            f"The skeleton's Bayes factors did not converge (residual {best.error:.1g}). "
            "Check that each run comes from its stated point, and add skeleton points between "
            "runs that barely overlap."
        )
    return Solution(
        weights,
        draw_weights,
        log_m - best.shift,
        best.membership,
        top + best.log_total,
        joint(best),
    )


class _Fit(NamedTuple):
    """The regression after a `shift` of zeta. `error` is the largest residual, relative to a."""

    shift: Array
    membership: Array
    log_total: Array
    loss: float
    residual: Array
    error: float


def _first_guess(log_density: Array, slices: list[slice]) -> Array:
    """Chain two-sided importance sampling estimates along the pairs on which they agree best."""
    count = len(slices)
    forward = np.empty((count, count))
    for i, run in enumerate(slices):
        part = log_density[:, run.start : run.stop : max(1, (run.stop - run.start) // 500)]
        forward[i] = softmax((part - part[i]).T)[1] - np.log(part.shape[1])
    linked = np.isfinite(forward + forward.T)
    forward[~linked] = 0.0
    gaps = np.where(linked, np.abs(forward + forward.T), 1e300)
    own = np.array([log_density[i, run].mean() for i, run in enumerate(slices)])
    log_m, reached = np.full(count, own[0]), np.arange(count) == 0
    # Prim's spanning tree: each run is reached from the known run that it agrees with best.
    for _ in range(count - 1):
        i, j = divmod(int(np.where(reached[:, None] & ~reached, gaps, np.inf).argmin()), count)
        reached[j] = True
        gain = (forward[i, j] - forward[j, i]) / 2 if linked[i, j] else own[j] - own[i]
        log_m[j] = log_m[i] + gain
    return log_m - log_m[0]
