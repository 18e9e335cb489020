"""Normal distributions fitted to draws. They serve transport, the added draws and the evidence.

With g the gradient of the log density at the draws x, the fitted covariance S solves ::

    S Cov(g) S = Cov(x),    and the centre is    mean(x) + S mean(g).

For a normal posterior both are exact, from few more draws than dimensions, and wherever those draws
lie. Without gradients, the fit is by moments. In many dimensions S is diagonal but for a subspace.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.folds import standardise

# The numbers of widest directions, and of narrowest ones, that a low-rank fit may have.
_RANKS = (2, 12)
# A full covariance is tried up to this size, with at least two draws for each dimension.
_MAX_FULL = 400
# The leading directions need only be found roughly.
_POWER_STEPS = 4


@dataclass(frozen=True)
class Normal:
    """The distribution of ``x = centre + scale * (A z)``, for a standard normal z.

    The symmetric matrix A multiplies by `stretch` along the orthonormal `axes` (d, r), and leaves
    all other directions as they are. The same formula is a map from any z to x.
    """

    centre: Array
    scale: Array
    axes: Array
    stretch: Array

    def _stretched(self, z: Array, factors: Array) -> Array:
        if not len(factors):
            return z
        out = ((z @ self.axes) * (factors - 1)) @ self.axes.T
        out += z
        return np.asarray(out)

    @property
    def log_volume(self) -> float:
        """The log Jacobian of the map."""
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())

    def forward(self, z: Array) -> Array:
        """Map z (n, d) to x."""
        rows = self.scale * self._stretched(z, self.stretch)
        rows += self.centre
        return np.asarray(rows)

    def inverse(self, rows: Array) -> Array:
        """Map x (n, d) to z."""
        return self._stretched((rows - self.centre) / self.scale, 1 / self.stretch)

    def pull(self, gradients: Array) -> Array:
        """Turn gradients (n, d) in x into gradients in z."""
        return self._stretched(gradients * self.scale, self.stretch)

    def times_covariance(self, vector: Array) -> Array:
        """Multiply a vector by the covariance."""
        return np.asarray(self.scale * self._stretched(self.scale * vector, self.stretch**2))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, d)."""
        return self.forward(rng.standard_normal((count, len(self.centre))))

    def log_density(self, rows: Array) -> Array:
        """Evaluate at `rows` (n, d)."""
        return standard_log_density(self.inverse(rows)) - self.log_volume


def standard_log_density(z: Array) -> Array:
    """Evaluate the standard normal density at `z` (n, d)."""
    return np.asarray(-(np.vecdot(z, z) + z.shape[1] * np.log(2 * np.pi)) / 2)


def fit_normal(
    rows: Array, gradients: Array | None, basis: Array, scale: Array | None = None
) -> Normal | None:
    """Fit a normal with correlations within `basis` (d, r), or give None if it is degenerate.

    The `scale` of each variable is fitted first, unless it is given.
    """
    mean = rows.mean(axis=0)
    scale = standardise(rows, gradients)[1] if scale is None else scale
    if not (np.isfinite(scale) & (scale > 0)).all():
        return None
    z = ((rows - mean) / scale) @ basis
    covariance = z.T @ z / len(z)
    if gradients is not None and basis.size:
        g = ((gradients - gradients.mean(axis=0)) * scale) @ basis
        covariance = solve_sandwich(g.T @ g / len(g), covariance)
    variances, turn = np.linalg.eigh(covariance)
    if basis.size and not variances.min() > 1e-14 * variances.max():
        return None
    found = Normal(mean, scale, basis @ turn, np.sqrt(variances))
    if gradients is None:
        return found
    centre = mean + found.times_covariance(gradients.mean(axis=0))
    return Normal(centre, scale, found.axes, found.stretch)


def if_varying(gradients: Array | None) -> Array | None:
    """Give the `gradients` at a posterior's draws, unless one of them is constant.

    The density is then flat or exponential up to an edge, and a normal of infinite width would fit
    it perfectly.
    """
    if gradients is None:
        return None
    varies = gradients.std(axis=0) > 1e-9 * np.abs(gradients.mean(axis=0))
    return gradients if varies.all() else None


def candidates(rows: Array, gradients: Array | None) -> Iterator[tuple[str, Normal]]:
    """Fit normals of rising complexity to `rows` (n, d), with and without `gradients`."""
    count, size = rows.shape
    kinds: dict[str, Array | None] = {"moments": None}
    if if_varying(gradients) is not None:
        kinds["gradients"] = gradients
    for kind, slopes in kinds.items():
        scale = standardise(rows, slopes)[1]
        # The draws vary most in the widest directions, and the gradients in the narrowest.
        parts = [(rows - rows.mean(axis=0)) / scale]
        if slopes is not None:
            parts.append((slopes - slopes.mean(axis=0)) * scale)
        bases = {"diagonal": np.zeros((size, 0))}
        for rank in _RANKS:
            if 2 * rank < size and 8 * rank < count:
                bases[f"rank {rank}"] = span([leading(part, rank) for part in parts])
        if 1 < size <= min(_MAX_FULL, count // 2):
            bases["full"] = np.eye(size)
        for name, basis in bases.items():
            if (found := fit_normal(rows, slopes, basis, scale)) is not None:
                yield f"{name}, from {kind}", found


def misfit(normal: Normal, rows: Array, log_density: Array) -> float:
    """Measure how much the log ratio of a density to `normal` varies over `rows`."""
    ratios = log_density - normal.log_density(rows)
    return float(np.nan_to_num(np.abs(ratios - np.median(ratios)).mean(), nan=np.inf))


def leading(rows: Array, rank: int) -> Array:
    """Find the directions (d, rank) in which `rows` are largest, by power iteration."""
    basis = rows[:: max(1, len(rows) // (rank + 4))][: rank + 4].T
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    return np.asarray(basis @ np.linalg.svd(rows @ basis, full_matrices=False)[2][:rank].T)


def span(directions: list[Array]) -> Array:
    """Give an orthonormal basis for several sets of directions (d, r)."""
    return np.asarray(np.linalg.qr(np.hstack(directions))[0])


def solve_sandwich(inner: Array, outer: Array) -> Array:
    """Find the positive definite S for which ``S inner S = outer``."""
    root, inverse = _powers(inner, 0.5, -0.5)
    return np.asarray(inverse @ _powers(root @ outer @ root, 0.5)[0] @ inverse)


def _powers(matrix: Array, *exponents: float) -> list[Array]:
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-14 * values.max(initial=0) + 1e-300)
    return [(vectors * values**exponent) @ vectors.T for exponent in exponents]
