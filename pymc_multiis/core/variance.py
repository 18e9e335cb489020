"""The variance of a sum over each run: the only place where the SE method enters.

Every method cuts the chains into segments (batches, tours or single draws) and needs only the
sum of a series over each. Segments never straddle chains, and are centred on the mean of the whole
run, so that chains which disagree widen the error (replicated batch means).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import isqrt

import numpy as np
from scipy import fft, sparse

from pymc_multiis.core.arrays import Array, Shape, run_slices

# Batches this many autocorrelation times long leave a bias that the lugsail slightly overcorrects.
_TIMES_PER_BATCH = 3
# Fewer batches would leave the standard error itself too uncertain.
_MIN_BATCHES = 8
# The ratio of the long batches to the short ones that Vats and Flegal recommend.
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


@dataclass(frozen=True)
class Combination:
    """Many series, written as linear combinations of the series of r points.

    Each of q quantities has t terms, and each term has r columns. At point g, a term's columns are
    combined by `coefficients` (r, g). The terms are then combined by `factors` (s, q, t, g), in s
    ways. A variance is a quadratic form, so the combined series never have to be formed.
    """

    coefficients: Array
    factors: Array

    def squares(self, centred: Array) -> Array:
        """Sum the squares (s q g,) of the combinations of the columns `centred` (n, q t r)."""
        (rank, points), (_, count, terms, _) = self.coefficients.shape, self.factors.shape
        columns = centred.reshape(len(centred), count, terms * rank).swapaxes(0, 1)
        gram = (columns.mT @ columns).reshape(count, terms, rank, terms, rank).swapaxes(2, 3)
        forms = (gram.reshape(-1, rank**2) @ self._pairs).reshape(count, terms, terms, points)
        total = np.einsum("sqtg,qtug,squg->sqg", self.factors, forms, self.factors)
        return np.asarray(total.ravel().clip(0))

    @cached_property
    def _pairs(self) -> Array:
        """The product (r r, g) of each two coefficients."""
        return (self.coefficients[:, None] * self.coefficients).reshape(-1, self.factors.shape[3])


class Segments:
    """Stretches of the chains that begin where `first` is true, and are taken to be independent.

    This class itself serves the tours of a regenerating chain (Theorem 4), which are independent.

    Attributes
    ----------
    starts, lengths, run, share : ndarray (segments,)
        Each segment's first draw, its length, its run, and its share of that run's draws.
    by_run : sparse matrix (k, segments)
        Sums segments by run.
    scale : ndarray (k,)
        Corrects each run's sum of squares for the estimation of its mean.
    """

    def __init__(self, shapes: list[Shape], first: Array) -> None:
        self.shapes = shapes
        self.slices = run_slices(shapes)
        self.starts = np.flatnonzero(first)
        self.count = len(self.starts)
        self.lengths = np.diff(self.starts, append=len(first)).astype(float)
        self.run = np.searchsorted([run.stop for run in self.slices], self.starts, side="right")
        self.by_run = indicator(self.run, len(shapes)).tocsr()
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
        return np.asarray(sums - self.share[:, None] * (self.by_run @ sums)[self.run])

    def variance(self, sums: Array, combination: Combination | None = None) -> Array:
        """Estimate the variance of each run's total from `sums` (segments, m), giving (k, m).

        For independent segments, that is the sum of their centred squares. With a `combination`,
        the variances are those of its combinations of the m columns.
        """
        squares = []
        for start, stop in pairwise(self.by_run.indptr):
            own = sums[start:stop]
            centred = own - np.outer(self.share[start:stop], own.sum(axis=0))
            if combination is None:
                squares.append(np.einsum("ij,ij->j", centred, centred))
            else:
                squares.append(combination.squares(centred))
        return np.asarray(squares * self.scale[:, None])

    def covariance(self, sums: Array) -> Array:
        """Estimate the covariance (m, m) of the totals over all runs."""
        centred = self.centre(sums)
        return np.asarray((centred * self.scale[self.run, None]).T @ centred)


class Batches(Segments):
    """Plain batch means, the paper's estimator of a chain's asymptotic variance.

    With e batches whose sums are S, the variance of the run's total is
    ``e / (e - 1) * sum((S - mean(S))^2)``. Draws left over at the end of a chain form a shorter
    batch.
    """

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
    """Lugsail batch means, ``2 BM(b) - BM(b / 3)`` (Vats and Flegal, 2022).

    Batch means of length b underestimate the variance of a slow chain, and shorter ones do so more.
    The difference corrects that. The result is never taken to be less than ``BM(b)``.
    """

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
