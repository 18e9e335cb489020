"""A model's priors in words, as a paper would state them."""

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_multiis.fallback import attempt
from pymc_multiis.model.base import Prior
from pymc_multiis.model.editing import is_helper, title
from pymc_multiis.model.graphs.normalisers import is_flat
from pymc_multiis.model.graphs.rewriting import graph_work, shape_of
from pymc_multiis.model.graphs.supports import has_own_transform
from pymc_multiis.model.graphs.variables import Var
from pymc_multiis.model.offsets import is_offset
from pymc_multiis.model.parameters import parameters
from pymc_multiis.model.piecewise import is_distribution, outermost_random
from pymc_multiis.model.priors import distribution
from pymc_multiis.model.reading import Reading
from pymc_multiis.text import short

# An array with more elements than this is given by its range.
_LISTED = 4
# The operations that leave a variable as it is, but for its axes or their names.
_RELABELLING = ("DimShuffle", "ViewOp", "Transpose", "TensorFromXTensor", "XTensorFromTensor")


def priors_in_words(model: pm.Model) -> dict[str, str]:
    """Write the prior of each free variable."""
    found = {}
    with graph_work():
        for rv in model.free_RVs:
            text, size = _distribution(model, rv), int(np.prod(shape_of(rv)))
            if has_own_transform(model, rv):
                text += f", transformed as {getattr(model.rvs_to_transforms[rv], 'name', 'none')}"
            if title(rv) != rv.name:
                text += ", with centred predictors"
            found[title(rv)] = f"{text}; {size} elements" if size > 1 else text
    return found


def offsets(model: pm.Model) -> set[str]:
    """Name the variables that only serve a parametrisation, such as non-centred offsets."""
    with graph_work():
        readings = filter(None, map(Reading.of, model.free_RVs))
        standard = {own.rv.name for own in readings if own.is_constant and is_offset(model, own)}
    return standard | {name for name, var in model.named_vars.items() if is_helper(var)}


def group_effects(model: pm.Model) -> set[str]:
    """Name the arrays whose prior has a random parameter, or that are made from offsets."""
    standard, free = offsets(model), set(model.free_RVs)
    with graph_work():
        pooled = {rv for rv in free if rv.ndim and not free.isdisjoint(ancestors(rv.owner.inputs))}
        pooled |= {rv for rv in free if rv.ndim and rv.name in standard}
        derived = (
            v for v in model.deterministics if v.ndim and not pooled.isdisjoint(ancestors([v]))
        )
        return {var.name for var in (*pooled, *derived)}


def _distribution(model: pm.Model, rv: Var) -> str:
    if is_flat(rv):
        return "Flat" if rv.owner.op.name == "flat" else "Flat on the positive numbers"
    if (reading := Reading.of(rv)) is None:
        op = getattr(rv.owner.op, "core_op", rv.owner.op)
        return str(getattr(op, "_print_name", [type(op).__name__])[0])
    family, form = reading.forms[0]
    keys = dict.fromkeys(key for key in (*form, family.inner) if key not in ("K", None))
    arguments = (f"{key} = {_argument(model, reading, str(key))}" for key in keys)
    return f"{family.name}({', '.join(arguments)})"


def _argument(model: pm.Model, reading: Reading, keyword: str) -> str:
    var = reading.arguments[keyword]
    if keyword == "comp_dists":
        return " and ".join(_distribution(model, part) for part in parameters(reading.rv)[1:])
    if is_distribution(var) and var.name is None:
        return _distribution(model, var)
    if (value := reading.value(keyword)) is not None:
        distinct = np.unique(value)
        if len(distinct) == 1:
            return short(float(distinct[0]))
        if value.size <= _LISTED:
            return f"[{', '.join(short(float(x)) for x in value.ravel())}]"
        return f"{short(float(distinct[0]))} to {short(float(distinct[-1]))}"
    named = [
        v for v in ancestors([var]) if v.name and (is_distribution(v) or v in model.deterministics)
    ]
    parents = sorted(title(v) for v in ancestors([var], named) if v in named)
    # An argument that is a variable itself has at most had its axes rearranged.
    steps = (v for v in ancestors([var], named) if v not in named and v.owner is not None)
    computed = any(type(v.owner.op).__name__ not in _RELABELLING for v in steps)
    return f"a function of {' and '.join(parents)}" if computed else " and ".join(parents)


def prior_in_words(prior: Prior) -> str:
    """Write a whole prior that a scenario gives."""
    if prior.source is None:
        return "as fitted"
    with graph_work():
        dist = attempt("describing a prior", distribution, prior)
        if dist is None:
            return repr(prior.source)
        parts = [_distribution(pm.Model(model=None), own) for own in outermost_random(dist)]
    return parts[0] if is_distribution(dist) else f"a function of {' and '.join(parts)}"
