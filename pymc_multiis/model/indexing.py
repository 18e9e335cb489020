"""Which entry along a dimension a model picks for each observation, as in ``effect[site]``.

An index is followed from where it takes its entries to the observed variable. Later operations may
move it to another axis, or reorder it, as in ``(effect[region] + own)[study]``.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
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

# The names of the operations that take elements by position, that place them, and that join arrays.
_TAKES = ("AdvancedSubtensor", "Subtensor", "Index", "Reshape")
_PLACES = ("AdvancedIncSubtensor", "IncSubtensor", "IndexUpdate")
_JOINS = ("Join", "Concat")
# The entry of an element that takes none.
_NONE = -1


@dataclass(frozen=True)
class Entries:
    """The entry that each position along one `axis` of an array takes. None means any that fits."""

    values: tuple[int, ...]
    axis: int | None

    def axes(self, shape: Sequence[int | None]) -> list[int]:
        """List the axes of an array of that `shape` along which these entries may lie."""
        fitting = (i for i, length in enumerate(shape) if length in (None, len(self.values)))
        return [i for i in fitting if self.axis in (None, i)]


def index_along(model: pm.Model, name: str, dim: str) -> Entries | None:
    """Find the entries along `dim` that the variable `name` takes, or give None if in doubt."""
    nodes, shape = list(toposort([model[name]])), shape_of(model[name])
    found, lost = set(), set()
    for node in nodes:
        for start in _started(model, node, dim):
            ends = _followed(model, nodes, {node.outputs[0]: {start}}).get(model[name], set())
            whole = [own for own in ends if _NONE not in own.values]
            arrived = {Entries(own.values, axis) for own in whole for axis in own.axes(shape)}
            found |= arrived
            # An index that could not be followed may still give the rows a second entry.
            lost |= {start.values} if not arrived and len(start.values) in shape else set()
    if len(found) != 1 or not lost <= {own.values for own in found}:
        return None
    return found.pop()


def _is_fixed(model: pm.Model, indexes: Sequence[Var]) -> bool:
    return set(model.basic_RVs).isdisjoint(ops.value_ancestors(indexes))


def _started(model: pm.Model, node: Apply, dim: str) -> Iterator[Entries]:
    """Yield the index with which `node` takes entries along `dim`.

    An index may act on another axis, so the operation is tried on the positions along `dim`.
    """
    kind = type(node.op).__name__
    if not kind.startswith(("AdvancedSubtensor", "Index")) or kind in _PLACES:
        return
    array, *others = node.inputs
    if not _is_fixed(model, others) or (axis := _axis_of(model, array, dim)) is None:
        return
    shape = shape_of(array)
    integers = (x for x in others if getattr(x, "dtype", "").startswith(("int", "uint")))
    indexes = {tuple(np.ravel(value_of(x)).astype(int) % shape[axis]) for x in integers if x.ndim}
    picked = _applied(node, {array: np.indices(shape)[axis]})
    yield from (own for own in _along_an_axis(picked) if own.values in indexes)


def _followed(
    model: pm.Model, nodes: Sequence[Apply], carried: dict[Var, set[Entries]]
) -> dict[Var, set[Entries]]:
    """Pass the entries that some variables have `carried` so far on through all `nodes`."""
    for node in (node for node in nodes if any(map(carried.get, node.inputs))):
        kind = type(node.op).__name__
        if kind.startswith(_TAKES + _PLACES + _JOINS):
            carried[node.outputs[0]] = set(_moved(model, node, carried))
        elif ops.op_class(node.outputs[0]) not in ops.SHAPES:
            for var in node.outputs:
                kept = (_kept(own, x, var) for x in node.inputs for own in carried.get(x, ()))
                carried[var] = {own for own in kept if own.axes(getattr(var.type, "shape", ()))}
    return carried


def _kept(entries: Entries, parent: Var, var: Var) -> Entries:
    """Give the `entries` of `parent` their axis in `var`, whose operation reorders no elements."""
    op, axis = var.owner.op, entries.axis
    if axis is not None and is_labelled(parent) and is_labelled(var):
        axes, axis = list(var.type.dims), parent.type.dims[axis]
    elif isinstance(op, ops.DimShuffle):
        axes = list(op.new_order)
    else:
        axes = list(range(parent.ndim)) if getattr(var, "ndim", None) == parent.ndim else []
    return Entries(entries.values, axes.index(axis) if axis in axes else None)


def _moved(model: pm.Model, node: Apply, carried: Mapping[Var, set[Entries]]) -> Iterator[Entries]:
    """Yield what a `node` that moves elements makes of the entries that its inputs carry."""
    kind = type(node.op).__name__
    arrays = node.inputs[: 2 if (places := kind.startswith(_PLACES)) else 1]
    arrays = [var for var in node.inputs if var.ndim] if kind in _JOINS else arrays
    random = [x for x in node.inputs if x not in arrays and not _is_fixed(model, [x])]
    if random and (places or not all(getattr(x, "dtype", "").startswith("int") for x in random)):
        return
    # A random index is tried at zero. If it acts on the entries' own axis, only one is then left.
    zeros = {var: np.full(shape_of(var), _NONE) for var in random}
    for chosen in product(*(_laid_out(var, carried.get(var, set())) for var in arrays)):
        if not places:
            found = _along_an_axis(_applied(node, dict(zip(arrays, chosen, strict=True)) | zeros))
            yield from (own for own in found if not random or len(set(own.values)) > 1)
            continue
        (target, source), (old, new) = arrays, chosen
        counts, placed = (
            _applied(node, {target: np.full_like(old, _NONE), source: own})
            for own in (np.minimum(new, 0), new)
        )
        # An update may add several entries to one element, which then has none of its own.
        if counts.max(initial=0) == 0:
            yield from _along_an_axis(np.where(placed == _NONE, old, placed))


def _laid_out(var: Var, carried: set[Entries]) -> list[Array]:
    """List the arrays of entries that `var` may have."""
    shape = shape_of(var)
    found = [np.take(own.values, np.indices(shape)[i]) for own in carried for i in own.axes(shape)]
    return found or [np.full(shape, _NONE)]


def _applied(node: Apply, entries: Mapping[Var, Array]) -> Array:
    """Apply `node` to arrays of `entries`, in the place of some of its inputs."""
    # Counted from one, adding to an element that has no entry is the same as setting it.
    given = {
        var: labelled_like(pt.constant(np.asarray(own - _NONE).astype(var.dtype)), var)
        for var, own in entries.items()
    }
    return np.asarray(value_of(node.outputs[0], given), int) + _NONE


def _along_an_axis(entries: Array) -> Iterator[Entries]:
    """Yield the entries along each axis that alone decides them."""
    for axis in range(entries.ndim if entries.size else 0):
        table = np.moveaxis(entries, axis, -1).reshape(-1, entries.shape[axis])
        values = table.max(axis=0)
        if ((table == values) | (table == _NONE)).all() and values.max() > _NONE:
            yield Entries(tuple(values.tolist()), axis)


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
