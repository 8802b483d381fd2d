"""Tables of coefficients, of effects over time, of hazard ratios and of relative hazards."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from ..arguments import NewData, Seed, Times
from ..curves.baseline_hazard import baseline_hazard
from ..curves.state_models import StateModel
from ..data.subjects import new_frame
from ..data.wording import Wording
from ..diagnostics.significance import CONDITIONAL
from ..effects.equations import is_basis
from ..effects.hazard_ratios import coefficient_intervals, effects_at, is_post_selection, log_ratios
from ..effects.periods import SHOWN_SHARES, Periods
from ..effects.relative_hazards import linear_predictors, warn_of_overflow
from ..effects.term_contrasts import NamedContrasts
from ..engine.arrays import Array
from ..errors import check_option
from ..fitting.fit import Fit
from ..formula.timescale import as_times, landmarks
from ..inference import Inference
from ..inference.intervals import Intervals, safe_exp
from ..inference.pooling import complete_df, rubin
from ..inference.profile_limits import infinite_marks
from ..phrases import capital, percent
from .curve_tables import cause_column
from .notes import (
    fixed_shape_notes,
    inference_notes,
    infinite_notes,
    interaction_notes,
    notes_by_cause,
)
from .table_source import RowSettings
from .tables import Table, table

AVERAGE = "average over follow-up"


def coefficient_table(fits: Sequence[Fit], alpha: float) -> Table:
    """Tabulate the coefficients of one fit, or those pooled from several."""
    fit, parts = fits[0], [coefficient_intervals(fit, alpha) for fit in fits]
    title, notes, further = "Coefficients", [CONDITIONAL] * bool(fit.spec.searches), {}
    intervals = parts[0]
    if len(fits) == 1:
        statistic = {"z": np.where(intervals.infinite, np.nan, intervals.estimate / intervals.se)}
        notes += infinite_notes(fits, intervals.infinite)
    else:
        intervals, df, share = rubin(parts, alpha, complete_df(fits))
        statistic, further = {"t": intervals.estimate / intervals.se}, {"df": df, "fmi": share}
        title = "Pooled coefficients"
        notes.insert(
            0,
            "The df are Barnard and Rubin's. The fraction of missing information, fmi, is the "
            "share of the variance that is due to the missing values. R's mice calls that lambda, "
            "and adjusts its own fmi for the df.",
        )
    columns = {"coef": intervals.estimate, "se": intervals.se, **statistic}
    columns |= {"pvalue": intervals.pvalue, "lower": intervals.lower, "upper": intervals.upper}
    frame = pd.DataFrame(
        columns | further | infinite_marks(intervals.infinite), fit.spec.effects.names
    )
    return table(frame, f"{title}, with {percent(alpha)} intervals", notes)


def printed_coefficients(fits: Sequence[Fit], alpha: float) -> Table:
    """Return the table of coefficients, which prints no basis column of a penalised spline."""
    spec = fits[0].spec
    hidden = is_basis(spec) & spec.coding.is_penalised[spec.effects.covariate]
    note = (
        "The basis columns of penalised splines are not printed, since they mean nothing alone. "
        "summary() tests each whole term, and plot_term() draws it."
    )
    names = np.array(spec.effects.names, dtype=object)[hidden]
    return without_penalised_bases(coefficient_table(fits, alpha), names, note)


def without_penalised_bases(printed: Table, names: Iterable[str], note: str) -> Table:
    """Keep the rows of a penalised spline's basis in a table, and leave them out in print."""
    if names := list(names):
        printed.attrs["hidden rows"] = names
        printed.attrs["notes"].append(note)
    return printed


def effect_table(
    fits: Sequence[Fit],
    contrasts: NamedContrasts,
    times: Times | None,
    inference: Inference,
    simultaneous: bool,
    seed: Seed,
) -> Table:
    """Tabulate each contrast's log hazard ratio at each of the times."""
    spec, words = fits[0].spec, Wording.of(fits[0].spec)
    times, rows = spec.scale.times if times is None else as_times(times), [r for _, r in contrasts]
    effects = effects_at(fits, rows, times, inference, simultaneous, seed)
    columns = {
        "covariate": np.repeat(np.array([name for name, _ in contrasts], object), len(times)),
        "time": np.tile(times, len(contrasts)),
        "t": np.tile(spec.scale.to_t(times), len(contrasts)),
        **effects.columns("coef"),
        "hr": safe_exp(effects.estimate),
        "hr_lower": safe_exp(effects.lower),
        "hr_upper": safe_exp(effects.upper),
    }
    kind = "simultaneous" if simultaneous else "pointwise"
    notes = [
        f"coef, se, lower and upper are on the log scale. hr, hr_lower and hr_upper are "
        f"{words.ratio}s.",
        *inference_notes(fits, inference),
        *infinite_notes(fits, effects.infinite),
    ]
    frame = pd.DataFrame(columns | infinite_marks(effects.infinite))
    printed = table(frame, f"Effects over time, with {inference.level} {kind} intervals", notes)
    printed.attrs["titles"] = {"hr": words.abbreviation}
    return printed


def hazard_ratio_table(
    fits: Sequence[Fit],
    contrasts: NamedContrasts,
    times: Times | None,
    inference: Inference,
    curves_at: Array | None = None,
) -> Table:
    """Tabulate each contrast's hazard ratio. Without `times`, curves are shown `curves_at`."""
    fit, words = fits[0], Wording.of(fits[0].spec)
    names, period_names, parts = [], [], []
    for name, contrast in contrasts:
        periods = Periods.of(fit.spec, contrast) if times is None else Periods.at(times)
        if not periods.whole and times is None and curves_at is not None:
            periods = Periods.at(curves_at)
        parts.append(log_ratios(fits, contrast[None], periods, inference))
        names += [name] * len(periods.ends)
        is_average = is_post_selection(fit, contrast, inference)
        period_names += periods.names(constant=AVERAGE if is_average else "all times")
    ratios = Intervals.joined(parts)
    columns = {
        "covariate": names,
        "period": period_names,
        "hr": safe_exp(ratios.estimate),
        "lower": safe_exp(ratios.lower),
        "upper": safe_exp(ratios.upper),
        "pvalue": ratios.pvalue,
    }
    are_units = all(np.count_nonzero(row) == row.sum() == 1 for _, row in contrasts)
    unit = " per unit of each covariate" * are_units
    notes = [
        f"The limits, lower and upper, are {words.ratio}s and not their logarithms.",
        *interaction_notes(fit, contrasts),
        *fixed_shape_notes(fit, contrasts, inference),
        *inference_notes(fits, inference),
        *infinite_notes(fits, ratios.infinite),
    ]
    title = f"{capital(words.ratio)}s{unit}, with {inference.level} intervals"
    printed = table(pd.DataFrame(columns | infinite_marks(ratios.infinite)), title, notes)
    printed.attrs["titles"] = {"hr": words.abbreviation}
    return printed


def stacked_by_cause(model: StateModel, tables: dict[Hashable, Table]) -> Table:
    """Put the causes' tables one under another, with a first column for the cause."""
    first = next(iter(tables.values()))
    if not model.has_causes:
        return first
    frame = pd.concat(map(pd.DataFrame, tables.values()), ignore_index=True)
    frame.insert(
        0,
        model.joined.fit_noun,
        cause_column(list(tables), [len(part) for part in tables.values()]),
    )
    frame = frame.fillna({"note": ""})
    notes = notes_by_cause({cause: part.attrs["notes"] for cause, part in tables.items()})
    # The title says "per unit" only if that holds for every cause.
    title = min((part.attrs["title"] for part in tables.values()), key=len)
    return table(
        frame, f"{capital(model.joined.fit_noun)}-specific {title[0].lower()}{title[1:]}", notes
    )


def relative_hazard_table(
    fit: Fit,
    newdata: NewData | None,
    times: Times | None,
    kind: str,
    reference: NewData,
    inference: Inference,
) -> Table:
    """Tabulate each row's linear predictor, or its hazard ratio to the reference."""
    spec, kind = fit.spec, check_option("kind", kind, ("linear", "hazard_ratio"))
    frame = None if newdata is None else new_frame([spec], newdata)
    if times is None:
        times = landmarks(spec.scale, SHOWN_SHARES if spec.effects.shapes else [0.5])
    times, ratio = as_times(times), Wording.of(spec).ratio
    predictors = linear_predictors(fit, frame, times, reference, inference)
    columns = predictors.columns(kind)
    title, scale = "Linear predictors", f"All the values are on the scale of the log {ratio}."
    if kind == "hazard_ratio":
        warn_of_overflow(predictors.estimate)
        columns |= {name: safe_exp(columns[name]) for name in (kind, "lower", "upper")}
        title, scale = (
            f"{capital(ratio)}s",
            f"lower and upper are {ratio}s, and se is that of the logarithm.",
        )
    values = pd.DataFrame(index=fit.data.labels) if frame is None else frame.filter(spec.columns)
    columns = {"time": np.tile(times, len(values)), **columns}
    notes = [scale, _reference_note(reference), *inference_notes([fit], inference)]
    return table(
        pd.DataFrame(
            columns | infinite_marks(predictors.infinite.ravel()), values.index.repeat(len(times))
        ),
        f"{title}, with {inference.level} intervals",
        notes + infinite_notes([fit], predictors.infinite),
        RowSettings.repeated(values, len(times)),
    )


def baseline_table(fit: Fit, times: Times | None, reference: NewData) -> Table:
    stratum, time, hazard = baseline_hazard(fit, times, reference)
    frame = pd.DataFrame({"time": time, "cumulative_hazard": hazard})
    if fit.spec.strata.expressions:
        frame.insert(0, "stratum", pd.Series(fit.spec.strata.labels()).to_numpy()[stratum])
    title = f"Baseline cumulative {Wording.of(fit.spec).hazard}"
    return table(frame, title, [_reference_note(reference)])


def _reference_note(reference: NewData) -> str:
    if not isinstance(reference, str):
        return "The reference is the subject that was given."
    where = "the mean of each covariate" if reference.lower() == "mean" else "every covariate at 0"
    return f"The reference is a subject with {where}, and no offset."
