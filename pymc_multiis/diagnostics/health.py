"""The health of each run on its own: how its chains mix, and what its sampler recorded."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_multiis import thresholds
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.mixing import diagnose
from pymc_multiis.diagnostics import causes, soundness
from pymc_multiis.runs.runs import Runs
from pymc_multiis.scheduler import map_on_threads

# Diagnosing more series than this would cost more than the sweep. Each variable keeps a share.
_MAX_SERIES = 400


@dataclass(frozen=True)
class Health:
    """The health of one run.

    Attributes
    ----------
    draws, divergences : int
    time, rhat : float
        The autocorrelation time and R-hat of its worst variable. The time is 0 if nothing moves.
    faults : frozenset of Cause
    """

    draws: int
    divergences: int
    time: float
    rhat: float
    faults: frozenset[causes.Cause]

    @property
    def ess(self) -> float:
        """The effective sample size of the slowest variable."""
        return self.draws / (self.time or self.draws)


def examine(runs: Runs) -> list[Health]:
    """Find the health of each run."""
    columns = _diagnosed_columns(runs)
    modelled = [*runs.layout.shapes, *runs.layout.deterministics] if runs.layout else []

    def one(i: int) -> Health:
        series = np.vstack([part[runs.slices[i]].T for part in columns], dtype=float)
        series = series[np.isfinite(series).all(axis=1)].reshape(-1, *runs.shapes[i])
        (chains, length), fit, diverged = runs.shapes[i], runs.fits[i], runs.diverged[i]
        # What is constant but for rounding has no mixing to speak of.
        spread, size = np.ptp(series, axis=(1, 2)), np.abs(series).max(axis=(1, 2))
        varying = series[spread > 1e-12 * size]
        mixing, stuck = diagnose(varying), _is_stuck(varying)
        time, rhat = float(mixing.time.max(initial=0)), float(mixing.rhat.max(initial=1))
        tests = {
            causes.STUCK: stuck,
            causes.DIVERGENT: soundness.too_divergent(diverged),
            causes.TOO_SHORT: not stuck and chains * length < thresholds.MIN_ESS * time,
            causes.UNCONVERGED: not stuck and rhat > _rhat_limit(chains, length, len(varying)),
            causes.REPEATED: soundness.repeats_itself(series),
            causes.WEIGHTED: soundness.has_weights(fit, modelled),
            causes.APPROXIMATE: soundness.is_approximate(fit),
        }
        faults = frozenset(cause for cause, failed in tests.items() if failed)
        divergences = 0 if diverged is None else int(diverged.sum())
        return Health(chains * length, divergences, time, rhat, faults)

    return map_on_threads(one, range(len(runs)))


def _diagnosed_columns(runs: Runs) -> list[Array]:
    """Flatten each variable to (draws, elements), and thin the large ones to `_MAX_SERIES`."""
    flat = [array.reshape(len(array), -1) for array in runs.draws.values()]
    widths = np.array([part.shape[1] for part in flat])
    totals = np.minimum.outer(np.arange(1, _MAX_SERIES + 1), widths).sum(axis=1)
    cap = max(1, int((totals <= _MAX_SERIES).sum()))
    return [part[:, :: -(-part.shape[1] // cap)] for part in flat if part.shape[1]]


def _is_stuck(series: Array) -> bool:
    """Say whether a chain never moves, in all of `series` (series, chains, draws) or a real one."""
    still = np.ptp(series, axis=2) == 0
    # A discrete variable, or one with a spike at zero, may rest there for a whole chain.
    return bool(still.all(axis=0).any()) or any(
        len(np.unique(series[i])) > 2 and (series[i, still[i]] % 1).any()
        for i in np.flatnonzero(still.any(axis=1))
    )


def _rhat_limit(chains: int, draws: int, series: int) -> float:
    """Find the R-hat that short, well-mixed chains exceed only rarely, if that is over the limit.

    The variance between the means of split chains is then a multiple of a chi-squared variable.
    """
    freedom = 2 * chains - 1
    between = special.chdtri(freedom, thresholds.RHAT_FALSE_ALARM / max(series, 1)) / freedom
    by_chance = np.sqrt(1 + (between - 1) * thresholds.GOOD_AUTOCORRELATION_TIME / (draws / 2))
    return max(thresholds.MAX_RHAT, float(by_chance))
