"""The draws of one stage, as their log densities at every skeleton point.

The paper gives each stage its own draws. By default one `Stage` serves both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pymc_multiis.core.arrays import Array, Shape, run_slices
from pymc_multiis.core.logistic import Solution, solve
from pymc_multiis.core.mixing import MIN_DRAWS, autocorrelation_time


@dataclass(frozen=True)
class Stage:
    """The pooled draws of k runs.

    Attributes
    ----------
    log_density : ndarray (k, draws)
        The unnormalised log density of every draw at each skeleton point.
    shapes : list of (chains, draws)
    known_times : ndarray (k,)
        The autocorrelation time of each run's slowest variable, or 0 where that is not known.
    marks : list of ndarray, or None
        For regeneration, true on the first draw of each tour.
    added : bool
        Whether the last run holds independent draws that were added to the others.
    """

    log_density: Array
    shapes: list[Shape]
    known_times: Array
    marks: list[Array] | None
    added: bool = False

    @classmethod
    def pool(
        cls,
        log_densities: Sequence[ArrayLike],
        times: ArrayLike | None = None,
        marks: Sequence[ArrayLike] | None = None,
    ) -> "Stage":
        """Check and pool one array (chains, draws, k) or (draws, k) per run."""
        count = len(log_densities)
        if count == 0:
            raise ValueError("There are no runs. Give at least one.")
        runs = [_shaped(np.asarray(run, float), i, count) for i, run in enumerate(log_densities)]
        shapes = [(run.shape[0], run.shape[1]) for run in runs]
        pooled = np.empty((count, run_slices(shapes)[-1].stop))
        for run, where in zip(runs, run_slices(shapes), strict=True):
            pooled[:, where] = run.reshape(-1, count).T
        return cls.of(pooled, shapes, times, marks)

    @classmethod
    def of(
        cls,
        log_density: Array,
        shapes: list[Shape],
        times: ArrayLike | None = None,
        marks: Sequence[ArrayLike] | None = None,
    ) -> "Stage":
        """Check log densities (k, draws) that are pooled already."""
        pooled, count = np.ascontiguousarray(log_density, float), len(shapes)
        for i, (shape, run) in enumerate(zip(shapes, run_slices(shapes), strict=True)):
            _check(pooled[:, run], i, shape)
        known = np.zeros(count) if times is None else np.broadcast_to(times, count).astype(float)
        if marks is None:
            return cls(pooled, shapes, known, None)
        if [np.size(mark) for mark in marks] != [c * d for c, d in shapes]:
            raise ValueError("Regeneration marks must have one value per draw of every run.")
        shaped = [np.reshape(mark, shape) for mark, shape in zip(marks, shapes, strict=True)]
        return cls(pooled, shapes, known, shaped)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each run lies."""
        return run_slices(self.shapes)

    @cached_property
    def sizes(self) -> Array:
        """The number of draws in each run."""
        return np.array([chains * draws for chains, draws in self.shapes], dtype=float)

    @cached_property
    def natural(self) -> Solution:
        """Stage 1's regression with weights in proportion to the runs' draws."""
        return solve(self.log_density, self.slices, self.sizes / self.sizes.sum())

    def times(self, log_m: Array) -> Array:
        """Find each run's longest autocorrelation time, known or in its own density ratio."""
        # The density of added draws differs by fold, which would pass for a slow drift.
        times, sampled = self.known_times.copy(), self.shapes[: len(self.shapes) - self.added]
        for shape in set(sampled) if len(sampled) > 1 else ():
            runs = [i for i, own in enumerate(sampled) if own == shape]
            series = np.reshape([self._ratio(i, log_m[: len(sampled)]) for i in runs], (-1, *shape))
            times[runs] = np.maximum(times[runs], autocorrelation_time(series))
        return np.where(times > 0, times, 1.0)

    def _ratio(self, run: int, log_m: Array) -> Array:
        """Compare, at the draws of `run`, the highest other log density with its own."""
        relative = self.log_density[: len(log_m), self.slices[run]] - log_m[:, None]
        own, relative[run] = relative[run].copy(), -np.inf
        # Rounding keeps noise in the last digits from ranking equal values.
        return np.round(relative.max(axis=0) - own, 6)

    def split(self, fraction: float) -> tuple["Stage", "Stage", Array]:
        """Cut every chain in two. Also return the positions of the second part's draws."""
        cuts = [round(fraction * draws) for _, draws in self.shapes]
        for i, ((_, draws), cut) in enumerate(zip(self.shapes, cuts, strict=True)):
            if min(cut, draws - cut) < MIN_DRAWS:
                raise ValueError(
                    f"stage1={fraction} splits the chains of run {i} into {cut} and {draws - cut} "
                    f"draws; each stage needs {MIN_DRAWS}. Use a more even split or longer chains."
                )
        first, _ = self._part([slice(None, cut) for cut in cuts])
        return first, *self._part([slice(cut, None) for cut in cuts])

    def _part(self, cuts: list[slice]) -> tuple["Stage", Array]:
        kept = [
            np.arange(run.start, run.stop).reshape(shape)[:, cut]
            for run, shape, cut in zip(self.slices, self.shapes, cuts, strict=True)
        ]
        index = np.concatenate([part.ravel() for part in kept])
        shapes = [(part.shape[0], part.shape[1]) for part in kept]
        marks = self.marks and [mark[:, cut] for mark, cut in zip(self.marks, cuts, strict=True)]
        return Stage(self.log_density.take(index, axis=1), shapes, self.known_times, marks), index


def _shaped(run: Array, i: int, count: int) -> Array:
    if run.ndim not in (2, 3) or run.shape[-1] != count:
        raise ValueError(
            f"Run {i} has shape {run.shape}. Give (chains, draws, {count}): the log density of "
            f"each draw at each of the {count} skeleton points."
        )
    return run if run.ndim == 3 else run[None]


def _check(rows: Array, i: int, shape: Shape) -> None:
    """Check the log densities (k, draws) of run `i`."""
    if shape[1] < MIN_DRAWS or shape[0] == 0:
        raise ValueError(
            f"Run {i} has {shape[0]} chain(s) of {shape[1]} draws; a standard error needs "
            f"at least {MIN_DRAWS} draws per chain. Sample more."
        )
    if not rows.max() < np.inf:
        column, point = np.argwhere(~(rows < np.inf).T)[0]
        chain, draw = divmod(column, shape[1])
        raise ValueError(
            f"The log density at skeleton point {point} is {rows[point, column]} for run {i}, "
            f"chain {chain}, draw {draw}. It must be finite, or -inf outside the support."
        )
    if rows[i].min() == -np.inf:
        chain, draw = divmod(rows[i].argmin(), shape[1])
        raise ValueError(
            f"Chain {chain}, draw {draw} of run {i} is impossible (log density -inf) at the run's "
            "own point. Check that the runs are in the order of the skeleton."
        )
