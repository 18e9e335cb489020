"""Walking, rebuilding and simplifying graphs."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from pymc_multiis.density.graphs.kernels import kernel

Var: TypeAlias = Variable
Rule = Callable[[Apply, list[Var]], list[Var] | None]

DRAW, POINT = 1, 2
MIXED = DRAW | POINT

GRAPH_LOCK = threading.RLock()
# PyTensor's usual rewrites, which PyMC's densities rely on, with nothing compiled.
INTERPRETED = Mode("py", "fast_run").excluding(
    "fusion", "BlasOpt", "inplace", "cxx_only", "local_pow_to_nested_squaring"
)


@contextmanager
def graph_work() -> Iterator[None]:
    """Work on graphs in one thread at a time, without a C compiler or its warnings."""
    with GRAPH_LOCK, pytensor.config.change_flags(cxx=""), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link")
        yield


def op_name(var: Var) -> str:
    """Name the operation that made `var`, looking through elementwise and batch wrappers."""
    if var.owner is None:
        return ""
    op = var.owner.op
    inner = op.scalar_op if type(op).__name__ == "Elemwise" else getattr(op, "core_op", op)
    return type(inner).__name__


def size_of(var: Var) -> int | None:
    """Count the elements of `var`, if the graph knows."""
    shape: Any = getattr(var.type, "shape", (None,))
    return None if None in shape else int(np.prod(shape))


def constant(value: Any) -> Var:
    """Wrap `value`, with floats in double precision."""
    array = np.asarray(value)
    array = array.astype(float) if array.dtype.kind == "f" else array
    return pt.constant(array, dtype=array.dtype.name)


def placeholder(name: str, dtype: str, shape: tuple[int, ...]) -> Var:
    """Make an input. PyTensor would take some names, given to it directly, for a dtype."""
    var = pt.tensor(dtype=dtype, shape=shape)
    var.name = name
    return var


def is_labelled(var: Var) -> bool:
    """Say whether `var` has the named dimensions of `pm.dims`."""
    return hasattr(var.type, "dims")


def is_random(var: Var) -> bool:
    """Say whether `var` is the value of a distribution."""
    drawn = var.owner is not None and hasattr(var, "dtype")
    return drawn and any(isinstance(parent.type, RandomType) for parent in var.owner.inputs)


def frozen(var: Var) -> Var:
    """Turn shared data into a constant, and leave any other root as it is."""
    if not (hasattr(var, "get_value") and hasattr(var, "dtype")):
        return var
    value = var.get_value()
    return var.type.make_constant(value) if hasattr(value, "nnz") else constant(value)


def shape_of(var: Var) -> tuple[int, ...]:
    """Find the shape that `var` has with the present data."""
    if None not in var.type.shape:
        return tuple(var.type.shape)
    with graph_work():
        lengths = pt.as_tensor(var.values.shape if is_labelled(var) else var.shape)
        return tuple(map(int, pytensor.function([], lengths, mode=INTERPRETED)()))


def remake(node: Apply, inputs: Sequence[Var]) -> list[Var]:
    """Apply the operation of `node` to `inputs`, inferring the output types afresh."""
    if not hasattr(node, "clone_with_new_inputs"):
        # A frozen node of an inner graph.
        return list(node.op.make_node(*inputs).outputs)
    if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
        return list(node.outputs)
    if type(node.op).__name__ == "Scan" or isinstance(node.op, OpFromGraph):
        # An inner graph fixes the types of its inputs.
        inputs = [
            new if new.type == old.type else old.type.filter_variable(new.astype(old.dtype))
            for new, old in zip(inputs, node.inputs, strict=True)
        ]
    return list(node.clone_with_new_inputs(list(inputs), strict=False).outputs)


def rebuild(
    outputs: Sequence[Var], rule: Rule | None = None, leaf: Callable[[Var], Var] | None = None
) -> list[Var]:
    """Copy a graph, passing roots through `leaf` and each node, with new inputs, to `rule`."""
    new: dict[Var, Var] = {}

    def lookup(var: Var) -> Var:
        if var not in new:
            new[var] = leaf(var) if leaf else var
        return new[var]

    for node in toposort(outputs):
        inputs = [lookup(var) for var in node.inputs]
        made = rule(node, inputs) if rule else None
        new.update(zip(node.outputs, made or remake(node, inputs), strict=True))
    return [lookup(var) for var in outputs]


def replace(outputs: Sequence[Var], by: Mapping[Var, Var]) -> list[Var]:
    """Replace roots."""
    return rebuild(outputs, leaf=lambda var: by.get(var, var))


def simplify(outputs: Sequence[Var], keep: tuple[str, ...] = ()) -> list[Var]:
    """Fold constants and known shapes, and inline inner graphs but for those named in `keep`.

    Afterwards a variable depends on an input only if its value does.
    """

    def leaf(var: Var) -> Var:
        single = isinstance(var, pt.TensorConstant) and var.dtype in ("float16", "float32")
        return constant(var.data) if single else var

    def rule(node: Apply, inputs: list[Var]) -> list[Var] | None:
        name = op_name(node.outputs[0])
        if name in ("Shape", "Shape_i") and size_of(inputs[0]) is not None:
            lengths = np.array(inputs[0].type.shape, "int64")
            return [constant(lengths if name == "Shape" else lengths[node.op.i])]
        if name == "Second" and None not in map(size_of, inputs):
            shape = np.broadcast_shapes(*(var.type.shape for var in inputs))
            same = shape == inputs[1].type.shape
            return [inputs[1]] if same else simplify([pt.broadcast_to(inputs[1], shape)], keep)
        if name == "IfElse":
            count = len(node.outputs)
            pairs = list(zip(inputs[1 : 1 + count], inputs[1 + count :], strict=True))
            if any(a.type.shape != b.type.shape or None in a.type.shape for a, b in pairs):
                raise NotImplementedError("The branches may differ in shape.")
            return simplify([pt.switch(inputs[0], *pair) for pair in pairs], keep)
        if getattr(node.op, "ndim_supp", None) is not None or "RNG" in str(node.inputs[:1]):
            return None
        if isinstance(node.op, OpFromGraph) and name not in keep:
            inner = dict(zip(node.op.inner_inputs, inputs, strict=True))
            return simplify(replace(node.op.inner_outputs, inner), keep)
        if not all(isinstance(var, Constant) for var in inputs) or name in _NEVER_FOLDED:
            changed = any(new is not old for new, old in zip(inputs, node.inputs, strict=True))
            # With constant arguments, these can now tell their shapes.
            sized = changed and name in ("Alloc", "Reshape", "SpecifyShape")
            return list(node.op.make_node(*inputs).outputs) if sized else None
        if isinstance(node.op, OpFromGraph):
            return simplify(remake(node, inputs))
        return _fold(remake(node, inputs)[0].owner)

    return rebuild(outputs, rule, leaf)


_NEVER_FOLDED = ("CheckParameterValue", "Gaussian")


def _fold(node: Apply) -> list[Var]:
    with np.errstate(all="ignore"):
        result = kernel(node)(*(var.data for var in node.inputs))
    values = result if len(node.outputs) > 1 else [result]
    return [
        constant(value) if isinstance(var.type, pt.TensorType) else var.type.make_constant(value)
        for var, value in zip(node.outputs, values, strict=True)
    ]


def value_of(var: Var, given: Mapping[Var, Var] | None = None) -> np.ndarray:
    """Evaluate a graph of constants and data in double precision, with `given` variables."""
    with graph_work():
        var = var.values if is_labelled(var) else var
        var = graph_replace(var, given, strict=False) if given and var.owner else var
        folded = (given or {}).get(var, var)
        if not any(map(is_labelled, ancestors([folded]))):
            folded = simplify(rebuild([folded], leaf=frozen))[0]
        if isinstance(folded, Constant):
            return folded.data
        return pytensor.function([], folded, mode=INTERPRETED)()


class Roles:
    """Whether each variable depends on the draw, the point, both or neither."""

    def __init__(self, draws: Iterable[Var], points: Iterable[Var]) -> None:
        self._known = dict.fromkeys(draws, DRAW) | dict.fromkeys(points, POINT)

    def __call__(self, var: Var) -> int:
        """Give the role of `var`: 0, DRAW, POINT or MIXED."""
        known = self._known
        if var not in known:
            for node in toposort([var], blockers=list(known)):
                role = 0
                for parent in node.inputs:
                    role |= known.get(parent, 0)
                known.update(dict.fromkeys(node.outputs, role))
        return known.get(var, 0)
