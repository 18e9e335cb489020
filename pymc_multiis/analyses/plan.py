"""The draws that a precision needs, worked out without sampling."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.forecast import Slopes, allot
from pymc_multiis.design.criteria import extend_design, repairs
from pymc_multiis.design.survey import Survey, check_target
from pymc_multiis.diagnostics import causes
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.problem import open_problem
from pymc_multiis.engine.quantities import QuantityLike
from pymc_multiis.fallback import keeps_fallbacks
from pymc_multiis.model import taken_by
from pymc_multiis.model.base import LogDensity, ModelLike
from pymc_multiis.points.parsing import PointsLike, parse_points
from pymc_multiis.text import Names, element_label, reasons


@keeps_fallbacks
@takes_fit
def plan(
    fit: object,
    grid: PointsLike,
    *,
    target_mcse: float,
    model: ModelLike = None,
    log_density: LogDensity | None = None,
    var_names: Names = None,
    quantities: Mapping[str, QuantityLike] | None = None,
    baseline: object = None,
    estimator: Estimator | None = None,
) -> xr.Dataset:
    """Work out the draws that a precision needs. This samples nothing.

    Parameters
    ----------
    fit : fit or runs
        As in `sweep`.
    grid, model, log_density, baseline, estimator
        As in `sweep`.
    target_mcse : float
        The largest acceptable MCSE anywhere on the grid.
    var_names, quantities
        With either, the target applies to these means, not to the log Bayes factor.

    Returns
    -------
    xarray.Dataset
        Over ``skeleton``: ``draws`` per chain for the smallest total, ``equal_draws`` for the
        paper's equal scaling, ``current_draws`` and ``chains``. Also ``new_point`` and the
        ``new_point_saving`` that it would bring, ``max_mcse``, ``more_draws_help`` and
        ``reason``.

    Examples
    --------
    >>> pmi.summary(pmi.plan(runs, {"mu__sigma": [2, 3]}, target_mcse=0.005, model=model))
    """
    variance = check_target(target_mcse) ** 2
    if estimator is not None and not isinstance(estimator.stage1, float | None):
        raise ValueError("plan sizes one set of runs. Give stage1 a fraction, or leave it out.")
    typed = parse_points(grid, "grid", taken_by(model, log_density))
    problem = open_problem(
        fit, typed, model=model, log_density=log_density, estimator=estimator, baseline=baseline
    )
    survey = Survey(problem, var_names, quantities)
    verdict, skeleton = survey.verdict, problem.runs.skeleton
    Advice.on(survey.answer).warn()

    blocked = survey.out_of_reach | verdict.where(causes.STUCK)
    if survey.of_means:
        blocked |= verdict.where(causes.NO_OVERLAP) & ~verdict.reliable_expectations
    else:
        blocked |= verdict.where(causes.NO_OVERLAP) | verdict.where(causes.BAD_BASELINE)
    draws: Array = np.full(len(skeleton), np.nan)
    equal, saving = draws, np.nan
    new = repairs(survey)[:1] if blocked.any() else []
    if not blocked.any():
        least = survey.least_sizes
        scaled = survey.sizes * max(survey.max_mcse**2 / variance, (least / survey.sizes).max())
        best = allot(_slopes(survey), scaled, least, variance)
        draws, equal = (np.ceil(sizes / survey.chains).astype(int) for sizes in (best, scaled))
        design, sizes = extend_design(survey, "minimax", 1)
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
    by_run = {"draws": draws, "equal_draws": equal, "chains": survey.chains}
    by_run["current_draws"] = (survey.sizes // survey.chains).astype(int)
    variables: dict[str, object] = {name: ("skeleton", array) for name, array in by_run.items()}
    variables |= {
        "new_point": ("hyperparameter", np.array(values, object if skeleton.labelled else float)),
        "new_point_saving": saving,
        "max_mcse": survey.max_mcse,
        "more_draws_help": not blocked.any(),
        "reason": np.array(reasons(*verdict.reason[blocked]), object),
    }
    coords = {"skeleton": np.arange(len(skeleton)), "hyperparameter": np.array(labels, object)}
    return xr.Dataset(variables, coords | skeleton.variables("skeleton"))


def _slopes(survey: Survey) -> Slopes:
    """Give the variances, and their derivatives, as a function of the runs' sizes."""
    estimator = survey.problem.estimator
    if estimator.stage1 is None and "draws" == estimator.weights == estimator.stage1_weights:
        return partial(survey.forecast.slopes, range(len(survey.sizes)))
    # The forecast is for the default estimator. For others, take the runs' weights as fixed.
    costs = survey.observed * survey.sizes
    return lambda sizes: (costs @ (1 / sizes), -costs / sizes**2)
