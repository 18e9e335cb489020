"""Label: lay an answer out as the ``DataTree`` of a sweep."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.results import Summaries
from pymc_multiis.engine.answer import Answer
from pymc_multiis.engine.quantities import Quantities
from pymc_multiis.formats import FORMAT, PROBABILITIES
from pymc_multiis.points.points import Points

# An array over the points, alone or after the names of its further dimensions.
_Column = Array | tuple[tuple[str, ...], Array]


def _memory() -> float:
    """Find the bytes of memory that this process may use."""
    try:
        limit = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError):
        limit = 16e9
    try:
        return min(limit, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return limit


def check_size(points: int, runs: int, elements: int, quantiles: int) -> None:
    """Refuse a result that would take more than half of the memory."""
    size = 8.0 * points * (elements * (6 + 2 * quantiles) + 4 * runs + 50)
    if size > _memory() / 2:
        raise MemoryError(
            f"This sweep of {points:,} points and {elements:,} elements would take "
            f"{size / 1e9:,.1f} GB, of {_memory() / 1e9:.0f} GB in all. Shrink it with var_names, "
            "quantiles=[] or a coarser grid, or sweep the grid in parts."
        )


def check_names(grid: Points, quantities: Quantities, quantiles: bool) -> None:
    """Refuse quantities whose names or dimensions the result needs for itself."""
    taken = {*grid.coords, *grid.sizes, *(["quantile"] if quantiles else [])}
    dims = {dim for quantity in quantities.listed for dim in quantity.dims}
    for quantity in quantities.listed:
        clash = taken & {quantity.name, *quantity.dims} or dims & {quantity.name}
        if clash:
            raise ValueError(
                f"{quantity.name!r} cannot be summarised: {clash.pop()!r} is also the name of a "
                "hyperparameter or of a dimension of the result. Rename one, or leave it out."
            )


def label_sweep(found: Answer, grid: Points, at_baseline: Summaries) -> xr.DataTree:
    """Label `found`, whose points the user typed as `grid`."""
    problem, factors, verdict = found.problem, found.factors, found.verdict
    root = {name: getattr(factors, name) for name in ("log_bf", "mcse_log_bf", "ess", "pareto_k")}
    root |= {"extrapolated": found.extrapolated}
    root |= {"reliable": verdict.reliable, "reason": verdict.reason}
    attrs = {
        "multiis_format": FORMAT,
        # Zarr does not keep the order of variables.
        "multiis_variables": json.dumps([quantity.name for quantity in problem.quantities.listed]),
        "multiis_hyperparameters": json.dumps(grid.names),
        "transport": int(found.transported.any()),
        "plain_route": json.dumps(problem.density.plain_route()),
    }
    if flags := [q.name for q in problem.quantities.listed if q.is_probability]:
        attrs[PROBABILITIES] = json.dumps(flags)
    if left_out := problem.quantities.left_out:
        attrs["note"] = f"Not shown, unless named in var_names: {', '.join(left_out)}."
    runs = {"skeleton": np.arange(len(problem.runs))}
    variance: dict[str, _Column] = {
        "by_run": (("skeleton",), factors.variance_by_run),
        "by_stage": (("stage",), factors.variance_by_stage),
    }
    diagnostics: dict[str, _Column] = {
        "failed": (("cause",), np.column_stack(list(verdict.failed.values()))),
        "reliable_expectations": verdict.reliable_expectations,
        "reliable_change": verdict.reliable_change,
        "transported": found.transported,
        "added_draws": found.added_draws,
        "divergent_weight": factors.divergent_weight,
        "ess_mcmc": factors.ess_mcmc,
        "tail_ratio": factors.tail_ratio,
    }
    groups = _summary_groups(found, grid, at_baseline) | {
        "skeleton": xr.Dataset(_skeleton(found), runs),
        "variance": _on_grid(grid, variance, runs | {"stage": [1, 2]}),
        "diagnostics": _on_grid(grid, diagnostics, {"cause": np.array([*verdict.failed], object)}),
    }
    # Some of these names are free for hyperparameters too, and those come first.
    children = {name: xr.DataTree(data) for name, data in groups.items() if name not in grid.names}
    return xr.DataTree(_on_grid(grid, root, grid.coords).assign_attrs(attrs), children)


def _on_grid(
    grid: Points, columns: Mapping[str, _Column], coords: Mapping[str, object]
) -> xr.Dataset:
    """Give arrays (points, ...) the dimensions of `grid`. A group inherits the root's indexes."""
    dims, shape, variables = tuple(grid.sizes), tuple(grid.sizes.values()), {}
    for name, column in columns.items():
        own, values = column if isinstance(column, tuple) else ((), column)
        if name not in grid.names:
            variables[name] = (dims + own, values.reshape(shape + values.shape[1:]))
    unindexed = {name: values for name, values in grid.coords.items() if name not in dims}
    return xr.Dataset(variables, {**unindexed, **coords})


def _summary_groups(found: Answer, grid: Points, at_baseline: Summaries) -> dict[str, xr.Dataset]:
    """Make a group for each kind of summary, with a variable for each quantity."""
    quantities, probabilities = found.problem.quantities, found.problem.probabilities
    if not quantities.listed:
        return {}
    ordered = quantities.in_order
    ends = dict(zip((q.name for q in ordered), np.cumsum([q.size for q in ordered]), strict=True))
    labels = {dim: values for quantity in ordered for dim, values in quantity.coords.items()}

    def by_variable(flat: Array, *further: str) -> dict[str, tuple[tuple[str, ...], Array]]:
        arrays = {}
        for q in quantities.listed:
            values = flat[:, ends[q.name] - q.size : ends[q.name]]
            shape = (len(values), *q.shape, *values.shape[2:])
            arrays[q.name] = ((*q.dims, *further), values.reshape(shape))
        return arrays

    names = ["mean", "sd", "mcse_mean", "mcse_sd", "change", "mcse_change"]
    groups = {}
    for name in [*names, "quantile", "mcse_quantile"] if probabilities else names:
        extra = {} if name in names else {"quantile": np.array(probabilities)}
        columns = by_variable(getattr(found.summaries, name), *extra)
        groups[name] = _on_grid(grid, columns, labels | extra)
        if name in ("mean", "sd", "quantile"):
            there = by_variable(getattr(at_baseline, name), *extra).items()
            variables = {variable: (dims, values[0]) for variable, (dims, values) in there}
            groups[f"baseline_{name}"] = xr.Dataset(variables, labels | extra)
    return groups


def _skeleton(found: Answer) -> dict[str, tuple[tuple[str, ...], Array]]:
    """Describe the runs, and the baseline."""
    problem = found.problem
    variables = problem.runs.skeleton.variables("skeleton", prefix="skeleton_")
    for name, (_, value) in Points.of([problem.baseline]).variables("skeleton").items():
        variables[f"baseline_{name}"] = (variables[f"skeleton_{name}"][0][1:], value[0, ...])
    stored = {"draws": "draws", "ess": "ess", "r_hat": "rhat", "divergences": "divergences"}
    for name, field in stored.items():
        values = np.array([getattr(health, field) for health in problem.given.healths[0]])
        variables[f"run_{name}"] = (("skeleton",), values)
    return variables | {"run_left_out": (("skeleton",), found.left_out)}
