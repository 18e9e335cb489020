"""Power-scaling the prior and the likelihood of one fit (Kallioinen et al., 2024)."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.analyses.sweep import sweep
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.engine.problem import open_problem
from pymc_multiis.engine.quantities import QuantityLike
from pymc_multiis.engine.quantities.listing import AtPoint
from pymc_multiis.exceptions import ModelWarning, warn
from pymc_multiis.model import enclosing_model
from pymc_multiis.model.base import Density, ModelLike
from pymc_multiis.model.function import FunctionDensity
from pymc_multiis.points.parsing import parse_points
from pymc_multiis.points.points import Points
from pymc_multiis.runs.combine import assemble
from pymc_multiis.runs.fits import SAMPLE_DIMS, attributes, divergences, posterior_of, statistic
from pymc_multiis.runs.opening import open_runs
from pymc_multiis.runs.runs import Runs, ordinary_fit
from pymc_multiis.runs.tables import bookkeeping
from pymc_multiis.text import Names, select_names

_DEFAULT_POWERS = (0.8, 0.9, 1.0, 1.1, 1.25)
# Where Stan programs and old ArviZ files keep the two parts.
_ELSEWHERE = {
    "prior": [("posterior", "lprior")],
    "likelihood": [("sample_stats", "log_likelihood"), ("posterior", "log_lik")],
}


def _log_density(draws: Mapping[str, Array], prior_power: float, likelihood_power: float) -> Array:
    """Give the log of ``prior^a likelihood^b``, less that of the fit's own posterior."""
    prior, likelihood = draws["total_log_prior"], draws["total_log_likelihood"]
    return (prior_power - 1) * prior + (likelihood_power - 1) * likelihood


def _stored_total(fit: xr.DataTree, part: str, var_names: Names) -> Array:
    """Total the log "prior" or "likelihood" (chain, draw) that a fit stores."""
    group = f"log_{part}"
    known = list(map(str, fit[group].data_vars)) if group in fit.children else []
    if known:
        chosen = select_names(var_names, known)[0]
        parts = [statistic(fit, name, group) for name in chosen]
        by_bambi = attributes(fit, "posterior").get("modeling_interface") == "bambi"
        if part == "prior" and by_bambi and any(name.endswith("Intercept") for name in chosen):
            raise ValueError(
                "Bambi stores the intercept's log prior at another value than the one that it "
                "sampled. Give its model, as in power_scale(fit, model=model)."
            )
    else:
        found = {name: statistic(fit, name, where) for where, name in _ELSEWHERE[part]}
        present = [name for name, array in found.items() if array is not None][:1]
        # brms stores a tagged prior on its own, besides the total.
        tagged = sorted(n for n in bookkeeping(fit) if part == "prior" and n.startswith("lprior_"))
        found |= {name: statistic(fit, name, "posterior") for name in tagged}
        if var_names is not None or not present:
            present += tagged
        parts = [found[name] for name in select_names(var_names, present)[0]] if present else []
    if not parts or any(array is None for array in parts):
        raise ValueError(
            f"The fit has no {group} for its draws. Add it with pm.stats.compute_{group}(fit), "
            f"give model=, or leave that part unscaled with {part}_power=1."
        )
    arrays = [np.asarray(array, float) for array in parts]
    return np.asarray(sum(array.reshape(*array.shape[:2], -1).sum(axis=2) for array in arrays))


def _model_total(run: Runs, density: Density, part: str, var_names: Names) -> Array:
    """Total the log "prior" or "likelihood" (chain, draw) of one run, from its model."""
    from pymc_multiis.model.checked import CheckedDensity
    from pymc_multiis.model.editing import title
    from pymc_multiis.model.graphs.extract import FACTOR

    assert isinstance(density, CheckedDensity)
    point = run.skeleton[0]
    built = density.setting(point).model
    known = {
        title(rv): rv.name for rv in (built.free_RVs if part == "prior" else built.observed_RVs)
    }
    keys = [(FACTOR, known[name]) for name in select_names(var_names, list(known))[0]]
    if not keys:
        raise ValueError(f"The model has no {part} to scale. Leave it out with {part}_power=1.")
    return np.asarray(density.total(keys, [point], run.draws).reshape(run.shapes[0]))


def _checked_total(
    runs: Runs, run: int, model: ModelLike, fit: xr.DataTree, part: str, var_names: Names
) -> Array:
    """Total a part by the enclosing `model`, if that made the fit, and compare any stored group."""
    try:
        opened, density = open_runs(runs, [], model, None)
        ours = _model_total(opened.take([run]), density, part, var_names)
    except ValueError:
        return _stored_total(fit, part, var_names)
    if f"log_{part}" in fit.children and set(fit[f"log_{part}"].data_vars):
        with suppress(ValueError):
            if np.ptp(ours - (stored := _stored_total(fit, part, var_names))) > 1e-4 * (
                1 + np.ptp(ours)
            ):
                warn(
                    f"The fit's log_{part} is not that of the enclosing model, and is used as it "
                    "is. It may hold only some terms. To use the model's, give model=.",
                    ModelWarning,
                )
            return stored
    return ours


def _needs_model(
    var_names: Names, asked: Mapping[str, QuantityLike] | None, known: list[str]
) -> bool:
    names = [var_names] if isinstance(var_names, str) else var_names or []
    lacking = any(name.removeprefix("~") not in known for name in names)
    return lacking or any(hasattr(value, "owner") for value in (asked or {}).values())


def _computed(
    runs: Runs,
    run: int,
    model: ModelLike,
    var_names: Names,
    asked: Mapping[str, QuantityLike] | None,
    posterior: xr.Dataset,
) -> tuple[list[str], dict[str, QuantityLike]]:
    """Evaluate at one run's draws what only the model can give. Powers never move those draws."""
    problem = open_problem(
        runs.take([run]) if len(runs) > 1 else runs, None, model=model, log_density=None
    )
    of_arrays = {n: q for n, q in (asked or {}).items() if callable(q) and not hasattr(q, "owner")}
    others = {n: q for n, q in (asked or {}).items() if n not in of_arrays}
    listing = problem.summarising(var_names, others).quantities
    draws = listing.beside(problem.runs.draws, slice(None))
    here = AtPoint(draws, problem.density, problem.baseline, listing)
    stored = [q.name for q in listing.listed if q.rule is None and q.name in posterior]
    found: dict[str, QuantityLike] = {}
    for q in (q for q in listing.listed if q.name not in stored):
        values = q.as_rule()(here, problem.baseline).reshape(*problem.runs.shapes[0], *q.shape)
        found[q.name] = xr.DataArray(values, q.coords, (*SAMPLE_DIMS, *q.dims))
    return stored, found | of_arrays


@takes_fit
def power_scale(
    fit: object,
    *,
    prior_power: ArrayLike | None = None,
    likelihood_power: ArrayLike | None = None,
    prior_var_names: Names = None,
    likelihood_var_names: Names = None,
    run: int = 0,
    model: ModelLike = None,
    var_names: Names = None,
    quantities: Mapping[str, QuantityLike] | None = None,
    quantiles: Sequence[float] | None = None,
    estimator: Estimator | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Raise one fit's prior and likelihood to powers, as ``az.psense`` does, with MCSEs.

    This needs either the fit's ``log_prior`` and ``log_likelihood`` groups, or its model.

    Parameters
    ----------
    fit : fit or runs
        As in `sweep`.
    prior_power, likelihood_power : float or sequence of float, optional
        Each defaults to 0.8, 0.9, 1, 1.1 and 1.25. With 1, that part's group is not needed.
    prior_var_names, likelihood_var_names : str or list of str, optional
        The terms to scale. In a hierarchical model, name the top-level priors. A prior that brms
        stores under a tag is ``"lprior_<tag>"``.
    run : int
        Which fit to use, when this is called on runs.
    model : pymc.Model or Bambi model, optional
        If it is given, both parts are computed from it, and stored groups are not used. Potentials
        belong to neither part. A Bambi fit needs it, since its stored log prior is at another
        intercept. An enclosing model supplies a group that the fit lacks, and checks one that it
        has.
    var_names, quantities, quantiles, estimator, progressbar
        As in `sweep`.

    Returns
    -------
    xarray.DataTree
        A sweep over ``prior_power`` and ``likelihood_power``. A powered prior is not
        normalised, so ``log_bf`` is NaN unless ``prior_power`` is 1.

    Examples
    --------
    >>> pmi.power_scale(fit, prior_power=[0.8, 1.25], likelihood_power=1, model=model)
    """
    given = Runs.read(fit)
    own = ordinary_fit(given.fit(run))
    powers = {"prior": prior_power, "likelihood": likelihood_power}
    names = {"prior": prior_var_names, "likelihood": likelihood_var_names}
    total_of = partial(_stored_total, own)
    if model is not None:
        opened, density = open_runs(given, [], model, None)
        total_of = partial(_model_total, opened.take([run]), density)
    elif (enclosing := enclosing_model()) is not None:
        total_of = partial(_checked_total, given, run, enclosing, own)
    axes = {f"{part}_power": _DEFAULT_POWERS if v is None else v for part, v in powers.items()}
    grid = parse_points(axes, "grid")
    if grid.matrix.min() <= 0:
        raise ValueError("Powers must be positive: 1 is the fit itself, and less is weaker.")
    posterior = posterior_of(own, "The fit").transpose(*SAMPLE_DIMS, ...)
    known, hidden = list(map(str, posterior.data_vars)), bookkeeping(own)
    if model is not None or (
        enclosing_model() is not None and _needs_model(var_names, quantities, known)
    ):
        var_names, quantities = _computed(given, run, model, var_names, quantities, posterior)
    chosen = select_names(var_names, known, hidden)[0]
    for part in powers:
        total = np.zeros([posterior.sizes[dim] for dim in SAMPLE_DIMS])
        if (grid.values[f"{part}_power"] != 1).any():
            total = total_of(part, names[part])
        if part == "prior":
            # A power that changes nothing would pass for a mistake, and a prior may well be flat.
            total = total if total.any() else total - 1
        posterior[f"total_log_{part}"] = (SAMPLE_DIMS, total)
    kept = {name: own[name].to_dataset() for name in ("sample_stats",) if name in own.children}
    if (diverged := divergences(own)) is not None:
        posterior["divergent__"] = (SAMPLE_DIMS, diverged)
    skeleton = Points.of([dict.fromkeys(grid.names, 1.0)])
    scaled = xr.DataTree.from_dict(kept | {"posterior": posterior})
    runs = assemble([scaled], skeleton, FunctionDensity(_log_density, grid.names))
    result = sweep(
        runs,
        grid,
        log_density=_log_density,
        var_names=chosen,
        quantities=quantities,
        quantiles=quantiles,
        estimator=estimator,
        progressbar=progressbar,
    )
    # A powered prior does not integrate to one, and the fit cannot say what it does integrate to.
    normalised = result["prior_power"] == 1
    for path in ("log_bf", "mcse_log_bf", "variance/by_run", "variance/by_stage"):
        result[path] = result[path].where(normalised)
    return result
