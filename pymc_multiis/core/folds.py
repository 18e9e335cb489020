"""Cross-fitting: whatever is fitted to draws is used only on other draws.

A map or a reference that was fitted to the very draws that it weighs suits them too well, which
biases a marginal likelihood by far more than its standard error. So each chain is cut into folds,
and each fold uses what was fitted to the fold before it. No draw is wasted.
"""

import numpy as np

from pymc_multiis.core.arrays import Array, Shape, run_slices

# With two folds, each would serve the other, and their errors would be correlated.
FOLDS = 3
# The shortest chain that leaves each fold something to fit.
MIN_LENGTH = 10 * FOLDS
# Draws this many autocorrelation times apart are as good as independent.
_TIMES_APART = 2
# The entries of transported draws that hold z and the fold. No model's name has a slash.
STANDARD, FOLD = "/z", "/fold"


def cross_fitting(shapes: list[Shape], times: Array) -> tuple[Array, list[list[Array]]]:
    """Cut each chain into folds. Give each draw's fold, and by run, the draws that train each.

    A fold is trained on the one before it, but for the draws within reach of its autocorrelation.
    """
    folds, training = [], []
    for (chains, draws), time, run in zip(shapes, times, run_slices(shapes), strict=True):
        own = np.arange(draws) * FOLDS // draws
        positions = np.arange(run.start, run.stop).reshape(chains, draws)
        gap = min(int(np.ceil(_TIMES_APART * time)), draws // FOLDS // 2)
        before = (positions[:, own == (fold - 1) % FOLDS] for fold in range(FOLDS))
        training.append([part[:, : part.shape[1] - gap].ravel() for part in before])
        folds.append(np.tile(own, chains))
    return np.concatenate(folds), training


def with_rounding(mcse: Array, log_m: Array) -> Array:
    """Add rounding error, which is all that is left where a map or a reference is exact."""
    return np.asarray(np.hypot(mcse, 1e-8 + 1e-11 * np.abs(np.nan_to_num(log_m))))


def standardise(rows: Array, gradients: Array | None = None) -> tuple[Array, Array]:
    """Find a centre and a scale for each column of `rows` (n, d).

    With the `gradients` g of the log density, ``scale^2 = sd(x) / sd(g)`` and
    ``centre = mean(x) + scale^2 mean(g)``. Both are exact for independent normal variables.
    """
    mean, sd = rows.mean(axis=0), rows.std(axis=0)
    if gradients is None or not (steep := gradients.std(axis=0)).all():
        return mean, sd
    variance = sd / steep
    return mean + variance * gradients.mean(axis=0), np.sqrt(variance)
