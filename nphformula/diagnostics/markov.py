"""A test of the Markov assumption: does a hazard depend on when its state was entered?"""

import numpy as np
import pandas as pd
from scipy import stats

from ..data.reshaping import with_terms
from ..data.term_names import shapes_in_use
from ..data.user_table import unused_name
from ..engine.arrays import Array
from ..errors import NPHError, recorded_warnings
from ..fitting.fit import Fit, fit_model
from ..fitting.transitions import JoinedTransitions
from ..formula.recipes import CONSTANT
from ..frames import titled
from ..inference.estimand import Estimand

FEWEST_EVENTS = 10  # With fewer, Wald's test cannot be trusted.


def markov_table(joined: JoinedTransitions) -> pd.DataFrame:
    """Add the time of entry to the state to each fit in turn, and test its coefficient."""
    histories, entered = joined.histories, {end for _, end in joined.graph}
    if histories.subject is None and any(f.data.looks_split for f in joined.fits.values()):
        raise NPHError("A stay in a state seems to have several rows. Fit with id= to join them.")
    arrivals, estimands, notes = histories.arrivals(), {}, []
    robust = any(fit.estimate.robust for fit in joined.fits.values())
    for j, ((name, fit), (origin, _)) in enumerate(
        zip(joined.fits.items(), joined.graph, strict=True)
    ):
        if origin not in entered:
            continue
        times = np.empty(len(fit.data))
        times[joined.rows[j]] = arrivals[histories.origin == origin]
        try:
            larger, gradient = _with_arrivals(fit, times)
        except NPHError as error:
            notes.append(f"There is no test for {name}. {error}")
            continue
        estimand = Estimand.linear(larger, gradient)
        if robust:
            influence = joined.units[j] @ (larger.dfbeta @ gradient.T)
            from_penalty = larger.prior_covariance.standard_errors(gradient)
            estimand = Estimand(estimand.value, from_penalty, influence)
        estimands[name] = estimand
    if not estimands:
        reason = (
            " ".join(notes) or "No state is both entered and left, so any such model is Markov."
        )
        raise NPHError(f"There is nothing to test. {reason}")
    return _tabulated(estimands, notes)


def _with_arrivals(fit: Fit, times: Array) -> tuple[Fit, Array]:
    """Refit with the `times` as a covariate. Also return the row that picks its coefficient."""
    if fit.spec.description.failures < FEWEST_EVENTS:
        raise NPHError(f"It has fewer than {FEWEST_EVENTS} events.")
    column = unused_name("entry_time", fit.data.frame)
    with recorded_warnings(silent=True):  # Any that matter were given for the fit itself.
        terms = shapes_in_use(fit.spec) | {column: CONSTANT}
        larger = fit_model(with_terms(fit.model, terms, {column: times}))
    positions = larger.spec.effects.by_term()[column]
    if larger.estimate.infinite[positions].any() or not larger.is_settled:
        raise NPHError("The fit with the time of entry does not converge.")
    return larger, np.eye(len(larger.design))[positions]


def _tabulated(estimands: dict, notes: list[str]) -> pd.DataFrame:
    parts = list(estimands.values())
    coef, se = (np.concatenate(x) for x in zip(*((p.value, p.se) for p in parts), strict=True))
    covariance = np.diag(np.concatenate([part.base_se for part in parts]) ** 2)
    if parts[0].influence is not None:
        influence = np.hstack([part.influence for part in parts])
        covariance += influence.T @ influence
    statistic = np.append((coef / se) ** 2, coef @ np.linalg.solve(covariance, coef))
    df = np.append(np.ones(len(coef), dtype=int), len(coef))
    columns = {"coef": np.append(coef, np.nan), "se": np.append(se, np.nan)}
    columns |= {"statistic": statistic, "df": df, "pvalue": stats.chi2.sf(statistic, df)}
    explanation = (
        "coef is the log hazard ratio for entering the state one unit of time later. It is 0 in a "
        "Markov model. A positive value means that the hazard is higher soon after entry, or in "
        "those who enter late. The tests are Wald's, and see only a steady trend."
    )
    frame = pd.DataFrame(columns, pd.Index([*estimands, "GLOBAL"], name="transition"))
    return titled(frame, "Tests of the Markov assumption", [explanation, *notes])
