"""A NumPy function, or kernel, for each operation in a graph. `program` calls them in order.

Compiling to C or Numba takes seconds, which is more than most sweeps, and their logarithms and
exponentials take one number at a time. On arrays that fit the processor's cache NumPy is faster,
provided that the common operations avoid PyTensor's Python loops. Any operation without a kernel
here uses PyTensor's Python implementation.
"""

import importlib
import operator
import threading
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce
from typing import cast

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.scalar import ScalarType
from pytensor.tensor import TensorType
from pytensor.tensor.subtensor import get_idx_list
from scipy import linalg

from pymc_multiis.blas import products_on
from pymc_multiis.core.arrays import Array
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.moves import Kernel, Move
from pymc_multiis.model.graphs.variables import Var

# Matrices with fewer rows are factored on one thread, for the reason given in `_factoring`.
_ROWS_FOR_THREADS = 500


class NumPyOp(Op):
    """An operation of our own, whose `function` is its kernel."""

    function: Kernel

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        """Evaluate for PyTensor."""
        outputs[0][0] = np.array(self.function(*inputs))


def _softplus(x: Array) -> Array:
    """Give log(1 + exp(x)). NumPy's `logaddexp` is ten times slower, so it is kept for overflow."""
    return np.log1p(np.exp(x)) if x.max(initial=0) < 700 else np.logaddexp(0.0, x)


def _smallest_first(function: Callable[[Array, Array], Array], *arrays: Array) -> Array:
    """Combine the small arrays first, so that fewer operations have the full size."""
    return reduce(function, sorted(arrays, key=np.size) if len(arrays) > 2 else arrays)


def _switch(condition: Array, first: Array, second: Array) -> Array:
    """Choose, without a copy where one side is never taken, as with most checks."""
    shape = np.broadcast_shapes(np.shape(condition), np.shape(first), np.shape(second))
    if np.shape(first) == shape and np.all(condition):
        return first
    if np.shape(second) == shape and not np.any(condition):
        return second
    return np.where(condition, first, second)


_SCALAR: dict[type, Callable[..., Array]] = {
    ops.Add: partial(_smallest_first, operator.add),
    ops.Mul: partial(_smallest_first, operator.mul),
    ops.Second: lambda a, b: np.broadcast_arrays(a, b)[1],
    ops.Switch: _switch,
    ops.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    ops.Identity: lambda x: x,
    ops.Softplus: _softplus,
    ops.Sigmoid: lambda x: 1 / (1 + np.exp(-x)),
    ops.Reciprocal: lambda x: 1 / x,
    ops.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}
_REDUCE = {
    ops.Sum: np.add,
    ops.Prod: np.multiply,
    ops.Max: np.maximum,
    ops.All: np.logical_and,
    ops.AnyOf: np.logical_or,
}


def kernel(node: Apply) -> Kernel:
    """Make the function of `node`. It returns a tuple only for a node with several outputs."""
    op = node.op
    kind = type(op)
    core = getattr(op, "core_op", op)
    linear = _LINEAR.get(type(core))
    if isinstance(op, NumPyOp):
        return op.function
    if kind is ops.Elemwise:
        return _elementwise(node) or _fallback(node)
    if kind is ops.DimShuffle:
        axes = [*op.shuffle, *op.drop]
        index = (*(None if i == "x" else slice(None) for i in op.new_order), *[0] * len(op.drop))
        return lambda x: np.transpose(x, axes)[index]
    if kind is ops.Alloc:
        # PyTensor's own refuses to stretch an axis unless its length was declared to be one.
        return lambda x, *shape: np.broadcast_to(x, [int(length) for length in shape]).copy()
    if kind is ops.Subtensor and all(isinstance(var, Constant) for var in node.inputs[1:]):
        # PyTensor works the index out anew at every call, which takes far longer than using it.
        cut = tuple(get_idx_list([None, *(var.data for var in node.inputs[1:])], op.idx_list))
        return lambda x, *_: np.asarray(x)[(*cut, ...)]
    if kind is ops.Join:
        # In PyTensor 2, the axis is the first input.
        dtype = _working_dtype(node.outputs[0])
        if hasattr(op, "axis"):
            return lambda *parts: np.concatenate(parts, op.axis, dtype=dtype)
        return lambda axis, *parts: np.concatenate(parts, int(axis), dtype=dtype)
    if kind in _REDUCE:
        return _reduction(node, _REDUCE[kind])
    if linear is not None:
        return linear(core, node) or _fallback(node)
    return Move(node, _fallback(node)) if Move.suits(node) else _fallback(node)


def _working_dtype(variable: Var) -> np.dtype[np.generic]:
    # PyTensor would take the log of a small integer in single precision.
    return np.dtype(float if variable.dtype.startswith("float") else variable.dtype)


def _elementwise(node: Apply) -> Kernel | None:
    """Find the NumPy or SciPy function of an elementwise operation, if there is one."""
    scalar = node.op.scalar_op
    kind = type(scalar)
    dtype = _working_dtype(node.outputs[0])
    if any(var.dtype.startswith("complex") for var in node.inputs):
        return None
    if kind is ops.Cast:
        return lambda x: np.asarray(x, dtype)
    if kind is ops.Pow and np.array_equal(np.ravel(getattr(node.inputs[1], "data", 0)), [2]):
        return lambda x, _: np.square(x, dtype=dtype)
    if kind is ops.Pow and np.array_equal(np.ravel(getattr(node.inputs[1], "data", 0)), [-1]):
        return lambda x, _: np.divide(1, x, dtype=dtype)
    function = _SCALAR.get(kind)
    if function is None:
        spec = getattr(scalar, "nfunc_spec", None)
        if spec is None or spec[1:] != (len(node.inputs), 1):
            return None
        module, _, attribute = spec[0].rpartition(".")
        function = getattr(importlib.import_module(module or "numpy"), attribute)
    if dtype.kind == "b" or kind is ops.Switch or all(x.dtype == "float64" for x in node.inputs):
        return lambda *inputs: np.asarray(function(*inputs), dtype)
    return lambda *inputs: np.asarray(function(*(np.asarray(x, dtype) for x in inputs)), dtype)


def _reduction(node: Apply, ufunc: np.ufunc) -> Kernel:
    ndim, dtype = node.inputs[0].ndim, _working_dtype(node.outputs[0])
    axes = tuple(range(ndim) if node.op.axis is None else node.op.axis)
    if ufunc is np.add and dtype.kind == "f":
        # Several times faster than `sum` over a short last axis.
        kept = [axis for axis in range(ndim) if axis not in axes]
        return lambda x: np.einsum(np.asarray(x, dtype), list(range(ndim)), kept)
    return lambda x: ufunc.reduce(x, axis=axes, dtype=dtype)


def _fallback(node: Apply) -> Kernel:
    """Wrap PyTensor's own Python implementation, whose storage serves one thread at a time."""
    storage: dict[Hashable, list[Array | None]] = {v: [None] for v in (*node.inputs, *node.outputs)}
    computed = {v: [True] for v in storage}
    thunk = node.op.make_thunk(node, storage, computed, [], impl="py")
    lock = threading.Lock()
    # A sparse matrix has a type of its own, and must stay as it is.
    tensors = {var for var in node.inputs if type(var.type) in (TensorType, ScalarType)}

    def run(*inputs: Array) -> Array | tuple[Array, ...]:
        with lock:
            for variable, value in zip(node.inputs, inputs, strict=True):
                storage[variable][0] = np.asarray(value) if variable in tensors else value
            thunk()
            results = tuple(cast(Array, storage[variable][0]) for variable in node.outputs)
            for cell in storage.values():
                cell[0] = None
        return results if len(results) > 1 else results[0]

    return run


def _is_single(matrices: Array) -> bool:
    """Say whether a stack of matrices holds only one."""
    return bool(np.prod(matrices.shape[:-2]) == 1)


def _matmul(a: Array, b: Array) -> Array:
    """Multiply, as one matrix product where one side is the same for every draw."""
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1])
    if a.size and b.size and _is_single(b):
        return np.asarray(a.reshape(-1, a.shape[-1]) @ b.reshape(b.shape[-2:])).reshape(shape)
    if a.size and b.size and _is_single(a):
        return _matmul(b.mT, a.mT).mT
    return np.asarray(a @ b)


def _factoring(matrices: Array) -> AbstractContextManager[None]:
    """Keep small matrices to one thread: more gain nothing, and stall on a busy machine."""
    return products_on(1) if matrices.shape[-1] < _ROWS_FOR_THREADS else nullcontext()


def _cholesky(matrices: Array) -> Array:
    """Factor, giving NaN for a matrix that is not positive definite."""
    try:
        with _factoring(matrices):
            return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full(matrices.shape, np.nan)
        return np.stack([_cholesky(matrix) for matrix in matrices])


def _solve_lower(a: Array, b: Array) -> Array:
    """Solve a x = b for stacks of lower triangular matrices a.

    One matrix needs a single call to LAPACK. Otherwise forward substitution runs on all at once.
    """
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *b.shape[-2:])
    size = a.shape[-1]
    if _is_single(a) and np.diagonal(a, 0, -2, -1).all():
        columns = b.mT.reshape(-1, size).T
        x = linalg.solve_triangular(a.reshape(size, size), columns, lower=True, check_finite=False)
        return np.asarray(x.T.reshape(*shape[:-2], shape[-1], size).mT)
    x = np.empty(shape)
    for i in range(size):
        known = np.einsum("...j,...jk->...k", a[..., i, :i], x[..., :i, :])
        x[..., i, :] = (b[..., i, :] - known) / a[..., i, i, None]
    return x


def _solve_upper(a: Array, b: Array) -> Array:
    """Solve for upper triangular matrices, which are lower ones with the order reversed."""
    return _solve_lower(a[..., ::-1, ::-1], b[..., ::-1, :])[..., ::-1, :]


def _make_solve(op: Op, node: Apply) -> Kernel | None:
    if op.unit_diagonal:
        return None
    solve = _solve_lower if op.lower else _solve_upper
    return (lambda a, b: solve(a, b[..., None])[..., 0]) if op.b_ndim == 1 else solve


def _make_eigh(op: Op, node: Apply) -> Kernel | None:
    """Make a symmetric eigendecomposition that gives NaN for a matrix that is not finite."""
    # The signs of the eigenvectors depend on the LAPACK routine, and NumPy has only one.
    driver = getattr(op, "driver", "evd")
    one_by_one = np.vectorize(partial(linalg.eigh, driver=driver), signature="(n,n)->(n),(n,n)")
    decompose = np.linalg.eigh if driver == "evd" else one_by_one

    def eigh(matrices: Array) -> tuple[Array, Array]:
        finite = np.isfinite(matrices).all(axis=(-2, -1))[..., None]
        with _factoring(matrices):
            values, vectors = decompose(np.where(finite[..., None], matrices, 0.0))
        return np.where(finite, values, np.nan), vectors

    lower = getattr(op, "lower", getattr(op, "UPLO", "L") == "L")
    return eigh if lower and len(node.inputs) == 1 else None


_LINEAR: dict[type, Callable[[Op, Apply], Kernel | None]] = {
    ops.Dot: lambda op, node: _matmul if min(x.ndim for x in node.inputs) > 1 else None,
    ops.Cholesky: lambda op, node: _cholesky if op.lower else None,
    ops.SolveTriangular: _make_solve,
    ops.Eigh: _make_eigh,
}
