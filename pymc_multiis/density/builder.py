"""The density of a function that builds a model.

The function may branch on a hyperparameter, or pass it through plain Python, so it is really called
at every point. Graphs that differ only in their real constants then share one program.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.core import MODEL_MANAGER

from pymc_multiis.core.arrays import Array
from pymc_multiis.density.base import Density, Draws, Effects, Layout, Point
from pymc_multiis.density.function import require_all
from pymc_multiis.density.graphs.extract import DETERMINISTIC, FACTOR, Key, Variables, extract
from pymc_multiis.density.graphs.prepare import Expression
from pymc_multiis.density.graphs.signature import Signature, signature
from pymc_multiis.density.graphs.tools import Var, graph_work, replace
from pymc_multiis.density.model import data_of, effects_of, names_of, refuse_point, whole_model
from pymc_multiis.text import label

# Built points are remembered until their constants take this much.
_REMEMBERED_BYTES = 1 << 27


@dataclass(frozen=True)
class _Graph:
    """One graph of one point: an earlier graph, but for `values` at `positions`."""

    key: Key
    exemplar: tuple[Var, Signature]
    positions: tuple[int, ...] = ()
    values: tuple[Array, ...] = ()

    def same(self, other: "_Graph | None") -> bool:
        if other is None or other.exemplar is not self.exemplar:
            return False
        pairs = zip(self.values, other.values, strict=False)
        return self.positions == other.positions and all(np.array_equal(*pair) for pair in pairs)


class BuilderDensity(Density):
    """The factors that differ between the models that `builder` makes."""

    def __init__(self, builder: Callable[..., Any], skeleton: Sequence[Point]) -> None:
        require_all(builder, list(skeleton[0]), "The model function", skip=0)
        self._builder, self._skeleton = builder, list(skeleton)
        self.names = list(skeleton[0])
        self._model = self._build(skeleton[0])
        self._variables = Variables.of(self._model)
        for var in self._model.free_RVs + self._model.deterministics:
            if var.name in self.names:
                raise ValueError(
                    f"{var.name!r} names both a hyperparameter and a variable of the model. Rename "
                    f"the argument, for example to 'prior_{var.name}'."
                )
        # One model from each branch that the function has taken.
        self._branches: dict[tuple[int, ...], Any] = {}
        self._exemplars: dict[Any, tuple[Var, Signature]] = {}
        self._expressions: dict[Any, Expression] = {}
        self._built: dict[bytes, dict[Key, _Graph]] = {}
        self._bytes = 0
        self._reference = self._graphs(skeleton[0])
        self._active = self._varying(skeleton)

    def __reduce__(self) -> tuple[Any, ...]:
        return BuilderDensity, (self._builder, self._skeleton)

    def _build(self, point: Point) -> Any:
        # Inside another model's context, a new model would add its variables to that one.
        outer = MODEL_MANAGER.active_contexts
        MODEL_MANAGER.active_contexts = []
        try:
            model = self._builder(**point)
        except Exception as error:
            error.add_note(f"Raised by the model function at {label(point)}.")
            raise
        finally:
            MODEL_MANAGER.active_contexts = outer
        if not isinstance(model, pm.Model):
            raise TypeError(
                f"The model function returned {type(model).__name__}. It must return the pm.Model."
            )
        return model

    def _graphs(self, point: Point) -> dict[Key, _Graph]:
        token = b"".join(np.asarray(point[name], float).tobytes() for name in self.names)
        graphs = self._built.get(token)
        if graphs is not None:
            return graphs
        with graph_work():
            model = self._build(point)
            if _outline(model) != _outline(self._model):
                raise ValueError(
                    f"The models at {label(self._skeleton[0])} and at {label(point)} differ in "
                    "the names or shapes of their variables. Reweighting needs the same ones."
                )
            graphs = {}
            for key, var in extract(model, self._variables.values, {}).items():
                own = signature([var])
                exemplar = self._exemplars.setdefault((key, own.structure), (var, own))
                positions = own.changed(exemplar[1])
                values = tuple(own.constants[i].data for i in positions)
                graphs[key] = _Graph(key, exemplar, positions, values)
                self._bytes += sum(value.nbytes for value in values)
            self._branches.setdefault(_branch(graphs), model)
        if self._bytes < _REMEMBERED_BYTES:
            self._built[token] = graphs
        return graphs

    def _varying(self, points: Sequence[Point]) -> list[Key]:
        found: dict[Key, None] = {}
        for point in points:
            graphs = self._graphs(point)
            found |= {k: None for k, g in graphs.items() if not g.same(self._reference.get(k))}
            found |= {key: None for key in self._reference if key not in graphs}
        return list(found)

    def _expression(self, graph: _Graph) -> Expression:
        token = (id(graph.exemplar), graph.positions)
        if token not in self._expressions:
            var, known = graph.exemplar
            lifted = [known.constants[i] for i in graph.positions]
            inputs = {old: pt.tensor(dtype="float64", shape=old.data.shape) for old in lifted}
            with graph_work():
                named = {graph.key[1]: replace([var], inputs)[0]}
            self._expressions[token] = Expression(named, self._variables.values, [*inputs.values()])
        return self._expressions[token]

    def rows(self, points: Sequence[Point], draws: Draws) -> Array:
        """Evaluate (points, draws)."""
        out = np.zeros((len(points), draws.size))
        for row, point in zip(out, points, strict=True):
            graphs = self._graphs(point)
            for name in dict.fromkeys(names_of(FACTOR, self._active + self._varying([point]))):
                row += self._factor(graphs.get((FACTOR, name)), draws)
                if (FACTOR, name) not in self._active:
                    # The skeleton's rows leave this factor out, as it is the same in all of them.
                    row -= self._factor(self._reference.get((FACTOR, name)), draws)
        return out

    def _factor(self, graph: _Graph | None, draws: Draws) -> Any:
        return 0.0 if graph is None else self._expression(graph).summed([graph.values], draws)[0][0]

    @contextmanager
    def model_at(self, point: Point) -> Iterator[Any]:
        """Build the model at `point`."""
        yield self._build(point)

    def data_at(self, point: Point) -> dict[str, dict[str, Any]]:
        """Give the observed and constant data at `point`."""
        return data_of(self._build(point), self.names)

    def layout(self) -> Layout:
        """Describe the model's variables."""
        return self._variables.layout

    def effects(self, points: Sequence[Point]) -> Effects:
        """Find what differs between the skeleton and `points`."""
        varying = list(dict.fromkeys(self._active + self._varying(points)))
        branches = dict.fromkeys(_branch(self._graphs(p)) for p in (*self._skeleton, *points))
        found = [vars(effects_of(self._branches[branch], varying)) for branch in branches]
        return Effects(**{k: list(dict.fromkeys(x for f in found for x in f[k])) for k in found[0]})

    def deterministics(self, names: Sequence[str], point: Point, draws: Draws) -> dict[str, Array]:
        """Recompute Deterministics at `point`."""
        graphs = {name: self._graphs(point)[DETERMINISTIC, name] for name in names}
        return {n: self._expression(g).each([g.values], draws)[0][0] for n, g in graphs.items()}

    def joint(self, point: Point, draws: Draws, jacobian: bool = False) -> Array | None:
        """Evaluate the whole model at a few draws."""
        try:
            if jacobian:
                whole = whole_model(self._build(point), self._variables.values, {}, jacobian)
                return np.asarray(whole.summed([()], draws)[0][0])
            factors = [graph for key, graph in self._graphs(point).items() if key[0] == FACTOR]
            return np.sum([self._factor(graph, draws) for graph in factors], axis=0)
        except NotImplementedError:
            return None

    def check_domain(self, points: Sequence[Point], draws: Draws | None = None) -> None:
        """Refuse a point at which a parameter is invalid."""
        for point in points:
            graphs = self._graphs(point)
            for key in dict.fromkeys(self._active + self._varying([point])):
                if key[0] == FACTOR and key in graphs:
                    graph = graphs[key]
                    refuse_point(point, self._expression(graph).violation(graph.values, draws))

    def differs(self, first: Point, second: Point, draws: Draws | None) -> bool:
        """Say whether the models at two points differ."""
        one, other = self._graphs(first), self._graphs(second)
        return one.keys() != other.keys() or not all(g.same(other[k]) for k, g in one.items())


def _outline(model: Any) -> tuple[Any, ...]:
    lengths = {dim: len(values) for dim, values in model.coords.items() if values is not None}
    shapes = {var.name: var.type.shape for var in model.free_RVs + model.deterministics}
    return lengths, shapes


def _branch(graphs: dict[Key, _Graph]) -> tuple[int, ...]:
    return tuple(id(graph.exemplar) for graph in graphs.values())
