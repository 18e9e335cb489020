"""Heavy-tailed distributions with known densities, from which draws are added to the runs.

A mixture of them keeps the importance weights bounded wherever its tails are heavier than the
posterior's: the defensive mixture of Hesterberg (1995) and of Owen and Zhou (2000). Each part is
written for a standard variable z, and normal fits then carry it to its place.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Protocol

import numpy as np
from scipy import special

from pymc_multiis.core.arrays import Array, blocks, safe_log
from pymc_multiis.core.references import Normal, standard_log_density

# The cells of a profile, in sds. They are 0.5 wide at the centre, and reach out to 1,000.
_EDGES = 2 * np.sinh(np.linspace(-6.9, 6.9, 56))
# The tails that a profile samples more often than their mass asks begin at this many sds.
_TAIL = 2.5


class Distribution(Protocol):
    """A distribution in d dimensions that can be drawn from, and has a normalised density."""

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, d)."""

    def log_density(self, rows: Array) -> Array:
        """Evaluate at `rows` (n, d)."""


@dataclass(frozen=True)
class StudentT:
    """A spherical Student t distribution in `size` dimensions."""

    size: int
    freedom: float
    scale: float = 1.0

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, d)."""
        radius = self.scale * np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        return np.asarray(radius * rng.standard_normal((count, self.size)))

    def log_density(self, rows: Array) -> Array:
        """Evaluate at `rows` (n, d)."""
        power, square = (self.freedom + self.size) / 2, self.freedom * self.scale**2
        constant = special.gammaln(power) - special.gammaln(self.freedom / 2)
        constant -= self.size / 2 * np.log(np.pi * square)
        return np.asarray(constant - power * np.log1p(np.vecdot(rows, rows) / square))


@dataclass(frozen=True)
class Profiles:
    """Independent histograms along orthonormal `directions` (m, d), and normal across them.

    A new prior on many elements can give each one a shoulder or a second mode of its own. Those lie
    along the axes, where a spherical distribution in many dimensions puts next to no draws.
    The histograms have `chances` (m, cells) between their `edges`. The density that they follow has
    the logarithm `heights` at the middles of the cells, scaled to a mass of one along each.
    """

    directions: Array
    edges: Array
    chances: Array
    heights: Array

    @classmethod
    def along(
        cls, directions: Array, log_density: Callable[[Array], Array], marks: Array
    ) -> "Profiles":
        """Follow a density out from zero, along the orthonormal directions nearest to some.

        Cells also end at the `marks` (n, d), so that a narrow feature among those is resolved.
        """
        left, _, right = np.linalg.svd(directions, full_matrices=False)
        directions, count = left @ right, len(directions)
        further = (directions @ marks.T).clip(_EDGES[0], _EDGES[-1])
        edges = np.sort(np.hstack([np.tile(_EDGES, (count, 1)), further]), axis=1)
        cells = (edges[:, 1:] + edges[:, :-1]) / 2
        parts = blocks(count, cells.shape[1] * directions.shape[1])
        rays = (cells[part, :, None] * directions[part, None] for part in parts)
        logs = np.concatenate([log_density(np.vstack(ray)) for ray in rays]).reshape(cells.shape)
        log_mass = np.maximum(logs + safe_log(np.diff(edges)), -1e300)
        mass = special.softmax(log_mass, axis=1)
        # Far mass matters to a variance or a quantile even when it is small. In each draw about
        # one element comes from its tails, by their share of its variance.
        tails = (mass + 1e-300 * np.diff(edges)) * cells**2 * (np.abs(cells) > _TAIL)
        share = 1 / (2 + count)
        chances = (1 - share) * mass + share * tails / tails.sum(axis=1, keepdims=True)
        return cls(directions, edges, chances, logs - special.logsumexp(log_mass, axis=1)[:, None])

    def cliffs(self) -> tuple[Array, Array]:
        """Find where a profile drops to zero, and how much mass its tail would have had beyond.

        Gives a row (d,) just past each cliff, and that mass. The tail is taken to be exponential,
        with the rate that it has over the outer half of the way to the cliff.
        """
        middles, rows, masses = (self.edges[:, 1:] + self.edges[:, :-1]) / 2, [], []
        for i, side in product(np.flatnonzero(np.isinf(self.heights).any(axis=1)), (1, -1)):
            out = side * middles[i, ::side]
            out, logs = out[out > 0], self.heights[i, ::side][out > 0]
            if first := int(np.isinf(logs).argmax()):
                last, cliff = out[first - 1], out[first - 1 : first + 1].mean()
                inner, outer = np.interp([last / 2, last], out[:first], logs[:first])
                rate = max((inner - outer) / (last / 2), 1 / cliff)
                rows.append(side * out[first] * self.directions[i])
                masses.append(np.exp(outer - rate * (cliff - last)) / rate)
        return np.reshape(rows, (len(rows), self.directions.shape[1])), np.array(masses)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, d)."""
        z = rng.standard_normal((count, self.directions.shape[1]))
        below = np.pad(np.cumsum(self.chances, axis=1), ((0, 0), (1, 0)))
        pairs = zip(below, self.edges, strict=True)
        along = np.transpose([np.interp(rng.random(count), *pair) for pair in pairs])
        return np.asarray(z + (along - z @ self.directions.T) @ self.directions)

    def log_density(self, rows: Array) -> Array:
        """Evaluate at `rows` (n, d)."""
        along = rows @ self.directions.T
        total = standard_log_density(rows - along @ self.directions)
        for at, edges, chances in zip(along.T, self.edges, self.chances, strict=True):
            heights = np.pad(chances / np.maximum(np.diff(edges), 1e-300), 1)
            total += safe_log(heights)[np.searchsorted(edges, at)] + np.log(2 * np.pi) / 2
        return total


@dataclass(frozen=True)
class Inverse:
    """The map of a `normal`, taken backwards."""

    normal: Normal

    @property
    def log_volume(self) -> float:
        """The log Jacobian."""
        return -self.normal.log_volume

    def forward(self, rows: Array) -> Array:
        """Map x (n, d) to z."""
        return self.normal.inverse(rows)

    def inverse(self, z: Array) -> Array:
        """Map z (n, d) to x."""
        return self.normal.forward(z)


Map = Normal | Inverse


@dataclass(frozen=True)
class Blend:
    """A mixture of `parts` in proportion to `shares`, then carried through `maps` in order."""

    parts: Sequence[Distribution]
    shares: Sequence[float]
    maps: Sequence[Map] = ()

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, d) independently."""
        counts = rng.multinomial(count, np.divide(self.shares, sum(self.shares)))
        rows = np.vstack([p.draw(rng, n) for p, n in zip(self.parts, counts, strict=True)])
        for normal in self.maps:
            rows = normal.forward(rows)
        return rng.permutation(rows)

    def log_density(self, rows: Array) -> Array:
        """Evaluate at `rows` (n, d)."""
        for normal in reversed(self.maps):
            rows = normal.inverse(rows)
        logs = np.log(np.divide(self.shares, sum(self.shares)))
        terms = [p.log_density(rows) + log for p, log in zip(self.parts, logs, strict=True)]
        return np.asarray(np.logaddexp.reduce(terms) - sum(m.log_volume for m in self.maps))


def around_a_mode(size: int, profiles: Profiles | None, maps: Sequence[Map] = ()) -> Blend:
    """Cover one mode: closely, with heavy tails, three times as widely, and along any profiles."""
    parts: list[Distribution] = [
        StudentT(size, 4 + 2 * size),
        StudentT(size, 4),
        StudentT(size, 2, 3),
    ]
    if profiles is None:
        return Blend(parts, [0.5, 0.35, 0.15], maps)
    return Blend([*parts, profiles], [0.25, 0.2, 0.1, 0.45], maps)
