"""The model with some variables held at given values, as one more point for the fit's draws.

The held variables stay in the model, so that it has the fit's dimension, but nothing depends on
them any more. Each gets a proper prior that resembles its posterior, and so integrates to one.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.engine.problem import Problem
from pymc_multiis.model.base import Point, Prior, Scenario
from pymc_multiis.points.parsing import numbers
from pymc_multiis.text import choices, label

if TYPE_CHECKING:
    from pymc_multiis.model.graphs.probing import Probe
    from pymc_multiis.model.named import Handle

# The hyperparameter that tells the null from the fitted model.
GIVEN = "multiis_given"
# A little narrower than the posterior, the stand-in prior keeps the weights' tail light.
_NARROWER = 0.85
# An unconstrained value that every transform takes to an end of the support.
_END = 700.0


def null_of(problem: Problem, given: Mapping[str, object]) -> Scenario:
    """Make the scenario that holds variables or elements at the `given` values."""
    import pymc as pm

    from pymc_multiis.model.graphs.probing import Probe
    from pymc_multiis.model.graphs.rewriting import graph_work
    from pymc_multiis.model.named import HELD

    if problem.source is None:
        raise ValueError("given needs the model, to hold its variables fixed. Give model=.")
    if not isinstance(given, Mapping) or not given:
        raise TypeError("given must map variables to their values, as in {'delta': 0}.")
    changes: Point = {}
    with graph_work():
        model = problem.source.unedited(problem.runs.skeleton[0])
        for name, value in given.items():
            handle, held = _resolved(model, name), numbers(value, name)
            draws, probe = problem.runs.draws[handle.rv.name], Probe(model, handle.rv)
            if held.shape not in ((), draws[0][handle.index].shape):
                raise ValueError(f"The value of {name!r} has shape {held.shape}, unlike {name!r}.")
            low, high = (end[handle.index] for end in _bounds(probe))
            if ((held < low - 1e-200) | (held > high)).any():
                raise ValueError(f"{name!r} cannot be {value}, which is outside its support.")
            own = draws.reshape(len(draws), -1)[:, handle.mask.ravel()].reshape(-1, *np.shape(low))
            centre, spread = own.mean(axis=0), _NARROWER * own.std(axis=0)
            stand_in = pm.Normal.dist(centre, spread)
            if np.isfinite([low, high]).any():
                # The sum makes this a function of a distribution, which keeps the old transform.
                stand_in = pm.TruncatedNormal.dist(centre, spread, lower=low, upper=high) + 0.0
            stem = handle.name.removesuffix("__prior")
            changes |= {handle.name: Prior.of(GIVEN, stand_in), f"{stem}__{HELD}": held[()]}
    return Scenario.of(label(given), changes)  # type: ignore[arg-type]


def _bounds(probe: "Probe") -> Array:
    """Give the ends of each element's support. At an infinite end, the transform never settles."""
    from pymc_multiis.model.graphs.supports import winds

    ones = np.ones(probe.shape)
    if winds(probe.model, probe.rv):
        return np.multiply.outer([-np.pi, np.pi], ones)
    with np.errstate(all="ignore"):
        far, nearer = (
            np.sort(probe.apply("backward", np.multiply.outer([-u, u], ones)), axis=0)
            for u in (_END, _END / 2)
        )
    return np.where(
        np.isclose(far, nearer, rtol=1e-12), far, np.multiply.outer([-np.inf, np.inf], ones)
    )


def _resolved(model: object, name: str) -> "Handle":
    """Find the free variable or element that is called `name`, and refuse one that is tied."""
    from pymc_multiis.model.editing import title
    from pymc_multiis.model.graphs.supports import examine
    from pymc_multiis.model.named import find
    from pymc_multiis.model.piecewise import is_elementwise

    free = {title(rv): rv for rv in model.free_RVs if title(rv) == rv.name}  # type: ignore[attr-defined]
    if name not in free and not any(str(name).startswith(f"{own}[") for own in free):
        raise ValueError(f"given names {name!r}, which is no free variable. {choices(name, free)}")
    (handle,) = find(model, f"{name}__prior")
    if not is_elementwise(handle.rv) or examine(model, handle.rv).ordered:
        raise ValueError(
            f"The elements of {handle.rv.name!r} are tied by its prior, so they cannot be held. "
            "Write the null model, and give its own fit."
        )
    return handle
