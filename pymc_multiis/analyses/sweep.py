"""The main job: Bayes factors and posterior summaries over a grid."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_multiis import compat
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.expectations import QuantityValues
from pymc_multiis.engine.estimate import Request
from pymc_multiis.engine.evidence import Anchors
from pymc_multiis.engine.label import check_names, check_size, sweep_tree
from pymc_multiis.engine.pipeline import Answer, answer
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.engine.quantities import select
from pymc_multiis.engine.spans import spans
from pymc_multiis.exceptions import ModelWarning, warn
from pymc_multiis.model import LogDensity, taken_by
from pymc_multiis.model.base import ModelLike
from pymc_multiis.model.bounded import Bounds
from pymc_multiis.points.parsing import PointsLike, numbers, parse_points
from pymc_multiis.points.points import Points
from pymc_multiis.progress import progress
from pymc_multiis.runs.fits import common_sizes
from pymc_multiis.runs.runs import Runs
from pymc_multiis.scheduler import Executor, check_executor


def sweep(
    fit: object,
    grid: PointsLike,
    *,
    model: ModelLike = None,
    log_density: LogDensity | None = None,
    var_names: str | Sequence[str] | None = None,
    quantities: Mapping[str, Callable[..., ArrayLike]] | None = None,
    quantiles: Sequence[float] | None = None,
    baseline: object = None,
    evidence: bool = False,
    bounds: Bounds | None = None,
    estimator: Estimator | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Estimate Bayes factors and posterior summaries at every point of a grid.

    Parameters
    ----------
    fit : fit or runs
        An ordinary fit in any form that `combine` takes, or runs from `sample`, `combine` or
        `refine`. An ordinary fit is one run, at the model's own values.
    grid : mapping, list of mappings or DataFrame
        A mapping from names to values is their product, sorted, with one dimension per name.
        The other forms are those points alone, along the dimension ``point``. A name is a
        ``pm.Data``, one of `hyperparameters`, or an argument of a function that builds the model.
    model : pymc.Model or callable, optional
        The model, a Bambi model, or a function from hyperparameters to one.
        Defaults to the enclosing context.
    log_density : callable, optional
        In place of a model, as in `combine`.
    var_names : str or list of str, optional
        The variables to summarise, as in ArviZ. ``[]`` gives Bayes factors alone.
    quantities : mapping, optional
        New names for functions ``(draws) -> array (n, ...)``. One that also takes keyword
        arguments gets the hyperparameters.
    quantiles : sequence of float, optional
        By default the ends of ArviZ's configured interval, with equal tails. ``[]`` skips them.
    baseline : mapping, optional
        The point in the denominator of the Bayes factors. Defaults to the first skeleton point.
    evidence : bool
        Adds ``log_evidence`` and ``mcse_log_evidence``, for `bayes_factor`. A `log_density` must
        then be the whole density, likelihood and constants included, which nothing can check.
    bounds : mapping, optional
        For the evidence of a `log_density`, as in `evidence`.
    estimator : Estimator, optional
    executor : distributed.Client or concurrent.futures.Executor, optional
        Works on blocks of the grid in parallel.
    progressbar : bool

    Returns
    -------
    xarray.DataTree
        ``log_bf``, ``mcse_log_bf``, ``ess``, ``pareto_k``, ``extrapolated``, ``reliable`` and
        ``reason`` at the root; the groups ``mean``, ``sd``, ``quantile`` and ``change`` (the
        mean less the baseline's), each with its ``mcse_`` twin; ``baseline_mean``, ``baseline_sd``
        and ``baseline_quantile``; and ``skeleton``, ``variance`` and ``diagnostics``.
    """
    check_executor(executor)
    typed = parse_points(grid, "grid", taken_by(model, log_density))
    # The size is checked from shapes alone first, since all else takes time for every point.
    stored = Runs.read(fit)
    sizes = common_sizes(stored.fits)
    named = [var_names] if isinstance(var_names, str) else var_names
    elements = sum(size for name, size in sizes.items() if named is None or name in named)
    check_size(len(typed), len(stored), elements, len(interval_ends(quantiles)) if elements else 0)

    analysis, points = Analysis.open(
        stored, typed, model=model, log_density=log_density, estimator=estimator, baseline=baseline
    )
    selection = select(analysis, analysis.effects(points).deterministics, var_names, quantities)
    request = Request(selection, interval_ends(quantiles) if selection.quantities else [])
    anchors = Anchors(analysis, bounds) if evidence else None
    tree, found = sweep_points(
        analysis, typed, points, request, executor=executor, progressbar=progressbar
    )
    found.warn(points)
    if anchors is not None:
        anchors.add_to(tree, points, found, executor)
    return tree


def sweep_points(
    analysis: Analysis,
    typed: Points,
    points: Points,
    request: Request,
    *,
    executor: Executor | None,
    progressbar: bool,
) -> tuple[xr.DataTree, Answer]:
    """Answer at `points`, and label the results as `typed`."""
    selection, count = request.selection, len(points)
    check_names(typed, selection, bool(request.probabilities))
    check_size(count, len(analysis.runs), selection.size, len(request.probabilities))
    at_baseline = np.flatnonzero(points.matches(analysis.baseline))[:1]
    if selection.quantities and not len(at_baseline):
        points, at_baseline = points.joined(Points.of([analysis.baseline])), np.array([count])
    with progress("Reweighting", len(points), progressbar) as advance:
        whole = answer(analysis, points, request, executor, advance)
    found = whole.take(slice(count))
    there = whole.take(at_baseline).summaries
    tree = sweep_tree(analysis, typed, request, found, there, spans(found, points, request))
    weighed = tree["ess"] > 0
    undefined = [
        q.name for q in selection.quantities if (tree["mean"][q.name].isnull() & weighed).any()
    ]
    if undefined:
        warn(
            f"{undefined} are NaN or infinite for some draws, so their summaries are NaN. Define "
            "them for every draw, or leave them out.",
            ModelWarning,
        )
    return tree, found


def interval_ends(quantiles: Sequence[float] | None) -> list[float]:
    """Check `quantiles`. By default they are the ends of ArviZ's configured interval."""
    if quantiles is None:
        inside = compat.interval_probability()
        return [round((1 - inside) / 2, 12), round((1 + inside) / 2, 12)]
    listed = np.unique(numbers(quantiles, "quantiles")).tolist()
    return QuantityValues(np.zeros((0, 1)), listed).probabilities
