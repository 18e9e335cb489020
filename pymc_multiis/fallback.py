"""The one way in which a fast path gives way to the plain one.

A fast path is an option, never the only way to an answer. It is called through `attempt`. It may
decline by raising `GiveWay`, or it may simply fail. In both cases the caller gets None and takes
the plain path, and the reason is logged and kept. An analysis stores the reasons in its result, as
the attribute ``fallbacks``.
"""

import json
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_log = logging.getLogger("pymc_multiis")
# The lists of all the `recording` blocks that are open in this thread.
_open: ContextVar[tuple[list[str], ...]] = ContextVar("fallbacks", default=())


class GiveWay(Exception):
    """A fast path does not apply here, or has failed its own check. The message says why."""


def attempt(what: str, fast: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T | None:
    """Call the fast path that is named `what`. If it declines or fails, note why and give None."""
    try:
        return fast(*args, **kwargs)
    except GiveWay as error:
        reason = f"{what}: {error}"
    except Exception as error:
        reason = f"{what}: {type(error).__name__}: {error}"[:300]
    _log.info("A fast path gave way. %s", reason)
    keep([reason])
    return None


def keep(reasons: Iterable[str]) -> None:
    """Add `reasons` to every open recording. Workers hand theirs over in this way."""
    for reason in reasons:
        for kept in _open.get():
            if reason not in kept:
                kept.append(reason)


@contextmanager
def recording() -> Iterator[list[str]]:
    """Give a list that collects the reason of every fast path that gives way inside the block."""
    kept: list[str] = []
    token = _open.set((*_open.get(), kept))
    try:
        yield kept
    finally:
        _open.reset(token)


def keeps_fallbacks(analysis: Callable[P, T]) -> Callable[P, T]:
    """Make an analysis list in its result's attribute ``fallbacks`` what gave way, and why."""

    @wraps(analysis)
    def recorded(*args: P.args, **kwargs: P.kwargs) -> T:
        with recording() as reasons:
            result = analysis(*args, **kwargs)
        result.attrs["fallbacks"] = json.dumps(sorted(reasons))  # type: ignore[attr-defined]
        return result

    return recorded
