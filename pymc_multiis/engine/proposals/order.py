"""What a kind of proposal is asked for: its final draws, or a small pilot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_multiis.core.arrays import Array, thinned, without_overflow
from pymc_multiis.core.defensive import Distribution
from pymc_multiis.engine.exploring.explore import Exploration
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.fallback import GiveWay
from pymc_multiis.model.base import Draws

# A weight this far below a point's large ones, on the log scale, can change no result.
_NEGLIGIBLE = 200.0
# The draws that stand for a point's largest weight. Missing it only keeps a few more draws.
_COMPARED = 100


@dataclass(frozen=True)
class Order:
    """An order for the draws at `index` of the `given` runs, with so many `added` to them.

    A pilot has its own `stream` of random numbers, so its added draws never give an estimate.
    """

    problem: Problem
    given: SolvedRuns
    exploration: Exploration | None
    index: Array | slice = field(default_factory=lambda: slice(None))
    added: int = 0
    stream: int = 1
    search_failed: bool = False

    @property
    def draws(self) -> Draws:
        """The runs' draws that are wanted."""
        whole = self.given.runs.draws
        return whole if isinstance(self.index, slice) else whole.take(self.index)

    @property
    def run(self) -> Array:
        """The run that each of those draws is from."""
        sizes = self.given.stages[0].sizes.astype(int)
        return np.repeat(np.arange(len(sizes)), sizes)[self.index]

    @property
    def explored(self) -> Exploration:
        """The exploration, for a kind that cannot do without one."""
        if self.exploration is None:
            raise GiveWay("the posterior could not be explored")
        return self.exploration

    @property
    def rows(self) -> Array:
        """The wanted draws in the unconstrained space, for a kind that needs every one there."""
        if not self.explored.draws.inside.all():
            raise GiveWay("some draws lie on the edge of their support")
        return self.explored.draws.rows[self.index]

    def draw_added(self, by_fold: Sequence[Distribution]) -> tuple[Array, Array]:
        """Make the added draws (n, d), and give the fold of each. The folds take turns."""
        rng, fold = self.explored.draws.rng(self.stream), np.arange(self.added) % len(by_fold)
        rows = np.empty((self.added, self.explored.draws.rows.shape[1]))
        for i, own in enumerate(by_fold):
            rows[fold == i] = own.draw(rng, int((fold == i).sum()))
        return rows, fold


def density_by_fold(by_fold: Sequence[Distribution], rows: Array, fold: Array) -> Array:
    """Evaluate the density of the added draws, which for any draw is that of its own fold."""
    out = np.empty(len(rows))
    for i, own in enumerate(by_fold):
        out[fold == i] = own.log_density(rows[fold == i])
    return out


def weightless(first: Array, elsewhere: Callable[[Array], Array]) -> Array:
    """Flag the added draws that count at no point.

    Heavy tails reach values at which densities and quantities overflow. Such a draw keeps its place
    in the run, with no weight, but takes harmless values. `first` has the draws' log weights at one
    point. `elsewhere` gives those (points, draws) of the draws at some positions, at the others.
    """
    flags = _negligible(first[None])
    if flags.any():
        # A sample of the rest shows how large the weights are at the other points.
        index = np.union1d(np.flatnonzero(flags), thinned(np.flatnonzero(~flags), _COMPARED))
        flags[index] &= _negligible(elsewhere(index))
    return flags


def _negligible(log_weights: Array) -> Array:
    logs = without_overflow(log_weights)
    # Not the very largest, since a density that overflows can be huge at a few far draws.
    top = np.quantile(logs, 0.9, axis=1, keepdims=True, method="lower")
    return np.asarray(~(logs > top - _NEGLIGIBLE).any(axis=0))


def with_added_run(rows: Array, own: Array, dropped: Array) -> Array:
    """Append the added draws' log density, `own`, to the runs' `rows`.

    At the last draws, those flagged as `dropped` get so high a density that they have no weight.
    """
    own, start = own.copy(), len(own) - len(dropped)
    own[start:][dropped] = rows[:, start:][:, dropped].max(axis=0) + 1e6
    return np.vstack([rows, own])
