"""Keep BLAS to one thread while the package computes.

Its products are cache-sized, so more threads gain nothing; they would only crowd the workers
of a parallel search, and make the last digits depend on where a fit ran.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


class _SharedLimit:
    """The state of the limit, which is process-wide and so shared by all running computations."""

    lock = threading.Lock()
    holders = 0
    restore: Callable[[], None]


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _release_ownership() -> None:
    """Let any thread set the limit next: the last computation to end may not be the first.

    From threadpoolctl 3.8, other threads are ignored until the one that set it leaves a block.
    """
    with _controller().limit(limits=None):
        pass


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread until the last computation that asked for the limit ends."""
    with _SharedLimit.lock:
        if not _SharedLimit.holders:
            _SharedLimit.restore = _controller().limit(limits=1).restore_original_limits
            _release_ownership()
        _SharedLimit.holders += 1
    try:
        yield
    finally:
        with _SharedLimit.lock:
            _SharedLimit.holders -= 1
            if not _SharedLimit.holders:
                _SharedLimit.restore()
                _release_ownership()
