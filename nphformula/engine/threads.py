"""Share cache-sized pieces of work among the cores that BLAS would otherwise use."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 4  # Beyond this the threads only queue for the interpreter lock.
LARGEST_TASK = 16


class _Claim:
    """The process-wide hold on BLAS, shared by nested and concurrent computations."""

    lock = threading.Lock()
    holders = 0
    threads = 1
    limit: Any = None


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def own_threads() -> Iterator[int]:
    """Hold BLAS to one thread, and give the number that it was allowed.

    A limit set by the user or by a joblib worker thus applies to this package too.
    """
    with _Claim.lock:
        if not _Claim.holders:
            allowed = [library["num_threads"] or 1 for library in _blas().info()]
            _Claim.threads = min(min(allowed, default=1), MOST_THREADS)
            _Claim.limit = _blas().limit(limits=1)
        _Claim.holders += 1
    try:
        yield _Claim.threads
    finally:
        with _Claim.lock:
            _Claim.holders -= 1
            if not _Claim.holders:
                _Claim.limit.restore_original_limits()


def threaded(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Map in order, so that sums of the results do not depend on the number of threads."""
    pending = list(items)
    with own_threads() as threads:
        if threads == 1 or len(pending) < 4:
            yield from map(function, pending)
            return
        size = min(max(len(pending) // (4 * threads), 1), LARGEST_TASK)
        tasks = [pending[start : start + size] for start in range(0, len(pending), size)]
        pool = ThreadPoolExecutor(threads)
        try:
            for results in pool.map(lambda task: [function(item) for item in task], tasks):
                yield from results
        finally:
            pool.shutdown(cancel_futures=True)


def for_each(function: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Run `function`, which writes its own part of some output, on every item."""
    for _ in threaded(function, items):
        pass
