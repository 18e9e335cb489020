"""The unconstrained space of a PyMC model, in which a draw is a row u of real numbers.

Transport maps and the normal references for the marginal likelihood work in this space. If x(u)
undoes PyMC's transforms, the density of a row is

    log q(u | h) = log q(x(u) | h) + log |det dx/du|.

`bounded` is the counterpart for a log density that is given as a function.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.pytensorf import compile as compile_graphs
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace

from pymc_multiis.core.arrays import Array, blocks, without_overflow
from pymc_multiis.fallback import GiveWay, attempt
from pymc_multiis.model.base import Draws, Point
from pymc_multiis.model.batched import Batched, prepared
from pymc_multiis.model.checked import CheckedDensity, Setting
from pymc_multiis.model.graphs.extract import ModelGraphs
from pymc_multiis.model.graphs.gaussian import gaussian_parameters, gaussian_terms
from pymc_multiis.model.graphs.rewriting import INTERPRETED, graph_work, with_own_generators
from pymc_multiis.model.graphs.supports import winds
from pymc_multiis.model.graphs.total import Total
from pymc_multiis.model.graphs.variables import Var, constant, is_labelled
from pymc_multiis.model.plain import DrawByDraw, Function
from pymc_multiis.model.precision import LARGEST_ARGUMENT, GammaArguments

# The most dimensions in which a gradient is taken by differences. Each costs one more evaluation.
_MAX_DIFFERENCES = 12
# The step of a difference, in standard deviations: small beside the curvature of a posterior, but
# large beside the rounding of its log density.
_STEP = 1e-5
# Beyond this, a square overflows, and a density may then give any number. Such values are
# impossible.
_HUGE = 1e150
# If the draws pass the limit for log-gamma terms, it becomes this many times their largest.
_MARGIN = 1e3
# Transforms are checked within this distance of zero. Far out, each way of writing one rounds
# differently, at values that have no weight.
_ORDINARY = 10.0


class _Maps:
    """The transforms of one model, in both directions, and its gradient."""

    def __init__(self, graphs: ModelGraphs, data: Sequence[Var], names: Sequence[str]) -> None:
        self._graphs, self._data, model = graphs, data, graphs.model
        self._names = names
        self._slope: Total | None = None
        self._plain_slope: DrawByDraw | None = None
        self._priors: dict[tuple[str, ...], tuple[Function, list[Var]]] = {}
        self._roots = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
        # Variables without a transform are passed through, which saves two copies of them.
        self.changed = [name for name in names if model.rvs_to_transforms[model[name]] is not None]
        rvs = [model[name] for name in self.changed]
        self.has_covariance = any(map(gaussian_parameters, model.observed_RVs))
        with graph_work():
            jacobian = sum(map(self._log_jacobian, rvs), pt.constant(0.0, dtype="float64"))
            there = [graphs.unconstrained(rv) for rv in rvs]
            back = model.replace_rvs_by_values([*rvs, jacobian])
        self.gamma = GammaArguments(graphs, data)
        what = f"transforms of {self.changed}"
        self.forward = Batched(f"vectorised {what}", model, data, graphs.values, there)
        self.backward = Batched(
            f"vectorised inverse {what}", model, data, self._roots, back, _ORDINARY
        )

    def _log_jacobian(self, rv: Var) -> Var:
        """Write log |det dx/du| for one variable, in terms of its unconstrained value u."""
        model = self._graphs.model
        transform, value = model.rvs_to_transforms[rv], model.rvs_to_values[rv]
        total = transform.log_jac_det(value, *rv.owner.inputs).sum()
        total = total.values if is_labelled(total) else total
        return total + self._one_turn(rv) if winds(model, rv) else total

    def _one_turn(self, rv: Var) -> Var:
        """Give no density to the further values of u that a circular transform maps to one x."""
        model, inputs = self._graphs.model, rv.owner.inputs
        transform, value = model.rvs_to_transforms[rv], model.rvs_to_values[rv]
        gap = transform.forward(transform.backward(value, *inputs), *inputs) - value
        gap = gap.values if is_labelled(gap) else gap
        return pt.switch((abs(gap) < 1e-6).all(), constant(0.0), -np.inf)

    def prior(
        self,
        names: tuple[str, ...],
        data: Sequence[ArrayLike],
        rng: np.random.Generator,
        count: int,
    ) -> Array:
        """Draw the unconstrained values of some variables from their prior, side by side."""
        with graph_work(), np.errstate(all="ignore"):
            if names not in self._priors:
                self._priors[names] = self._prior_function(names)
            function, generators = self._priors[names]
            for generator, own in zip(generators, rng.spawn(len(generators)), strict=True):
                generator.set_value(own, borrow=True)
            fixed = [np.asarray(x, var.dtype) for var, x in zip(self._data, data, strict=True)]
            return np.array([np.concatenate(function(*fixed), axis=None) for _ in range(count)])

    def _prior_function(self, names: tuple[str, ...]) -> tuple[Function, list[Var]]:
        """Compile one draw, and list the generators that it uses."""
        model, outputs = self._graphs.model, []
        for rv in (model[name] for name in names):
            transform = model.rvs_to_transforms[rv]
            value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            outputs.append(value.values if is_labelled(value) else value)
        outputs, generators = with_own_generators(outputs)
        inputs = {var: var.type() for var in self._data}
        outputs = clone_replace(outputs, inputs)
        function = compile_graphs(
            [*inputs.values()], outputs, mode=INTERPRETED, on_unused_input="ignore"
        )
        return function, generators

    def _terms(self) -> list[Var]:
        """Write the terms of the log density, Jacobians included."""
        model = self._graphs.model
        variables = model.basic_RVs + model.potentials
        terms = dict(zip(variables, model.logp(variables, sum=False), strict=True))
        return [*(terms | gaussian_terms(model)).values(), *self._turns()]

    def _turns(self) -> list[Var]:
        """Write the terms that keep one turn of a circle. PyMC's own repeat with each turn."""
        model = self._graphs.model
        turns = [self._one_turn(rv) for rv in model.free_RVs if winds(model, rv)]
        return model.replace_rvs_by_values(turns) if turns else []

    def slope(self, data: Sequence[ArrayLike], draws: Draws) -> tuple[Array, Array]:
        """Evaluate the log density and its gradient (n, d), unchecked.

        The search needs the gradient. So where the fast path gives way, PyMC's own is taken.
        """
        what = "vectorised gradient of the log density"
        found = None if self._plain_slope else attempt(what, self._fast_slope, data, draws)
        if found is None:
            with graph_work():
                self._plain_slope = self._plain_slope or self._pymcs_slope()
            found = self._plain_slope(data, draws)
        return found[0], np.hstack([part.reshape(draws.size, -1) for part in found[1:]])

    @cached_property
    def has_gradient(self) -> bool:
        """Whether PyMC can differentiate the model, by the test that it makes before using NUTS."""
        try:
            with graph_work():
                self._pymcs_slope()
        except (NotImplementedError, NullTypeGradError):
            return False
        return True

    def _pymcs_slope(self) -> DrawByDraw:
        """Differentiate PyMC's own graph, which raises an error if that has no gradient."""
        total = rewrite_pregrad(self._graphs.model.logp() + sum(self._turns()))
        wanted = [self._roots[name] for name in self._names]
        outputs = [total, *pt.grad(total, wanted, disconnected_inputs="ignore")]
        return DrawByDraw(self._graphs.model, outputs, self._roots, self._data)

    def _fast_slope(self, data: Sequence[ArrayLike], draws: Draws) -> list[Array]:
        with graph_work():
            if first := self._slope is None:
                given = dict(zip(self._data, data, strict=True))
                density = prepared(self._terms(), self._roots, given, draws)
                self._slope = density.total(self._names)
        values, *parts = (found[0] for found in self._slope([data], draws))
        # The first draws are ordinary ones. PyMC's rewrites may cancel a 0 / 0 that arises there.
        if first and not all(np.isfinite(part[np.isfinite(values)]).all() for part in parts):
            raise GiveWay("it is not finite where the density is")
        return [values, *parts]


class Space:
    """The continuous free variables of `density`, unconstrained and side by side.

    Discrete variables stay as they are, and come from the draws that accompany the rows. Rows at
    which a log-gamma term has an argument beyond `limit` are impossible: see `precision`.
    """

    def __init__(
        self,
        density: CheckedDensity,
        shapes: dict[str, tuple[int, ...]] | None = None,
        limit: float = LARGEST_ARGUMENT,
    ) -> None:
        self.density, self._shapes, self._limit = density, shapes or {}, limit
        layout = density.layout()
        assert layout is not None
        self.names = [name for name in layout.shapes if name not in layout.discrete]
        self.discrete = list(layout.discrete)
        self._maps: WeakKeyDictionary[ModelGraphs, _Maps] = WeakKeyDictionary()

    @classmethod
    def of(cls, density: CheckedDensity) -> "Space":
        """Give the space of `density`. The density keeps the space and its prepared graphs."""
        return vars(density).setdefault("_space", cls(density))

    def __reduce__(self) -> tuple[object, ...]:
        return Space, (self.density, self._shapes, self._limit)

    def _at(self, point: Point) -> tuple[_Maps, list[ArrayLike]]:
        at: Setting = self.density.setting(point)
        with graph_work():
            if at.graphs not in self._maps:
                if len(self._maps) > 32:
                    self._maps.clear()
                self._maps[at.graphs] = _Maps(at.graphs, list(at.data), self.names)
            return self._maps[at.graphs], list(at.data.values())

    def forward(self, point: Point, draws: Draws) -> Array:
        """Turn draws into rows (n, d)."""
        maps, data = self._at(point)
        changed = maps.forward(data, draws) if maps.changed else []
        arrays = dict(draws) | dict(zip(maps.changed, changed, strict=True))
        self._shapes = {name: arrays[name].shape[1:] for name in self.names}
        if draws.genuine and (visited := maps.gamma.too_large(data, draws)).max() > self._limit:
            # What a sampler has visited is possible, and so is all that lies near it.
            self._limit = _MARGIN * float(visited.max())
        return np.hstack([arrays[name].reshape(draws.size, -1) for name in self.names], dtype=float)

    def prior_rows(
        self, point: Point, columns: Array, rng: np.random.Generator, count: int
    ) -> Array:
        """Draw some `columns` of the rows from the prior at `point`, giving (count, columns)."""
        (maps, data), sizes = self._at(point), [math.prod(s) for s in self._shapes.values()]
        owners = np.repeat(self.names, sizes)
        names = tuple(name for name in self.names if name in owners[columns])
        rows = np.zeros((count, len(owners)))
        rows[:, np.isin(owners, names)] = maps.prior(names, data, rng, count)
        return rows[:, columns]

    def split(self, rows: Array, others: Mapping[str, Array]) -> dict[str, Array]:
        """Cut rows into each variable's unconstrained values, and add the discrete `others`."""
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])[:-1]
        parts = zip(self._shapes.items(), np.split(rows, ends, axis=1), strict=True)
        arrays = {name: part.reshape(len(rows), *shape) for (name, shape), part in parts}
        return arrays | {name: others[name] for name in self.discrete}

    def backward(
        self, point: Point, rows: Array, others: Mapping[str, Array], genuine: bool = False
    ) -> tuple[Draws, Array]:
        """Turn rows u into draws x, and give log |det dx/du| for each.

        `others` supplies the discrete variables.
        """
        (maps, data), arrays = self._at(point), self.split(rows, others)
        *natural, jacobian = (
            maps.backward(data, Draws(arrays)) if maps.changed else [np.zeros(len(rows))]
        )
        for values in natural:
            jacobian[np.abs(values).reshape(len(rows), -1).max(axis=1, initial=0) > _HUGE] = -np.inf
        draws = Draws(arrays | dict(zip(maps.changed, natural, strict=True)), genuine)
        jacobian[self._has_lost_digits(point, draws)] = -np.inf
        return draws, jacobian

    def _has_lost_digits(self, point: Point, draws: Draws) -> Array:
        maps, data = self._at(point)
        return np.asarray(maps.gamma.too_large(data, draws) > self._limit)

    def is_rounded(self, point: Point, rows: Array) -> Array:
        """Flag the rows whose draws floating point has put on a bound, or made too large to use.

        A probability is exactly 1 from a logit of 37 on, and its density then cannot be computed.
        """
        with np.errstate(all="ignore"):
            draws = self.backward(point, rows, {})[0]
            again, lost = self.forward(point, draws), self._has_lost_digits(point, draws)
        huge = [np.abs(draws[name]).reshape(len(rows), -1) > _HUGE for name in self.names]
        return np.asarray(~np.isfinite(again).all(axis=1) | np.hstack(huge).any(axis=1) | lost)

    def log_density(
        self, point: Point, rows: Array, others: Mapping[str, Array], check: bool = True
    ) -> Array:
        """Evaluate the whole density of `rows`. With `check`, the fast path is checked on them."""
        out = np.empty(len(rows))
        for part in blocks(len(rows), rows.shape[1]):
            given = {name: others[name][part] for name in self.discrete}
            draws, jacobian = self.backward(point, rows[part], given, check and not part.start)
            with np.errstate(invalid="ignore"):
                out[part] = self.density.whole([point], draws)[0] + jacobian
        return without_overflow(out)

    def has_gradient(self, point: Point) -> bool:
        """Say whether every operation in the model at `point` has a derivative."""
        return self._at(point)[0].has_gradient

    def slope(
        self, point: Point, rows: Array, others: Mapping[str, Array], spread: Array | None = None
    ) -> tuple[Array, Array] | None:
        """Evaluate the log density and its gradient (n, d), if the model has one.

        The results only shape a transport map or a reference distribution. A poor shape costs
        precision but causes no bias, so they are not checked against PyMC. `spread` is the scale of
        each column, by default that of the rows.
        """
        return attempt("gradient of the log density", self._slope, point, rows, others, spread)

    def _slope(
        self, point: Point, rows: Array, others: Mapping[str, Array], spread: Array | None
    ) -> tuple[Array, Array]:
        """Differentiate the graph, or take forward differences where those are cheaper."""
        (maps, data), (count, size) = self._at(point), rows.shape
        if not maps.has_covariance or size > _MAX_DIFFERENCES or self.density.slow:
            values, gradients = maps.slope(data, Draws(self.split(rows, others), genuine=False))
            if maps.gamma:
                with np.errstate(all="ignore"):
                    possible = self.backward(point, rows, others)[1] > -np.inf
                values = np.where(possible, values, -np.inf)
            return values, gradients
        # The gradient through a covariance costs many factorisations, and the density one or none.
        steps = _STEP * (rows.std(axis=0) if spread is None else spread)
        moved = (rows + np.vstack([np.zeros(size), np.diag(steps)])[:, None]).reshape(-1, size)
        repeated = {name: np.concatenate([others[name]] * (size + 1)) for name in self.discrete}
        values = self.log_density(point, moved, repeated, check=False).reshape(-1, count)
        with np.errstate(all="ignore"):
            return values[0], (values[1:] - values[0]).T / steps
