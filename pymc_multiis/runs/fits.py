"""One fit, from whatever container it comes in, laid out like the others.

`read_fit` turns any accepted container into a DataTree. Densities read arrays by position, while
samplers order dimensions and labels as they like. So `aligned_posteriors` puts every fit in the
model's order, and `pool` then joins the draws for `Runs`.
"""

import json
import os
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_multiis import compat
from pymc_multiis.core.arrays import Array
from pymc_multiis.exceptions import ModelWarning, RunWarning, warn
from pymc_multiis.files import netcdf_engine
from pymc_multiis.model.base import Draws, Layout
from pymc_multiis.points.parsing import numbers
from pymc_multiis.runs import tables

SAMPLE_DIMS = ("chain", "draw")
# The groups and names under which PyMC and Stan flag divergent draws.
_DIVERGENCES = {
    "sample_stats": ("diverging", "divergent", "divergent__"),
    "posterior": ("divergent__",),
}


def load_tree(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read a netCDF file or a zarr folder whole, and close it."""
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        with xr.open_datatree(path, engine="zarr" if path.is_dir() else netcdf_engine()) as tree:
            return tree.load()
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(
            f"{str(path)!r} is damaged, or is not a netCDF fit ({error}). Save the fit again."
        ) from error


def holds_fit(given: object) -> bool:
    """Say whether `given` keeps a fit as ``.idata``, as the objects of several libraries do."""
    is_data = isinstance(given, Mapping | pd.DataFrame | xr.DataArray)
    return not is_data and compat.as_tree(getattr(given, "idata", None)) is not None


def read_fit(fit: object) -> xr.DataTree:
    """Make a tree that can be saved, sharing the data of `fit` but leaving it unchanged."""
    fit = fit.idata if holds_fit(fit) else fit  # type: ignore[attr-defined]
    if tables.is_table(fit):
        fit = tables.read_table(fit)
    elif isinstance(fit, str | os.PathLike):
        fit = load_tree(fit)
    tree = compat.as_tree(fit)
    if tree is not None and "draw" in tree.dims and not tree.children:
        tree = xr.DataTree.from_dict({"posterior": tree.to_dataset()})
    if tree is None and isinstance(fit, Mapping):
        tree = xr.DataTree.from_dict({"posterior": _as_dataset(fit)})
    if tree is None and getattr(fit, "idata", False) is None:
        raise ValueError(f"This {type(fit).__name__} holds no draws. Fit it with PyMC first.")
    if tree is None:
        raise TypeError(
            "A fit must be an InferenceData, a DataTree, a netCDF path, a DataFrame, CSV paths, "
            f"or a mapping of arrays (chain, draw, ...), not {type(fit).__name__}."
        )
    groups = {node.relative_to(tree): _storable(node.to_dataset()) for node in tree.subtree}
    if "posterior" in groups:
        groups["posterior"] = _without_padding(groups["posterior"])
    if "sample_stats" in groups:
        groups["sample_stats"] = _with_usual_names(groups["sample_stats"])
    return xr.DataTree.from_dict({"/" if path == "." else path: g for path, g in groups.items()})


def _without_padding(posterior: xr.Dataset) -> xr.Dataset:
    """Keep the largest block of chains and draws, if nutpie has filled short chains with NaN."""
    real = [
        values.variable.transpose(*SAMPLE_DIMS, ...)
        for values in posterior.data_vars.values()
        if values.dtype.kind == "f" and values.size and set(SAMPLE_DIMS) <= set(values.dims)
    ]

    def drawn(draws: slice) -> Array:
        parts = (np.isnan(values[:, draws].values) for values in real)
        return ~np.all([part.reshape(*part.shape[:2], -1).all(axis=2) for part in parts], axis=0)

    if not real or drawn(slice(-1, None)).all() or not (flags := drawn(slice(None))).any():
        return posterior
    lengths = (flags * np.arange(1, flags.shape[1] + 1)).max(axis=1)
    length = max(lengths, key=lambda n: n * (lengths >= n).sum())
    warn(
        f"The chains have {lengths.tolist()} draws, as after an interrupt. The first {length} are "
        "used, of each chain that has so many.",
        RunWarning,
    )
    return posterior.isel(chain=lengths >= length, draw=slice(length))


def _with_usual_names(statistics: xr.Dataset) -> xr.Dataset:
    """Add the usual names of what a `ZarrTrace` stores as ``sampler_0__diverging`` and so on."""
    found: dict[str, list[xr.Variable]] = {}
    for name in map(str, statistics.data_vars):
        if match := re.fullmatch(r"sampler_\d+__(.+)", name):
            usual = "lp" if match[1] == "model_logp" else match[1]
            found.setdefault(usual, []).append(statistics.variables[name])
    usual_ones = {
        name: own[0] if len(own) == 1 else xr.Variable.concat(own, "sampler")
        for name, own in found.items()
        if name not in statistics.variables
    }
    return statistics.assign(usual_ones) if usual_ones else statistics


def _as_dataset(arrays: Mapping[str, ArrayLike]) -> xr.Dataset:
    """Label arrays (chain, draw, ...) with ArviZ's default dimensions."""
    if isinstance(arrays, xr.Dataset):
        return arrays
    variables = {}
    for name, array in arrays.items():
        if np.ndim(array) < 2:
            raise ValueError(
                f"{name!r} needs the axes (chain, draw, ...). For one chain use [None]."
            )
        own = [f"{name}_dim_{i}" for i in range(np.ndim(array) - 2)]
        variables[name] = ((*SAMPLE_DIMS, *own), np.asarray(array))
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Turn what netCDF cannot hold into text, and tell repeated dimensions apart."""
    group = compat.with_distinct_dims(group)
    stacked = [dim for dim in group.dims if isinstance(group.indexes.get(dim), pd.MultiIndex)]
    group = group.reset_index(stacked).drop_encoding()
    for name, variable in list(group.variables.items()):
        # NumPy would drop what a pandas type knows, such as a time zone.
        native = isinstance(variable.dtype, np.dtype)
        if not native or variable.dtype.kind in "OUT":
            items = variable.values.ravel() if native else group[name].to_index()
            text = np.array([str(x) for x in items], object).reshape(variable.shape)
            group[name] = (variable.dims, text, variable.attrs)
    group.attrs = {
        key: value
        if isinstance(value, str | int | float | np.number) and not isinstance(value, bool)
        else json.dumps(value, default=str)
        for key, value in group.attrs.items()
    }
    return group


def posterior_of(fit: xr.DataTree, what: str, keep: Collection[str] = ()) -> xr.Dataset:
    """Take the numeric draws of a fit, without PyMC's transformed copies.

    A name that ends in two underscores is left out, unless it is in `keep`. `what` names the fit in
    an error.
    """
    posterior = whole_posterior(fit)
    if "chain" not in posterior.dims and "draw" in posterior.dims:
        posterior = posterior.expand_dims("chain")
    names = [
        name
        for name in posterior.data_vars
        if set(SAMPLE_DIMS) <= set(posterior.variables[name].dims)
        and posterior.variables[name].dtype.kind in "biuf"
        and (name in keep or not str(name).endswith("__"))
    ]
    if not names:
        raise ValueError(f"{what} has no posterior group with the dimensions chain and draw.")
    return posterior if len(names) == len(posterior.data_vars) else posterior[names]


def attributes(fit: xr.DataTree, group: str) -> Mapping[Hashable, str]:
    """Take the attributes of a group, if there is one."""
    return fit.children[group].attrs if group in fit.children else {}


def names_in(fit: xr.DataTree, group: str) -> Collection[Hashable]:
    """Name the variables and coordinates of a group, without the cost of making a Dataset."""
    return fit.children[group].variables.keys() if group in fit.children else ()


def statistic(fit: xr.DataTree, name: str, group: str = "sample_stats") -> xr.Variable | None:
    """Take a variable (chain, draw, ...) of `group`, at the draws that the posterior holds.

    The posterior may have been thinned by itself, so draws are matched by label. The result is None
    if the variable is absent, or lacks some of those draws.
    """
    if group not in fit.children or name not in fit.children[group].data_vars:
        return None
    found, posterior = fit.children[group].data_vars[name], whole_posterior(fit)
    if "draw" not in found.dims:
        return None
    # A selected chain keeps its label, as a scalar.
    found = found if "chain" in found.dims else found.expand_dims("chain")
    posterior = posterior if "chain" in posterior.dims else posterior.expand_dims("chain")
    for dim in SAMPLE_DIMS:
        wanted, own = posterior.get_index(dim), found.get_index(dim)
        if not wanted.equals(own):
            if not own.is_unique or not wanted.isin(own).all():
                return None
            found = found.isel({dim: own.get_indexer(wanted)})
    return found.variable.transpose(*SAMPLE_DIMS, ...)


def divergences(fit: xr.DataTree) -> Array | None:
    """Say which draws diverged, under PyMC's name for that or Stan's."""
    for group, names in _DIVERGENCES.items():
        for name in filter(names_in(fit, group).__contains__, names):
            if (found := statistic(fit, name, group)) is not None:
                return np.asarray(found.values.reshape(*found.shape[:2], -1) > 0).any(axis=2)
    return None


def arrange(
    group: xr.Dataset,
    dims: Mapping[str, Sequence[Hashable]],
    coords: Mapping[str, Sequence[Hashable]],
) -> xr.Dataset:
    """Order each variable's dimensions as in `dims`, and the labels along them as in `coords`.

    Labels are compared as text. Dimensions or labels that are not a permutation of the given ones
    are left as they are, for the caller to check.
    """
    indexes, coords = group.indexes, dict(coords)
    for name, stated in dims.items():
        for i, dim in enumerate(stated):
            # A table's labels come without the name of their dimension.
            if dim not in coords or (own := indexes.get(f"{name}_dim_{i}")) is None:
                continue
            if _holds_labels(own):
                coords.setdefault(f"{name}_dim_{i}", coords[dim])
            elif 0 not in own and list(own) != list(coords[dim]) and set(own) == set(coords[dim]):
                warn(
                    f"The numbers 1, 2, ... in the columns of {name!r} are read as positions, but "
                    f"the model has them as labels of {dim!r}, in another order. If they are "
                    "labels, sort them in the model.",
                    ModelWarning,
                )
    for dim, labels in coords.items():
        if dim in indexes and dim not in SAMPLE_DIMS and not indexes[dim].equals(labels):
            own, wanted = (pd.Index([str(x) for x in v]) for v in (indexes[dim], labels))
            if own.is_unique and not own.equals(wanted) and sorted(own) == sorted(wanted):
                group = group.isel({dim: own.get_indexer(wanted)})
    arranged = {}
    for name in map(str, group.data_vars):
        variable = group.variables[name]
        rest = [dim for dim in variable.dims if dim not in SAMPLE_DIMS]
        stated = [d or f"{name}_dim_{i}" for i, d in enumerate(dims.get(name, ()))]
        if set(stated) == set(rest):
            rest = stated
        elif all(re.fullmatch(rf"{re.escape(str(name))}_dim_\d", str(dim)) for dim in rest):
            rest = sorted(rest, key=str)
        order = (*(dim for dim in SAMPLE_DIMS if dim in variable.dims), *rest)
        if order != variable.dims:
            arranged[name] = variable.transpose(*order)
    return group.assign(arranged) if arranged else group


def _holds_labels(index: pd.Index) -> bool:
    """Tell labels, such as names or years, from positions that count from 0 or from 1."""
    if index.inferred_type not in ("string", "integer"):
        return False
    return not any(list(index) == list(range(first, first + len(index))) for first in (0, 1))


def arrange_like(group: xr.Dataset, first: xr.Dataset) -> xr.Dataset:
    """Order `group` as `first` is."""
    dims = {str(n): [d for d in v.dims if d not in SAMPLE_DIMS] for n, v in first.variables.items()}
    return arrange(group, dims, first.indexes)


def constants(fits: Sequence[xr.DataTree], name: str, layout: Layout | None) -> list[Array | None]:
    """Read each fit's record of the `pm.Data` called `name`, or None where a fit has none.

    The elements of an array are put in the model's order, or without a model in the first fit's.
    """
    dims: dict[str, Sequence[Hashable]] = dict(layout.dims if layout else {})
    coords = {**posterior_of(fits[0], "Fit 0").indexes, **(layout.coords if layout else {})}
    found: list[Array | None] = []
    for fit in fits:
        if "constant_data" not in fit.children or name not in fit["constant_data"].data_vars:
            found.append(None)
            continue
        stored = arrange(fit["constant_data"].to_dataset()[[name]], dims, coords)[name]
        dims, coords = {name: stored.dims} | dims, {**stored.indexes} | coords
        # Some versions of ArviZ store a scalar as a vector of one.
        padded = stored.shape == (1,) and stored.dims == (f"{name}_dim_0",)
        found.append(numbers(stored.values[0] if padded else stored.values, name))
    return found


def common_sizes(fits: Sequence[xr.DataTree]) -> dict[str, int]:
    """Count the elements of each variable that all `fits` have."""
    first = posterior_of(fits[0], "Fit 0")
    common = set(first.data_vars).intersection(*(names_in(fit, "posterior") for fit in fits))
    draws = max(first.sizes["chain"] * first.sizes["draw"], 1)
    return {str(name): first.variables[name].size // draws for name in common}


def _check_labels(posterior: xr.Dataset, layout: Layout) -> None:
    """Refuse a posterior whose labels are not the model's.

    Only text, integers and dates are compared, since samplers may convert other kinds of label.
    Labels 0, 1, 2, ... are taken to be mere positions.
    """
    for dim in set(layout.coords) & set(posterior.indexes) - set(SAMPLE_DIMS):
        own, wanted = posterior.indexes[dim], pd.Index(layout.coords[dim])
        kind = "string" if getattr(wanted, "tz", None) else wanted.inferred_type
        plain = kind == own.inferred_type and kind in ("string", "integer", "datetime64")
        unlabelled = any(index.equals(pd.RangeIndex(len(index))) for index in (own, wanted))
        if plain and not unlabelled and (odd := set(map(str, own)) ^ set(map(str, wanted))):
            raise ValueError(
                f"The fits and the model differ in the labels of {dim!r}: only one has "
                f"{sorted(odd)[:4]}. Use the model that was sampled, or relabel the fits."
            )


def aligned_posteriors(fits: Sequence[xr.DataTree], layout: Layout | None) -> list[xr.Dataset]:
    """Take the fits' posteriors, with the same variables, dimensions and labels in one order.

    The order is the model's if there is a `layout`, and otherwise the first fit's. Fits that cannot
    be aligned, or that lack a free variable of the model, are refused.
    """
    shapes = layout.shapes if layout else {}
    named = [*shapes, *layout.deterministics] if layout else []
    posteriors = [posterior_of(fit, f"Fit {i}", named) for i, fit in enumerate(fits)]
    common = [n for n in posteriors[0].data_vars if all(n in other for other in posteriors)]
    first = arrange(posteriors[0], layout.dims if layout else {}, layout.coords if layout else {})
    if layout:
        _check_labels(first, layout)
    for i, posterior in enumerate(posteriors):
        for free in shapes:
            if free not in posterior:
                raise ValueError(
                    f"The free variable {free!r} is missing from the posterior of fit {i}. Sample "
                    "again with it in var_names, or give the model as it was when it was fitted."
                )
        if not common:
            odd = set(posterior.data_vars) ^ set(first.data_vars) or set(first.data_vars)
            raise ValueError(
                f"Fits 0 and {i} differ in their variables: only one has {sorted(map(str, odd))}. "
                "Give fits of one model, or drop those variables."
            )
        if i and layout:
            posterior = arrange(posterior, layout.dims, layout.coords)
        posterior = arrange_like(posterior, first) if i else first
        # A variable that only some fits hold cannot be reweighted, so it is left out.
        posteriors[i] = posterior = posterior[common] if len(common) < len(posterior) else posterior
        for name in posterior.data_vars:
            variable, like = posterior.variables[name], first.variables[name]
            shape = shapes.get(str(name), like.shape[2:])
            if variable.shape[2:] != shape:
                raise ValueError(
                    f"{name!r} has shape {variable.shape[2:]} in fit {i}, where {shape} is "
                    "expected. Give whole fits of this one model."
                )
            for own, dim in zip(variable.dims[2:], like.dims[2:], strict=True):
                if list(map(str, posterior.get_index(own))) != list(map(str, first.get_index(dim))):
                    raise ValueError(
                        f"The labels of {name!r} along {own!r} in fit {i} are not those along "
                        f"{dim!r} in fit 0. Give all fits the same labels, or none."
                    )
    return posteriors


def labelled_data(values: Mapping[str, ArrayLike], layout: Layout | None) -> xr.Dataset:
    """Label a model's data with its dimensions."""
    group = xr.Dataset()
    for name, value in values.items():
        stated = layout.dims.get(name, ()) if layout else ()
        stated = stated if len(stated) == np.ndim(value) else (None,) * np.ndim(value)
        group[name] = ([dim or f"{name}_dim_{i}" for i, dim in enumerate(stated)], np.array(value))
    coords = (layout.coords if layout else {}).items()
    return group.assign_coords({d: v for d, v in coords if np.shape(v) == (group.sizes.get(d),)})


def whole_posterior(fit: xr.DataTree) -> xr.Dataset:
    """Take the posterior group as it is, or an empty one."""
    return fit.children["posterior"].to_dataset() if "posterior" in fit.children else xr.Dataset()


def pool(posteriors: Sequence[xr.Dataset]) -> Draws:
    """Join draws by run, then chain, then draw."""

    def joined(name: Hashable) -> Array:
        parts = [posterior.variables[name].values for posterior in posteriors]
        flat = [part.reshape(part.shape[0] * part.shape[1], *part.shape[2:]) for part in parts]
        return np.concatenate(flat, dtype=float if parts[0].dtype.kind == "f" else None)

    return Draws({str(name): joined(name) for name in posteriors[0].data_vars})
