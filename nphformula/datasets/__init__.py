"""Public data sets from R's survival package. README.md beside them gives their sources."""

from importlib import resources

import pandas as pd

from ..errors import check_option

__all__ = ["load"]

_NAMES = (
    "bladder1",
    "breast_cancer",
    "colon",
    "gbsg",
    "heart",
    "mgus2",
    "myeloid",
    "pbcseq",
    "rotterdam",
    "veteran",
)


def load(name: str) -> pd.DataFrame:
    """Load an example data set.

    All come from R's survival package (Terry Therneau and contributors, LGPL >= 2).

    Parameters
    ----------
    name : str
        "breast_cancer" is the Rotterdam tumour bank: days to recurrence (``time``,
        ``status``), tumour over 50 mm (``size``), progesterone receptor of at least 10 fmol/l
        (``rec``) and grade 3 (``grade``). The others have the columns that they have in R:
        "rotterdam" is that cohort whole, "gbsg" a trial in breast cancer, "colon" the deaths in a
        trial in colon cancer, "veteran" a trial in lung cancer, "heart" the Stanford transplant
        programme in start-stop rows, "mgus2" a cohort with two competing causes, "pbcseq" the
        visits of a trial in liver disease, and "bladder1" the recurrences and deaths in a trial in
        bladder cancer. "myeloid" is simulated, to resemble a trial in leukaemia.

    Returns
    -------
    DataFrame
    """
    source = resources.files(__name__) / f"{check_option('data set', name, _NAMES)}.csv"
    with source.open("rb") as file:
        return pd.read_csv(file)
