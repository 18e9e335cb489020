"""The variance of a sum over each run: the only place where the SE method enters.

Every method cuts the chains into segments (batches, tours or single draws) and needs only the
sum of a series over each. Segments never straddle chains, and are centred on the mean of the whole
run, so that chains which disagree widen the error (replicated batch means).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from math import isqrt

import numpy as np
from scipy import fft, sparse

from pymc_multiis.core.arrays import Array, Shape, run_slices

# Batches this many autocorrelation times long leave a bias that the lugsail slightly overcorrects.
_TIMES_PER_BATCH = 3
_MIN_BATCHES = 8
_LUGSAIL_RATIO = 3

# The taper of each lag window, for lags from 0 to 1 in units of its width.
WINDOWS: dict[str, Callable[[Array], Array]] = {
    "bartlett": lambda lag: 1 - lag,
    "tukey_hanning": lambda lag: (1 + np.cos(np.pi * lag)) / 2,
}
SE_METHODS = ("auto", "bm", *WINDOWS, "regeneration")


def indicator(labels: Array, count: int) -> sparse.csc_array:
    """Build the matrix that sums rows by label."""
    size = len(labels)
    return sparse.csc_array((np.ones(size), labels, np.arange(size + 1)), shape=(count, size))


@lru_cache(maxsize=16)
def _upper_triangle(size: int) -> tuple[Array, Array]:
    return np.triu_indices(size)


@dataclass(frozen=True)
class Combination:
    """How s sets of q * g series follow from the columns (q, terms * r) of a few points.

    Within a term the columns combine by `coefficients` (r, g), which add up to one at each point.
    The terms then combine by `factors` (s, q, terms, g). Each of the q may have one more column,
    which is subtracted from the last set.
    """

    coefficients: Array
    factors: Array

    @cached_property
    def _pairs(self) -> Array:
        """The product of each two coefficients, halved on the diagonal."""
        i, j = _upper_triangle(len(self.coefficients))
        pairs = self.coefficients.take(i, axis=0)
        pairs *= self.coefficients.take(j, axis=0)
        pairs[i == j] /= 2
        return pairs

    def repeated(self, times: int) -> "Combination":
        """Serve so many sets of columns, side by side."""
        return Combination(self.coefficients, np.tile(self.factors, (1, times, 1, 1)))

    def squares(self, grams: Array) -> Array:
        """Turn the columns' products (k, q, columns, columns) into sums of squares (k, s q g)."""
        (rank, count), terms = self.coefficients.shape, self.factors.shape[2]
        (a, b), (i, j) = _upper_triangle(terms), _upper_triangle(rank)
        # A quadratic form is linear in the products of its coefficients: one matrix product.
        flat, width = grams.reshape(*grams.shape[:2], -1), grams.shape[2]
        corners = (a * width + b)[:, None] * rank
        folded = flat.take(corners + i * width + j, axis=2)
        folded += flat.take(corners + j * width + i, axis=2)
        forms = (folded.reshape(-1, len(i)) @ self._pairs).reshape(*folded.shape[:3], count)
        outer = self.factors[:, :, a] * self.factors[:, :, b] * np.where(a == b, 1, 2)[:, None]
        total = np.einsum("kqpg,sqpg->ksqg", forms, outer)
        if width > terms * rank:
            shared = grams[:, :, -1, :-1].reshape(-1, rank) @ self.coefficients
            shared = shared.reshape(len(grams), *self.factors.shape[1:])
            total[:, -1] += grams[:, :, -1, -1:]
            total[:, -1] -= 2 * np.einsum("kqtg,qtg->kqg", shared, self.factors[-1])
        return np.asarray(total.reshape(len(grams), -1).clip(0))


class Segments:
    """Segments that begin where `first` is true, taken to be independent of each other."""

    def __init__(self, shapes: list[Shape], first: Array) -> None:
        self.shapes = shapes
        self.slices = run_slices(shapes)
        self.starts = np.flatnonzero(first)
        self.count = len(self.starts)
        self.lengths = np.diff(self.starts, append=len(first)).astype(float)
        self.run = np.searchsorted([run.stop for run in self.slices], self.starts, side="right")
        self.by_run = indicator(self.run, len(shapes)).tocsr()
        self._spans = [slice(*span) for span in pairwise(self.by_run.indptr)]
        self.share = self.lengths / (self.by_run @ self.lengths)[self.run]
        self.scale = np.ones(len(shapes))

    @cached_property
    def of_draw(self) -> Array:
        """The segment of each draw."""
        return np.repeat(np.arange(self.count), self.lengths.astype(int))

    def totals(self, series: Array) -> Array:
        """Sum `series` (m, draws) over each segment, giving (segments, m)."""
        return np.ascontiguousarray(np.add.reduceat(series, self.starts, axis=1).T)

    def products(self, weights: Array, values: Array) -> Array:
        """Sum `weights` (g, draws) times `values` (q, draws), giving (segments, q, g)."""
        return np.stack([self.totals(weights * row) for row in values], axis=1)

    def centre(self, sums: Array) -> Array:
        """Subtract from `sums` (segments, m) what the mean of each run predicts."""
        return np.concatenate(list(self._centred_runs(sums)))

    def _centred_runs(self, sums: Array) -> Iterator[Array]:
        # Run by run, so that the passes that follow find the sums in cache.
        for span in self._spans:
            expected = self.share[span, None] * sums[span].sum(axis=0)
            yield np.subtract(sums[span], expected, out=expected)

    def variance(self, sums: Array, combination: Combination | None = None) -> Array:
        """Estimate the variance of each run's total from `sums` (segments, m), giving (k, m).

        With a `combination`, do so for its combinations of the columns, without forming them.
        """
        found = []
        for centred in self._centred_runs(sums):
            if combination is None:
                found.append(np.einsum("ij,ij->j", centred, centred))
            else:
                series = centred.reshape(len(centred), combination.factors.shape[1], -1).swapaxes(
                    0, 1
                )
                found.append(series.mT @ series)
        squares = np.array(found) if combination is None else combination.squares(np.array(found))
        return np.asarray(squares * self.scale[:, None])

    def covariance(self, sums: Array) -> Array:
        """Estimate the covariance (m, m) of the totals over all runs."""
        centred = self.centre(sums)
        return np.asarray((centred * self.scale[self.run, None]).T @ centred)


class Batches(Segments):
    """Plain batch means. Draws left over at the end of a chain form a shorter batch."""

    def __init__(self, shapes: list[Shape], sizes: list[int]) -> None:
        first = [np.zeros(shape, bool) for shape in shapes]
        for flags, size in zip(first, sizes, strict=True):
            flags[:, ::size] = True
        super().__init__(shapes, np.concatenate(first, axis=None))
        self.sizes = sizes
        # For e equal batches this is e / (e - 1).
        self.scale = 1 / (1 - self.by_run @ self.share**2)

    def products(self, weights: Array, values: Array) -> Array:
        """Sum `weights` (g, draws) times `values` (q, draws), one matrix product per batch."""
        g, q = len(weights), len(values)
        out = np.empty((self.count, q, g))
        done = 0
        for (chains, draws), size, run in zip(self.shapes, self.sizes, self.slices, strict=True):
            whole, per_chain = draws // size, -(-draws // size)
            into = out[done : done + chains * per_chain].reshape(chains, per_chain, q, g)
            done += chains * per_chain
            w = weights[:, run].reshape(g, chains, draws)
            f = values[:, run].reshape(q, chains, draws)
            cut = whole * size
            np.matmul(
                f[..., :cut].reshape(q, chains, whole, size).transpose(1, 2, 0, 3),
                w[..., :cut].reshape(g, chains, whole, size).transpose(1, 2, 3, 0),
                out=into[:, :whole],
            )
            if cut < draws:
                into[:, whole] = f[..., cut:].transpose(1, 0, 2) @ w[..., cut:].transpose(1, 2, 0)
        return out


class Lugsail(Batches):
    """``2 BM(b) - BM(b / 3)`` of Vats and Flegal (2022), and never less than ``BM(b)``."""

    def __init__(self, shapes: list[Shape], sizes: list[int]) -> None:
        short = [max(1, size // _LUGSAIL_RATIO) for size in sizes]
        super().__init__(shapes, short)
        self._long = Batches(shapes, [s * (b // s) for s, b in zip(short, sizes, strict=True)])
        self._merge = indicator(self._long.of_draw[self.starts], self._long.count).tocsr()

    def variance(self, sums: Array, combination: Combination | None = None) -> Array:
        """Estimate the variance of each run's total from `sums` (segments, m), giving (k, m)."""
        long = self._long.variance(self._merge @ sums, combination)
        return np.asarray(np.maximum(2 * long - super().variance(sums, combination), long))

    def covariance(self, sums: Array) -> Array:
        """Scale the correlations of the long batches, which keeps the matrix positive."""
        plain = self._long.covariance(self._merge @ sums)
        diagonal = np.diag(plain)
        factor = np.sqrt(self.variance(sums).sum(axis=0) / np.where(diagonal > 0, diagonal, 1))
        return np.asarray(plain * np.outer(factor, factor))


class LagWindow(Segments):
    """A spectral estimator: autocovariances under one of the `WINDOWS`."""

    def __init__(self, shapes: list[Shape], sizes: list[int], window: str) -> None:
        super().__init__(shapes, np.ones(run_slices(shapes)[-1].stop, bool))
        self._kernels = []
        for (_, draws), size in zip(shapes, sizes, strict=True):
            length = fft.next_fast_len(draws + size, real=True)
            lag = np.minimum(np.arange(length), length - np.arange(length)) / size
            taper = WINDOWS[window](lag)
            self._kernels.append((length, fft.rfft(np.where(lag < 1, taper, 0.0)).real))

    def products(self, weights: Array, values: Array) -> Array:
        """Multiply `weights` (g, draws) by `values` (q, draws), giving (draws, q, g)."""
        return np.asarray(np.multiply(weights.T[:, None, :], values.T[:, :, None], order="C"))

    def _smooth(self, centred: Array) -> Array:
        out = np.empty_like(centred)
        for shape, run, (length, kernel) in zip(
            self.shapes, self.slices, self._kernels, strict=True
        ):
            spectrum = fft.rfft(centred[run].reshape(*shape, -1), length, axis=1)
            smooth = fft.irfft(spectrum * kernel[:, None], length, axis=1)
            out[run] = smooth[:, : shape[1]].reshape(-1, out.shape[1])
        return out

    def variance(self, sums: Array, combination: Combination | None = None) -> Array:
        """Estimate the variance of each run's total from the series (draws, m), giving (k, m)."""
        assert combination is None
        centred = self.centre(sums)
        variance = self.by_run @ (centred * self._smooth(centred))
        # Tukey-Hanning can go negative on antithetic chains, where independence errs safe.
        return np.where(variance > 0, variance, self.by_run @ centred**2)

    def covariance(self, sums: Array) -> Array:
        """Estimate the covariance (m, m) of the totals over all runs."""
        centred = self.centre(sums)
        product = centred.T @ self._smooth(centred)
        np.fill_diagonal(product, self.variance(sums).sum(axis=0))
        return np.asarray(product + product.T) / 2


def make_segments(
    se: str, batch_size: int | None, shapes: list[Shape], times: Array, marks: list[Array] | None
) -> Segments:
    """Build the segments of the method `se` for runs with autocorrelation `times`."""
    if se == "regeneration":
        return _tours(shapes, marks)
    sizes = []
    for run, ((chains, draws), time) in enumerate(zip(shapes, times, strict=True)):
        if batch_size is not None:
            size = int(batch_size)
            if size > draws or chains * (draws // size) < 2:
                raise ValueError(
                    f"batch_size={size} is too large for run {run}, which has {chains} chain(s) "
                    f"of {draws} draws in this stage. Use a smaller one, or None."
                )
        elif se == "auto":
            wanted = max(isqrt(chains * draws), round(_TIMES_PER_BATCH * time))
            size = max(1, min(wanted, draws, chains * draws // _MIN_BATCHES))
        else:
            size = isqrt(draws)
        sizes.append(size)
    if se == "auto":
        return Lugsail(shapes, sizes)
    return Batches(shapes, sizes) if se == "bm" else LagWindow(shapes, sizes, se)


def _tours(shapes: list[Shape], marks: list[Array] | None) -> Segments:
    if marks is None:
        raise ValueError(
            'se="regeneration" needs regeneration marks for every run: a boolean '
            'sample_stats["regeneration"] that is true on the first draw of each tour. '
            "Add them, or use another se."
        )
    first = []
    for run, (shape, mark) in enumerate(zip(shapes, marks, strict=True)):
        begins = np.array(mark, dtype=bool).reshape(shape)
        if begins[:, 1:].sum() < 2:
            raise ValueError(
                f"Run {run} regenerates {begins[:, 1:].sum()} time(s) in this stage, too few for "
                'a standard error. Run it longer, or use se="auto".'
            )
        begins[:, 0] = True
        first.append(begins.ravel())
    return Segments(shapes, np.concatenate(first))
