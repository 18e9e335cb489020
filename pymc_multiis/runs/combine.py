"""Runs from fits that already exist.

`combine` reads the user's fits and finds their points. `assemble` then checks the fits and writes
the runs tree, for the fits that `sample` makes too.
"""

import inspect
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from pymc_multiis import compat
from pymc_multiis.core.agreement import swapped
from pymc_multiis.core.stages import Stage
from pymc_multiis.exceptions import RunWarning, warn
from pymc_multiis.model import find_source, taken_by
from pymc_multiis.model.base import Density, Effects, Layout, LogDensity, ModelLike, check_effect
from pymc_multiis.points.parsing import PointsLike, parse_points
from pymc_multiis.points.points import Points
from pymc_multiis.runs import checks
from pymc_multiis.runs.adopt import adopt, provenance
from pymc_multiis.runs.fits import constants, posterior_of, read_fit
from pymc_multiis.runs.runs import Runs, holds_runs, point_of
from pymc_multiis.text import label

# A hyperparameter's effect on the density is sought among this many draws. The effect may show only
# in a tail, so a handful would not do, and all draws would be slow.
_EFFECT_PROBES = 2000


def combine(
    fits: Sequence[object],
    skeleton: PointsLike | None = None,
    *,
    model: ModelLike = None,
    log_density: LogDensity | None = None,
) -> xr.DataTree:
    """Make runs from fits that you already have.

    Each fit is checked, as far as it allows, to come from its stated point of this model.

    Parameters
    ----------
    fits : sequence
        One per skeleton point: an InferenceData, a DataTree, a netCDF path, a DataFrame of draws,
        a list of CmdStan's CSV files, or a mapping of arrays (chain, draw, ...). Runs made earlier
        stand for all their fits. A point may repeat.
    skeleton : mapping, list of mappings or DataFrame, optional
        The point of each fit. A mapping from names to values is their product, with the last name
        varying fastest. By default the points are read from the fits' ``constant_data``.
    model : pymc.Model or callable, optional
        The model, a Bambi model, or a function from hyperparameters to one.
        Defaults to the enclosing context.
    log_density : callable, optional
        In place of a model, ``log_density(draws, **hyperparameters) -> array (n,)``. `draws` maps
        each variable to an array of n draws. Terms free of the hyperparameters may be left out.

    Returns
    -------
    xarray.DataTree
        The runs: one child per fit, with its point and its log density at every skeleton point.

    Examples
    --------
    >>> pmi.combine([runs, pmi.combine([fit], {"mu__sigma": 5}, model=model)], model=model)
    """
    trees, effects = _read_all(fits)
    source = find_source(model, log_density, provenance(trees))
    function = log_density if source is None else source.function
    if skeleton is None:
        points = _recorded_points(trees, function, None)
    else:
        points = parse_points(skeleton, "skeleton", taken_by(model, log_density))
    if len(points) != len(trees):
        raise ValueError(
            f"There are {len(trees)} fits for {len(points)} skeleton points. A mapping is the "
            "product of its values; for other points, give a list of mappings."
        )
    if skeleton is None and source is not None:
        # Only the model knows in which order it wants the elements of an array.
        points = _recorded_points(trees, function, source.density(list(points)).layout())
    trees, density = adopt(trees, points, source, log_density)
    return assemble(trees, points, density, effects)


def assemble(
    fits: list[xr.DataTree],
    skeleton: Points,
    density: Density,
    known: Effects | None = None,
    *,
    sampled_here: bool = False,
) -> xr.DataTree:
    """Check `fits` against the density and each other, and write their runs tree.

    `known` holds what earlier runs recorded of the hyperparameters' effects, which a bare log
    density cannot tell. `sampled_here` skips the check that the fits are in the skeleton's order.
    """
    layout, points = density.layout(), list(skeleton)
    effects = density.effects(points) if layout else Effects((known or Effects()).deterministics)
    runs = Runs(fits, skeleton, effects, layout)
    if layout is None and len({frozenset(posterior_of(fit, "A fit")) for fit in fits}) > 1:
        odd = {name for fit in fits for name in posterior_of(fit, "A fit")} - set(runs.draws)
        raise ValueError(
            f"The fits differ in their variables: only some have {sorted(map(str, odd))}. Give "
            "fits of one model, or drop those variables."
        )
    probes = runs.draws.take(runs.draws.spread(_EFFECT_PROBES))
    checks.check_stated_points(runs)
    if layout is None or not any("observed values" in text for text in effects.doubtful):
        checks.check_same_observations(runs)
    density.check_domain(points)
    tree = runs.tree(density, checks.check_against_model(runs, density, sampler=True))
    check_effect(density, points, probes)
    # Runs from `sample` cannot be out of order. Stuck chains may look as if they were, and the
    # verdict reports those later.
    pair = None if sampled_here else swapped(Stage.pool(Runs.read(tree).stored_matrices()))
    if pair is not None:
        first, second = (label(points[i]) for i in pair)
        raise ValueError(
            f"Fits {pair[0]} and {pair[1]} each suit the other's point ({first}; {second}) better "
            "than their own. Put the fits in the order of the skeleton, and check the density, "
            "and that the chains moved."
        )
    shared, _ = checks.shared_randomness([runs])
    if shared.any():
        warn(
            f"The fits at {skeleton.describe(shared)} seem to share a random seed, so they are not "
            "independent and standard errors may be too small. Give each fit its own seed.",
            RunWarning,
        )
    return tree


def _read_all(fits: object) -> tuple[list[xr.DataTree], Effects]:
    """Read one fit or several, unpacking runs into their fits. Also give those runs' effects."""
    if compat.as_tree(fits) is not None or isinstance(
        fits, str | os.PathLike | xr.Dataset | pd.DataFrame
    ):
        fits = [fits]
    if isinstance(fits, Mapping):
        raise TypeError("fits must be a list, in the order of the skeleton, not a mapping.")
    trees, effects = [], Effects()
    for tree in map(read_fit, cast(Iterable[object], fits)):
        if holds_runs(tree):
            runs = Runs.read(tree)
            trees += runs.fits
            effects = runs.effects
        else:
            trees.append(tree)
    if not trees:
        raise ValueError("There are no fits. Give at least one.")
    return trees, effects


def _recorded_points(fits: list[xr.DataTree], function: object, layout: Layout | None) -> Points:
    """Read each fit's point, when the user gave no skeleton.

    Earlier runs store their points. For other fits, a hyperparameter is a variable of
    ``constant_data`` that differs among the fits, or that is an argument of `function`.
    """
    known = [point_of(fit) for fit in fits if "hyperparameters" in fit.children]
    if len(known) == len(fits):
        return parse_points(known, "skeleton")
    stored = fits[0]["constant_data"].data_vars if "constant_data" in fits[0].children else {}
    values = {str(name): constants(fits, str(name), layout) for name in stored}
    values = {name: v for name, v in values.items() if all(x is not None for x in v)}
    wanted = set(known[0]) if known else set()
    if callable(function):
        wanted |= set(inspect.signature(function).parameters)
    names = [
        name
        for name, found in values.items()
        if name in wanted or not all(np.array_equal(x, found[0]) for x in found)  # type: ignore[arg-type]
    ]
    if not names:
        raise ValueError(
            "The fits' constant_data does not show which hyperparameters they were made with. "
            "Give the skeleton, as in pmi.combine(fits, {'tau': [1, 2, 4]})."
        )
    return parse_points([{n: values[n][i] for n in names} for i in range(len(fits))], "skeleton")
