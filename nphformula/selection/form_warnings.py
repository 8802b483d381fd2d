"""Warn when a covariate's functional form could have misled a search for shapes in time."""

from collections.abc import Collection

from ..data.term_names import columns_of_terms
from ..diagnostics.forms import FormCheck, continuous_columns
from ..fitting.fit import Fit
from .parallel import Failure, attempt

# The significance levels for a warning. More is at stake if the search found a change with time.
LEVEL_IF_CONSTANT, LEVEL_IF_VARYING = 0.01, 0.03
# With many covariates, each level is lowered to give a false warning in at most 5% of searches.
FAMILYWISE_LEVEL = 0.05


def form_warnings(
    check: FormCheck, columns: Collection[str], varying: Collection[str], cure: str
) -> list[str]:
    """Return a warning that names the searched `columns` whose functional form is rejected, if any.

    `varying` are the columns whose effects were found to change with time, and `cure` is the advice
    with which the warning ends.
    """
    tests = {name: test for name, test in check.curves.items() if name in columns}

    def level(name: str) -> float:
        alike = sum((other in varying) == (name in varying) for other in tests)
        nominal = LEVEL_IF_VARYING if name in varying else LEVEL_IF_CONSTANT
        return min(nominal, FAMILYWISE_LEVEL / alike)

    if not (names := [name for name, test in tests.items() if test.pvalue < level(name)]):
        return []
    return [
        f"The form of {', '.join(names)} is doubtful: form_test() rejects it. A nonlinear effect "
        f"that is given the wrong form can be mistaken for one that changes with time. {cure}"
    ]


def form_warnings_for_terms(
    start: Fit, terms: Collection[str], varying: Collection[str]
) -> list[str]:
    """Test the functional forms of `terms` at the search's `start`, and return any warning."""
    columns = set(columns_of_terms(start.spec, terms))
    if columns.isdisjoint(continuous_columns(start.model)):
        return []
    cure = "Use select_model(), which chooses each covariate's form together with its shape."
    check = attempt(FormCheck, start)
    return [] if isinstance(check, Failure) else form_warnings(check, columns, varying, cure)
