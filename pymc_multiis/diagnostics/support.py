"""Finding points that allow values which no run could have drawn.

Their weights look perfect, yet their estimates are biased. The draws cannot show this, so the
outermost ones are pushed to just beyond the edge of the runs' support, and each point is tried
there.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_multiis.core.arrays import BLOCK_ELEMENTS, Array, blocks
from pymc_multiis.exceptions import ProbeError, probing
from pymc_multiis.model.base import Density, Draws, Point
from pymc_multiis.points.points import Points
from pymc_multiis.runs.runs import Runs
from pymc_multiis.thresholds import EDGE_QUANTILE

# The draws that are pushed outwards, and the halvings that then locate the edge.
_MAX_PROBES, _BISECTIONS = 4000, 24


@dataclass(frozen=True)
class Support:
    """The values that some run allows. It `moves` if a draw is impossible at a skeleton point."""

    runs: Runs
    density: Density
    moves: bool

    @cached_property
    def _edge(self) -> "Edge | bool":
        """The edge of the runs' support. If there is none to probe: whether one may exist."""
        skeleton = self.runs.skeleton
        if not self.moves and np.ptp(skeleton.matrix, axis=0).all() and not skeleton.labelled:
            return False
        try:
            return find_edge(self.runs, self.density) or False
        except ProbeError:
            return self.moves

    def uncovered(self, points: Points) -> tuple[Array, list[str]]:
        """Say which `points` allow values that no run could have drawn, and of which variables.

        If the density refuses the probes, every point outside the skeleton's hull is suspect.
        """
        listed, skeleton = list(points), self.runs.skeleton
        beyond = points.outside(skeleton) & bool(self._edge)
        variables: list[str] = []
        if isinstance(self._edge, Edge):
            with suppress(ProbeError):
                beyond, variables = self._edge.allowed_at(self.density, listed)
        wider = self.density.wider(listed, list(skeleton))
        return np.any([beyond, *wider.values()], axis=0), list(dict.fromkeys([*variables, *wider]))


def _allowed(density: Density, points: Sequence[Point], probes: Draws) -> Array:
    with warnings.catch_warnings(), probing():
        warnings.simplefilter("ignore")
        return np.asarray(density.rows(points, probes) > -np.inf)


@dataclass(frozen=True)
class Edge:
    """Values just outside every run's support, and for each variable, which of them it pushed."""

    probes: Draws
    pushed: dict[str, Array]

    def allowed_at(self, density: Density, points: Sequence[Point]) -> tuple[Array, list[str]]:
        """Say which `points` allow a probe, and name the variables of those probes."""
        by_point, by_probe = np.zeros(len(points), bool), np.zeros(self.probes.size, bool)
        for block in blocks(len(points), self.probes.size):
            allowed = _allowed(density, points[block], self.probes)
            by_point[block] = allowed.any(axis=1)
            by_probe |= allowed.any(axis=0)
        return by_point, [name for name, own in self.pushed.items() if (own & by_probe).any()]


def _pushes(runs: Runs) -> tuple[Draws, dict[str, Array]]:
    """Choose outermost draws, and for each a step outwards in one variable."""
    draws = runs.draws
    flat = {
        n: draws[n].reshape(draws.size, -1) for n in (runs.layout.shapes if runs.layout else draws)
    }
    width = sum(values.size for values in draws.values()) // draws.size
    room = max(1, min(_MAX_PROBES, BLOCK_ELEMENTS // width) // (4 * len(runs) * len(flat)))
    chosen: list[tuple[int, str, Array]] = []
    for name, values in flat.items():
        if values.dtype.kind == "b":
            continue
        for column in range(0, values.shape[1], max(1, -(-values.shape[1] // room))):
            for run in runs.slices:
                order = run.start + np.argsort(values[run, column])
                for sign, ranked in ((-1, order), (1, order[::-1])):
                    outer, inner = (
                        values[ranked[0]],
                        values[ranked[int(EDGE_QUANTILE * len(order)) + 1]],
                    )
                    reach = sign if values.dtype.kind != "f" else (outer - inner)[column] or sign
                    chosen.append((ranked[0], name, reach * (np.arange(len(outer)) == column)))
                    # A difference of draws also keeps constraints, such as a sum of one.
                    away = outer.astype(float) - values[order[len(order) // 2]]
                    if len(outer) > 1 and values.dtype.kind == "f" and away[column]:
                        chosen.append((ranked[0], name, away * (reach / away[column])))
    starts = draws.take([position for position, _, _ in chosen])
    steps = {name: np.zeros(values.shape) for name, values in starts.items()}
    for i, (_, name, step) in enumerate(chosen):
        steps[name][i] = step.reshape(steps[name].shape[1:])
    return starts, steps


def find_edge(runs: Runs, density: Density) -> Edge | None:
    """Make values that lie near the draws, yet just outside every run's support."""
    starts, steps = _pushes(runs)
    skeleton = list(runs.skeleton)

    def moved(fraction: Array) -> Draws:
        arrays = {}
        for name, start in starts.items():
            part = (steps[name].T * fraction).T if start.dtype.kind == "f" else steps[name]
            arrays[name] = (start + part).astype(start.dtype)
        return Draws(arrays, genuine=False)

    if not starts.size:
        return None
    outside = ~_allowed(density, skeleton, moved(np.ones(starts.size))).any(axis=0)
    if not outside.any():
        return None
    starts, steps = starts.take(outside), {name: step[outside] for name, step in steps.items()}
    low, high = np.zeros(starts.size), np.ones(starts.size)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        inside = _allowed(density, skeleton, moved(middle)).any(axis=0)
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    pushed = {name: step.reshape(len(step), -1).any(axis=1) for name, step in steps.items()}
    return Edge(moved(high), pushed)
