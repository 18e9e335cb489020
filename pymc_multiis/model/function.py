"""A log density that the user writes as a NumPy function, for fits from any sampler.

The helpers that match hyperparameters to a function's arguments also serve other user functions,
such as one that builds a model.
"""

import inspect
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import Density, Draws, Point, expanded
from pymc_multiis.text import choices, label


def accepted(
    function: Callable[..., ArrayLike], names: Sequence[str], what: str, skip: int
) -> list[str]:
    """Find which hyperparameters `function` takes, after `skip` positional arguments."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[skip:]
    except (TypeError, ValueError):
        return list(names)
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in names:
            raise ValueError(
                f"{what} needs {parameter.name!r}, which is not a hyperparameter. "
                + choices(parameter.name, names)
            )
    if any(p.kind == p.VAR_KEYWORD for p in parameters):
        return list(names)
    return [p.name for p in named if p.name in names]


def defaults(function: Callable[..., object] | None, names: Sequence[str]) -> Point:
    """Read the default values that `function` has for some of `names`."""
    try:
        parameters = inspect.signature(function).parameters if function else {}
    except (TypeError, ValueError):
        return {}
    found = {name: parameters[name].default for name in names if name in parameters}
    return {n: v for n, v in found.items() if v is not inspect.Parameter.empty and v is not None}


def require_all(
    function: Callable[..., ArrayLike], names: Sequence[str], what: str, skip: int
) -> None:
    """Refuse a function that does not take every hyperparameter."""
    taken = accepted(function, names, what, skip)
    for name in names:
        if name not in taken:
            own = list(inspect.signature(function).parameters)[skip:]
            raise ValueError(f"{what} takes no argument {name!r}. {choices(name, own)}")


class FunctionDensity(Density):
    """The density ``function(draws, **point)``, which must return one number per draw."""

    def __init__(self, function: Callable[..., ArrayLike], names: Sequence[str]) -> None:
        if not callable(function):
            raise TypeError("log_density must be a function (draws, **hyperparameters) -> array.")
        require_all(function, names, "log_density", skip=1)
        self.function, self.names = function, list(names)

    # Callers report NaN with its point and draw, which NumPy's warning cannot.
    @np.errstate(all="ignore")
    def rows(self, points: Sequence[Point], draws: Draws) -> Array:
        """Evaluate (points, draws)."""
        out = np.empty((len(points), draws.size))
        for row, point in zip(out, points, strict=True):
            try:
                result = np.asarray(self.function(draws, **expanded(point)))
            except Exception as error:
                error.add_note(f"Raised by log_density at {label(point)}.")
                raise
            if result.shape != row.shape or result.dtype.kind not in "fiu":
                raise ValueError(
                    f"log_density returned {result.dtype} of shape {result.shape} for "
                    f"{draws.size} draws at {label(point)}. It must return one number per draw, "
                    f"shape ({draws.size},): sum over the other axes only."
                )
            row[:] = result
        return out

    def differs(self, first: Point, second: Point, draws: Draws | None) -> bool:
        """Say whether any draw tells two points apart."""
        return draws is None or not np.array_equal(*self.rows([first, second], draws))
