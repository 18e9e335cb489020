"""What is summarised: variables, Deterministics, and the user's functions of the draws.

Most quantities are the same for a draw at every point, so they are evaluated and sorted once. A
quantity *moves* if it is not: a Deterministic that depends on a hyperparameter, a function that
takes one, or anything at all when transport moves the draws.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pymc_multiis.blas import products_on
from pymc_multiis.core import agreement
from pymc_multiis.core.arrays import BLOCK_ELEMENTS, Array, blocks
from pymc_multiis.diagnostics.causes import AT_ODDS
from pymc_multiis.diagnostics.faults import well_mixed
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.exceptions import ModelWarning, warn
from pymc_multiis.model.base import Density, Draws, Function, Point
from pymc_multiis.model.function import accepted
from pymc_multiis.runs.tables import bookkeeping
from pymc_multiis.text import Names, label, select_names
from pymc_multiis.thresholds import MAX_DISAGREEMENT

# Values are turned about in pieces of this share of a working array, which fit the cache.
_PIECE = 0.1


@dataclass(frozen=True)
class Quantity:
    """One summarised array: a variable, or a `function` that `takes` some hyperparameters."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    moves: bool
    coords: dict[str, Array] = field(default_factory=dict)
    function: Function | None = None
    takes: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """The number of elements."""
        return int(np.prod(self.shape))


class _AtPoint(Draws):
    """Draws whose `stale` Deterministics are recomputed when read. It notes what was read."""

    def __init__(
        self, draws: Draws, density: Density, point: Point, stale: Collection[str]
    ) -> None:
        super().__init__(draws)
        self._source, self._density, self._point = draws, density, point
        self._stale = set(stale)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        self.refresh([name])
        return super().__getitem__(name)

    def refresh(self, names: Sequence[str]) -> None:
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
    read : frozenset of str
        The variables that the quantities use.
    """

    listed: tuple[Quantity, ...] = ()
    stale: Collection[str] = ()
    read: frozenset[str] = frozenset()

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
        return Quantities(
            tuple(replace(q, moves=True) for q in self.in_order), variables, self.read
        )

    def pieces(
        self, moves: bool, density: Density, point: Point, draws: Draws
    ) -> Iterator[tuple[slice, Array]]:
        """Evaluate one `part` at `point`. Yield some elements' positions and values (m, draws)."""
        wanted, done = self.part(moves), 0
        here = _AtPoint(draws, density, point, self.stale)
        here.refresh([quantity.name for quantity in wanted if quantity.function is None])
        waiting: list[Array] = []
        for q in wanted:
            if q.function is None:
                value = here[q.name]
            else:
                value = _call(q.name, q.function, q.takes, here, point, q.shape)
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


def _call(
    name: str,
    function: Function,
    takes: Sequence[str],
    draws: Draws,
    point: Point,
    shape: tuple[int, ...] | None = None,
) -> Array:
    try:
        value = np.asarray(function(draws, **{key: point[key] for key in takes}))
    except Exception as error:
        error.add_note(f"Raised by the quantity {name!r} at {label(point)}.")
        raise
    right = value.shape[:1] == (draws.size,) and shape in (None, value.shape[1:])
    if not right or value.dtype.kind not in "biuf":
        raise ValueError(
            f"The quantity {name!r} returned {value.dtype} of shape {value.shape} for {draws.size} "
            "draws. It must return numbers of shape (draws, ...), with one entry for each draw."
        )
    return value


def select(
    given: SolvedRuns,
    density: Density,
    stale: list[str],
    var_names: Names,
    functions: Mapping[str, Function] | None,
) -> Quantities:
    """Resolve the `var_names` and `quantities` of a sweep.

    Each function is tried on a few draws, which shows its shape and the variables that it reads.
    """
    runs = given.runs
    point, posterior = runs.skeleton[0], runs.posteriors[0]
    hidden = {*bookkeeping(runs.fits[0]), *(runs.layout.helpers if runs.layout else ())}
    names, explicit = select_names(var_names, [n for n in runs.draws if n not in point], hidden)
    if not isinstance(functions or {}, Mapping) or not all(
        map(callable, (functions or {}).values())
    ):
        raise TypeError("quantities must map names to functions (draws) -> array (n, ...).")

    custom: list[Quantity] = []
    read: set[str] = set()
    for name, function in (functions or {}).items():
        if not isinstance(name, str) or name in names or "/" in name:
            raise ValueError(
                f"A quantity cannot be called {name!r}: a variable is, or a result cannot hold "
                "that name. Choose another."
            )
        bound = function.keywords if isinstance(function, partial) else {}
        offered = [n for n in point if n not in bound]
        takes = tuple(accepted(function, offered, f"The quantity {name!r}", skip=1))
        probes = _AtPoint(runs.draws.take(runs.draws.spread(17)), density, point, ())
        shape = _call(name, function, takes, probes, point).shape[1:]
        dims = tuple(f"{name}_dim_{i}" for i in range(len(shape)))
        coords = {dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)}
        moves = bool(takes or probes.read & set(stale))
        custom.append(Quantity(name, dims, shape, moves, coords, function, takes))
        read |= probes.read

    needed = read | set(names) if explicit else read
    frozen = unusable(given, stale, sorted({*names, *read}), needed)
    names, stale = [name for name in names if name not in frozen], stale if runs.layout else []
    variables = []
    for name in names:
        dims, shape = tuple(map(str, posterior[name].dims[2:])), posterior[name].shape[2:]
        coords = {dim: posterior[dim].values for dim in dims if dim in posterior.coords}
        variables.append(Quantity(name, dims, shape, name in stale, coords))
    return Quantities((*variables, *custom), stale, frozenset(read | set(names)))


@products_on(1)
def unusable(
    given: SolvedRuns, stale: list[str], names: list[str], needed: Collection[str]
) -> list[str]:
    """Find the variables that are functions of a hyperparameter, and that no model recomputes.

    Those that the runs do not list show themselves: neighbouring runs disagree about them.
    """
    if (layout := given.runs.layout) is not None:
        names = [name for name in names if name not in (*layout.shapes, *layout.deterministics)]
    found = [name for name in names if name in stale]
    stage, draws = given.stages[0], given.runs.draws
    if names:
        sound = well_mixed(given.healths) & ~given.faults[AT_ODDS]
        others = [name for name in names if name not in found]
        flat = {name: draws[name].reshape(draws.size, -1) for name in others}
        flat = {name: x[:, :: max(1, x.shape[1] // 25)] for name, x in flat.items()}
        owners = np.repeat(others, [x.shape[1] for x in flat.values()])
        values = np.hstack([*flat.values(), np.empty((draws.size, 0))]).T
        for block in blocks(len(values), 4 * draws.size / len(given.runs)):
            with np.errstate(invalid="ignore"):
                scores = agreement.disagreement(stage, sound, values[block].copy())
            found += owners[block][scores.max(axis=0) > MAX_DISAGREEMENT].tolist()
    found = sorted(set(found))
    cause = (
        f"{found} differ between runs in a way that reweighting cannot follow, as a Deterministic "
        "that depends on a hyperparameter does. Use a model that defines each, or recompute it "
        "from the free variables, as in quantities={'name': lambda draws, **hyperparameters: ...}."
    )
    if set(found) & set(needed):
        raise ValueError(f"The variables {cause}")
    if found:
        warn(f"Left out: the variables {cause}", ModelWarning)
    return found
