"""A progress bar that appears only after a few seconds, and only in a terminal or a notebook."""

import os
import sys
from collections.abc import Iterable

from tqdm import tqdm

SECONDS_BEFORE_SHOWN = 3
SWITCH = "NPHFORMULA_PROGRESS"


class _Bar(tqdm):
    monitor_interval = 0  # Otherwise tqdm starts a thread that outlives the work.


def progress_bar(
    label: str, items: Iterable[object] | None = None, total: int | None = None, unit: str = "it"
) -> tqdm:
    hidden = not _is_wanted()
    return _Bar(
        items, label, total, leave=False, unit=unit, delay=SECONDS_BEFORE_SHOWN, disable=hidden
    )


def _is_wanted() -> bool:
    if switch := os.environ.get(SWITCH, "").strip().lower():
        return switch not in ("0", "false", "no", "off")
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())
