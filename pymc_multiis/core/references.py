"""Normal distributions fitted to draws, to serve as normalised references."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.folds import standardise

_RANKS = (2, 12)
# A full covariance is tried up to this size, with at least two draws for each dimension.
_MAX_FULL = 400
_POWER_STEPS = 4


@dataclass(frozen=True)
class Normal:
    """Independent variables of some `scale`, further stretched along orthonormal `axes` (d, r)."""

    centre: Array
    scale: Array
    axes: Array
    stretch: Array

    def _stretched(self, z: Array, factors: Array) -> Array:
        return np.asarray(
            z + ((z @ self.axes) * (factors - 1)) @ self.axes.T if len(factors) else z
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw (count, d)."""
        z = rng.standard_normal((count, len(self.centre)))
        return np.asarray(self.centre + self.scale * self._stretched(z, self.stretch))

    def log_density(self, rows: Array) -> Array:
        """Evaluate at `rows` (n, d)."""
        z = self._stretched((rows - self.centre) / self.scale, 1 / self.stretch)
        volume = np.log(self.scale).sum() + np.log(self.stretch).sum()
        return np.asarray(
            -(np.einsum("ij,ij->i", z, z) + z.shape[1] * np.log(2 * np.pi)) / 2 - volume
        )


def candidates(rows: Array, gradients: Array | None) -> Iterator[tuple[str, Normal]]:
    """Fit references of rising complexity to `rows` (n, d), with and without `gradients`."""
    count, size = rows.shape
    ranks = [rank for rank in _RANKS if 2 * rank < size and 8 * rank < count]
    for slopes, kind in ((None, "moments"), (gradients, "gradients"))[
        : 1 + (gradients is not None)
    ]:
        centre, scale = standardise(rows, slopes)
        yield f"diagonal, from {kind}", Normal(centre, scale, np.zeros((size, 0)), np.zeros(0))
        z = (rows - rows.mean(axis=0)) / scale
        g = None if slopes is None else (slopes - slopes.mean(axis=0)) * scale
        bases = {f"rank {rank}": _leading([z] if g is None else [z, g], rank) for rank in ranks}
        if 1 < size <= min(_MAX_FULL, count // 2):
            bases["full"] = np.eye(size)
        for name, basis in bases.items():
            variances, turn = np.linalg.eigh(
                _covariance(z @ basis, None if g is None else g @ basis)
            )
            if variances.min() > 1e-14 * variances.max():
                axes, moved = basis @ turn, centre
                if slopes is not None:
                    # As for one variable: the mean, plus the covariance times the mean gradient.
                    mean = slopes.mean(axis=0) * scale
                    moved = rows.mean(axis=0) + scale * (
                        mean + axes @ ((variances - 1) * (mean @ axes))
                    )
                yield f"{name}, from {kind}", Normal(moved, scale, axes, np.sqrt(variances))


def _leading(parts: list[Array], rank: int) -> Array:
    """Span the widest directions of the draws, and the narrowest, in which gradients vary most."""
    found = []
    for part in parts:
        basis = part[:: len(part) // (rank + 4)][: rank + 4].T
        for _ in range(_POWER_STEPS):
            basis = np.linalg.qr(part.T @ (part @ basis))[0]
        found.append(basis @ np.linalg.svd(part @ basis, full_matrices=False)[2][:rank].T)
    return np.asarray(np.linalg.qr(np.hstack(found))[0])


def _covariance(z: Array, g: Array | None) -> Array:
    """Estimate it from centred draws, or as its geometric mean with the gradients' inverse one."""
    own = z.T @ z / len(z)
    if g is None:
        return np.asarray(own)
    steep = g.T @ g / len(g)
    root, inverse = _power(steep, 0.5), _power(steep, -0.5)
    return np.asarray(inverse @ _power(root @ own @ root, 0.5) @ inverse)


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 1e-14 * values.max()) ** exponent) @ vectors.T)
