"""Rebuilding, simplifying and evaluating graphs.

These are the general tools of the other modules. PyTensor's configuration is global, so graphs are
changed only inside `graph_work`, which admits one thread at a time.
"""

import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.mixture import MixtureTransformWarning
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode, get_default_mode
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.kernels import kernel
from pymc_multiis.model.graphs.variables import Var, constant, frozen, is_labelled, size_of

Rule = Callable[[Apply, list[Var]], list[Var] | None]

GRAPH_LOCK = threading.RLock()
# PyTensor's usual rewrites, which PyMC's densities rely on, with nothing compiled.
INTERPRETED = Mode("py", "fast_run").excluding(
    "fusion", "BlasOpt", "inplace", "cxx_only", "local_pow_to_nested_squaring"
)


class Unfolded(Op):
    """An operation that `simplify` keeps even where all its inputs are constant."""


@contextmanager
def graph_work() -> Iterator[None]:
    """Work on graphs in one thread at a time, without a C compiler or its warnings."""
    with GRAPH_LOCK:
        # PyTensor keeps the first default mode that it makes. Made with no compiler, that is the
        # Python VM, which gives wrong densities once it runs C code: in the user's later fits too.
        get_default_mode()
        # Noting where each variable was made takes an eighth of the time.
        with pytensor.config.change_flags(cxx="", traceback__limit=0), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PyTensor could not link")
            yield


def shape_of(var: Var) -> tuple[int, ...]:
    """Find the shape that `var` has with the present data."""
    if None not in var.type.shape:
        return tuple(var.type.shape)
    with graph_work():
        lengths = pt.as_tensor(var.values.shape if is_labelled(var) else var.shape)
        return tuple(map(int, pytensor.function([], lengths, mode=INTERPRETED)()))


def default_transform(op: Op | None, rv: Var) -> Transform | None:
    """Give the transform that PyMC would choose for `rv`, without its advice to the modeller."""
    with graph_work():
        warnings.simplefilter("ignore", MixtureTransformWarning)
        return _default_transform(op, rv)


def lengths_of(rv: Var) -> tuple[int | Var, ...]:
    """Give the shape in which to make a variable that can take the place of `rv`.

    A constant length of one would let it broadcast, which a `scan` that was built on `rv` refuses.
    """
    pairs = zip(shape_of(rv), rv.type.shape, strict=True)
    return tuple(pytensor.shared(np.int64(1)) if pair == (1, None) else pair[0] for pair in pairs)


def remake(node: Apply, inputs: Sequence[Var]) -> list[Var]:
    """Apply the operation of `node` to `inputs`, inferring the output types afresh."""
    if not hasattr(node, "clone_with_new_inputs"):
        # A frozen node of an inner graph.
        return list(node.op.make_node(*inputs).outputs)
    if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
        return list(node.outputs)
    if isinstance(node.op, ops.MakeVector) and any(x.dtype == "float64" for x in inputs):
        # PyMC 5 stacks round numbers in single precision, and ours are double.
        return [ops.MakeVector("float64")(*(x.astype("float64") for x in inputs))]
    if isinstance(node.op, Scan | OpFromGraph):
        # An inner graph fixes the types of its inputs.
        inputs = [
            new if new.type == old.type else old.type.filter_variable(new.astype(old.dtype))
            for new, old in zip(inputs, node.inputs, strict=True)
        ]
    return list(node.clone_with_new_inputs(list(inputs), strict=False).outputs)


def rebuild(
    outputs: Sequence[Var], rule: Rule | None = None, leaf: Callable[[Var], Var] | None = None
) -> list[Var]:
    """Copy a graph, passing roots through `leaf` and each node, with new inputs, to `rule`.

    `rule` returns the node's new outputs, or None to keep the operation as it is.
    """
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


def substituted(outputs: Sequence[Var], given: Mapping[Var, Var]) -> list[Var]:
    """Put the `given` variables in the place of any others, and keep all types as they are.

    PyTensor 2's own `graph_replace` fails if one of those others depends on another.
    """
    new = dict(given)
    for node in toposort(outputs, blockers=list(given)):
        if any(var in new for var in node.inputs):
            clone = node.clone_with_new_inputs([new.get(var, var) for var in node.inputs])
            for old, var in zip(node.outputs, clone.outputs, strict=True):
                new.setdefault(old, var)
    return [new.get(var, var) for var in outputs]


def with_own_generators(outputs: Sequence[Var]) -> tuple[list[Var], list[Var]]:
    """Copy graphs with new random generators, and list those. The user's own keep their state."""
    # PyMC's own search passes over the generators of `pm.dims`.
    own = {
        old: type(old)(type=old.type, value=np.random.default_rng(0), strict=False)
        for old in graph_inputs(outputs)
        if isinstance(old.type, RandomType) and hasattr(old, "get_value")
    }
    return substituted(outputs, own), list(own.values())


def simplify(outputs: Sequence[Var], keep: tuple[type, ...] = ()) -> list[Var]:
    """Fold constants and known shapes, and inline inner graphs but for the classes in `keep`.

    Afterwards a variable depends on an input only if its value does.
    """

    def leaf(var: Var) -> Var:
        single = isinstance(var, pt.TensorConstant) and var.dtype in ("float16", "float32")
        return constant(var.data) if single else var

    def rule(node: Apply, inputs: list[Var]) -> list[Var] | None:
        kind = ops.op_class(node.outputs[0])
        if kind in ops.SHAPES and size_of(inputs[0]) is not None:
            lengths = np.array(inputs[0].type.shape, "int64")
            return [constant(lengths if kind is ops.Shape else lengths[node.op.i])]
        if kind is ops.Second and None not in map(size_of, inputs):
            shape = np.broadcast_shapes(*(var.type.shape for var in inputs))
            same = shape == inputs[1].type.shape
            return [inputs[1]] if same else simplify([pt.broadcast_to(inputs[1], shape)], keep)
        if kind is ops.IfElse:
            count = len(node.outputs)
            pairs = list(zip(inputs[1 : 1 + count], inputs[1 + count :], strict=True))
            if any(a.type.shape != b.type.shape or None in a.type.shape for a, b in pairs):
                raise NotImplementedError("The branches may differ in shape.")
            return simplify([pt.switch(inputs[0], *pair) for pair in pairs], keep)
        if getattr(node.op, "ndim_supp", None) is not None or any(
            isinstance(var.type, RandomType) for var in node.inputs[:1]
        ):
            return None
        if isinstance(node.op, OpFromGraph) and kind not in keep:
            inner = dict(zip(node.op.inner_inputs, inputs, strict=True))
            return simplify(replace(node.op.inner_outputs, inner), keep)
        if not all(isinstance(var, Constant) for var in inputs) or isinstance(
            node.op, CheckParameterValue | Unfolded
        ):
            changed = any(new is not old for new, old in zip(inputs, node.inputs, strict=True))
            # With constant arguments, these can now tell their shapes.
            sized = changed and kind in (ops.Alloc, ops.Reshape, ops.SpecifyShape)
            return list(node.op.make_node(*inputs).outputs) if sized else None
        if isinstance(node.op, OpFromGraph):
            return simplify(remake(node, inputs))
        return _fold(remake(node, inputs)[0].owner)

    return rebuild(outputs, rule, leaf)


def stabilised(outputs: Sequence[Var]) -> list[Var]:
    """Rewrite as PyMC does when it compiles, so that log(sigmoid(x)) keeps its digits."""
    # Rewriting works in place, so it gets a copy of every node.
    copies = rebuild(outputs, lambda node, new: node.clone_with_new_inputs(new).outputs)
    return simplify(rewrite_graph(copies, include=("ShapeOpt", "canonicalize", "stabilize")))


def _fold(node: Apply) -> list[Var]:
    """Evaluate a node whose inputs are all constant, and give its outputs as constants."""
    with np.errstate(all="ignore"):
        result = kernel(node)(*(var.data for var in node.inputs))
    values = result if len(node.outputs) > 1 else [result]
    return [
        constant(value) if type(var.type) is pt.TensorType else var.type.make_constant(value)
        for var, value in zip(node.outputs, values, strict=True)
    ]


def value_of(var: Var, given: Mapping[Var, Var] | None = None) -> np.ndarray:
    """Evaluate a graph of constants and data in double precision, with `given` variables."""
    with graph_work():
        var = var.values if is_labelled(var) else var
        folded = substituted([var], given)[0] if given else var
        if not any(map(is_labelled, ancestors([folded]))):
            folded = simplify(rebuild([folded], leaf=frozen))[0]
        if isinstance(folded, Constant):
            return folded.data
        return pytensor.function([], folded, mode=INTERPRETED)()


def _sparse_product(node: Apply, inputs: list[Var]) -> list[Var] | None:
    """Write a product of a constant sparse matrix and a dense one so that it can be vectorised."""
    if type(node.op) not in ops.SPARSE_PRODUCTS:
        return None
    left, right = (getattr(var, "data", None) for var in inputs)
    dense = [type(var.type) is pt.TensorType for var in inputs]
    if sparse.issparse(left) and dense[1]:
        return [_by_indexing(sparse.csr_array(left), inputs[1])]
    if sparse.issparse(right) and dense[0]:
        return [_by_indexing(sparse.csr_array(right).T.tocsr(), inputs[0].T).T]
    return None


def _by_indexing(rows: sparse.csr_array, dense: Var) -> Var:
    """Multiply the sparse `rows` by a `dense` vector or matrix."""
    counts = np.diff(rows.indptr)
    # Shorter rows are padded with zeros.
    filled = np.arange(counts.max(initial=0)) < counts[:, None]
    values, columns = np.zeros(filled.shape), np.zeros(filled.shape, int)
    values[filled], columns[filled] = rows.data, rows.indices
    return (pt.shape_padright(values, dense.ndim - 1) * dense[columns]).sum(axis=1)


def without_sliced_updates(outputs: Sequence[Var]) -> list[Var]:
    """Write updates such as that of ``x[g, :]``, a gradient of indexing, by flat positions.

    PyTensor 2 keeps the slice as an input that is no array, and cannot vectorise the update then.
    """

    def rule(node: Apply, inputs: list[Var]) -> list[Var] | None:
        op, arrays = node.op, all(isinstance(var.type, pt.TensorType) for var in inputs)
        if type(op) is not ops.AdvancedIncSubtensor or arrays:
            return None
        x, y, *index = inputs
        positions = ops.AdvancedSubtensor()(pt.arange(x.size).reshape(x.shape), *index)
        y = pt.broadcast_to(y, positions.shape)
        return simplify([op(x.ravel(), y.ravel(), positions.ravel()).reshape(x.shape)])

    return rebuild(outputs, rule)


def as_tensors(outputs: list[Var], roots: Mapping[Var, Var]) -> list[Var]:
    """Swap in `roots`, freeze shared data, and lower the named dimensions of `pm.dims`."""
    labelled = any(map(is_labelled, ancestors(outputs)))

    def leaf(var: Var) -> Var:
        new = roots[var] if var in roots else frozen(var)
        if new is var or not is_labelled(var):
            return new
        from pytensor.xtensor import as_xtensor

        return as_xtensor(new, dims=var.type.dims)

    outputs = rebuild(outputs, _sparse_product, leaf)
    if labelled:
        outputs = [var.values if is_labelled(var) else var for var in outputs]
        outputs = rebuild(outputs, lambda node, new: node.clone_with_new_inputs(new).outputs)
        outputs = rewrite_graph(outputs, include=("lower_xtensor",))
    return [pt.as_tensor(var) for var in outputs]
