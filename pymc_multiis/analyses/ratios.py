"""Stage 1 alone: Bayes factors and overlap among the skeleton points."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.results import Ratios
from pymc_multiis.core.stages import Stage
from pymc_multiis.diagnostics.causes import RUN_FAULTS
from pymc_multiis.diagnostics.verdict import Verdict
from pymc_multiis.display.plots import draw_overlap
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.judge import judge_ratios
from pymc_multiis.engine.solved_runs import SolvedRuns, run_at
from pymc_multiis.points.parsing import parse_point
from pymc_multiis.runs.runs import Runs
from pymc_multiis.text import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAIR = ("skeleton", "other_skeleton")


def _coords(runs: Runs) -> dict[str, object]:
    scalars = {n: v for n, v in runs.skeleton.variables("skeleton").items() if v[1].ndim == 1}
    return {**dict.fromkeys(_PAIR, np.arange(len(runs))), **scalars}


def ratios(
    fit: object, *, baseline: object = None, estimator: Estimator | None = None
) -> xr.Dataset:
    """Estimate the Bayes factors among the skeleton points. This needs no model.

    Parameters
    ----------
    fit : runs
        From `sample`, `combine` or `refine`.
    baseline : mapping, optional
        A skeleton point. Defaults to the first.
    estimator : Estimator, optional

    Returns
    -------
    xarray.Dataset
        ``log_bf``, ``mcse_log_bf``, ``cov_log_bf``, the stage 1 ``weights``, ``reliable`` and
        ``reason``, over ``skeleton``.

    Examples
    --------
    >>> pmi.summary(pmi.ratios(runs))
    """
    runs = Runs.read(fit)
    start = runs.skeleton[0]
    if baseline is not None:
        start = parse_point(baseline, runs.skeleton, "baseline")
    if (run := run_at(runs.skeleton, start)) is None:
        raise ValueError(
            f"The baseline {label(start)} is not a skeleton point. Choose one that is, or use "
            "sweep, which takes any baseline."
        )
    given = SolvedRuns.of(runs, None, estimator, start)
    result, left_out = given.solved.ratios(run), np.zeros(len(runs), bool)
    verdict, faulty = judge_ratios(given, run, result), given.faulty
    if verdict.where(*RUN_FAULTS).any() and faulty.any() and not faulty.all():
        sound = given.without(faulty, start)
        if (run := run_at(sound.skeleton, start)) is not None:
            other = sound.solved.ratios(run)
            judged = judge_ratios(sound, run, other)
            if judged.reliable.sum() > verdict.reliable.sum():
                result, left_out = _overridden(result, other, faulty), faulty
                order = np.argsort(np.concatenate([np.flatnonzero(faulty), sound.kept]))
                verdict = Verdict.join([verdict.take(faulty), judged]).take(order)
    replace(Advice.on_runs(given, verdict, start, runs.effects), left_out=left_out).warn()
    arrays = {n: getattr(result, n) for n in ("log_bf", "mcse_log_bf", "cov_log_bf", "weights")}
    arrays |= {"reliable": verdict.reliable, "reason": verdict.reason}
    coords = _coords(runs) | runs.skeleton.variables("skeleton")
    return xr.Dataset({name: (_PAIR[: v.ndim], v) for name, v in arrays.items()}, coords)


def _overridden(of_all: Ratios, of_sound: Ratios, faulty: Array) -> Ratios:
    """Take the sound runs' ratios from those runs alone. How the others covary is then unknown."""
    log_bf, mcse = of_all.log_bf.copy(), of_all.mcse_log_bf.copy()
    log_bf[~faulty], mcse[~faulty] = of_sound.log_bf, of_sound.mcse_log_bf
    covariance = np.full(of_all.cov_log_bf.shape, np.nan)
    np.fill_diagonal(covariance, mcse**2)
    covariance[np.ix_(~faulty, ~faulty)] = of_sound.cov_log_bf
    return replace(of_all, log_bf=log_bf, mcse_log_bf=mcse, cov_log_bf=covariance)


def overlap(fit: object) -> xr.DataArray:
    """Measure how much the runs overlap. This needs no model.

    Parameters
    ----------
    fit : runs
        From `sample`, `combine` or `refine`.

    Returns
    -------
    xarray.DataArray
        The chance that a draw at each ``skeleton`` point is taken for one from each
        ``other_skeleton`` run. Rows sum to 1.

    Examples
    --------
    >>> pmi.summary(pmi.overlap(runs))
    """
    runs = Runs.read(fit)
    solution = Stage.pool(runs.stored_matrices()).natural
    matrix = solution.joint / solution.weights[:, None]
    return xr.DataArray(matrix, _coords(runs), _PAIR, name="overlap")


def plot_overlap(runs: xr.DataTree, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the overlap among runs. Blocks with nothing between them show a gap in the skeleton.

    Only the runs' own draws count here. A sweep can link runs across a gap by moving or adding
    draws, so sample more only if its verdict asks for that.

    Parameters
    ----------
    runs : xarray.DataTree
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> pmi.plot_overlap(runs)
    """
    return draw_overlap(Runs.read(runs).skeleton, overlap(runs).values, ax)
