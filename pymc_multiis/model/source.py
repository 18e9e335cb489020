"""From whatever the user gives as a model to a `pm.Model` at each point, and to its density.

The public functions accept a PyMC model, a Bambi model, an object that holds a model, or a function
that builds one. `Source` hides the difference, and chooses the kind of `Density`.
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import cast

import pymc as pm
from pymc.model.core import MODEL_MANAGER
from pytensor.graph.traversal import ancestors

from pymc_multiis.model import named
from pymc_multiis.model.bambi import BambiModel, from_bambi, is_bambi, uncentred
from pymc_multiis.model.base import Layout, ModelLike, Point, Provenance, identity
from pymc_multiis.model.builder import BuilderDensity
from pymc_multiis.model.checked import CheckedDensity
from pymc_multiis.model.editing import copy_model
from pymc_multiis.model.function import accepted, defaults, require_all
from pymc_multiis.model.graphs.extract import Variables
from pymc_multiis.model.graphs.rewriting import graph_work
from pymc_multiis.model.model import ModelDensity
from pymc_multiis.model.priors import PriorsDensity
from pymc_multiis.model.reuse import reused
from pymc_multiis.text import label

_FUNCTION = "The model function"


def _holds_model(given: ModelLike) -> bool:
    return is_bambi(given) or any(
        isinstance(model, pm.Model) for model in (given, getattr(given, "model", None))
    )


class Source:
    """The user's model, or the `function` that builds it, adapted to match the fits.

    `provenance` describes the fits. Centred intercepts are rewritten as the fits store them, and
    variables that were added after sampling, for prediction, are dropped.
    """

    def __init__(self, given: ModelLike, provenance: Provenance) -> None:
        self.function = given if callable(given) and not _holds_model(given) else None
        if self.function is None and not _holds_model(given):
            raise TypeError(
                "model must be a pm.Model, a Bambi model, an object with a pm.Model as `.model`, "
                f"or a function that builds one, not {type(given).__name__}."
            )
        self.given, self.provenance = given, provenance

    def _adapted(self, given: ModelLike) -> pm.Model:
        if is_bambi(given):
            model = from_bambi(cast(BambiModel, given))
        else:
            model = given if isinstance(given, pm.Model) else getattr(given, "model", None)
            if self.provenance.centring:
                model = uncentred(model, self.provenance.centring)
        stored = self.provenance.stored
        unused = set() if stored is None else _added_for_prediction(model, stored)
        return copy_model(model, drop=unused) if unused else model

    @cached_property
    def _model(self) -> pm.Model:
        return self._adapted(self.given)

    def arguments(self, names: Sequence[str]) -> list[str]:
        """Pick the hyperparameters that go to the function."""
        if self.function is None:
            return []
        taken = accepted(self.function, names, _FUNCTION, skip=0)
        require_all(self.function, [n for n in names if n in taken or "__" not in n], _FUNCTION, 0)
        return taken

    def unedited(self, point: Point) -> pm.Model:
        """Give the model at `point`, before any prior is changed by name."""
        if self.function is None:
            return self._model
        arguments = {name: point[name] for name in self.arguments(list(point))}
        # Inside another model's context, a new model would add its variables to that one.
        outer = MODEL_MANAGER.active_contexts
        MODEL_MANAGER.active_contexts = []
        try:
            model = self.function(**arguments)
        except Exception as error:
            error.add_note(f"Raised by the model function at {label(point)}.")
            raise
        finally:
            MODEL_MANAGER.active_contexts = outer
        if not _holds_model(model):
            raise TypeError(
                f"The model function returned {type(model).__name__}. It must return the pm.Model."
            )
        return self._adapted(model)

    def __call__(self, point: Point) -> pm.Model:
        """Give the model at `point`, with names such as ``mu__sigma`` applied to its priors."""
        taken = self.arguments(list(point))
        return named.edit(self.unedited(point), {n: v for n, v in point.items() if n not in taken})

    def density(self, skeleton: Sequence[Point]) -> CheckedDensity:
        """Make the density whose hyperparameters are those of `skeleton`."""
        if self.function is not None:
            return BuilderDensity(self, skeleton)
        if named.replaced(self._model, skeleton[0]):
            return PriorsDensity(self._model, skeleton)
        own = getattr(self.given, "backend", self.given) if is_bambi(self.given) else self.given
        model = own if isinstance(own, pm.Model) else own.model  # type: ignore[attr-defined]
        used = tuple(self._model.named_vars), repr(self.provenance.centring)
        settings = is_bambi(self.given), *used, tuple(skeleton[0]), *map(identity, skeleton)
        return reused(model, settings, lambda: ModelDensity(self(skeleton[0]), skeleton))

    def layout(self) -> Layout:
        """Describe the variables of a model that no function builds."""
        return Variables.of(self._model).layout

    def own_values(self, names: Sequence[str], known: Point) -> Point:
        """Read the model's own values of `names`, when other hyperparameters are `known`.

        A model function's own values are its defaults. A name that has no value is left out.
        """
        found: Point = {}
        if self.function is not None:
            found = defaults(self.function, names)
            names = [name for name in names if name not in found and "__" in name]
        if names:
            with graph_work():
                model = self.unedited(known | found)
                priors = {n: known[n] for n in named.replaced(model, known)}
                found |= named.own_values(named.edit(model, priors), names)
        return found


def _added_for_prediction(model: pm.Model, stored: Collection[str]) -> set[str]:
    """Find the free variables that a fit lacks and nothing in it needs, and what they lead to."""
    if not any(rv.name in stored for rv in model.free_RVs):
        return set()
    kept = [var for name, var in model.named_vars.items() if name in stored]
    needed = set(ancestors(kept + model.observed_RVs + model.potentials))
    unused = {rv for rv in model.free_RVs if rv not in needed}
    if not unused:
        return set()
    named_vars = model.named_vars.items()
    return {name for name, var in named_vars if not unused.isdisjoint(ancestors([var]))}
