"""Evaluating any graphs of a model on many draws at once, checked against PyMC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from pymc import Model

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import GiveWay, attempt
from pymc_multiis.model.base import Draws
from pymc_multiis.model.checked import same_values
from pymc_multiis.model.graphs.prepare import Expression
from pymc_multiis.model.graphs.rewriting import as_tensors, graph_work
from pymc_multiis.model.graphs.variables import Var, placeholder
from pymc_multiis.model.plain import DrawByDraw


@dataclass
class Batched:
    """Evaluates graphs that are written for one draw on many draws.

    The first call compares the fast path with PyMC's own function, and settles which of the two is
    used from then on. `what` names the fast path in the reason that is kept if it gives way. The
    comparison is made at values within `limit` of zero.
    """

    what: str
    model: Model
    data: Sequence[Var]
    roots: Mapping[str, Var]
    outputs: list[Var]
    limit: float = np.inf

    def __post_init__(self) -> None:
        self._plain = DrawByDraw(self.model, self.outputs, self.roots, self.data)
        self._prepared: Expression | None = None
        self._trusted: bool | None = None

    def _fast(self, data: Sequence[ArrayLike], draws: Draws) -> list[Array]:
        with graph_work():
            if self._prepared is None:
                given = dict(zip(self.data, data, strict=True))
                self._prepared = prepared(self.outputs, self.roots, given, draws)
        return [value[0] for value in self._prepared.each([data], draws)]

    def _check(self, data: Sequence[ArrayLike], probes: Draws) -> bool:
        """Give True if the fast path agrees with PyMC at `probes`, or else raise `GiveWay`."""
        pairs = zip(self._fast(data, probes), self._plain(data, probes), strict=True)
        if not all(same_values(ours, theirs, 1e-5) for ours, theirs in pairs):
            raise GiveWay("the values differ from PyMC's own")
        return True

    def __call__(self, data: Sequence[ArrayLike], draws: Draws) -> list[Array]:
        """Evaluate each output, giving (draws, ...)."""
        if self._trusted is None:
            probes = draws.take(draws.spread(3))
            if self.limit < np.inf:
                probes = Draws(
                    {
                        n: v.clip(-self.limit, self.limit) if v.dtype.kind == "f" else v
                        for n, v in probes.items()
                    }
                )
            self._trusted = bool(attempt(self.what, self._check, data, probes))
        return self._fast(data, draws) if self._trusted else self._plain(data, draws)


def prepared(
    outputs: list[Var], roots: Mapping[str, Var], data: Mapping[Var, ArrayLike], draws: Draws
) -> Expression:
    """Write `outputs` for the fast path, in the shapes of `data` and `draws`."""
    values = {name: _like(var, name, draws[name].shape[1:]) for name, var in roots.items()}
    inputs = {var: _like(var, var.name, np.shape(value)) for var, value in data.items()}
    graphs = as_tensors(outputs, {var: values[name] for name, var in roots.items()} | inputs)
    return Expression({("", str(i)): g for i, g in enumerate(graphs)}, values, [*inputs.values()])


def _like(var: Var, name: str, shape: tuple[int, ...]) -> Var:
    return placeholder(name, "float64" if var.dtype.startswith("float") else "int64", shape)
