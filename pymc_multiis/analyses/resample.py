"""An ordinary fit at a point that was never sampled."""

from numbers import Integral

import numpy as np
import xarray as xr

from pymc_multiis import compat
from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.core.arrays import Seed
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.pipeline import answer
from pymc_multiis.engine.problem import open_problem
from pymc_multiis.engine.quantities import unusable
from pymc_multiis.fallback import keeps_fallbacks
from pymc_multiis.model.base import LogDensity, ModelLike
from pymc_multiis.points.parsing import one_point
from pymc_multiis.runs.as_fit import Template, ordinary_attrs, without_draws
from pymc_multiis.runs.fits import SAMPLE_DIMS, labelled_data
from pymc_multiis.runs.runs import point_group
from pymc_multiis.text import label
from pymc_multiis.thresholds import MIN_ESS


@keeps_fallbacks
@takes_fit
def resample(
    fit: object,
    point: object,
    *,
    draws: int | None = None,
    model: ModelLike = None,
    log_density: LogDensity | None = None,
    random_seed: Seed = None,
    estimator: Estimator | None = None,
) -> compat.Fit:
    """Make an ordinary fit at a point that was never sampled.

    Before ``pm.sample_posterior_predictive``, move the model there too, with
    ``pm.set_data(point)``, or with ``pm.do(model, point)`` for a free variable held fixed.
    PyMC may otherwise redraw variables from their priors.

    Parameters
    ----------
    fit : fit or runs
        As in `sweep`.
    point : mapping, or the result of `empirical_bayes`
    draws : int, optional
        Defaults to the importance ESS, so that ArviZ's own error estimates are about right.
    model, log_density, estimator
        As in `sweep`.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        One chain, with Deterministics recomputed. The posterior's attributes hold
        ``importance_ess``, ``pareto_k`` and ``reliable``.

    Examples
    --------
    >>> pmi.resample(fit, {"mu__sigma": 1}, model=model, random_seed=1).posterior
    """
    if draws is not None and (not isinstance(draws, Integral) or draws < 1):
        raise ValueError(f"draws must be a positive integer or None, not {draws!r}.")
    typed = one_point(point, "point")
    problem = open_problem(fit, typed, model=model, log_density=log_density, estimator=estimator)
    runs, density, where = problem.runs, problem.density, problem.points[0]
    found = answer(problem)
    factors, verdict, proposal = found.factors, found.verdict, found.proposal_at(0)
    if factors.ess[0] == 0:
        raise ValueError(f"No draw is possible at {label(where)}. Fit the model near it.")
    if not verdict.reliable_expectations[0] or found.left_out.any():
        Advice.on(found).warn()

    rng = np.random.default_rng(random_seed)
    count = draws or max(MIN_ESS, round(factors.ess_mcmc[0]))
    cumulative = np.cumsum(np.maximum(proposal.pool.at(where).values[0], 0))
    # Systematic resampling adds the least noise. Shuffling then undoes the order of the runs.
    marks = (np.arange(count) + rng.random()) / count * cumulative[-1]
    index = rng.permutation(np.searchsorted(cumulative, marks, side="right"))
    chosen = proposal.pool.draws.take(index)
    stale = [name for name in problem.effects.deterministics if name in runs.draws]
    dropped = {
        *unusable(problem.given, stale, [n for n in runs.draws if n not in where], ()),
        *where,
    }
    if (proposal.transported or proposal.sample.added) and runs.layout is not None:
        # Only the model can supply the values of draws that were moved or added.
        stale = [n for n in (*runs.layout.shapes, *runs.layout.deterministics) if n in runs.draws]
        dropped |= set(runs.draws) - set(stale)
    arrays = dict(chosen)
    if runs.layout is not None:
        kept = [] if proposal.transported else runs.layout.shapes
        if recomputed := [name for name in stale if name not in kept]:
            arrays |= proposal.pool.density.deterministics(recomputed, where, chosen)
    arrays = {name: arrays[name] for name in runs.draws if name not in dropped}

    attrs = {
        "importance_ess": float(factors.ess_mcmc[0]),
        "pareto_k": float(factors.pareto_k[0]),
        "reliable": int(verdict.reliable_expectations[0]),
        "transport": int(proposal.transported),
    }
    posterior = Template.of(runs).posterior(arrays).assign_attrs(attrs)
    # In the user's model these are still free, and PyMC would draw them from their priors.
    for name, value in labelled_data({n: where[n] for n in density.held}, runs.layout).items():
        copies = np.tile(value.values, (1, count, *[1] * value.ndim))
        posterior[name] = ((*SAMPLE_DIMS, *value.dims), copies)
    groups = {"posterior": posterior}
    first = runs.fits[0]
    if runs.layout is not None:
        data = density.data_at(where)
        groups |= {
            name: labelled_data(values, runs.layout) for name, values in data.items() if values
        }
    # Another library's code may read data that the density does not, and groups of its own.
    for name, group in without_draws(first).items():
        own = groups.get(name, xr.Dataset())
        more = {n: v.variable for n, v in group.data_vars.items() if n not in (*own, *where)}
        groups[name] = (
            own.assign(more) if name in groups else group.drop_vars(where, errors="ignore")
        )
    constants = groups.get("constant_data", xr.Dataset())
    added = {name: value for name, value in where.items() if name not in constants}
    groups["constant_data"] = constants.assign(point_group(added).data_vars)
    return compat.as_fit(
        xr.DataTree.from_dict(groups | {"/": xr.Dataset(attrs=ordinary_attrs(first) | attrs)})
    )
