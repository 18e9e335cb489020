"""Fits that were not made for reweighting: recovering what their models need and they lack.

The density can be evaluated only if a fit holds every free variable of the model. Bambi, in
particular, drops the offsets of non-centred effects, and stores an uncentred intercept. `combine`
and `open_runs` call `adopt` to repair such fits before checking them.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import optimize

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import attempt
from pymc_multiis.model import make_density
from pymc_multiis.model.base import Centring, Density, Draws, Effects, LogDensity, Point, Provenance
from pymc_multiis.points.points import Points
from pymc_multiis.runs import checks
from pymc_multiis.runs.fits import SAMPLE_DIMS, labelled_data, whole_posterior
from pymc_multiis.runs.runs import Runs
from pymc_multiis.runs.tables import METHOD

if TYPE_CHECKING:
    from pymc_multiis.model.checked import CheckedDensity
    from pymc_multiis.model.source import Source

# The attribute of a fit that keeps the means found by `_hidden_centring`, for later analyses.
_CENTRING = "multiis_centring"
# The relative error of a sum of numbers that were written with six significant figures.
_ROUNDING = 1e-3


def provenance(fits: Sequence[xr.DataTree]) -> Provenance:
    """Read which variables `fits` store, and any centring of predictors that was found before."""
    stored = frozenset(str(name) for fit in fits for name in whole_posterior(fit).data_vars)
    noted = (fit.attrs[_CENTRING] for fit in fits if _CENTRING in fit.attrs)
    return Provenance(stored, json.loads(next(noted, "{}")))


def adopt(
    fits: Sequence[xr.DataTree],
    skeleton: Points,
    source: "Source | None",
    log_density: LogDensity | None,
) -> tuple[list[xr.DataTree], Density]:
    """Make the density of `fits`, and give copies of them that hold every free variable."""
    points = list(skeleton)
    if source is None:
        return list(fits), make_density(None, log_density, points)
    density = source.density(points)
    whole = [_uncentred(fit, density, point) for fit, point in zip(fits, points, strict=True)]
    whole = [_completed(fit, density, point) for fit, point in zip(whole, points, strict=True)]
    whole = [_unrounded(fit, density, p) for fit, p in zip(whole, points, strict=True)]
    whole = [_without_predictions(fit, density, p) for fit, p in zip(whole, points, strict=True)]
    if centring := _hidden_centring(whole[0], density, points[0]):
        source = type(source)(source.given, replace(source.provenance, centring=centring))
        density = source.density(points)
        whole = [_completed(fit, density, p).copy() for fit, p in zip(whole, points, strict=True)]
        for fit in whole:
            fit.attrs[_CENTRING] = json.dumps(centring)
    if source.restores_data:
        for fit, point in zip(whole, points, strict=True):
            checks.check_restored_data(fit, density, point)
    return whole, density


def _uncentred(fit: xr.DataTree, density: Density, point: Point) -> xr.DataTree:
    """Uncentre the intercepts of a fit that a sampler drew straight from Bambi's PyMC model.

    Otherwise Bambi's own `fit` has done that, and has named itself in the attributes.
    """
    layout, posterior = density.layout(), whole_posterior(fit)
    assert layout is not None
    if "modeling_interface" in posterior.attrs or "inference_library" not in posterior.attrs:
        return fit
    lacking = (layout.helpers & set(layout.shapes)) - set(posterior.data_vars)
    names = {n: f"{n}_centered" for n in posterior.data_vars if f"{n}_centered" in lacking}
    if not names:
        return fit
    posterior = posterior.rename_vars(names)
    renamed = fit.assign(posterior=xr.DataTree(posterior))
    run = Runs([renamed], Points.of([point]), Effects(), layout)
    for name, values in density.deterministics([*map(str, names)], point, run.draws).items():
        centred = run.posteriors[0][names[name]]
        shifted = centred.copy(data=values.reshape(centred.shape))
        posterior[name] = _like(shifted, run.posteriors[0], posterior)
    return fit.assign(posterior=xr.DataTree(posterior))


def _completed(fit: xr.DataTree, density: "CheckedDensity", point: Point) -> xr.DataTree:
    """Recover missing free variables from stored Deterministics that are linear in them.

    For example, ``z`` follows from ``theta = mu + tau * z``. A Deterministic is used once it has
    just one unknown, so recovering one variable may make another recoverable. A variable that
    cannot be recovered stays missing, and `aligned_posteriors` reports it.
    """
    layout = density.layout()
    assert layout is not None
    posterior = whole_posterior(fit)
    present = {name: shape for name, shape in layout.shapes.items() if name in posterior}
    missing = {name: shape for name, shape in layout.shapes.items() if name not in present}
    if not missing or not present:
        return fit
    run = Runs([fit], Points.of([point]), Effects(), replace(layout, shapes=present))
    arrays = dict(run.draws) | {n: np.ones((run.draws.size, *s)) for n, s in missing.items()}
    uses = {
        name: density.setting(point).uses(name) for name in layout.deterministics if name in arrays
    }
    for _ in range(len(missing)):
        for name, used in uses.items():
            if len(unknown := used & missing.keys()) == 1:
                (free,) = unknown
                if (values := _solved(density, point, arrays, name, free)) is not None:
                    arrays[free] = values
                    like = labelled_data({free: values[0]}, layout)[free]
                    shaped = values.reshape(*run.shapes[0], *missing.pop(free))
                    ordered = xr.DataArray(shaped, like.coords, (*SAMPLE_DIMS, *like.dims))
                    posterior[free] = _like(ordered, run.posteriors[0], posterior)
    fit = fit.copy()
    fit["posterior"] = xr.DataTree(posterior)
    return fit


def _without_predictions(fit: xr.DataTree, density: Density, point: Point) -> xr.DataTree:
    """Drop the predictions that are stored under the names of the model's Deterministics.

    Bambi's `predict` stores parameters for new data so. A Deterministic of an observed variable may
    have been computed from random draws of it, and not from the data.
    """
    layout, posterior = density.layout(), whole_posterior(fit)
    assert layout is not None
    suspects = layout.helpers | layout.predictions
    names = [name for name in layout.deterministics if name in suspects and name in posterior]
    if not names:
        return fit
    draws = Runs([fit], Points.of([point]), Effects(), layout).draws
    other = list(checks.differing(density, names, point, draws.take(draws.spread(4))))
    unused = {dim for name in other for dim in posterior[name].dims}
    posterior = posterior.drop_vars(other)
    unused -= {dim for values in posterior.data_vars.values() for dim in values.dims}
    return fit.assign(posterior=xr.DataTree(posterior.drop_dims(unused, errors="ignore")))


def _unrounded(fit: xr.DataTree, density: "CheckedDensity", point: Point) -> xr.DataTree:
    """Restore the constraints, such as a sum of zero, that a table's rounding has broken.

    Passing through a variable's transform and back does that. Larger changes are not made.
    """
    layout, posterior = density.layout(), whole_posterior(fit)
    assert layout is not None
    if METHOD not in posterior.attrs or not set(layout.shapes) <= set(posterior.data_vars):
        return fit
    from pymc_multiis.model.space import Space

    run, space = Runs([fit], Points.of([point]), Effects(), layout), Space.of(density)
    draws = run.draws

    def through() -> Draws:
        return space.backward(point, space.forward(point, draws), draws)[0]

    exact = attempt("restoring rounded constraints", through) if space.names else None
    for name in space.names if exact is not None else ():
        assert exact is not None
        with np.errstate(invalid="ignore"):
            change = np.abs(exact[name] - draws[name]).max() / np.abs(draws[name]).max()
        if 1e-12 < change < _ROUNDING:
            ordered = run.posteriors[0][name]
            restored = ordered.copy(data=exact[name].reshape(ordered.shape))
            posterior[name] = _like(restored, run.posteriors[0], posterior)
    return fit.assign(posterior=xr.DataTree(posterior))


def _like(values: xr.DataArray, arranged: xr.Dataset, posterior: xr.Dataset) -> xr.DataArray:
    """Put `values`, which are in the order of `arranged`, in that of `posterior`."""
    shared = [dim for dim in values.dims[2:] if dim in posterior.indexes]
    order = {dim: arranged.indexes[dim].get_indexer_for(posterior.indexes[dim]) for dim in shared}
    moved = {d: i for d, i in order.items() if not arranged.indexes[d].equals(posterior.indexes[d])}
    return values.drop_vars(shared, errors="ignore").isel(moved)


def _solved(
    density: Density, point: Point, arrays: dict[str, Array], name: str, free: str
) -> Array | None:
    """Solve the Deterministic `name` for the variable `free`, element by element.

    The line through the Deterministic's values at 0 and 1 gives the solution. The result is None if
    the Deterministic is not linear and elementwise in that variable.
    """
    stored, shape = arrays[name], arrays[free].shape

    def at(values: Array) -> Array:
        return density.deterministics([name], point, Draws(arrays | {free: values}))[name]

    if stored.size != arrays[free].size or (start := at(np.zeros(shape))).shape != stored.shape:
        return None
    with np.errstate(all="ignore"):
        values = ((stored - start) / (at(np.ones(shape)) - start)).reshape(shape)
        # Any two points lie on a line. A third checks linearity, which makes the solution unique.
        linear = np.allclose(at(2 * values) - stored, stored - start, rtol=1e-6, atol=1e-9)
    return values if linear and np.allclose(at(values), stored, rtol=1e-6, atol=1e-9) else None


def _hidden_centring(fit: xr.DataTree, density: "CheckedDensity", point: Point) -> Centring:
    """Find the means that Bambi subtracted from its predictors, given only its PyMC model.

    Bambi samples the intercept for centred predictors, but stores the intercept for the original
    ones. The two differ by the predictors' means times the coefficients. Only the right means
    reproduce the log density that the sampler stored, so least squares finds them. The result is
    empty if the fit is not Bambi's, or already agrees with the model.
    """
    layout = density.layout()
    assert layout is not None
    posterior, stored = whole_posterior(fit), checks.sampler_density(fit)
    intercepts = [n for n, shape in layout.shapes.items() if n.endswith("Intercept") and not shape]
    if posterior.attrs.get("modeling_interface") != "bambi" or not intercepts or stored is None:
        return {}
    run = Runs([fit], Points.of([point]), Effects(), layout)
    if checks.sampler_agrees(run, density):
        return {}
    at = density.setting(point)
    real = [rv.name for rv in at.model.free_RVs if at.model.rvs_to_transforms[rv] is None]
    names = [name for name in real if name not in intercepts and "|" not in name]
    if not names:
        return {}
    slopes = np.hstack([run.draws[name].reshape(run.draws.size, -1) for name in names])
    # Several draws for each unknown mean keep the least squares problem well determined.
    index = run.draws.spread(40 + 4 * slopes.shape[1] * len(intercepts))
    probes = run.draws.take(index)
    natural, whole = (density.joint(point, probes, jacobian) for jacobian in (False, True))
    if natural is None or whole is None:
        return {}
    target = stored[index] - (whole - natural)

    def gaps(means: Array) -> Array:
        shifts = means.reshape(len(intercepts), -1) @ slopes[index].T
        moved = {name: probes[name] + shift for name, shift in zip(intercepts, shifts, strict=True)}
        gap = density.whole([point], Draws(dict(probes) | moved, genuine=False))[0] - target
        return np.asarray(gap - gap.mean())

    # A centred intercept is nearly uncorrelated with the coefficients, which gives a start.
    values = np.column_stack([run.draws[name] for name in intercepts])
    start = -np.linalg.lstsq(slopes - slopes.mean(axis=0), values - values.mean(axis=0))[0].T
    means = optimize.least_squares(gaps, start.ravel(), x_scale="jac", xtol=1e-12).x
    ends = np.cumsum([run.draws[name][0].size for name in names])[:-1]
    return {
        intercept: {name: m.tolist() for name, m in zip(names, np.split(row, ends), strict=True)}
        for intercept, row in zip(intercepts, means.reshape(start.shape), strict=True)
    }
