"""Stage 1: weighted reverse logistic regression (section 2 of the paper)."""

from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array, blocks, softmax

_MAX_ITERATIONS = 200
_TOLERANCE = 1e-13
_ACCEPTABLE = 1e-8
_MAX_RESCALING = 20.0


@dataclass(frozen=True)
class Solution:
    """A solved regression.

    `log_m` holds the log normalising constants up to a common constant, `membership` (k, draws)
    the paper's p, `log_mixture` its log denominator, and `joint` the weighted mean of ``p p'``.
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
    """Build the paper's B from the off-diagonal of `joint`, which avoids all cancellation."""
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
    """Solve ``<p_r> = a_r`` for `log_density` (k, draws) by damped Newton steps."""
    draw_weights = spread(weights, slices)
    log_m = _first_guess(log_density, slices) if start is None else start
    chances = _Chances(log_density, np.log(weights) - log_m, draw_weights)

    def evaluate(shift: Array) -> tuple[float, Array]:
        loss, mean = chances.at(shift)
        return loss - float(shift @ weights), mean - weights

    def error(residual: Array) -> float:
        return float(np.abs(residual / weights).max())

    shift = np.zeros(len(weights))
    loss, residual = evaluate(shift)
    damping = 0.1
    for _ in range(_MAX_ITERATIONS):
        if error(residual) < _TOLERANCE:
            break
        ridge = np.diag(weights * (damping * error(residual) + 1e-14))
        step = np.linalg.solve(hessian(chances.joint(shift)) + ridge, -residual)
        step -= step.mean()
        trial = evaluate(shift + step)
        # Near the solution the loss is flat to rounding, and the residual decides.
        if trial[0] < loss - 1e-13 or (
            trial[0] < loss + 1e-12 and error(trial[1]) < error(residual)
        ):
            shift += step
            loss, residual = trial
            damping /= 10
        elif error(residual) < _ACCEPTABLE:
            break
        else:
            damping = max(10 * damping, 1e-6)
    if not error(residual) < _ACCEPTABLE:
        raise RuntimeError(
            f"The skeleton's Bayes factors did not converge (residual {error(residual):.1g}). "
            "Check that each run comes from its stated point, and add skeleton points between "
            "runs that barely overlap."
        )
    joint = chances.joint(shift)
    return Solution(weights, draw_weights, log_m - shift, *chances.finish(shift), joint)


class _Chances:
    """The softmax of ``log_density + intercepts + shift``, as the shift varies.

    A small shift only rescales the rows, so no step needs an exponential of its own.
    """

    def __init__(self, log_density: Array, intercepts: Array, draw_weights: Array) -> None:
        self._log_density, self._intercepts = log_density, intercepts
        self._draw_weights, self._roots = draw_weights, np.sqrt(draw_weights)
        self._values = np.empty_like(log_density)
        self._centre_on(np.zeros(len(intercepts)))

    def _centre_on(self, shift: Array) -> None:
        logits = np.add(self._log_density, self._intercepts[:, None], out=self._values)
        # Centring first keeps huge log densities from costing the loss its precision.
        self._top = logits.max(axis=0)
        logits -= self._top
        self._lift: Array | float = 0.0
        if shift.any():
            logits += shift[:, None]
            self._lift = logits.max(axis=0)
            logits -= self._lift
        np.exp(logits, out=logits)
        self._centre = shift.copy()
        self._latest: tuple[bytes, Array, Array] | None = None

    def _scales(self, shift: Array) -> tuple[Array, Array]:
        """Give the factor of each row, and then the total of each column."""
        if np.abs(shift - self._centre).max() > _MAX_RESCALING:
            self._centre_on(shift)
        if self._latest is None or self._latest[0] != shift.tobytes():
            rows = np.exp(shift - self._centre)
            self._latest = shift.tobytes(), rows, rows @ self._values
        return self._latest[1:]

    def at(self, shift: Array) -> tuple[float, Array]:
        """Average the log normaliser, up to a constant, and the chances."""
        rows, totals = self._scales(shift)
        loss = float((np.log(totals) + self._lift) @ self._draw_weights)
        return loss, rows * (self._values @ (self._draw_weights / totals))

    def joint(self, shift: Array) -> Array:
        """Average ``p p'``."""
        rows, totals = self._scales(shift)
        roots, total = self._roots / totals, np.zeros((len(rows), len(rows)))
        for part in blocks(len(roots), len(rows), 0.04):
            scaled = self._values[:, part] * roots[part]
            total += scaled @ scaled.T
        return np.asarray(total * np.outer(rows, rows))

    def finish(self, shift: Array) -> tuple[Array, Array]:
        """Give up the working array, as the chances. Also give their log normaliser."""
        rows, totals = self._scales(shift)
        self._values *= rows[:, None]
        self._values /= totals
        return self._values, self._top + self._lift + np.log(totals)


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
    # Prim's spanning tree. SciPy's takes longer to check its input than this takes in all.
    for _ in range(count - 1):
        i, j = divmod(int(np.where(reached[:, None] & ~reached, gaps, np.inf).argmin()), count)
        reached[j] = True
        gain = (forward[i, j] - forward[j, i]) / 2 if linked[i, j] else own[j] - own[i]
        log_m[j] = log_m[i] + gain
    return log_m - log_m[0]
