"""Answering each point by the first route that can.

All runs, plainly reweighted, come first. Points that they leave unreliable are tried without the
faulty runs, and then with transport. Transport also checks those that passed narrowly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np
from scipy import special

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.expectations import blank
from pymc_multiis.core.results import Summaries
from pymc_multiis.engine.advice import advise
from pymc_multiis.engine.estimate import DiagnosedFactors, Request, estimate
from pymc_multiis.engine.judge import BEST, Verdict, judge
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.engine.quantities import SelectedQuantities
from pymc_multiis.exceptions import TransportError
from pymc_multiis.model.base import Effects
from pymc_multiis.points.points import Points
from pymc_multiis.scheduler import Executor

# Disagreement and shared seeds are faults of pairs, which do not show the run to blame.
_OF_PAIRS = ("at odds with the density", "not independent")
_MANY = 100
# An estimated k of this much is within two standard errors of an infinite variance.
_DOUBTFUL_K, _DOUBTFUL_RISE = 0.25, 3.0
Estimates = TypeVar("Estimates", bound=DiagnosedFactors | Summaries)
Rows = TypeVar("Rows", DiagnosedFactors, Summaries, Verdict, "Answer")


@dataclass(frozen=True)
class Answer:
    """Estimates with their verdict. `route` gives each point's place among the `analyses`."""

    factors: DiagnosedFactors
    summaries: Summaries
    verdict: Verdict
    route: Array
    analyses: list[Analysis]

    @property
    def transported(self) -> Array:
        """Which points were answered with transport."""
        return np.array([analysis.transported for analysis in self.analyses])[self.route]

    @property
    def left_out(self) -> Array:
        """Which runs some point was answered without."""
        runs = self.analyses[0].kept
        missing = [~np.isin(runs, self.analyses[i].kept) for i in np.unique(self.route)]
        return np.asarray(np.any(missing, axis=0))

    def take(self, index: Array | slice) -> "Answer":
        """Select some of the points."""
        return _taken(self, index)

    def warn(self, points: Points, effects: Effects | None = None) -> None:
        """Give the advice for `points`."""
        ess = self.factors.ess_mcmc
        advise(self.analyses[0], points, self.verdict, ess, self.left_out, effects=effects)


def _arrays(rows: DiagnosedFactors | Summaries | Verdict | Answer) -> Iterator[Array]:
    """Yield every array over the points."""
    for value in vars(rows).values():
        if isinstance(value, DiagnosedFactors | Summaries | Verdict):
            yield from _arrays(value)
        elif isinstance(value, dict):
            yield from value.values()
        elif isinstance(value, np.ndarray):
            yield value


def _taken(rows: Rows, index: Array | slice) -> Rows:
    def taken(value: object) -> object:
        if isinstance(value, DiagnosedFactors | Summaries | Verdict):
            return _taken(value, index)  # type: ignore[type-var]
        if isinstance(value, dict):
            return {name: taken(item) for name, item in value.items()}
        return value[index] if isinstance(value, np.ndarray) else value

    return replace(rows, **{name: taken(value) for name, value in vars(rows).items()})  # type: ignore[arg-type]


def faulty_runs(analysis: Analysis) -> Array:
    """Say which runs have faults of their own."""
    return np.asarray(
        np.any([f for name, f in analysis.faults.items() if name not in _OF_PAIRS], 0)
    )


def sound_runs(analysis: Analysis) -> Analysis:
    """Leave out the runs that have faults of their own, unless all do."""
    faulty = faulty_runs(analysis)
    if faulty.all() or not faulty.any() or (analysis.anchor and faulty[analysis.anchor[0]]):
        return analysis
    sound = analysis.without(faulty)
    # A baseline that only a faulty run could have drawn leaves nothing to divide by.
    lost = sound.baseline_run is None and analysis.has_density
    return analysis if lost and sound.pool.at(sound.baseline).empty[0] else sound


def transported(
    analysis: Analysis, points: Points, selection: SelectedQuantities
) -> Analysis | None:
    """Set up transport towards `points`, if the estimator and the density allow it."""
    wanted = analysis.estimator.transport
    if wanted is False or analysis.estimator.stage1 is not None:
        return None
    try:
        if analysis.runs.layout is None:
            raise TransportError("it needs the whole density, which a log_density may leave out")
        from pymc_multiis.transport.fitting import fit_transport

        targets = points.joined(Points.of([analysis.baseline]))
        times = analysis.solved.times
        found = fit_transport(analysis.runs, analysis.density, targets, times, selection.read)
        return analysis.moved(*found)
    except TransportError as error:
        if wanted is True:
            raise ValueError(
                f"Transport cannot be used here: {error}. Give a PyMC model that allows it, or "
                "leave transport at 'auto'."
            ) from error
        return None


def routes(analysis: Analysis, points: Points, selection: SelectedQuantities) -> Iterator[Analysis]:
    """Yield each way to answer all of `points` at once, in the order of preference."""
    forced = analysis.estimator.transport is True
    if not forced:
        yield analysis
    sound = sound_runs(analysis)
    if sound is not analysis and not forced:
        yield sound
    if (moved := transported(sound, points, selection)) is not None:
        yield moved


def following(analysis: Analysis, request: Request) -> Request:
    """Make the quantities follow the draws, if those move."""
    if not analysis.transported or analysis.runs.layout is None:
        return request
    names = [*analysis.runs.layout.shapes, *analysis.runs.layout.deterministics]
    return replace(request, selection=request.selection.moving(names))


def answer(
    analysis: Analysis,
    points: Points,
    request: Request | None = None,
    executor: Executor | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> Answer:
    """Estimate and judge at `points`."""
    request, effects = request or Request(), analysis.effects(points)
    analyses = [analysis]

    def attempt(route: Analysis, index: Array, asked: Request, first: bool = False) -> Answer:
        chosen, asked = points.take(index), following(route, asked)
        progress = advance if first else lambda count: None
        factors, summaries = estimate(route, chosen, asked, executor, progress)
        verdict = judge(route, chosen, factors, effects)
        if route is not analysis:
            analyses.append(route)
            factors = over_all_runs(factors, route.kept, len(analysis.runs))
            summaries = over_all_runs(summaries, route.kept, len(analysis.runs))
        return Answer(factors, summaries, verdict, np.full(len(index), len(analyses) - 1), analyses)

    def mend(route: Analysis, index: Array) -> None:
        other = attempt(route, index, replace(request, only_usable=True))
        better = other.verdict.rank > best.verdict.rank[index]
        better &= other.verdict.expectations
        # Even an unreliable answer shows a reliable one to be wrong, if it rests on more draws.
        credible = (other.verdict.rank == BEST) | (other.factors.ess > best.factors.ess[index])
        better |= (
            credible & (best.verdict.rank[index] == BEST) & _contradicts(other, best.take(index))
        )
        for into, values in zip(_arrays(best), _arrays(other), strict=True):
            into[index[better]] = values[better]

    everywhere = np.arange(len(points))
    if analysis.estimator.transport is True:
        route = next(routes(analysis, points, request.selection))
        return attempt(route, everywhere, request, first=True)
    # Where the runs lie apart, most points will take another route, so many summaries can wait.
    wait = analysis.solved.overlap.firm.labels.any() and request.selection.size > _MANY
    best = attempt(analysis, everywhere, Request() if wait else request, first=True).take(
        everywhere
    )
    if wait:
        runs, levels = len(analysis.runs) * request.by_run, len(request.probabilities)
        best = replace(best, summaries=blank(len(points), request.selection.size, runs, levels))
    if (best.verdict.rank < BEST).any() or _doubtful(best).any():
        _mend(analysis, points, request.selection, best, mend)
    if wait and len(index := np.flatnonzero(best.route == 0)):
        summaries = estimate(analysis, points.take(index), request, executor)[1]
        for into, values in zip(_arrays(best.summaries), _arrays(summaries), strict=True):
            into[index] = values
    return best


def _doubtful(found: Answer) -> Array:
    """Say which extrapolated points may have passed only because the draws missed a long tail."""
    rising = (found.factors.pareto_k >= _DOUBTFUL_K) & (found.factors.tail_ratio > _DOUBTFUL_RISE)
    return np.asarray(found.verdict.extrapolated & rising)


def _contradicts(one: Answer, other: Answer) -> Array:
    """Say at which points two answers differ by more than chance allows, one time in twenty."""
    (first, error), (second, other_error) = (
        (
            np.column_stack([found.factors.log_bf, found.summaries.mean, found.summaries.sd]),
            np.column_stack(
                [found.factors.mcse_log_bf, found.summaries.mcse_mean, found.summaries.mcse_sd]
            ),
        )
        for found in (one, other)
    )
    limit = -special.ndtri(0.025 / first.shape[1]) * np.hypot(error, other_error)
    return np.asarray((np.abs(first - second) > limit + 1e-9 * np.abs(first)).any(axis=1))


def _mend(
    analysis: Analysis,
    points: Points,
    selection: SelectedQuantities,
    best: Answer,
    mend: Callable[[Analysis, Array], None],
) -> None:
    """Offer each further route the points of `best` that it might `mend`."""
    sound = sound_runs(analysis)
    if sound is not analysis and best.verdict.causes["bad_runs"].any():
        mend(sound, np.flatnonzero(best.verdict.causes["bad_runs"]))
    # Moving the draws mends neither a faulty run nor a lack of support.
    hopeless = best.verdict.causes["uncovered_support"]
    hopeless = hopeless | (best.verdict.causes["bad_runs"] & (sound is analysis))
    index = np.flatnonzero(((best.verdict.rank < BEST) | _doubtful(best)) & ~hopeless)
    if len(index) and (moved := transported(sound, points.take(index), selection)):
        mend(moved, index)


def over_all_runs(result: Estimates, kept: Array, count: int) -> Estimates:
    """Give the runs that were left out a share of zero."""
    arrays: dict[str, Array] = dict(vars(result))
    for key in list(arrays):
        if key.endswith("_by_run") and arrays[key].shape[-1]:
            arrays[key] = np.zeros((*arrays[key].shape[:-1], count))
            arrays[key][..., kept] = getattr(result, key)
    return cast(Estimates, type(result)(**arrays))
