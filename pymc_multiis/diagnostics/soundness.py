"""Whether draws are what they seem: each one a step of a chain that has the stated posterior."""

from collections.abc import Collection
from itertools import combinations

import numpy as np
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.runs.fits import attributes, names_in, statistic
from pymc_multiis.runs.tables import METHOD
from pymc_multiis.thresholds import FEW_DIVERGENCES, MAX_DIVERGENT_SHARE, MAX_RECURRING_SHARE

# The names under which other software stores weights, and marks an approximation.
_WEIGHTS = (".log_weight", "log_weight", "log_weights", "importance_weight", "importance_weights")
_APPROXIMATE_GROUPS = {"fit", "optimizer_result", "pathfinder"}
_APPROXIMATE_COLUMNS = {"log_g__", "log_q__", "lp_approx__"}


def too_divergent(diverged: Array | None) -> bool:
    """Say whether a run diverges so often that it may have missed part of the posterior."""
    count = 0 if diverged is None else diverged.sum()
    return diverged is not None and count > max(
        MAX_DIVERGENT_SHARE * diverged.size, FEW_DIVERGENCES
    )


def repeats_itself(series: Array) -> bool:
    """Say whether finite `series` (series, chains, draws) holds a chain twice, or a resample."""
    # One irrational combination of the series identifies a draw.
    mixed = np.einsum("i,ijk->jk", np.sqrt(np.arange(2, len(series) + 2)), series)
    # A rejected move repeats a draw at once, which the standard errors allow for.
    moves = np.ones(mixed.shape, bool)
    np.not_equal(mixed[:, 1:], mixed[:, :-1], out=moves[:, 1:])
    moved = np.sort(mixed[moves])
    if not (again := moved[1:] == moved[:-1]).any():
        return False
    moving = mixed[moves.sum(axis=1) > 21]
    if any(np.array_equal(a, b) for a, b in combinations(moving, 2)):
        return True
    # Of the distinct values, the share that come more than once.
    recurring = (again[:1].sum() + (again[1:] > again[:-1]).sum()) / (len(moved) - again.sum())
    return bool(recurring > MAX_RECURRING_SHARE) and any(map(_is_continuous, series))


def _is_continuous(values: Array) -> bool:
    """Tell real numbers from whole or rounded ones, which recur by chance."""
    gaps = np.diff(np.unique(values))
    return len(gaps) > 20 and bool(np.median(gaps) > 20 * gaps.min()) and bool((values % 1).any())


def has_weights(fit: xr.DataTree, modelled: Collection[str]) -> bool:
    """Say whether the draws come with unequal weights. A model explains the `modelled` names."""
    suspects = {*_WEIGHTS, "weight", "weights"} - set(modelled)
    held = [(g, n) for g in ("posterior", "sample_stats") for n in suspects & {*names_in(fit, g)}]
    for group, name in held:
        found = statistic(fit, name, group)
        if found is not None and found.ndim == 2 and np.ptp(values := found.values.astype(float)):
            # A parameter may well be called "weight", but its draws do not add up to one.
            totals = [values.sum(), values.mean(), values[0].sum()]
            if group == "sample_stats" or name in _WEIGHTS or np.isclose(totals, 1).any():
                return True
    return False


def is_approximate(fit: xr.DataTree) -> bool:
    """Say whether a fit shows that its draws are from a variational or Laplace approximation."""
    attrs = attributes(fit, "posterior")
    from_pymc = attrs.get("inference_library") == "pymc" or "modeling_interface" in attrs
    statistics = "sample_stats" in fit.children and len(fit["sample_stats"].data_vars)
    sampled = statistics or {"sampling_time", "tuning_steps"} & set(attrs)
    return bool(
        (from_pymc and not sampled)
        or attrs.get(METHOD, "sample") not in ("sample", "generate_quantities")
        or _APPROXIMATE_GROUPS & set(fit.children)
        or _APPROXIMATE_COLUMNS & set(names_in(fit, "posterior"))
    )
