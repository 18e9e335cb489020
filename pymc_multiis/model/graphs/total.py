"""The sum of a density's terms, and its gradient: in the ordinary form wherever that holds."""

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from operator import add

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import attempt
from pymc_multiis.model.base import Draws
from pymc_multiis.model.graphs.ordinary import MANY_ROWS, ordinary_form
from pymc_multiis.model.graphs.program import Program
from pymc_multiis.model.graphs.rewriting import (
    graph_work,
    simplify,
    stabilised,
    without_sliced_updates,
)
from pymc_multiis.model.graphs.roles import MIXED, Roles
from pymc_multiis.model.graphs.variables import Var, constant


class Total:
    """The sum of all elements of `terms`, and its gradient in each of the values in `names`.

    `values` stand for the free variables of a draw, and `inputs` for the numbers of a point.
    """

    def __init__(
        self,
        terms: Sequence[Var],
        values: Mapping[str, Var],
        inputs: Sequence[Var],
        roles: Roles,
        names: Sequence[str],
    ) -> None:
        self._terms, self._roles = terms, roles
        self._values, self._inputs, self._names = values, inputs, names
        self._ordinary: Program | None = None
        # The ordinary form pays for many rows. It also does for any vector that depends on the
        # point, unless a gradient is wanted, which is evaluated at one point at a time.
        self._wanted = any(
            roles.width(term) >= (2 if roles(term) == MIXED and not names else MANY_ROWS)
            for term in terms
        )

    def __call__(self, points: Sequence[Sequence[ArrayLike]], draws: Draws) -> list[Array]:
        """Evaluate the sum (points, draws), and then each gradient (points, draws, ...)."""
        if self._wanted:
            with graph_work():
                if self._wanted:
                    settled = attempt(
                        "the density's ordinary form", self._prepare, points[0], draws
                    )
                    self._wanted = settled is False
        if self._ordinary is None:
            return self._whole(points, draws)
        found = self._ordinary(points, draws)
        with np.errstate(all="ignore"):
            totals = reduce(add, (x.sum(axis=tuple(range(2, x.ndim))) for x in found[1:]), found[0])
        if (odd := ~np.isfinite(totals)).any():
            rows, columns = np.flatnonzero(odd.any(axis=1)), np.flatnonzero(odd.any(axis=0))
            again = self._whole([points[i] for i in rows.tolist()], draws.take(columns))
            for ours, whole in zip(found, again, strict=True):
                ours[odd] = whole[odd[np.ix_(rows, columns)]]
        return found

    def _prepare(self, point: Sequence[ArrayLike], draws: Draws) -> bool:
        """Make the ordinary form, and say whether the first draw could serve as its example."""
        roots = {var: draws[name][0] for name, var in self._values.items() if name in draws}
        roots |= dict(zip(self._inputs, point, strict=True))
        example = {var: np.asarray(value, var.dtype) for var, value in roots.items()}
        if (form := ordinary_form(self._terms, self._roles, example)) is not None:
            value = pt.switch(form.holds, form.value, constant(np.nan))
            self._ordinary = self._program(value, form.value)
        return form is not None

    def _program(self, value: Var, smooth: Var) -> Program:
        """Make the program of `value`, and of any gradients of `smooth`."""
        outputs = simplify([value])
        if wanted := [self._values[name] for name in self._names]:
            slopes = pt.grad(smooth, wanted, disconnected_inputs="ignore")
            outputs = without_sliced_updates(stabilised(simplify([value, *slopes])))
        return Program(outputs, self._values, self._inputs)

    @cached_property
    def _whole(self) -> Program:
        """The program of PyMC's whole graphs, with all their guards."""
        with graph_work():
            value = reduce(add, (term.sum() for term in self._terms), constant(0.0))
            return self._program(value, value)
