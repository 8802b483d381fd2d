"""Errors for unknown functions, which say what to write in place of R's unsupported ones."""

import difflib

from ...errors import NPHError, listing
from .functions import FUNCTIONS, RENAMED

_NATURAL = (
    "Write s(x) for a penalised spline, ns(x, df=3) for a natural (restricted) cubic spline, or "
    "x:spline(df=4) for a spline in time."
)
_ADVICE = {
    ("tt",): "tt(x) is R's spelling. Here, multiply by a function of t: x:log(t), with "
    'time_scale="time" to have t mean follow-up time as it does in R.',
    ("rcs",): "rcs(x, k) is not available. ns(x, df=k - 1) is a spline of the same kind and size, "
    "and ns(x, knots=, Boundary.knots=) with the knots of rcs gives the same fit.",
    ("nsk", "te", "ti", "fp", "mSpline", "naturalSpline"): "{0}(...) is not available. " + _NATURAL,
    ("lsp",): "lsp(...) is not available. For a linear spline write bs(x, degree=1, knots=[0.5]).",
    ("pol",): "pol(...) is not available. Write poly(x, 2, raw=TRUE).",
    ("strat",): "strat(g) is spelled strata(g) here.",
    ("catg", "scored", "ordered", "as.ordered"): "{0}(...) is not available. Write factor(g), "
    "or C(g, contr.poly) for the contrasts that R gives an ordered factor.",
    ("interaction", "paste", "paste0"): "{0}(...) is not available. Write a:b for two factors "
    "together, or strata(a, b).",
    ("cbind",): "cbind(...) is not available. Write a + b, or name a matrix of your own as a term.",
    ("case_when", "if_else", "fifelse", "coalesce"): "{0}(...) is not available. Write "
    "ifelse(test, yes, no).",
    ("fct_relevel",): 'fct_relevel(...) is not available. Write relevel(g, ref="b").',
    ("lasso",): "There is no equivalent of lasso(...). ridge(a, b) shrinks coefficients, and "
    "keeps them all.",
    (
        "frailty",
        "frailty.gamma",
        "frailty.gaussian",
        "frailty.t",
    ): "{0}(...) is a whole term, so it cannot be inside another call.",
    ("Surv2",): "Surv2(...) is not available. Make start-stop rows, and write "
    "Surv(start, stop, status).",
    ("Hist", "Event", "Crisk", "finegray", "crr"): "{0}(...) is not available. Write "
    "Surv(time, cause == 1), or FineGray(time, cause == 1, competing=cause > 1).",
    ("s", "ridge", "pspline"): "{0}(...) carries a penalty, so it cannot be inside another call.",
    ("step", "spline"): "{0}(...) is a whole function of time. Write it as x:{0}(...), "
    "and not inside another call.",
    ("strata", "cluster", "offset", "Surv"): "{0}(...) cannot be inside another call.",
}
_ADVICE_FOR = {name: advice.format(name) for names, advice in _ADVICE.items() for name in names}


def unknown_function(name: str) -> NPHError:
    """Return the error for an unknown function, suggesting an equivalent or a similar name."""
    if name in _ADVICE_FOR:
        return NPHError(_ADVICE_FOR[name])
    known = [
        candidate
        for candidate in (*FUNCTIONS, *RENAMED)
        if callable(FUNCTIONS.get(candidate, callable))
    ]
    known += ["strata", "cluster", "offset", "step", "spline", "pspline", "ridge", "frailty"]
    # A short name resembles many, so a guess must be nearly the same letters.
    close = [candidate for candidate in known if sorted(candidate.lower()) == sorted(name.lower())]
    close = close or difflib.get_close_matches(name[:200], known, n=1, cutoff=0.82)
    hint = f" Did you mean {listing(close[:1])}?" if close else ""
    return NPHError(
        f"Unknown function {name!r}.{hint} Define or import it where the model is made, or make "
        "its values a column first."
    )
