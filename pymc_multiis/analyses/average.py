"""The posterior under a prior on the hyperparameters: one more target, by quadrature."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_multiis.analyses.hyperpriors import read_hyperprior
from pymc_multiis.analyses.quadrature import Quadrature, nodes_of
from pymc_multiis.analyses.sweep import interval_ends
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import DISTANCE_RULES, Estimator
from pymc_multiis.core.expectations import QuantityValues, expectations
from pymc_multiis.core.moments import BaselineMeans
from pymc_multiis.core.results import Summaries
from pymc_multiis.core.weights import Weights
from pymc_multiis.engine.advice import warn_of_model, warn_of_runs
from pymc_multiis.engine.estimate import DiagnosedFactors, Request
from pymc_multiis.engine.judge import Verdict, judge
from pymc_multiis.engine.label import check_names, sweep_tree
from pymc_multiis.engine.pipeline import Answer, following, over_all_runs, routes
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.engine.quantities import select
from pymc_multiis.exceptions import SearchWarning, warn
from pymc_multiis.model import LogDensity
from pymc_multiis.model.base import ModelLike, Point
from pymc_multiis.points.points import Points
from pymc_multiis.text import label, reasons

BEYOND = "hyperposterior mass that the runs do not reach"
COARSE = "a hyperposterior too narrow or too far out to integrate"
_NODES = {0: 0, 1: 49, 2: 25, 3: 15}
# The mass at unreliable nodes, each counted once more for every sd that it lies from the mean.
_MAX_BEYOND = 0.02


@dataclass(frozen=True)
class Asked:
    """The summaries that were asked for, as in `sweep`."""

    var_names: str | Sequence[str] | None
    quantities: Mapping[str, Callable[..., ArrayLike]] | None
    quantiles: Sequence[float] | None


def average(
    runs: object,
    hyperprior: Mapping[str, object],
    asked: Asked,
    *,
    model: ModelLike,
    log_density: LogDensity | None,
    baseline: object,
    estimator: Estimator | None,
) -> xr.DataTree:
    """Do the work of `MultiIS.average`."""
    given = dict(hyperprior) if isinstance(hyperprior, Mapping) else {}
    smooth = sum(not isinstance(prior, Mapping) for prior in given.values())
    if not given or smooth > max(_NODES):
        raise ValueError(
            f"hyperprior must map one to {max(_NODES)} names to distributions, as in "
            "{'tau': pm.HalfNormal.dist(1)}. For more, sample the hierarchical model."
        )
    if getattr(estimator, "weights", None) in DISTANCE_RULES:
        raise ValueError("An average has no distance to the runs. Use weights='draws' or 'ess'.")
    priors = {name: read_hyperprior(name, prior, _NODES[smooth]) for name, prior in given.items()}
    analysis, points = Analysis.open(
        runs,
        nodes_of(priors)[0],
        model=model,
        log_density=log_density,
        estimator=estimator,
        baseline=baseline,
    )
    effects = analysis.effects(points)
    selection = select(analysis, effects.deterministics, asked.var_names, asked.quantities)
    request, nowhere = Request(selection, interval_ends(asked.quantiles)), Points({}, {})
    check_names(nowhere, selection, bool(request.probabilities))

    tried = []
    for route in routes(analysis, points, selection):
        tried.append(Quadrature(route, priors))
        if tried[-1].beyond <= _MAX_BEYOND:
            break
    best = min(tried, key=lambda quadrature: quadrature.beyond)
    moved = following(best.route, request)
    weights, drawn, shares = best.weigh(fine=bool(moved.selection.part(moves=True)))
    found, there = _summarise(analysis, best, weights, drawn, moved)
    tree = sweep_tree(analysis, nowhere, request, found, there)
    variance = best.route.solved.variance
    tree["hyperposterior"] = best.hyperposterior(
        expectations(weights, QuantityValues(shares), variance)
    )

    # These means rest on Bayes factors, so whatever marks those marks them.
    reason = reasons(
        found.verdict.reason[0], BEYOND * (best.beyond > _MAX_BEYOND), COARSE * best.coarse
    )
    tree["reason"], tree["reliable"] = (
        xr.DataArray(np.array(reason, object)),
        xr.DataArray(not reason),
    )
    for name in ("reliable_expectations", "reliable_change"):
        tree["diagnostics"][name] = tree["diagnostics"][name] & (not reason)
    mode = best.nodes.take([int(best.mass.argmax())])
    warn_of_runs(analysis, mode, found.verdict, found.left_out)
    warn_of_model(effects)
    if best.coarse:
        warn(
            f"The average is unreliable: {reason}. The data conflict with the hyperprior, or tie "
            "the hyperparameters together. Sample the hierarchical model.",
            SearchWarning,
        )
    elif reason and not (effects.missing or found.verdict.causes["bad_runs"][0]):
        index = np.flatnonzero(~best.verdict.reliable) if best.beyond else best.mass.argmax()[None]
        needed = best.nodes[index[best.feared[index].argmax()]]
        warn(
            f"The average is unreliable: {reason}. Add a skeleton point near "
            f"{label({name: needed[name] for name in priors})}, for example with pmi.refine.",
            SearchWarning,
        )
    return tree


def _summarise(
    analysis: Analysis,
    best: Quadrature,
    weights: Weights,
    drawn: list[tuple[Point, Array]],
    request: Request,
) -> tuple[Answer, Summaries]:
    """Estimate under the averaged `weights`. Also give the summaries at the baseline."""
    route, selection = best.route, request.selection
    pool, solved = route.pool, route.solved
    fixed = selection.values(False, pool.density, route.baseline, pool.draws)
    moving = selection.values(True, pool.density, route.baseline, pool.draws)
    at_baseline, values = pool.at(route.baseline), np.vstack([fixed, moving])
    there = expectations(
        at_baseline, QuantityValues(values, request.probabilities), solved.variance
    )
    reference = BaselineMeans.at(at_baseline, values)
    for point, index in drawn if len(moving) else ():
        own = selection.values(True, pool.density, point, pool.draws.take(index))
        values[len(fixed) :, index] = own
    quantities = QuantityValues(values, request.probabilities)
    summaries = expectations(weights, quantities, solved.variance, reference)
    factors = DiagnosedFactors.of(pool, weights, route.denominator)
    mode = best.nodes.take([int(best.mass.argmax())])
    verdict: Verdict = judge(route, mode, factors, route.effects(best.nodes))
    verdict = replace(verdict, extrapolated=(best.mass @ best.verdict.extrapolated > 0.5)[None])
    factors = over_all_runs(factors, route.kept, len(analysis.runs))
    return Answer(factors, summaries, verdict, np.ones(1, int), [analysis, route]), there
