"""The density of a `pm.Model` whose hyperparameters are data, or free variables held fixed."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.density.base import Density, Draws, Effects, Layout, Point
from pymc_multiis.density.fixing import hold_fixed
from pymc_multiis.density.graphs import normalisers
from pymc_multiis.density.graphs.extract import (
    DETERMINISTIC,
    FACTOR,
    JACOBIAN,
    LKJ,
    OBSERVED,
    Key,
    Variables,
    extract,
)
from pymc_multiis.density.graphs.prepare import Expression
from pymc_multiis.density.graphs.tools import Var, graph_work, simplify
from pymc_multiis.text import choices, label


def names_of(kind: str, keys: Collection[Key]) -> list[str]:
    """Pick the names of one kind."""
    return [name for own, name in keys if own == kind]


def effects_of(model: Any, varying: Collection[Key]) -> Effects:
    """Describe what follows when the graphs in `varying` change from point to point."""
    for name in names_of(JACOBIAN, varying):
        raise ValueError(
            f"The transform of {name!r} depends on a hyperparameter, and so moves its support "
            "where the density cannot see it. State the bounds with pm.Truncated instead."
        )
    active = names_of(FACTOR, varying)
    doubtful = normalisers.doubtful_potentials(model, active) + [
        f"the observed values of {name!r} change with a hyperparameter. If they are a "
        "transformation of the data, a Potential must add its Jacobian"
        for name in names_of(OBSERVED, varying)
    ]
    missing = normalisers.missing_constants(model, active, names_of(LKJ, varying))
    return Effects(names_of(DETERMINISTIC, varying), missing, doubtful)


def whole_model(
    model: Any, values: dict[str, Var], inputs: dict[Var, Var], jacobian: bool
) -> Expression:
    """Gather every factor of `model`, and its Jacobians if asked."""
    graphs = extract(model, values, inputs, jacobians=jacobian)
    kinds = (FACTOR, JACOBIAN) if jacobian else (FACTOR,)
    chosen = {f"{name} ({kind})": var for (kind, name), var in graphs.items() if kind in kinds}
    return Expression(chosen, values, list(inputs.values()))


def data_of(model: Any, names: Collection[str]) -> dict[str, dict[str, Any]]:
    """Read the data that the density of `model` uses, and the hyperparameters in `names`."""
    used = {var.name for var in ancestors(model.basic_RVs + model.potentials)} | set(names)
    with graph_work():
        warnings.simplefilter("ignore")
        constants = {name: v for name, v in find_constants(model).items() if name in used}
        groups = {"observed_data": find_observations(model), "constant_data": constants}
    return {
        group: {name: v for name, v in values.items() if np.asarray(v).dtype.kind in "biuf"}
        for group, values in groups.items()
    }


def refuse_point(point: Point, violation: str | None) -> None:
    """Raise for a broken condition."""
    if violation is not None:
        raise ValueError(
            f"{label(point)} is outside the model's domain: {violation}. Leave that point out."
        )


class ModelDensity(Density):
    """The factors of a model that depend on a hyperparameter."""

    thread_safe = True

    def __init__(self, model: Any, skeleton: Sequence[Point]) -> None:
        self._arguments = (model, list(skeleton[:1]))
        self.names = list(skeleton[0])
        free = [rv.name for rv in model.free_RVs]
        data = [var.name for var in model.data_vars if hasattr(var, "set_value")]
        for name in self.names:
            if name not in data + free:
                raise ValueError(
                    f"The model has no pm.Data or free variable {name!r}. "
                    + choices(name, data + free)
                )
        with graph_work():
            shapes = model.eval_rv_shapes() if set(free) & set(self.names) else {}
        for name in self.names:
            shape = tuple(map(int, shapes[name])) if name in free else model[name].get_value().shape
            _check_values(name, model[name].dtype, shape, skeleton)
        held = {name: skeleton[0][name] for name in self.names if name in free}
        self.held = list(held)
        with graph_work():
            self.model, dropped = hold_fixed(model, held) if held else (model, [])
        self._variables = Variables.of(self.model)
        self._inputs = {
            self.model[name]: pt.tensor(
                name, dtype=_wide(model[name].dtype), shape=np.shape(skeleton[0][name])
            )
            for name in self.names
        }
        self._graphs = extract(self.model, self._variables.values, self._inputs)
        with graph_work():
            plain = simplify(list(self._graphs.values()))
        reached = {key: set(ancestors([var])) for key, var in zip(self._graphs, plain, strict=True)}
        for name, var in zip(self.names, self._inputs.values(), strict=True):
            if not any(var in above for above in reached.values()):
                raise ValueError(
                    f"The hyperparameter {name!r} has no effect: nothing in the model uses it. "
                    "Pass the variable itself to a distribution, not its value."
                )
        varying = [key for key, above in reached.items() if above & set(self._inputs.values())]
        self._effects = effects_of(self.model, varying)
        self._effects.doubtful += [
            f"the Potential {name!r} acts only on a variable that is held fixed, so it was "
            "dropped with that variable's prior"
            for name in dropped
        ]
        self._expressions: dict[Any, Expression] = {}
        self._active = self._expression(FACTOR, names_of(FACTOR, varying))

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelDensity, self._arguments

    def _expression(self, kind: str, names: Sequence[str]) -> Expression:
        key = (kind, *names)
        if key not in self._expressions:
            graphs = {name: self._graphs[kind, name] for name in names}
            inputs = list(self._inputs.values())
            self._expressions[key] = Expression(graphs, self._variables.values, inputs)
        return self._expressions[key]

    def _values(self, point: Point) -> list[Any]:
        return [point[name] for name in self.names]

    def rows(self, points: Sequence[Point], draws: Draws) -> Array:
        """Evaluate (points, draws)."""
        return self._active.summed([self._values(point) for point in points], draws)[0]

    @contextmanager
    def model_at(self, point: Point) -> Iterator[Any]:
        """Set the model's data to `point`, and restore it afterwards."""
        before = {var: var.get_value() for var in self._inputs}
        try:
            for var, value in zip(self._inputs, self._values(point), strict=True):
                var.set_value(np.asarray(value, var.dtype))
            yield self.model
        finally:
            for var, value in before.items():
                var.set_value(value)

    def data_at(self, point: Point) -> dict[str, dict[str, Any]]:
        """Give the observed and constant data at `point`."""
        with self.model_at(point) as model:
            return data_of(model, self.names)

    def layout(self) -> Layout:
        """Describe the model's variables."""
        return self._variables.layout

    def effects(self, points: Sequence[Point]) -> Effects:
        """Find what the hyperparameters reach."""
        return self._effects

    def deterministics(self, names: Sequence[str], point: Point, draws: Draws) -> dict[str, Array]:
        """Recompute Deterministics at `point`."""
        results = self._expression(DETERMINISTIC, names).each([self._values(point)], draws)
        return {name: result[0] for name, result in zip(names, results, strict=True)}

    def joint(self, point: Point, draws: Draws, jacobian: bool = False) -> Array | None:
        """Evaluate the whole model at a few draws."""
        try:
            if jacobian not in self._expressions:
                values = self._variables.values
                self._expressions[jacobian] = whole_model(
                    self.model, values, self._inputs, jacobian
                )
            return np.asarray(
                self._expressions[jacobian].summed([self._values(point)], draws)[0][0]
            )
        except NotImplementedError:
            return None

    def check_domain(self, points: Sequence[Point], draws: Draws | None = None) -> None:
        """Refuse a point at which a parameter is invalid."""
        for var, name in zip(self._inputs.values(), self.names, strict=True):
            _check_values(name, var.dtype, var.type.shape, points)
        for point in points:
            refuse_point(point, self._active.violation(self._values(point), draws))


def _wide(dtype: str) -> str:
    return "float64" if dtype.startswith("float") else "int64"


def _check_values(name: str, dtype: str, shape: tuple[int, ...], points: Sequence[Point]) -> None:
    values = np.array([point[name] for point in points])
    if values.shape[1:] != shape:
        raise ValueError(
            f"{name!r} has shape {shape} in the model, but a value of shape {values.shape[1:]} "
            f"was given. Give array values as a list of points: [{{{name!r}: array}}, ...]."
        )
    if not dtype.startswith("float") and (values != values.astype(dtype)).any():
        raise ValueError(
            f"{name!r} is {dtype} in the model, which would truncate "
            f"{values[values != values.astype(dtype)][0]:g}. Give whole numbers, or declare it "
            f"with a float, as in pm.Data({name!r}, 2.0)."
        )
