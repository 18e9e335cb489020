"""Power-scaling the prior and the likelihood of one fit (Kallioinen et al., 2024)."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_multiis.analyses.sweep import sweep
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.engine.quantities import Function, Names, select_names
from pymc_multiis.model.function import FunctionDensity
from pymc_multiis.points.parsing import parse_points
from pymc_multiis.points.points import Points
from pymc_multiis.runs.combine import assemble
from pymc_multiis.runs.fits import SAMPLE_DIMS, divergences, posterior_of, statistic
from pymc_multiis.runs.runs import Runs, ordinary_fit
from pymc_multiis.runs.tables import bookkeeping

_DEFAULT_POWERS = (0.8, 0.9, 1.0, 1.1, 1.25)
# Where Stan programs and old ArviZ files keep the two parts.
_ELSEWHERE = {
    "prior": [("posterior", "lprior")],
    "likelihood": [("sample_stats", "log_likelihood"), ("posterior", "log_lik")],
}


def _log_density(draws: Mapping[str, Array], prior_power: float, likelihood_power: float) -> Array:
    prior, likelihood = draws["total_log_prior"], draws["total_log_likelihood"]
    return (prior_power - 1) * prior + (likelihood_power - 1) * likelihood


def _total(fit: xr.DataTree, part: str, var_names: Names) -> Array:
    group = f"log_{part}"
    known = list(map(str, fit[group].data_vars)) if group in fit.children else []
    if known:
        parts = [statistic(fit, name, group) for name in select_names(var_names, known)[0]]
    else:
        found = {name: statistic(fit, name, where) for where, name in _ELSEWHERE[part]}
        present = [name for name, array in found.items() if array is not None][:1]
        parts = [found[name] for name in select_names(var_names, present)[0]] if present else []
    if not parts or any(array is None for array in parts):
        raise ValueError(
            f"The fit has no {group} for its draws. Add it with pm.stats.compute_{group}(fit), or "
            f"leave that part unscaled with {part}_power=1."
        )
    arrays = [np.asarray(array, float) for array in parts]
    return np.asarray(sum(array.reshape(*array.shape[:2], -1).sum(axis=2) for array in arrays))


def power_scale(
    source: object,
    run: int,
    powers: Mapping[str, ArrayLike | None],
    names: Mapping[str, Names],
    *,
    var_names: Names,
    quantities: Mapping[str, Function] | None,
    quantiles: Sequence[float] | None,
    estimator: Estimator | None,
    progressbar: bool,
) -> xr.DataTree:
    """Do the work of `MultiIS.power_scale`. `powers` and `names` go by "prior" and "likelihood"."""
    fit = ordinary_fit(Runs.read(source).fit(run))
    axes = {f"{part}_power": _DEFAULT_POWERS if v is None else v for part, v in powers.items()}
    grid = parse_points(axes, "grid")
    if grid.matrix.min() <= 0:
        raise ValueError("Powers must be positive: 1 is the fit itself, and less is weaker.")
    posterior = posterior_of(fit, "The fit").transpose(*SAMPLE_DIMS, ...)
    known, hidden = list(map(str, posterior.data_vars)), bookkeeping(fit)
    chosen = select_names(var_names, known, hidden)[0]
    for part in powers:
        total = np.zeros([posterior.sizes[dim] for dim in SAMPLE_DIMS])
        if (grid.values[f"{part}_power"] != 1).any():
            total = _total(fit, part, names[part])
        posterior[f"total_log_{part}"] = (SAMPLE_DIMS, total)
    kept = {name: fit[name].to_dataset() for name in ("sample_stats",) if name in fit.children}
    if (diverged := divergences(fit)) is not None:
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
