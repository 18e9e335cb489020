"""The quantities of a problem, and their values on any draws.

Most quantities are the same for a draw at every point, so they are evaluated and sorted once. A
quantity *moves* if it is not: a Deterministic that depends on a hyperparameter, a function that
takes one, or anything at all when transport moves the draws.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np

from pymc_multiis.core.arrays import BLOCK_ELEMENTS, Array, blocks
from pymc_multiis.model.base import Density, Draws, Point
from pymc_multiis.text import element_label

# Values are turned about in pieces of this share of a working array, which fit the cache.
_PIECE = 0.1


# Computes a quantity (draws, ...) at a point.
Rule = Callable[[Draws, Point], Array]


@dataclass(frozen=True)
class Quantity:
    """One summarised array: a variable of that name, or the result of a `rule`.

    `reads` names the variables that it uses. One that is true or false `is_probability`.
    """

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    moves: bool
    coords: dict[str, Array] = field(default_factory=dict)
    rule: Rule | None = None
    is_probability: bool = False
    reads: frozenset[str] = frozenset()

    @property
    def size(self) -> int:
        """The number of elements."""
        return int(np.prod(self.shape))

    def labels(self) -> list[str]:
        """Label each element, as the rows of a summary do."""
        pairs = zip(self.dims, self.shape, strict=True)
        axes = (self.coords.get(dim, range(size)) for dim, size in pairs)
        return [element_label(self.name, labels) for labels in product(*axes)]

    def as_rule(self) -> Rule:
        """Give the rule, which for a variable is to read it."""
        return self.rule or partial(_variable, self.name)

    def element(self, position: int) -> "Quantity":
        """Take one element, by its position among the `labels`."""
        rule = partial(_element, self.as_rule(), position)
        return replace(self, dims=(), shape=(), coords={}, rule=rule)


def _variable(name: str, draws: Draws, point: Point) -> Array:
    return draws[name]


def _element(rule: Rule, position: int, draws: Draws, point: Point) -> Array:
    return rule(draws, point).reshape(draws.size, -1)[:, position]


class AtPoint(Draws):
    """Draws at a point. A variable that is stale or unstored is computed when it is first read.

    `read` collects the names that were read.
    """

    def __init__(
        self, draws: Draws, density: Density, point: Point, quantities: "Quantities"
    ) -> None:
        super().__init__(draws)
        self._source, self._density, self._point = draws, density, point
        self._stale = {*quantities.stale, *quantities.unstored}
        self._predictions = dict(quantities.predictions)
        self.read: set[str] = set()

    @property
    def seed(self) -> int:
        """The seed of the draws as they were given, which is the same at every point."""
        return self._source.seed

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        self.refresh([name])
        if name in self._predictions:
            self._arrays[name] = self._predictions.pop(name)(self, self._point)
        return super().__getitem__(name)

    def refresh(self, names: Sequence[str]) -> None:
        """Compute together those of `names` that are stale or unstored."""
        wanted = [name for name in names if name in self._stale]
        if wanted:
            found = self._density.deterministics(wanted, self._point, self._source)
            self._arrays |= found
            self._stale -= set(found)


@dataclass(frozen=True)
class Quantities:
    """The quantities of a problem.

    Attributes
    ----------
    listed : tuple of Quantity
        In the user's order. Arrays of results have them `in_order`, with each flattened.
    stale : collection of str
        The stored variables that are out of date at another point, and must be recomputed.
    unstored : collection of str
        The Deterministics that the runs lack.
    predictions : mapping
        The rule of each random variable that the runs lack, and of what depends on one.
    computed : mapping
        Values (draws, ...) that the user computed for the draws of a fit.
    fixed_to_runs : frozenset of str
        The variables that are read, and that no model can compute for other draws.
    left_out : tuple of str
        The variables that were not chosen by default, such as those with a value for each row.
    """

    listed: tuple[Quantity, ...] = ()
    stale: Collection[str] = ()
    unstored: Collection[str] = ()
    predictions: Mapping[str, Rule] = field(default_factory=dict)
    computed: Mapping[str, Array] = field(default_factory=dict)
    fixed_to_runs: frozenset[str] = frozenset()
    left_out: tuple[str, ...] = ()

    @property
    def read(self) -> frozenset[str]:
        """The variables that the quantities use, apart from predictions."""
        return frozenset().union(*(q.reads for q in self.listed)) - set(self.predictions)

    @property
    def are_probabilities(self) -> Array:
        """Which elements, `in_order`, are true or false."""
        flags = np.array([q.is_probability for q in self.in_order], bool)
        return flags.repeat([q.size for q in self.in_order])

    def beside(self, draws: Draws, index: Array | slice) -> Draws:
        """Add the `computed` values to `draws`, which are those of the fit at `index`."""
        more = {name: values[index] for name, values in self.computed.items()}
        return Draws(dict(draws) | more) if more else draws

    def part(self, moves: bool) -> list[Quantity]:
        """Take the quantities that move with the point, or the others."""
        return [quantity for quantity in self.listed if quantity.moves == moves]

    @property
    def in_order(self) -> list[Quantity]:
        """The quantities that stay, and then those that move."""
        return self.part(moves=False) + self.part(moves=True)

    @property
    def size(self) -> int:
        """The number of elements."""
        return sum(quantity.size for quantity in self.listed)

    def on_moved_draws(self, variables: Collection[str]) -> "Quantities":
        """Let every quantity move with the model's `variables`, in the same order of results."""
        listed = tuple(replace(q, moves=True) for q in self.in_order)
        return replace(self, listed=listed, stale=variables)

    def pieces(
        self, moves: bool, density: Density, point: Point, draws: Draws
    ) -> Iterator[tuple[slice, Array]]:
        """Evaluate one `part` at `point`. Yield some elements' positions and values (m, draws)."""
        wanted, done = self.part(moves), 0
        here = AtPoint(draws, density, point, self)
        here.refresh(sorted(set().union(*(quantity.reads for quantity in wanted))))
        waiting: list[Array] = []
        for q in wanted:
            value = checked(q.name, q.as_rule()(here, point), draws.size, q.shape)
            columns = value.reshape(draws.size, -1)
            waiting += [columns[:, cut] for cut in blocks(q.size, draws.size, _PIECE)]
        while waiting:
            # Small quantities share a piece.
            ends = np.cumsum([own.shape[1] for own in waiting])
            count = max(1, int((ends * draws.size <= _PIECE * BLOCK_ELEMENTS).sum()))
            piece = np.vstack([own.T for own in waiting[:count]], dtype=float)
            yield slice(done, done := done + len(piece)), piece
            del waiting[:count]

    def values(self, moves: bool, density: Density, point: Point, draws: Draws) -> Array:
        """Evaluate one `part` at `point`, giving (elements, draws)."""
        out = np.empty((sum(quantity.size for quantity in self.part(moves)), draws.size))
        for rows, piece in self.pieces(moves, density, point, draws):
            out[rows] = piece
        return out

    def all_values(self, density: Density, point: Point, draws: Draws) -> Array:
        """Evaluate both parts at `point`, giving (elements, draws)."""
        return np.vstack([self.values(moves, density, point, draws) for moves in (False, True)])


def checked(name: str, value: Array, count: int, shape: tuple[int, ...] | None = None) -> Array:
    """Refuse anything but numbers for each of `count` draws, in one `shape` if that is known."""
    right = value.shape[:1] == (count,) and shape in (None, value.shape[1:])
    if not right or value.dtype.kind not in "biuf":
        raise ValueError(
            f"The quantity {name!r} returned {value.dtype} of shape {value.shape} for {count} "
            "draws. It must return numbers of shape (draws, ...), with one entry for each draw."
        )
    return value
