"""Plain frames that carry the title and notes under which they are to be shown."""

from collections.abc import Sequence

import pandas as pd


def titled(
    frame: pd.DataFrame,
    title: str,
    notes: Sequence[str] = (),
    hidden: Sequence[str] = (),
    labelled: bool = False,
) -> pd.DataFrame:
    """Label a frame. `hidden` columns are there to compute with, and too wide to print.

    The index is printed even if it is numbers, where those are the `labelled` rows of the caller.
    """
    made = frame.copy(deep=False)
    made.attrs = {"title": title, "notes": list(notes), "rows": 0 if labelled else len(frame)}
    if hidden:
        made.attrs |= {"hidden": list(hidden), "columns": list(frame.columns)}
    return made
