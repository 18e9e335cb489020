"""Sampling until a grid is reliable and precise enough."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import cast

import numpy as np
import xarray as xr

from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.core.arrays import Array, Seed
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.design.criteria import CRITERIA
from pymc_multiis.design.steps import Step, central_baseline, first_step, next_step
from pymc_multiis.design.survey import Survey, check_target
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.quantities import QuantityLike
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.exceptions import SearchWarning, warn
from pymc_multiis.fallback import keeps_fallbacks
from pymc_multiis.model import find_source, make_density, taken_by
from pymc_multiis.model.base import ModelLike, check_effect
from pymc_multiis.points.parsing import PointsLike, one_point, parse_point, parse_points
from pymc_multiis.points.points import Points
from pymc_multiis.progress import progress
from pymc_multiis.runs.adopt import provenance
from pymc_multiis.runs.fits import read_fit
from pymc_multiis.runs.opening import open_runs, whole_grid
from pymc_multiis.runs.runs import Runs
from pymc_multiis.sampling.sample import Campaign
from pymc_multiis.scheduler import Executor
from pymc_multiis.text import select_names

# A refinement that has not ended after this many steps is making little progress.
_MAX_STEPS = 30
# The shortest chain that is worth sampling.
_MIN_LENGTH = 50
# Better points may beat a forecast, but not by this factor.
_SURELY = 2.0
_SHORTFALLS = (
    "Errors fall with the root of the draws, so the target takes about {:,.0f}. Raise max_draws "
    "or target_mcse.",
    "The posterior moves so fast that linking the runs takes {:,.0f} draws or more. Raise "
    "max_draws, narrow the grid, or give var_names, since means need no link.",
)


@keeps_fallbacks
@takes_fit
def refine(
    runs: object,
    grid: PointsLike,
    target_mcse: float | None = None,
    *,
    max_draws: int = 1_000_000,
    model: ModelLike = None,
    var_names: str | Sequence[str] | None = None,
    quantities: Mapping[str, QuantityLike] | None = None,
    baseline: object = None,
    criterion: str = "minimax",
    estimator: Estimator | None = None,
    random_seed: Seed = None,
    store: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    **sample_kwargs: object,
) -> xr.DataTree:
    """Add skeleton points and draws until every grid point is reliable and meets a target.

    Parameters
    ----------
    runs : fit, runs or None
        An ordinary fit or runs to build on, whose draws are kept and left unchanged. None starts
        from a small space-filling design, and makes a well-estimated point the first of the
        skeleton, and so the default baseline.
    grid : mapping, list of mappings or DataFrame
        As in `sweep`.
    target_mcse : float, optional
        The largest acceptable MCSE of the log Bayes factor. Without it, any reliable one will do.
    max_draws : int
        The budget: draws over all runs and chains, with those in `runs` and without tuning.
    model, random_seed, store, executor, progressbar
        As in `sample`.
    var_names, quantities
        With either, the target applies to these means, not to the log Bayes factor.
    baseline : mapping, optional
        The baseline that the target is for. Defaults to the first skeleton point.
    criterion : {"minimax", "sequential", "space_filling", "entropy"}
        How new points are chosen (Roy and Evangelou).
    estimator : Estimator, optional
        The one that the sweep will use.
    **sample_kwargs
        As in ``pm.sample``. `draws` is the length of the shortest chains: by default 500, or that
        of the chains in `runs` if they are longer.

    Returns
    -------
    xarray.DataTree
        New runs. Further draws at a point form a further run there. The root's ``step_*``
        variables record each step.

    Warns
    -----
    SearchWarning
        As soon as the budget is sure not to suffice, or if the runs have a fault that sampling
        cannot remove.

    Examples
    --------
    >>> pmi.refine(fit, {"mu__sigma": [0.2, 1]}, model=model, random_seed=3)
    """
    target = np.inf if target_mcse is None else check_target(target_mcse)
    if estimator is not None and not isinstance(estimator.stage1, float | None):
        raise ValueError("refine grows one set of runs. Give stage1 a fraction, or leave it out.")
    length_given = "draws" in sample_kwargs
    length = cast(float, sample_kwargs.pop("draws", 500))
    if criterion not in CRITERIA:
        raise ValueError(f"criterion={criterion!r} is unknown. Choose from {list(CRITERIA)}.")
    if not all(isinstance(n, Real) and float(n) >= _MIN_LENGTH for n in (length, max_draws)):
        raise ValueError(f"draws and max_draws must each be one number, {_MIN_LENGTH} or more.")
    if "log_density" in sample_kwargs:
        raise TypeError("refine samples, so it needs model=. With a log_density, use plan.")
    points = parse_points(grid, "grid", taken_by(model, None))
    given = None if runs is None else Runs.read(runs)
    source = find_source(model, None, None if given is None else provenance(given.fits))
    if given is not None:
        typed = [points] if baseline is None else [points, one_point(baseline, "baseline")]
        given, density = open_runs(given, typed, source, None)
        points = whole_grid(points, given.skeleton, source)
    known = points if given is None else given.skeleton
    baseline = None if baseline is None else parse_point(baseline, known, "baseline", points)
    start = first_step(points, baseline, 0).points if given is None else list(known)
    if given is None:
        density = make_density(model, None, start)
    density.check_domain(list(points))
    check_effect(density, [*start, *points], None)
    layout = density.layout()
    assert layout is not None
    named = [*layout.shapes, *layout.deterministics]
    assert source is not None
    select_names(var_names, [*named, *source.unsampled(start[0])])
    if given is not None and not set(named) <= set(given.draws):
        sample_kwargs.setdefault("var_names", [name for name in named if name in given.draws])

    campaign = Campaign(density, random_seed, store, executor, sample_kwargs)
    chains = cast(int, campaign.options["chains"])
    pilot = int(length) * chains
    if given is not None and not length_given:
        # The user judged the length that this model needs, and a shorter run may not converge.
        pilot = max(pilot, chains * min(draws for _, draws in given.shapes))
    step: Step | None = first_step(points, baseline, pilot)
    if given is not None:
        campaign.fits, campaign.points = list(map(read_fit, given.fits)), list(given.skeleton)
        step = Step("given", [], np.zeros(0))
    may_move_baseline = given is None and baseline is None
    record: list[tuple[str, int, int, float, int]] = []
    shortfall = ""
    spent = 0 if given is None else given.draws.size

    with progress("Refining", None, progressbar) as advance:
        while step is not None and len(record) < _MAX_STEPS:
            lengths = _affordable(step.sizes, max_draws - spent, chains, pilot, bool(record))
            if step.foreseen and spent + step.foreseen > _SURELY * max_draws:
                shortfall = _SHORTFALLS[step.action == "bridge"].format(spent + step.foreseen)
                break
            if step.points and not lengths.any():
                if not record:
                    raise ValueError(f"max_draws={max_draws} cannot pay for a start. Raise it.")
                break
            chosen = [point for point, n in zip(step.points, lengths, strict=True) if n]
            campaign.extend(chosen, lengths[lengths > 0].tolist(), advance)
            if step.action == "move baseline":
                first = int(np.argmax(Points.of(campaign.points).matches(step.points[0])))
                campaign.fits.insert(0, campaign.fits.pop(first))
                campaign.points.insert(0, campaign.points.pop(first))
            tree = campaign.runs()
            with campaign.keeping(tree):
                stored = replace(
                    Runs.read(tree), layout=layout, skeleton=Points.of(campaign.points)
                )
                origin = stored.skeleton[0] if baseline is None else baseline
                solved = SolvedRuns.of(stored, density, estimator, origin)
                survey = Survey(
                    Problem(solved, density, points, origin, source), var_names, quantities
                )
                verdict, spent = survey.verdict, int(survey.sizes.sum())
                good = verdict.reliable_expectations if survey.of_means else verdict.reliable
                record.append((step.action, len(survey.sizes), spent, survey.max_mcse, sum(~good)))
                advance(0, f"{sum(~good)} unreliable, largest MCSE {survey.max_mcse:.3g}")
                step = next_step(survey, target, criterion, pilot)
                if step is not None and step.action in ("grow", "sharpen") and may_move_baseline:
                    may_move_baseline = False
                    if not survey.of_means and (better := central_baseline(survey)) is not None:
                        step = Step("move baseline", [better], np.array([pilot]))

    _, _, _, reached, unreliable = record[-1]
    if reached > target or unreliable:
        reasons = sorted({part for text in verdict.reason[~good] for part in text.split("; ")})
        state = f"{unreliable} point(s) are unreliable{f' {reasons}' if reasons else ''}"
        if target < np.inf:
            state = (
                f"the largest MCSE is {reached:.3g} against a target of {target:.3g}, and {state}"
            )
        cause, remedy = "The budget ran out", "Refine again with more max_draws."
        if step is None:
            cause, remedy = "Sampling cannot mend these runs", "Sweep them for the remedy."
        elif shortfall:
            cause, remedy = "Stopped before the budget ran out, since it will not do", shortfall
        elif len(record) == _MAX_STEPS:
            cause = f"Stopped after {_MAX_STEPS} steps, the most that one call takes"
            remedy = "Refine these runs again to go on, with more draws= for larger steps."
        warn(f"{cause}, at {spent:,} draws: {state}. {remedy}", SearchWarning)
    names = ("action", "runs", "draws", "max_mcse", "unreliable")
    for name, column in zip(names, zip(*record, strict=True), strict=True):
        values = np.array(column, object if name == "action" else None)
        tree[f"step_{name}"] = xr.DataArray(values, dims="refine_step")
    return tree


def _affordable(sizes: Array, room: float, chains: int, pilot: int, may_drop: bool) -> Array:
    """Give chain lengths within the budget, with 0 for runs that would be too short to use."""
    lengths = np.ceil(sizes / chains)
    while lengths.any() and lengths.sum() * chains > room:
        scaled = np.floor(lengths * max(room, 0) / (lengths.sum() * chains))
        if scaled[lengths > 0].min() >= (pilot / chains if may_drop else _MIN_LENGTH):
            lengths = scaled
        else:
            lengths[np.argmin(np.where(lengths > 0, lengths, np.inf)) if may_drop else ...] = 0
    return np.asarray(lengths.astype(int))
