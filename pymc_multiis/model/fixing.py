"""Holding free variables fixed, so that they can serve as hyperparameters.

Fixing a variable t at a value gives the conditional model p(y, x | t). The prior of t must be
removed, or Bayes factors between values of t would include the ratio of its densities.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import Point
from pymc_multiis.model.editing import copy_model
from pymc_multiis.model.graphs.normalisers import is_improper
from pymc_multiis.model.graphs.variables import is_labelled


def hold_fixed(model: Model, values: Point) -> tuple[Model, list[str]]:
    """Copy `model` with data in place of the free variables in `values`.

    The whole prior of those variables is dropped. That includes their ancestors that nothing else
    needs (the orphans), and Potentials that act only on the fixed variables and orphans. Also
    returns the names of those Potentials, so that the user can be told.
    """
    data = {}
    for name, value in values.items():
        if is_labelled(rv := model[name]):
            raise ValueError(f"{name!r} is a pm.dims variable. Make it data, to hold it fixed.")
        data[rv] = pytensor.shared(np.array(value, rv.dtype), name=name, shape=rv.type.shape)
    fixed = copy_model(model, data=data)

    above = set(ancestors([model[name] for name in values]))
    orphans = {rv.name for rv in model.free_RVs if rv in above} - set(values)
    inherited = {name: _names_above(fixed, var) for name, var in fixed.named_vars.items()}
    random = {rv.name for rv in fixed.basic_RVs}
    potentials = {var.name for var in fixed.potentials}
    while True:
        prior = {
            name
            for name in potentials
            if inherited[name] & random <= orphans and inherited[name] & (orphans | set(values))
        }
        # A Potential that reads an array of data may be a likelihood.
        prior -= {name for name in prior if _reads_array(fixed[name], values)}
        users = (random - orphans) | (potentials - prior)
        needed = orphans & set().union(*(inherited[name] for name in users))
        if not needed:
            break
        orphans -= needed
    dropped = prior | {name for name, names in inherited.items() if names & orphans}
    if dropped:
        fixed = copy_model(fixed, drop=dropped)
    return fixed, sorted(prior)


def _names_above(model: Model, var: Variable, blockers: Sequence[Variable] = ()) -> set[str]:
    """Name the variables of `model` that `var` depends on, including `var` itself."""
    above = set(ancestors([var], blockers))
    return {name for name, other in model.named_vars.items() if other in above}


def _reads_array(potential: Variable, values: Point) -> bool:
    """Say whether a Potential uses an array that is larger than any of the fixed values."""
    largest = max(np.size(value) for value in values.values())
    roots = (var for var in ancestors([potential]) if var.owner is None)
    contents = (v.get_value() if hasattr(v, "get_value") else getattr(v, "data", 0) for v in roots)
    return any(np.size(content) > largest for content in contents)


def disconnected(model: Model, held: Sequence[tuple[str, Array, Variable]]) -> Model:
    """Copy `model` so that the rest of it sees fixed values for some variables or elements.

    Each entry of `held` has a variable's name, a mask of its elements, and their value. Those stay
    free, but nothing depends on them. With any proper prior they integrate to one, so this model
    has the evidence of the smaller one, and yet the dimension of the fit.
    """

    def seen(name: str, var: Variable) -> Variable:
        for own, mask, value in held:
            if own == name:
                var = pt.switch(mask, value, var.values if is_labelled(var) else var)
        return var

    whole = {name for name, mask, _ in held if mask.all()}
    random = {rv.name for rv in model.basic_RVs}
    for var in model.potentials:
        above = _names_above(model, var, model.basic_RVs) & random
        if above <= whole and any(is_improper(model, model[name]) for name in above):
            raise ValueError(
                f"The Potential {var.name!r} acts only on {sorted(above)}, whose prior is flat, "
                "so it may be a prior, which a null drops, or a likelihood, which it keeps. "
                "Write it as a distribution."
            )
    stand_ins = {model[name]: partial(seen, name) for name, _, _ in held}
    return copy_model(model, stand_ins=stand_ins)
