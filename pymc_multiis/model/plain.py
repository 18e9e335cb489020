"""The plain path: PyMC's own functions, called on one draw at a time.

`checked` uses these functions as the reference for the fast path, and in its place when it gives
way. They are slow, but work for any model that PyMC can sample.
"""

import threading
import time
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pymc import Model
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import compile as compile_graphs
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import attempt
from pymc_multiis.model.base import Draws
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.extract import (
    CONSTANT,
    DETERMINISTIC,
    FACTOR,
    JACOBIAN,
    OBSERVED,
    Key,
    ModelGraphs,
)
from pymc_multiis.model.graphs.kernels import NumPyOp, kernel
from pymc_multiis.model.graphs.rewriting import GRAPH_LOCK, INTERPRETED, graph_work
from pymc_multiis.model.graphs.variables import Var, frozen, size_of
from pymc_multiis.scheduler import checkpoint

Function = Callable[..., list[Array]]
# Roughly what compiling takes, for a function and for each variable of its graph. That is how long
# interpreting it is worth.
_SECONDS_TO_COMPILE, _SECONDS_PER_VARIABLE = 2.0, 0.005
# Fewer draws than this are taken for a check, where evaluating spare terms costs little.
_FEW_DRAWS = 100
# Interpreting a likelihood of this many rows takes longer than preparing a function without it.
_MANY_ROWS = 2000


class _OnArrays(NumPyOp):
    """The elementwise operation of a `node`, by its NumPy kernel."""

    def __init__(self, node: Apply) -> None:
        self.function, self._type = kernel(node), node.outputs[0].type

    def make_node(self, *inputs: Var) -> Apply:
        return Apply(self, list(inputs), [self._type()])


@node_rewriter([ops.Elemwise])
def _without_python_loops(_: object, node: Apply) -> list[Var] | None:
    """Spare the two functions that PyTensor's interpreter would call once for each row of data."""
    slow = ops.op_class(node.outputs[0]) in (ops.Softplus, ops.Log1mexp)
    real = node.inputs[0].dtype == "float64"
    return [_OnArrays(node)(*node.inputs)] if slow and real else None


# The position puts this after all of PyTensor's own rewrites.
_CHECKING = INTERPRETED.register((in2out(_without_python_loops), 99))
# This draws the same random numbers as the interpreter, which Numba does not.
_DRAWING = Mode("cvm", "fast_run")


class DrawByDraw:
    """PyMC's function of some `outputs`, given named `roots` and shared `data`.

    Most of these functions see only the few draws of a check, so the graph is interpreted at first.
    It is compiled once interpreting has taken about as long as compiling would.

    Random `generators` are seeded anew for each draw. PyMC does not advance those of every graph,
    and would then use the same random numbers for all draws.

    A user's own operation, such as a solver, may raise an error at values where no sampler goes.
    At draws that were made up, real-valued outputs are then NaN.
    """

    def __init__(
        self,
        model: Model,
        outputs: Sequence[Var],
        roots: Mapping[str, Var],
        data: Sequence[Var],
        generators: Sequence[Var] = (),
    ) -> None:
        self._generators = generators
        self._model, self._outputs, self._roots, self._data = model, list(outputs), roots, data
        self._function: Function | None = None
        # The outputs' shapes, if the graphs know them. Otherwise a call that works gives them.
        known = all(size_of(var) is not None for var in self._outputs)
        self._shapes = [var.type.shape for var in self._outputs] if known else None
        self._spent, self._lock = 0.0, threading.Lock()
        size = sum(1 for _ in ancestors(self._outputs))
        self._patience = _SECONDS_TO_COMPILE + _SECONDS_PER_VARIABLE * size

    def _compile(self, native: bool) -> Function:
        inputs = {var: var.type() for var in self._data}
        # PyMC reads `check_bounds` from the context.
        with GRAPH_LOCK if native else graph_work(), self._model:
            outputs = clone_replace(self._outputs, inputs) if inputs else self._outputs
            arguments = [*self._roots.values(), *inputs.values()]
            mode = (_DRAWING if self._generators else None) if native else _CHECKING
            return compile_graphs(arguments, outputs, mode=mode, on_unused_input="ignore")

    def __call__(
        self, data: Sequence[ArrayLike], draws: Draws, rng: np.random.Generator | None = None
    ) -> list[Array]:
        """Evaluate each output, giving (draws, ...). The generators get their seeds from `rng`."""
        fixed = [np.asarray(x, var.dtype) for var, x in zip(self._data, data, strict=True)]
        columns = [np.array(draws[name], var.dtype) for name, var in self._roots.items()]
        rows = []
        with self._lock, np.errstate(all="ignore"):
            self._function = self._function or self._compile(native=False)
            for i in range(draws.size):
                checkpoint()
                start = time.thread_time()
                for generator in self._generators:
                    assert rng is not None
                    generator.set_value(rng.spawn(1)[0], borrow=True)
                try:
                    values = self._function(*(column[i, ...] for column in columns), *fixed)
                    rows.append(list(map(np.array, values)))
                    self._shapes = [value.shape for value in rows[-1]]
                except (ValueError, ArithmeticError, RuntimeError, AssertionError):
                    real = all(var.type.dtype.startswith("float") for var in self._outputs)
                    if draws.genuine or not real or self._shapes is None:
                        raise
                    rows.append([np.full(shape, np.nan) for shape in self._shapes])
                self._spent += time.thread_time() - start
                if self._spent > self._patience:
                    self._spent = -np.inf  # Compiling is tried only once.
                    compiled = attempt("compiling PyMC's function", self._compile, native=True)
                    self._function = compiled or self._function
        return [np.array(column) for column in zip(*rows, strict=True)]


class Plain:
    """The graphs of a model as functions of a draw, and of the shared variables in `data`."""

    def __init__(self, graphs: ModelGraphs, data: Sequence[Var] = ()) -> None:
        self._source, self._data = graphs, list(data)
        self._graphs = dict(graphs.graphs)
        self.terms = [key for key in self._graphs if key[0] in (FACTOR, CONSTANT)]
        observed = {name: var for (kind, name), var in self._graphs.items() if kind == OBSERVED}
        self._large = {
            (FACTOR, n)
            for n, v in observed.items()
            if np.size(getattr(frozen(v), "data", 0)) >= _MANY_ROWS
        }
        self._functions: dict[tuple[Key, ...], DrawByDraw] = {}

    def __call__(self, keys: Sequence[Key], data: Sequence[ArrayLike], draws: Draws) -> list[Array]:
        """Evaluate each graph, giving (draws, ...). Terms of the density are summed."""
        # One function of all terms serves every check, unless the likelihood is slow to interpret.
        is_check = set(keys) <= set(self.terms) and draws.size < _FEW_DRAWS
        is_check &= not self._large or not self._large.isdisjoint(keys)
        wanted = tuple(self.terms if is_check else keys)
        if wanted not in self._functions:
            with graph_work():
                outputs = [
                    self._graphs[k] if k[0] == DETERMINISTIC else self._graphs[k].sum()
                    for k in wanted
                ]
            source = self._source
            self._functions[wanted] = DrawByDraw(source.model, outputs, source.values, self._data)
        found = dict(zip(wanted, self._functions[wanted](data, draws), strict=True))
        return [found[key] for key in keys]

    def joint(self, data: Sequence[ArrayLike], draws: Draws, jacobian: bool) -> Array:
        """Evaluate PyMC's log joint density, with the log Jacobians of the transforms if asked.

        The normalising constants that PyMC leaves out are not added.
        """
        factors = [key for key in self.terms if key[0] == FACTOR]
        parts = self(factors, data, draws)
        if jacobian:
            transforms = self._source.model.rvs_to_transforms
            rvs = [rv for rv in self._source.model.free_RVs if transforms[rv] is not None]
            keys = [(JACOBIAN, rv.name) for rv in rvs]
            if not set(keys) <= set(self._graphs):
                with graph_work():
                    self._graphs |= self._source.jacobians(rvs)
            if keys:
                parts += self(keys, data, draws)
        return np.asarray(np.sum(parts, axis=0, dtype=float))

    def is_random(self, key: Key, data: Sequence[ArrayLike], draws: Draws) -> bool:
        """Say whether a graph differs from call to call."""
        twice = self([key], data, draws.take([0] * 4))[0]
        return not np.array_equal(twice, twice[[0] * 4], equal_nan=twice.dtype.kind == "f")


def starting_draw(model: Model) -> Draws:
    """Give the point at which PyMC would start, without jitter."""
    with graph_work(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        start = make_initial_point_fn(model=model, return_transformed=False)(0)
    return Draws({name: np.asarray(value)[None] for name, value in start.items()})
