"""The draws that a precision needs, worked out without sampling."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.forecast import Slopes, allot
from pymc_multiis.design.criteria import propose, repairs
from pymc_multiis.design.survey import Survey, check_target
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.engine.quantities import Names
from pymc_multiis.model import taken_by
from pymc_multiis.model.base import ModelLike
from pymc_multiis.points.parsing import PointsLike, parse_points
from pymc_multiis.text import element_label


def plan(
    runs: object,
    grid: PointsLike,
    target_mcse: float,
    *,
    model: ModelLike,
    log_density: Callable[..., ArrayLike] | None,
    var_names: Names,
    quantities: Mapping[str, Callable[..., ArrayLike]] | None,
    baseline: object,
    estimator: Estimator | None,
) -> xr.Dataset:
    """Do the work of `MultiIS.plan`."""
    variance = check_target(target_mcse) ** 2
    if estimator is not None and not isinstance(estimator.stage1, float | None):
        raise ValueError("plan sizes one set of runs. Give stage1 a fraction, or leave it out.")
    typed = parse_points(grid, "grid", taken_by(model, log_density))
    analysis, points = Analysis.open(
        runs, typed, model=model, log_density=log_density, estimator=estimator, baseline=baseline
    )
    survey = Survey(analysis, points, var_names, quantities)
    verdict, skeleton = survey.verdict, analysis.runs.skeleton
    survey.answer.warn(points)

    blocked = survey.out_of_reach | verdict.run_faults["stuck"]
    if survey.of_means:
        blocked |= verdict.causes["no_overlap"] & ~verdict.expectations
    else:
        blocked |= verdict.causes["no_overlap"] | verdict.causes["bad_baseline"]
    draws: Array = np.full(len(skeleton), np.nan)
    equal, saving = draws, np.nan
    new = repairs(survey)[:1] if blocked.any() else []
    if not blocked.any():
        least = survey.least_sizes
        scaled = survey.sizes * max(survey.max_mcse**2 / variance, (least / survey.sizes).max())
        best = allot(_slopes(survey), scaled, least, variance)
        draws, equal = (np.ceil(sizes / survey.chains).astype(int) for sizes in (best, scaled))
        design, sizes = propose(survey, "minimax", 1)
        if len(design) > len(skeleton):
            new = [survey.point(design[-1])]
            totals = [
                allot(partial(survey.forecast.slopes, design[:k]), sizes[:k], floor, variance).sum()
                for k, floor in ((-1, least), (len(design), np.append(least, least.min())))
            ]
            saving = max(0.0, 1 - totals[1] / totals[0])

    labels, values = [], []
    for name, known in skeleton.values.items():
        for index in np.ndindex(known.shape[1:]):
            labels.append(element_label(name, index))
            values.append(np.asarray(new[0][name])[index] if new else np.nan)
    reasons = dict.fromkeys(part for text in verdict.reason[blocked] for part in text.split("; "))
    by_run = {"draws": draws, "equal_draws": equal, "chains": survey.chains}
    by_run["current_draws"] = (survey.sizes // survey.chains).astype(int)
    variables: dict[str, object] = {name: ("skeleton", array) for name, array in by_run.items()}
    variables |= {
        "new_point": ("hyperparameter", np.array(values, object if skeleton.labelled else float)),
        "new_point_saving": saving,
        "max_mcse": survey.max_mcse,
        "more_draws_help": not blocked.any(),
        "reason": np.array("; ".join(reasons), object),
    }
    coords = {"skeleton": np.arange(len(skeleton)), "hyperparameter": np.array(labels, object)}
    return xr.Dataset(variables, coords | skeleton.variables("skeleton"))


def _slopes(survey: Survey) -> Slopes:
    estimator = survey.analysis.estimator
    if estimator.stage1 is None and "draws" == estimator.weights == estimator.stage1_weights:
        return partial(survey.forecast.slopes, range(len(survey.sizes)))
    # The forecast is for the default estimator. For others, take the runs' weights as fixed.
    costs = survey.observed * survey.sizes
    return lambda sizes: (costs @ (1 / sizes), -costs / sizes**2)
