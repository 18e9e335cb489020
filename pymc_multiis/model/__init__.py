"""Draws and a point in, log density out. PyMC is imported only when a model is used."""

import inspect
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from pymc_multiis.model.base import Density, ModelLike, Point, Provenance
from pymc_multiis.model.function import FunctionDensity

if TYPE_CHECKING:
    from pymc_multiis.model.source import Source

LogDensity = Callable[..., ArrayLike]


def find_source(
    model: ModelLike, log_density: LogDensity | None, provenance: Provenance | None = None
) -> "Source | None":
    """Find the model as the public functions describe. There is none with a `log_density`."""
    if log_density is not None:
        if model is not None:
            raise ValueError("Give either model or log_density, not both.")
        return None
    pymc = sys.modules.get("pymc")
    if model is None and pymc is not None:
        model = pymc.Model.get_context(error_if_none=False)
    if model is None:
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
    """Choose the density as the public functions describe."""
    if (source := find_source(model, log_density)) is not None:
        return source.density(skeleton)
    assert log_density is not None
    return FunctionDensity(log_density, list(skeleton[0]))
