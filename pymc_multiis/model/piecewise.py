"""A distribution whose elements each follow one of several others, or none.

It gives one element of an array another prior, and it takes some observations out of a likelihood.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.rewriting import substituted
from pymc_multiis.model.graphs.variables import Var, constant, drawing_node, is_random, log_terms


class Piecewise(MeasurableOp, Op):
    """``Piecewise()(choice, *dists)`` follows ``dists[choice[i]]`` at each position i.

    Where the choice is negative, the log density is zero. All `dists` have one shape, and `choice`
    has that of their log density. A joint density must be chosen for all its elements or none.
    """

    __props__ = ()

    def make_node(self, choice: Var, *dists: Var) -> Apply:
        """Take the type of the first distribution."""
        return Apply(self, [pt.as_tensor(choice), *dists], [dists[0].type()])

    def infer_shape(self, *arguments: Sequence[object]) -> list[object]:
        """Take the shape of the first distribution. The inputs' shapes are the last argument."""
        return [arguments[-1][1]]

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        """Pick among draws of the distributions."""
        choice, *draws = inputs
        choice = choice.reshape(choice.shape + (1,) * (draws[0].ndim - choice.ndim))
        outputs[0][0] = np.array(np.choose(choice, draws, mode="clip"), node.outputs[0].dtype)


def _selected(choice: Var, options: Sequence[Var], otherwise: Var) -> Var:
    """Write the option of each position. One that is never chosen stays out of the graph."""
    for i, option in enumerate(options):
        if not isinstance(choice, pt.TensorConstant) or (choice.data == i).any():
            otherwise = pt.switch(pt.eq(choice, i), option, otherwise)
    return otherwise


@_logprob.register(Piecewise)
def _log_density(op: Piecewise, values: list[Var], choice: Var, *dists: Var, **_: object) -> Var:
    terms = [
        _checked_where(pt.eq(choice, i), log_terms(dist, values[0]), dist)
        for i, dist in enumerate(dists)
    ]
    return _selected(choice, [_shared_out(own, choice) for own in terms], constant(0.0))


def _checked_where(chosen: Var, terms: Var, dist: Var) -> Var:
    """Make PyMC check the parameters of `dist` only at the `chosen` positions.

    It makes all `terms` impossible if one parameter is invalid. A row that is left out would then
    still keep its probability, say, below one.
    """
    own = ancestors([terms], list(ancestors([dist])))
    tests = [var.owner.inputs[1] for var in own if ops.op_class(var) is CheckParameterValue]
    return substituted([terms], {test: _passes_where(chosen, test) for test in tests})[0]


def _passes_where(chosen: Var, test: Var) -> Var:
    """Rewrite a conjunction over arrays, whose first axes are those of `chosen`."""
    kind = ops.op_class(test)
    if kind in (ops.ScalarFromTensor, ops.MakeVector):
        return test.owner.op(*(_passes_where(chosen, part) for part in test.owner.inputs))
    if kind is not ops.All or test.ndim:
        return test
    (flags,) = test.owner.inputs
    if ops.op_class(flags) is ops.MakeVector:
        return _passes_where(chosen, flags).all()
    if all(flags.type.broadcastable):
        return test
    flags = pt.atleast_Nd(flags.astype("bool"), n=chosen.ndim)
    needed = pt.shape_padright(chosen, flags.ndim - chosen.ndim)
    for axis in range(chosen.ndim):
        if flags.type.broadcastable[axis]:
            needed = needed.any(axis=axis, keepdims=True)
        else:
            # A user's own density may check an array of another length, all of which is needed.
            length, rows = flags.shape[axis], chosen.shape[axis]
            needed = pt.take(needed, pt.arange(length) % rows, axis=axis) | pt.neq(length, rows)
    return (flags | ~needed).all()


def _shared_out(terms: Var, choice: Var) -> Var:
    """Give each element an equal share of a joint log density, so that it counts only once."""
    axes = tuple(range(terms.ndim, choice.ndim))
    return pt.expand_dims(terms, axes) / choice.shape[terms.ndim :].prod() if axes else terms


@_support_point.register(Piecewise)
def _start(op: Piecewise, rv: Var, choice: Var, *dists: Var) -> Var:
    starts = []
    for dist in dists:
        # A function of distributions starts at that function of their starts.
        inner = {var: support_point(var) for var in outermost_random(dist)}
        starts.append(substituted([dist], inner)[0])
    return _selected(choice, starts, starts[0])


def is_distribution(var: Var) -> bool:
    """Say whether `var` is of one of PyMC's families. Some draw only through their parts."""
    symbolic = var.owner is not None and isinstance(var.owner.op, SymbolicRandomVariable)
    return is_random(var) or (symbolic and hasattr(var, "dtype"))


def is_elementwise(rv: Var) -> bool:
    """Say whether the elements of a distribution, or of a function of some, are independent."""
    node = drawing_node(rv)
    if isinstance(node.op, Piecewise | Elemwise):
        return all(is_elementwise(var) for var in node.inputs if outermost_random(var))
    return getattr(getattr(node.op, "core_op", node.op), "ndim_supp", None) == 0


def outermost_random(graph: Var) -> list[Var]:
    """List the distributions that `graph` is a function of, without those inside them."""
    random = [var for var in ancestors([graph]) if is_distribution(var)]
    return [var for var in ancestors([graph], random) if is_distribution(var) and var.name is None]


class OfFirst(Transform):
    """The `transform` of a piecewise variable's first distribution, whose bounds it may read."""

    def __init__(self, transform: Transform) -> None:
        self.transform, self.name = transform, transform.name
        self.ndim_supp = getattr(transform, "ndim_supp", None)

    def forward(self, value: Var, *inputs: Var) -> Var:
        """Unconstrain `value`."""
        return self.transform.forward(value, *inputs[1].owner.inputs)

    def backward(self, value: Var, *inputs: Var) -> Var:
        """Constrain `value`."""
        return self.transform.backward(value, *inputs[1].owner.inputs)

    def log_jac_det(self, value: Var, *inputs: Var) -> Var:
        """Give the log Jacobian of `backward`."""
        return self.transform.log_jac_det(value, *inputs[1].owner.inputs)


def pieces_of(rv: Var) -> bytes:
    """Identify which elements of a prior follow which distribution."""
    return rv.owner.inputs[0].data.tobytes() if isinstance(rv.owner.op, Piecewise) else b""
