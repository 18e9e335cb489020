"""From a user's model to the log density of many draws, at any values of the hyperparameters.

Importance sampling weighs a draw x by a ratio of unnormalised posterior densities q(x | h). One
setting h of the hyperparameters is called a point, and the points that were sampled are the
skeleton. This package supplies log q(x | h). PyMC is imported only when a model is used.

The interface, and its four implementations:

    base       `Density` and `Draws`, which the rest of the library works with
    function   a log density that the user writes in NumPy
    model      one PyMC model, whose hyperparameters are data
    variants   one PyMC model, with whole priors swapped or in several scenarios
    builder    a function that builds a PyMC model at each point
    source     chooses among the last three
    reuse      keeps the latest densities for the next call

Evaluating a PyMC model:

    graphs/    the fast path: NumPy on many draws at once
    plain      the plain path: PyMC's own functions, one draw at a time
    checked    checks the fast path against the plain path, and falls back

Making hyperparameters out of a model as it was written:

    named      what names such as ``mu__sigma`` and ``beta[a]__prior`` refer to
    changes    applies those names to a copy of the model
    priors     puts whole priors in the place of others
    foreign    reads priors that were written for other libraries
    piecewise  a distribution that differs from element to element
    independence  whether a density's terms are those of independent parts
    families   the table of distributions and their keywords
    parameters a variable's parameters, as formulas in what its user wrote
    reading    reads and rebuilds one random variable
    forms      tells which parametrisation its user wrote
    saving     writes a distribution as plain values, and back
    ordinal    reads the ordered distributions, which PyMC builds as categorical ones
    identities sees through PyMC's arithmetic on a user's arguments
    offsets    chooses the priors that a screen varies
    widths     the same, as an analysis is asked for them
    describing writes the priors in words
    fixing     holds free variables fixed
    editing    copies a model with changes
    bambi      adapts Bambi's models
    fitted     adapts objects that hold a fit and its model

Evaluating other graphs than the density:

    batched     any graph, on many draws at once
    expressions the user's expressions, and predictive variables

For leaving data out:

    observations  the terms of the likelihood, and how users group them
    own_effects   the variables that only one group depends on

For transport and for the marginal likelihood:

    space      the unconstrained space of a PyMC model
    bounded    the unconstrained space of a NumPy log density
    constants  improper priors and unknown normalising constants
"""

import inspect
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from pymc_multiis.model.base import Density, LogDensity, ModelLike, Point, Provenance, expanded
from pymc_multiis.model.function import FunctionDensity

if TYPE_CHECKING:
    from pymc_multiis.model.source import Source


def enclosing_model() -> ModelLike:
    """Give the model of the enclosing ``with`` block, or None."""
    pymc = sys.modules.get("pymc")
    return None if pymc is None else pymc.Model.get_context(error_if_none=False)


def find_source(
    model: ModelLike, log_density: LogDensity | None, provenance: Provenance | None = None
) -> "Source | None":
    """Wrap `model`, or else the model of the enclosing ``with`` block, as a `Source`.

    Gives None if the user passed a `log_density` in place of a model.
    """
    if log_density is not None:
        if model is not None:
            raise ValueError("Give either model or log_density, not both.")
        return None
    if model is None and (model := enclosing_model()) is None:
        raise TypeError(
            "There is no model. Call this inside `with model:`, or pass model= or log_density=."
        )
    from pymc_multiis.model.source import Source

    return model if isinstance(model, Source) else Source(model, provenance or Provenance())


def taken_by(model: ModelLike, log_density: LogDensity | None) -> Callable[[str], bool]:
    """Give a test of whether a name can be a hyperparameter."""

    def takes(name: str) -> bool:
        source = find_source(model, log_density)
        function = log_density if source is None else source.function
        if source is not None and function is None:
            return "__" in str(name) or name in source.unedited({}).named_vars
        assert function is not None
        return "__" in str(name) or name in inspect.signature(function).parameters

    return takes


def make_density(
    model: ModelLike, log_density: LogDensity | None, skeleton: Sequence[Point]
) -> Density:
    """Make the density of `model` or `log_density`, in the hyperparameters of `skeleton`."""
    if (source := find_source(model, log_density)) is not None:
        return source.density(skeleton)
    assert log_density is not None
    return FunctionDensity(log_density, list(expanded(skeleton[0])))
