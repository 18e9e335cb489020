"""The runs' draws as rows of real numbers, cut into folds, with the density of such rows."""

import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pymc_multiis.core.arrays import Array, thinned, without_overflow
from pymc_multiis.core.folds import FOLDS, MIN_LENGTH, cross_fitting
from pymc_multiis.core.maps import Slope
from pymc_multiis.core.references import Normal
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.fallback import GiveWay
from pymc_multiis.model.base import Density, Point
from pymc_multiis.runs.runs import Runs

if TYPE_CHECKING:
    from pymc_multiis.model.space import Space


def space_of(density: Density) -> "Space":
    """Give the space of a PyMC model's density. PyMC is imported only now."""
    from pymc_multiis.model.checked import CheckedDensity
    from pymc_multiis.model.space import Space

    assert isinstance(density, CheckedDensity)
    return Space.of(density)


@dataclass(frozen=True)
class Unconstrained:
    """The draws of `runs` in the unconstrained `space` of their model.

    Attributes
    ----------
    rows : ndarray (draws, d)
        The continuous variables, each run's under the transforms at its own point.
    inside : ndarray (draws,)
        Flags for the finite rows. The others were rounded onto a bound, and train nothing.
    fold : ndarray (draws,)
    training : list
        For each run and fold, the draws on which that fold's approximations may be fitted.
    costly : bool
        Whether evaluations of the density are to be spent sparingly.
    """

    runs: Runs
    space: "Space"
    rows: Array
    inside: Array
    fold: Array
    training: list[list[Array]]
    costly: bool = False

    @classmethod
    def of(cls, given: SolvedRuns, density: Density, costly: bool = False) -> "Unconstrained":
        """Transform the draws, or give way if that cannot be done."""
        runs = given.runs
        if runs.layout is None:
            raise GiveWay("it needs the whole density, which a log_density may leave out")
        space = space_of(density)
        if not space.names or min(length for _, length in runs.shapes) < MIN_LENGTH:
            raise GiveWay("the model has no continuous variable, or the chains are too short")
        try:
            pairs = zip(runs.skeleton, runs.slices, strict=True)
            rows = np.vstack([space.forward(point, runs.draws.take(run)) for point, run in pairs])
        except (NotImplementedError, ValueError) as error:
            raise GiveWay(f"the draws cannot be unconstrained ({error})") from error
        inside = np.isfinite(rows).all(axis=1)
        fold, training = cross_fitting(runs.shapes, given.solved.times)
        training = [[index[inside[index]] for index in own] for own in training]
        if not all(len(index) for own in training for index in own):
            raise GiveWay("the draws lie on the edge of their support")
        # The fast paths are checked on their first use, which should not be at extreme values.
        few = thinned(np.flatnonzero(inside[runs.slices[0]]), 20)
        space.log_density(runs.skeleton[0], rows[few], runs.draws.take(few))
        return cls(runs, space, rows, inside, fold, training, costly)

    def rng(self, stream: int) -> np.random.Generator:
        """Make a generator from the draws, so that the same call gives the same numbers."""
        return np.random.default_rng([zlib.crc32(self.rows[:, 0].tobytes()), stream])

    def training_at(self, point: Point, fold: int) -> Array:
        """Gather the training draws of one fold from all runs at `point`."""
        here = np.flatnonzero(self.runs.skeleton.matches(point))
        return np.concatenate([self.training[run][fold % FOLDS] for run in here])

    def slope(self, point: Point, base: Normal | None = None, index: Array | None = None) -> Slope:
        """Give the log density at `point` and its gradient, in the standard form of `base`.

        Discrete variables keep the values that they have in the draws at `index`.
        """
        others = {name: self.runs.draws[name][index] for name in self.space.discrete}
        spread = None if base is None else base.scale

        def evaluate(rows: Array) -> tuple[Array, Array]:
            with np.errstate(all="ignore"):
                found = self.space.slope(
                    point, base.forward(rows) if base else rows, others, spread
                )
                if found is None:
                    raise GiveWay("going beyond the runs needs a gradient, which the model lacks")
                values = without_overflow(found[0])
                return values, base.pull(found[1]) if base else found[1]

        return evaluate

    def same_transforms(self, point: Point) -> bool:
        """Say whether rows mean the same draws at `point` as at the first run."""
        index = self.training[0][0][:8]
        with np.errstate(all="ignore"):
            rows = self.space.forward(point, self.runs.draws.take(index))
        return bool(np.allclose(rows, self.rows[index], rtol=1e-7, atol=1e-9))
