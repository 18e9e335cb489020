"""The marginal likelihood of a fit."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from pymc_multiis.core.estimator import Estimator
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.evidence import Integrand
from pymc_multiis.engine.problem import open_problem
from pymc_multiis.fallback import keeps_fallbacks
from pymc_multiis.model.base import Effects, LogDensity, ModelLike
from pymc_multiis.model.bounded import Bounds


@keeps_fallbacks
def evidence(
    fit: object,
    *,
    model: ModelLike = None,
    log_density: LogDensity | None = None,
    bounds: Bounds | None = None,
    normalised: str | Collection[str] = (),
    random_seed: int | np.random.Generator | None = None,
    estimator: Estimator | None = None,
) -> xr.Dataset:
    """Estimate the marginal likelihood from draws that you already have, by bridge sampling.

    Parameters
    ----------
    fit : fit or runs
        As in `sweep`. Every free variable must be continuous.
    model : pymc.Model, Bambi model or callable, optional
        Defaults to the enclosing context.
    log_density : callable, optional
        In place of a model, ``log_density(draws) -> array (n,)``: the log prior plus the log
        likelihood, with every constant and no Jacobian. The variables that it reads are
        integrated over, so it must read parameters only, and not what is derived from them.
    bounds : mapping, optional
        With `log_density`, ``(lower, upper)`` or ``"simplex"`` for each constrained variable.
        None stands for no bound.
    normalised : str or list of str, optional
        Potentials that are known to hold all their constants. Any other marks the result.
    random_seed : int or numpy.random.Generator, optional
        For the draws of the reference. By default it comes from the fit's draws.
    estimator : Estimator, optional
        Its `se` and `batch_size` apply.

    Returns
    -------
    xarray.Dataset
        ``log_evidence``, ``mcse_log_evidence``, ``reliable`` and ``reason``, with the ``reference``
        that was chosen. For runs they lie over ``skeleton``.
    """
    problem = open_problem(fit, None, model=model, log_density=log_density, estimator=estimator)
    problem = problem.vouching_for(normalised)
    runs, integrand = problem.runs, Integrand.open(problem, bounds, random_seed)
    found = integrand.of_runs()
    Advice.on_runs(problem.given, found.verdict, problem.baseline, Effects()).warn(**found.details)
    coords = {"skeleton": np.arange(len(runs))} | runs.skeleton.variables("skeleton")
    result = found.labelled(xr.Dataset({"run": ("skeleton", coords["skeleton"])}, coords)["run"])
    references = [integrand.bridge(run).reference for run in range(len(runs))]
    result["reference"] = ("skeleton", np.array(references, object))
    return result.squeeze("skeleton", drop=True) if runs.labels is None else result
