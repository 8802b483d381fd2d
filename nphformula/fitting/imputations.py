"""Check that fits to imputed data sets are of one model, whose coefficients can be pooled."""

from collections.abc import Sequence

import numpy as np

from ..data.specification import Specification, columns_of
from ..data.term_names import term_factors
from ..errors import NPHError, listing
from ..formula.text import as_call
from .fit import Fit


def require_one_model(fits: Sequence[Fit]) -> None:
    """Raise an error that names the first difference between the fits' models, if there is one."""
    for number, fit in enumerate(fits[1:], start=2):
        if difference := _difference(fits[0].spec, fit.spec) or _difference_in_rows(fits[0], fit):
            raise NPHError(f"Fits 1 and {number} cannot be pooled: {difference}")


def _difference(a: Specification, b: Specification) -> str | None:
    """Return a clause that says how two specifications differ, or None if they can be pooled."""
    if a.effects.names != b.effects.names:
        odd = sorted(set(a.effects.names) ^ set(b.effects.names))
        how = f"only one has {listing(odd)}" if odd else "they are in another order"
        return f"their terms differ, as {how}. Fit one formula, with the same levels, to each."
    settings = {
        "kinds of outcome": lambda spec: (spec.is_fine_gray, spec.entry is None),
        "definitions of failure": lambda spec: "".join(spec.description.failure_rule.split()),
        "methods for ties": lambda spec: spec.ties,
        "strata": lambda spec: [part.text for part in spec.strata.expressions],
        "random terms": lambda spec: [term.key for term in spec.random],
        "censoring groups": lambda spec: [part.text for part in spec.censoring],
        "offsets": lambda spec: [part.text for part in spec.offsets],
        "terms whose shapes the data chose": lambda spec: sorted(set(spec.searched)),
        "time scales": lambda spec: spec.scale.kind,
    }
    for name, of in settings.items():
        if of(a) != of(b):
            return f"their {name} differ."
    # Follow-up time is the same scale whoever fails; a rank scale is made from the failures.
    ranked = a.effects.shapes and a.scale.kind != "time"
    if ranked and not _same([a.scale.times, a.scale.t], [b.scale.times, b.scale.t]):
        return (
            "their time scales differ, as t is a share of the failures and these are not the same. "
            'If outcomes were imputed, or weights differ, use time_scale="time".'
        )
    if a.description.rows != b.description.rows:
        return f"they have {a.description.rows:,} and {b.description.rows:,} rows."
    t = a.scale.t[:: max(len(a.scale.t) // 1000, 1)]
    if not _same(a.effects.table(t), b.effects.table(t)):
        return "their terms' functions of time differ. Give the knots, as in spline(knots=[...])."
    return _difference_in_coding(a, b)


def _difference_in_coding(a: Specification, b: Specification) -> str | None:
    interacting = {
        text for factors in term_factors(a).values() if len(factors) > 1 for text in factors
    }
    for text, variable in a.coding.variables.items():
        other = b.coding.variables[text]
        if variable.levels != other.levels:
            return f"their terms differ, as {text} has other levels in each."
        # A shift changes no coefficient, unless it is multiplied by another covariate.
        name, arguments = as_call(text)
        if name == "center" and text not in interacting and not as_call(arguments[0])[0]:
            continue
        if not _same(variable.expression.learned, other.expression.learned):
            return (
                f"their terms differ, as {text} learned other knots or another scale from each "
                "data set. Give it fixed numbers, as in bs(x, knots=[50], lower_bound=20, "
                "upper_bound=80) or I((x - 50) / 10)."
            )
    return None


def _difference_in_rows(a: Fit, b: Fit) -> str | None:
    """Describe any variable, such as x / np.std(x), whose scale depends on imputed values."""
    for part in a.spec.predictors if a.model.has_rows and b.model.has_rows else []:
        first, second = (
            fit.data.frame[columns_of([part])].reset_index(drop=True) for fit in (a, b)
        )
        if part.text in a.spec.not_replayable and not first.equals(second):
            return (
                f"their terms differ, as {part.text} gives a row a value that depends on the other "
                "rows, and those differ. Give it fixed numbers, as in I((x - 50) / 10)."
            )
    return None


def _same(a: object, b: object) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    x, y = np.asarray(a), np.asarray(b)
    if x.dtype.kind == y.dtype.kind == "f" and x.shape == y.shape:
        return bool(np.allclose(x, y, rtol=1e-9, atol=1e-12 * np.abs(x).max(initial=0)))
    return bool(np.array_equal(x, y))
