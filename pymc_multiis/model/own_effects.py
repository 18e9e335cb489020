"""Finding the effects that only one group of observations depends on, and their joint density.

Such an element has a prior term of its own, and no other variable depends on it. Which
observations do is read from gradients: each group has a binary code, and for each digit the
likelihood is split in two. An element belongs to a group if it is in just one half every time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from pymc import Model
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import GiveWay
from pymc_multiis.model.base import Draws, Point
from pymc_multiis.model.batched import Batched, prepared
from pymc_multiis.model.graphs.extract import FACTOR
from pymc_multiis.model.graphs.normalisers import (
    correction,
    is_improper,
    is_unnormalised_family,
    unknown_constant,
)
from pymc_multiis.model.graphs.rewriting import graph_work
from pymc_multiis.model.graphs.supports import distributions, examine, winds
from pymc_multiis.model.graphs.variables import Var, is_labelled, placeholder
from pymc_multiis.model.independence import has_separate_terms
from pymc_multiis.model.observations import Observed, in_order
from pymc_multiis.model.space import Space

# The owner of an element that several groups share, and of one that no observation depends on.
SHARED, _UNUSED = -1, -2
# The draws at which gradients are taken. An effect may be switched off at some of them.
_PROBES = 64
# Beyond this many effects in a group, a few random values no longer integrate them well.
_MAX_EFFECTS = 12


def _is_integrable(model: Model, rv: Var) -> bool:
    """Say whether each term of the prior, with its known constant, integrates to one by itself."""
    if not has_separate_terms(model, rv) or is_improper(model, rv):
        return False
    # An angle's density repeats with every turn. To cut it to one would bias the integral, whose
    # few random values must not all be impossible.
    if (found := examine(model, rv)).fault or found.cut or winds(model, rv):
        return False
    corrected = any(map(is_unnormalised_family, distributions(model, rv)))
    return not (corrected and unknown_constant(model, rv))


def _in_half(groups: Array, digit: int, side: int) -> Array:
    """Flag the `groups` whose code, counted from one, has that binary `digit` equal to `side`."""
    return np.asarray(((groups + 1) >> digit) % 2 == side)


@dataclass(frozen=True)
class Candidates:
    """The variables that may hold a group's own effects, in the model of `space` at `point`.

    The methods take any other point that has the same graphs.
    """

    space: Space
    point: Point
    observed: Sequence[Observed]

    @cached_property
    def names(self) -> list[str]:
        """The continuous variables with a proper prior, on which only the `observed` depend."""
        model, lose = self.space.density.setting(self.point).model, [o.name for o in self.observed]
        others = [v for v in model.basic_RVs + model.potentials if v.name not in lose]
        with graph_work():
            parents = set(ancestors([x for v in others for x in v.owner.inputs], model.basic_RVs))
            rvs = [model[name] for name in self.space.names if model[name] not in parents]
            return [rv.name for rv in rvs if _is_integrable(model, rv)]

    @cached_property
    def _graphs(self) -> tuple[dict[str, Var], list[Var]]:
        """The unconstrained values, and the terms of the `observed` and then of the candidates."""
        model = self.space.density.setting(self.point).model
        variables = [model[name] for name in (*(own.name for own in self.observed), *self.names)]
        with graph_work():
            terms = list(map(in_order, model.logp(variables, sum=False), variables))
            for i, rv in enumerate(variables):
                if rv.name in self.names and (missing := correction(model, rv)) is not None:
                    # All the terms of a variable lack the same constant.
                    terms[i] += model.replace_rvs_by_values([missing])[0] / terms[i].size
        return {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}, terms

    @cached_property
    def _terms(self) -> Batched:
        at = self.space.density.setting(self.point)
        return Batched("the groups' own densities", at.model, list(at.data), *self._graphs)

    def terms(self, point: Point, values: Draws) -> list[Array]:
        """Evaluate those terms at unconstrained `values`, with the Jacobians."""
        return self._terms(list(self.space.density.setting(point).data.values()), values)

    def owners(self, point: Point, values: Draws, group_of_row: Array) -> dict[str, Array]:
        """Give the group that owns each element of the variables that have any, or `SHARED`."""
        if not self.names:
            return {}
        probes = values.take(values.spread(_PROBES))
        found, shapes = (
            self._by_gradients(point, probes, group_of_row + 1),
            self.terms(point, probes),
        )
        owners = {}
        for name, terms in zip(self.names, shapes[len(self.observed) :], strict=True):
            # The elements of one term of the prior, such as a row of an MvNormal, go together.
            codes = found[name].reshape(terms[0].size, -1)
            top = codes.max(axis=1, keepdims=True)
            whole = ((codes == top) | (codes == _UNUSED)).all(axis=1, keepdims=True) & (top >= 0)
            natural = self.space.density.layout().shapes[name]  # type: ignore[union-attr]
            # In `pm.dims`, the elements of one term need not lie on the last axes.
            if whole.any() and natural == found[name].shape and self._leads(name):
                owners[name] = np.broadcast_to(np.where(whole, top, SHARED), codes.shape).reshape(
                    natural
                )
        every = np.concatenate([[SHARED], *(own.ravel() for own in owners.values())])
        crowded = np.flatnonzero(np.bincount(every + 1)[1:] > _MAX_EFFECTS)
        owners = {
            name: np.where(np.isin(own, crowded), SHARED, own) for name, own in owners.items()
        }
        owners = {name: own for name, own in owners.items() if (own >= 0).any()}
        if owners and not self._reach_no_others(point, probes, owners, group_of_row):
            raise GiveWay("some reach other groups in a way that has no gradient")
        return owners

    def _reach_no_others(
        self, point: Point, probes: Draws, owners: dict[str, Array], group_of_row: Array
    ) -> bool:
        """Give half of the groups the effects of other draws, and see whether all other rows stay.

        A comparison or a rounding has a gradient of zero, and yet passes an effect on.
        """

        def likelihood(values: Draws) -> Array:
            terms = self.terms(point, values)[: len(self.observed)]
            return np.hstack([own.reshape(values.size, -1) for own in terms])

        before = likelihood(probes)
        for digit, side in product(range(int(group_of_row.max() + 1).bit_length()), (0, 1)):
            moved = {
                name: np.where(
                    (own >= 0) & _in_half(own, digit, side),
                    np.roll(probes[name], 1, 0),
                    probes[name],
                )
                for name, own in owners.items()
            }
            after = likelihood(Draws(dict(probes) | moved, genuine=False))
            others = ~_in_half(group_of_row, digit, side) & np.isfinite(after)
            if not np.allclose(after[others], before[others], 1e-9):
                return False
        return True

    def _leads(self, name: str) -> bool:
        """Say whether the axes of a variable's terms are its own first axes."""
        at = self.space.density.setting(self.point)
        terms, rv = at.graphs.graphs[FACTOR, name], at.model[name]
        return not is_labelled(terms) or set(terms.type.dims) == set(rv.type.dims[: terms.ndim])

    def _by_gradients(self, point: Point, probes: Draws, codes: Array) -> dict[str, Array]:
        """Give each element the group whose code all its observations have, if there is one."""
        at, (roots, terms) = self.space.density.setting(point), self._graphs
        weights = [
            placeholder(f"weights {i}", "float64", o.shape) for i, o in enumerate(self.observed)
        ]
        digits = 2 ** np.arange(int(codes.max()).bit_length())
        # Uneven weights keep the gradients of two observations from cancelling.
        uneven = np.random.default_rng(0).uniform(1, 2, len(codes))
        ends = np.cumsum([math.prod(own.shape) for own in self.observed])[:-1]
        points = []
        for half in (uneven * ((codes & d > 0) == side) for d in digits for side in (True, False)):
            parts = zip(np.split(half, ends), self.observed, strict=True)
            points.append([*at.data.values(), *(part.reshape(own.shape) for part, own in parts)])
        with graph_work():
            data = dict(zip([*at.data, *weights], points[0], strict=True))
            outputs = [weight * term for weight, term in zip(weights, terms, strict=False)]
            total = prepared(outputs, roots, data, probes).total(self.names)
        found = {}
        for name, gradients in zip(self.names, total(points, probes)[1:], strict=True):
            depends = (gradients != 0).any(axis=1)
            ones, zeros = depends[::2], depends[1::2]
            group = np.where((ones != zeros).all(axis=0), np.tensordot(digits, ones, 1) - 1, SHARED)
            found[name] = np.where(depends.any(axis=0), group, _UNUSED)
        return found
