"""Following a posterior along a ridge that bends or narrows, as a funnel does.

One normal cannot cover such a posterior. So the density is multiplied by a row of normal windows
along one direction, and a normal is fitted under each. The windows add up to about a constant, so
the fits together are close to the posterior.
"""

from functools import partial

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.maps import Slope, Steering
from pymc_multiis.core.modes import Mode
from pymc_multiis.core.references import Normal

# In sds of the one normal: the sd of a window, and the gap between two windows.
_WINDOW, _GAP = 0.8, 1.5
# On each side the row ends after this many windows, or where their log mass has fallen this far.
_MAX_WINDOWS, _FALL = 8, 8.0


def follow_ridge(slope: Slope, normal: Normal, direction: Array, steering: Steering) -> list[Mode]:
    """Fit normals along `direction`, a unit vector in the standard form of `normal`.

    There are none if the other directions hardly change along it. Each `log_mass` is against the
    largest.
    """
    if not _bends(slope, normal, direction, steering.z):
        return []
    family = steering.family

    def fitted(centre: float, start: Normal) -> Mode:
        windowed = partial(_windowed, slope, normal, direction, centre)
        found = family.map(steering.towards(windowed, family.vector(start)))
        return Mode.of(found, windowed, steering.z)

    row = [fitted(0.0, normal)]
    for side in (1, -1):
        last = row[0]
        for step in range(1, _MAX_WINDOWS + 1):
            row.append(last := fitted(side * step * _GAP, last.normal))
            if not last.log_mass > row[0].log_mass - _FALL:
                break
    top = max(own.log_mass for own in row)
    return [Mode(m.normal, m.log_mass - top, m.ceiling) for m in row if np.isfinite(m.log_mass)]


def _bends(slope: Slope, normal: Normal, direction: Array, z: Array) -> bool:
    """Say whether a shift of three sds along `direction` changes the rest of the posterior.

    If it does not, the log density changes by the same amount at all `z`.
    """
    across = z - np.outer(z @ direction, direction)
    with np.errstate(all="ignore"):
        logs = np.array([slope(normal.forward(across + t * direction))[0] for t in (0, -3, 3)])
        return bool(((logs[1:] - logs[0]).std(axis=1) > 1).any())


def _windowed(
    slope: Slope, normal: Normal, direction: Array, centre: float, rows: Array
) -> tuple[Array, Array]:
    """Evaluate the log density times the window at `centre`, and its gradient."""
    values, gradients = slope(rows)
    distance = (normal.inverse(rows) @ direction - centre) / _WINDOW
    along = normal.inverse(normal.centre + normal.scale * direction) / normal.scale
    return values - distance**2 / 2, gradients - np.outer(distance / _WINDOW, along)
