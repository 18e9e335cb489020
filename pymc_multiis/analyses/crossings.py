"""Finding where a curve with Monte Carlo error crosses zero.

By the delta method, the error of a crossing is that of the curve, divided by the curve's slope.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pymc_multiis.core.arrays import Array, stretches
from pymc_multiis.diagnostics.causes import GRAZE
from pymc_multiis.diagnostics.verdict import Verdict
from pymc_multiis.text import reasons
from pymc_multiis.thresholds import CLEAR_OF_VALUE, NEAR_VALUE

# The points of a closer look at one crossing.
_CLOSE_UP = 33


@dataclass(frozen=True)
class Scan:
    """At each `x`: the `gap` between the curve and the value, its error, and its verdict."""

    x: Array
    gap: Array
    mcse: Array
    verdict: Verdict

    @property
    def score(self) -> Array:
        """The gap in MCSEs."""
        return np.asarray(self.gap / (self.mcse + 1e-12 * np.nanmax(np.abs(self.gap)) + 1e-300))


@dataclass(frozen=True)
class Crossing:
    """One crossing. It is only possible, and has no finite error, if it has a `reason`."""

    estimate: float
    mcse: float
    rising: bool
    reason: str


Follow = Callable[[Array], Scan]


def _interpolated(scan: Scan) -> tuple[float, int] | None:
    """Find the middle change of sign, and the point before it."""
    changes = np.flatnonzero((scan.gap[:-1] * scan.gap[1:] <= 0) & (np.diff(scan.gap) != 0))
    if not len(changes):
        return None
    i = int(changes[len(changes) // 2])
    share = scan.gap[i] / (scan.gap[i] - scan.gap[i + 1])
    return float(scan.x[i] + share * (scan.x[i + 1] - scan.x[i])), i


def _located(follow: Follow, coarse: Scan, rising: bool) -> Crossing:
    """Look closely between two points on either side. The error is the curve's over its slope."""
    scan = follow(np.linspace(coarse.x[0], coarse.x[-1], _CLOSE_UP))
    if _interpolated(scan) is None or not scan.verdict.reliable.all():
        scan = coarse
    found = _interpolated(scan)
    assert found is not None
    estimate, i = found
    # The slope spans the curve's own error, so that the steps of a quantile do not set it.
    clear = np.flatnonzero(np.abs(scan.score) >= NEAR_VALUE)
    left, right = clear[clear <= i].max(initial=0), clear[clear > i].min(initial=len(scan.x) - 1)
    slope = (scan.gap[right] - scan.gap[left]) / (scan.x[right] - scan.x[left])
    error = np.interp(estimate, scan.x, scan.mcse)
    return Crossing(estimate, float(error / max(abs(slope), 1e-300)), rising, "")


def _part(scan: Scan, start: int, stop: int) -> Scan:
    part = slice(start, stop)
    return Scan(scan.x[part], scan.gap[part], scan.mcse[part], scan.verdict.take(part))


def _within(follow: Follow, scan: Scan) -> Iterator[Crossing]:
    """Search one reliable stretch, between each two points that are clearly on one side."""
    score, last = scan.score, len(scan.x) - 1
    marks = np.unique([0, *np.flatnonzero(np.abs(score) > CLEAR_OF_VALUE), last])
    for start, stop in pairwise(marks):
        part, ends = _part(scan, start, stop + 1), score[[start, stop]]
        rising = bool(ends[1] > ends[0])
        if ends.prod() <= 0 and np.abs(ends).max() > CLEAR_OF_VALUE:
            yield _located(follow, part, rising)
        elif np.abs(part.score).min() < NEAR_VALUE or _interpolated(part) is not None:
            towards = np.sign(ends[np.abs(ends).argmax()]) * part.score
            yield Crossing(float(part.x[towards.argmin()]), np.inf, rising, GRAZE.reason)


def crossings(follow: Follow, scan: Scan) -> list[Crossing]:
    """Find every crossing in `scan`, and every place where there may be one."""
    good = scan.verdict.reliable
    found: list[Crossing] = []
    for start, stop in stretches(good):
        found += _within(follow, _part(scan, start, stop))
    for start, stop in stretches(~good):
        part = _part(scan, max(start - 1, 0), stop + 1)
        place, across = _interpolated(part), part.gap[0] * part.gap[-1] < 0
        if place is not None or across:
            estimate = place[0] if place else float(np.median(part.x))
            found.append(
                Crossing(
                    estimate, np.inf, part.gap[-1] > part.gap[0], reasons(*part.verdict.reason)
                )
            )
    return sorted(found, key=lambda crossing: crossing.estimate)
