"""The density of a function that builds a PyMC model from the hyperparameters.

The function may branch on a hyperparameter, or pass it through plain Python, so it is called at
every point. Preparing each model for the fast path would be slow. Instead, the first graph with a
given structure becomes an exemplar, and later graphs that differ from it only in their real
constants reuse its program, with those constants as inputs.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import Model

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import attempt
from pymc_multiis.model.base import Draws, Effects, Layout, Point, identity
from pymc_multiis.model.checked import CheckedDensity, Setting, terms_of
from pymc_multiis.model.graphs.extract import Key, ModelGraphs, Variables
from pymc_multiis.model.graphs.prepare import Expression
from pymc_multiis.model.graphs.rewriting import graph_work, replace, shape_of
from pymc_multiis.model.graphs.signature import Signature, content, signature
from pymc_multiis.model.graphs.variables import Var, shared_data
from pymc_multiis.model.model import data_of, effects_among, effects_of, ends_of
from pymc_multiis.model.plain import Plain
from pymc_multiis.text import label

# Building a model is slow, so each point's graphs are kept until their constants take 128 MiB.
_REMEMBERED_BYTES = 1 << 27
# Whole models are needed only for checks and the plain path, so few are kept.
_REMEMBERED_MODELS = 32


@dataclass(frozen=True)
class _Graph:
    """One graph at one point: the `exemplar`, with `values` for its constants at `positions`."""

    key: Key
    exemplar: tuple[Var, Signature]
    positions: tuple[int, ...] = ()
    values: tuple[Array, ...] = ()

    def same(self, other: "_Graph | None") -> bool:
        if other is None or other.exemplar is not self.exemplar:
            return False
        pairs = zip(self.values, other.values, strict=False)
        return self.positions == other.positions and all(np.array_equal(*pair) for pair in pairs)


class BuilderDensity(CheckedDensity):
    """The density of the models that `builder` makes, one for each point.

    The terms that depend on a hyperparameter are found by comparing each model's graphs with those
    of the reference model, which is built at the first skeleton point.
    """

    def __init__(self, builder: Callable[[Point], pm.Model], skeleton: Sequence[Point]) -> None:
        super().__init__()
        self._build, self._skeleton = builder, list(skeleton)
        self.names = list(skeleton[0])
        self._settings: dict[Hashable, Setting] = {}
        self._model = self._build(skeleton[0])
        self._first_data: dict[Var, object] = {}
        self._variables = Variables.of(self._model)
        for var in self._model.free_RVs + self._model.deterministics:
            if var.name in self.names:
                raise ValueError(
                    f"{var.name!r} names both a hyperparameter and a variable of the model. Rename "
                    f"the argument, for example to 'prior_{var.name}'."
                )
        # One model from each branch that the function has taken.
        self._branches: dict[tuple[int, ...], Model] = {}
        self._exemplars: dict[Hashable, tuple[Var, Signature]] = {}
        self._expressions: dict[Hashable, Expression] = {}
        self._built: dict[Hashable, dict[Key, _Graph]] = {}
        self._bytes = 0
        self._reference = self._graphs(skeleton[0])
        self._active = self._varying(skeleton)

    def __reduce__(self) -> tuple[object, ...]:
        return BuilderDensity, (self._build, self._skeleton), {"slow": self.slow}

    def setting(self, point: Point) -> Setting:
        """Give the model at `point`."""
        token = identity(point)
        if token not in self._settings:
            with graph_work():
                graphs = ModelGraphs(self._build(point))
            self._refuse_changed_data(graphs)
            if len(self._settings) >= _REMEMBERED_MODELS:
                self._settings.popitem()
            self._settings[token] = Setting(graphs, Plain(graphs), {})
        return self._settings[token]

    def _refuse_changed_data(self, graphs: ModelGraphs) -> None:
        """Refuse a function that sets shared data, and so changes its earlier models."""
        if not self._settings:
            shared = shared_data(list(graphs.graphs.values()))
            self._first_data = {var: content(var.get_value()) for var in shared}
        for var in (v for v, own in self._first_data.items() if content(v.get_value()) != own):
            raise ValueError(
                f"The model function sets the data {var.name or var!r}, which changes its models "
                "at other points too. Make those data inside the function. Or give the model "
                "itself, and sweep its pm.Data by name."
            )

    def _graphs(self, point: Point) -> dict[Key, _Graph]:
        """Build the model at `point`, and express each of its graphs through an exemplar."""
        token = identity(point)
        graphs = self._built.get(token)
        if graphs is not None:
            return graphs
        with graph_work():
            source = self.setting(point).graphs
            model = source.model
            if not _same_outline(model, self._model):
                raise ValueError(
                    f"The models at {label(self._skeleton[0])} and at {label(point)} differ in "
                    "the names or shapes of their variables. Reweighting needs the same ones."
                )
            graphs = {}
            fast = source.for_arrays(self._variables.values, {})
            self.slow |= source.graphs.keys() - fast.keys()
            for key, var in (source.graphs | fast).items():
                own = signature([var])
                exemplar = self._exemplars.setdefault((key, own.structure), (var, own))
                positions = own.changed(exemplar[1])
                values = tuple(own.constants[i].data for i in positions)
                graphs[key] = _Graph(key, exemplar, positions, values)
                self._bytes += sum(value.nbytes for value in values)
            self._branches.setdefault(_structure(graphs), model)
        if self._bytes < _REMEMBERED_BYTES:
            self._built[token] = graphs
        return graphs

    def _varying(self, points: Sequence[Point]) -> list[Key]:
        """List the graphs that differ from the reference model's at any of `points`."""
        found: dict[Key, None] = {}
        for point in points:
            graphs = self._graphs(point)
            found |= {k: None for k, g in graphs.items() if not g.same(self._reference.get(k))}
            found |= {key: None for key in self._reference if key not in graphs}
        return list(found)

    def _expression(self, graph: _Graph) -> Expression:
        """Prepare the exemplar of `graph`, with inputs for the constants that have changed."""
        token = (id(graph.exemplar), graph.positions)
        if token not in self._expressions:
            var, known = graph.exemplar
            lifted = [known.constants[i] for i in graph.positions]
            inputs = {old: pt.tensor(dtype="float64", shape=old.data.shape) for old in lifted}
            with graph_work():
                named = {graph.key: replace([var], inputs)[0]}
            self._expressions[token] = Expression(named, self._variables.values, [*inputs.values()])
        return self._expressions[token]

    def _branch(self, point: Point) -> tuple[int, ...]:
        return _structure(self._graphs(point))

    def _fast_sum(self, keys: list[Key], points: Sequence[Point], draws: Draws) -> Array:
        out = np.zeros((len(points), draws.size))
        for row, point in zip(out, points, strict=True):
            for graph in filter(None, map(self._graphs(point).get, keys)):
                row += self._expression(graph).total()([graph.values], draws)[0][0]
        return out

    def _fast_each(self, keys: list[Key], point: Point, draws: Draws) -> list[Array]:
        graphs = [self._graphs(point)[key] for key in keys]
        return [self._expression(graph).each([graph.values], draws)[0][0] for graph in graphs]

    def _all_terms(self, points: Sequence[Point]) -> list[Key]:
        return terms_of(dict.fromkeys(key for point in points for key in self._graphs(point)))

    def rows(self, points: Sequence[Point], draws: Draws) -> Array:
        """Evaluate (points, draws)."""
        out = self.total(terms_of(self._active), points, draws)
        # The skeleton's rows leave out the terms that are the same in all of them.
        for key in terms_of([key for key in self._varying(points) if key not in self._active]):
            where = [i for i, point in enumerate(points) if key in self._varying([point])]
            own = self.total([key], [self._skeleton[0], *(points[i] for i in where)], draws)
            with np.errstate(invalid="ignore"):
                out[where] += own[1:] - own[0]
        return out

    @contextmanager
    def model_at(self, point: Point) -> Iterator[Model]:
        """Build the model at `point`."""
        yield self._build(point)

    def data_at(self, point: Point) -> dict[str, dict[str, Array]]:
        """Give the observed and constant data at `point`."""
        return data_of(self._build(point), self.names)

    def layout(self) -> Layout:
        """Describe the model's variables."""
        return self._variables.layout

    def effects(self, points: Sequence[Point]) -> Effects:
        """Find what differs between the skeleton and `points`."""
        varying = list(dict.fromkeys(self._active + self._varying(points)))
        every = [*self._skeleton, *points]
        branches = [self._branches[branch] for branch in dict.fromkeys(map(self._branch, every))]
        # A prior may have all its mass at one value of a number, and yet lose some at another.
        numbers = [name for name in self.names if not any(isinstance(p[name], str) for p in every)]
        ends = [self.setting(point).model for point in ends_of(every, numbers)]
        models = list(dict.fromkeys(branches + ends))
        return effects_among(models, (effects_of(model, varying) for model in models))

    def check_domain(self, points: Sequence[Point], draws: Draws | None = None) -> None:
        """Refuse a point at which a parameter is invalid."""
        for point in points:
            graphs = self._graphs(point)
            for key in terms_of(dict.fromkeys(self._active + self._varying([point]))):
                if key not in graphs:
                    # The function adds this term, such as a Potential, only at other points.
                    continue
                what = f"checking the domain of {key[1]!r}"
                self._refuse_point(point, attempt(what, self._violation, graphs[key], draws), draws)

    def _violation(self, graph: _Graph, draws: Draws | None) -> str | None:
        return self._expression(graph).violation(graph.values, draws)

    def differs(self, first: Point, second: Point, draws: Draws | None) -> bool:
        """Say whether the models at two points differ."""
        one, other = self._graphs(first), self._graphs(second)
        return one.keys() != other.keys() or not all(g.same(other[k]) for k, g in one.items())


def _same_outline(model: Model, other: Model) -> bool:
    """Compare the lengths of dimensions and the shapes of variables, which points must share."""
    lengths, variables = [], []
    for own in (model, other):
        lengths.append({dim: len(x) for dim, x in own.coords.items() if x is not None})
        variables.append({var.name: var for var in own.free_RVs + own.deterministics})
    if lengths[0] != lengths[1] or variables[0].keys() != variables[1].keys():
        return False
    pairs = ((var, variables[1][name]) for name, var in variables[0].items())
    # A type may not know its shape, which then takes longer to find.
    return all(a.type.shape == b.type.shape or shape_of(a) == shape_of(b) for a, b in pairs)


def _structure(graphs: dict[Key, _Graph]) -> tuple[int, ...]:
    return tuple(id(graph.exemplar) for graph in graphs.values())
