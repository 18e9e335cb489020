"""What to sample next, on the way to a target precision."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csgraph

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.forecast import allot
from pymc_multiis.design.criteria import extend_design, repairs
from pymc_multiis.design.survey import AIMED_ESS, Survey
from pymc_multiis.diagnostics import causes
from pymc_multiis.model.base import Point
from pymc_multiis.points.geometry import in_unit_box, spread_out
from pymc_multiis.points.points import Points, coordinates
from pymc_multiis.runs.checks import SEED
from pymc_multiis.thresholds import OUTWEIGHS

# Aiming below the target makes it rare to stop merely because a standard error came out low.
_AIM = 0.93
# A forecast is trusted only so far: the total grows by at most this factor in a step.
_GROWTH = 4.0
# Two runs overlap enough up to about this many standard deviations apart.
_BRIDGED = 5.0
# A run of ours may be free of these faults, where the user's fit is not.
_REDONE = (causes.DIVERGENT, causes.REPEATED, causes.WEIGHTED, causes.APPROXIMATE)


@dataclass(frozen=True)
class Step:
    """Runs to add: their points, and their draws over all chains.

    `foreseen` is a forecast of all the draws that are still needed, where there is one.
    """

    action: str
    points: list[Point]
    sizes: Array
    foreseen: float = 0.0


def _dimensions(places: Array) -> int:
    return int(np.ptp(places, axis=0).astype(bool).sum())


def first_step(grid: Points, baseline: Point | None, size: int) -> Step:
    """Fill the grid's space thinly, starting from the baseline or from the middle."""
    places = in_unit_box(*coordinates(grid, grid))
    middle = int(np.argmin(np.linalg.norm(places - places.max(axis=0) / 2, axis=1).round(9)))
    others = spread_out(places, places[[middle]], min(2 ** _dimensions(places), 8))
    points = [grid[i] for i in (middle, *others)]
    points = list(Points.of(points if baseline is None else [baseline, *points]).unique())
    return Step("start", points, np.full(len(points), size))


def central_baseline(survey: Survey) -> Point | None:
    """Find a point, not a corner, against which the worst Bayes factor is clearly better."""
    forecast, count = survey.forecast, len(survey.sizes)
    places = np.vstack([survey.run_places, survey.grid_places[survey.candidates]])
    covariance = forecast.covariance(
        range(count), survey.sizes, forecast.weights - survey.baseline_weights
    )
    own = np.diag(covariance)
    worst = (own[:, None] + own - 2 * covariance).max(axis=1)
    worst[((places < 1e-9) | (places > 1 - 1e-9)).all(axis=1)] = np.inf
    return survey.point(int(worst.argmin())) if worst.min() < 0.8 * own.max() else None


def next_step(survey: Survey, target: float, criterion: str, pilot: int) -> Step | None:
    """Choose the next runs, of at least `pilot` draws each. None means that none would help."""
    given, sizes = survey.problem.given, survey.sizes
    skeleton, times = given.skeleton, survey.times
    least = max(pilot, AIMED_ESS * float(np.median(times)))
    # A fault matters if it makes a point unreliable, or has its run left out with a warning.
    left_out, verdict = survey.answer.left_out, survey.verdict
    faults = {
        fault: runs & (left_out | verdict.where(fault).any())
        for fault, runs in given.faults.items()
    }
    unsound = np.any([faults[name] for name in _REDONE], axis=0)
    ours = skeleton.take(np.array([SEED in fit.attrs for fit in given.runs.fits]))
    if fresh := [p for p in skeleton.take(unsound) if not len(ours) or not ours.matches(p).any()]:
        points = list(Points.of(fresh).unique())
        return Step("redo", points, np.full(len(points), pilot))
    short = (faults[causes.TOO_SHORT] | faults[causes.UNCONVERGED]) & ~unsound
    if short.any():
        points = list(skeleton.take(short).unique())
        here = [skeleton.matches(point) for point in points]
        wanted = [max(OUTWEIGHS * sizes[at].sum(), AIMED_ESS * times[at].max()) for at in here]
        return Step("lengthen", points, np.array(wanted))
    if verdict.where(causes.STUCK, causes.MISSED_MODE).any() or (
        survey.good.all() and survey.max_mcse <= target
    ):
        return None
    if points := repairs(survey):
        return Step("bridge", points, np.full(len(points), least), least * _bridges(survey))
    needy = survey.needy
    if skeleton.labelled and survey.verdict.where(causes.NO_OVERLAP).any() and not survey.of_means:
        return None
    if needy.any():
        # These points are on the skeleton already.
        points = list(survey.grid.take(needy).unique())
        return Step("lengthen", points, np.array([max(least, sizes.mean())] * len(points)))
    return None if survey.max_mcse <= target else _sharpen(survey, target, criterion, least)


def _bridges(survey: Survey) -> int:
    """Estimate, on the low side, how many more runs it takes to link all that lie apart."""
    stage, groups = survey.proposal.pool.solved.stage, survey.groups
    if not survey.verdict.where(causes.NO_OVERLAP).any():
        return 0
    logs = stage.log_density[: len(groups)]
    gains = [logs[:, run] - logs[i, run] for i, run in enumerate(stage.slices[: len(groups)])]
    medians = np.array([np.median(gain, axis=1) for gain in gains])
    # The root of the symmetric Kullback-Leibler divergence counts standard deviations.
    apart = np.sqrt(np.nan_to_num(-(medians + medians.T), posinf=0).clip(0))
    tree = csgraph.minimum_spanning_tree(np.where(groups[:, None] == groups, 1e-9, apart + 1e-9))
    return int(np.floor(tree.data / _BRIDGED).sum())


def _sharpen(survey: Survey, target: float, criterion: str, least: float) -> Step:
    count = len(survey.sizes)
    design, start = extend_design(survey, criterion, 2 * min(_dimensions(survey.grid_places), 3))
    have = np.append(survey.sizes, np.zeros(len(design) - count))
    variance = (_AIM * target) ** 2
    extra = allot(partial(survey.forecast.slopes, design), start, have, variance) - have
    room = (_GROWTH - 1) * have.sum()
    needed, final = float(extra.sum()), extra.sum() <= room
    extra *= min(1.0, room / max(extra.sum(), 1.0))

    # Runs at one point are one allotment, and an allotment too small for a run goes to the others.
    points = Points.of(map(survey.point, design))
    distinct = list(points.unique())
    wanted = np.array([extra[points.matches(point)].sum() for point in distinct])
    kept = wanted >= min(max(least / 2, 0.03 * wanted.sum()), wanted.max())
    sizes = wanted[kept] * wanted.sum() / max(wanted[kept].sum(), 1.0)
    chosen = [point for point, keep in zip(distinct, kept, strict=True) if keep]
    return Step("sharpen" if final else "grow", chosen, np.maximum(sizes, least), needed)
