"""A progress bar that appears only when the work turns out to be long."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

SECONDS_BEFORE_SHOWN = 3


def progress_bar(
    label: str, items: Iterable[Any] | None = None, total: int | None = None, unit: str = "it"
) -> Any:
    return tqdm(items, label, total, leave=False, unit=unit, delay=SECONDS_BEFORE_SHOWN)
