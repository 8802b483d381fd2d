"""The interpreter of the R expressions in a formula, such as `log(age)` or `stage %in% c(3, 4)`.

The parser splits a formula into terms, and passes the text of each variable to this package. The
text then goes through three steps.

1. Translation. `syntax.py` rewrites the text as Python source that keeps R's order of operations.
2. Compilation. `Scope.compile`, in `scope.py`, decides whether each name is a data column, an
   object of the caller's or a built-in function, and replaces each operator by a call to its
   R-like version in `operators.py`. The result is an `Expression`. If a function is unknown, the
   error suggests an alternative from `equivalents.py`.
3. Evaluation. `Expression.evaluate`, in `expression.py`, runs the code on a data frame or on an
   array of times. `functions.py` lists the built-in functions, of which the larger ones are in
   `factors.py`, `transforms.py` and `penalised.py`. Whatever a function estimates from the fitted
   data, such as knots, means or factor levels, is stored in the expression and reused on new data.

Two modules examine a compiled expression together with its data. `missing_values.py` finds the rows
in which it is missing, and `comparison_checks.py` finds comparisons with values that never occur.

A saved fit holds the compiled code and the stored estimates. So the names that the code can call,
and the keys under which the estimates are stored, are part of the saved format.

The rest of the package imports only the names below, and none of the inner modules.
"""

from .comparison_checks import comparison_warnings
from .expression import Expression
from .functions import FUNCTIONS, is_built_in
from .missing_values import (
    causes_of_missing_values,
    incomplete_rows,
    known_values,
    newly_missing_rows,
)
from .operators import Factor
from .penalised import is_penalised_call
from .scope import Scope

__all__ = [
    "FUNCTIONS",
    "Expression",
    "Factor",
    "Scope",
    "causes_of_missing_values",
    "comparison_warnings",
    "incomplete_rows",
    "is_built_in",
    "is_penalised_call",
    "known_values",
    "newly_missing_rows",
]
