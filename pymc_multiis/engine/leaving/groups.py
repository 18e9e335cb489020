"""The groups of observations that are left out, one at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import Point, Scenario

if TYPE_CHECKING:
    from pymc_multiis.model.observations import Observed


class Without(Scenario):
    """The scenario that lacks some `terms` of the likelihood. Its masks are made only on demand."""

    observed: Sequence["Observed"]
    terms: Array

    @property
    def source(self) -> Point:  # type: ignore[override]
        """Flags for the terms that each observed variable keeps."""
        from pymc_multiis.model.named import KEPT

        sizes = [math.prod(own.shape) for own in self.observed]
        kept = np.ones(sum(sizes))
        kept[self.terms] = 0
        parts = zip(self.observed, np.split(kept, np.cumsum(sizes)[:-1]), strict=True)
        return {f"{own.name}__{KEPT}": part.reshape(own.shape) for own, part in parts}


@dataclass(frozen=True)
class Groups:
    """Each group's label and its `members`: positions among the terms of all the `observed`."""

    observed: Sequence["Observed"]
    labels: list[str]
    members: list[Array]

    def __len__(self) -> int:
        return len(self.members)

    @property
    def size(self) -> int:
        """The number of terms."""
        return sum(math.prod(own.shape) for own in self.observed)

    def without(self, label: str, terms: Array) -> Without:
        """Make the scenario that lacks some `terms`."""
        scenario = Without(label)
        scenario.observed, scenario.terms = self.observed, terms
        return scenario

    @cached_property
    def scenarios(self) -> Array:
        """The scenario of each group."""
        return np.array(list(map(self.without, self.labels, self.members)), object)

    @cached_property
    def indicator(self) -> sparse.csr_array:
        """Which terms (groups, terms) belong to each group."""
        starts = np.cumsum([0, *map(len, self.members)])
        parts = np.ones(starts[-1]), np.concatenate(self.members), starts
        return sparse.csr_array(parts, shape=(len(self), self.size))

    @cached_property
    def layers(self) -> list[Array]:
        """Sort the groups into sets that share no term. Each gives every term's group, or -1."""
        layers: list[Array] = []
        for i, terms in enumerate(self.members):
            free = next((layer for layer in layers if (layer[terms] < 0).all()), None)
            if free is None:
                layers.append(free := np.full(self.size, -1))
            free[terms] = i
        return layers

    @cached_property
    def blocks(self) -> list[Array]:
        """Number each observed variable's terms, with one number for those in the same groups."""
        numbers = np.unique(self.layers, axis=1, return_inverse=True)[1].ravel()
        ends = np.cumsum([math.prod(own.shape) for own in self.observed])[:-1]
        parts = zip(self.observed, np.split(numbers, ends), strict=True)
        return [part.reshape(own.shape) for own, part in parts]
