"""Warnings: a verdict in words, with the remedy for each cause.

The texts are in `diagnostics.causes`. This module fills in the points and runs that they name.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.diagnostics import causes
from pymc_multiis.diagnostics.causes import Cause
from pymc_multiis.diagnostics.verdict import Verdict
from pymc_multiis.engine.answer import Answer
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.exceptions import ModelWarning, RunWarning, warn
from pymc_multiis.model.base import Effects, Point
from pymc_multiis.points import geometry
from pymc_multiis.points.gaps import gap_point
from pymc_multiis.points.points import Points, coordinates
from pymc_multiis.text import label, reasons

# Faulty runs spoil the weights and the overlap too, and more points would not help with that.
_EXPLAINED_BY_FAULTS = (
    *causes.OF_WEIGHTS,
    causes.STORED_VALUES,
    causes.NO_OVERLAP,
    causes.BAD_BASELINE,
)


@dataclass(frozen=True)
class Advice:
    """A `verdict` on some `points`, with what its warnings need to name.

    `left_out` flags the runs that some point was answered without, and `ess` is each point's.
    """

    verdict: Verdict
    points: Points
    given: SolvedRuns
    baseline: Point
    effects: Effects
    left_out: Array
    ess: Array

    @classmethod
    def on(cls, found: Answer) -> "Advice":
        """Prepare the advice on an answer."""
        problem, ess = found.problem, found.factors.ess_mcmc
        known = problem.given, problem.baseline, problem.effects
        return cls(found.verdict, found.points, *known, found.left_out, ess)

    @classmethod
    def on_runs(
        cls, given: SolvedRuns, verdict: Verdict, baseline: Point, effects: Effects
    ) -> "Advice":
        """Prepare the advice on results at the runs' own points."""
        none = np.zeros(len(given.runs), bool)
        return cls(verdict, given.skeleton, given, baseline, effects, none, given.stages[0].sizes)

    def warn(self, **details: str) -> None:
        """Give every warning. `details` are the fields that only an analysis can fill in."""
        self.warn_of_runs()
        self.warn_of_doubts()
        self.warn_of((c for c in self.verdict.spoils if c not in causes.RUN_FAULTS), **details)

    def warn_of(self, among: Iterable[Cause], **details: str) -> None:
        """Warn of those causes `among` some that hold, once for each text of advice."""
        tainted = self.verdict.where(*causes.RUN_FAULTS)
        groups: dict[str, dict[Cause, Array]] = {}
        for cause in among:
            where = self.verdict.where(cause) & ~(tainted & (cause in _EXPLAINED_BY_FAULTS))
            if cause in causes.OF_WEIGHTS:
                # No run at another point would help values that belong to this fit, or rounding.
                where &= ~self.verdict.where(causes.STORED_VALUES, causes.ROUNDED_MASS)
            if where.any():
                groups.setdefault(cause.advice, {})[cause] = where
        for advice, found in groups.items():
            fields = _Fields(self, list(found), np.any(list(found.values()), axis=0), details)
            warn(advice.format_map(fields), next(iter(found)).warning)

    def warn_of_runs(self) -> None:
        """Name the faulty runs that spoil some point, or that were left out, in one warning."""
        skeleton, parts = self.given.skeleton, []
        if (tainted := self.verdict.where(*causes.RUN_FAULTS)).any():
            parts.append(f"{_count(self.points, tainted)}.")
        for fault, runs in self.given.faults.items():
            if self.verdict.where(fault).any() or (runs & self.left_out).any():
                if not runs.any() and fault == causes.DIVERGENT:
                    # The divergences are few, but a point leans on them.
                    runs = np.array([health.divergences > 0 for health in self.given.healths[0]])
                parts.append(fault.advice.format(runs=skeleton.describe(runs)))
        if self.left_out.any():
            where = skeleton.describe(self.left_out)
            parts.append(f"Those at {where} were left out wherever the other runs could answer.")
        if parts:
            warn(" ".join(parts), RunWarning)

    def warn_of_doubts(self) -> None:
        """Warn of the constants that the density may lack. Only the user can tell."""
        if doubts := "; ".join(self.effects.doubtful):
            warn(f"Check the model before you use its Bayes factors: {doubts}.", ModelWarning)


@dataclass(frozen=True)
class _Fields:
    """The fields in a text of advice, for the causes that were `found` at the points `where`.

    Each is a method of that name, unless it is among the `details`.
    """

    advice: Advice
    found: list[Cause]
    where: Array
    details: Mapping[str, str]

    def __getitem__(self, name: str) -> str:
        return self.details[name] if name in self.details else str(getattr(self, name)())

    def points(self) -> str:
        return _count(self.advice.points, self.where)

    def reasons(self) -> str:
        return ", or ".join(cause.reason for cause in self.found)

    def reason(self) -> str:
        return reasons(*self.advice.verdict.reason[self.where])

    def typical(self) -> str:
        index = np.flatnonzero(self.where)
        median = index[np.argsort(self.advice.ess[index])[(len(index) - 1) // 2]]
        return label(self.advice.points[median])

    def farthest(self) -> str:
        points = self.advice.points
        apart = geometry.distances(*coordinates(points, self.advice.given.skeleton)).min(axis=1)
        return label(points[np.argmax(np.where(self.where, apart, -1))])

    def gap(self) -> str:
        given, baseline = self.advice.given, Points.of([self.advice.baseline])
        nearest = int(geometry.distances(*coordinates(baseline, given.skeleton)).argmin())
        groups = given.solved.overlap.well_linked.labels
        return label(gap_point(given.skeleton, groups, nearest, self.advice.points))

    def baseline(self) -> str:
        return label(self.advice.baseline)

    def missing(self) -> str:
        return "; ".join(self.advice.effects.missing)

    def of_variables(self) -> str:
        assert self.advice.given.support is not None
        _, variables = self.advice.given.support.uncovered(self.advice.points.take(self.where))
        return f" of {variables}" if variables else ""

    def or_more_draws(self) -> str:
        # More draws do not lighten a heavy tail.
        return (
            ", or sample more draws"
            if set(self.found) <= {causes.LOW_ESS, causes.THIN_TAIL}
            else ""
        )

    def refine(self) -> str:
        runs = self.advice.given.runs
        if runs.layout is None:
            return ""
        name = "fit" if runs.labels is None else "runs"
        return (
            f" This samples what is missing: runs = pmi.refine({name}, grid). Then use those runs."
        )


def _count(points: Points, where: Array) -> str:
    return f"{where.sum()} of {len(points)} points are unreliable ({points.describe(where)})"
