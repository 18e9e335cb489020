"""What every analysis does with its first argument."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from pymc_multiis.runs.fits import holds_fit

P = ParamSpec("P")
T = TypeVar("T")


def takes_fit(analysis: Callable[P, T]) -> Callable[P, T]:
    """Let an object that keeps a fit as ``.idata`` and its model as ``.model`` stand for both."""
    first = next(iter(inspect.signature(analysis).parameters))

    @wraps(analysis)
    def unwrapping(*args: P.args, **kwargs: P.kwargs) -> T:
        fit = args[0] if args else kwargs.get(first)
        if holds_fit(fit) and kwargs.get("model") is None and kwargs.get("log_density") is None:
            kwargs["model"] = fit if hasattr(fit, "model") or hasattr(fit, "basic_RVs") else None
        return analysis(*args, **kwargs)

    return unwrapping
