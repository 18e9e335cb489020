"""The density of a model in which whole priors are replaced, as ``tau__prior`` asks.

Each choice of priors is a variant of the model with its own graphs. This module sorts the points by
variant, and passes each group to that variant's `ModelDensity`.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pymc as pm

from pymc_multiis.core.arrays import Array
from pymc_multiis.model import named
from pymc_multiis.model.base import Draws, Effects, Layout, Point
from pymc_multiis.model.checked import CheckedDensity, Setting
from pymc_multiis.model.graphs.extract import Key
from pymc_multiis.model.model import ModelDensity, effects_among


class PriorsDensity(CheckedDensity):
    """A density with one `ModelDensity` for each combination of the priors' labels."""

    thread_safe = compiles_once = True

    def __init__(self, model: pm.Model, skeleton: Sequence[Point]) -> None:
        super().__init__()
        self._model, self._first = model, skeleton[0]
        self.names = list(skeleton[0])
        self._replaced = named.replaced(model, skeleton[0])
        self._variants: dict[Hashable, ModelDensity] = {}
        self.held = self._variant(skeleton[0]).held

    def __reduce__(self) -> tuple[object, ...]:
        return PriorsDensity, (self._model, [self._first]), {"slow": self.slow}

    def _branch(self, point: Point) -> Hashable:
        return tuple(str(point[name]) for name in self._replaced)

    def _variant(self, point: Point) -> ModelDensity:
        branch = self._branch(point)
        if branch not in self._variants:
            numbers = {n: v for n, v in point.items() if n not in self._replaced}
            model, replaced = named.edit(self._model, point), list(self._replaced.values())
            self._variants[branch] = ModelDensity(model, [numbers], replaced)
        return self._variants[branch]

    def _groups(self, points: Sequence[Point]) -> Iterator[tuple[ModelDensity, list[int]]]:
        groups: dict[Hashable, list[int]] = {}
        for i, point in enumerate(points):
            groups.setdefault(self._branch(point), []).append(i)
        return ((self._variant(points[index[0]]), index) for index in groups.values())

    def setting(self, point: Point) -> Setting:
        """Give the model at `point`."""
        return self._variant(point).setting(point)

    def _fast_sum(self, keys: list[Key], points: Sequence[Point], draws: Draws) -> Array:
        out = np.zeros((len(points), draws.size))
        for variant, index in self._groups(points):
            if own := [key for key in keys if key in variant._all_terms(points)]:
                out[index] = variant._fast_sum(own, [points[i] for i in index], draws)
        return out

    def _fast_each(self, keys: list[Key], point: Point, draws: Draws) -> list[Array]:
        return self._variant(point)._fast_each(keys, point, draws)

    def _all_terms(self, points: Sequence[Point]) -> list[Key]:
        terms = (key for variant, _ in self._groups(points) for key in variant._all_terms(points))
        return list(dict.fromkeys(terms))

    def rows(self, points: Sequence[Point], draws: Draws) -> Array:
        """Evaluate (points, draws)."""
        active = (key for variant, _ in self._groups(points) for key in variant.active)
        return self.total(list(dict.fromkeys(active)), points, draws)

    def width(self, point: Point) -> int:
        """Count the elements of the largest array in the whole density of one draw."""
        return self._variant(point).width(point)

    @contextmanager
    def model_at(self, point: Point) -> Iterator[pm.Model]:
        """Give the model with the priors and data of `point`."""
        with self._variant(point).model_at(point) as model:
            yield model

    def data_at(self, point: Point) -> dict[str, dict[str, Array]]:
        """Give the observed and constant data at `point`."""
        return self._variant(point).data_at(point)

    def layout(self) -> Layout:
        """Describe the model's variables."""
        return self._variant(self._first).layout()

    def effects(self, points: Sequence[Point]) -> Effects:
        """Find what the hyperparameters reach."""
        points = [self._first, *points]
        groups = list(self._groups(points))
        parts = (variant.effects([points[i] for i in index]) for variant, index in groups)
        return effects_among([variant.model for variant, _ in groups], parts)

    def check_domain(self, points: Sequence[Point], draws: Draws | None = None) -> None:
        """Refuse a point at which a parameter is invalid."""
        for variant, index in self._groups(points):
            variant.check_domain([points[i] for i in index], draws)
