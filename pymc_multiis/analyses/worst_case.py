"""The range of a result when the widths of all priors move at once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.analyses.extremes import Aim, Box, estimates
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.diagnostics import causes
from pymc_multiis.diagnostics.verdict import Spoils
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.quantities import QuantityLike
from pymc_multiis.exceptions import WeightWarning, warn
from pymc_multiis.fallback import keeps_fallbacks
from pymc_multiis.model.base import ModelLike
from pymc_multiis.progress import progress
from pymc_multiis.text import Names, as_code

_ENDS = ("lowest", "highest")


@keeps_fallbacks
@takes_fit
def worst_case(
    fit: object,
    of: str | QuantityLike,
    *,
    widths: Sequence[float] = (0.5, 2),
    priors: Names = None,
    quantile: float | None = None,
    quantities: Mapping[str, QuantityLike] | None = None,
    by_element: bool = False,
    model: ModelLike = None,
    estimator: Estimator | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Find the lowest and highest value of a result when every prior's width is free.

    This is a search, and not a proof: it may miss a more extreme combination. A third of the draws
    serve the search, and the others the estimate.

    Parameters
    ----------
    fit : fit or runs
        As in `sweep`.
    of : str or quantity
        As in `tipping_points`: a scalar, an element such as ``"theta[2]"``, or a quantity.
    widths : (float, float)
        The least and the most that each prior's width is multiplied by.
    priors, by_element
        As in `screen`. A flat prior stays flat.
    quantile : float, optional
        Follows this quantile of `of`, in place of its mean.
    quantities, model, estimator, progressbar
        As in `sweep`.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``mcse``, ``reliable`` and ``reason`` over ``end``, which is "lowest" or
        "highest", and the ``width`` of each ``prior`` there.

    Examples
    --------
    >>> pmi.summary(pmi.worst_case(fit, "mu", quantile=0.025, model=model))
    """
    with progress("Searching", None, progressbar, forks=False):
        box = Box.open(fit, model, widths, priors, by_element, estimator)
        box = replace(box, problem=box.problem.following(of, quantities, quantile))
        aims = [Aim(0, sign, next(iter(box.problem.probabilities), None)) for sign in (-1, 1)]
        found, chosen = box.extremes(aims)
    estimate, mcse = estimates(found, aims)
    verdict = found.verdict.only(Spoils.SUMMARIES)
    verdict = verdict.adding(causes.UNDEFINED, verdict.reliable & ~np.isfinite(estimate))
    advice = replace(Advice.on(found), verdict=verdict, given=box.problem.given)
    advice.warn_of_runs()
    others = [causes.STORED_VALUES, causes.MISSED_MODE, causes.ROUNDED_MASS, causes.UNDEFINED]
    advice.warn_of(others)
    for i in np.flatnonzero(~verdict.reliable & ~verdict.where(*causes.RUN_FAULTS, *others)):
        point = {f"{name}__width": w for name, w in zip(box.priors, chosen[i], strict=True)}
        warn(
            f"The {_ENDS[i]} value is out of this fit's reach: {verdict.reason[i]}. Narrow the "
            f"widths, or sample there with runs = pmi.refine(fit, [{as_code(point)}]).",
            WeightWarning,
        )
    arrays = {
        "estimate": estimate,
        "mcse": mcse,
        "reliable": verdict.reliable,
        "reason": verdict.reason,
    }
    return xr.Dataset(
        {name: ("end", values) for name, values in arrays.items()}
        | {"width": (("end", "prior"), chosen)},
        {"end": np.array(_ENDS, object), "prior": np.array(box.priors, object)},
        {"of": of if isinstance(of, str) else ""} | ({"note": box.note} if box.note else {}),
    )
