"""Stage 1 alone: Bayes factors and overlap among the skeleton points."""

import numpy as np
import xarray as xr

from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.stages import Stage
from pymc_multiis.engine.advice import advise
from pymc_multiis.engine.judge import judge_skeleton
from pymc_multiis.engine.pipeline import sound_runs
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.points.parsing import parse_point
from pymc_multiis.runs.runs import Runs
from pymc_multiis.text import label

_PAIR = ("skeleton", "other_skeleton")


def _coords(runs: Runs) -> dict[str, object]:
    scalars = {n: v for n, v in runs.skeleton.variables("skeleton").items() if v[1].ndim == 1}
    return {**dict.fromkeys(_PAIR, np.arange(len(runs))), **scalars}


def ratios(tree: object, baseline: object, estimator: Estimator | None) -> xr.Dataset:
    """Do the work of `MultiIS.ratios`."""
    runs = Runs.read(tree)
    start = None if baseline is None else parse_point(baseline, runs.skeleton, "baseline")
    analysis = Analysis(runs, None, estimator, start)
    if analysis.baseline_run is None:
        raise ValueError(
            f"The baseline {label(analysis.baseline)} is not a skeleton point. Choose one that is, "
            "or use sweep, which takes any baseline."
        )
    result = analysis.solved.ratios(analysis.baseline_run)
    verdict = judge_skeleton(analysis, analysis.baseline_run, result.variance_by_run)
    left_out = np.zeros(len(runs), bool)
    sound = sound_runs(analysis) if verdict.causes["bad_runs"].any() else analysis
    if sound is not analysis and sound.baseline_run is not None:
        other = sound.solved.ratios(sound.baseline_run)
        judged = judge_skeleton(sound, sound.baseline_run, other.variance_by_run)
        if judged.reliable.sum() > verdict.reliable.sum():
            left_out = ~np.isin(analysis.kept, sound.kept)
            result.cov_log_bf[left_out] = result.cov_log_bf[:, left_out] = np.nan
            result.cov_log_bf[left_out, left_out] = result.mcse_log_bf[left_out] ** 2
            result.cov_log_bf[np.ix_(sound.kept, sound.kept)] = other.cov_log_bf
            result.log_bf[sound.kept], result.mcse_log_bf[sound.kept] = (
                other.log_bf,
                other.mcse_log_bf,
            )
            for own, new in (
                (verdict.causes, judged.causes),
                (verdict.run_faults, judged.run_faults),
            ):
                for name, flags in new.items():
                    own[name] = own[name].copy()
                    own[name][sound.kept] = flags
    advise(analysis, runs.skeleton, verdict, left_out=left_out)
    arrays = {
        name: getattr(result, name) for name in ("log_bf", "mcse_log_bf", "cov_log_bf", "weights")
    }
    arrays |= {"reliable": verdict.reliable, "reason": verdict.reason}
    coords = _coords(runs) | runs.skeleton.variables("skeleton")
    return xr.Dataset({name: (_PAIR[: v.ndim], v) for name, v in arrays.items()}, coords)


def overlap(tree: object) -> xr.DataArray:
    """Do the work of `MultiIS.overlap`."""
    runs = Runs.read(tree)
    solution = Stage.pool(runs.stored_matrices()).natural
    matrix = solution.joint / solution.weights[:, None]
    return xr.DataArray(matrix, _coords(runs), _PAIR, name="overlap")
