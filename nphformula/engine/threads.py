"""Keep BLAS to one thread while the package computes.

Its products are cache-sized, so more threads gain nothing; they would only crowd the workers
of a parallel search, and make the last digits depend on where a fit ran.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


class _Hold:
    """The limit is for the whole process, so nested and concurrent computations share it."""

    lock = threading.Lock()
    holders = 0
    limit = ExitStack()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _Hold.lock:
        if not _Hold.holders:
            _Hold.limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _Hold.holders += 1
    try:
        yield
    finally:
        with _Hold.lock:
            _Hold.holders -= 1
            if not _Hold.holders:
                _Hold.limit.close()
