"""Choosing the priors that a screen widens by default.

In a non-centred form ``theta = mu + tau * z``, the standard normal prior of the offset z is part of
the parametrisation. Widening it would only duplicate a change in the prior of tau, so offsets are
told apart from the priors that the modeller chose.
"""

import numpy as np
import pymc as pm
from pytensor import sparse
from pytensor.graph.traversal import ancestors, toposort

from pymc_multiis.model.editing import is_helper, title
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.normalisers import is_improper
from pymc_multiis.model.graphs.rewriting import shape_of
from pymc_multiis.model.graphs.variables import Var, is_labelled, is_random
from pymc_multiis.model.reading import Reading

# The families in which offsets are written.
_STANDARD = ("Normal", "StudentT", "ZeroSumNormal", "RandomWalk")


def chosen_priors(model: pm.Model) -> list[str]:
    """Name the priors that have constant parameters and a width, except for offsets."""
    found = []
    for rv in model.free_RVs:
        reading = Reading.of(rv)
        if reading is None or not reading.is_constant or not reading.has_width:
            continue
        if (is_helper(rv) and title(rv) == rv.name) or is_offset(model, reading):
            continue
        found.append(title(rv))
        if reading.family.widen and reading.inner and reading.inner.has_width:
            found.append(f"{title(rv)}__{reading.family.inner}")
    return found


def unwidened(model: pm.Model) -> list[str]:
    """Name the proper priors that depend on no other variable, but have no width."""
    found = []
    for rv in model.free_RVs:
        reading, parents = Reading.of(rv), set(ancestors(rv.owner.inputs)) & set(model.free_RVs)
        if not (parents or (reading and reading.has_width) or is_improper(model, rv)):
            found.append(title(rv))
    return found


def is_offset(model: pm.Model, reading: Reading) -> bool:
    """Say whether a variable is the offset of a non-centred form.

    An offset has several elements, location 0 and scale 1. Every path from it through the graph is
    multiplied by another free variable before it meets any other random quantity.
    """
    core = reading.inner or reading
    if reading.family.name not in _STANDARD or core.family.name not in _STANDARD:
        return False
    values = {
        keyword: core.value(keyword) for keyword in ("mu", "sigma") if keyword in core.keywords
    }
    standard = np.all(values.get("mu", 0) == 0) and np.all(values.get("sigma") == 1)
    if not standard or np.prod(shape_of(reading.rv)) < 2:
        return False
    # Missing data multiply a coefficient too.
    scales = {rv for rv in model.free_RVs if not rv.name.endswith("_unobserved")} - {reading.rv}
    bare, scaled = {reading.rv}, False
    for node in toposort(model.basic_RVs + model.potentials):
        output = node.outputs[-1]
        if bare.isdisjoint(node.inputs) or ops.op_class(output) in ops.SHAPES:
            continue
        random = not scales.isdisjoint(ancestors([var for var in node.inputs if var not in bare]))
        if random and _is_product(output):
            scaled = True
        elif random or is_random(output) or output in model.potentials:
            return False
        else:
            bare.update(node.outputs)
    return scaled


def _is_product(var: Var) -> bool:
    if is_labelled(var):
        # Importing this warns, unless a model has done so.
        from pytensor.xtensor.math import Dot

        return type(var.owner.op) is Dot or type(getattr(var.owner.op, "scalar_op", 0)) is ops.Mul
    return ops.op_class(var) in (ops.Mul, ops.Dot, ops.Einsum, sparse.Dot, sparse.StructuredDot)
