"""Taking scalar factors out of matrices, so that the matrices are computed or factored once.

For example, the covariance s^2 K of a Gaussian process has the Cholesky factor s chol(K). These
rewrites change values only by rounding. `gaussian` and `prepare` apply them.
"""

from functools import reduce
from operator import mul

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.rewriting import rebuild, remake
from pymc_multiis.model.graphs.roles import DRAW, MIXED, Roles
from pymc_multiis.model.graphs.variables import Var, constant, size_of

ONE = constant(1.0)
Term = tuple[Var, Var]  # A scalar, times a tensor.

# Operations f for which f(a x) = a f(x).
_LINEAR = (ops.DimShuffle, ops.Alloc, ops.AllocDiag, ops.SpecifyShape, ops.Neg, ops.Identity)
# A longer sum is left whole. Each term has a tensor of its own, and few covariances have more.
_MAX_TERMS = 6


def _product(factors: list[Var]) -> Var:
    return reduce(mul, [factor for factor in factors if factor is not ONE] or [ONE])


def terms(var: Var, roles: Roles) -> list[Term]:
    """Write `var` as a sum of scalars times tensors.

    Scalars pass through linear operations and products, and by chol(a K) = sqrt(a) chol(K) and
    inv(a K) = inv(K) / a. A tensor that depends on no draw is left whole.
    """
    kind, size = ops.op_class(var), size_of(var)
    if size == 1 and roles(var):
        return [(var.dimshuffle(()), constant(np.ones(var.type.shape)))]
    whole = [(ONE, var)]
    if not roles(var) & DRAW or size is None or var.dtype != "float64":
        return whole
    node = var.owner
    if kind in _LINEAR and not any(map(roles, node.inputs[1:])):
        return [
            (s, remake(node, [t, *node.inputs[1:]])[0]) for s, t in terms(node.inputs[0], roles)
        ]
    if kind in (ops.Add, ops.Sub):
        parts = [terms(x, roles) for x in node.inputs]
        if kind is ops.Sub:
            parts[1] = [(s, -t) for s, t in parts[1]]
        summed = [(s, pt.broadcast_to(t, var.type.shape)) for part in parts for s, t in part]
        return summed if len(summed) <= _MAX_TERMS else whole
    if kind not in (ops.Mul, ops.TrueDiv, ops.Dot, ops.Cholesky, ops.MatrixInverse):
        return whole
    singles = [single(x, roles) for x in node.inputs]
    scalars, tensor = [s for s, _ in singles], remake(node, [t for _, t in singles])[0]
    if all(s is ONE for s in scalars):
        return whole
    if kind in (ops.Mul, ops.Dot):
        return [(_product(scalars), tensor)]
    if kind is ops.TrueDiv:
        return [(scalars[0] / scalars[1], tensor)]
    return [(pt.sqrt(scalars[0]) if kind is ops.Cholesky else 1 / scalars[0], tensor)]


def single(var: Var, roles: Roles) -> Term:
    """Write `var` as one scalar times one tensor."""
    found = terms(var, roles)
    return found[0] if len(found) == 1 else (ONE, var)


def factor_products(outputs: list[Var], roles: Roles) -> list[Var]:
    """Turn ``(s * A) @ x`` into ``s * (A @ x)`` where ``s * A`` would be a matrix per draw."""

    def rule(node: Apply, inputs: list[Var]) -> list[Var] | None:
        if ops.op_class(node.outputs[0]) is not ops.Dot or MIXED not in map(roles, inputs):
            return None
        scalar, tensor = single(remake(node, inputs)[0], roles)
        return [_product([scalar, tensor])]

    return rebuild(outputs, rule)
