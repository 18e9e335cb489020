"""Runs with stage 1 solved and their faults found: the part of a problem that no grid changes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_multiis.blas import products_on
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.solved import SolvedSkeleton
from pymc_multiis.core.stages import Stage
from pymc_multiis.diagnostics.causes import OWN_FAULTS, Cause
from pymc_multiis.diagnostics.faults import find_faults
from pymc_multiis.diagnostics.health import Health, examine
from pymc_multiis.diagnostics.support import Support
from pymc_multiis.model.base import Density, Point
from pymc_multiis.points.points import Points
from pymc_multiis.runs import checks
from pymc_multiis.runs.runs import Runs


@dataclass(frozen=True)
class SolvedRuns:
    """Some or all of the runs that were given, with what is known of them before any grid.

    Attributes
    ----------
    parts, stages, healths : list
        The runs, their log densities at the skeleton, and their health. Each list has a second
        entry if stage 1 has runs of its own.
    estimator : Estimator
    solved : SolvedSkeleton
        Stage 1's solution.
    faults : dict
        Which runs have each fault.
    support : Support or None
        None if there is no density, and only the values that the runs store are known.
    kept : ndarray
        The positions of these runs among all that were given.
    """

    parts: list[Runs]
    stages: list[Stage]
    healths: list[list[Health]]
    estimator: Estimator
    solved: SolvedSkeleton
    faults: dict[Cause, Array]
    support: Support | None
    kept: Array

    @classmethod
    def of(
        cls, runs: Runs, density: Density | None, estimator: Estimator | None, baseline: Point
    ) -> "SolvedRuns":
        """Check `runs` against `density`, diagnose them, and solve stage 1."""
        if estimator is not None and not isinstance(estimator, Estimator):
            raise TypeError("estimator must be a pmi.Estimator, such as pmi.Estimator(se='bm').")
        estimator, parts = estimator or Estimator(), [runs]
        if not isinstance(estimator.stage1, float | None):
            parts.append(_first_stage_runs(estimator.stage1, runs))
        rows = [_checked_rows(part, density) for part in parts]
        healths = list(map(examine, parts))
        return _solve(parts, rows, healths, density, estimator, baseline, np.arange(len(runs)))

    @property
    def runs(self) -> Runs:
        """The runs of stage 2."""
        return self.parts[0]

    @property
    def skeleton(self) -> Points:
        """Their points."""
        return self.runs.skeleton

    @property
    def faulty(self) -> Array:
        """Which runs have a fault of their own."""
        return np.asarray(np.any([self.faults[fault] for fault in OWN_FAULTS], axis=0))

    def without(self, left_out: Array, baseline: Point) -> "SolvedRuns":
        """Solve again without the runs that are flagged as `left_out`."""
        index = np.flatnonzero(~left_out).tolist()

        def share(rule: str | Sequence[float]) -> str | Sequence[float]:
            return rule if isinstance(rule, str) else [rule[i] for i in index]

        own = self.estimator
        return _solve(
            [part.take(index) for part in self.parts],
            [np.hstack([s.log_density[index, s.slices[i]] for i in index]) for s in self.stages],
            [[part[i] for i in index] for part in self.healths],
            None if self.support is None else self.support.density,
            replace(own, weights=share(own.weights), stage1_weights=share(own.stage1_weights)),
            baseline,
            self.kept[index],
        )


def run_at(skeleton: Points, point: Point) -> int | None:
    """Find the first run at `point`, if there is one."""
    matching = np.flatnonzero(skeleton.matches(point))
    return int(matching[0]) if len(matching) else None


@products_on(1)
def _solve(
    parts: list[Runs],
    rows: list[Array],
    healths: list[list[Health]],
    density: Density | None,
    estimator: Estimator,
    baseline: Point,
    kept: Array,
) -> SolvedRuns:
    stages = []
    for runs, own, health in zip(parts, rows, healths, strict=True):
        marks = [m for m in runs.statistics("regeneration") if m is not None]
        tours = marks if estimator.se == "regeneration" and len(marks) == len(runs) else None
        stages.append(Stage.of(own, runs.shapes, [run.time for run in health], tours))
    reference = run_at(parts[0].skeleton, baseline)
    if len(stages) > 1:
        solved = SolvedSkeleton(stages[0], replace(estimator, stage1=None), stages[1], reference)
    else:
        solved = SolvedSkeleton(stages[0], estimator, None, reference)
    support = None if density is None else Support(parts[0], density, bool(np.isinf(rows[0]).any()))
    faults = find_faults(parts, stages, healths)
    return SolvedRuns(parts, stages, healths, estimator, solved, faults, support, kept)


def _checked_rows(runs: Runs, density: Density | None) -> Array:
    """Evaluate the runs at every skeleton point, and compare that with what they store."""
    if density is None:
        return Stage.pool(runs.stored_matrices()).log_density
    rows = runs.rows(density)
    if runs.labels is not None:
        checks.check_same_density(runs, runs.matrices(rows), density)
        checks.check_against_model(runs, density, sampler=False)
    return rows


def _first_stage_runs(given: object, runs: Runs) -> Runs:
    """Read the separate runs of stage 1, and put them in the order of `runs`."""
    skeleton = runs.skeleton
    first = Runs.read(given)
    fixed = {n: v for n, v in skeleton.values.items() if (v == v[0]).all()}
    added = {n: v[[0] * len(first)] for n, v in fixed.items() if n not in first.skeleton.names}
    first = replace(first, skeleton=Points(first.skeleton.values | added))
    order: list[int] = []
    if set(first.skeleton.names) == set(skeleton.names) and len(first) == len(skeleton):
        for point in skeleton:
            order += [
                int(i) for i in np.flatnonzero(first.skeleton.matches(point)) if i not in order
            ][:1]
    if len(order) != len(skeleton):
        raise ValueError(
            "The runs in Estimator(stage1=...) are at other points. Sample the same skeleton."
        )
    labels = [(first.labels or [])[i] for i in order]
    first = Runs([first.fits[i] for i in order], skeleton, first.effects, runs.layout, labels)
    checks.check_same_observations(replace(runs, fits=runs.fits[:1] + first.fits[:1]))
    return first
