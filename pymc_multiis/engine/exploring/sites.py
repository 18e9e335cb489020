"""Searching the posterior at one point for mass that its normal approximation misses.

The search follows the variables whose density the point changes, since only those can have led the
posterior anywhere new. It takes the profile of the density along each of them, and climbs from far
out along them and from draws of their new prior. It also follows the main mode where that bends.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_multiis import thresholds
from pymc_multiis.core.arrays import Array, thinned
from pymc_multiis.core.defensive import Blend, Inverse, Map, Profiles, around_a_mode
from pymc_multiis.core.maps import Slope, Steering
from pymc_multiis.core.modes import Mode, search
from pymc_multiis.core.references import Normal
from pymc_multiis.core.ridges import find_ridges, follow_ridge
from pymc_multiis.engine.exploring.tails import Standard
from pymc_multiis.engine.exploring.transport import Maps
from pymc_multiis.engine.exploring.unconstrained import Unconstrained
from pymc_multiis.fallback import attempt
from pymc_multiis.model.base import Point

# The elements that get a profile, and those of them that are pushed out one at a time. The second
# number holds for each hyperparameter that has moved, up to the third.
_MAX_PROFILES, _PUSHED, _MAX_PUSHED = 64, 12, 256
# The elements that are also followed while all others stay.
_MOVED_ALONE = 4
# Ridges are followed in up to this many dimensions. In more, a row of a few normals has gaps.
_MAX_SIZE_OF_RIDGE = 64
# For a costly density, none is followed if the log weights have less than this variance.
_EVEN_IF_COSTLY = 0.25
# How far a start is pushed out, in posterior sds.
_PUSHES = np.array([4, 16, 64, 256, -4, -16, -64, -256])
# A part of a mixture prior with a tenth of its weight is among this many draws 99 times in 100.
_PRIOR_DRAWS = 48
# The draws of the run that show what the point changes, and what is ordinary there.
_PROBES = 64


@dataclass(frozen=True)
class Site:
    """What the search found at one point.

    Attributes
    ----------
    base : Normal
        The base of the maps that served the search.
    profiles : Profiles
        The posterior along the changed variables, in the standard form of the point's map.
    ridges : list of Mode
        Normal fits along any ridge of the main mode, in the standard form of `base`.
    modes : list of Mode
        Further modes, in the standard form of `base`. Each `log_mass` is against the main mode's.
    crowded : bool
        Whether there are still more modes, or a long tail, which nothing covers.
    missed : bool
        Whether the nearest run has such a mode too, and yet has no draw in it.
    rounded : bool
        Whether some of the posterior lies closer to a bound than floating point can tell.
    """

    base: Normal
    profiles: Profiles
    ridges: list[Mode]
    modes: list[Mode]
    crowded: bool = False
    missed: bool = False
    rounded: bool = False

    def cover(self, main: Sequence[Map], others: Sequence[Map]) -> Blend:
        """Cover all that was found with heavy tails, for the added draws.

        The main mode's part is carried by the maps `main`, from the point's standard form. The
        other modes' parts are carried by `others`, from the base's. They get up to half of the
        draws, by the root of their masses, since a small mode may be larger at the next point.
        """
        size = len(self.base.centre)

        def around(modes: list[Mode], shares: Array) -> Blend:
            parts = [around_a_mode(size, None, [mode.normal]) for mode in modes]
            return Blend(parts, shares.tolist(), others)

        own = around_a_mode(size, self.profiles, main)
        if self.ridges:
            along = np.exp([part.log_mass / 2 for part in self.ridges])
            own = Blend([own, around(self.ridges, along)], [1, 2])
        if not self.modes:
            return own
        roots = np.exp([min(mode.log_mass, 0) / 2 for mode in self.modes]).clip(0.2)
        return Blend([own, around(self.modes, roots)], [max(1.0, roots.sum()), roots.sum()])


def search_site(
    draws: Unconstrained, maps: Maps, point: Point, run: Point, rng: np.random.Generator
) -> Site:
    """Search at `point`, starting from the draws of the runs at `run`."""
    base, normal, size = maps.base, maps.at(point), len(maps.base.centre)
    probes = draws.rows[thinned(draws.training_at(run, 0), _PROBES)]
    z = maps.at(run).inverse(base.inverse(probes))
    slope, at_run = draws.slope(point, base), draws.slope(run, base)
    known = Mode.of(normal, slope, z)

    moved = sum(not np.array_equal(point[name], run[name]) for name in run)
    count = min(_PUSHED * max(moved, 1), _MAX_PUSHED)
    with np.errstate(all="ignore"):
        here, there = draws.slope(point)(probes), draws.slope(run)(probes)
        # The variance of the log weights, and how each element's gradient changes.
        uneven, change = (here[0] - there[0]).var(), np.abs(here[1] - there[1]) * probes.std(axis=0)
    changed = _changed(change)[: max(count, _MAX_PROFILES)]
    directions, spread = _directions(base, normal, changed)
    prior = attempt("draws of the prior", draws.space.prior_rows, point, changed, rng, _PRIOR_DRAWS)
    gaps = np.zeros((0, len(changed)))
    if prior is not None:
        gaps = (prior - base.forward(normal.centre)[changed]) / spread
        gaps = np.nan_to_num(gaps).clip(-1e6, 1e6)
    from_prior = gaps @ np.linalg.pinv(directions).T

    posterior = Standard(draws, maps, point)
    profiles = Profiles.along(directions, posterior.log_density, from_prior[: _PRIOR_DRAWS // 2])
    pushed = np.vstack([directions[:count], profiles.directions.sum(axis=0)])
    one = np.arange(len(gaps)) % min(len(changed), count)
    singly = gaps[np.arange(len(gaps)), one, None] * directions[one]
    starts = np.vstack([*(push * pushed for push in _PUSHES), singly, from_prior[:8]])
    # The run's own centre is a start too, in case the map has left the mode that the run saw.
    starts = np.vstack([normal.forward(starts), maps.at(run).centre])
    steering = Steering.normal(maps.family, rng, max(_PROBES // 2, 3 * maps.family.basis.shape[1]))
    found = search(slope, known, starts, steering, directions)

    ridges: list[Mode] = []
    # Ridges take the most gradients, and add little where the run's own draws have even weights.
    if size <= _MAX_SIZE_OF_RIDGE and not (draws.costly and uneven < _EVEN_IF_COSTLY):
        choices = [directions[:1]]
        if not (draws.costly or uneven < thresholds.NEAR_A_RUN):
            # A new prior can lead along the funnel of another variable, whose own prior stays.
            choices = [_directions(base, normal, np.arange(size))[0], directions]
        for own in find_ridges(posterior.log_density, choices, steering.z):
            ridges += follow_ridge(slope, normal, own, replace(steering, rough=draws.costly))
    site = Site(base, profiles, ridges, [], rounded=posterior.is_rounded(profiles))
    if found.modes:
        main, seen = Mode.of(maps.at(run), at_run, z), base.inverse(draws.rows[draws.inside])
        missed = [_is_missed(mode, main, at_run, steering.z, seen) for mode in found.modes]
        modes = [replace(m, log_mass=m.log_mass - known.log_mass) for m in found.modes]
        site = replace(site, modes=[m for m, own in zip(modes, missed, strict=True) if not own])
        total = known.ceiling + np.logaddexp.reduce([0.0, *(mode.log_mass for mode in modes)])
        weights = found.values - site.cover([normal], []).log_density(found.left) - total
        crowded = bool((weights > np.log(thresholds.MAX_WEIGHT_AT_A_MODE)).any())
        site = replace(site, crowded=crowded, missed=any(missed))
    cover = site.cover([], [Inverse(normal)])
    log_mass = float(np.logaddexp.reduce([mode.log_mass for mode in (known, *found.modes)]))
    outrun = any(posterior.outruns(cover, element, log_mass) for element in changed[:_MOVED_ALONE])
    return replace(site, crowded=site.crowded or outrun)


def _directions(base: Normal, normal: Normal, elements: Array) -> tuple[Array, Array]:
    """Give a unit vector in standard form for each of some `elements`, and that element's sd.

    Moving along it moves the element, and all others by their regression on it.
    """
    directions = normal.pull(base.pull(np.arange(len(base.centre)) == elements[:, None]))
    spread = np.linalg.norm(directions, axis=1)
    return directions / spread[:, None], spread


def _is_missed(mode: Mode, main: Mode, slope: Slope, z: Array, rows: Array) -> bool:
    """Say whether `mode` has mass beside the `main` one at a run, yet none of its `rows`.

    Draws added there would not help, since the estimator takes the run for a whole posterior.
    """
    mass = Mode.of(mode.normal, slope, z).log_mass - main.log_mass
    nearest = np.sum(mode.normal.inverse(rows) ** 2, axis=1).min()
    # The squared radius of a draw of the mode is about chi-squared, and never this large.
    return bool(mass > np.log(thresholds.MIN_MISSED_MASS) and nearest > 4 * (z.shape[1] + 3))


def _changed(change: Array) -> Array:
    """Locate the elements whose gradient shows a `change` (draws, d), most changed first.

    If the draws show no difference, any element may matter.
    """
    size = np.nan_to_num(change, nan=1e300, posinf=1e300).max(axis=0)
    if not (size > 1e-10).any():
        return thinned(np.arange(len(size)), _MAX_PROFILES)
    return np.argsort(-size, kind="stable")[: int((size > 1e-10).sum())]
