"""Tails of a posterior that no draws can weigh: those that rounding cuts off, and very long ones.

Both arise from priors such as Gamma(0.01, 0.01), which spread their mass over hundreds of orders of
magnitude, wherever the data do not rule out the bound.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_multiis import thresholds
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.defensive import Distribution, Profiles
from pymc_multiis.engine.exploring.transport import Maps
from pymc_multiis.engine.exploring.unconstrained import Unconstrained
from pymc_multiis.model.base import Point

# The draws that weigh a tail.
_AROUND_A_LINE = 1000


@dataclass(frozen=True)
class Standard:
    """The posterior at `point`, in the standard form of its map."""

    draws: Unconstrained
    maps: Maps
    point: Point

    def rows(self, z: Array) -> Array:
        """Turn standard values (n, d) into unconstrained rows."""
        return self.maps.base.forward(self.maps.at(self.point).forward(z))

    def log_density(self, z: Array) -> Array:
        """Evaluate at `z` (n, d), up to a constant."""
        with np.errstate(all="ignore"):
            return self.draws.space.log_density(self.point, self.rows(z), {}, False)

    def profiles(self, directions: Array) -> Profiles:
        """Follow the density along orthonormal `directions` (m, d)."""
        return Profiles.along(directions, self.log_density, directions[:0])

    def is_rounded(self, profiles: Profiles) -> bool:
        """Say whether floating point cuts mass off some `profiles`."""
        past, lost = profiles.cliffs()
        if lost.sum() > thresholds.MAX_LOST_MASS:
            # At any other cliff, the model itself rules the values out.
            lost = lost[self.draws.space.is_rounded(self.point, self.rows(past))]
        return bool(lost.sum() > thresholds.MAX_LOST_MASS)

    def outruns(self, cover: Distribution, element: int, log_mass: float) -> bool:
        """Say whether `element`, moved while all others stay, has mass that `cover` never draws.

        A non-centred scale can fall towards zero with no change in the others. Their regression on
        it, which the cover follows, leads out of that tail. `log_mass` normalises the density in
        the base's standard form, with all of its modes.
        """
        base, normal = self.maps.base, self.maps.at(self.point)
        constant = normal.log_volume - log_mass

        def unseen(z: Array, logs: Array) -> Array:
            # One draw there would outweigh all the others.
            with np.errstate(invalid="ignore"):
                return np.asarray(logs - cover.log_density(z) > np.log(len(self.draws.rows)))

        moved = self.rows(np.zeros((1, len(base.centre))))
        moved[0, element] += base.scale[element]
        axis = normal.inverse(base.inverse(moved))
        profile = self.profiles(axis / np.linalg.norm(axis))
        (edges,), (heights,) = profile.edges, profile.heights
        line = (edges[1:, None] + edges[:-1, None]) / 2 * profile.directions
        with np.errstate(invalid="ignore"):
            logs = heights - heights.max() + self.log_density(line[[heights.argmax()]]) + constant
        if (np.exp(heights) * np.diff(edges))[unseen(line, logs)].sum() <= thresholds.MAX_LOST_MASS:
            return False
        # The line may lead up the neck of a funnel, which is dense but holds little. So the mass is
        # estimated by importance sampling, with the other elements spread around the line.
        z = profile.draw(self.draws.rng(0), _AROUND_A_LINE)
        logs = self.log_density(z) + constant
        lost = special.logsumexp(np.where(unseen(z, logs), logs - profile.log_density(z), -np.inf))
        return bool(lost > np.log(_AROUND_A_LINE * thresholds.MAX_LOST_MASS))
