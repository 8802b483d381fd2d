"""What all the parts of the results share: the fit that they present."""

from ..errors import NPHError
from ..fitting.fit import Fit


class HoldsFit:
    _fit: Fit


def fit_of(results: object) -> Fit:
    if not isinstance(results, HoldsFit):
        raise NPHError(f"Expected the results of TVPHReg.fit(), not {type(results).__name__}.")
    return results._fit


def fits_of(results: HoldsFit, against: object) -> list[Fit]:
    """Give a fit, and any that it is to be judged against."""
    return [results._fit] if against is None else [results._fit, fit_of(against)]
