"""Following a posterior along a ridge that bends or narrows, as a funnel does.

One normal cannot cover such a posterior. So the density is multiplied by a row of normal windows
along one direction, and a normal is fitted under each. The windows add up to about a constant, so
the fits together are close to the posterior.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.maps import Slope, Steering
from pymc_multiis.core.modes import Mode
from pymc_multiis.core.references import Normal

# In sds of the one normal: the sd of a window, and the gap between two windows.
_WINDOW, _GAP = 0.5, 1.0
# On each side the row ends after this many windows, or where their log mass has fallen this far.
_MAX_WINDOWS, _FALL = 12, 8.0
# Each window's fit starts from its neighbour's, and heavy tails cover what so few rounds leave.
_ROUNDS = 8
# The posterior bends along a direction if `_bends` gives more than this, on so many draws.
_MIN_BEND, _DRAWS = 1.0, 32


def find_ridges(
    log_density: Callable[[Array], Array], choices: Sequence[Array], z: Array
) -> list[Array]:
    """Pick from each set of unit vectors (m, d) the one along which the posterior bends most.

    All is in the standard form of the posterior's normal fit, of which `z` are draws. A direction
    that has been picked is then held fixed, since a group scale makes all its effects seem to bend.
    """
    picked: list[Array] = []
    z = z[:_DRAWS]
    for directions in choices:
        free = [own for own in directions if all(abs(own @ other) < 0.99 for other in picked)]
        if free and (bends := _bends(log_density, np.array(free), z)).max() > _MIN_BEND:
            picked.append(best := free[int(bends.argmax())])
            z = z - np.outer(z @ best, best)
    return picked


def follow_ridge(slope: Slope, normal: Normal, direction: Array, steering: Steering) -> list[Mode]:
    """Fit normals along `direction`, a unit vector in the standard form of `normal`.

    Each `log_mass` is against the largest.
    """
    family = steering.family

    def fitted(centre: float, start: Normal) -> Mode:
        windowed = partial(_windowed, slope, normal, direction, centre)
        found = family.map(steering.towards(windowed, family.vector(start), rounds=_ROUNDS))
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


def _bends(log_density: Callable[[Array], Array], directions: Array, z: Array) -> Array:
    """Measure how much a shift of three sds along each of `directions` (m, d) changes the rest.

    If the rest stays as it is, the log density changes by the same amount at all `z`. The measure
    is a robust sd of that change, on the side where it is larger.
    """
    across = z - (directions @ z.T)[..., None] * directions[:, None]
    rows = across + np.reshape([0, -3, 3], (3, 1, 1, 1)) * directions[:, None]
    logs = log_density(rows.reshape(-1, z.shape[1])).reshape(rows.shape[:-1])
    with np.errstate(all="ignore"):
        low, high = np.quantile(logs[1:] - logs[0], [0.16, 0.84], axis=2)
        return np.asarray(np.nan_to_num((high - low) / 2).max(axis=0))


def _windowed(
    slope: Slope, normal: Normal, direction: Array, centre: float, rows: Array
) -> tuple[Array, Array]:
    """Evaluate the log density times the window at `centre`, and its gradient."""
    values, gradients = slope(rows)
    distance = (normal.inverse(rows) @ direction - centre) / _WINDOW
    along = normal.inverse(normal.centre + normal.scale * direction) / normal.scale
    return values - distance**2 / 2, gradients - np.outer(distance / _WINDOW, along)
