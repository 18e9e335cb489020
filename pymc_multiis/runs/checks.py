"""Whether fits really come from the model and the points that they are said to.

Importance weights divide by the density that produced the draws. With the wrong density, the
estimates are wrong while the weights may look healthy. So the model is compared with all that a fit
records: its data, its Deterministics and its sampler's log density. The checks run when runs are
made, and again when they are opened with a model.
"""

import contextlib
import json
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_multiis.core.agreement import in_step
from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import Density, Draws, Effects, Point
from pymc_multiis.points.points import Points
from pymc_multiis.runs.fits import arrange, arrange_like, attributes, constants, statistic
from pymc_multiis.runs.runs import Runs
from pymc_multiis.text import label

# The attributes in which `sample` records a run's transforms and bounds, and its random seed.
BOUNDS, SEED = "multiis_bounds", "multiis_seed"
# Densities are compared at this many draws of a run. A wrong model differs at nearly every draw,
# so a few are enough, and they keep the check cheap.
_PROBES = 12
# Runs are compared for a shared seed in this many scalars, since a seed affects all of them alike.
_SERIES = 6
# These statistics show a step method besides NUTS. That step may have moved the draw after the log
# density was stored.
_COMPOUND = {"accept", "accepted", "scaling", "p_jump", "nstep_in", "lambda", "variable_inclusion"}
_REWRITTEN = (
    "The fit's own record may be of other data, since extend_inferencedata=True overwrites it. If "
    "so, delete its groups constant_data and observed_data, and predict with predictions=True."
)


def _same(a: ArrayLike, b: ArrayLike, rtol: float = 1e-6) -> bool:
    """Compare two arrays, flattened. Masked values and NaN are equal to each other."""
    a, b = (np.ma.filled(np.ma.asarray(x, float), np.nan).ravel() for x in (a, b))
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=rtol, atol=0, equal_nan=True))


def _group(fit: xr.DataTree, name: str) -> xr.Dataset:
    return fit[name].to_dataset() if name in fit.children else xr.Dataset()


def check_stated_points(runs: Runs) -> None:
    """Compare the skeleton with the values that each fit recorded."""
    for name, values in runs.skeleton.values.items():
        if values.dtype == object:
            continue
        found = constants(runs.fits, name, runs.layout)
        for i, (recorded, value) in enumerate(zip(found, values, strict=True)):
            if recorded is not None and not _same(recorded, value):
                raise ValueError(
                    f"Fit {i} was made with {label({name: recorded})}, but the skeleton says "
                    f"{label({name: value})}. Put the fits in the order of the skeleton."
                )


def check_same_observations(runs: Runs) -> None:
    """Compare the observed data of all fits that store it."""
    groups = {i: _group(fit, "observed_data") for i, fit in enumerate(runs.fits)}
    stored = [(i, group) for i, group in groups.items() if group.data_vars]
    for i, group in stored[1:]:
        j, first = stored[0]
        group = arrange_like(group, first)
        for name in {*first.data_vars, *group.data_vars}:
            if name not in first or name not in group or not _same(first[name], group[name], 1e-7):
                raise ValueError(
                    f"Fits {j} and {i} differ in the observed data {name!r}. Bayes factors "
                    "compare priors on the same data: refit one of them."
                )


def check_against_model(runs: Runs, density: Density, sampler: bool) -> list[Array | None]:
    """Compare each fit with the model at its point, and with the `sampler`'s density if asked.

    Returns the model's joint log density at a few draws of each run, and NaN at the others. The
    runs store those values, so that a later change to any factor of the model is noticed.
    """
    layout = density.layout()
    if layout is None:
        return [None] * len(runs)
    joints: list[Array | None] = []
    earlier = runs.statistics("joint", "log_density")
    for i, point in enumerate(runs.skeleton):
        where = f"run {i} ({label(point)})"
        _check_data(runs.take([i]), density, where)
        own = runs.draws.take(runs.slices[i])
        known = np.full(own.size, np.nan) if (old := earlier[i]) is None else old.ravel()
        index = np.flatnonzero(~np.isnan(known))
        probes = own.take(index := index if len(index) else own.spread(_PROBES))
        joint = density.joint(point, probes)
        if joint is not None and _differ(joint, known[index]):
            raise ValueError(
                f"This model is not the one that made {where}: its density differs there. Use "
                "the model that was sampled, or sample this one."
            )
        bounds = runs.fits[i].attrs.get(BOUNDS)
        if bounds is not None and bounds != density.bounds(point):
            raise ValueError(
                f"This model is not the one that made {where}: its transforms or bounds differ. "
                "Use the model that was sampled, or sample this one."
            )
        if joint is not None and not np.isfinite(joint).any():
            raise ValueError(
                f"The draws of {where} are impossible under this model. Use the model that was "
                "sampled, or sample this one."
            )
        if sampler and not sampler_agrees(runs.take([i]), density):
            raise ValueError(
                f"The sampler's stored density in {where} is not this model's at that point. Use "
                "the model and data that were sampled, or state each fit's point, in order, as in "
                "pmi.combine([fit], {'scale': 0.3}). If both are right, PyTensor compiled the "
                "model wrongly, as its linker 'vm' can: sample again with its default linker. "
                "PyMC 5 can also overflow on a whole number in a prior: write 25.0 for 25."
            )
        name = next(differing(density, layout.deterministics, point, probes), None)
        if name is not None:
            raise ValueError(
                f"The Deterministic {name!r} of this model differs from the one stored in {where}. "
                "Use the model that was sampled, and check the order of the fits."
            )
        known = np.full(own.size, np.nan)
        known[index] = joint
        joints.append(None if joint is None else known.reshape(runs.shapes[i]))
    return joints


def _slack(values: Array) -> Array:
    """Give the tolerance for a stored log density, which may be in single precision."""
    return np.asarray(1e-4 + 1e-6 * np.abs(np.nan_to_num(values, posinf=0, neginf=0)))


def _differ(ours: Array, known: Array) -> bool:
    """Say whether two log densities differ at any draw where `known` is not NaN."""
    with np.errstate(invalid="ignore"):
        return bool((np.abs(ours - known) > _slack(ours)).any())


def _check_data(run: Runs, density: Density, where: str) -> None:
    """Refuse a model whose observed or constant data differ from those that one fit stores."""
    assert run.layout is not None
    fit = run.fits[0]
    for group, values in density.data_at(run.skeleton[0]).items():
        stored = arrange(_group(fit, group), run.layout.dims, run.layout.coords)
        for name, value in values.items():
            if name in stored and not _same(stored[name].values, value, 1e-7):
                if _is_rewritten(fit) and sampler_agrees(run, density, unknown=False):
                    return
                raise ValueError(
                    f"The model's data {name!r} differs from that of {where}. Restore the data "
                    "that was sampled, or name it in the skeleton if it is a hyperparameter."
                    + (f" {_REWRITTEN}" if _is_rewritten(fit) else "")
                )


def _is_rewritten(fit: xr.DataTree) -> bool:
    """Say whether a fit's data were stored with its predictions, and so may not be those fitted.

    PyMC 6 replaces them when it extends a fit. Only the sampler's density can then tell.
    """
    made = {
        name: str(attributes(fit, name).get("created_at", ""))
        for name in ("posterior_predictive", "observed_data", "constant_data")
        if name in fit.children
    }
    predicted = made.pop("posterior_predictive", "")
    return bool(predicted) and any(time >= predicted for time in made.values())


def check_restored_data(fit: xr.DataTree, density: Density, point: Point) -> None:
    """Refuse a `density` with the data that `fit` records, unless those are the fitted ones."""
    if _is_rewritten(fit):
        run = Runs([fit], Points.of([point]), Effects(), density.layout())
        if not sampler_agrees(run, density, unknown=False):
            raise ValueError(
                "The fit and its model hold different data. Put the data that was sampled in the "
                f"pm.Model, and give that itself as model=. {_REWRITTEN}"
            )


def sampler_density(fit: xr.DataTree) -> Array | None:
    """Take the sampler's log density of each draw, or None if it is absent or may be stale."""
    found = next((v for name in ("lp", "logp") if (v := statistic(fit, name)) is not None), None)
    compound = _COMPOUND & set(_group(fit, "sample_stats").data_vars)
    return None if found is None or found.ndim != 2 or compound else found.values.ravel()


def sampler_agrees(run: Runs, density: Density, unknown: bool = True) -> bool:
    """Say whether the log density that one run's sampler stored is the model's.

    The two may differ by a constant, so the test is on the median absolute deviation of their
    difference. A run that allows no comparison gets the answer `unknown`.
    """
    stored = sampler_density(run.fits[0])
    if stored is None or run.layout is None or run.layout.discrete:
        return unknown
    index = run.draws.spread(_PROBES)
    ours, theirs = density.joint(run.skeleton[0], run.draws.take(index), True), stored[index]
    if ours is None or not np.isfinite(theirs).all():
        return unknown
    # Samplers drop constants, and some store the negative. NaN counts as far off.
    with np.errstate(invalid="ignore"):
        gaps = [
            np.nan_to_num(gap, nan=np.inf, posinf=np.inf) for gap in (ours - theirs, ours + theirs)
        ]
        spreads = [np.median(np.abs(gap - np.median(gap))) for gap in gaps]
    return any(spread <= 3 * np.median(_slack(theirs)) for spread in spreads)


def differing(density: Density, names: list[str], point: Point, probes: Draws) -> Iterator[str]:
    """Yield the stored Deterministics that are not the model's."""
    names = [name for name in names if name in probes]
    recomputed: dict[str, Array] = {}
    for group in (names, *([name] for name in names)):
        # A Deterministic that draws random numbers cannot be recomputed. If the whole group fails
        # for that reason, the names are tried one by one.
        with contextlib.suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            recomputed |= density.deterministics(group, point, probes) if group else {}
        if len(recomputed) == len(names):
            break
    for name, value in recomputed.items():
        stored = np.asarray(probes[name], float)
        scale = np.abs(stored[np.isfinite(stored)]).max(initial=0)
        if value.shape != stored.shape or (np.abs(value - stored) > 1e-3 * scale + 1e-9).any():
            yield name


def _mismatch(new: Array, old: Array, own: int) -> Array:
    """Say where two log densities (chain, draw, k) of a run disagree.

    Each is taken relative to its column `own`, the run's own point, which cancels any term that is
    free of the hyperparameters.
    """
    slack = _slack(old) + _slack(new) + _slack(old[..., [own]]) + _slack(new[..., [own]])
    with np.errstate(invalid="ignore"):
        ratios = new - new[..., [own]], old - old[..., [own]]
        wrong = ~(np.abs(ratios[0] - ratios[1]) <= slack)
    # Far enough down, two ways to write one density underflow differently.
    return np.asarray(wrong & ~((np.isinf(new) | np.isinf(old)) & (np.fmax(*ratios) < -600)))


def check_same_density(runs: Runs, matrices: list[Array], density: Density) -> None:
    """Compare `matrices` with those that the runs store, up to a term common to all points."""
    for i, (new, old) in enumerate(zip(matrices, runs.stored_matrices(), strict=True)):
        if np.array_equal(new, old):
            continue
        wrong = _mismatch(new, old, i)
        if wrong.any():
            # Stored runs may lack the constants that are added to PyMC's density.
            added = [density.correction(point, runs.draws) for point in runs.skeleton]
            wrong = _mismatch(new - added, old, i)
        if wrong.any():
            j = int(np.argwhere(wrong)[0][-1])
            raise ValueError(
                f"This density is not the one that made the runs: it differs at "
                f"{label(runs.skeleton[j])} for the draws of run {i}. Use the same model or "
                "log_density, or rebuild the runs for this one with pmi.combine(runs, ...)."
            )


def shared_randomness(groups: list[Runs]) -> tuple[Array, Array]:
    """Say which runs share a seed with another, and how strongly their draws move together.

    The standard errors assume independent runs. A shared seed is seen in the fits' attributes, or
    in draws or energies that rise and fall together. The strength is each run's largest correlation
    with another run's moves, and is 0 where chance explains the correlation.
    """
    series, energies = [], []
    seeds = [seed_of(fit) for runs in groups for fit in runs.fits]
    for runs in groups:
        flat = [v.reshape(len(v), -1)[:, :2] for v in runs.draws.values()]
        values = np.hstack(flat, dtype=float)[:, :_SERIES].T
        series += [
            values[:, r].reshape(-1, *s) for r, s in zip(runs.slices, runs.shapes, strict=True)
        ]
        energies += runs.statistics("energy")
    strength = in_step(series).max(axis=1)
    shared = (strength > 0) | [seed is not None and seeds.count(seed) > 1 for seed in seeds]
    # PyMC draws momenta from a stream of their own, so energies stay in step when draws do not.
    if all(energy is not None and energy.ndim == 2 for energy in energies):
        shared |= in_step([np.asarray(energy)[None] for energy in energies]).max(axis=1) > 0
    return shared, strength


def seed_of(fit: xr.DataTree) -> str | int | None:
    """Read the seed that `sample` or nutpie recorded, if any."""
    settings = attributes(fit, "sample_stats").get("inference_library_settings", "{}")
    try:
        return fit.attrs.get(SEED) or json.loads(settings).get("settings", {}).get("seed")
    except (ValueError, AttributeError, TypeError):
        return None
