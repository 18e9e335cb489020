"""The conditions under which an ordinary form holds, each in a form that is cheap to test.

A condition need only be sufficient, since a draw that fails it is evaluated the long way. Most say
that all elements of a vector lie on one side of a limit. It is then enough to test the vector's two
ends, and those of a monotone function f(x) are f at the ends of x, which are found once per draw.
"""

from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op

from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.ordinary.algebra import Algebra
from pymc_multiis.model.graphs.ordinary.vectors import ENDS, Vectors, is_scalar
from pymc_multiis.model.graphs.variables import Var, constant

# The comparison that holds where each one fails. A NaN fails both.
_OPPOSITE: dict[type, Op] = {ops.LT: pt.ge, ops.LE: pt.gt, ops.GT: pt.le, ops.GE: pt.lt}
# Operations that are monotone in each input. The second group is so while that input is positive.
_MONOTONE = (
    ops.Add,
    ops.Sub,
    ops.Mul,
    ops.Neg,
    ops.Exp,
    ops.Log,
    ops.Log1p,
    ops.Sqrt,
    ops.Sigmoid,
    ops.Softplus,
    ops.Log1mexp,
)
_MONOTONE_IF_POSITIVE = (ops.TrueDiv, ops.Pow, ops.Reciprocal, ops.Sqr, ops.Abs)


class Assumptions:
    """A growing set of tests, each a vector whose elements must all be true."""

    def __init__(self, vectors: Vectors, algebra: Algebra) -> None:
        self._vectors, self._algebra = vectors, algebra
        self._tests: dict[Var, None] = {}

    def assume(self, condition: Var, truth: bool) -> bool:
        """Take every element of `condition` to have this `truth`, and say whether that was done.

        It is not if the example does otherwise, or if it would hold only by coincidence.
        """
        tests = self._sufficient(condition, truth)
        if tests is None or not all(self._vectors.example(test).all() for test in tests):
            return False
        self._tests |= dict.fromkeys(test for test in tests if not isinstance(test, Constant))
        return True

    def joined(self) -> Var:
        """Write whether all tests pass. Those of one role are joined first."""
        by_role: dict[int, list[Var]] = {0: [constant(True)]}
        for test in self._tests:
            passed = test.dimshuffle(()) if is_scalar(test) else test.all()
            by_role.setdefault(self._vectors.roles(test), []).append(passed)
        return reduce(pt.and_, (reduce(pt.and_, by_role[role]) for role in sorted(by_role)))

    def _sufficient(self, condition: Var, truth: bool) -> list[Var] | None:
        """List tests that give every element of `condition` this `truth`."""
        vectors, kind = self._vectors, ops.op_class(condition)
        inputs = condition.owner.inputs if condition.owner else []
        logical = all(x.dtype == "bool" for x in inputs)
        if kind is ops.Invert and logical:
            return self._sufficient(inputs[0], not truth)
        if kind in (ops.AND, ops.Mul, ops.OR) and logical:
            if truth != (kind is ops.OR):
                each = [self._sufficient(x, truth) for x in inputs]
                return None if None in each else [test for own in each for test in own or []]
            # One input settles it, so the cheapest is taken.
            for x in sorted(inputs, key=lambda x: (vectors.roles(x), not is_scalar(x))):
                if (vectors.example(x) == truth).all() and (own := self._sufficient(x, truth)):
                    return own
        elif kind in _OPPOSITE:
            return self._compared(condition.owner.op if truth else _OPPOSITE[kind], *inputs)
        elif kind in (ops.IsInf, ops.IsNan) and not truth:
            limits = (pt.gt, vectors.constant(-np.inf)), (pt.lt, vectors.constant(np.inf))
            return [test for op, end in limits for test in self._compared(op, inputs[0], end)]
        elif kind in (ops.EQ, ops.NEQ) and any(x.dtype == "float64" for x in inputs):
            if truth == (kind is ops.EQ):
                return None
            for op in (pt.gt, pt.lt):
                if vectors.example(vectors.apply(op, *inputs)).all():
                    return self._compared(op, *inputs)
        whole = self._algebra.simplified(condition)
        return [vectors.apply(pt.neq if truth else pt.eq, whole, vectors.constant(0))]

    def _compared(self, op: Op, left: Var, right: Var) -> list[Var]:
        """List tests that give ``op(left, right)`` for every element."""
        if not is_scalar(left) and not is_scalar(right):
            return [self._algebra.simplified(self._vectors.apply(op, left, right))]
        tests: list[Var] = []
        tests.append(self._vectors.apply(op, self._ends(left, tests), self._ends(right, tests)))
        return tests

    def _ends(self, var: Var, tests: list[Var]) -> Var:
        """Write the least and the greatest element of `var`, in either order.

        Any tests that this relies on are added to `tests`.
        """
        if is_scalar(var):
            return var
        vectors, kind = self._vectors, ops.op_class(var)
        long = [x for x in var.owner.inputs if not is_scalar(x)] if var.owner else []
        if len(long) == 1:
            positive = kind in _MONOTONE_IF_POSITIVE and (vectors.example(long[0]) > 0).all()
            if positive:
                tests += self._compared(pt.gt, long[0], vectors.constant(0.0))
            if positive or kind in _MONOTONE:
                return vectors.apply(
                    var.owner.op, *(self._ends(x, tests) for x in var.owner.inputs)
                )
        whole = self._algebra.simplified(var)
        return whole if is_scalar(whole) else vectors.apply(ENDS, whole)
