"""Values that a fit does not store: expressions of a model's variables, and predictions.

Both are graphs. Each is cut at the model's named variables, whose values come from the draws or
from the point. Any distribution that is left in the graph is drawn from, once for each draw.
"""

import zlib
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.custom import CustomDistRV
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import attempt
from pymc_multiis.model.base import Draws, Point, expanded, identity, structure
from pymc_multiis.model.batched import Batched
from pymc_multiis.model.editing import variables_named
from pymc_multiis.model.graphs.rewriting import (
    as_tensors,
    graph_work,
    rebuild,
    replace,
    shape_of,
    with_own_generators,
)
from pymc_multiis.model.graphs.variables import Var, frozen, is_labelled, is_random, placeholder
from pymc_multiis.model.plain import DrawByDraw
from pymc_multiis.model.source import Source

# A root that every graph gets, so that one which reads no variable still has a number of draws.
_ANY = "any draw"


class _Graph:
    """The value of `output`, given the variables of `model` that it reads.

    `reads` names those that come from the draws, and `takes` those that come from `point`.
    """

    def __init__(self, output: Var, model: pm.Model, point: Point, predicts: bool) -> None:
        named = variables_named(model, output)
        named -= {output} if predicts else set()
        leaves = [var for var in ancestors([output], named) if var in named]
        for var in ancestors([output], named):
            if is_random(var) and var.name and var not in named and var is not output:
                raise ValueError(f"{var.name!r} is a variable of another model.")
        self.takes = [var.name for var in leaves if var.name in point]
        self._roots: dict[str, Var] = {_ANY: placeholder(_ANY, "float64", ())}
        self._data, standing = [], {}
        for var in leaves:
            own = model[var.name]
            if var.name in point:
                self._data.append(own := _wide(var, np.shape(point[var.name])))
            elif own in model.observed_RVs:
                own = model.rvs_to_values[own]
            elif own not in model.data_vars:
                self._roots[var.name] = own = _wide(var, shape_of(own))
            standing[var] = own
        self.reads = list(self._roots)[1:]
        self._model = model
        outputs, generators = with_own_generators(as_tensors([_cut(output, standing)], {}))
        self._plain = DrawByDraw(model, outputs, self._roots, self._data, generators)
        self._output = _inlined(outputs[0])
        random = [node for node in toposort([self._output]) if any(map(is_random, node.outputs))]
        # A user's own way of drawing may ignore the size that it is asked for.
        self._vectorised = all(
            isinstance(node.op, RandomVariable) and not isinstance(node.op, CustomDistRV)
            for node in random
        ) and all(_has_one_shape(node.outputs[-1]) for node in random)
        self._steps = self._steps_through(random) if self._vectorised else []

    def _steps_through(self, random: list[Apply]) -> list[tuple[Var, Apply | None, Batched]]:
        """Prepare the parameters of each distribution in turn, and then the output."""
        steps: list[tuple[Var, Apply | None, Batched]] = []
        drawn: dict[Var, Var] = {}
        roots = dict(self._roots)
        for node in [*random, None]:
            outputs = [self._output]
            if node is not None:
                outputs = list(node.op.dist_params(node))
            cut, name = [_cut(var, drawn) for var in outputs], f"drawn {len(steps)}"
            step = Batched("vectorising a quantity", self._model, self._data, dict(roots), cut)
            value = self._output if node is None else node.outputs[-1]
            roots[name] = drawn[value] = placeholder(name, value.dtype, _shape(value))
            steps.append((roots[name], node, step))
        return steps

    def __call__(self, draws: Draws, point: Point, rng: np.random.Generator) -> Array:
        """Evaluate (draws, ...)."""
        arrays = {_ANY: np.zeros(draws.size)} | {name: draws[name] for name in self.reads}
        data = [point[name] for name in self.takes]
        if self._vectorised:
            found = attempt("drawing for all draws at once", self._at_once, arrays, data, rng)
            if found is not None:
                return found
        # A loop inside a distribution cannot be written for all draws at once.
        return self._plain(data, Draws(arrays), rng)[0]

    def _at_once(
        self, given: Mapping[str, Array], data: list[ArrayLike], rng: np.random.Generator
    ) -> Array:
        arrays = dict(given)
        for value, node, step in self._steps[:-1]:
            assert node is not None
            op, parameters = node.op, step(data, Draws(arrays))
            batch = (len(arrays[_ANY]), *value.type.shape[: value.ndim - op.ndim_supp])
            padded = (
                np.expand_dims(p, tuple(range(1, 1 + len(batch) + ndim - p.ndim)))
                for p, ndim in zip(parameters, op.ndims_params, strict=True)
            )
            arrays[value.name] = np.asarray(op.rng_fn(rng, *padded, batch))
        return self._steps[-1][2](data, Draws(arrays))[0].astype(self._output.dtype)


def _wide(var: Var, shape: tuple[int, ...]) -> Var:
    dtype = "float64" if var.dtype.startswith("float") else var.dtype
    return placeholder(var.name, dtype, shape)


def _has_one_shape(var: Var) -> bool:
    """Say whether `var` has the same shape for all values, unlike a random number of claims."""
    if None not in var.type.shape:
        return True
    # Rewriting works in place, so it gets a copy.
    lengths = rewrite_graph(var.shape, include=("ShapeOpt", "canonicalize"), clone=True)
    roots = (root for root in ancestors([lengths]) if root.owner is None)
    return all(isinstance(frozen(root), Constant) for root in roots)


def _shape(var: Var) -> tuple[int, ...]:
    """Find the shape of a graph of placeholders, whose values it does not depend on."""
    roots = [v for v in ancestors([var]) if type(v) is pt.TensorVariable and v.owner is None]
    return shape_of(
        replace([var], {root: pt.ones(root.type.shape, root.dtype) for root in roots})[0]
    )


def _cut(output: Var, standing: Mapping[Var, Var]) -> Var:
    """Copy a graph with others `standing` in for some of its variables."""

    def like(old: Var) -> Var:
        new = standing.get(old, old)
        if is_labelled(new) == is_labelled(old):
            return new
        if is_labelled(new):
            return new.values
        from pytensor.xtensor import as_xtensor

        return as_xtensor(new, dims=old.type.dims)

    def rule(node: Apply, _: list[Var]) -> list[Var] | None:
        return list(map(like, node.outputs)) if any(v in standing for v in node.outputs) else None

    return rebuild([output], rule, like)[0]


def _inlined(output: Var) -> Var:
    """Write out the distributions that PyMC builds from simpler ones."""

    def rule(node: Apply, inputs: list[Var]) -> list[Var] | None:
        if not isinstance(node.op, OpFromGraph) or not hasattr(node.op, "ndim_supp"):
            return None
        inner = replace(node.op.inner_outputs, dict(zip(node.op.inner_inputs, inputs, strict=True)))
        return rebuild(inner, rule)

    return rebuild([output], rule)[0]


@dataclass
class ModelValue:
    """An `expression` of the variables of `source`, or else its variable `name`, drawn afresh."""

    source: Source
    name: str
    expression: Var | None = None
    _graphs: dict[Hashable, _Graph] = field(default_factory=dict)

    def __reduce__(self) -> tuple[object, ...]:
        return ModelValue, (self.source, self.name, self.expression)

    def _at(self, point: Point) -> _Graph:
        # A model function builds another model at each point.
        key = structure(point) if self.source.function is None else identity(point)
        with graph_work():
            if key not in self._graphs:
                model = self.source.predicting(point)
                output = model[self.name] if self.expression is None else self.expression
                self._graphs[key] = _Graph(output, model, expanded(point), self.expression is None)
            return self._graphs[key]

    def moves(self, points: Collection[Point]) -> bool:
        """Say whether the graph itself may differ among `points`."""
        if self.source.function is not None:
            return True
        return any(self._at(p).takes for p in {structure(p): p for p in points}.values())

    def __call__(self, draws: Draws, point: Point) -> Array:
        """Evaluate (draws, ...). The same draws get the same random numbers at every point."""
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), draws.seed])
        return self._at(point)(draws, expanded(point), rng)
