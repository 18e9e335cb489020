"""The search for modes that a normal approximation does not know of.

Importance weights can look even although the posterior has mass where there is no draw. So the
density itself is examined. From many starts, the search climbs until the density is no higher than
the known approximation explains. Where a climb never gets there, a normal is fitted, which shows
whether the place is a mode of its own and how much mass it holds.
"""

from dataclasses import dataclass

import numpy as np

from pymc_multiis import thresholds
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.maps import Slope, Steering
from pymc_multiis.core.references import Normal, standard_log_density

# A climb need only come near a mode, since fitting the normal does the rest.
_CLIMBING_STEPS = 25
# The further modes that one search keeps.
_MAX_MODES = 6
# The fits that may lead back to a known mode before the search ends. They begin on its ridges.
_MAX_IN_VAIN = 3
# A fit starts this much narrower than the known mode, so as not to step over a spike.
_FIRST_SCALE = 1e-3


@dataclass(frozen=True)
class Mode:
    """A `normal` fit to one mode, with the log ratio of the density to it.

    `log_mass` is the mean of that ratio, and `ceiling` the highest that it ordinarily is.
    """

    normal: Normal
    log_mass: float
    ceiling: float

    @classmethod
    def of(cls, normal: Normal, slope: Slope, z: Array) -> "Mode":
        """Measure the ratio at standard draws `z`, and at the centre."""
        z = np.vstack([z, 0 * z[:1]])
        ratios = slope(normal.forward(z))[0] - standard_log_density(z) + normal.log_volume
        finite = ratios[np.isfinite(ratios)]
        if not len(finite):
            return cls(normal, -np.inf, -np.inf)
        return cls(normal, float(np.median(finite)), float(finite.max()) + 1)

    def explains(self, rows: Array, values: Array) -> Array:
        """Say at which `rows` the log density, `values`, is no higher than this mode allows."""
        return np.asarray(~(values - self.normal.log_density(rows) > self.ceiling))

    def holds(self, rows: Array, values: Array) -> Array:
        """Say which `rows` this mode explains, and are possible."""
        return np.asarray(self.explains(rows, values) & np.isfinite(values))


@dataclass(frozen=True)
class Found:
    """Further `modes`. If there were too many to fit, the other climbs' ends are `left`."""

    modes: list[Mode]
    left: Array
    values: Array


def search(slope: Slope, known: Mode, starts: Array, steering: Steering, axes: Array) -> Found:
    """Look for modes besides the `known` one.

    `steering` holds standard normal draws. `axes` (m, d) are the directions that the starts were
    pushed in, in the known mode's standard form.
    """
    rows, values = _climb(slope, known, starts)
    z, least = known.normal.inverse(rows), np.log(thresholds.MIN_MODE_EFFECT)
    top = known.log_mass + known.normal.log_density(known.normal.centre[None])[0]
    # A mode's effect on a variance is at most its height, times a width and a squared distance.
    promising = values - top + 3 * np.log1p(np.linalg.norm(z, axis=1)) > least - 2
    left, in_vain = [i for i in np.argsort(-values) if promising[i]], 0
    modes: list[Mode] = []
    while left and len(modes) < _MAX_MODES and in_vain < _MAX_IN_VAIN:
        first, mode = left[0], _fitted(slope, known, rows[left[0]], steering)
        own = mode.normal.forward(steering.z)
        heights, distance = slope(own)[0], np.sum(known.normal.inverse(mode.normal.centre) ** 2)
        new = all(other.explains(own, heights).mean() < 0.5 for other in (known, *modes))
        done = mode.explains(rows, values) | (np.arange(len(rows)) == first)
        if new and mode.log_mass - known.log_mass + np.log1p(distance) > least:
            modes.append(mode)
        else:
            in_vain += 1
            done |= np.abs((z - z[first]) @ axes.T).max(axis=1) < 3
        left = [i for i in left if not done[i]]
    left = left if len(modes) == _MAX_MODES else []
    return Found(modes, rows[left], values[left])


def _fitted(slope: Slope, known: Mode, row: Array, steering: Steering) -> Mode:
    """Fit a normal to whichever mode `row` leads to."""
    size, family = len(row), steering.family
    scale = np.full(size, _FIRST_SCALE * np.exp(known.normal.log_volume / size))
    start = family.vector(Normal(row, scale, np.zeros((size, 0)), np.zeros(0)))
    found = steering.towards(slope, start, known.holds)
    return Mode.of(family.map(found), slope, steering.z)


def _climb(slope: Slope, known: Mode, starts: Array) -> tuple[Array, Array]:
    """Climb from all `starts` at once. Give the ends and heights that `known` cannot explain.

    This is gradient ascent in the known mode's standard form, with the steps of Barzilai and
    Borwein (1988). A step that fails to gain height is tried again, shorter.
    """
    frame = known.normal

    def evaluate(z: Array) -> tuple[Array, Array]:
        values, gradients = slope(frame.forward(z))
        gradients = frame.pull(gradients)
        usable = np.isfinite(values) & (np.abs(gradients).max(axis=1) < 1e100)
        return np.where(usable, values, -np.inf), np.where(usable[:, None], gradients, 0.0)

    with np.errstate(all="ignore"):
        z = frame.inverse(starts)
        values, gradients = evaluate(z)
        rate = 1 / (1 + np.linalg.norm(gradients, axis=1))
        moving = ~known.explains(starts, values)
        for _ in range(_CLIMBING_STEPS):
            if not len(i := np.flatnonzero(moving)):
                break
            step = rate[i, None] * gradients[i]
            heights, slopes = evaluate(z[i] + step)
            gain, bend = heights - values[i], np.vecdot(step, gradients[i] - slopes)
            # The next step goes to the top of the parabola, but grows no more than tenfold.
            newton = np.where(bend > 0, np.vecdot(step, step) / bend, np.inf)
            rate[i] = np.where(gain > 0, np.minimum(newton, 10 * rate[i]), rate[i] / 5)
            up = i[gain > 0]
            z[up] += step[gain > 0]
            values[up], gradients[up] = heights[gain > 0], slopes[gain > 0]
            moving[up] = ~known.explains(frame.forward(z[up]), values[up])
            moving[i] &= rate[i] * np.vecdot(gradients[i], gradients[i]) > 1e-5
        rows = frame.forward(z)
        unexplained = ~known.explains(rows, values)
    return rows[unexplained], values[unexplained]
