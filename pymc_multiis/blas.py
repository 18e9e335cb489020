"""Limits on the threads of matrix products and factorisations, which leave the user's setting."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
# The threads that open calls of `products_on` ask for, and the way back to the user's setting.
_asked: dict[object, int] = {}
_restore = ExitStack()


@cache
def _libraries() -> ThreadpoolController:
    # Finding them takes longer than a small sweep. NumPy and SciPy have loaded theirs by now.
    return ThreadpoolController().select(user_api="blas")


def product_threads() -> int:
    """Count the threads that a matrix product may use now."""
    return max((own.num_threads for own in _libraries().lib_controllers), default=1)


@contextmanager
def products_on(count: int) -> Iterator[None]:
    """Set the threads of matrix products.

    Small ones gain nothing from a second thread, which then spins on a core that workers need.
    The setting is the whole process's, so the latest open call decides, and the last restores it.
    """
    call = object()
    with _lock:
        limit = _libraries().limit(limits=max(1, count))
        if not _asked:
            _restore.enter_context(limit)
        _asked[call] = max(1, count)
    try:
        yield
    finally:
        with _lock:
            del _asked[call]
            if _asked:
                _libraries().limit(limits=next(reversed(_asked.values())))
            else:
                _restore.close()
