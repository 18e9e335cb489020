"""The faults of a set of runs: each one's own, and those that only a pair of runs can show.

With separate stages there are two runs at each skeleton point, and a fault of either counts. So the
arguments have one entry for each stage's set of runs.
"""

from collections.abc import Sequence

import numpy as np

from pymc_multiis import thresholds
from pymc_multiis.core import agreement
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.stages import Stage
from pymc_multiis.diagnostics import causes
from pymc_multiis.diagnostics.causes import Cause
from pymc_multiis.diagnostics.health import Health
from pymc_multiis.runs import checks
from pymc_multiis.runs.runs import Runs


def _having(healths: Sequence[Sequence[Health]], *faults: Cause) -> Array:
    found = [[not health.faults.isdisjoint(faults) for health in part] for part in healths]
    return np.asarray(np.any(found, axis=0))


def well_mixed(healths: Sequence[Sequence[Health]]) -> Array:
    """Say which runs mix well. Others disagree with their neighbours for that reason alone."""
    return ~_having(healths, *(fault for fault in causes.OWN_FAULTS if fault != causes.DIVERGENT))


def find_faults(
    parts: Sequence[Runs], stages: Sequence[Stage], healths: Sequence[Sequence[Health]]
) -> dict[Cause, Array]:
    """Say which runs have each of `causes.RUN_FAULTS`."""
    faults = {fault: _having(healths, fault) for fault in causes.OWN_FAULTS}

    skeleton, sizes = parts[0].skeleton, stages[0].sizes
    slow = faults[causes.TOO_SHORT] | faults[causes.UNCONVERGED]
    for i in np.flatnonzero(slow):
        here = skeleton.matches(skeleton[i])
        if sizes[here & ~slow].sum() >= thresholds.OUTWEIGHS * sizes[here & slow].sum():
            faults[causes.TOO_SHORT][i] = faults[causes.UNCONVERGED][i] = False

    scores = [agreement.disagreement(stage, well_mixed(healths))[:, 0] for stage in stages]
    faults[causes.AT_ODDS] = np.max(scores, axis=0) > thresholds.MAX_DISAGREEMENT
    correlation = checks.shared_randomness(list(parts))[1].reshape(len(parts), -1).max(axis=0)
    faults[causes.NOT_INDEPENDENT] = correlation > thresholds.MAX_CORRELATION_OF_RUNS
    return faults
