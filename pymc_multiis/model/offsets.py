"""Choosing the priors that a screen widens by default.

In a non-centred form ``theta = mu + tau * z``, the standard normal prior of the offset z is part of
the parametrisation. Widening it would only duplicate a change in the prior of tau, so offsets are
told apart from the priors that the modeller chose.
"""

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors, toposort

from pymc_multiis.model.editing import is_helper, title
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.normalisers import is_improper
from pymc_multiis.model.graphs.rewriting import shape_of
from pymc_multiis.model.graphs.variables import Var, is_labelled, is_random
from pymc_multiis.model.reading import Reading

# The families in which offsets are written.
_STANDARD = ("Normal", "StudentT", "ZeroSumNormal", "RandomWalk")
# The functions that make a scale from a variable of either sign.
_POSITIVE = (ops.Exp, ops.Softplus, ops.Sigmoid, ops.Abs, ops.Sqr, ops.Sqrt, ops.Pow)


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


def taken_for_offsets(model: pm.Model) -> list[str]:
    """Name the priors that are passed over as offsets, but for those that Bambi itself made."""
    readings = (Reading.of(rv) for rv in model.free_RVs if not is_helper(rv))
    return [own.rv.name for own in readings if own and own.is_constant and is_offset(model, own)]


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
    multiplied by a random scale before it meets any other random quantity.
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
    others = {rv for rv in model.free_RVs if not rv.name.endswith("_unobserved")} - {reading.rv}
    bare, scaled = {reading.rv}, False
    for node in toposort(model.basic_RVs + model.potentials):
        output = node.outputs[-1]
        if bare.isdisjoint(node.inputs) or ops.op_class(output) in ops.SHAPES:
            continue
        operands = [var for var in node.inputs if var not in bare]
        random = not others.isdisjoint(ops.value_ancestors(operands))
        if random and _is_product(output) and _is_scale(model, operands, others):
            scaled = True
        elif random or is_random(output) or output in model.potentials:
            return False
        else:
            bare.update(node.outputs)
    return scaled


def _is_scale(model: pm.Model, operands: list[Var], free: set[Var]) -> bool:
    """Say whether one of the `free` variables is constrained, or made positive, in the `operands`.

    One that may have either sign is no scale, but a latent predictor or a loading.
    """
    for var in ancestors(operands, blockers=model.basic_RVs):
        if var in free and model.rvs_to_transforms[var] is not None:
            return True
        kind = type(getattr(var.owner and var.owner.op, "scalar_op", None))
        if kind in _POSITIVE and not free.isdisjoint(ancestors([var])):
            return True
    return False


def _is_product(var: Var) -> bool:
    if is_labelled(var):
        # Importing this warns, unless a model has done so.
        from pytensor.xtensor.math import Dot

        return type(var.owner.op) is Dot or type(getattr(var.owner.op, "scalar_op", 0)) is ops.Mul
    return ops.op_class(var) in (ops.Mul, ops.Dot, ops.Einsum, *ops.SPARSE_PRODUCTS)
