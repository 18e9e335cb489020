"""The density of a model that has variants: other whole priors, or scenarios.

Points with the same `structure` share a variant, which has graphs of its own. This module sorts the
points by variant, and passes each group to that variant's `ModelDensity`.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pymc as pm

from pymc_multiis.core.arrays import Array
from pymc_multiis.model import named
from pymc_multiis.model.base import Draws, Effects, Layout, Point, Scenario, expanded, structure
from pymc_multiis.model.changes import edit
from pymc_multiis.model.checked import CheckedDensity, Setting
from pymc_multiis.model.graphs.extract import Key
from pymc_multiis.model.model import ModelDensity, effects_among, effects_of


class VariantsDensity(CheckedDensity):
    """A density with one `ModelDensity` for each structure among the points."""

    thread_safe = compiles_once = True

    def __init__(self, model: pm.Model, skeleton: Sequence[Point]) -> None:
        super().__init__()
        self._model, self._first = model, skeleton[0]
        self.names = list(skeleton[0])
        self._variants: dict[Hashable, ModelDensity] = {}
        self.held = self._variant(skeleton[0]).held
        self._in_scenarios = any(isinstance(value, Scenario) for value in skeleton[0].values())

    def __reduce__(self) -> tuple[object, ...]:
        return VariantsDensity, (self._model, [self._first]), {"slow": self.slow}

    def _branch(self, point: Point) -> Hashable:
        return structure(point)

    def _place(self, point: Point) -> Array:
        return super()._place(expanded(point))

    def _variant(self, point: Point) -> ModelDensity:
        branch = self._branch(point)
        if branch not in self._variants:
            flat, free = expanded(point), {rv.name for rv in self._model.free_RVs}
            for name in free & set(flat) - set(point):
                raise ValueError(
                    f"A scenario cannot hold the variable {name!r} fixed, since the fit's draws "
                    f"vary it. Give it a tight prior, or see pmi.evidence(fit, given=...)."
                )
            priors = named.replaced(self._model, flat)
            numbers = {name: value for name, value in flat.items() if name not in priors}
            changed = [handle.rv.name for handle in priors.values()]
            self._variants[branch] = ModelDensity(edit(self._model, flat), [numbers], changed)
        return self._variants[branch]

    def _groups(
        self, points: Sequence[Point]
    ) -> Iterator[tuple[ModelDensity, list[int], list[Point]]]:
        """Yield each variant, with the positions of its points and their values."""
        groups: dict[Hashable, list[int]] = {}
        for i, point in enumerate(points):
            groups.setdefault(self._branch(point), []).append(i)
        for index in groups.values():
            yield self._variant(points[index[0]]), index, [expanded(points[i]) for i in index]

    def setting(self, point: Point) -> Setting:
        """Give the model at `point`."""
        return self._variant(point).setting(expanded(point))

    def _fast_sum(self, keys: list[Key], points: Sequence[Point], draws: Draws) -> Array:
        out = np.zeros((len(points), draws.size))
        for variant, index, values in self._groups(points):
            if own := [key for key in keys if key in variant._all_terms(values)]:
                out[index] = variant._fast_sum(own, values, draws)
        return out

    def _fast_each(self, keys: list[Key], point: Point, draws: Draws) -> list[Array]:
        return self._variant(point)._fast_each(keys, expanded(point), draws)

    def _all_terms(self, points: Sequence[Point]) -> list[Key]:
        terms = (key for variant, _, own in self._groups(points) for key in variant._all_terms(own))
        return list(dict.fromkeys(terms))

    def rows(self, points: Sequence[Point], draws: Draws) -> Array:
        """Evaluate (points, draws)."""
        if self._in_scenarios:
            # Any term may differ in a scenario that a later call asks for, so none is left out.
            return self.whole(points, draws)
        active = (key for variant, _, _ in self._groups(points) for key in variant.active)
        return self.total(list(dict.fromkeys(active)), points, draws)

    def width(self, point: Point) -> int:
        """Count the elements of the largest array in the whole density of one draw."""
        return self._variant(point).width(expanded(point))

    @contextmanager
    def model_at(self, point: Point) -> Iterator[pm.Model]:
        """Give the model with the priors and data of `point`."""
        with self._variant(point).model_at(expanded(point)) as model:
            yield model

    def data_at(self, point: Point) -> dict[str, dict[str, Array]]:
        """Give the observed and constant data at `point`."""
        return self._variant(point).data_at(expanded(point))

    def layout(self) -> Layout:
        """Describe the model's variables."""
        return self._variant(self._first).layout()

    def effects(self, points: Sequence[Point]) -> Effects:
        """Find what the hyperparameters reach."""
        points = [self._first, *points]
        groups = list(self._groups(points))
        parts = [variant.effects(own) for variant, _, own in groups]
        # A term that one variant changes may lack its constant in another, which leaves it alone.
        changed = list(dict.fromkeys(key for variant, _, _ in groups for key in variant.active))
        models = [variant.model for variant, _, _ in groups]
        return effects_among(models, [*parts, *(effects_of(model, changed) for model in models)])

    def check_domain(self, points: Sequence[Point], draws: Draws | None = None) -> None:
        """Refuse a point at which a parameter is invalid."""
        for variant, _, own in self._groups(points):
            variant.check_domain(own, draws)
