"""Fitting leaves the process as it was, and writes only where someone is watching."""

import io
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from nphformula import TVPHReg, progress
from nphformula.engine.threads import one_blas_thread


def blas_threads():
    return [
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    ]


def test_blas_is_restored_when_the_first_computation_is_not_the_last_to_end():
    before = blas_threads()
    if max(before, default=1) == 1:
        pytest.skip("BLAS has one thread already.")
    started, first_has_ended = threading.Event(), threading.Event()

    def second():
        with one_blas_thread():
            started.set()
            first_has_ended.wait(30)
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        with one_blas_thread():
            during = pool.submit(second)
            started.wait(30)
        first_has_ended.set()
        assert set(during.result()) == {1}
    assert blas_threads() == before


def test_a_formula_is_evaluated_under_the_callers_own_warning_filters(veteran):
    """Filters that are set and restored in one thread can be left set by another."""
    seen = []

    def noted(values):
        seen.append(list(warnings.filters))
        return values

    TVPHReg.from_formula("Surv(time, status) ~ noted(karno)", veteran)
    assert seen and all(filters == warnings.filters for filters in seen)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "switch", "shown"),
    [
        (io.StringIO, "", False),
        (Terminal, "", True),
        (Terminal, "0", False),
        (io.StringIO, "1", True),
    ],
)
def test_where_the_progress_bar_shows(stream, switch, shown, veteran, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BEFORE_SHOWN", 0)
    monkeypatch.setenv("NPHFORMULA_PROGRESS", switch)
    monkeypatch.setattr("sys.stderr", errors := stream())
    TVPHReg.from_formula("Surv(time, status) ~ karno", veteran).fit()
    assert ("Fitting" in errors.getvalue()) == shown
