"""The base of every PyMC density: the fast path, checked against the plain path.

The fast path (`graphs`) evaluates PyMC's graphs with NumPy, for many draws at once. The plain path
(`plain`) calls PyMC's own functions, one draw at a time. The fast path is trusted only as far as
the two agree on the model in hand. They are compared at the most extreme points that are asked for,
and there at a few draws, including those with the lowest and highest values.

A graph that fails the comparison takes the plain path from then on, and `fallback.attempt` keeps
the reason. The other graphs stay on the fast path.
"""

import contextlib
from abc import abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pymc import Model
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import GiveWay, attempt
from pymc_multiis.model.base import Density, Draws, Point
from pymc_multiis.model.graphs.bounds import describe_cuts
from pymc_multiis.model.graphs.extract import CONSTANT, DETERMINISTIC, FACTOR, Key, ModelGraphs
from pymc_multiis.model.graphs.probing import Probe
from pymc_multiis.model.graphs.rewriting import graph_work
from pymc_multiis.model.graphs.signature import signature
from pymc_multiis.model.graphs.supports import covers, parts_of
from pymc_multiis.model.graphs.variables import Var
from pymc_multiis.model.plain import Plain, starting_draw
from pymc_multiis.text import label

T = TypeVar("T")

# The most points at which one call checks the fast path. Eight cover both ends of four
# hyperparameters, and an array hyperparameter could otherwise ask for hundreds of checks.
_MAX_POINTS = 8


@dataclass(frozen=True)
class Setting:
    """A model at one point: its graphs, and the values that its shared `data` have there."""

    graphs: ModelGraphs
    plain: Plain
    data: dict[Var, ArrayLike]

    @property
    def model(self) -> Model:
        """The model, whose shared data may stand at another point."""
        return self.graphs.model

    def evaluate(self, keys: Sequence[Key], draws: Draws) -> list[Array]:
        """Evaluate by the plain path. A term that this model lacks is zero."""
        own = [key for key in keys if key in self.graphs.graphs]
        values = self.plain(own, list(self.data.values()), draws) if own else []
        found = dict(zip(own, values, strict=True))
        return [found.get(key, np.zeros(draws.size)) for key in keys]

    def uses(self, deterministic: str) -> set[str]:
        """Name the free variables that a Deterministic depends on."""
        above = set(ancestors([self.graphs.graphs[DETERMINISTIC, deterministic]]))
        return {name for name, value in self.graphs.values.items() if value in above}

    def given(self) -> dict[Var, Var]:
        """Give a constant for each of the shared data."""
        return {v: v.type.make_constant(np.asarray(x, v.dtype)) for v, x in self.data.items()}

    def probe(self, name: str) -> Probe:
        """Give the prior of one variable, to try values on."""
        return Probe(self.model, self.model[name], self.given())

    def kind_of(self, name: str) -> Hashable:
        """Identify the family and the transform of one variable, apart from their numbers."""
        transform = self.model.rvs_to_transforms[self.model[name]]
        return signature([self.graphs.graphs[FACTOR, name]]).structure, tuple(parts_of(transform))


def terms_of(keys: Collection[Key]) -> list[Key]:
    """Pick the terms of the density."""
    return [key for key in keys if key[0] in (FACTOR, CONSTANT)]


class CheckedDensity(Density):
    """The density of a PyMC model, by the fast path wherever that agrees with PyMC.

    A subclass says how to obtain the model at a point (`setting`) and how to evaluate its graphs
    quickly. This class does the checking. `slow` holds the keys of the graphs that have given way
    to the plain path.
    """

    def __init__(self) -> None:
        self.slow: set[Key] = set()
        self._settled: set[Key] = set()
        self._uncovered: dict[Hashable, list[str]] = {}

    @abstractmethod
    def setting(self, point: Point) -> Setting:
        """Give the model at `point`."""

    @abstractmethod
    def _fast_sum(self, keys: list[Key], points: Sequence[Point], draws: Draws) -> Array:
        """Sum terms by the fast path, giving (points, draws)."""

    @abstractmethod
    def _fast_each(self, keys: list[Key], point: Point, draws: Draws) -> list[Array]:
        """Evaluate graphs by the fast path, giving (draws, ...) for each."""

    def _branch(self, point: Point) -> Hashable:
        """Identify the structure of the model at `point`.

        Points are in one branch if their graphs differ only in numbers. Another family for a prior,
        or the other arm of an ``if`` in a model function, makes another branch.
        """
        return None

    def _place(self, point: Point) -> Array:
        """List the numbers in `point`, after a zero that lets a point of labels be checked too."""
        numbers = [np.ravel(value) for value in point.values() if not isinstance(value, str)]
        return np.concatenate([[0.0], *numbers])

    def distinct(self, points: Iterable[Point]) -> list[Point]:
        """Pick one point for each structure that the model has among `points`."""
        return list({self._branch(point): point for point in points}.values())

    def plain_route(self) -> list[str]:
        """Name the variables that PyMC's own functions evaluate."""
        return sorted({name for _, name in self.slow})

    def _fast_where_possible(
        self, keys: list[Key], checked: Callable[[list[Key]], T]
    ) -> tuple[T | None, list[Key]]:
        """Call the fast path `checked` on those of `keys` for which it works.

        If the graphs fail together, each is tried alone, and those at fault join `slow` for good.
        If none fails alone, all of them do. Returns the result, or None if no graph is left, and
        the keys that the result covers.
        """
        while fast := [key for key in keys if key not in self.slow]:
            if (found := attempt(_describe(fast), checked, fast)) is not None:
                return found, fast
            wrong = []
            if len(fast) > 1:
                wrong = [key for key in fast if attempt(_describe([key]), checked, [key]) is None]
            self.slow |= set(wrong or fast)
        return None, []

    def total(self, keys: list[Key], points: Sequence[Point], draws: Draws) -> Array:
        """Sum some terms of the log density, giving (points, draws)."""
        out, fast = self._fast_where_possible(keys, lambda k: self._checked_sum(k, points, draws))
        if out is None:
            out = np.zeros((len(points), draws.size))
        if slow := [key for key in keys if key not in fast]:
            for row, point in zip(out, points, strict=True):
                self._refuse_random(slow, point, draws)
                row += np.sum(self.setting(point).evaluate(slow, draws), axis=0)
        return out

    def _checked_sum(self, keys: list[Key], points: Sequence[Point], draws: Draws) -> Array:
        """Sum terms by the fast path, and raise `GiveWay` if PyMC's own sum differs.

        The check covers the points that `_unchecked` chooses, and the first with a NaN or +inf.
        """
        out = self._fast_sum(keys, points, draws)
        chosen, reach = self._unchecked(keys, points, draws)
        if draws.genuine:
            undefined = np.flatnonzero(~(out.max(axis=1) < np.inf))[:1].tolist()
            ours, theirs = [np.zeros(0)], [np.zeros(0)]
            for i in dict.fromkeys(chosen + undefined):
                index = _draws_to_check(out[i], draws)
                terms = self.setting(points[i]).evaluate(keys, draws.take(index))
                ours.append(out[i, index])
                theirs.append(np.sum(terms, axis=0))
            if not _same_density(np.concatenate(ours), np.concatenate(theirs), self._precision):
                raise GiveWay("the log density differs from PyMC's own")
        draws.cache.update(reach)
        return out

    @property
    def _precision(self) -> float:
        """The relative difference from PyMC's log density that rounding can explain."""
        layout = self.layout()
        return 1e-4 if layout is not None and layout.single_precision else 3e-7

    def _unchecked(
        self, keys: list[Key], points: Sequence[Point], draws: Draws
    ) -> tuple[list[int], dict[Hashable, Array]]:
        """Choose the points at which to check the fast path, as positions in `points`.

        The reach of the checks is the range of each hyperparameter that they have covered, for
        these keys, draws and branch. A point is chosen if it is the furthest beyond one end of a
        range. Also returns the new reach, which the caller stores once the check has passed.
        """
        branches: dict[Hashable, list[int]] = {}
        for i, point in enumerate(points):
            branches.setdefault((self, *keys, self._branch(point)), []).append(i)
        chosen, reach = [], {}
        for token, members in branches.items():
            places = np.array([self._place(points[i]) for i in members])
            places = np.hstack([places, -places])
            known = draws.cache.get(token, np.full(places.shape[1], -np.inf))
            beyond = np.unique(places.argmax(axis=0)[places.max(axis=0) > known])
            chosen += [members[i] for i in beyond[:: 1 + len(beyond) // (_MAX_POINTS + 1)]]
            reach[token] = np.maximum(known, places.max(axis=0))
        return chosen, reach

    def deterministics(self, names: Sequence[str], point: Point, draws: Draws) -> dict[str, Array]:
        """Recompute Deterministics at `point`."""
        keys = [(DETERMINISTIC, name) for name in names]
        found, fast = self._fast_where_possible(keys, lambda k: self._checked_each(k, point, draws))
        values = found or []
        if slow := [key for key in keys if key not in fast]:
            self._refuse_random(slow, point, draws)
            values += self.setting(point).evaluate(slow, draws)
        return {name: value for (_, name), value in zip(fast + slow, values, strict=True)}

    def _checked_each(self, keys: list[Key], point: Point, draws: Draws) -> list[Array]:
        """Evaluate Deterministics by the fast path, and raise `GiveWay` if PyMC's own differ."""
        values = self._fast_each(keys, point, draws)
        chosen, reach = self._unchecked(keys, [point], draws)
        # A model function needs a new compilation for every check, so only the first point of
        # each branch is checked.
        due = chosen and (self.compiles_once or not reach.keys() <= draws.cache.keys())
        if due and draws.genuine:
            sizes = sum(value.reshape(draws.size, -1).sum(axis=1) for value in values)
            index = _draws_to_check(np.abs(sizes), draws)
            expected = self.setting(point).evaluate(keys, draws.take(index))
            pairs = zip(values, expected, strict=True)
            if not all(same_values(a[index], b, 30 * self._precision) for a, b in pairs):
                raise GiveWay("the values differ from PyMC's own")
        draws.cache.update(reach)
        return values

    def _refuse_random(self, keys: list[Key], point: Point, draws: Draws) -> None:
        """Raise if a graph gives different values for the same draw. Each is tested once."""
        for key in set(keys) - self._settled:
            at = self.setting(point)
            if key in at.graphs.graphs and at.plain.is_random(key, list(at.data.values()), draws):
                raise ValueError(
                    f"{key[1]!r} depends on random numbers that are not variables of the model, so "
                    "it differs on every call and cannot be reweighted. Make them model variables."
                )
            self._settled.add(key)

    def whole(self, points: Sequence[Point], draws: Draws) -> Array:
        """Evaluate every term, constants included, giving (points, draws)."""
        return self.total(self._all_terms(points), points, draws)

    @abstractmethod
    def _all_terms(self, points: Sequence[Point]) -> list[Key]:
        """List the terms that the model has at any of `points`."""

    def joint(self, point: Point, draws: Draws, jacobian: bool = False) -> Array | None:
        """Evaluate the whole model at a few draws, as PyMC does."""
        at = self.setting(point)
        try:
            return at.plain.joint(list(at.data.values()), draws, jacobian)
        except NotImplementedError:
            # Some transforms have no forward direction.
            return None

    def correction(self, point: Point, draws: Draws) -> float:
        """Total the constants that are added to PyMC's density at `point`."""
        keys = [key for key in self._all_terms([point]) if key[0] == CONSTANT]
        return float(self.total(keys, [point], draws.take([0]))[0, 0])

    def wider(self, points: Sequence[Point], skeleton: Sequence[Point]) -> dict[str, Array]:
        """Say, by variable, which `points` give it a family whose support no run covers.

        A prior that differs from a run's only in its numbers is left to `diagnostics.support`.
        """
        branches, runs = [self._branch(point) for point in points], self.distinct(skeleton)
        known, layout = frozenset(map(self._branch, runs)), self.layout()
        assert layout is not None
        found: dict[str, Array] = {}
        for branch, point in dict(zip(branches, points, strict=True)).items():
            if branch in known:
                continue
            if (branch, known) not in self._uncovered:
                at, fitted = self.setting(point), [self.setting(run) for run in runs]
                names = [name for name in layout.shapes if name not in layout.discrete]
                self._uncovered[branch, known] = [n for n in names if not _covered(n, at, fitted)]
            for name in self._uncovered[branch, known]:
                found[name] = found.get(name, False) | np.array([b == branch for b in branches])
        return found

    def bounds(self, point: Point) -> str:
        """Describe the cuts to the support, which the density at the draws cannot show."""
        at = self.setting(point)
        with graph_work():
            return describe_cuts(at.model, at.given())

    def _refuse_point(self, point: Point, violation: str | None, draws: Draws | None) -> None:
        """Raise for the `violation` of a parameter's condition, if PyMC confirms it.

        The condition may lie in a branch of a ``switch`` that is not taken. So the point is
        accepted if PyMC's density is finite at any of a few draws.
        """
        if violation is None:
            return
        with contextlib.suppress(ValueError, AssertionError, ArithmeticError):
            if draws is None:
                with self.model_at(point) as model:
                    draws = starting_draw(model)
            found = self.joint(point, draws.take(draws.spread(20)))
            if found is not None and np.isfinite(found).any():
                return
        raise ValueError(
            f"{label(point)} is outside the model's domain: {violation}. Leave that point out."
        )


def _covered(name: str, at: Setting, runs: list[Setting]) -> bool:
    """Say whether `runs` cover the support that a variable has `at` a point. Unknown means no."""
    with graph_work():
        if at.kind_of(name) in [run.kind_of(name) for run in runs]:
            return True
        what = f"comparing the supports of {name!r}"
        return bool(
            attempt(what, lambda: covers([run.probe(name) for run in runs], at.probe(name)))
        )


def _describe(keys: list[Key]) -> str:
    """Name the fast path that evaluates `keys`, for the reason that is kept if it gives way."""
    if len(keys) > 1:
        return f"vectorised evaluation of several {'terms' if terms_of(keys) else 'Deterministics'}"
    kind, name = keys[0]
    return f"vectorised evaluation of the {kind} {name!r}"


def _draws_to_check(values: Array, draws: Draws) -> Array:
    """Locate the draws at which an error in `values` is most likely to show.

    These are the extremes (or the first NaN), the finite extremes, and two ordinary draws.
    """
    finite = np.where(np.isfinite(values), values, np.nan)
    ends = [] if np.isnan(finite).all() else [np.nanargmin(finite), np.nanargmax(finite)]
    return np.unique([np.argmin(values), np.argmax(values), *ends, *draws.spread(4)[1:3]])


def _same_density(ours: Array, theirs: Array, precision: float) -> bool:
    """Say whether two log densities agree, up to rounding and a small common shift.

    Values that are not finite must match exactly.
    """
    finite = np.isfinite(ours) & np.isfinite(theirs)
    if not np.array_equal(ours[~finite], theirs[~finite], equal_nan=True):
        return False
    gap, size = ours[finite] - theirs[finite], np.abs(theirs[finite])
    if not len(gap):
        return True
    # PyMC folds some constants in single precision, which shifts all values alike.
    shift = gap[size.argmin()]
    close = np.abs(gap - shift) <= 1e-5 + precision * size
    return bool(close.all() and abs(shift) <= 1e-4 * (1 + size.min()))


def same_values(ours: Array, theirs: Array, precision: float) -> bool:
    """Compare two evaluations, relative to the largest value."""
    if ours.shape != theirs.shape:
        return False
    scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
    return bool(np.allclose(ours, theirs, rtol=0, atol=precision * scale + 1e-12, equal_nan=True))
