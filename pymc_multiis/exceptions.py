"""The package's warnings and errors."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack

import xarray as xr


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


class ProbeError(Exception):
    """A density refused values that were made up to test it, as it is free to do."""


class SamplingError(RuntimeError):
    """Sampling failed part of the way.

    Attributes
    ----------
    fits : list of xarray.DataTree
        The fits that had finished.
    runs : xarray.DataTree or None
        The same fits as runs, if they could be combined.
    """

    fits: list[xr.DataTree]
    runs: xr.DataTree | None = None


class SamplingInterrupted(KeyboardInterrupt):
    """Sampling was stopped part of the way. `fits` and `runs` hold what had finished."""

    fits: list[xr.DataTree]
    runs: xr.DataTree | None = None


@contextmanager
def probing() -> Iterator[None]:
    """Call a density on made-up values. It is the user's code, which may raise anything."""
    try:
        yield
    except Exception as error:
        raise ProbeError from error


def warn(message: str, category: type[MultiISWarning]) -> None:
    """Warn at the user's call: the line that entered this package.

    That is the caller of the package's outermost frame. Frames of other libraries, such as a
    decorator's, may lie between the package's own.
    """
    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe())]
    ours = [i for i, name in enumerate(modules) if name.partition(".")[0] == __package__]
    warnings.warn(message, category, stacklevel=ours[-1] + 2)
