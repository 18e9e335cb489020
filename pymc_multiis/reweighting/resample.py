"""An ordinary fit at a point that was never sampled."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from pymc_multiis import compat
from pymc_multiis.points import Points, named_values, parse_point
from pymc_multiis.reweighting.analysis import Analysis
from pymc_multiis.reweighting.estimate import estimate
from pymc_multiis.reweighting.health import MIN_ESS
from pymc_multiis.reweighting.quantities import unusable
from pymc_multiis.reweighting.verdict import judge
from pymc_multiis.sampling.fits import SAMPLE_DIMS, labelled_data
from pymc_multiis.sampling.runs import Runs, point_group
from pymc_multiis.text import label


def resample(
    tree: Any,
    point: Any,
    draws: int | None,
    model: Any,
    log_density: Callable[..., Any] | None,
    random_seed: Any,
) -> Any:
    """Do the work of `MultiIS.resample`."""
    if draws is not None and (not isinstance(draws, Integral) or draws < 1):
        raise ValueError(f"draws must be a positive integer or None, not {draws!r}.")
    stored = Runs.read(tree).extended(list(named_values(point)))
    where = parse_point(point, stored.skeleton, "point")
    analysis, points = Analysis.open(stored, Points.of([where]), model, log_density)
    runs, density = analysis.runs, analysis.density
    factors, _ = estimate(analysis, points)
    if factors.ess[0] == 0:
        raise ValueError(f"No draw is possible at {label(where)}. Add a skeleton point near it.")
    effects = analysis.effects(points)
    verdict = judge(analysis, points, factors, effects)
    if not verdict.expectations[0]:
        verdict.warn()

    rng = np.random.default_rng(random_seed)
    count = draws or max(MIN_ESS, round(factors.ess_mcmc[0]))
    cumulative = np.cumsum(analysis.weigher.at(where).values[0])
    # Systematic resampling adds the least noise. Shuffling then undoes the order of the runs.
    marks = (np.arange(count) + rng.random()) / count * cumulative[-1]
    chosen = runs.draws.take(rng.permutation(np.searchsorted(cumulative, marks, side="right")))
    arrays = dict(chosen)
    stale = [name for name in effects.deterministics if name in arrays]
    dropped = [
        *unusable(analysis, stale, [name for name in arrays if name not in where], ()),
        *where,
    ]
    arrays = {name: array for name, array in arrays.items() if name not in dropped}
    if stale and runs.layout is not None:
        arrays |= density.deterministics(stale, where, chosen)

    like = runs.posteriors[0]
    coords = {n: v.variable for n, v in like.coords.items() if not set(v.dims) & set(SAMPLE_DIMS)}
    # Runs hold unusual labels as text. PyMC redraws a variable whose labels are not the model's.
    for dim, labels in runs.layout.coords.items() if runs.layout else ():
        if dim in coords and np.shape(labels) == coords[dim].shape:
            coords[dim] = labels
    attrs = {
        "importance_ess": float(factors.ess_mcmc[0]),
        "pareto_k": float(factors.pareto_k[0]),
        "reliable": int(verdict.expectations[0]),
    }
    variables = {name: (like[name].dims, array[None].copy()) for name, array in arrays.items()}
    # In the user's model these are still free, and PyMC would draw them from their priors.
    for name, value in labelled_data({n: where[n] for n in density.held}, runs.layout).items():
        copies = np.tile(value.values, (1, count, *[1] * value.ndim))
        variables[str(name)] = ((*SAMPLE_DIMS, *value.dims), copies)
    coords |= {"chain": [0], "draw": np.arange(count)}
    groups = {"posterior": xr.Dataset(variables, coords, attrs)}
    first = runs.fits[0]
    if runs.layout is not None:
        data = density.data_at(where)
        groups |= {
            name: labelled_data(values, runs.layout) for name, values in data.items() if values
        }
    elif "observed_data" in first.children:
        groups["observed_data"] = first["observed_data"].to_dataset().copy(deep=True)
    constants = groups.get("constant_data", xr.Dataset())
    added = {name: value for name, value in where.items() if name not in constants}
    groups["constant_data"] = constants.assign(point_group(added).data_vars)
    return compat.as_fit(xr.DataTree.from_dict(groups | {"/": xr.Dataset(attrs=attrs)}))
