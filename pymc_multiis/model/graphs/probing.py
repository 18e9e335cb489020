"""Trying values of one variable on its density and its transform.

A family's name does not tell its support, since transforms are chained and users write families of
their own. So `supports` asks the model itself, through a `Probe`. Any variables that the prior
depends on are held at ordinary values.
"""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from pymc import Model
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.transforms import Transform
from pymc.pytensorf import compile as compile_graphs
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import Draws
from pymc_multiis.model.editing import shallow_copy
from pymc_multiis.model.graphs.prepare import Expression
from pymc_multiis.model.graphs.rewriting import (
    INTERPRETED,
    as_tensors,
    default_transform,
    graph_work,
    shape_of,
    substituted,
    value_of,
    with_own_generators,
)
from pymc_multiis.model.graphs.variables import Var, is_labelled, placeholder

# The draws of the prior that are tried, and the values at each scale.
_DRAWS, _PER_SCALE = 48, 4
# The sizes of the unconstrained values that are tried. Beyond these, transforms lose their digits.
_SCALES = (0.3, 1.0, 3.0)
_FAR = 14.0
# How PyMC fails to draw from a valid distribution. PyMC 5 overflows on some truncated ones.
_UNDRAWABLE = (NotImplementedError, RuntimeError, ArithmeticError)


class Probe:
    """The prior of `rv` in `model`, as functions of many values (n, ...) at once.

    `given` has constants for some of the model's shared data.
    """

    def __init__(self, model: Model, rv: Var, given: Mapping[Var, Var] | None = None) -> None:
        self.model, self.rv, self._given = model, rv, dict(given or {})
        self.transform: Transform | None = model.rvs_to_transforms[rv]
        self.default: Transform | None = default_transform(rv.owner.op, rv)
        self.shape = shape_of(rv)
        self._value = rv.type()
        self._functions: dict[tuple[str, int], Callable[[Array], Array]] = {}

    @cached_property
    def parents(self) -> dict[Var, Var]:
        """A constant for each random variable that the prior depends on."""
        others = [var for var in self.model.basic_RVs if var is not self.rv]
        return ordinary_values(self.model, set(ancestors([self.rv], others)) & set(others))

    def value_of(self, parameter: Var) -> Array:
        """Evaluate one of the prior's parameters."""
        return value_of(parameter, self.parents | self._given)

    def _function(
        self, output: Var, value: Var, shape: tuple[int, ...]
    ) -> Callable[[Array], Array]:
        """Prepare `output` as a function of many of `value`, each of that `shape`."""
        x = placeholder("x", "float64", shape)
        given = {var: new.values if is_labelled(new) else new for var, new in self._given.items()}
        (graph,) = as_tensors(substituted([output], self.parents), given | {value: x})
        program = Expression({("", ""): graph}, {"x": x}, []).each
        return lambda values: program([[]], Draws({"x": values}, genuine=False))[0][0]

    @cached_property
    def _log_densities(self) -> Callable[[Array], Array]:
        bare = shallow_copy(self.model)
        values = {rv: rv.type() for rv in self.model.free_RVs} | {self.rv: self._value}
        bare.rvs_to_values = dict(self.model.rvs_to_values.items()) | values
        bare.rvs_to_transforms = dict.fromkeys(self.model.basic_RVs)
        (terms,) = bare.logp([self.rv], sum=False)
        held = {values[rv]: new for rv, new in self.parents.items() if rv in values}
        return self._function(substituted([terms], held)[0], self._value, self.shape)

    def log_densities(self, x: Array) -> Array:
        """Evaluate the log density, by element if the elements are independent."""
        with graph_work():
            return self._log_densities(x)

    def log_density(self, x: Array) -> Array:
        """Evaluate the log density (n,)."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.log_densities(x).reshape(len(x), -1).sum(axis=1))

    def apply(self, step: str, values: Array, transform: Transform | None = None) -> Array:
        """Apply "forward", "backward" or "log_jac_det" of a transform: by default the model's."""
        transform = transform or self.transform
        if transform is None:
            return np.zeros(len(values)) if step == "log_jac_det" else values
        if (key := (step, id(transform))) not in self._functions:
            with graph_work():
                inputs, value = self.rv.owner.inputs, self._value
                if step != "forward":
                    value = transform.forward(value, *inputs).type()
                output = getattr(transform, step)(value, *inputs)
                self._functions[key] = self._function(output, value, values.shape[1:])
        return self._functions[key](values)

    def free_shape(self, transform: Transform | None = None) -> tuple[int, ...]:
        """Give the shape of the unconstrained value."""
        return tuple(self.apply("forward", np.full((1, *self.shape), 0.5), transform).shape[1:])

    def reaches(self, x: Array) -> Array:
        """Say which values a sampler can reach: those that the transform gives back."""
        with np.errstate(invalid="ignore"):
            gap = np.abs(self.apply("backward", self.apply("forward", x)) - x)
            size = np.abs(x).reshape(len(x), -1).max(axis=1)
            return np.asarray(gap.reshape(len(x), -1).max(axis=1) <= 1e-6 * size + 1e-12)

    def possible(self, x: Array) -> Array:
        """Keep the values that have some density."""
        x = x[np.isfinite(x).all(axis=tuple(range(1, x.ndim)))]
        return x[np.isfinite(self.log_density(x))] if len(x) else x

    def unconstrained(self, transform: Transform | None = None, far: bool = True) -> Array:
        """Make unconstrained values of several sizes, and if asked, some `far` out on each side."""
        shape, rng = self.free_shape(transform), np.random.default_rng(0)
        sizes = np.repeat(_SCALES, _PER_SCALE).reshape(-1, *[1] * len(shape))
        u = sizes * rng.standard_normal((len(sizes), *shape))
        first = np.arange(np.prod(shape, dtype=int)).reshape(shape) == 0
        ends = [side * _FAR * np.ones(shape) * where for side in (-1, 1) for where in (first, 1)]
        return np.concatenate([u, ends]) if far else u

    def anywhere(self) -> Array:
        """Make values of either sign and of many sizes, whatever the support."""
        sizes = np.geomspace(0.01, 100, 9)
        sizes = np.concatenate([sizes, -sizes]).reshape(-1, *[1] * len(self.shape))
        return np.asarray(
            sizes * np.random.default_rng(1).uniform(0.6, 1, (len(sizes), *self.shape))
        )

    @cached_property
    def draws(self) -> Array:
        """Draws of the prior, whatever the transform. There are none if it cannot be drawn from."""
        with graph_work():
            warnings.simplefilter("ignore")
            draw = sampler([self.rv], self.parents | self._given)
            return np.array(draw() if draw else [], float).reshape(-1, *self.shape)


def starts(model: Model, free: Collection[Var]) -> Callable[[int], dict[str, Array]]:
    """Make a function from a seed to the model's start, with jitter on the continuous `free`."""
    # Jitter keeps two of them from being equal by chance.
    moved = {rv for rv in free if model.rvs_to_transforms[rv] or rv.dtype.startswith("f")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return make_initial_point_fn(model=model, jitter_rvs=moved, return_transformed=False)


def ordinary_values(model: Model, variables: Collection[Var]) -> dict[Var, Var]:
    """Give some of the model's variables a constant each: its start, or else its observed value."""
    free = set(variables) & set(model.free_RVs)
    start = starts(model, free)(0) if free else {}
    return {
        rv: rv.type.make_constant(np.asarray(start[rv.name], rv.dtype))
        if rv in free
        else model.rvs_to_values[rv]
        for rv in variables
    }


def sampler(
    graphs: Sequence[Var], fixed: Mapping[Var, Var]
) -> Callable[[], list[list[Array]]] | None:
    """Make a function that gives several joint draws of `graphs`, or give None if there is none.

    It leaves out a draw that gives some distribution an invalid parameter.
    """

    def draws() -> list[list[Array]]:
        rng, found = np.random.default_rng(0), []
        for generator in generators:
            generator.set_value(rng.spawn(1)[0], borrow=True)
        for _ in range(_DRAWS):
            with suppress(ValueError, *_UNDRAWABLE), np.errstate(all="ignore"):
                found.append(function())
        return found

    with graph_work(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        graphs = [var.values if is_labelled(var) else var for var in substituted(graphs, fixed)]
        graphs, generators = with_own_generators(graphs)
        try:
            function = compile_graphs([], graphs, mode=INTERPRETED)
            with suppress(ValueError):
                function()
        except _UNDRAWABLE:
            return None
    return draws
