"""The density of a `pm.Model` whose hyperparameters are data, or free variables held fixed.

This is the usual case. The model's graphs are extracted once, with the hyperparameters as inputs,
and serve every point. `changes` has already turned names such as ``mu__sigma`` into data.
"""

import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike
from pymc import Model
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import attempt
from pymc_multiis.model.base import Draws, Effects, Layout, Point
from pymc_multiis.model.checked import CheckedDensity, Setting, terms_of
from pymc_multiis.model.fixing import hold_fixed
from pymc_multiis.model.graphs import normalisers
from pymc_multiis.model.graphs.extract import (
    DETERMINISTIC,
    FACTOR,
    JACOBIAN,
    OBSERVED,
    Key,
    ModelGraphs,
    Variables,
    rewrite_each,
)
from pymc_multiis.model.graphs.parents import cut_parent
from pymc_multiis.model.graphs.prepare import Expression
from pymc_multiis.model.graphs.rewriting import graph_work, simplify
from pymc_multiis.model.graphs.supports import distributions, examine, has_own_transform, is_foreign
from pymc_multiis.model.graphs.variables import Var, placeholder
from pymc_multiis.model.piecewise import pieces_of
from pymc_multiis.model.plain import Plain
from pymc_multiis.model.reading import Reading

_MOVING_TRANSFORM = (
    "The transform of {name!r} depends on a hyperparameter, and so moves its support where the "
    "density cannot see it. State the bounds with pm.Truncated instead."
)


def names_of(kind: str, keys: Collection[Key]) -> list[str]:
    """Pick the names of one kind."""
    return [name for own, name in keys if own == kind]


def effects_of(model: Model, varying: Collection[Key]) -> Effects:
    """Describe what follows when the graphs in `varying` change from point to point.

    Raises if a transform that cuts is among the graphs, because its bounds would move the support.
    """
    for name in names_of(JACOBIAN, varying):
        if (found := examine(model, model[name])).cut and not found.ordered:
            raise ValueError(_MOVING_TRANSFORM.format(name=name))
    active = names_of(FACTOR, varying)
    doubtful = normalisers.doubtful_potentials(model, active) + [
        f"the observed values of {name!r} change with a hyperparameter. If they are a "
        "transformation of the data, a Potential must add its Jacobian"
        for name in names_of(OBSERVED, varying)
    ]
    missing = normalisers.missing_constants(model, active)
    return Effects(names_of(DETERMINISTIC, varying), missing, doubtful)


def effects_among(models: Sequence[Model], parts: Iterable[Effects]) -> Effects:
    """Gather the effects in several models, between which a prior may turn improper.

    The constant of an improper prior is arbitrary. It cancels from a Bayes factor only if both
    models have that prior.
    """
    flat = [
        {(rv.name, pieces_of(rv)) for rv in m.free_RVs if normalisers.is_improper(m, rv)}
        for m in models
    ]
    odd = sorted({name for name, _ in set().union(*flat) - set.intersection(*flat)})
    missing = [f"the prior of {name!r} is improper at only some points" for name in odd]
    return Effects.union([*parts, Effects(missing=missing)])


def ends_of(points: Sequence[Point], names: Iterable[str]) -> list[Point]:
    """Pick the points at which each of some numeric hyperparameters is lowest, and highest."""
    chosen = set()
    for name in names:
        sizes = [np.sum(point[name]) for point in points]
        chosen |= {int(np.argmin(sizes)), int(np.argmax(sizes))}
    return [points[i] for i in sorted(chosen)]


def data_of(model: Model, names: Collection[str]) -> dict[str, dict[str, Array]]:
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


class ModelDensity(CheckedDensity):
    """The density of one model, whose hyperparameters are inputs of its graphs.

    `rows` sums only the `active` terms: those that depend on a hyperparameter, and the priors named
    in `replaced`, which differ between the variants of a `VariantsDensity`. All other terms,
    usually including the likelihood, cancel from the weights and are not evaluated there.
    """

    thread_safe = compiles_once = True

    def __init__(
        self, model: Model, skeleton: Sequence[Point], replaced: Collection[str] = ()
    ) -> None:
        super().__init__()
        self._arguments = (model, list(skeleton[:1]), replaced)
        self.names = list(skeleton[0])
        free = [rv.name for rv in model.free_RVs]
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
            self.model[name]: placeholder(name, _wide(model[name].dtype), np.shape(value))
            for name, value in skeleton[0].items()
        }
        self._source = ModelGraphs(self.model)
        self._plain = Plain(self._source, list(self._inputs))
        self._graphs = self._source.for_arrays(self._variables.values, self._inputs)
        self._uses = reached = self._reached()
        for name in self.names:
            if not any(name in names for names in reached.values()):
                raise ValueError(
                    f"The hyperparameter {name!r} has no effect: nothing in the model uses it. "
                    "Pass the variable itself to a distribution, not its value."
                )
        varying = [
            k for k, names in reached.items() if names or (terms_of([k]) and k[1] in replaced)
        ]
        self._effects = effects_of(self.model, varying)
        self._effects.doubtful += [
            f"the Potential {name!r} acts only on a variable that is held fixed, so it was "
            "dropped with that variable's prior"
            for name in dropped
        ]
        self._expressions: dict[tuple[Key, ...], Expression] = {}
        self.active = terms_of(varying)

    def __reduce__(self) -> tuple[object, ...]:
        return ModelDensity, self._arguments, {"slow": self.slow}

    def _reached(self) -> dict[Key, set[str]]:
        """Find the hyperparameters on whose values each graph depends."""
        by_input = {var: var.name for pair in self._inputs.items() for var in pair}
        graphs = self._source.graphs | self._graphs
        with graph_work():
            # A graph that stays unsimplified may seem to use more hyperparameters, but never fewer.
            graphs |= rewrite_each("simplifying", simplify, self._graphs)
        return {
            key: {by_input[var] for var in ancestors([graph]) if var in by_input}
            for key, graph in graphs.items()
        }

    def _expression(self, keys: Sequence[Key]) -> Expression:
        token = tuple(keys)
        if token not in self._expressions:
            graphs = {key: self._graphs[key] for key in keys}
            inputs = [self._inputs[self.model[name]] for name in self._used_by(keys)]
            with graph_work():
                if token not in self._expressions:
                    self._expressions[token] = Expression(graphs, self._variables.values, inputs)
        return self._expressions[token]

    def _used_by(self, keys: Sequence[Key]) -> list[str]:
        """Name the hyperparameters that some graphs depend on."""
        return sorted(set().union(*(self._uses[key] for key in keys)))

    def _parts(
        self, keys: Sequence[Key], points: Sequence[Point]
    ) -> Iterator[tuple[Expression, list[list[ArrayLike]], list[int]]]:
        """Group terms by the hyperparameters that they use, since no other can change them.

        Each group comes with the distinct values of those among `points`, and each point's place
        among the values. So in a screen of many priors, each term is evaluated only three times.
        """
        groups: dict[tuple[str, ...], list[Key]] = {}
        for key in keys:
            groups.setdefault(tuple(self._used_by([key])), []).append(key)
        for names, own in groups.items():
            seen: dict[tuple[Hashable, ...], int] = {}
            places: list[int] = []
            values: list[list[ArrayLike]] = []
            for point in points:
                token = tuple([_hashable(point[name]) for name in names])
                if token not in seen:
                    seen[token] = len(values)
                    values.append([point[name] for name in names])
                places.append(seen[token])
            yield self._expression(own), values, places

    def _values(self, point: Point) -> list[ArrayLike]:
        return [point[name] for name in self.names]

    def setting(self, point: Point) -> Setting:
        """Give the model at `point`."""
        data = dict(zip(self._inputs, self._values(point), strict=True))
        return Setting(self._source, self._plain, data)

    def _fast_sum(self, keys: list[Key], points: Sequence[Point], draws: Draws) -> Array:
        out = np.zeros((len(points), draws.size))
        for expression, values, places in self._parts(keys, points):
            found = expression.total()(values, draws)[0]
            with np.errstate(invalid="ignore"):
                out += found if len(values) in (1, len(points)) else found[places]
        return out

    def _fast_each(self, keys: list[Key], point: Point, draws: Draws) -> list[Array]:
        values = [point[name] for name in self._used_by(keys)]
        return [value[0] for value in self._expression(keys).each([values], draws)]

    def _all_terms(self, points: Sequence[Point]) -> list[Key]:
        return self._plain.terms

    def rows(self, points: Sequence[Point], draws: Draws) -> Array:
        """Evaluate (points, draws)."""
        return self.total(self.active, points, draws)

    def width(self, point: Point) -> int:
        """Count the elements of the largest array in the whole density of one draw."""
        terms = [key for key in self._plain.terms if key not in self.slow and key in self._graphs]
        found = attempt(
            "measuring the density", lambda: [e.width for e, _, _ in self._parts(terms, [point])]
        )
        return max(found or [1])

    @contextmanager
    def model_at(self, point: Point) -> Iterator[Model]:
        """Set the model's data to `point`, and restore it afterwards."""
        before = {var: var.get_value() for var in self._inputs}
        try:
            for var, value in zip(self._inputs, self._values(point), strict=True):
                var.set_value(np.asarray(value, var.dtype))
            yield self.model
        finally:
            for var, value in before.items():
                var.set_value(value)

    def data_at(self, point: Point) -> dict[str, dict[str, Array]]:
        """Give the observed and constant data at `point`."""
        with self.model_at(point) as model:
            return data_of(model, self.names)

    def layout(self) -> Layout:
        """Describe the model's variables."""
        return self._variables.layout

    def effects(self, points: Sequence[Point]) -> Effects:
        """Find what the hyperparameters reach.

        A prior may have all its mass at one point, and yet lose some at another: to a transform
        that a user chose, a constant that they left out, or a prior below it. So it is examined
        again at the ends of the hyperparameters.
        """
        missing: list[str] = []
        for rv in self.model.free_RVs if points else []:
            missing += filter(None, [self._lacking(rv, points), self._cut_above(rv, points)])
        return Effects.union([self._effects, Effects(missing=missing)])

    def _ends(self, keys: Sequence[Key], points: Sequence[Point]) -> list[dict[Var, Var]]:
        """Give the data at the ends of the hyperparameters that `keys` use."""
        return [self.setting(point).given() for point in ends_of(points, self._used_by(keys))]

    def _lacking(self, rv: Var, points: Sequence[Point]) -> str:
        model, transform = self.model, [key for key in [(JACOBIAN, rv.name)] if key in self._uses]
        if (own := examine(model, rv)).cut or own.fault:
            return ""
        reading = Reading.of(rv)
        bounded = reading is None or {"lower", "upper"} & set(reading.keywords)
        custom = has_own_transform(model, rv) or any(map(is_foreign, distributions(model, rv)))
        for given in self._ends(
            transform + ([(FACTOR, rv.name)] if bounded or custom else []), points
        ):
            if (found := examine(model, rv, given)).cut and self._used_by(transform):
                raise ValueError(_MOVING_TRANSFORM.format(name=rv.name))
            if found.fault:
                return f"at some points, {rv.name!r} {found.fault}"
            if found.cut:
                return f"the transform of {rv.name!r} cuts it at some points"
        return ""

    def _cut_above(self, rv: Var, points: Sequence[Point]) -> str:
        above = set(ancestors([rv]))
        keys = [(FACTOR, var.name) for var in self.model.free_RVs if var in above]
        if len(keys) == 1:
            return ""
        ends = [
            {v: x for v, x in given.items() if v in above} for given in self._ends(keys, points)
        ]
        return cut_parent(self.model, rv, ends)

    def check_domain(self, points: Sequence[Point], draws: Draws | None = None) -> None:
        """Refuse a point at which a parameter is invalid."""
        for var, name in zip(self._inputs.values(), self.names, strict=True):
            _check_values(name, var.dtype, var.type.shape, points)
        found = attempt("checking the parameters' domain", self._violations, points, draws)
        for point, violation in found or []:
            self._refuse_point(point, violation, draws)

    def _violations(self, points: Sequence[Point], draws: Draws | None) -> list[tuple[Point, str]]:
        """List the points that break a condition on a parameter, each with the condition."""
        found: dict[int, str] = {}
        for expression, values, places in self._parts(self.active, points):
            broken = [expression.violation(own, draws) for own in values]
            found = {i: text for i, place in enumerate(places) if (text := broken[place])} | found
        return [(points[i], found[i]) for i in sorted(found)]


def _hashable(value: ArrayLike) -> Hashable:
    return value if isinstance(value, float) else np.asarray(value, float).tobytes()


def _wide(dtype: str) -> str:
    return "float64" if dtype.startswith("float") else "int64"


def _check_values(name: str, dtype: str, shape: tuple[int, ...], points: Sequence[Point]) -> None:
    """Refuse values of a hyperparameter that do not fit the shape or type it has in the model."""
    values = np.array([point[name] for point in points])
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"The values of {name!r} must be real numbers. Labels need a function that builds the "
            "model, or a name such as 'tau__prior'."
        )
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
    # PyMC's graph does not show whether its user gave an upper factor, with ``lower=False``.
    factors = values if name.endswith("__chol") and values.ndim > 2 else values[:0]
    if any(np.triu(x, 1).any() and not np.tril(x, -1).any() for x in factors):
        raise ValueError(f"{name!r} is the lower Cholesky factor, so transpose an upper one.")
