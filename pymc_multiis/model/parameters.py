"""The parameters of a random variable, as formulas in the arguments that its user gave.

PyMC converts those arguments first. It may then label the results with dimensions, or select the
rows that are observed. Here that last step is applied to the arguments instead, which gives the
same values and leaves the conversion in sight for `identities`.
"""

from collections.abc import Callable, Hashable
from functools import cache, partial

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant

from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.lkj import LKJ, is_lkj
from pymc_multiis.model.graphs.rewriting import shape_of
from pymc_multiis.model.graphs.variables import (
    Var,
    constant,
    drawing_node,
    is_labelled,
    is_random,
    untruncated,
)

_SELECTIONS = (ops.Subtensor, ops.AdvancedSubtensor, ops.AdvancedSubtensor1)
_MOVES = (*_SELECTIONS, ops.DimShuffle, ops.Alloc)


def parameters(rv: Var) -> list[Var]:
    """List the parameters of `rv` as plain tensors, in the order of its family's `stored`."""
    node = drawing_node(rv)
    op = node.op
    if is_labelled(rv):
        plain = at_the_operands(partial(_unlabelled, rv.type.dims))
        return list(map(plain, node.inputs[1 + len(op.extra_dims) :]))
    if hasattr(op, "base_rv_op"):
        return [untruncated(rv), *node.inputs[-2:]]
    if is_lkj(rv):
        return [constant(0), LKJ(rv).eta, node.inputs[-1]]
    given = list(op.dist_params(node))
    return given if any(getattr(op, "ndims_params", None) or [0]) else _selected_inside(given)


def unpadded(var: Var) -> Var:
    """Drop the leading axes that broadcasting has put before a variable."""
    padded = ops.op_class(var) is ops.DimShuffle and var.owner.op.is_left_expand_dims
    return var.owner.inputs[0] if padded else var


def _is_formula(var: Var) -> bool:
    """Say whether `var` is made element by element, and is no variable of the model."""
    elementwise = type(var.owner and var.owner.op).__name__ in ("Elemwise", "XElemwise")
    return elementwise and len(var.owner.outputs) == 1 and not var.name


def at_the_operands(step: Callable[[Var], Var]) -> Callable[[Var], Var]:
    """Make a function that applies `step` to the operands of an elementwise formula."""

    @cache
    def applied(var: Var) -> Var:
        if _is_formula(var):
            return ops.Elemwise(var.owner.op.scalar_op)(*map(applied, var.owner.inputs))
        return step(var) if unpadded(var) is var else applied(unpadded(var))

    return applied


def _unlabelled(dims: tuple[str, ...], var: Var) -> Var:
    own = var.type.dims
    return var.values.dimshuffle([own.index(dim) if dim in own else "x" for dim in dims])


def _moved(moves: list[Apply], var: Var) -> Var:
    """Apply to an operand the `moves` that were applied to its formula."""
    if all(var.type.broadcastable):
        return var.dimshuffle(["x"] * moves[-1].outputs[0].ndim)
    shape = shape_of(moves[0].inputs[0])
    var = var if shape_of(var) == shape else pt.broadcast_to(var, shape)
    for node in moves:
        var = node.op(var, *node.inputs[1:])
    return var


def _selected_inside(given: list[Var]) -> list[Var]:
    """Rewrite the parameters that are ``formula[rows]``, as with missing values."""
    # Parameters that select the same rows must come to share their operands.
    selecting: dict[Hashable, Callable[[Var], Var]] = {}
    found = []
    for var in given:
        moves, formula = list[Apply](), var
        while ops.op_class(formula) in _MOVES and not formula.name:
            moves, formula = [formula.owner, *moves], formula.owner.inputs[0]
        if any(type(node.op) in _SELECTIONS for node in moves):
            key = (
                shape_of(formula),
                *((node.op, *map(_identity, node.inputs[1:])) for node in moves),
            )
            var = selecting.setdefault(key, at_the_operands(partial(_moved, moves)))(formula)
        found.append(var)
    return found


def _identity(index: Var) -> Hashable:
    """Identify an index by how it is computed, since PyMC computes it anew for each parameter."""
    if isinstance(index, Constant):
        return index.signature()
    if index.owner is None or index.name or is_random(index):
        return index
    return index.owner.op, index.index, *map(_identity, index.owner.inputs)
