"""The marginal likelihood of a fit."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.analyses.nulls import GIVEN, null_of
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.diagnostics.causes import NO_OVERLAP, OF_WEIGHTS
from pymc_multiis.diagnostics.verdict import Verdict
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.evidence import Evidence, Integrand, judge_constants
from pymc_multiis.engine.pipeline import answer
from pymc_multiis.engine.problem import open_problem
from pymc_multiis.exceptions import WeightWarning, warn
from pymc_multiis.fallback import keeps_fallbacks
from pymc_multiis.model import find_source
from pymc_multiis.model.base import Draws, Effects, LogDensity, ModelLike
from pymc_multiis.model.bounded import Bounds
from pymc_multiis.model.constants import constants_of, digest_observations
from pymc_multiis.points.points import Points


@keeps_fallbacks
@takes_fit
def evidence(
    fit: object,
    *,
    given: Mapping[str, object] | None = None,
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
    fit : fit, runs or None
        As in `sweep`. Every free variable must be continuous. A model with no free variable needs
        no fit: give None, for its exact evidence.
    given : mapping, optional
        Gives the evidence of the same model with these variables or elements held at these values,
        as in ``{"delta": 0}``, and the other priors unchanged. It needs no new fit.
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

    Examples
    --------
    >>> pmi.evidence(fit, model=model)
    >>> pmi.evidence(fit, given={"mu": 1}, model=model)
    """
    if fit is None and given is not None:
        raise ValueError("given needs a fit of the model in which those variables are free.")
    if fit is None:
        return _exact(model, log_density, normalised)
    problem = open_problem(fit, None, model=model, log_density=log_density, estimator=estimator)
    problem = problem.vouching_for(normalised)
    runs = problem.runs
    if given is not None:
        null = np.array([null_of(problem, given)] * len(runs), object)
        points = Points((runs.skeleton.values if runs.labels else {}) | {GIVEN: null})
        options = {"model": problem.source, "log_density": None, "estimator": estimator}
        problem = open_problem(fit, points, **options).vouching_for(normalised)  # type: ignore[arg-type]
    integrand = Integrand.open(problem, bounds, random_seed)
    found = integrand.of_runs() if given is None else integrand.at(answer(problem))
    advice = Advice.on_runs(problem.given, found.verdict, problem.baseline, Effects())
    if given is not None and found.verdict.found(OF_WEIGHTS):
        warn(
            f"The evidence given {null[0]} is unreliable: {found.verdict.reason[0]}. That model is "
            "too far from the fitted one. Write it, and give its own fit.",
            WeightWarning,
        )
        advice = replace(advice, verdict=found.verdict.without(*OF_WEIGHTS, NO_OVERLAP))
    advice.warn(**found.details)
    coords = {"skeleton": np.arange(len(runs))} | runs.skeleton.variables("skeleton")
    result = found.labelled(xr.Dataset({"run": ("skeleton", coords["skeleton"])}, coords)["run"])
    references = [integrand.bridge(run).reference for run in range(len(runs))]
    result["reference"] = ("skeleton", np.array(references, object))
    return result.squeeze("skeleton", drop=True) if runs.labels is None else result


def _exact(
    model: ModelLike, log_density: LogDensity | None, normalised: str | Collection[str]
) -> xr.Dataset:
    """Evaluate the likelihood of a model that has nothing to integrate over."""
    source = find_source(model, log_density)
    if source is None or (built := source.unedited({})).free_RVs:
        raise ValueError(
            "Only a model with no free variable has an evidence without a fit. Sample this one, "
            "and give its fit."
        )
    from pymc_multiis.model.checked import Setting
    from pymc_multiis.model.graphs.extract import ModelGraphs
    from pymc_multiis.model.model import data_of
    from pymc_multiis.model.plain import Plain

    graphs = ModelGraphs(built)
    at, vouched = (
        Setting(graphs, Plain(graphs), {}),
        [normalised] if isinstance(normalised, str) else normalised,
    )
    log_m = np.sum(at.evaluate(at.plain.terms, Draws({"": np.zeros(1)})), axis=0)
    constants = constants_of(at, vouched)
    observed = digest_observations(data_of(built, [])["observed_data"].values())
    found = Evidence(
        log_m, np.zeros(1), judge_constants(Verdict(1), constants), constants, observed, ""
    )
    for cause in found.verdict.found():
        warn(cause.advice.format_map(found.details), cause.warning)
    return found.labelled(xr.DataArray(0.0)).assign(reference=np.array("exact", object))
