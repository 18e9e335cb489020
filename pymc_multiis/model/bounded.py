"""The unconstrained space of a log density that is given as a function.

This is the counterpart of `space` where there is no PyMC model to supply transforms, so the user
states the bounds. A value x and its unconstrained form u are related as follows.

    support      u                      log |det dx/du|
    real line    x                      0
    (a, inf)     log(x - a)             u
    (-inf, b)    -log(b - x)            -u
    (a, b)       log((x - a)/(b - x))   log(b - a) + log expit(u) + log expit(-u)
    simplex      log(x_k / x_K), k < K  sum of log x_k over all K elements
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_multiis.core.arrays import Array, without_overflow
from pymc_multiis.model.base import Draws, Point
from pymc_multiis.model.function import FunctionDensity
from pymc_multiis.text import choices

Bounds = Mapping[str, tuple[ArrayLike | None, ArrayLike | None] | Literal["simplex"]]


class _Watched(Draws):
    """Draws that note which variables are read."""

    def __init__(self, draws: Draws) -> None:
        super().__init__(draws)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return super().__getitem__(name)


def _is_discrete(values: Array) -> bool:
    """Say whether `values` are whole, and not merely so large that a table rounded them."""
    return not (values % 1).any() and (values.dtype.kind != "f" or np.abs(values).max() < 1e5)


def _has_constant_sum(values: Array) -> bool:
    """Say whether the sum along the last axis varies far less than its own terms, in any row."""
    if values.ndim < 2:
        return False
    return bool((values.sum(axis=-1).std(axis=0) < 1e-3 * values.std(axis=0).max(axis=-1)).any())


class BoundedSpace:
    """The variables that the function reads, unconstrained and side by side in rows.

    The methods match those of `Space`. A variable counts as discrete if all its draws are whole
    numbers. Elements that are constant, or have a constant sum without being declared a simplex,
    are refused: they have no density on the full space.
    """

    def __init__(
        self, density: FunctionDensity, point: Point, draws: Draws, bounds: Bounds
    ) -> None:
        watched = _Watched(draws.take(draws.spread(20)))
        density.rows([point], watched)
        self._density, self._bounds = density, bounds
        self.names = [name for name in draws if name in watched.read]
        self.discrete = [name for name in self.names if _is_discrete(draws[name])]
        self._shapes: dict[str, tuple[int, ...]] = {}
        for name, ends in bounds.items():
            if name not in draws:
                raise ValueError(
                    f"bounds names {name!r}, which is no variable. {choices(name, draws)}"
                )
            if not (ends == "simplex" if isinstance(ends, str) else len(ends) == 2):
                raise ValueError(
                    f"The bounds of {name!r} must be (lower, upper), with None for no bound, or "
                    "'simplex'."
                )
        for name in set(self.names) - set(self.discrete):
            values = draws[name]
            tied = _has_constant_sum(values) and not self._is_simplex(name)
            if tied or not np.ptp(values, axis=0).all():
                raise ValueError(
                    f"The elements of {name!r} are constant, or have a nearly constant sum. Write "
                    f"the density in free ones, or state bounds={{{name!r}: 'simplex'}}."
                )

    def _is_simplex(self, name: str) -> bool:
        return isinstance(self._bounds.get(name), str)

    def _ends(self, name: str) -> tuple[Array, Array]:
        ends = self._bounds.get(name, (None, None))
        assert not isinstance(ends, str)
        low, high = ends
        # None becomes NaN, alone or among the bounds of several elements.
        low, high = np.asarray(low, float), np.asarray(high, float)
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def forward(self, point: Point, draws: Draws) -> Array:
        """Turn draws into rows (n, d)."""
        parts = {}
        for name in self.names:
            x = draws[name]
            with np.errstate(all="ignore"):
                if self._is_simplex(name):
                    parts[name] = np.log(x[..., :-1] / x[..., -1:])
                else:
                    low, high = self._ends(name)
                    above = np.where(np.isfinite(low), np.log(x - low), 0.0)
                    below = np.where(np.isfinite(high), np.log(high - x), 0.0)
                    parts[name] = np.where(np.isinf(low) & np.isinf(high), x, above - below)
            if not np.isfinite(parts[name]).all():
                raise ValueError(
                    f"Some draws of {name!r} lie on or beyond its bounds. Correct the bounds, or "
                    "save the draws with more digits."
                )
        self._shapes = {name: part.shape[1:] for name, part in parts.items()}
        return np.hstack([part.reshape(draws.size, -1) for part in parts.values()])

    def log_density(self, point: Point, rows: Array, others: Mapping[str, Array]) -> Array:
        """Evaluate the density of `rows`, Jacobians included."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])[:-1]
        arrays, total = {}, np.zeros(len(rows))
        with np.errstate(all="ignore"):
            for (name, shape), part in zip(
                self._shapes.items(), np.split(rows, ends, 1), strict=True
            ):
                arrays[name], jacobian = self._backward(name, part.reshape(len(rows), *shape))
                total += jacobian.reshape(len(rows), -1).sum(axis=1)
            total += self._density.rows([point], Draws(arrays))[0]
        return without_overflow(total)

    def _backward(self, name: str, u: Array) -> tuple[Array, Array]:
        """Turn `u` into values of one variable, and give the terms of the log Jacobian."""
        if self._is_simplex(name):
            logs = special.log_softmax(np.concatenate([u, 0 * u[..., :1]], axis=-1), axis=-1)
            return np.exp(logs), logs
        low, high = self._ends(name)
        kinds = [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)]
        values = [low + (high - low) * special.expit(u), low + np.exp(u), high - np.exp(-u)]
        slopes = [np.log(high - low) + special.log_expit(u) + special.log_expit(-u), u, -u]
        return np.select(kinds, values, u), np.select(kinds, slopes, 0 * u)

    def slope(self, point: Point, rows: Array, others: Mapping[str, Array]) -> None:
        """Give no gradient."""
