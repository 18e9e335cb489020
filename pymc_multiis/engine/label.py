"""The sweep tree."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.results import Summaries
from pymc_multiis.engine.estimate import Request
from pymc_multiis.engine.pipeline import Answer
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.engine.quantities import SelectedQuantities
from pymc_multiis.engine.spans import SPANS
from pymc_multiis.points.points import Points
from pymc_multiis.runs.runs import FORMAT

_MOMENTS = ("mean", "sd", "mcse_mean", "mcse_sd", "change", "mcse_change")
_QUANTILES = ("quantile", "mcse_quantile")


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


def check_names(grid: Points, selection: SelectedQuantities, quantiles: bool) -> None:
    """Refuse quantities whose names or dimensions the result needs for itself."""
    taken = {*grid.coords, *grid.sizes, *["quantile"] * quantiles}
    dims = {dim for quantity in selection.quantities for dim in quantity.dims}
    for quantity in selection.quantities:
        clash = taken & {quantity.name, *quantity.dims} or dims & {quantity.name}
        if clash:
            raise ValueError(
                f"{quantity.name!r} cannot be summarised: {clash.pop()!r} is also the name of a "
                "hyperparameter or of a dimension of the result. Rename one, or leave it out."
            )


def sweep_tree(
    analysis: Analysis,
    grid: Points,
    request: Request,
    found: Answer,
    baseline: Summaries,
    spans: Array | None = None,
) -> xr.DataTree:
    """Label the results. `baseline` holds the summaries there, and `spans` those of `spans`."""
    factors, verdict = found.factors, found.verdict
    selection, probabilities = request.selection, request.probabilities
    dims, shape = tuple(grid.sizes), tuple(grid.sizes.values())
    # The groups inherit the root's indexes.
    unindexed = {name: values for name, values in grid.coords.items() if name not in dims}

    def group(
        arrays: Mapping[str, Array | tuple[tuple[str, ...], Array]],
        coords: Mapping[str, object] | None = None,
        of_grid: Mapping[str, object] = unindexed,
    ) -> xr.Dataset:
        """Put arrays (points, ...), each alone or after its further dimensions, on the grid."""
        pairs = {n: a if isinstance(a, tuple) else ((), a) for n, a in arrays.items()}
        variables = {
            n: (dims + own, a.reshape(shape + a.shape[1:])) for n, (own, a) in pairs.items()
        }
        return xr.Dataset(variables, {**of_grid, **(coords or {})})

    root = {name: getattr(factors, name) for name in ("log_bf", "mcse_log_bf", "ess", "pareto_k")}
    root |= {name: getattr(verdict, name) for name in ("extrapolated", "reliable", "reason")}
    # Zarr does not keep the order of variables.
    order = json.dumps([quantity.name for quantity in selection.quantities])
    attrs = {
        "multiis_format": FORMAT,
        "multiis_variables": order,
        "multiis_hyperparameters": json.dumps(grid.names),
        "transport": int(found.transported.any()),
        "plain_route": json.dumps(analysis.density.plain_route()),
    }

    ordered = selection.part(moves=False) + selection.part(moves=True)
    ends = dict(zip((q.name for q in ordered), np.cumsum([q.size for q in ordered]), strict=True))
    labels = {dim: v for quantity in ordered for dim, v in quantity.coords.items()}

    def by_variable(flat: Array, *further: str) -> dict[str, tuple[tuple[str, ...], Array]]:
        arrays = {}
        for q in selection.quantities:
            values = flat[:, ends[q.name] - q.size : ends[q.name]]
            own = (len(values), *q.shape, *values.shape[2:])
            arrays[q.name] = ((*q.dims, *further), values.reshape(own))
        return arrays

    def off_grid(flat: Array, coords: dict[str, Array]) -> xr.Dataset:
        arrays = by_variable(flat, *coords).items()
        return xr.Dataset({name: (own, a[0]) for name, (own, a) in arrays}, labels | coords)

    by_group = {}
    for name in (_MOMENTS + _QUANTILES * bool(probabilities)) * bool(ordered):
        extra = {"quantile": np.array(probabilities)} if name in _QUANTILES else {}
        by_group[name] = group(by_variable(getattr(found.summaries, name), *extra), labels | extra)
        if name in ("mean", "sd", "quantile"):
            by_group[f"baseline_{name}"] = off_grid(getattr(baseline, name), extra)
    # Some of these names are free for hyperparameters too, and those come first.
    groups = {name: data for name, data in by_group.items() if name not in grid.names}

    runs = {"skeleton": np.arange(len(analysis.runs))}
    groups["skeleton"] = xr.Dataset(_skeleton(analysis, found.left_out), runs)
    split = {
        "by_run": (("skeleton",), factors.variance_by_run),
        "by_stage": (("stage",), factors.variance_by_stage),
    }
    groups["variance"] = group(split, runs | {"stage": [1, 2]})
    details: dict[str, Array | tuple[tuple[str, ...], Array]] = {
        "failed": (("cause",), np.column_stack(list(verdict.causes.values()))),
        "reliable_expectations": verdict.expectations,
        "reliable_change": verdict.change,
        "transported": found.transported,
        "divergent_weight": factors.divergent_weight,
        "ess_mcmc": factors.ess_mcmc,
        "tail_ratio": factors.tail_ratio,
    }
    details = {name: values for name, values in details.items() if name not in grid.names}
    groups["diagnostics"] = group(details, {"cause": np.array(list(verdict.causes), object)})
    if spans is not None and len(spans):
        groups["diagnostics"].attrs[SPANS] = json.dumps(spans.tolist())
    children = {name: xr.DataTree(data) for name, data in groups.items()}
    return xr.DataTree(group(root, of_grid=grid.coords).assign_attrs(attrs), children)


def _skeleton(analysis: Analysis, left_out: Array) -> dict[str, tuple[tuple[str, ...], Array]]:
    health = analysis.healths[0]
    state = {"draws": health.draws, "ess": health.ess, "r_hat": health.rhat}
    state |= {"divergences": health.divergences, "left_out": left_out}
    variables = analysis.runs.skeleton.variables("skeleton", prefix="skeleton_")
    for name, (_, value) in Points.of([analysis.baseline]).variables("skeleton").items():
        variables[f"baseline_{name}"] = (variables[f"skeleton_{name}"][0][1:], value[0, ...])
    return variables | {f"run_{name}": (("skeleton",), v) for name, v in state.items()}
