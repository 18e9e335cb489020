"""Bambi's PyMC model, rewritten in the terms of Bambi's results.

Bambi samples an intercept for centred predictors, but stores the intercept for the original
predictors under the same name. Its PyMC model would give the stored draws a wrong density. `source`
therefore uses a copy in which the two intercepts have separate names.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_multiis import compat
from pymc_multiis.fallback import attempt
from pymc_multiis.model.base import Centring
from pymc_multiis.model.editing import copy_model
from pymc_multiis.model.graphs.rewriting import shape_of


class _Term(Protocol):
    name: str
    alias: str | None
    data: np.ndarray


class _Formula(Protocol):
    var_names: set[str]


class _Design(Protocol):
    model: _Formula


class _Component(Protocol):
    design: _Design
    alias: str | None
    intercept_term: _Term | None
    common_terms: dict[str, _Term]


class _Likelihood(Protocol):
    params: Sequence[str]


class _Family(Protocol):
    likelihood: _Likelihood


class _Backend(Protocol):
    model: pm.Model


class BambiModel(Protocol):
    """What is read of a `bambi.Model`."""

    built: bool
    data: pd.DataFrame
    center_predictors: bool
    backend: _Backend
    family: _Family

    def build(self) -> None:
        """Make the PyMC model."""


def is_bambi(model: object) -> bool:
    """Say whether `model` is a `bambi.Model`, without importing Bambi."""
    return all(hasattr(model, name) for name in ("backend", "formula", "center_predictors"))


def fitted_rows(model: BambiModel) -> pd.DataFrame:
    """Give the rows of the data that `model` uses. With `dropna`, it keeps the others too."""
    components: dict[str, _Component] = getattr(model, compat.bambi_components(model))
    used = {name for part in components.values() for name in part.design.model.var_names}
    return model.data.dropna(subset=[name for name in model.data.columns if name in used])


def from_bambi(model: BambiModel) -> pm.Model:
    """Give the PyMC model of `model`, with the intercepts that its fits store."""
    if not model.built:
        model.build()
    centring: Centring = {}
    components: dict[str, _Component] = getattr(model, compat.bambi_components(model))
    for component in components.values():
        intercept = component.intercept_term
        if model.center_predictors and intercept is not None and component.common_terms:
            centring[intercept.alias or intercept.name] = {
                term.alias or term.name: np.ravel(np.mean(term.data, axis=0)).tolist()
                for term in component.common_terms.values()
            }
    copy = uncentred(model.backend.model, centring)
    by_row = {part.alias or name for name, part in components.items()}
    for var in copy.deterministics:
        # `predict` overwrites all of these, the contribution of an HSGP among them.
        if var.name in by_row or "__obs__" in copy.named_vars_to_dims.get(var.name, ()):
            var.tag.multiis_helper = True
    for rv in copy.observed_RVs:
        rv.tag.multiis_tied = _tied(model.family)
    return copy


def _tied(family: _Family) -> set[str]:
    """Name the parameters of `family` from which Bambi computes other arguments of the likelihood.

    The scale of a Weibull, for example, is computed from its mean and its shape.
    """
    given = {name: pt.constant(np.ones(2)) for name in family.likelihood.params}
    convert = getattr(family, "transform_backend_kwargs", dict)
    made = attempt("Bambi's parametrisation", convert, given | {"observed": np.ones((2, 2))})
    if made is None:
        return set(given)
    computed = [v for k, v in made.items() if isinstance(v, Variable) and v is not given.get(k)]
    return {name for name, var in given.items() if var in set(ancestors(computed))}


def uncentred(model: pm.Model, centring: Centring) -> pm.Model:
    """Copy `model`, with each intercept a Deterministic: its value where the predictors are 0.

    With coefficients b and the means m of their predictors,

        intercept = intercept_centered - sum_j m_j b_j.
    """
    copy = copy_model(model, rename={name: f"{name}_centered" for name in centring})
    for name, means in centring.items():
        centred = copy[f"{name}_centered"]
        centred.tag.multiis_helper, centred.tag.multiis_title = True, name
        shape = (-1, *shape_of(centred))
        shift = sum(pt.tensordot(np.array(m), copy[c].reshape(shape), 1) for c, m in means.items())
        pm.Deterministic(name, centred - shift, copy, model.named_vars_to_dims.get(name))
    effects = [var.name for var in copy.deterministics]
    for rv in copy.free_RVs:
        # A predictor may have such a name too, but no effect is then made from it.
        if rv.name.endswith(("_offset", "_raw")) and rv.name.rpartition("_")[0] in effects:
            rv.tag.multiis_helper = True
    return copy
