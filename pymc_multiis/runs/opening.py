"""Runs or an ordinary fit, with their density and a point for each run.

An analysis starts with `open_runs`. The user may sweep a hyperparameter that the fits never named,
such as ``mu__sigma``. The value that it had during sampling is then found here, from the fits' data
or from the model.
"""

import json
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pymc_multiis.model import find_source
from pymc_multiis.model.base import (
    AS_FITTED,
    SCENARIO,
    Density,
    LogDensity,
    ModelLike,
    Point,
    Prior,
    Scenario,
    expanded,
)
from pymc_multiis.model.function import defaults
from pymc_multiis.points.parsing import complete
from pymc_multiis.points.points import Points
from pymc_multiis.runs import checks
from pymc_multiis.runs.adopt import adopt, provenance
from pymc_multiis.runs.fits import attributes, constants
from pymc_multiis.runs.runs import UNKNOWN_POINT, Runs

if TYPE_CHECKING:
    from pymc_multiis.model.source import Source


def open_runs(
    given: object, typed: Sequence[Points], model: ModelLike, log_density: LogDensity | None
) -> tuple[Runs, Density]:
    """Read runs or a fit, and make their density.

    `typed` holds the points that the user gave, such as the grid and the baseline. Each run gets a
    value for every hyperparameter that those points name. An ordinary fit is checked against the
    model here, since it has not been through `combine`.
    """
    runs = Runs.read(given)
    source = find_source(model, log_density, provenance(runs.fits))
    skeleton = _skeleton(runs, typed, source, log_density)
    fits, density = adopt(runs.fits, skeleton, source, log_density)
    layout = density.layout()
    effects = density.effects(list(skeleton)) if runs.labels is None and layout else runs.effects
    runs = replace(runs, fits=fits, skeleton=skeleton, layout=layout, effects=effects)
    if runs.labels is None:
        checks.check_against_model(runs, density, sampler=True)
    return runs, density


def whole_grid(
    grid: Points, skeleton: Points, source: "Source | None", what: str = "grid"
) -> Points:
    """Give `grid` every hyperparameter of the runs. An error calls it `what`.

    A prior that it does not name stays as the model has it, if the first run has it so. A fit to
    which `refine` has added runs for one question therefore still serves any other.
    """
    left = [n for n, v in skeleton.values.items() if n not in grid.values and (v != v[0]).any()]
    left, first = [n for n in left if not any(n in expanded(point) for point in grid)], skeleton[0]
    kept = [n for n in left if isinstance(first[n], Scenario) and not first[n].changes]
    if source is not None:
        own = source.own_values([name for name in left if "__" in name], first)
        kept += [name for name, value in own.items() if np.all(value == first[name])]
    as_fitted = {name: skeleton.values[name][[0] * len(grid)] for name in kept}
    return complete(Points(grid.values | as_fitted), skeleton, what)


def _skeleton(
    runs: Runs, typed: Sequence[Points], source: "Source | None", log_density: LogDensity | None
) -> Points:
    """Extend the runs' points with the hyperparameters that only `typed` names.

    The value of each is read from the fits' ``constant_data``, or else is the model's own value, or
    the default of that argument of `log_density`.
    """
    ordinary = runs.skeleton is UNKNOWN_POINT
    wanted = {name: v for points in reversed(typed) for name, v in points.values.items()}
    wanted = {name: wanted[name] for points in typed for name in points.names}
    points: list[Point] = [{}] if ordinary else list(runs.skeleton)
    for point in points:
        point |= {n: _relabelled(v, wanted[n]) for n, v in point.items() if n in wanted}
        if SCENARIO in point and type(point[SCENARIO]) is str and SCENARIO in _saved(runs):
            raise ValueError(
                f"The scenario {point[SCENARIO]!r} of these runs has a prior that could not be "
                "saved with them. Give its changes again, among the scenarios of the grid."
            )
    new = [name for name in wanted if name not in points[0]]
    for name in new:
        if any(isinstance(value, Scenario) for value in wanted[name]):
            for point in points:
                point[name] = _relabelled(AS_FITTED, wanted[name])
            continue
        found = constants(runs.fits, name, None)
        if all(value is not None for value in found):
            if np.asarray(found[0]).ndim and source is not None and source.function is None:
                found = constants(runs.fits, name, source.layout())
            for point, value in zip(points, found, strict=True):
                point[name] = value
    if left := [name for name in new if name not in points[0]]:
        for point in points:
            own = (
                source.own_values(left, point, fitted=True)
                if source
                else defaults(log_density, left)
            )
            for name, value in own.items():
                # A scalar argument of a prior stands for every element of an array.
                if "__" in name and np.ndim(value) == 0 and wanted[name].ndim > 1:
                    value = np.full(wanted[name].shape[1:], value)
                point[name] = _relabelled(value, wanted[name])
    if ordinary and (unknown := [name for name in new if name not in points[0]]):
        name = unknown[0]
        raise ValueError(
            f"This fit does not show at which value of {name!r} it was made. If that is a free "
            f"variable, sweep its prior ('{name}__width'), or hold it fixed with pmi.sample. "
            f"Otherwise state the value, as in pmi.combine([fit], {{{name!r}: 1}}, ...)."
        )
    order = [
        name for name in (*(() if ordinary else runs.skeleton.names), *new) if name in points[0]
    ]
    return Points.of({name: point[name] for name in order} for point in points)


def _saved(runs: Runs) -> Collection[str]:
    """Name the hyperparameters that the runs were saved with as scenarios."""
    return list(json.loads(attributes(runs.fits[0], "hyperparameters").get("scenarios", "{}")))


def _relabelled(value: object, typed: np.ndarray) -> object:
    """Match a run's whole prior with the priors that the user `typed`. Other values pass through.

    A stored label takes the distribution that was typed for that label. The model's own prior takes
    the label that the user gave to it. If the user has used the default label of the model's own
    prior for another distribution, the run's label gets the suffix "(as fitted)".
    """
    priors = [prior for prior in typed if isinstance(prior, Prior)] if typed.dtype == object else []
    is_own = isinstance(value, Prior) and value.source is None
    same = (p for p in priors if (p.source is None if is_own else p == value))
    found = next(same, value) if isinstance(value, str) else value
    if is_own and found is value and value in priors:
        return type(value).of(f"{value} (as fitted)", None)
    return found
