"""Where the next skeleton point goes: the criteria of Roy and Evangelou, and bridges over gaps.

Candidates are judged by reweighting the draws at hand, so none of them costs a run.
"""

from collections.abc import Callable

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.design.survey import Survey
from pymc_multiis.diagnostics import causes
from pymc_multiis.model.base import Point
from pymc_multiis.points.gaps import gap_point
from pymc_multiis.points.geometry import spread_out
from pymc_multiis.points.points import Points

# A criterion scores the `options`, given the points of a design and their sizes. Lowest wins.
Criterion = Callable[[Survey, list[int], Array, Array], Array]

# The candidates for which the minimax criterion makes a forecast.
_SHORTLIST = 40
# A high norm stands in for the maximum, so that improving one of two equally bad corners counts.
_NORM = 4


def with_newcomer(sizes: Array) -> Array:
    """Add a run of ordinary size."""
    return np.append(sizes, sizes.sum() / min(len(sizes), 6))


def _space_filling(survey: Survey, design: list[int], sizes: Array, options: Array) -> Array:
    places = np.vstack([survey.run_places, survey.grid_places[survey.candidates]])
    apart = np.linalg.norm(places[options, None] - places[design], axis=2)
    return np.asarray(-apart.min(axis=1))


def _sequential(survey: Survey, design: list[int], sizes: Array, options: Array) -> Array:
    forecast = survey.forecast
    if survey.of_means:
        return np.asarray(-survey.variances.sum(axis=2).max(axis=1)[survey.candidates])[
            options - len(survey.sizes)
        ]
    targets = forecast.weights[options] - survey.baseline_weights
    return np.asarray(-np.diag(forecast.covariance(design, sizes, targets)))


def _minimax(survey: Survey, design: list[int], sizes: Array, options: Array) -> Array:
    # Every candidate costs a forecast, so only the most needy and the most spread are tried.
    needy = np.argsort(_sequential(survey, design, sizes, options))[: _SHORTLIST // 4]
    scores = np.full(len(options), np.inf)
    for i in {*needy, *range(min(len(options), _SHORTLIST - len(needy)))}:
        variances = survey.forecast.by_run([*design, options[i]], with_newcomer(sizes))
        scores[i] = np.linalg.norm(variances.sum(axis=1), _NORM)
    return scores


def _entropy(survey: Survey, design: list[int], sizes: Array, options: Array) -> Array:
    forecast, scores = survey.forecast, []
    # Runs at one point have a ratio of exactly 1, and would make the determinant zero.
    distinct = [
        design[i] for i in np.unique(forecast.weights[design], axis=0, return_index=True)[1]
    ]
    for option in options:
        ratios = forecast.weights[[*distinct[1:], option]] - forecast.weights[distinct[0]]
        covariance = forecast.covariance([*design, option], with_newcomer(sizes), ratios)
        spectrum = np.linalg.eigvalsh(covariance)
        scores.append(-np.log(np.maximum(spectrum, 1e-14 * spectrum[-1] + 1e-300)).sum())
    return np.array(scores)


CRITERIA: dict[str, Criterion] = {
    "minimax": _minimax,
    "sequential": _sequential,
    "space_filling": _space_filling,
    "entropy": _entropy,
}


def extend_design(survey: Survey, criterion: str, count: int) -> tuple[list[int], Array]:
    """Add up to `count` candidates to the runs, one by one. Give the design and its sizes."""
    design, sizes = list(range(len(survey.sizes))), survey.sizes
    for _ in range(count):
        options = np.setdiff1d(np.arange(len(survey.forecast.weights)), design)
        if not len(options):
            break
        scores = CRITERIA[criterion](survey, design, sizes, options)
        design, sizes = [*design, int(options[np.argmin(scores)])], with_newcomer(sizes)
    return design, sizes


def repairs(survey: Survey) -> list[Point]:
    """Find the points that bridge gaps between runs, or that reach what the runs cannot."""
    skeleton, grid = survey.problem.runs.skeleton, survey.grid
    groups = survey.groups
    found: list[Point] = []
    if survey.verdict.where(causes.NO_OVERLAP).any() and groups.any():
        for group in np.unique(groups):
            middle = gap_point(skeleton, groups, int(np.argmax(groups == group)), grid)
            known = Points.of([*found, middle]).matches(middle)[:-1].any()
            # Between two labels there is no point, so only more draws can link them.
            known |= bool(skeleton.labelled) and skeleton.matches(middle).any()
            found += [] if known else [middle]
    if not found:
        needy = np.flatnonzero(survey.needy)
        count = 1 + int(np.ptp(survey.grid_places, axis=0).astype(bool).sum())
        picked = spread_out(survey.grid_places[needy], survey.run_places, count)
        # A run serves its neighbours too, so a round takes only points that are well apart.
        for i in picked:
            place = survey.grid_places[needy[i]]
            others = survey.grid_places[needy[picked[: picked.index(i)]]]
            to_runs = np.linalg.norm(survey.run_places - place, axis=1).min()
            if (np.linalg.norm(others - place, axis=1) >= to_runs).all():
                found.append(grid[needy[i]])
    if survey.verdict.where(causes.BAD_BASELINE).any() and not survey.of_means:
        found.append(survey.problem.baseline)
    return found
