"""Stage 1 alone: Bayes factors and overlap among the skeleton points."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.stages import Stage
from pymc_multiis.reweighting.analysis import Analysis
from pymc_multiis.reweighting.verdict import judge_skeleton
from pymc_multiis.sampling.runs import Runs
from pymc_multiis.text import label

_PAIR = ("skeleton", "other_skeleton")


def _coords(runs: Runs) -> dict[str, Any]:
    scalars = {n: ("skeleton", v) for n, v in runs.skeleton.values.items() if v.ndim == 1}
    return dict.fromkeys(_PAIR, np.arange(len(runs))) | scalars


def ratios(tree: Any, baseline: Any, estimator: Estimator | None) -> xr.Dataset:
    """Do the work of `MultiIS.ratios`."""
    runs = Runs.read(tree)
    analysis = Analysis(runs, None, estimator, baseline)
    if analysis.baseline_run is None:
        raise ValueError(
            f"The baseline {label(analysis.baseline)} is not a skeleton point. Choose one that is, "
            "or use sweep, which takes any baseline."
        )
    result = analysis.engine.ratios(analysis.baseline_run)
    verdict = judge_skeleton(analysis, analysis.baseline_run, result.variance_by_run)
    verdict.warn()
    arrays = {
        name: getattr(result, name) for name in ("log_bf", "mcse_log_bf", "cov_log_bf", "weights")
    }
    arrays |= {"reliable": verdict.reliable, "reason": verdict.reason}
    coords = _coords(runs) | runs.skeleton.variables("skeleton")
    return xr.Dataset({name: (_PAIR[: v.ndim], v) for name, v in arrays.items()}, coords)


def overlap(tree: Any) -> xr.DataArray:
    """Do the work of `MultiIS.overlap`."""
    runs = Runs.read(tree)
    solution = Stage.pool(runs.stored_matrices()).natural
    matrix = solution.joint / solution.weights[:, None]
    return xr.DataArray(matrix, _coords(runs), _PAIR, name="overlap")
