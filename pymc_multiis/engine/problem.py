"""Runs, a density and an estimator, checked against each other and solved."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from pymc_multiis.blas import products_on
from pymc_multiis.core import agreement
from pymc_multiis.core.arrays import Array, Shape
from pymc_multiis.core.bridge import Bridge
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.solved import Baseline, SolvedSkeleton
from pymc_multiis.core.stages import Stage
from pymc_multiis.core.weights import DirectWeights
from pymc_multiis.diagnostics import support
from pymc_multiis.diagnostics.health import OUTWEIGHS, Health, mixing_jobs
from pymc_multiis.exceptions import ProbeError
from pymc_multiis.model import LogDensity
from pymc_multiis.model.base import Density, Draws, Effects, ModelLike, Point, check_effect
from pymc_multiis.points import geometry
from pymc_multiis.points.parsing import complete, one_point, parse_point
from pymc_multiis.points.points import Points
from pymc_multiis.runs import checks
from pymc_multiis.runs.opening import open_runs
from pymc_multiis.runs.runs import Runs, check_rows
from pymc_multiis.scheduler import meanwhile
from pymc_multiis.text import label

# Below this, moving in step changes a standard error by less than its own noise.
_IN_STEP = 0.1


@dataclass(frozen=True)
class DrawPool:
    """The draws of all runs with what weighs them at any point: all that a worker needs."""

    solved: SolvedSkeleton
    density: Density
    draws: Draws
    shapes: list[Shape]
    skeleton: Array
    diverged: Array

    def rows(self, points: Points) -> Array:
        """Evaluate the density of the stage 2 draws."""
        listed = list(points)
        rows = self.density.rows(listed, self.draws)
        check_rows(rows, listed, self.shapes, self.solved.index)
        return rows

    def weigh(self, points: Points, rows: Array | None = None) -> Iterator[DirectWeights]:
        """Yield the weights of `points`, in one or more parts."""
        far = geometry.distances(points.matrix, self.skeleton) if self.solved.by_distance else None
        return self.solved.weigh(self.rows(points) if rows is None else rows, far)

    def at(self, point: Point) -> DirectWeights:
        """Weigh one point."""
        return next(self.weigh(Points.of([point])))


class Analysis:
    """Runs, a density, an estimator and a baseline that fit together, and the runs' faults.

    Without a `density`, it rests on the values that the runs store.
    `kept` locates its runs among those that were given, of which faulty ones may be left out.
    """

    # A run, among those that were given, whose marginal likelihood is known.
    anchor: tuple[int, Bridge] | None = None

    def __init__(
        self,
        runs: Runs,
        density: Density | None,
        estimator: Estimator | None,
        baseline: Point | None,
    ) -> None:
        if estimator is not None and not isinstance(estimator, Estimator):
            raise TypeError("estimator must be a pmi.Estimator, such as pmi.Estimator(se='bm').")
        self.estimator = estimator or Estimator()
        self.runs, self._density, self.draws = runs, density, runs.draws
        self.baseline = runs.skeleton[0] if baseline is None else baseline
        if density is not None:
            density.check_domain([self.baseline])
        self.kept, self.plain = np.arange(len(runs)), self
        self.parts = [runs]
        if self.estimator.stage1 is not None and not isinstance(self.estimator.stage1, float):
            self.parts.append(self._first_runs())
        with meanwhile([job for part in self.parts for job in mixing_jobs(part)]) as results:
            # The regression does not need the diagnosis, so it is solved meanwhile.
            stages = self._pooled([self._checked_rows(part) for part in self.parts])
            with products_on(1):
                _ = [stage.natural for stage in stages]
                mixing = iter(results())
        self.healths = [Health.of(part, islice(mixing, len(part))) for part in self.parts]
        self._solve(stages)

    @classmethod
    def open(
        cls,
        given: object,
        grid: Points,
        *,
        model: ModelLike,
        log_density: LogDensity | None,
        estimator: Estimator | None = None,
        baseline: object = None,
    ) -> tuple["Analysis", Points]:
        """Set up for `grid`, and also return it with every hyperparameter filled in."""
        typed = [grid] if baseline is None else [grid, one_point(baseline, "baseline")]
        runs, density = open_runs(given, typed, model, log_density)
        points = complete(grid, runs.skeleton, "grid")
        density.check_domain(list(points))
        start = (
            None if baseline is None else parse_point(baseline, runs.skeleton, "baseline", points)
        )
        analysis = cls(runs, density, estimator, start)
        analysis.check_points(points)
        return analysis, points

    def _pooled(self, rows: list[Array]) -> list[Stage]:
        """Make a stage of each part's log densities (k, draws)."""
        stages, tours = [], self.estimator.se == "regeneration"
        for runs, own in zip(self.parts, rows, strict=True):
            marks = [m for m in runs.statistics("regeneration") if m is not None] if tours else []
            stages.append(
                Stage.of(own, runs.shapes, marks=marks if len(marks) == len(runs) else None)
            )
        return stages

    @products_on(1)
    def _solve(self, stages: list[Stage]) -> None:
        """Solve stage 1."""
        on_skeleton = np.flatnonzero(self.runs.skeleton.matches(self.baseline))
        self.baseline_run = int(on_skeleton[0]) if len(on_skeleton) else None
        self.stages = stages
        for stage, health in zip(stages, self.healths, strict=True):
            stage.known_times[:] = health.times
        first = self.stages[1] if len(self.parts) > 1 else None
        plain = replace(self.estimator, stage1=None) if first else self.estimator
        self.solved = SolvedSkeleton(self.stages[0], plain, first, self.baseline_run)

    def _variant(self, *stale: str) -> "Analysis":
        other = copy(self)
        for name in ("pool", "denominator", *stale):
            vars(other).pop(name, None)
        return other

    def without(self, faulty: Array) -> "Analysis":
        """Leave out the `faulty` runs."""
        other, index = self._variant("faults", "mixed", "_edge"), np.flatnonzero(~faulty)
        other.parts = [part.take(index.tolist()) for part in self.parts]
        other.healths = [health.take(index) for health in self.healths]
        other.runs, other.kept, other.plain = other.parts[0], self.kept[index], other
        other.draws = other.runs.draws
        rules = self.estimator.weights, self.estimator.stage1_weights
        second, first = (r if isinstance(r, str) else [r[i] for i in index.tolist()] for r in rules)
        other.estimator = replace(self.estimator, weights=second, stage1_weights=first)
        rows = [np.hstack([s.log_density[index, s.slices[i]] for i in index]) for s in self.stages]
        other._solve(other._pooled(rows))
        return other

    def moved(self, density: Density, draws: Draws) -> "Analysis":
        """Change variables: the same runs, as `draws` that have `density`."""
        other = self._variant()
        other._density, other.draws = density, draws
        other._solve(other._pooled([self.runs.rows(density, draws)]))
        return other

    def anchored(self, run: int, bridge: Bridge) -> "Analysis":
        """Estimate marginal likelihoods, not their ratios, from the `bridge` of one run."""
        other = self._variant()
        other.baseline, other.baseline_run, other.anchor = (
            self.runs.skeleton[run],
            run,
            (run, bridge),
        )
        other.plain = other
        return other

    def _first_runs(self) -> Runs:
        """Read separate stage 1 runs, in the order of the skeleton."""
        skeleton = self.runs.skeleton
        first = Runs.read(self.estimator.stage1)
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
        first = Runs(
            [first.fits[i] for i in order], skeleton, first.effects, self.runs.layout, labels
        )
        checks.check_same_observations(replace(self.runs, fits=self.runs.fits[:1] + first.fits[:1]))
        return first

    def _checked_rows(self, runs: Runs) -> Array:
        if self._density is None:
            return Stage.pool(runs.stored_matrices()).log_density
        rows = runs.rows(self._density)
        if runs.labels is not None:
            checks.check_same_density(runs, runs.matrices(rows), self._density)
            checks.check_against_model(runs, self._density, sampler=False)
        return rows

    @property
    def has_density(self) -> bool:
        """Whether points off the skeleton can be weighed."""
        return self._density is not None

    @property
    def transported(self) -> bool:
        """Whether the draws move with the hyperparameters."""
        return self.plain.draws is not self.draws

    @property
    def density(self) -> Density:
        """The density."""
        assert self._density is not None
        return self._density

    def check_points(self, points: Points) -> None:
        """Try `points` on a few draws, so that bad input shows before the long work."""
        draws, listed = self.runs.draws, list(points)
        index = draws.spread(16)
        if self.runs.layout is None:
            # A model's domain has been checked, and each point may cost it a factorisation.
            for start in range(0, len(listed), 10_000):
                part = listed[start : start + 10_000]
                check_rows(
                    self.density.rows(part, draws.take(index)), part, self.runs.shapes, index
                )
        fixed = [n for n, v in self.runs.skeleton.values.items() if (v == v[0]).all()]
        if fixed:
            probes = draws.take(draws.spread(2000))
            check_effect(self.density, [self.runs.skeleton[0], *listed], probes, fixed)

    def effects(self, points: Points) -> Effects:
        """Find what the hyperparameters reach, from the model or from the runs' record."""
        if self.runs.layout is None:
            return self.runs.effects
        return self.plain.density.effects([*points, self.baseline])

    @cached_property
    def pool(self) -> DrawPool:
        """The draws of stage 2, ready to be weighed."""
        runs, index = self.runs, self.solved.index
        draws = self.draws if isinstance(index, slice) else self.draws.take(index)
        flat = [
            np.zeros(c * d) if f is None else f.ravel()
            for f, (c, d) in zip(runs.diverged, runs.shapes, strict=True)
        ]
        diverged = np.flatnonzero(np.concatenate(flat)[index])
        return DrawPool(
            self.solved, self.density, draws, runs.shapes, runs.skeleton.matrix, diverged
        )

    @cached_property
    def denominator(self) -> Baseline:
        """The baseline of the Bayes factors."""
        if self.anchor is not None:
            run = int(np.flatnonzero(self.kept == self.anchor[0])[0])
            return self.anchor[1].baseline(self.solved, run)
        if self.baseline_run is not None:
            return self.solved.skeleton_baseline(self.baseline_run)
        try:
            return self.solved.free_baseline(self.pool.at(self.baseline))
        except ValueError as error:
            error.add_note(f"The baseline is {label(self.baseline)}.")
            raise

    @cached_property
    def mixed(self) -> Array:
        """Which runs mix well. Others disagree with their neighbours for that reason alone."""
        found = [health.faults() for health in self.healths]
        kinds = [flags for part in found for name, flags in part.items() if name != "divergent"]
        return np.asarray(~np.any(kinds, axis=0))

    @cached_property
    @products_on(1)
    def faults(self) -> dict[str, Array]:
        """Which skeleton points have a run with each fault, in either stage."""
        if self.transported:
            return self.plain.faults
        found = [health.faults() for health in self.healths]
        faults = {name: np.any([part[name] for part in found], axis=0) for name in found[0]}
        slow, sizes = faults["too short"] | faults["unconverged"], self.healths[0].draws
        for i in np.flatnonzero(slow):
            here = self.runs.skeleton.matches(self.runs.skeleton[i])
            if sizes[here & ~slow].sum() >= OUTWEIGHS * sizes[here & slow].sum():
                faults["too short"][i] = faults["unconverged"][i] = False
        scores = [agreement.disagreement(stage, self.mixed)[:, 0] for stage in self.stages]
        faults["at odds with the density"] = np.max(scores, axis=0) > agreement.THRESHOLD
        strength = checks.shared_randomness(self.parts)[1].reshape(len(self.parts), -1)
        faults["not independent"] = strength.max(axis=0) > _IN_STEP
        return faults

    @cached_property
    def _edge(self) -> support.Edge | bool | None:
        """The edge of the runs' support: None if it is fixed, True if it cannot be probed."""
        moves = bool(np.isinf(self.stages[0].log_density).any())
        skeleton = self.runs.skeleton
        if not moves and np.ptp(skeleton.matrix, axis=0).all() and not skeleton.labelled:
            return None
        try:
            return support.find_edge(self.runs, self.density)
        except ProbeError:
            return moves or None

    def uncovered(self, points: Sequence[Point], extrapolated: Array) -> tuple[Array, list[str]]:
        """Say which `points` allow values that no run could have drawn, and of which variables."""
        if self.transported:
            return self.plain.uncovered(points, extrapolated)
        beyond = extrapolated & (self._edge is True)
        variables: list[str] = []
        if isinstance(self._edge, support.Edge):
            try:
                beyond, variables = self._edge.allowed_at(self.density, points)
            except ProbeError:
                beyond = extrapolated
        wider = self.density.wider(points, list(self.runs.skeleton))
        return np.any([beyond, *wider.values()], axis=0), list(dict.fromkeys([*variables, *wider]))
