"""Public data sets from R's survival package. README.md beside them gives their sources."""

from importlib import resources

import pandas as pd

from ..errors import check_option

__all__ = ["load"]

_NAMES = ("breast_cancer", "gbsg", "veteran")


def load(name: str) -> pd.DataFrame:
    """Load an example data set.

    All three come from R's survival package (Terry Therneau and contributors, LGPL >= 2).

    Parameters
    ----------
    name : {"breast_cancer", "gbsg", "veteran"}
        "breast_cancer" is the Rotterdam tumour bank: days to recurrence (``time``,
        ``status``), tumour over 50 mm (``size``), progesterone receptor of at least 10 fmol/l
        (``rec``) and grade 3 (``grade``). "gbsg" is the German Breast Cancer Study Group's
        trial, and "veteran" the Veterans' Administration lung cancer trial.

    Returns
    -------
    DataFrame
    """
    source = resources.files(__name__) / f"{check_option('data set', name, _NAMES)}.csv"
    with source.open("rb") as file:
        return pd.read_csv(file)
