"""The entry to the shortcuts: which of them hold on a grid, and what they give."""

from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.mixture import Mixture
from pymc_multiis.fallback import attempt
from pymc_multiis.lowrank.densities import (
    CLOSE,
    ROUGH,
    ROUGH_IF_MOVED,
    Evaluate,
    LowRankDensities,
    low_rank_densities,
)
from pymc_multiis.lowrank.weights import CombinedWeights, combined_weights

# With fewer points or draws, direct evaluation costs little more than checking a shortcut does.
_MIN_POINTS, _MIN_DRAWS = 24, 2000


@dataclass(frozen=True)
class Shortcuts:
    """The shortcuts that hold on a grid. Each method gives None where there is none."""

    _densities: LowRankDensities | None = None

    @classmethod
    def find(
        cls,
        evaluate: Evaluate,
        places: Array,
        offset: Array,
        outermost: Array,
        costly: bool = False,
        moved: bool = False,
    ) -> "Shortcuts":
        """Look for a low rank in the log densities of a grid.

        Parameters
        ----------
        evaluate : callable
            From positions of points, and of draws or None for all, to log densities (points,
            draws). The position after the last point is the baseline's.
        places : ndarray (points, d)
            The coordinates of the points.
        offset : ndarray (draws,)
            What turns a log density into a log weight.
        outermost : ndarray
            The positions of the draws that a moving support would cut first.
        costly : bool
            Whether to allow a fifth of an MCSE, and not a hundredth, to spare evaluations.
        moved : bool
            Whether the draws move with the point.
        """
        if len(places) < _MIN_POINTS or len(offset) < _MIN_DRAWS:
            return cls()
        accuracy = (ROUGH_IF_MOVED if moved else ROUGH) if costly else CLOSE
        grid = evaluate, places, offset, outermost, accuracy
        return cls(attempt("low-rank densities", low_rank_densities, *grid))

    @property
    def resolution(self) -> Array | float:
        """For each point, the least MCSE of its log Bayes factor that covers their own error."""
        return 0.0 if self._densities is None else self._densities.resolution

    def covers(self, index: Array) -> Array:
        """Say which of the points at `index` have a shortcut to their log densities."""
        if self._densities is None:
            return np.zeros(len(index), bool)
        return np.asarray(self._densities.usable[index])

    def log_density(self, index: Array) -> Array | None:
        """Give the log densities (points, draws) of the points at `index`."""
        if self._densities is None or not self.covers(index).all():
            return None
        return np.asarray(self._densities.coefficients[index] @ self._densities.basis)

    def weights(self, index: Array, mixture: Mixture) -> CombinedWeights | None:
        """Give the weights of most of the points at `index`. Results from them must be checked."""
        if self._densities is None or len(index) < _MIN_POINTS or not self.covers(index).all():
            return None
        scores, basis = self._densities.coefficients[index], self._densities.basis
        return attempt("low-rank weights", combined_weights, scores, basis, mixture)
