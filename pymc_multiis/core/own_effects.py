"""Integrating a group's own effects out of its likelihood.

Leaving out group g weighs a draw by 1 / p(y_g | theta_g, phi). That fails if the group has effects
theta_g of its own, which spread back to their prior. So it is replaced by 1 / p(y_g | phi).

Take K values of theta_g from any density r(. | phi), and add the draw's own. The mean of
``p(y_g, theta | phi) / r(theta | phi)`` over these K + 1 has a reciprocal whose posterior mean,
given phi, is exactly 1 / p(y_g | phi). Here r is a Student-t about the conditional mode.

The groups are independent given phi, so all are handled side by side. Arrays have the axes (draws,
groups, effects), and a group with fewer effects is padded.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_multiis.core.arrays import Array
from pymc_multiis.scheduler import checkpoint

# K, and the degrees of freedom of r.
_EXTRA_VALUES, _DEGREES = 4, 5
# In units of an effect's posterior sd: the step of a difference, the longest step towards the mode,
# and the widest that r may be.
_DIFFERENCE, _LONGEST_STEP, _WIDEST = 1e-3, 2.0, 5.0
# Newton's method stops after so many steps, or once nearly all are within so many sds of r.
_MAX_STEPS, _CLOSE = 8, 1.0


@dataclass(frozen=True)
class Integral:
    """For each draw and group: the estimate of log p(y_g | phi), and the `own` effects.

    `log_joint` is log p(y_g, theta | phi) at those.
    """

    log_marginal: Array
    own: Array
    log_joint: Array


def integrate(
    own: Array,
    used: Array,
    log_joint: Callable[[Array], Array],
    gradient: Callable[[Array], Array],
    rng: np.random.Generator,
    afresh: bool = False,
) -> Integral:
    """Estimate p(y_g | phi), so that its reciprocal is unbiased.

    `own` holds the draws' own effects, centred and scaled to have about a unit sd. `used` (groups,
    effects) is false for the padding. `log_joint` gives log p(y_g, theta | phi) in those units.

    With `afresh`, all K + 1 values come from r, and one is picked by its weight to be the draw's
    own. Given the other K, it has the density ``p(y_g, theta | phi)`` over the estimate.
    """
    centre, root = _conditional_normal(np.zeros(own.shape), used, gradient)
    log_volume = -np.log(np.einsum("ngii->ngi", root)).sum(axis=-1)
    terms, best, joint = [], np.full(own.shape[:2], -np.inf), np.full(own.shape[:2], -np.inf)
    for k in range(_EXTRA_VALUES + 1):
        checkpoint()
        if k or afresh:
            z = rng.standard_t(_DEGREES, own.shape) * used
            theta = centre + _solved(root, z, transposed=True)
        else:
            theta, z = own, np.einsum("ngij,ngi->ngj", root, own - centre)
        value = log_joint(theta)
        terms.append(value - (_log_t(z) * used).sum(axis=-1) + log_volume)
        if afresh:
            # The largest log weight plus a Gumbel variate is a pick in proportion to the weights.
            score = terms[-1] + rng.gumbel(size=value.shape)
            own, joint = (
                np.where((score > best)[..., None], theta, own),
                np.where(score > best, value, joint),
            )
            best = np.fmax(best, score)
        elif not k:
            joint = value
    return Integral(special.logsumexp(terms, axis=0) - np.log(len(terms)), own, joint)


def _log_t(z: Array) -> Array:
    constant = special.betaln(0.5, _DEGREES / 2) + np.log(_DEGREES) / 2
    return np.asarray(-constant - (_DEGREES + 1) / 2 * np.log1p(z**2 / _DEGREES))


def _conditional_normal(
    theta: Array, used: Array, gradient: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Climb from `theta` to each conditional mode. Also give a root of the precision there.

    The start must not depend on a draw's own effects, or r would not be a function of phi alone.
    """
    size = used.shape[1]
    for _ in range(_MAX_STEPS):
        checkpoint()
        slope = np.nan_to_num(gradient(theta), posinf=0, neginf=0) * used
        steps = _DIFFERENCE * np.eye(size)
        columns = np.stack([slope - gradient(theta + step * used) for step in steps], axis=-1)
        precision = np.nan_to_num(columns, posinf=0, neginf=0) / _DIFFERENCE
        precision = np.where(used[:, :, None] & used[:, None], precision, np.eye(size))
        root = _cholesky(precision)
        along = _solved(root, slope, transposed=False)
        step = _solved(root, along, transposed=True)
        length = np.abs(step).max(axis=-1, keepdims=True)
        theta = theta + step * _LONGEST_STEP / np.maximum(length, _LONGEST_STEP)
        if np.mean(np.abs(along) > _CLOSE) < 0.01:
            break
    return theta, root


def _cholesky(precision: Array) -> Array:
    """Factorise many small matrices. One that is too flat, or not positive, is made steeper."""
    root = np.zeros(precision.shape)
    for j in range(precision.shape[-1]):
        column = precision[..., j:, j] - np.einsum(
            "ngik,ngk->ngi", root[..., j:, :], root[..., j, :]
        )
        steep = column[..., :1] > _WIDEST**-2
        root[..., j:, j] = steep * column / np.sqrt(np.where(steep, column[..., :1], 1.0))
        root[..., j, j] = np.maximum(root[..., j, j], 1 / _WIDEST)
    return root


def _solved(root: Array, right: Array, transposed: bool) -> Array:
    """Solve with each lower triangular `root`, or with its transpose."""
    matrix, out = root.swapaxes(-1, -2) if transposed else root, np.zeros(right.shape)
    for i in range(right.shape[-1])[:: -1 if transposed else 1]:
        known = np.einsum("ngk,ngk->ng", matrix[..., i, :], out)
        out[..., i] = (right[..., i] - known) / matrix[..., i, i]
    return out
