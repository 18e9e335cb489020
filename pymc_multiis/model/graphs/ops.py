"""The classes of the operations that are recognised in graphs, under one name in all releases.

The other modules match these classes exactly. A subclass may compute anything, so it is left to
PyTensor's own implementation.
"""

from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec

import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor import sparse
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import (
    AND,
    EQ,
    GE,
    GT,
    LE,
    LT,
    NEQ,
    OR,
    Abs,
    Add,
    Cast,
    Clip,
    Exp,
    Identity,
    Invert,
    IsInf,
    IsNan,
    Log,
    Log1p,
    Mul,
    Neg,
    Pow,
    Reciprocal,
    Second,
    Sign,
    Sqr,
    Sqrt,
    Sub,
    Switch,
    TrueDiv,
)
from pytensor.scalar.math import Log1mexp, Sigmoid, Softplus
from pytensor.tensor.basic import Alloc, AllocDiag, Join, MakeVector, ScalarFromTensor, Split
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Dot, Max, Prod, Sum
from pytensor.tensor.math import Any as AnyOf
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
)


def op_class(var: Variable) -> type:
    """Give the class of the operation that made `var`, inside any elementwise or batch wrapper."""
    op = var.owner and var.owner.op
    return type(op.scalar_op if type(op) is Elemwise else getattr(op, "core_op", op))


SHAPES = (Shape, Shape_i)


def value_ancestors(
    graphs: Sequence[Variable], blockers: Sequence[Variable] = ()
) -> list[Variable]:
    """List the ancestors whose values `graphs` use, and not just their shapes."""
    shapes = [var for var in ancestors(graphs) if op_class(var) in SHAPES]
    return list(ancestors(graphs, [*blockers, *shapes]))


COMPARISONS = (LT, LE, GT, GE)

# These live in other modules in each release of PyTensor.
_CONDITIONAL = "pytensor.conditional.op" if find_spec("pytensor.conditional") else "pytensor.ifelse"
IfElse = import_module(_CONDITIONAL).IfElse
_MATRIX = pt.dmatrix()
# PyTensor 2 has a class of its own for taking rows.
AdvancedSubtensor1 = getattr(pt.subtensor, "AdvancedSubtensor1", Subtensor)
# The operations that only move elements.
REARRANGEMENTS = (
    DimShuffle,
    Reshape,
    SpecifyShape,
    Alloc,
    Join,
    MakeVector,
    Subtensor,
    AdvancedSubtensor,
    AdvancedSubtensor1,
)
UPDATES = (
    IncSubtensor,
    AdvancedIncSubtensor,
    getattr(pt.subtensor, "AdvancedIncSubtensor1", IncSubtensor),
)
SPARSE_PRODUCTS = (sparse.Dot, sparse.StructuredDot)
COPIES = (Identity, ViewOp)
Cholesky = op_class(pt.linalg.cholesky(_MATRIX))
Eigh = op_class(pt.linalg.eigh(_MATRIX)[0])
MatrixInverse = op_class(pt.linalg.inv(_MATRIX))
SolveTriangular = op_class(pt.linalg.solve_triangular(_MATRIX, _MATRIX))

# The transforms that map no two values to one. Any other is tried.
ONE_TO_ONE = (
    *(transforms.LogTransform, transforms.LogOddsTransform, transforms.SimplexTransform),
    *(
        transforms.Interval,
        transforms.IntervalTransform,
        transforms.Ordered,
        transforms.ZeroSumTransform,
    ),
)
