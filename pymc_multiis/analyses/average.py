"""The posterior under a prior on the hyperparameters: one more target, by quadrature."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import xarray as xr

from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.analyses.hyperpriors import read_hyperprior
from pymc_multiis.analyses.quadrature import Quadrature, nodes_of
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import DISTANCE_RULES, Estimator
from pymc_multiis.core.expectations import QuantityValues, expectations
from pymc_multiis.core.moments import BaselineMeans
from pymc_multiis.core.results import Summaries
from pymc_multiis.core.weights import Weights
from pymc_multiis.diagnostics import causes
from pymc_multiis.diagnostics.verdict import Spoils
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.answer import Answer
from pymc_multiis.engine.estimate import (
    Estimates,
    denominator,
    diagnose,
    diagnose_baseline,
    of_probabilities,
)
from pymc_multiis.engine.judge import judge
from pymc_multiis.engine.label import check_names, label_sweep
from pymc_multiis.engine.problem import open_problem
from pymc_multiis.engine.proposals import propose
from pymc_multiis.engine.quantities import QuantityLike
from pymc_multiis.fallback import keeps_fallbacks
from pymc_multiis.model.base import LogDensity, ModelLike, Point
from pymc_multiis.points.points import Points
from pymc_multiis.text import Names, label
from pymc_multiis.thresholds import MAX_MASS_OUT_OF_REACH

# The nodes along each axis, by the number of continuous hyperpriors.
_NODES = {0: 0, 1: 49, 2: 25, 3: 15}


@keeps_fallbacks
@takes_fit
def average(
    fit: object,
    hyperprior: Mapping[str, object],
    *,
    model: ModelLike = None,
    log_density: LogDensity | None = None,
    var_names: Names = None,
    quantities: Mapping[str, QuantityLike] | None = None,
    quantiles: Sequence[float] | None = None,
    baseline: object = None,
    estimator: Estimator | None = None,
) -> xr.DataTree:
    """Summarise the posterior under a prior on the hyperparameters.

    Parameters
    ----------
    fit : fit or runs
        As in `sweep`.
    hyperprior : mapping
        From up to three names to continuous distributions, written as priors may be. They are
        independent. Labels, or a few numbers, take a mapping to their probabilities. A whole
        prior that the runs do not know yet takes ``{label: (distribution, probability)}``.
    model, log_density, var_names, quantities, quantiles, baseline, estimator
        As in `sweep`.

    Returns
    -------
    xarray.DataTree
        A sweep without grid dimensions. Its group ``hyperposterior`` has ``mean``, ``sd`` and
        ``mcse_mean`` over ``hyperparameter``, and each one's ``<name>_density`` and
        ``<name>_prior_density``. For a mapping these are probabilities, with
        ``mcse_<name>_density``.

    Examples
    --------
    >>> pmi.average(fit, {"mu__sigma": pm.LogNormal.dist(1, 0.3)}, model=model)
    """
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
    nodes, nowhere = nodes_of(priors)[0], Points({}, {})
    problem = open_problem(
        fit, nodes, model=model, log_density=log_density, estimator=estimator, baseline=baseline
    ).summarising(var_names, quantities, quantiles)
    check_names(nowhere, problem.quantities, bool(problem.probabilities))

    # The nodes follow the hyperposterior, which may lie beyond the first ones. The proposal is then
    # made again, for where they ended.
    best = Quadrature(problem, propose(problem, together=True)[0].proposal, priors)
    if (
        any(best.priors[name] is not priors[name] for name in priors)
        and problem.runs.layout is not None
    ):
        problem = problem.at(best.nodes)
        best = Quadrature(problem, propose(problem, together=True)[0].proposal, best.priors)
    pool = best.proposal.pool
    weights, drawn, shares = best.weigh(fine=bool(pool.quantities.part(moves=True)))
    found, at_baseline = _summarise(best, weights, drawn)
    tree = label_sweep(found, nowhere, at_baseline)
    tree["extrapolated"] = xr.DataArray(best.mass @ best.answer.extrapolated > 0.5)
    tree["hyperposterior"] = best.hyperposterior(
        expectations(weights, QuantityValues(shares), pool.solved.variance)
    )
    _advise(best, found)
    return tree


def _summarise(
    best: Quadrature, weights: Weights, drawn: list[tuple[Point, Array]]
) -> tuple[Answer, Summaries]:
    """Estimate and judge under the averaged `weights`. Also give the summaries at the baseline.

    `drawn` says at which node each draw's moving quantities are evaluated.
    """
    problem, proposal, pool = best.answer.problem, best.proposal, best.proposal.pool
    variance, probabilities = pool.solved.variance, problem.probabilities
    there, values = pool.at(problem.baseline), pool.values(problem.baseline)
    at_baseline = expectations(there, QuantityValues(values, probabilities), variance)
    reference = BaselineMeans.at(there, values)
    if moving := sum(quantity.size for quantity in pool.quantities.part(moves=True)):
        for point, index in drawn:
            own = pool.quantities.values(True, pool.density, point, pool.draws.take(index))
            values[-moving:, index] = own
    divisor = denominator(problem, proposal)
    summaries = expectations(weights, QuantityValues(values, probabilities), variance, reference)
    factors, base = diagnose(pool, weights, divisor), diagnose_baseline(problem, pool, divisor)
    summaries = of_probabilities(summaries, pool.quantities, factors.ess_mcmc)
    at_baseline = of_probabilities(at_baseline, pool.quantities, factors.ess_mcmc)
    mode = best.nodes.take([int(best.mass.argmax())])
    estimates = Estimates(problem, proposal, mode, factors, summaries, divisor, base)
    # These means rest on Bayes factors, so whatever spoils those spoils everything.
    verdict = judge(estimates).spoiling(Spoils.SUMMARIES)
    verdict = verdict.adding(causes.MASS_OUT_OF_REACH, best.out_of_reach > MAX_MASS_OUT_OF_REACH)
    verdict = verdict.adding(causes.COARSE_NODES, best.coarse)
    return Answer.of(estimates, verdict), at_baseline


def _advise(best: Quadrature, found: Answer) -> None:
    """Warn of faulty runs and constants, or else name the node where a run is needed most."""
    advice, verdict = Advice.on(found), found.verdict
    advice.warn_of_runs()
    advice.warn_of_doubts()
    advice.warn_of([causes.MISSING_CONSTANT, causes.COARSE_NODES])
    explained = verdict.found([causes.MISSING_CONSTANT, causes.COARSE_NODES, *causes.RUN_FAULTS])
    if verdict.found() and not explained:
        unreliable = ~best.answer.verdict.reliable
        need = best.high_guess * unreliable if best.out_of_reach else best.mass
        needed = label({name: best.nodes[need.argmax()][name] for name in best.priors})
        # Whatever else holds, the remedy is the same: a run where the mass is.
        advice = replace(advice, verdict=verdict.adding(causes.MASS_OUT_OF_REACH, True))
        advice.warn_of([causes.MASS_OUT_OF_REACH], needed=needed, reason=verdict.reason[0])
