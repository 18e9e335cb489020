"""Describing the edges of a model's support, so that a saved result can be matched with a model.

Saved runs and evidences hold these descriptions, so they must never change. No verdict rests on
them: `supports` finds what a transform really does.
"""

import hashlib
from collections.abc import Mapping

import numpy as np
from pymc import Model
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.transforms import LogExpM1, Ordered
from pymc.logprob.transforms import ChainedTransform, IntervalTransform, LogTransform
from pytensor.graph.traversal import ancestors

from pymc_multiis.model.families import family_of
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.normalisers import potentials
from pymc_multiis.model.graphs.rewriting import default_transform, value_of
from pymc_multiis.model.graphs.supports import parts_of
from pymc_multiis.model.graphs.variables import Var, constant, is_labelled, is_random


def support(model: Model, rv: Var, given: Mapping[Var, Var]) -> tuple[float, float] | None:
    """Find the outermost ends of a variable's support, if its transform fixes them.

    The ends are the images of very large and very small unconstrained values. Gives None for a
    multivariate or ordered variable, and for bounds that are random.
    """
    transform = model.rvs_to_transforms[rv]
    if transform is None:
        return -np.inf, np.inf
    whole = is_labelled(rv) or getattr(rv.owner.op, "ndim_supp", 1) != 0
    if whole or isinstance(transform, Ordered | ChainedTransform):
        return None
    if getattr(transform, "ndim_supp", None):
        return None
    ends = [transform.backward(constant(x), *rv.owner.inputs) for x in (-1e3, 1e3)]
    if any(map(is_random, ancestors(ends))):
        return None
    values = np.concatenate([np.ravel(value_of(end, given)) for end in ends])
    return float(values.min()), float(values.max())


def describe_cuts(model: Model, given: Mapping[Var, Var]) -> str:
    """Hash the cuts to the support, so that a saved run can be matched with its model.

    The cuts are the transforms that restrict a variable, and the constants with which Potentials
    compare variables.
    """
    found: list[object] = []
    for rv in model.free_RVs:
        if cuts := _added_transforms(model, rv):
            bounded = any(issubclass(kind, IntervalTransform) for kind in cuts)
            found.append(
                (
                    rv.name,
                    sorted(k.__name__ for k in cuts),
                    support(model, rv, given) if bounded else None,
                )
            )
    for potential in potentials(model):
        for test in ancestors([potential], blockers=model.basic_RVs):
            if (kind := ops.op_class(test)) in ops.COMPARISONS:
                fixed = [v for v in test.owner.inputs if not any(map(is_random, ancestors([v])))]
                limits = [np.ravel(value_of(var, given)).astype("float32") for var in fixed]
                found.append((kind.__name__, [limit.tolist() for limit in limits]))
    return hashlib.sha256(repr(sorted(map(repr, found))).encode()).hexdigest()[:16]


def _added_transforms(model: Model, rv: Var) -> set[type]:
    """Name the classes of the transforms that `rv` has besides those of its family."""
    used = dict(parts_of(model.rvs_to_transforms.get(rv)).keys())
    own = dict(parts_of(default_transform(rv.owner.op, rv)).keys()) if used else {}
    custom = isinstance(rv.owner.op, CustomDistRV | CustomSymbolicDistRV)
    if (custom and family_of(rv.owner.op) is None) or is_labelled(rv):
        return set(used) & {Ordered}
    if {LogTransform, LogExpM1} & set(own):
        own |= dict.fromkeys((LogTransform, LogExpM1))
    return {kind for kind, _ in used.items() - own.items()}
