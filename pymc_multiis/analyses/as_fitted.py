"""The start of a report: which results it follows, and what they are under the fitted priors."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from pymc_multiis.diagnostics import causes
from pymc_multiis.display.document.results import (
    Result,
    Results,
    estimates_of,
)
from pymc_multiis.display.view import Reference, View
from pymc_multiis.engine.label import label_sweep
from pymc_multiis.engine.pipeline import answer
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.quantities import QuantityLike
from pymc_multiis.points.points import Points
from pymc_multiis.runs.checks import seed_of
from pymc_multiis.text import Names

if TYPE_CHECKING:
    from pymc import Model

# Like the effects of groups, an array with more elements than this is
# reported only if it is named, or if there is no other.
_LONG = 12


def _model(problem: Problem) -> "Model":
    assert problem.source is not None
    return problem.source(problem.baseline) if problem.runs.labels else problem.source.unedited({})


def to_report(
    problem: Problem,
    var_names: Names,
    quantities: Mapping[str, QuantityLike] | None,
    levels: list[float] | None,
) -> Problem:
    """Ask for what a person would read."""
    from pymc_multiis.model.describing import group_effects, offsets

    layout, draws = problem.runs.layout, problem.runs.draws
    assert layout is not None
    if var_names is None and quantities:
        return problem.summarising([], quantities, levels)
    undefined = set(draws) - {*layout.shapes, *layout.deterministics}
    unread = offsets(_model(problem)) | undefined
    long = {name for name in draws if draws[name][0].size > _LONG}
    long = (long | group_effects(_model(problem)) & set(draws)) - unread
    if not set(draws) - unread - long:
        long -= {min(long, key=lambda name: draws[name][0].size, default="")}
    problem = problem.summarising(var_names, quantities, levels, hidden=unread | long)
    if not problem.quantities.listed:
        raise ValueError("A report needs some result to follow. Give var_names or quantities.")
    unlisted = tuple(name for name in problem.quantities.left_out if name not in unread)
    return replace(problem, quantities=replace(problem.quantities, left_out=unlisted))


def as_fitted(problem: Problem, reference: Reference) -> Results:
    """Describe the fit, its priors and its results."""
    from pymc_multiis.model.describing import priors_in_words

    found, model = answer(problem), _model(problem)
    view = View(label_sweep(found, Points({}, {}), found.summaries))
    elements = list(view.elements(None))
    (means,), (ends,) = estimates_of(view, elements)
    levels, flags = view.references(elements, reference), view.are_probabilities(elements)
    constrained = {rv.name for rv in model.free_RVs if model.rvs_to_transforms[rv] is not None}
    results = []
    for element, mean, own, level, flag in zip(elements, means, ends, levels, flags, strict=True):
        # That a scale is above zero is no conclusion.
        trivial = level == 0 and element.name in constrained and _positive(problem, element.name)
        results.append(Result(element, mean, own, None if trivial else float(level), bool(flag)))
    healths, diverged = problem.given.healths[0], problem.runs.diverged
    at_fit = problem.runs.skeleton.matches(problem.baseline)
    own_runs = list(compress(problem.runs.shapes, at_fit))
    health = {
        "chains": sum(chains for chains, _ in own_runs),
        "draws": sum(chains * length for chains, length in own_runs),
        "other_fits": len(at_fit) - len(own_runs),
        "all_draws": problem.runs.draws.size,
        "ess": min(own.ess for own in healths),
        "r_hat": max(own.rhat for own in healths),
        "divergences": sum(np.nan if flags is None else flags.sum() for flags in diverged),
    }
    faults = found.verdict.found([*causes.RUN_FAULTS, causes.LOW_ESS])
    return Results(
        results,
        f"{100 * np.ptp(problem.probabilities):.4g}%",
        "; ".join(cause.reason.replace("runs ", "its chains are ") for cause in faults),
        priors_in_words(model),
        health,
        list(problem.quantities.left_out),
        (problem.runs.draws.seed, seed_of(problem.runs.fits[0])),
    )


def _positive(problem: Problem, name: str) -> bool:
    """Say whether the transform of a free variable keeps it above zero."""
    from pymc_multiis.model.graphs.probing import Probe

    model = _model(problem)
    probe = Probe(model, model[name])
    with np.errstate(all="ignore"):
        return bool((probe.apply("backward", probe.unconstrained()) >= 0).all())
