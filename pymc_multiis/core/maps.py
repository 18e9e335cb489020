"""Affine maps that carry a run's draws to another posterior.

A map is ``x = c + s * (exp(V B V') z)``, where z is a draw in standard form. The orthonormal basis
V spans everything in few dimensions, and a few directions in many. Maps with one basis are vectors
of c, log s and B, which can be averaged and interpolated.

Any map leaves an importance sampling estimate valid, provided that it was not fitted to the draws
that it moves. A poor one only costs precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.folds import standardise
from pymc_multiis.core.references import Normal, fit_normal, solve_sandwich

# From rows (n, d) to the log density (n,) and its gradient (n, d).
Slope = Callable[[Array], tuple[Array, Array]]
# From rows and their log density to whether each row is known already.
Known = Callable[[Array, Array], Array]

# The evaluations of the gradient that one map may take, rejected steps included.
_MAX_ROUNDS = 30
# A map has settled when a step moves the draws by this mean square, in posterior sds. The second
# number is for a rough map.
_SETTLED, _ROUGHLY = 0.01, 0.3
# A step is taken back if it lowers the mean log density, Jacobian included, by more than this.
_SLACK = 1.0


@dataclass(frozen=True)
class Family:
    """The maps that share a `basis` (d, r)."""

    basis: Array

    @property
    def full(self) -> bool:
        """Whether the basis spans everything. B then does the work of s."""
        return bool(self.basis.shape[0] == self.basis.shape[1])

    def map(self, vector: Array) -> Normal:
        """Unpack a map."""
        size, rank = self.basis.shape
        logs, turn = np.linalg.eigh(vector[2 * size :].reshape(rank, rank))
        # A diagonal map needs no matrix products.
        kept = np.abs(logs) > 1e-12
        scale, axes = np.exp(vector[size : 2 * size]), self.basis @ turn[:, kept]
        return Normal(vector[:size], scale, axes, np.exp(logs[kept]))

    def vector(self, normal: Normal) -> Array:
        """Pack a map whose axes lie in the basis."""
        turn = self.basis.T @ normal.axes
        matrix = (turn * np.log(normal.stretch)) @ turn.T
        return np.concatenate([normal.centre, np.log(normal.scale), matrix.ravel()])


@dataclass(frozen=True)
class Steering:
    """Some standard draws `z` of one posterior, with the `gradients` of its log density in z.

    Another posterior's map is the one under which these draws see the same normal fit there as they
    see here. Both fits use the same draws, so their noise cancels, and a small change of the
    posterior gives a small change of the map. A `rough` map takes fewer gradients.
    """

    family: Family
    z: Array
    gradients: Array
    rough: bool = False

    @classmethod
    def normal(cls, family: Family, rng: np.random.Generator, count: int) -> "Steering":
        """Steer by standard normal draws, which fits a normal to a mode."""
        half = rng.standard_normal((count // 2, len(family.basis)))
        z = np.vstack([half, -half])
        return cls(family, z, -z)

    def towards(
        self, slope: Slope, start: Array, known: Known | None = None, rounds: int = _MAX_ROUNDS
    ) -> Array:
        """Find the map to the posterior of `slope`, by repeated matching from the map `start`.

        The search ends early if most of the moved draws come to lie where all is `known`.
        """
        kept, trial, height, last_move = start, start, -np.inf, np.inf
        for _ in range(rounds):
            with np.errstate(all="ignore"):
                normal = self.family.map(trial)
                rows = normal.forward(self.z)
                values, gradients = slope(rows)
                if known is not None and known(rows, values).mean() > 0.9:
                    return trial
                # Draws beyond an edge of the support are left out.
                inside = np.isfinite(values) & (np.abs(gradients).max(axis=1) < 1e100)
                found = None
                if inside.mean() > 0.5:
                    reached = values[inside].mean() + normal.log_volume
                    if reached > height - _SLACK:
                        found = self._matched(rows[inside], gradients[inside], normal)
                if found is None:
                    if np.abs(trial - kept).max() < 1e-3:
                        break
                    trial = kept + (trial - kept) / 3
                    continue
                move = np.mean(np.sum((found.inverse(rows) - self.z) ** 2, axis=1))
            kept, height, trial = trial, max(height, reached), self.family.vector(found)
            if move < (_ROUGHLY if self.rough else _SETTLED):
                return trial
            if move > last_move / 2:
                # Far from a normal, full steps can swing about the solution.
                trial = (kept + trial) / 2
            last_move = move
        return kept

    @cached_property
    def _own(self) -> Normal | None:
        """The normal fit that the draws see at their own posterior."""
        unit = np.ones(self.z.shape[1]) if self.family.full else None
        return fit_normal(self.z, self.gradients, self.family.basis, unit)

    def _matched(self, rows: Array, gradients: Array, present: Normal) -> Normal | None:
        """Find the map that takes the draws' own normal fit to the one seen at `rows`."""
        basis, own = self.family.basis, self._own
        scale = present.scale if self.family.full else standardise(rows, gradients)[1]
        if own is None or (seen := fit_normal(rows, gradients, basis, scale)) is None:
            return None

        def within_basis(normal: Normal) -> Array:
            turn = basis.T @ normal.axes
            return np.asarray((turn * normal.stretch**2) @ turn.T)

        stretch, turn = np.linalg.eigh(solve_sandwich(within_basis(own), within_basis(seen)))
        linear = Normal(0 * seen.centre, scale / own.scale, basis @ turn, stretch)
        centre = seen.centre - linear.forward(own.centre)
        usable = np.isfinite(centre).all() and (stretch > 0).all()
        return Normal(centre, linear.scale, linear.axes, stretch) if usable else None
