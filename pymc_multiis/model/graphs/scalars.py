"""Taking scalar factors out of sums and matrices, so that the rest is computed once.

For example, a normal prior with scale s needs sum_i (x_i / s)^2. Written as (sum_i x_i^2) / s^2,
the sum is computed once per draw, and each further point costs one operation per draw however long
x is. `prepare` applies these rewrites, which change values only by rounding.
"""

from functools import reduce
from operator import add, mul

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant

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


def _constant_value(var: Var) -> float | None:
    """Give the value of a constant whose elements are all equal, or else None."""
    if (
        isinstance(var, pt.TensorConstant)
        and var.data.size
        and (var.data == var.data.flat[0]).all()
    ):
        return float(var.data.flat[0])
    return None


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


def cancel_exponentials(outputs: list[Var]) -> list[Var]:
    """Turn ``log(c * exp(x))``, as for counts with an exposure, into ``log(c) + x``."""

    def rule(node: Apply, inputs: list[Var]) -> list[Var] | None:
        if ops.op_class(node.outputs[0]) is not ops.Log or ops.op_class(inputs[0]) is not ops.Mul:
            return None
        power, *others = sorted(inputs[0].owner.inputs, key=lambda x: isinstance(x, Constant))
        positive = all(isinstance(x, Constant) and (x.data > 0).all() for x in others)
        if not positive or ops.op_class(power) is not ops.Exp or power.dtype != "float64":
            return None
        logs = [constant(np.log(x.data, dtype=float)) for x in others]
        return [reduce(add, logs, power.owner.inputs[0])]

    return rebuild(outputs, rule)


def total(var: Var, roles: Roles) -> Var:
    """Sum all of `var`, keeping what depends on the point outside the sums where it can.

    The sum is distributed over additions, and a factor that depends on the point alone is moved in
    front. A check that gives -inf for one element gives -inf for the whole sum.
    """
    size, kind = size_of(var), ops.op_class(var)
    if roles(var) != MIXED or not size or var.dtype != "float64":
        return var.sum() if var.ndim else var
    inputs = var.owner.inputs

    def summed(part: Var) -> Var:
        own = size_of(part)
        if own is None:
            return pt.broadcast_to(part, var.type.shape).sum()
        return total(part, roles) if own == size else total(part, roles) * constant(size / own)

    if kind in (ops.DimShuffle, ops.Sum, ops.SpecifyShape):
        return total(inputs[0], roles)
    if kind is ops.Alloc:
        return summed(inputs[0])
    if kind is ops.Add:
        return reduce(add, map(summed, sorted(inputs, key=roles)))
    if kind is ops.Sub:
        return summed(inputs[0]) - summed(inputs[1])
    if kind is ops.Switch and _constant_value(inputs[2]) == -np.inf:
        return pt.switch(inputs[0].all(), summed(inputs[1]), -np.inf)
    if kind is ops.Switch and _constant_value(inputs[1]) == -np.inf:
        return pt.switch(inputs[0].any(), -np.inf, summed(inputs[2]))
    scalar, rest = _point_factor(var, roles)
    return var.sum() if scalar is ONE else scalar * summed(rest)


def _point_factor(var: Var, roles: Roles) -> Term:
    """Write `var` as a scalar that depends on no draw, times the rest."""
    if not roles(var) & DRAW and size_of(var) == 1:
        return var.dimshuffle(()).astype("float64"), ONE
    kind = ops.op_class(var)
    if roles(var) != MIXED or kind not in (
        ops.Mul,
        ops.TrueDiv,
        ops.Neg,
        ops.Sqr,
        ops.Pow,
        ops.Abs,
    ):
        return ONE, var
    scalars, rests = map(
        list, zip(*(_point_factor(x, roles) for x in var.owner.inputs), strict=True)
    )
    if kind is ops.Neg:
        return -scalars[0], rests[0]
    if all(scalar is ONE for scalar in scalars):
        return ONE, var
    if kind is ops.Mul:
        return _product(scalars), _product(rests)
    if kind is ops.TrueDiv:
        return scalars[0] / scalars[1], rests[0] if rests[1] is ONE else rests[0] / rests[1]
    if kind is ops.Abs:
        return abs(scalars[0]), abs(rests[0])
    if kind is ops.Sqr or _constant_value(var.owner.inputs[1]) == 2:
        return (ONE if scalars[0] is ONE else pt.sqr(scalars[0])), pt.sqr(rests[0])
    return ONE, var
