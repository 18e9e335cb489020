"""Normalising constants that PyMC leaves out, which sampling never needs and Bayes factors do.

If a prior lacks a factor c(h), the Bayes factor of h against h0 is wrong by c(h0) / c(h), while
posterior expectations are unaffected. `correction` writes log c where a closed form is known, and
`extract` adds it as a term. The other functions describe the constants that remain unknown, for the
warnings of an analysis.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.traversal import ancestors

from pymc_multiis.model.base import doubt_about
from pymc_multiis.model.editing import marks
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.faults import OVERFLOW, needs_wrong_cdf, overflows
from pymc_multiis.model.graphs.lkj import LKJ, is_lkj
from pymc_multiis.model.graphs.parents import cut_parent
from pymc_multiis.model.graphs.rewriting import shape_of, value_of
from pymc_multiis.model.graphs.supports import (
    Findings,
    distributions,
    examine,
    has_own_transform,
    parts_of,
)
from pymc_multiis.model.graphs.variables import Var, constant, whole_of
from pymc_multiis.model.parameters import unpadded
from pymc_multiis.model.reading import Reading


def _only_ordered(found: Findings, rv: Var) -> bool:
    """Say whether a transform does no more than order elements that have one distribution.

    The parameters show that for all their values. The density shows what a user's code hides.
    """
    return found.ordered and found.symmetric and _exchangeable(rv)


def _exchangeable(rv: Var) -> bool:
    """Say whether all elements have one distribution, so that ordering them costs just n!."""
    reading = Reading.of(rv)
    while reading is not None and reading.family.name == "Truncated":
        if not all(_is_uniform(reading.arguments[end]) for end in ("lower", "upper")):
            return False
        reading = reading.inner
    op = rv.owner.op if reading is None else reading.rv.owner.op
    if getattr(op, "ndim_supp", 1) != 0 or not hasattr(op, "dist_params"):
        return False
    if reading is not None and reading.family.inner:
        return False
    try:
        parameters = op.dist_params((rv if reading is None else reading.rv).owner)
    except (AttributeError, ValueError, TypeError):
        return False
    return all(map(_is_uniform, parameters))


def _is_uniform(var: Var) -> bool:
    """Say whether `var` is the same all along its last axis, whatever its inputs are."""
    if var.ndim == 0 or var.type.broadcastable[-1]:
        return True
    if isinstance(var, pt.TensorConstant):
        return bool((var.data == var.data[..., :1]).all())
    op = var.owner and var.owner.op
    if unpadded(var) is not var or type(op) is ops.Alloc:
        return _is_uniform(var.owner.inputs[0])
    return type(op) is ops.Elemwise and all(map(_is_uniform, var.owner.inputs))


def _is_random(model: Model, var: Var) -> bool:
    return not set(model.basic_RVs).isdisjoint(ancestors([var]))


def _dense(var: Var) -> np.ndarray:
    value = value_of(var)
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, float)


def _icar_constant(model: Model, rv: Var) -> Var | None:
    """Write the log constant of an ICAR prior on n areas, or give None if there is none.

    With l_2, ..., l_n the nonzero eigenvalues of the graph's Laplacian matrix,

        log c = sum_i log(l_i / (2 pi)) / 2 + log(n) / 2 - (n - 1) log sigma.

    The term in log(n) arises because PyMC puts a normal density on the sum of the elements, which
    is sqrt(n) times their coordinate along the Laplacian's null vector.
    """
    adjacency, sigma = rv.owner.op.dist_params(rv.owner)[:2]
    if _is_random(model, sigma):
        # The missing term then changes the posterior, which is PyMC's to define.
        return None
    links = _dense(adjacency)
    size = links.shape[-1]
    links = links.reshape(size, size)
    spectrum = np.linalg.eigvalsh(np.diag(links.sum(axis=1)) - links)[1:]
    if spectrum[0] < 1e-9:
        # PyMC constrains one sum, so a map with islands has an improper prior.
        return None
    fixed = (np.log(spectrum / (2 * np.pi)).sum() + np.log(size)) / 2
    return fixed - (size - 1) * pt.log(sigma.astype("float64")).mean()


def correction(model: Model, rv: Var) -> Var | None:
    """Write the log constant that PyMC's density of `rv` lacks, or give None if none is known.

    For each vector of n elements, the constants are:

        ordered   log n!, since exchangeable elements are in order with probability 1 / n!
        CAR       sum_i log(d_i / (2 pi)) / 2, where area i has d_i neighbours
        ICAR      see `_icar_constant`
        LKJ       see `LKJ.correction`
    """
    if has_own_transform(model, rv) and _only_ordered(examine(model, rv), rv):
        *batch, size = shape_of(rv)
        return constant(math.prod(batch) * math.lgamma(size + 1))
    # With missing values, PyMC gives the whole density to the observed part.
    rv = whole_of(rv) if rv in model.observed_RVs else rv
    if is_lkj(rv):
        lkj = LKJ(rv)
        return None if _is_random(model, lkj.eta) else lkj.correction()
    if ops.op_class(rv) is pm.ICAR.rv_type:
        return _icar_constant(model, rv)
    if ops.op_class(rv) is pm.CAR.rv_type:
        *batch, size = shape_of(rv)
        links = rv.owner.op.dist_params(rv.owner)[1]
        if _is_random(model, links):
            return None
        # Dense weights may depend on a hyperparameter, so they stay a graph.
        links = (
            links
            if isinstance(links.type, pt.TensorType) and not hasattr(links.type, "format")
            else constant(_dense(links))
        )
        degrees = links.astype("float64").reshape((size, size)).sum(axis=0)
        return math.prod(batch) * pt.log(degrees / (2 * np.pi)).sum() / 2
    return None


def unknown_constant(model: Model, rv: Var, given: Mapping[Var, Var] | None = None) -> str | None:
    """Describe the constant that the density of `rv` lacks, if it cannot be corrected.

    `given` has constants for some of the model's shared data.
    """
    found = examine(model, rv, given)
    if found.fault:
        return f"{rv.name!r} {found.fault}"
    if overflows(model, rv):
        return f"{rv.name!r} {OVERFLOW}"
    if needs_wrong_cdf(model, rv):
        return f"{rv.name!r} needs a distribution function that PyMC 5 computes wrongly"
    if found.cut and not _only_ordered(found, rv):
        kinds = "/".join(kind.__name__ for kind, _ in parts_of(model.rvs_to_transforms[rv]))
        return f"{rv.name!r} is not renormalised after its {kinds} transform"
    if is_lkj(rv) and LKJ(rv).scaled and not is_improper(model, rv):
        scales = Reading.of(rv.owner.inputs[-1])
        if scales is None or scales.lower_end is None or np.any(scales.lower_end < 0):
            return f"the scales of {rv.name!r} are cut at zero, which their prior may not allow for"
    if rv in model.free_RVs and (cut := cut_parent(model, rv, [given or {}])):
        return cut
    if ops.op_class(rv) is MinibatchRandomVariable:
        inner, *totals = rv.owner.inputs
        pairs = zip(totals, shape_of(inner), strict=False)
        if any(hasattr(total, "dtype") and value_of(total) != size for total, size in pairs):
            return f"total_size raises the likelihood of {rv.name!r} to a power"
    whole = whole_of(rv)
    if ops.op_class(whole) is pm.ICAR.rv_type and correction(model, whole) is None:
        return f"the ICAR prior {rv.name!r} has no log(sigma) term"
    if ops.op_class(whole) is pm.CAR.rv_type and correction(model, whole) is None:
        return f"the CAR prior {rv.name!r} is not normalised in its random weights"
    inside = [var for var in distributions(model, rv) if var is not whole]
    if any(map(is_unnormalised_family, inside)):
        return f"{rv.name!r} is made of a CAR, ICAR or LKJ density, which PyMC does not normalise"
    if is_lkj(rv) and _is_random(model, LKJ(rv).eta):
        return f"the LKJ prior {rv.name!r} may not be normalised in its random eta"
    return None


def is_unnormalised_family(var: Var) -> bool:
    """Say whether `var` is of a family whose density PyMC writes without part of its constant."""
    return is_lkj(var) or ops.op_class(var) in (pm.CAR.rv_type, pm.ICAR.rv_type)


def is_flat(var: Var) -> bool:
    """Say whether `var` is the value of a flat distribution."""
    return ops.op_class(var) in (pm.Flat.rv_type, pm.HalfFlat.rv_type) and hasattr(var, "dtype")


def flat_parts(model: Model, rv: Var) -> list[Var]:
    """List the flat distributions that `rv` is, starts from or is made of."""
    return list(filter(is_flat, distributions(model, rv)))


def is_improper(model: Model, rv: Var) -> bool:
    """Say whether the distribution of `rv` is flat, or starts from a flat one."""
    return bool(flat_parts(model, rv))


def potentials(model: Model) -> list[Var]:
    """List the Potentials that the user wrote."""
    ours = {"multiis_normalised", "multiis_unnormalised"}
    return [var for var in model.potentials if ours.isdisjoint(marks(var))]


def only_cuts(model: Model, potential: Var) -> bool:
    """Say whether a Potential sees the free variables only through comparisons.

    Such a Potential, like ``switch(x > 0, 0, -inf)``, truncates a prior to a region A without
    dividing by P(A).
    """
    tests = [var for var in ancestors([potential]) if getattr(var, "dtype", "") == "bool"]
    free = set(model.free_RVs)
    direct = ops.value_ancestors([potential], tests)
    return free.isdisjoint(direct) and not free.isdisjoint(ancestors(tests))


def missing_constants(model: Model, active: Collection[str]) -> list[str]:
    """Describe, in a sentence each, the absent constants that depend on a hyperparameter.

    `active` names the variables and Potentials whose log densities change between points.
    """
    reached = [rv for rv in model.basic_RVs if _reached(model, rv, active)]
    narrowed = [var.name for var in model.potentials if "multiis_unnormalised" in marks(var)]
    faults = [f"{doubt_about(name, cuts=False)}, and has no constant" for name in narrowed]
    return [*faults, *filter(None, (unknown_constant(model, rv) for rv in reached))] + [
        f"{doubt_about(var.name, cuts=True)} without renormalising it (pm.Truncated does both)"
        for var in potentials(model)
        if only_cuts(model, var) and (var.name in active or _reached(model, var, active))
    ]


def doubtful_potentials(model: Model, active: Collection[str]) -> list[str]:
    """Describe the Potentials whose constant would matter if they are part of the prior.

    A Potential f(x) in the prior needs the factor 1 / E[exp f(x)], which may depend on a
    hyperparameter. A Potential in the likelihood does not, and the graph cannot tell which is
    meant.
    """
    # With no observed variable, a lone Potential that is the same everywhere is the likelihood.
    may_be_prior = bool(model.observed_RVs) or len(potentials(model)) > 1
    return [
        f"{doubt_about(var.name, cuts=False)}, or acts on a prior that does. "
        "If it is part of the prior, it must include its normalising constant"
        for var in potentials(model)
        if not only_cuts(model, var)
        and (var.name in active or (may_be_prior and _reached(model, var, active)))
    ]


def _reached(model: Model, var: Var, active: Collection[str]) -> bool:
    """Say whether `var`, or a random variable that it depends on, is among the `active`."""
    above = set(ancestors([var]))
    return any(rv.name in active for rv in model.basic_RVs if rv in above)
