"""From whatever the user gives as a model to a `pm.Model` at each point, and to its density.

The public functions accept a PyMC model, a Bambi model, an object that holds a model, or a function
that builds one. `Source` hides the difference, and chooses the kind of `Density`.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_multiis import compat
from pymc_multiis.model import named
from pymc_multiis.model.bambi import BambiModel, fitted_rows, from_bambi, is_bambi, uncentred
from pymc_multiis.model.base import (
    Layout,
    ModelLike,
    Point,
    Provenance,
    Scenario,
    expanded,
    identity,
)
from pymc_multiis.model.builder import BuilderDensity
from pymc_multiis.model.changes import edit
from pymc_multiis.model.checked import CheckedDensity
from pymc_multiis.model.editing import copy_model, outside_any_model, with_separate_potentials
from pymc_multiis.model.fitted import as_fitted
from pymc_multiis.model.function import accepted, defaults, require_all
from pymc_multiis.model.graphs.extract import Variables, dims_of, labels_of
from pymc_multiis.model.graphs.faults import OVERFLOW, is_distorted
from pymc_multiis.model.graphs.rewriting import graph_work, shape_of
from pymc_multiis.model.model import ModelDensity
from pymc_multiis.model.reuse import reused
from pymc_multiis.model.variants import VariantsDensity
from pymc_multiis.text import label

_FUNCTION = "The model function"


def _holds_model(given: ModelLike) -> bool:
    return is_bambi(given) or any(map(compat.is_model, (given, getattr(given, "model", None))))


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

    def __reduce__(self) -> tuple[object, ...]:
        # Another library's object may not pickle, and its model is all that is needed.
        if self.function is not None:
            return Source, (self.function, self.provenance)
        return Source, (self._whole_model, replace(self.provenance, centring={}))

    def _whole(self, given: ModelLike) -> pm.Model:
        """Adapt the model, but keep the variables that were added for prediction."""
        if is_bambi(given):
            model = from_bambi(cast(BambiModel, given))
        else:
            model = given if compat.is_model(given) else getattr(given, "model", None)
            # A frozen model caches its graphs, so a shallow copy of it would not follow a change.
            model = model if isinstance(model, pm.Model) else copy_model(model)
            model = with_separate_potentials(model)
            if (fit := compat.as_tree(getattr(given, "idata", None))) is not None:
                model = as_fitted(model, fit)
            if self.provenance.centring:
                model = uncentred(model, self.provenance.centring)
        return model

    def _sampled(self, model: pm.Model) -> pm.Model:
        stored = self.provenance.stored
        unused = set() if stored is None else _added_for_prediction(model, stored)
        return copy_model(model, drop=unused) if unused else model

    @cached_property
    def _whole_model(self) -> pm.Model:
        return self._whole(self.given)

    @cached_property
    def _model(self) -> pm.Model:
        return self._sampled(self._whole_model)

    @property
    def holds_fit(self) -> bool:
        """Whether the model came inside another library's object, with its fit."""
        return getattr(self.given, "idata", None) is not None

    @property
    def restores_data(self) -> bool:
        """Whether the model's data are replaced by those that its fit records."""
        fit = compat.as_tree(getattr(self.given, "idata", None))
        model = getattr(self.given, "model", self.given)
        if fit is None or not compat.is_model(model):
            return False
        return as_fitted(model, fit) is not model

    @property
    def table(self) -> object:
        """The data frame that was fitted, if the model came inside an object that keeps one."""
        if is_bambi(self.given):
            return fitted_rows(cast(BambiModel, self.given))
        return getattr(self.given, "data", None)

    def arguments(self, names: Sequence[str]) -> list[str]:
        """Pick the hyperparameters that go to the function."""
        if self.function is None:
            return []
        taken = accepted(self.function, names, _FUNCTION, skip=0)
        require_all(self.function, [n for n in names if n in taken or "__" not in n], _FUNCTION, 0)
        return taken

    def unedited(self, point: Point) -> pm.Model:
        """Give the model at `point`, before any prior is changed by name."""
        return self._model if self.function is None else self._sampled(self._built(point))

    def _built(self, point: Point) -> pm.Model:
        """Give the model at `point`, with any variables that were added for prediction."""
        if self.function is None:
            return self._whole_model
        flat = expanded(point)
        arguments = {name: flat[name] for name in self.arguments(list(flat))}
        try:
            with outside_any_model():
                model = self.function(**arguments)
        except Exception as error:
            error.add_note(f"Raised by the model function at {label(point)}.")
            raise
        if not _holds_model(model):
            raise TypeError(
                f"The model function returned {type(model).__name__}. It must return the pm.Model."
            )
        return self._whole(model)

    def __call__(self, point: Point) -> pm.Model:
        """Give the model at `point`, with names such as ``mu__sigma`` applied to its priors."""
        return edit(self.unedited(point), self._by_name(point))

    def predicting(self, point: Point) -> pm.Model:
        """Give the same with all its observations, and with the variables added for prediction."""
        changes = self._by_name(point)
        changes = {n: v for n, v in changes.items() if not n.endswith(f"__{named.KEPT}")}
        return edit(self._built(point), changes)

    def unsampled(self, point: Point) -> dict[str, tuple[str | None, ...]]:
        """List the variables that can be predicted from a draw, each with its dimensions."""
        model, sampled = self._built(point), self.unedited(point)
        added = (
            v for v in model.free_RVs + model.deterministics if v.name not in sampled.named_vars
        )
        dims = dims_of(model)
        return {var.name: dims.get(var.name, ()) for var in (*model.observed_RVs, *added)}

    def labels(self, point: Point) -> dict[str, Sequence[object]]:
        """Give the labels along the model's dimensions, those of its predictions included."""
        return labels_of(self._built(point))

    def by_row(self, point: Point) -> list[str]:
        """Name the Deterministics that have a value for each row of the data."""
        model = self.unedited(point)
        dims, rows = model.named_vars_to_dims, set()
        for rv in model.observed_RVs:
            if own := dims.get(rv.name):
                rows.add(own[int(np.argmax(shape_of(rv)))])
        return [
            var.name for var in model.deterministics if rows & set(dims.get(var.name, ())) - {None}
        ]

    def _by_name(self, point: Point) -> Point:
        """Take the hyperparameters that do not go to the function."""
        flat = expanded(point)
        taken = self.arguments(list(flat))
        return {name: value for name, value in flat.items() if name not in taken}

    def density(self, skeleton: Sequence[Point]) -> CheckedDensity:
        """Make the density whose hyperparameters are those of `skeleton`."""
        if self.function is not None:
            return BuilderDensity(self, skeleton)
        first = skeleton[0]
        if named.replaced(self._model, first) or any(
            isinstance(v, Scenario) for v in first.values()
        ):
            return VariantsDensity(self._model, skeleton)
        if self.holds_fit:
            return ModelDensity(self(first), skeleton)
        own = getattr(self.given, "backend", self.given) if is_bambi(self.given) else self.given
        model = own if compat.is_model(own) else own.model  # type: ignore[attr-defined]
        used = tuple(self._model.named_vars), repr(self.provenance.centring)
        settings = is_bambi(self.given), *used, tuple(skeleton[0]), *map(identity, skeleton)
        return reused(model, settings, lambda: ModelDensity(self(skeleton[0]), skeleton))

    def layout(self) -> Layout:
        """Describe the variables of a model that no function builds."""
        return Variables.of(self._model).layout

    def own_values(self, names: Sequence[str], known: Point, fitted: bool = False) -> Point:
        """Read the model's own values of `names`, when other hyperparameters are `known`.

        A model function's own values are its defaults. A name that has no value is left out.
        If the values are to be those at which a model was `fitted`, PyMC must have read them so.
        """
        found: Point = {}
        known = expanded(known)
        if self.function is not None:
            found = defaults(self.function, names)
            names = [name for name in names if name not in found and "__" in name]
        if names:
            with graph_work():
                model = self.unedited(known | found)
                priors = {n: known[n] for n in named.replaced(model, known)}
                found |= named.own_values(model := edit(model, priors), names)
                if fitted:
                    _refuse_distorted(model, names, self._by_name(known | found).keys() - names)
        return found


def _refuse_distorted(model: pm.Model, names: Sequence[str], set_already: Collection[str]) -> None:
    """Refuse the arguments of a density that was sampled wrongly. One set by name was not."""

    def variables(some: Collection[str]) -> set[Variable]:
        handles = (own for name in some if "__" in name for own in named.find(model, name))
        return {own.rv for own in handles if own.reading and own.rv in model.basic_RVs}

    for rv in (rv for rv in variables(names) if is_distorted(model, rv)):
        if rv not in variables(set_already):
            raise ValueError(
                f"This fit is not of the model as written. {rv.name!r} {OVERFLOW}, and "
                "sample again."
            )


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
