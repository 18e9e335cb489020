"""The package's warnings and errors."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import ParamSpec, TypeVar

import xarray as xr

P = ParamSpec("P")
T = TypeVar("T")


class MultiISWarning(UserWarning):
    """Base class of every warning in this package."""


class WeightWarning(MultiISWarning):
    """Importance weights are heavy-tailed, or rest on too few draws."""


class OverlapWarning(MultiISWarning):
    """Runs overlap too little to link some points to the baseline."""


class SupportWarning(MultiISWarning):
    """A point allows values that no run could have drawn."""


class RunWarning(MultiISWarning):
    """A run is too short, stuck, divergent or unconverged, or runs are not independent."""


class ModelWarning(MultiISWarning):
    """The model's density lacks, or may lack, a term that depends on a hyperparameter."""


class SearchWarning(MultiISWarning):
    """A search stopped short: a maximum lies on a bound, or a budget of draws ran out."""


class TransportError(Exception):
    """Transport cannot serve this model or these runs. The message completes a sentence."""


class ProbeError(Exception):
    """A density refused values that were made up to test it, as it is free to do."""


class SamplingError(RuntimeError):
    """Sampling failed part of the way. `fits` and `runs` hold what had finished."""

    fits: list[xr.DataTree]
    runs: xr.DataTree | None = None


class SamplingInterrupted(KeyboardInterrupt):
    """Sampling was stopped part of the way. `fits` and `runs` hold what had finished."""

    fits: list[xr.DataTree]
    runs: xr.DataTree | None = None


def or_none(fast: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T | None:
    """Try a fast route. Whatever goes wrong, the result is None and the plain route takes over."""
    try:
        return fast(*args, **kwargs)
    except Exception:
        return None


@contextmanager
def probing() -> Iterator[None]:
    """Call a density on made-up values. It is the user's code, which may raise anything."""
    try:
        yield
    except Exception as error:
        raise ProbeError from error


def warn(message: str, category: type[MultiISWarning]) -> None:
    """Warn at the first line outside this package."""
    package = str(Path(__file__).parent)
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
