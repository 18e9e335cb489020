"""The interface between a model and the estimators: `Density`, and the `Draws` it evaluates.

Nothing here imports PyMC, so the estimators treat a PyMC model and a NumPy function alike.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from pymc_multiis.core.arrays import Array, Index, thinned
from pymc_multiis.exceptions import ProbeError, probing
from pymc_multiis.text import choices

if TYPE_CHECKING:
    from pymc import Model

# A value is a float, a boolean, an array or a label.
Point = dict[str, Any]
# A pm.Model, a Bambi model, an object with a `.model`, a function that builds one, or None.
ModelLike = object
# The user's functions of the draws, and perhaps of hyperparameters: a log density, or a quantity.
LogDensity = Callable[..., ArrayLike]
Function = LogDensity
# For each intercept, the means that were taken from the predictors of each coefficient.
Centring = dict[str, dict[str, list[float]]]


class Prior(str):
    """The label of a whole prior.

    Its `source` is a PyMC distribution, a saved description of one, or None for the model's own.
    """

    source: object = None

    @classmethod
    def of(cls, label: str, source: object) -> Self:
        """Attach `source` to `label`."""
        prior = cls(label)
        prior.source = source
        return prior


class Scenario(Prior):
    """The label of several changes at once. Its `source` is a point, or None for no change."""

    @property
    def changes(self) -> Point:
        """The hyperparameters that this scenario sets."""
        return cast(Point, self.source or {})


# The hyperparameter whose values are scenarios, and the label of the one that changes nothing.
SCENARIO, AS_FITTED = "scenario", Scenario.of("As fitted", None)


def expanded(point: Point) -> Point:
    """Replace each scenario in `point` by its changes, which override the other values."""
    flat = {name: value for name, value in point.items() if not isinstance(value, Scenario)}
    for value in point.values():
        if isinstance(value, Scenario):
            flat |= value.changes
    return flat


def structure(point: Point) -> Hashable:
    """Identify the names, labels and shapes in `point`. Points that share them share a model."""
    items = sorted(expanded(point).items())
    return tuple((name, str(v) if isinstance(v, str) else np.shape(v)) for name, v in items)


@dataclass(frozen=True)
class Provenance:
    """What the fits reveal about the model that made them.

    `stored` names the variables that the fits hold. `centring` has the means that Bambi subtracted
    from the predictors, from which the stored intercepts can be rebuilt.
    """

    stored: frozenset[str] | None = None
    centring: Centring = field(default_factory=dict)


def identity(point: Point) -> tuple[str | bytes, ...]:
    """Give a hashable value that equal points share."""
    values = (point[name] for name in sorted(point))
    return tuple(v if isinstance(v, str) else np.asarray(v, float).tobytes() for v in values)


class Draws(Mapping[str, Array]):
    """Read-only arrays of shape (draws, ...), by the variable's name.

    Draws are `genuine` if a sampler produced them. Other values were made up, for example to probe
    a support. A density need not be defined at those, so the fast path is not checked on them.

    `cache` keeps results that depend on these draws alone, for reuse at every point.
    """

    def __init__(self, arrays: Mapping[str, Array], genuine: bool = True) -> None:
        self.genuine = genuine
        self._arrays = {name: array.view() for name, array in arrays.items()}
        for array in self._arrays.values():
            array.flags.writeable = False
        self.size = len(next(iter(arrays.values())))
        self.cache: dict[Hashable, Any] = {}
        self.cached_bytes = 0

    def __getitem__(self, name: str) -> Array:
        if name in ("chain", "draw") and f"{name}_" in self._arrays:
            # A table's parameter of that name had to make way for the dimension.
            name += "_"
        if name not in self._arrays:
            raise KeyError(f"The posterior has no {name!r}. {choices(name, self._arrays)}")
        return self._arrays[name]

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __reduce__(self) -> tuple[object, ...]:
        return Draws, (self._arrays, self.genuine)

    @property
    def seed(self) -> int:
        """A number that follows from these draws, to seed random numbers that go with them."""
        first = (array.reshape(self.size, -1)[:, :1] for array in self._arrays.values())
        return zlib.crc32(b"".join(column.tobytes() for column in first))

    def take(self, index: Index) -> "Draws":
        """Select some of the draws."""
        return Draws({name: array[index] for name, array in self._arrays.items()}, self.genuine)

    def unchecked(self) -> "Draws":
        """Give the same draws for work that only steers, where the fast path needs no check."""
        return Draws(self._arrays, genuine=False)

    def outermost(self) -> Array:
        """Locate the lowest and highest draws of each variable's sum and a few of its elements."""
        flat = [array.reshape(self.size, -1) for array in self._arrays.values() if array.size]
        few = [array.T[thinned(np.arange(array.shape[1]), 4)] for array in flat]
        few += [np.einsum("ij->i", array, dtype=float, casting="unsafe")[None] for array in flat]
        ends = np.concatenate([end for array in few for end in (array.argmin(1), array.argmax(1))])
        return thinned(np.unique(ends), 64)

    def extremes_of(self, names: Sequence[str]) -> list[int]:
        """Locate the first draw, and the lowest and highest of each named variable's sum."""
        sums = [self[name].reshape(self.size, -1).sum(axis=1) for name in names]
        return sorted({0, *(int(i) for own in sums for i in (own.argmin(), own.argmax()))})

    def spread(self, count: int) -> Array:
        """Pick the positions of up to `count` evenly spaced draws."""
        return thinned(np.arange(self.size), count)


def doubt_about(potential: str, cuts: bool) -> str:
    """Give the opening words of a sentence that doubts the constant of a Potential.

    `cuts` says whether the Potential only cuts a support. `Effects.vouching_for` knows such a
    sentence by these words, and saved runs hold them, so they must not change.
    """
    fault = "cuts a prior's support" if cuts else "changes with a hyperparameter"
    return f"the Potential {potential!r} {fault}"


@dataclass
class Effects:
    """What the hyperparameters reach, besides the density.

    `deterministics` names the Deterministics that change from point to point, and so must be
    recomputed. `missing` holds a sentence for each normalising constant that depends on a
    hyperparameter and is known to be absent, and `doubtful` a sentence for each that may be. An
    absent constant biases Bayes factors, but cancels from posterior expectations.

    The fields are saved as JSON with the runs.
    """

    deterministics: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    doubtful: list[str] = field(default_factory=list)

    @classmethod
    def union(cls, parts: Iterable["Effects"]) -> "Effects":
        """Gather the effects in several models."""
        found = [vars(part) for part in parts]
        return cls(**{k: list(dict.fromkeys(x for f in found for x in f[k])) for k in found[0]})

    def vouching_for(self, potentials: Collection[str]) -> "Effects":
        """Copy the effects without the sentences that doubt the constants of `potentials`.

        The user has stated that those Potentials include their normalising constants.
        """
        openings = tuple(doubt_about(name, cuts) for name in potentials for cuts in (True, False))
        return Effects(
            list(self.deterministics),
            [text for text in self.missing if not text.startswith(openings)],
            [text for text in self.doubtful if not text.startswith(openings)],
        )


class Density(ABC):
    """The unnormalised log posterior density, log q(x | h), of draws x at any point h.

    A subclass must supply `rows`. The other methods have defaults that suit a density with no PyMC
    model behind it. `names` lists the hyperparameters.
    """

    thread_safe = False
    compiles_once = False  # Whether one compiled function of a model serves many points.
    names: list[str]
    held: Sequence[str] = ()  # The hyperparameters that are free variables of the model.

    @abstractmethod
    def rows(self, points: Sequence[Point], draws: Draws) -> Array:
        """Evaluate log q(x | h), giving (points, draws).

        Terms that are the same at every point may be left out, since they cancel from the weights.
        """

    def width(self, point: Point) -> int:
        """Count the elements of the largest array in the whole density of one draw, if known."""
        return 1

    def model_at(self, point: Point) -> "AbstractContextManager[Model]":
        """Give a context in which a PyMC model stands at `point`."""
        raise NotImplementedError

    def data_at(self, point: Point) -> dict[str, dict[str, Array]]:
        """Give the observed and constant data that the density uses at `point`, by ArviZ group."""
        return {}

    def layout(self) -> "Layout | None":
        """Describe the model's variables, if there is a model."""
        return None

    def effects(self, points: Sequence[Point]) -> Effects:
        """Find what differs between the skeleton and `points`."""
        return Effects()

    def deterministics(self, names: Sequence[str], point: Point, draws: Draws) -> dict[str, Array]:
        """Recompute Deterministics at `point`."""
        return {}

    def joint(self, point: Point, draws: Draws, jacobian: bool = False) -> Array | None:
        """Evaluate the whole log joint density at a few draws, or give None if it is unknown.

        With `jacobian`, this is the density of the unconstrained values, which samplers store.
        """
        return None

    def correction(self, point: Point, draws: Draws) -> float:
        """Total the constants that are added to PyMC's density at `point`."""
        return 0.0

    def plain_route(self) -> list[str]:
        """Name the variables that PyMC's own functions evaluate, draw by draw."""
        return []

    def wider(self, points: Sequence[Point], skeleton: Sequence[Point]) -> dict[str, Array]:
        """Say, by variable, which `points` give it a family with wider support than any run's."""
        return {}

    def bounds(self, point: Point) -> str:
        """Describe the cuts to the support, which the density at the draws cannot show."""
        return ""

    def check_domain(self, points: Sequence[Point], draws: Draws | None = None) -> None:
        """Refuse a point at which a parameter is invalid, for all of `draws` if given."""
        return None

    def differs(self, first: Point, second: Point, draws: Draws | None) -> bool:
        """Say whether the density differs between two points. True is the safe default."""
        return True


@dataclass(frozen=True)
class Layout:
    """The shapes of a model's free variables, and the labels of all that it names.

    `shapes` has the free variables only. `helpers` are variables that only serve a parametrisation,
    such as Bambi's standard normal offsets.
    """

    shapes: dict[str, tuple[int, ...]]
    dims: dict[str, tuple[str | None, ...]]
    coords: dict[str, list[Any]]
    deterministics: list[str]
    discrete: list[str]
    helpers: frozenset[str] = frozenset()  # Left out of results by default.
    single_precision: bool = False
    predictions: frozenset[str] = frozenset()  # The Deterministics of observed variables.


def check_effect(
    density: Density, points: Sequence[Point], draws: Draws | None, names: Iterable[str] = ()
) -> None:
    """Refuse a hyperparameter that changes nothing, whichever of its values in `points` it has.

    Such a hyperparameter is nearly always a mistake, and would pass for a robust result. Each one
    is varied alone, starting from the first, middle and last of `points`.
    """
    for name in names or points[0]:
        values = list({identity({name: p[name]}): p[name] for p in points}.values())
        if len(values) < 2:
            continue
        try:
            with probing():
                matters = any(
                    density.differs(base, base | {name: value}, draws)
                    for value in reversed(values)
                    for base in (points[0], points[len(points) // 2], points[-1])
                )
        except ProbeError:
            # A mix of two points may be invalid, which is an effect.
            matters = True
        if not matters:
            raise ValueError(
                f"The hyperparameter {name!r} has no effect: the density is the same at all its "
                "values. Check that it is used, or leave it out."
            )
