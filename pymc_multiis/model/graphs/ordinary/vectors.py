"""Making a graph of vectors in which nothing is computed twice, and evaluating it at an example.

Every variable here has one axis. It has one element for each row of some class of rows, or a single
element that all those rows share. A variable with a single element is called a scalar.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from scipy import sparse

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.graphs.kernels import NumPyOp, kernel
from pymc_multiis.model.graphs.roles import Roles
from pymc_multiis.model.graphs.variables import Var, constant, unseen

# From an operation's inputs and the gradient in its output to the gradients in its inputs.
Pullback = Callable[[Sequence[Var], Var], list[Var]]


class Trailing(NumPyOp):
    """A NumPy `function` of the last `ndim` axes of its inputs, which gives axes of some `shape`.

    The axes before those count the draws, so one call serves many draws.
    """

    def __init__(
        self,
        function: Callable[..., Array],
        ndim: int,
        shape: tuple[int, ...],
        gradient: Pullback | None = None,
    ) -> None:
        self.function, self._ndim, self._shape, self._gradient = function, ndim, shape, gradient

    def make_node(self, *inputs: Var) -> Apply:
        """Apply to `inputs`."""
        widest = max(inputs, key=lambda var: var.ndim)
        shape = (*widest.type.shape[: widest.ndim - self._ndim], *self._shape)
        return Apply(self, list(inputs), [pt.tensor(dtype=inputs[0].dtype, shape=shape)])

    def pullback(self, inputs: Sequence[Var], _: object, outer: Sequence[Var]) -> list[Var]:
        """Apply the chain rule."""
        if self._gradient is None:
            return [DisconnectedType()() for _ in inputs]
        return self._gradient(inputs, outer[0])

    L_op = pullback  # Its name in PyTensor 2.


_vectorize_node.register(Trailing, lambda op, node, *inputs: op.make_node(*inputs))


def _reshape(old: tuple[int, ...], new: tuple[int, ...]) -> Trailing:
    def function(x: Array) -> Array:
        return np.reshape(x, (*np.shape(x)[: np.ndim(x) - len(old)], *new))

    return Trailing(function, len(old), new, lambda _, outer: [_reshape(new, old)(outer)])


def _gather(index: Array, size: int) -> Trailing:
    spread = sparse.csr_array(
        (np.ones(len(index)), (index, np.arange(len(index)))), (size, len(index))
    )

    def scatter(x: Array) -> Array:
        return np.asarray(spread @ x.reshape(-1, len(index)).T).T.reshape(*x.shape[:-1], size)

    function = partial(np.take, indices=index, axis=-1)
    return Trailing(function, 1, (len(index),), lambda _, x: [Trailing(scatter, 1, (size,))(x)])


DOT = Trailing(lambda a, b: np.vecdot(a, b)[..., None], 1, (1,), lambda x, g: [g * x[1], g * x[0]])
ENDS = Trailing(lambda x: np.stack([x.min(axis=-1), x.max(axis=-1)], axis=-1), 1, (2,))


class Example:
    """The values of any variables at one draw and one point, which are given as `roots`."""

    def __init__(self, roots: Mapping[Var, Array]) -> None:
        self._known = dict(roots)

    def __call__(self, var: Var) -> Array:
        """Evaluate `var`."""
        for node in unseen(var, self._known):
            with np.errstate(all="ignore"):
                result = kernel(node)(*map(self._value, node.inputs))
            self._known.update(
                zip(node.outputs, result if node.nout > 1 else [result], strict=True)
            )
        return self._value(var)

    def _value(self, var: Var) -> Array:
        return var.data if isinstance(var, Constant) else self._known[var]


def is_scalar(var: Var) -> bool:
    """Say whether all rows share the vector `var`."""
    return bool(var.type.shape == (1,))


class Vectors:
    """Makes vectors. Asked twice for the same one, it gives the same variable."""

    def __init__(self, roles: Roles, example: Example) -> None:
        self.roles, self.example = roles, example
        self._made: dict[Hashable, Var] = {}
        self._places: dict[Var, int] = {}

    def place(self, var: Var) -> int:
        """Count the variables as they come, so that they sort alike in every process."""
        return self._places.setdefault(var, len(self._places))

    def _once(self, key: Hashable, make: Callable[[], Var]) -> Var:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def constant(self, value: ArrayLike) -> Var:
        """Make a constant, which is a scalar if its elements are all equal."""
        array = np.ravel(value)
        array = array.astype({"b": bool, "f": float}.get(array.dtype.kind, np.int64))
        array = array[:1] if (array == array[0]).all() else array
        return self._once((array.dtype, array.tobytes()), lambda: constant(array))

    def apply(self, op: Op, *inputs: Var) -> Var:
        """Apply an elementwise operation, or a `Trailing` one. Constants give a constant."""

        def make() -> Var:
            var = op(*inputs)
            folds = all(isinstance(x, Constant) for x in inputs)
            return self.constant(self.example(var)) if folds else var

        return self._once((op, *inputs), make)

    def flat(self, var: Var) -> Var:
        """Lay out all elements of any variable whose shape is known."""
        shape = var.type.shape
        return self._once(("flat", var), lambda: _reshape(shape, (math.prod(shape),))(var))

    def gather(self, vector: Var, index: Array) -> Var:
        """Take the elements at `index`."""
        size = vector.type.shape[0]
        if size == 1 or np.array_equal(index, np.arange(size)):
            return vector
        if isinstance(vector, Constant):
            return self.constant(vector.data[index])
        return self._once((vector, index.tobytes()), lambda: _gather(index, size)(vector))

    def real(self, vector: Var) -> Var:
        """Turn whole numbers and truth values into real ones."""
        if vector.dtype == "float64":
            return vector
        if isinstance(vector, Constant):
            return self.constant(vector.data.astype(float))
        return self._once(("real", vector), lambda: vector.astype("float64"))

    def dot(self, first: Var, second: Var | None = None) -> Var:
        """Sum the products of two vectors, or the elements of one."""
        size = first.type.shape[0]
        ones = self._once(("ones", size), lambda: constant(np.ones(size)))
        return self.apply(DOT, first, ones if second is None else second)
