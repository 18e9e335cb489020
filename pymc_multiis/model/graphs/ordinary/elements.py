"""Following some elements of an array back through its graph.

Rows of data fall into classes that take different branches: censored or not, zero or not, or one of
a few categories. Each class gets a graph of vectors with its own branch alone. A short axis, such
as that of a mixture's components, is written out as one vector for each place on it.
"""

import math
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.ordinary.algebra import Algebra
from pymc_multiis.model.graphs.ordinary.assumptions import Assumptions
from pymc_multiis.model.graphs.ordinary.vectors import Vectors
from pymc_multiis.model.graphs.roles import DRAW
from pymc_multiis.model.graphs.variables import Var, constant, size_of

# Each class and each place on a short axis adds a copy of the graph. So there are at most this many
# of either, and only where there are rows enough to repay that.
_MAX_COPIES, MANY_ROWS = 12, 256
_FOLDS: dict[type, Op] = {
    ops.Sum: pt.add,
    ops.Prod: pt.mul,
    ops.Max: pt.maximum,
    ops.All: pt.and_,
    ops.AnyOf: pt.or_,
}


class _Split(Exception):
    """The elements take different ways through the graph, which `labels` tells apart."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels


class Elements:
    """Writes the elements of arrays as vectors, and collects the `assumptions` that this takes."""

    def __init__(self, vectors: Vectors) -> None:
        self._vectors, self._algebra = vectors, Algebra(vectors)
        self.assumptions = Assumptions(vectors, self._algebra)
        self._taken: dict[tuple[Var, bytes], Var] = {}
        # The further classes that the present array may still be split into.
        self._room = 0

    def total(self, var: Var) -> Var:
        """Write the sum of all elements of `var`, as a scalar."""
        if not size_of(var) or var.dtype != "float64":
            return self._vectors.real(self._vectors.flat(var.sum()))
        return self._algebra.total(self._classes(var))

    def _classes(self, var: Var) -> list[tuple[Var, int]]:
        """Write all elements of `var`, as a vector and a count for each class."""
        places, outer_room = _places(var), self._room
        many = places.size >= MANY_ROWS
        short = many and var.ndim > 1 and places.shape[-1] <= _MAX_COPIES
        waiting = list(places.reshape(-1, places.shape[-1]).T) if short else [places.ravel()]
        found: list[tuple[Var, int]] = []
        while waiting:
            self._room = many * (_MAX_COPIES - len(found) - len(waiting))
            index = waiting.pop()
            try:
                found.append((self._take(var, index), len(index)))
            except _Split as split:
                waiting += [index[split.labels == label] for label in np.unique(split.labels)]
        self._room = outer_room
        return found

    def _split_by(self, labels: Array) -> None:
        """Start again with one class for each label, if they differ and there is room."""
        if 0 < len(np.unique(labels)) - 1 <= self._room:
            raise _Split(labels)

    def _take(self, var: Var, index: Array) -> Var:
        """Write the elements of `var` that have the flat positions `index`."""
        if isinstance(var, Constant):
            values = np.ravel(var.data)[index]
            self._split_by(np.isinf(values))
            return self._vectors.constant(values)
        distinct, again = np.unique(index, return_inverse=True)
        if len(distinct) < len(index):
            # A group's effect is computed once, and not for each of its rows.
            try:
                return self._vectors.gather(self._take(var, distinct), again)
            except _Split as split:
                raise _Split(split.labels[again]) from None
        key = var, index.tobytes()
        if key not in self._taken:
            found = self._followed(var, index) if self._is_open(var) else None
            if found is None:
                found = self._vectors.gather(self._vectors.flat(var), index)
            self._taken[key] = found
        return self._taken[key]

    def _is_open(self, var: Var) -> bool:
        """Say whether the elements of `var` can be followed further, and whether that can pay."""
        roles, node = self._vectors.roles, var.owner
        if node is None or not roles(var) & DRAW or roles.width(var) == 1:
            return False
        return all(isinstance(x, Constant) or _is_array(x) for x in node.inputs)

    def _followed(self, var: Var, index: Array) -> Var | None:
        """Follow the elements through the operation that made `var`, if that is known."""
        node, kind = var.owner, type(var.owner.op)
        if kind is ops.Elemwise and node.nout == 1:
            return self._elementwise(node, index)
        if kind in ops.REARRANGEMENTS:
            return self._rearranged(node, index)
        if kind in _FOLDS:
            return self._reduced(node, index)
        rows, *others = node.inputs
        one_column = var.ndim and var.type.shape[0] == _places(var).size > len(index)
        if kind is ops.Dot and isinstance(rows, Constant) and rows.ndim == 2 and one_column:
            return self._vectors.flat(node.op(constant(rows.data[index]), *others))
        return None

    def _elementwise(self, node: Apply, index: Array) -> Var:
        """Follow the elements into each input that they need."""
        vectors, out = self._vectors, node.outputs[0]

        def take(i: int) -> Var:
            places = np.broadcast_to(_places(node.inputs[i]), out.type.shape)
            return self._take(node.inputs[i], places.ravel()[index])

        if ops.op_class(out) is ops.Switch:
            condition = take(0)
            taken = vectors.example(condition).astype(bool)
            if isinstance(condition, Constant):
                self._split_by(taken)
            if (taken == taken[0]).all() and self.assumptions.assume(condition, bool(taken[0])):
                branch = take(1 if taken[0] else 2)
                return vectors.real(branch) if out.dtype == "float64" else branch
        inputs = [take(i) for i in range(node.nin)]
        if ops.op_class(out) is ops.op_class(inputs[0]) is ops.Log1mexp:
            # This function is its own inverse, until it underflows. PyMC writes survival with it.
            inner = inputs[0].owner.inputs[0]
            limits = (pt.lt, vectors.constant(0.0)), (pt.gt, vectors.constant(-700.0))
            if all(
                self.assumptions.assume(vectors.apply(op, inner, end), True) for op, end in limits
            ):
                return inner
        return vectors.apply(node.op, *inputs)

    def _rearranged(self, node: Apply, index: Array) -> Var | None:
        """Follow the elements through an operation that only moves them.

        Applying the operation to the positions of its inputs' elements shows where each came from.
        """
        sources, out = node.inputs[:1], node.outputs[0]
        if type(node.op) in (ops.Join, ops.MakeVector):
            sources = [x for x in node.inputs if x.ndim == node.inputs[-1].ndim]
        if not all(isinstance(x, Constant) or x in sources for x in node.inputs):
            return None
        starts = np.cumsum([0, *(_places(x).size for x in sources)])
        origin = np.arange(starts[-1])
        if type(node.op) is not ops.MakeVector:
            marks = {x: constant(_places(x) + at) for x, at in zip(sources, starts, strict=False)}
            origin = self._vectors.example(node.op(*(marks.get(x, x) for x in node.inputs)))
        origin = np.ravel(origin)[index]
        source = np.searchsorted(starts, origin, "right") - 1
        self._split_by(source)
        if np.ptp(source):
            return None
        found = self._take(sources[source[0]], origin - starts[source[0]])
        return self._vectors.real(found) if out.dtype == "float64" else found

    def _reduced(self, node: Apply, index: Array) -> Var | None:
        """Follow the elements through a sum, a maximum or the like."""
        vectors, kind, (whole,), (out,) = self._vectors, type(node.op), node.inputs, node.outputs
        if not size_of(whole) or whole.dtype != out.dtype:
            return None
        if size_of(out) == 1 and kind is ops.Sum and whole.dtype == "float64":
            return self.total(whole)
        axes = range(whole.ndim) if node.op.axis is None else node.op.axis
        places = np.moveaxis(_places(whole), axes, range(len(axes))).reshape(-1, _places(out).size)
        if len(places) <= _MAX_COPIES and (size_of(out) == 1 or _places(out).size >= MANY_ROWS):
            parts = [self._take(whole, own[index]) for own in places]
            return reduce(lambda a, b: vectors.apply(_FOLDS[kind], a, b), parts)
        if size_of(out) == 1 and kind in (ops.All, ops.AnyOf):
            truth = kind is ops.All
            if (vectors.example(whole) == truth).all() and all(
                self.assumptions.assume(part, truth) for part, _ in self._classes(whole)
            ):
                return vectors.constant(truth)
        return None


def _is_array(var: Var) -> bool:
    """Say whether `var` is an array of known shape, with some elements."""
    return isinstance(var.type, pt.TensorType) and bool(size_of(var))


def _places(var: Var) -> Array:
    """Give each element of `var` its flat position."""
    return np.arange(math.prod(var.type.shape)).reshape(var.type.shape)
