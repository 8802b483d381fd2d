"""What all the parts of the results share: the fit that they present."""

from ..errors import NPHError
from ..fitting.fit import Fit


class HoldsFit:
    _fit: Fit


def fit_of(results: object) -> Fit:
    if not isinstance(results, HoldsFit):
        raise NPHError(f"Expected the results of TVPHReg.fit(), not {type(results).__name__}.")
    return results._fit
