"""The main job: Bayes factors and posterior summaries over a grid."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.analyses.spans import spans
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.results import Summaries
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.answer import Answer
from pymc_multiis.engine.evidence import Integrand
from pymc_multiis.engine.label import check_names, check_size, label_sweep
from pymc_multiis.engine.pipeline import answer
from pymc_multiis.engine.problem import Problem, interval_ends, open_problem
from pymc_multiis.engine.quantities import QuantityLike
from pymc_multiis.exceptions import ModelWarning, warn
from pymc_multiis.fallback import keeps_fallbacks
from pymc_multiis.formats import OTHER_REASON, SPANS
from pymc_multiis.model import taken_by
from pymc_multiis.model.base import LogDensity, ModelLike
from pymc_multiis.model.bounded import Bounds
from pymc_multiis.points.parsing import PointsLike, parse_points
from pymc_multiis.points.points import Points
from pymc_multiis.progress import progress
from pymc_multiis.runs.fits import common_sizes
from pymc_multiis.runs.runs import Runs
from pymc_multiis.scheduler import Executor, Work, check_executor


@keeps_fallbacks
@takes_fit
def sweep(
    fit: object,
    grid: PointsLike,
    *,
    model: ModelLike = None,
    log_density: LogDensity | None = None,
    var_names: str | Sequence[str] | None = None,
    quantities: Mapping[str, QuantityLike] | None = None,
    quantiles: Sequence[float] | None = None,
    baseline: object = None,
    evidence: bool = False,
    bounds: Bounds | None = None,
    normalised: str | Collection[str] = (),
    estimator: Estimator | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Estimate Bayes factors and posterior summaries at every point of a grid.

    Parameters
    ----------
    fit : fit or runs
        An ordinary fit in any form that `combine` takes, or runs from `sample`, `combine` or
        `refine`. An ordinary fit is one run, at the model's own values. An object that keeps a fit
        as ``.idata`` and its model as ``.model`` stands for both.
    grid : mapping, list of mappings or DataFrame
        A mapping from names to values is their product, sorted, with one dimension per name.
        The other forms are those points alone, along the dimension ``point``. A name is a
        ``pm.Data``, one of `hyperparameters`, or an argument of a function that builds the model.
        The name ``scenario`` takes a mapping from labels to changes, which need not share names.
    model : pymc.Model or callable, optional
        The model, a Bambi model, or a function from hyperparameters to one.
        Defaults to the enclosing context.
    log_density : callable, optional
        In place of a model, as in `combine`.
    var_names : str or list of str, optional
        The variables to summarise, as in ArviZ. ``[]`` gives Bayes factors alone. A random
        variable that the fit lacks, such as an observed one, is drawn given each draw.
    quantities : mapping, optional
        New names for further results. Each is an expression of the model's variables, a `derived`
        function of a fit, a DataArray with a value for each of the fit's draws, or a function
        ``(draws) -> array (n, ...)``, which gets any hyperparameters that it names as keywords. A
        result that is true or false is summarised as a probability.
    quantiles : sequence of float, optional
        By default the ends of ArviZ's configured interval, with equal tails. ``[]`` skips them.
    baseline : mapping, optional
        The point in the denominator of the Bayes factors. Defaults to the first skeleton point.
    evidence : bool
        Adds ``log_evidence`` and ``mcse_log_evidence``, for `bayes_factor`. A `log_density` must
        then be the whole density, likelihood and constants included, which nothing can check.
    bounds : mapping, optional
        For the evidence of a `log_density`, as in `evidence`.
    normalised : str or list of str, optional
        Potentials that are known to hold all their constants, as in `evidence`.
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

    Examples
    --------
    >>> found = pmi.sweep(fit, {"mu__sigma": [1, 2, 4]}, model=model)
    >>> found["mean/mu"].sel(mu__sigma=2)
    """
    check_executor(executor)
    typed = parse_points(grid, "grid", taken_by(model, log_density))
    # The size is checked from shapes alone first, since all else takes time for every point.
    stored = Runs.read(fit)
    sizes = common_sizes(stored.fits)
    named = [var_names] if isinstance(var_names, str) else var_names
    elements = sum(size for name, size in sizes.items() if named is None or name in named)
    check_size(len(typed), len(stored), elements, len(interval_ends(quantiles)) if elements else 0)

    with reweighting(len(typed), executor, progressbar) as work:
        problem = open_problem(
            stored,
            typed,
            model=model,
            log_density=log_density,
            estimator=estimator,
            baseline=baseline,
        )
        problem = problem.vouching_for(normalised).summarising(var_names, quantities, quantiles)
        integrand = Integrand.open(problem, bounds) if evidence else None
        found, at_baseline = answer_with_baseline(problem, typed, work)
    if integrand is None:
        Advice.on(found).warn()
        return labelled(found, typed, at_baseline)

    # A point is reliable only if its evidence is too.
    own = integrand.at(found, executor)
    found = replace(found, verdict=found.verdict | own.verdict)
    Advice.on(found).warn(**own.details)
    tree = labelled(found, typed, at_baseline)
    arrays = own.labelled(tree.to_dataset()["log_bf"])
    for name in ("log_evidence", "mcse_log_evidence"):
        tree[name] = arrays[name]
    tree["diagnostics"][OTHER_REASON] = arrays[OTHER_REASON]
    tree.attrs |= arrays.attrs
    return tree


@contextmanager
def reweighting(count: int, executor: Executor | None, progressbar: bool) -> Iterator[Work]:
    """Show the progress through `count` points, from before the model is read."""
    with progress("Reweighting", count, progressbar, forks=executor is not None) as advance:
        yield Work(executor, advance)
        # Points whose summaries were interpolated have not been counted.
        advance(count)


def answer_with_baseline(problem: Problem, typed: Points, work: Work) -> tuple[Answer, Summaries]:
    """Answer `problem`, whose points the user `typed`. Also give the summaries at the baseline."""
    quantities, points, count = problem.quantities, problem.points, len(problem.points)
    check_names(typed, quantities, bool(problem.probabilities))
    check_size(count, len(problem.runs), quantities.size, len(problem.probabilities))
    baseline = np.flatnonzero(points.matches(problem.baseline))[:1]
    if quantities.listed and not len(baseline):
        points, baseline = points.joined(Points.of([problem.baseline])), np.array([count])
    whole = answer(problem.at(points), work)
    return whole.take(slice(count)), whole.take(baseline).summaries


def labelled(found: Answer, typed: Points, at_baseline: Summaries) -> xr.DataTree:
    """Make the tree of a sweep, with the error of each mean's range over the grid."""
    tree = label_sweep(found, typed, at_baseline)
    if len(ranges := spans(found)):
        tree["diagnostics"].attrs[SPANS] = json.dumps(ranges.tolist())
    names, weighed = [q.name for q in found.problem.quantities.listed], tree["ess"] > 0
    if undefined := [name for name in names if (tree["mean"][name].isnull() & weighed).any()]:
        warn(
            f"{undefined} are NaN or infinite for some draws, so their summaries are NaN. Define "
            "them for every draw, or leave them out.",
            ModelWarning,
        )
    return tree
