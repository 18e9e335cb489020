"""Which entry along a dimension a model picks for each observation, as in ``effect[site]``."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.editing import labelled_like
from pymc_multiis.model.graphs.rewriting import shape_of, value_of
from pymc_multiis.model.graphs.variables import Var, is_labelled


def indexes_along(model: pm.Model, name: str, dim: str, rows: int) -> Iterator[Array]:
    """Yield each index with which the `rows` of the variable `name` take entries along `dim`.

    An index may act on another axis, so the operation is tried on the positions along `dim`.
    """
    for var in ancestors([model[name]]):
        kind = type(var.owner.op).__name__ if var.owner else ""
        if not kind.startswith(("AdvancedSubtensor", "Index")):
            continue
        array, *others = var.owner.inputs
        if not set(model.basic_RVs).isdisjoint(ancestors(others)):
            continue
        if (axis := _axis_of(model, array, dim)) is None:
            continue
        shape = shape_of(array)
        positions = pt.constant(np.indices(shape)[axis].astype(array.dtype))
        picked = value_of(var, {array: labelled_like(positions, array)})
        for index in (x for x in others if getattr(x, "dtype", "").startswith(("int", "uint"))):
            values = np.asarray(value_of(index), int) % shape[axis]
            if values.shape == (rows,) and _runs_along_an_axis(values, picked):
                yield values


def _runs_along_an_axis(values: Array, array: Array) -> bool:
    turned = (np.moveaxis(array, i, -1) for i, n in enumerate(array.shape) if n == len(values))
    return any((own == values).all() for own in turned)


def _axis_of(model: pm.Model, array: Var, dim: str) -> int | None:
    """Find the axis of `array` that runs along `dim`, unless there is none, or it is in doubt."""
    named = model.named_vars_to_dims
    if dims := array.type.dims if is_labelled(array) else named.get(array.name):
        return list(dims).index(dim) if dim in dims else None
    # An expression has no names for its axes, so only a length can tell them apart.
    inherited = {own for var in ancestors([array]) for own in named.get(var.name, ()) if own}
    lengths = {own: int(value_of(model.dim_lengths[own])) for own in inherited}
    if dim not in lengths or list(lengths.values()).count(lengths[dim]) > 1:
        return None
    shape = shape_of(array)
    return shape.index(lengths[dim]) if shape.count(lengths[dim]) == 1 else None
