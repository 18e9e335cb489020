"""The results without each study, site or patient."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.analyses.sweep import reweighting
from pymc_multiis.core.arrays import Array, Seed
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.diagnostics import causes
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.answer import Answer
from pymc_multiis.engine.label import check_names, check_size, label_sweep
from pymc_multiis.engine.leaving.groups import Groups
from pymc_multiis.engine.pipeline import answer
from pymc_multiis.engine.problem import Problem, open_problem
from pymc_multiis.engine.quantities import QuantityLike
from pymc_multiis.exceptions import WeightWarning, warn
from pymc_multiis.fallback import keeps_fallbacks
from pymc_multiis.formats import LEFT_OUT
from pymc_multiis.model import taken_by
from pymc_multiis.model.base import ModelLike, Scenario
from pymc_multiis.points.parsing import PointsLike, parse_points
from pymc_multiis.points.points import Points
from pymc_multiis.progress import progress
from pymc_multiis.runs.fits import read_fit
from pymc_multiis.runs.runs import Runs
from pymc_multiis.sampling.sample import Campaign
from pymc_multiis.scheduler import Work
from pymc_multiis.text import Names

if TYPE_CHECKING:
    from pymc_multiis.engine.leaving.answering import Part

# The label of the point that has all the data.
_NOTHING = Scenario.of("(nothing)", None)
# What sampling at a point can mend.
_OUT_OF_REACH = (*causes.OF_WEIGHTS, causes.NO_OVERLAP, causes.UNCOVERED_SUPPORT)


@keeps_fallbacks
@takes_fit
def leave_out(
    fit: object,
    by: object = None,
    *,
    observed: Names = None,
    grid: PointsLike | None = None,
    refit: bool = False,
    model: ModelLike = None,
    var_names: Names = None,
    quantities: Mapping[str, QuantityLike] | None = None,
    quantiles: Sequence[float] | None = None,
    estimator: Estimator | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **sample_kwargs: object,
) -> xr.DataTree:
    """Leave out each observation or group in turn, and see what moves.

    Parameters
    ----------
    fit : fit or runs
        As in `sweep`.
    by : str, array or mapping, optional
        What is left out together. By default, each observation by itself. Otherwise a dimension, a
        column of Bambi's data, one label for each observation, or a mapping from labels to masks
        that are true for the observations to leave out.
    observed : str or list of str, optional
        The observed variable that loses data, if there are several. It may be a Potential that has
        one term for each observation. Several variables lose the same labels.
    grid : mapping, list of mappings or DataFrame, optional
        Other priors, as in `sweep`. Each is crossed with everything that is left out.
    refit : bool
        Samples the model again wherever the answer from the fit stays unreliable.
    model, quantities, quantiles, estimator, progressbar
        As in `sweep`.
    var_names : str or list of str, optional
        As in `sweep`. The default leaves out the groups' own effects, and values for each row.
    random_seed, **sample_kwargs
        For `refit`, as in `sample`.

    Returns
    -------
    xarray.DataTree
        A sweep over ``left_out``, whose ``change`` is from the whole data under the fitted priors.
        The root also has ``elpd`` and ``mcse_elpd``: the log density of what was left out, given
        the rest. ``elpd_total`` is their sum, with its Monte Carlo error ``mcse_elpd_total``, and
        ``se_elpd_total`` for the sampling of the groups, as ``az.loo`` gives it.

    Examples
    --------
    >>> pmi.summary(pmi.leave_out(fit, "day", model=model), "mu")
    """
    if sample_kwargs and not refit:
        raise TypeError(
            f"leave_out takes {list(sample_kwargs)} only with refit=True, for pm.sample."
        )
    priors = Points({}, {}) if grid is None else parse_points(grid, "grid", taken_by(model, None))
    if LEFT_OUT in priors.names:
        raise ValueError(f"A hyperparameter cannot be called {LEFT_OUT!r} here. Rename it.")
    given = Runs.read(fit)
    # Without a grid, the priors are those of the first run, which is the baseline.
    fitted = given.skeleton.take([0]) if grid is None and given.labels is not None else priors
    whole = Points(fitted.values | {LEFT_OUT: np.array([_NOTHING] * len(priors), object)})

    def opened(runs: object) -> Problem:
        return open_problem(runs, whole, model=model, log_density=None, estimator=estimator)

    problem = opened(given)
    labels, groups = _groups(problem, by, observed)
    typed = _crossed(priors, labels)
    with reweighting(len(typed), None, progressbar) as work:
        found, parts = _answered(problem, groups, typed, (var_names, quantities, quantiles), work)
    if refit and (far := _out_of_reach(found)).any():
        runs = _refitted(problem, found.points.take(far), random_seed, progressbar, sample_kwargs)
        with reweighting(len(typed), None, progressbar) as work:
            asked = var_names, quantities, quantiles
            found, parts = _answered(opened(runs), groups, typed, asked, work)

    advice = replace(Advice.on(found), points=typed)
    if (far := _out_of_reach(found)).any():
        remedy = (
            "Reparameterise, or sample more draws" if refit else "To sample those, give refit=True"
        )
        why = "which often means that those data matter"
        if found.verdict.where(causes.FAILED_SEARCH).any():
            why = f"since {causes.FAILED_SEARCH.reason}, as the attribute 'fallbacks' explains"
        warn(
            f"{far.sum()} of {len(far)} results are out of this fit's reach "
            f"({typed.describe(far)}), {why}. {remedy}.",
            WeightWarning,
        )
    replace(advice, verdict=found.verdict.without(*_OUT_OF_REACH)).warn()
    problem = found.problem
    at_baseline = answer(problem.at(Points.of([problem.baseline]))).summaries
    tree = label_sweep(found, typed, at_baseline)
    return _with_elpd(tree, parts, typed, priors)


def _groups(problem: Problem, by: object, observed: Names) -> tuple[pd.Index, Groups]:
    """Read what is to be left out."""
    from pymc_multiis.model.checked import CheckedDensity
    from pymc_multiis.model.graphs.rewriting import graph_work
    from pymc_multiis.model.observations import group, observations

    density, point = problem.density, problem.baseline
    assert isinstance(density, CheckedDensity)
    assert problem.source is not None
    found = observations(density, point, problem.runs.draws, observed)
    with graph_work():
        labels, members = group(by, found, density.setting(point).model, problem.source.table)
    return labels, Groups(found, list(labels.astype(str)), members)


def _crossed(priors: Points, labels: pd.Index) -> Points:
    """Cross the points of the grid with the labels, which vary fastest."""
    native = isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iufM"
    own = labels.values if native else np.array(list(labels.astype(str)), object)
    values = {name: column.repeat(len(own), axis=0) for name, column in priors.values.items()}
    values[LEFT_OUT] = np.tile(np.array(list(labels.astype(str)), object), len(priors))
    return Points(values, None if priors.axes is None else priors.axes | {LEFT_OUT: own})


def _answered(
    problem: Problem,
    groups: Groups,
    typed: Points,
    asked: tuple[Names, Mapping[str, QuantityLike] | None, Sequence[float] | None],
    work: Work,
) -> "tuple[Answer, list[list[Part]]]":
    """Answer every group under each prior. Also give the parts of the answer, prior by prior."""
    from pymc_multiis.engine.leaving.answering import answer_without
    from pymc_multiis.engine.leaving.likelihoods import Likelihoods

    likelihoods = Likelihoods(problem, groups)
    redrawn, mostly = likelihoods.redrawn()
    assert problem.source is not None
    hidden = {*mostly, *problem.source.by_row(problem.baseline)}
    problem = problem.summarising(*asked, moving=redrawn, hidden=hidden)
    check_names(typed, problem.quantities, bool(problem.probabilities))
    check_size(len(typed), len(problem.runs), problem.quantities.size, len(problem.probabilities))
    parts = list(answer_without(replace(likelihoods, problem=problem), redrawn, work))
    places = [i * len(groups) + part.groups for i, own in enumerate(parts) for part in own]
    points = problem.points.take(np.arange(len(parts)).repeat(len(groups)))
    points = Points(points.values | {LEFT_OUT: np.tile(groups.scenarios, len(parts))})
    answers = [part.found for own in parts for part in own]
    return Answer.gather(problem.at(points), places, answers), parts


def _out_of_reach(found: Answer) -> Array:
    others = causes.MISSED_MODE, causes.STORED_VALUES, causes.IMPROPER_POSTERIOR
    spoilt = found.verdict.where(*causes.RUN_FAULTS, *others)
    return np.asarray(found.verdict.where(*_OUT_OF_REACH) & ~spoilt)


def _refitted(
    problem: Problem, points: Points, seed: Seed, progressbar: bool, options: dict[str, object]
) -> xr.DataTree:
    """Sample at `points`, by default as long as the fit, and add those runs to the given ones."""
    runs, options = problem.runs, dict(options)
    assert runs.layout is not None
    length = int(options.pop("draws", runs.shapes[0][1]))  # type: ignore[call-overload]
    options.setdefault("chains", max(2, runs.shapes[0][0]))
    options.setdefault("var_names", [n for n in runs.layout.deterministics if n in runs.draws])
    campaign = Campaign(
        problem.density, runs.draws.seed if seed is None else seed, None, None, options
    )
    campaign.fits, campaign.points = list(map(read_fit, runs.fits)), list(runs.skeleton)
    with progress("Refitting", len(points), progressbar) as advance:
        campaign.extend(list(points), [length] * len(points), advance)
    return campaign.runs()


def _with_elpd(
    tree: xr.DataTree, parts: "list[list[Part]]", typed: Points, priors: Points
) -> xr.DataTree:
    """Add each group's log predictive density, and their total under each prior."""
    elpd, mcse = np.empty((2, len(parts), len(typed) // len(parts)))
    for i, own in enumerate(parts):
        for part in own:
            elpd[i, part.groups], mcse[i, part.groups] = part.elpd, part.mcse()
    like = tree.to_dataset()["log_bf"]
    tree["elpd"], tree["mcse_elpd"] = (like.copy(data=x.reshape(like.shape)) for x in (elpd, mcse))
    totals = {
        "elpd_total": elpd.sum(axis=1),
        # The parts share the fit's draws, so the sum of their errors is a bound.
        "mcse_elpd_total": np.array(
            [sum(part.mcse(total=True)[0] for part in own) for own in parts]
        ),
        "se_elpd_total": np.sqrt(elpd.shape[1]) * elpd.std(axis=1),
    }
    for name, values in totals.items():
        if priors.axes is None:
            tree[name] = like.copy(data=values.repeat(elpd.shape[1]))
        else:
            tree[name] = xr.DataArray(values.reshape(like.shape[:-1]), dims=like.dims[:-1])
    return tree
