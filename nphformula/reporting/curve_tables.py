"""Tables of predicted and observed curves, for any state model."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..arguments import CauseLabels, Times
from ..curves.cautions import recurrence_cautions
from ..curves.contrasts import Comparison
from ..curves.medians import median_times
from ..curves.observed import FittedGroup
from ..curves.predictions import Settings
from ..curves.state_models import MOST_TIMES, StateModel, Survival, Targets
from ..data.labels import PrintedNames
from ..data.subjects import within_followup
from ..data.wording import Wording
from ..engine.arrays import Array
from ..formula.timescale import as_times
from ..inference import Inference
from ..inference.intervals import safe_exp
from ..inference.profile_limits import infinite_marks
from ..phrases import capital, spelled
from .notes import curve_notes, infinite_notes
from .table_source import RowSettings
from .tables import Table, table

NOT_REACHED = "inf stands for a time that is not reached during follow-up."


def prediction_table(
    settings: Settings,
    times: Times | None,
    cause: CauseLabels | None,
    inference: Inference,
    area: bool = False,
    interval: str = "log-log",
) -> Table:
    """Tabulate probabilities, or the `area` under their curves, by setting, cause and time."""
    model, asked = settings.model, times is not None
    if area:
        times = within_followup(model.spec, times, "tau")
    times = settings.default_times() if times is None else as_times(times)
    targets = Targets(model.joined.choose(cause), [area], times)
    curves = settings.predict(targets, inference, interval, quiet=not asked)
    quantity, count = model.area if area else model.probability, len(settings.frame)
    columns = {
        **_cause_columns(model, targets.states, len(times), count),
        "tau" if area else "time": np.tile(times, len(targets.states) * count),
        **curves.columns(quantity.column),
    }
    notes = [quantity.note] if quantity.note else []
    notes += [caution.text for caution in settings.flat_cautions(times, quiet=asked)]
    notes += area_notes(settings.origin) * area
    return _by_setting(settings, columns, quantity.name, notes, inference)


def median_table(settings: Settings, inference: Inference, interval: str) -> Table:
    medians = median_times(settings, inference, interval)
    columns = dict(zip(("median", "lower", "upper"), medians.T, strict=True))
    notes = [NOT_REACHED] * bool(np.isinf(medians).any())
    notes += [caution.text for caution in settings.flat_cautions(medians[:, 0])]
    return _by_setting(settings, columns, "median survival", notes, inference)


def _by_setting(
    settings: Settings, columns: dict[str, Array], what: str, notes: list[str], inference: Inference
) -> Table:
    """Make a table that has the same number of rows for each setting, and is indexed by those."""
    values = settings.frame.filter(settings.model.joined.columns)
    rows_each = len(columns["lower"]) // len(values)
    title = (
        f"{capital(what)} averaged over a population"
        if settings.is_standardized
        else f"Predicted {what}"
    )
    notes = notes + [caution.text for caution in settings.cautions]
    notes += settings.model.start_notes("The estimates", settings.origin)
    return table(
        pd.DataFrame(columns, values.index.repeat(rows_each), copy=False),
        f"{title}, with {inference.level} intervals",
        notes + curve_notes(settings.models, inference),
        RowSettings.repeated(values, rows_each),
    )


def contrast_table(
    models: Sequence[StateModel], comparison: Comparison, inference: Inference, labels: PrintedNames
) -> Table:
    """Tabulate any hazard ratio of two settings, and then their differences."""
    model, targets, intervals = models[0], comparison.targets, comparison.intervals
    ratio, times = Wording.of(model.spec).ratio, targets.times
    measures = [ratio.replace(" ", "_")] * comparison.has_ratio
    measures += [f"{quantity.column}_difference" for quantity in (model.probability, model.area)]
    frame = pd.DataFrame(
        {
            **_cause_columns(model, targets.states, len(measures) * len(times)),
            "measure": np.repeat(
                np.array(measures * len(targets.states), dtype=object), len(times)
            ),
            "time": np.tile(times, len(measures) * len(targets.states)),
            **intervals.columns("estimate"),
            "pvalue": intervals.pvalue,
            **infinite_marks(intervals.infinite),
        }
    )
    notes = [caution.text for caution in comparison.cautions]
    if comparison.has_ratio:
        ratios, logged = frame["measure"] == measures[0], ["estimate", "lower", "upper"]
        frame.loc[ratios, logged] = safe_exp(frame.loc[ratios, logged])
        if frame.loc[ratios, "se"].notna().any():
            notes.append(f"The se of a {ratio} is that of its logarithm.")
    subject, shared = compared_in_words(comparison.settings, model.joined.columns, labels)
    notes += [*filter(None, [model.area.note]), *shared]
    if comparison.is_standardized:
        notes.append("The differences are means over the population.")
        notes[-1] += f" The {ratio} is the geometric mean of its members'." * comparison.has_ratio
    notes += model.start_notes("The differences", comparison.origin)
    notes += area_notes(comparison.origin)
    notes += curve_notes(models, inference)
    notes += infinite_notes([each.fits[0] for each in models], intervals.infinite)
    return table(frame, f"{subject}, with {inference.level} intervals", notes)


def compared_in_words(
    settings: list[pd.DataFrame], columns: list[str], labels: PrintedNames
) -> tuple[str, list[str]]:
    """Name two settings by the values in which they differ, and return a note on the rest."""

    a, b = ({name: setting[name].tolist()[0] for name in setting} for setting in settings)
    given = [name for name in columns if name in a and name in b]
    differing = [name for name in given if spelled(a[name]) != spelled(b[name])] or given
    if not differing:
        return "The population compared with itself", []
    shared = ", ".join(labels.setting(name, a[name]) for name in given if name not in differing)
    title = labels.compared(*({name: values[name] for name in differing} for values in (a, b)))
    return title, [f"Both settings have {shared}."] * bool(shared)


def area_notes(origin: float) -> list[str]:
    note = f"Areas under the curves start at {origin:g}, so they leave out the time before it."
    return [note] * bool(0 < origin < np.inf)


def observed_table(
    groups: list[FittedGroup],
    times: Times | None,
    cause: CauseLabels | None,
    inference: Inference,
    interval: str = "log-log",
) -> Table:
    """Tabulate each group's model-free curve beside the model's, by group, cause and time."""
    model, origin, weighted = groups[0].model, groups[0].origin, groups[0].is_weighted
    times = model.default_times(origin, MOST_TIMES) if times is None else as_times(times)
    scale, states, parts = model.scale(interval), model.joined.choose(cause), []
    for group in groups:
        predicted, at_risk = group.predicted(times), group.rows.at_risk(times)
        for state in states:
            columns = {
                "group": pd.Series([group.name] * len(times)),
                **_cause_columns(model, [state], len(times)),
                "time": times,
                **group.observed(state, times, inference, scale).columns(model.probability.column),
            }
            parts.append(pd.DataFrame(columns).assign(predicted=predicted[state], at_risk=at_risk))
    frame = pd.concat(parts, ignore_index=True)
    if isinstance(model, Survival):  # Programs rely on its columns, which have never had this one.
        del frame["se"]
    notes = ["The curves are weighted. The numbers at risk are unweighted."] * weighted
    notes += [caution.text for caution in recurrence_cautions(model.has_recurrences)]
    what = model.probability.name if model.counts_events else model.probability.column
    title = (
        f"{'Weighted ' * weighted}{model.estimator} {what} with "
        f"{inference.level} intervals, and what the model predicts"
    )
    return table(frame, title, notes + groups[0].start_notes())


def _cause_columns(
    model: StateModel, states: Sequence[int], rows_each: int, repeats: int = 1
) -> dict[str, Array]:
    """Return the column of causes or states, or none if the model has only one curve."""
    if not model.has_causes:
        return {}
    names = [model.joined.curves[state] for state in states]
    return {model.joined.curve_noun: np.tile(cause_column(names, rows_each), repeats)}


def cause_column(causes: list[Hashable], rows_each: int | list[int]) -> Array:
    """Repeat the causes' labels, which keep their types."""
    return pd.Index(causes, tupleize_cols=False).repeat(rows_each).to_numpy()
