"""Which entry along a dimension a model picks for each observation, as in ``effect[site]``."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.editing import labelled_like
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.rewriting import shape_of, value_of
from pymc_multiis.model.graphs.variables import Var, is_labelled

# The names of the operations that take elements by position, and of those that place them.
_TAKES = ("AdvancedSubtensor", "Subtensor", "Index")
_PLACES = ("AdvancedIncSubtensor", "IncSubtensor", "IndexUpdate")
# The entry of an element that takes none.
_NONE = -1


def indexes_along(model: pm.Model, name: str, dim: str, rows: int) -> Iterator[Array]:
    """Yield each index with which the `rows` of the variable `name` take entries along `dim`.

    An index is followed through any later ones, as in ``(effect[region] + own)[study]``.
    """
    named = (model[n] for n, dims in model.named_vars_to_dims.items() if dim in dims)
    positions = np.arange(int(value_of(model.dim_lengths[dim])))
    # The entries that each array holds: in the order of `dim` so far, and as indexes took them.
    in_order: dict[Var, list[Array]] = {var: [positions] for var in named}
    taken: dict[Var, list[Array]] = {}
    for node in toposort([model[name]]):
        var, kept, found = (
            node.outputs[-1],
            _passed(model, node, in_order),
            _passed(model, node, taken),
        )
        if type(node.op).__name__.startswith(_TAKES) and _is_fixed(model, node.inputs[1:]):
            found += _started(model, var, dim) if node.inputs[0] in in_order else []
        for output in node.outputs:
            if any(np.array_equal(own, positions) for own in _fitting(output, kept)):
                in_order[output] = [positions]
            taken[output] = _fitting(output, found)
    yield from (own for own in taken.get(model[name], []) if len(own) == rows and own.min() >= 0)


def _is_fixed(model: pm.Model, indexes: Sequence[Var]) -> bool:
    return set(model.basic_RVs).isdisjoint(ops.value_ancestors(indexes))


def _passed(model: pm.Model, node: Apply, carried: Mapping[Var, list[Array]]) -> list[Array]:
    """List the entries that the outputs of `node` get from those that its inputs carry."""
    kind = type(node.op).__name__
    if kind.startswith((*_TAKES, *_PLACES, "Reshape")):
        count = 2 if kind.startswith(_PLACES) else 1
        return list(_moved(node, count, carried)) if _is_fixed(model, node.inputs[count:]) else []
    if ops.op_class(node.outputs[-1]) in ops.SHAPES:
        return []
    return [own for parent in node.inputs for own in carried.get(parent, [])]


def _fitting(var: Var, entries: list[Array]) -> list[Array]:
    """Keep the distinct `entries` that may lie along an axis of `var`."""
    lengths, distinct = getattr(var.type, "shape", ()), {own.tobytes(): own for own in entries}
    return [own for own in distinct.values() if None in lengths or len(own) in lengths]


def _started(model: pm.Model, var: Var, dim: str) -> Iterator[Array]:
    """Yield the index with which `var` takes entries along `dim`.

    An index may act on another axis, so the operation is tried on the positions along `dim`.
    """
    array, *others = var.owner.inputs
    indexes = [x for x in others if getattr(x, "dtype", "").startswith(("int", "uint")) and x.ndim]
    if not indexes or (axis := _axis_of(model, array, dim)) is None:
        return
    shape = shape_of(array)
    picked = list(_along_an_axis(_applied(var.owner, [np.indices(shape)[axis]])))
    for index in indexes:
        values = np.asarray(value_of(index), int) % shape[axis]
        if any(np.array_equal(values, own) for own in picked):
            yield values


def _moved(node: Apply, count: int, carried: Mapping[Var, list[Array]]) -> Iterator[Array]:
    """Yield what an indexing `node` makes of the entries that its first `count` inputs carry."""
    if not any(map(carried.get, node.inputs[:count])):
        return
    options = []
    for var in node.inputs[:count]:
        shape = shape_of(var)
        laid_out = [
            own[positions]
            for own in carried.get(var, [])
            for length, positions in zip(shape, np.indices(shape), strict=True)
            if length == len(own)
        ]
        options.append(laid_out or [np.full(shape, _NONE)])
    for arrays in product(*options):
        # An update may add several entries to one element, which then has none of its own.
        if (_applied(node, [np.minimum(own, 0) for own in arrays]) <= 0).all():
            yield from _along_an_axis(_applied(node, arrays))


def _applied(node: Apply, entries: Sequence[Array]) -> Array:
    """Apply `node` to arrays of `entries`, in the place of its first inputs."""
    # Counted from one, adding to an element that has no entry is the same as setting it.
    given = [
        labelled_like(pt.constant((own - _NONE).astype(var.dtype)), var)
        for var, own in zip(node.inputs, entries, strict=False)
    ]
    # Indexes may use the shapes of those inputs too.
    found = value_of(node.outputs[0], dict(zip(node.inputs, given, strict=False)))
    return np.asarray(found, int) + _NONE


def _along_an_axis(entries: Array) -> Iterator[Array]:
    """Yield the entries along each axis that alone decides them."""
    for axis in range(entries.ndim if entries.size else 0):
        table = np.moveaxis(entries, axis, -1).reshape(-1, entries.shape[axis])
        values = table.max(axis=0)
        if ((table == values) | (table == _NONE)).all() and values.max() > _NONE:
            yield values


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
