"""The state of the runs themselves, whatever they are reweighted to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pymc_multiis.core.arrays import Array, Shape
from pymc_multiis.core.mixing import diagnose
from pymc_multiis.diagnostics import soundness
from pymc_multiis.runs.runs import Runs

MIN_ESS = 100
MAX_RHAT = 1.05
_GOOD_TIME = 3
# A short run stops mattering beside a sound one at its point that has this many times its draws.
OUTWEIGHS = 3
# Diagnosing more series than this would cost more than the sweep. Each variable keeps a share.
_MAX_SERIES = 400
# The fields of `Health` from `times` to `repeated`.
RunMixing = tuple[float, float, bool, float, bool]


@dataclass(frozen=True)
class Health:
    """For each run, the worst of its variables."""

    draws: Array
    times: Array
    rhat: Array
    stuck: Array
    rhat_limit: Array
    repeated: Array
    divergences: Array
    divergent: Array
    weighted: Array
    approximate: Array

    @classmethod
    def of(cls, runs: Runs, mixing: Iterable[RunMixing]) -> "Health":
        """Add what `runs` record to what `mixing_jobs` find."""
        named = [*runs.layout.shapes, *runs.layout.deterministics] if runs.layout else []
        columns = (
            np.prod(runs.shapes, axis=1),
            *zip(*mixing, strict=True),
            [0 if flags is None else int(flags.sum()) for flags in runs.diverged],
            list(map(soundness.too_divergent, runs.diverged)),
            [soundness.has_weights(fit, named) for fit in runs.fits],
            list(map(soundness.is_approximate, runs.fits)),
        )
        return cls(*map(np.array, columns))

    def take(self, index: Array) -> "Health":
        """Select some of the runs."""
        return Health(**{name: values[index] for name, values in vars(self).items()})

    @property
    def ess(self) -> Array:
        """The effective sample size of the slowest variable."""
        return np.asarray(self.draws / np.where(self.times > 0, self.times, self.draws))

    def faults(self) -> dict[str, Array]:
        """Say which runs have each fault."""
        return {
            "stuck": self.stuck,
            "divergent": self.divergent,
            "too short": ~self.stuck & (self.ess < MIN_ESS),
            "unconverged": ~self.stuck & (self.rhat > self.rhat_limit),
            "repeated": self.repeated,
            "weighted": self.weighted,
            "approximate": self.approximate,
        }


def mixing_jobs(runs: Runs) -> list[Callable[[], RunMixing]]:
    """Make, for each run, a function that sees how it mixes."""
    flat = [array.reshape(len(array), -1) for array in runs.draws.values()]
    widths = np.array([part.shape[1] for part in flat])
    totals = np.minimum.outer(np.arange(1, _MAX_SERIES + 1), widths).sum(axis=1)
    cap = max(1, int((totals <= _MAX_SERIES).sum()))
    flat = [part[:, :: -(-part.shape[1] // cap)] for part in flat if part.shape[1]]

    def one(run: slice, shape: Shape) -> RunMixing:
        series = np.empty((sum(part.shape[1] for part in flat), run.stop - run.start))
        np.concatenate([part[run].T for part in flat], out=series, casting="unsafe")
        series = _where(np.isfinite(series).all(axis=1), series).reshape(-1, *shape)
        return *_worst(series), soundness.repeats_itself(series)

    return [partial(one, *run) for run in zip(runs.slices, runs.shapes, strict=True)]


def _where(kept: Array, series: Array) -> Array:
    """Select some series. Most often all are kept, which needs no copy."""
    return series if kept.all() else series[kept]


def _worst(series: Array) -> tuple[float, float, bool, float]:
    """Find the longest time, the highest R-hat, whether a chain is stuck, and R-hat's limit."""
    low, high = series.min(axis=2), series.max(axis=2)
    # What is constant but for rounding has no mixing to speak of.
    varies = high.max(axis=1) - low.min(axis=1) > 1e-12 * np.maximum(high, -low).max(axis=1)
    series, still = _where(varies, series), (low == high)[varies]
    mixing = diagnose(series)
    # A discrete variable, or one with a spike at zero, may rest there for a whole chain.
    stuck = still.all(axis=0).any() or any(
        len(np.unique(series[i])) > 2 and (series[i, still[i]] % 1).any()
        for i in np.flatnonzero(still.any(axis=1))
    )
    limit = _rhat_limit(series.shape[1], series.shape[2], len(series))
    return mixing.time.max(initial=0), mixing.rhat.max(initial=1), bool(stuck), limit


def _rhat_limit(chains: int, draws: int, series: int) -> float:
    """Raise the limit where short, well-mixed chains would pass it by chance, one time in 1,000."""
    freedom = 2 * chains - 1
    between = special.chdtri(freedom, 1e-3 / max(series, 1)) / freedom
    return max(MAX_RHAT, float(np.sqrt(1 + (between - 1) * _GOOD_TIME / (draws / 2))))
