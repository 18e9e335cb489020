"""The plain route: PyMC's own compiled functions, one draw at a time."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pymc import Model
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import compile as compile_graphs
from pytensor.graph.replace import clone_replace

from pymc_multiis.core.arrays import Array
from pymc_multiis.density.base import Draws
from pymc_multiis.density.graphs.extract import (
    CONSTANT,
    DETERMINISTIC,
    FACTOR,
    JACOBIAN,
    Key,
    ModelGraphs,
)
from pymc_multiis.density.graphs.tools import GRAPH_LOCK, INTERPRETED, Var, graph_work

Function = Callable[..., list[Array]]


class Plain:
    """The graphs of a model as functions of a draw, and of the shared variables in `data`."""

    def __init__(self, graphs: ModelGraphs, data: Sequence[Var] = ()) -> None:
        self._source, self._data = graphs, list(data)
        self._graphs = dict(graphs.graphs)
        self.terms = [key for key in self._graphs if key[0] in (FACTOR, CONSTANT)]
        self._functions: dict[tuple[bool, tuple[Key, ...]], Function] = {}
        self._lock = threading.Lock()

    def _compile(self, keys: Sequence[Key], native: bool) -> Function:
        inputs = {var: var.type() for var in self._data}
        outputs = [self._graphs[key] for key in keys]
        outputs = [
            v if k[0] == DETERMINISTIC else v.sum() for k, v in zip(keys, outputs, strict=True)
        ]
        outputs = clone_replace(outputs, inputs) if inputs else outputs
        arguments = [*self._source.values.values(), *inputs.values()]
        # PyMC reads `check_bounds` from the context.
        with GRAPH_LOCK if native else graph_work(), self._source.model:
            mode = None if native else INTERPRETED
            return compile_graphs(arguments, outputs, mode=mode, on_unused_input="ignore")

    def _function(self, keys: tuple[Key, ...], native: bool) -> Function:
        if (native, keys) not in self._functions:
            function = None
            if native:
                with contextlib.suppress(Exception):
                    function = self._compile(keys, native)
            self._functions[native, keys] = function or self._compile(keys, native=False)
        return self._functions[native, keys]

    def __call__(
        self, keys: Sequence[Key], data: Sequence[ArrayLike], draws: Draws, native: bool = False
    ) -> list[Array]:
        """Evaluate each graph, giving (draws, ...). Terms of the density are summed.

        Compiling to `native` code takes seconds, and pays only for very many draws.
        """
        # One function of all terms serves every check.
        shared = not native and set(keys) <= set(self.terms) and draws.size < 100
        compiled = tuple(self.terms if shared else keys)
        fixed = [np.asarray(x, var.dtype) for var, x in zip(self._data, data, strict=True)]
        columns = [np.array(draws[name], var.dtype) for name, var in self._source.values.items()]
        with self._lock, np.errstate(all="ignore"):
            function = self._function(compiled, native)
            rows = [
                list(map(np.array, function(*(column[i, ...] for column in columns), *fixed)))
                for i in range(draws.size)
            ]
        return [np.array([row[compiled.index(key)] for row in rows]) for key in keys]

    def joint(self, data: Sequence[ArrayLike], draws: Draws, jacobian: bool) -> Array:
        """Evaluate the density as PyMC has it, with the Jacobians of its transforms if asked."""
        factors = [key for key in self.terms if key[0] == FACTOR]
        parts = self(factors, data, draws)
        if jacobian:
            transforms = self._source.model.rvs_to_transforms
            rvs = [rv for rv in self._source.model.free_RVs if transforms[rv] is not None]
            keys = [(JACOBIAN, rv.name) for rv in rvs]
            if not set(keys) <= set(self._graphs):
                with graph_work():
                    self._graphs |= self._source.jacobians(rvs)
            parts += self(keys, data, draws) if keys else []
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
