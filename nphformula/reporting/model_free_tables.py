"""Tables and the summary of curves that assume no model."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..arguments import Times
from ..curves.cautions import Caution
from ..curves.groups import Group
from ..curves.mean_counts import count_notes
from ..curves.model_free import GroupedCurves, is_censored, median_of, with_censoring_as_the_event
from ..curves.rank_tests import MAXCOMBO_WEIGHTS
from ..data.labels import PrintedNames
from ..data.survival_data import SurvivalData
from ..data.wording import cause_label
from ..engine.arrays import Array
from ..errors import NPHError
from ..formula.timescale import as_times
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import Intervals, Scale, safe_exp
from ..inference.wald import WaldTest
from ..phrases import capital, joined
from .curve_tables import NOT_REACHED, area_notes
from .formats.markup import Heading, Part
from .notes import sandwich_note
from .tables import Summary, Table, facts, table


def cautions_of(curves: GroupedCurves) -> list[Caution]:
    """Warn of data in which a group's curve is not the survival of a fixed set of subjects."""
    data, cautions = curves.frame.data, curves.outcome_cautions()
    if data.entry is not None and data.subject is not None:
        memberships = sum(len(pd.unique(data.subject[group.positions])) for group in curves.groups)
        followed = np.concatenate([group.positions for group in curves.groups])
        if memberships > len(pd.unique(data.subject[followed])):
            reason = (
                ". Each is at risk in the group that it belongs to at the time, so a curve is that "
                "of someone who stays in one group throughout (Simon and Makuch)."
            )
            cautions.append(Caution("Subjects move between the groups", reason))
    return cautions + curves.cluster_cautions


def _notes(curves: GroupedCurves) -> list[str]:
    """Say what any estimate from these curves assumes, and where its errors come from."""
    notes = [caution.text for caution in cautions_of(curves)]
    if np.isfinite(curves.origin):
        notes.append(f"Only those who are still at risk after {curves.origin:g} are included.")
    notes += count_notes(curves.origin) * curves.kind.counts_events
    if curves.emptied:
        notes.append(f"No one is left then in {joined(curves.emptied)}.")
    notes.append("Censoring is taken to be independent of the outcome within each group.")
    if curves.robust:
        notes.append(sandwich_note(curves.clusters))
    return notes


def _by(curves: GroupedCurves, labels: PrintedNames) -> str:
    return f" by {joined(labels.get(name, name) for name in curves.names)}" if curves.names else ""


def _titled(
    curves: GroupedCurves,
    frame: pd.DataFrame,
    what: str,
    inference: Inference,
    labels: PrintedNames,
    notes: Iterable[str] = (),
) -> Table:
    weighted = "weighted " * curves.groups[0].is_weighted
    title = f"{capital(weighted + what)}{_by(curves, labels)}, with {inference.level} intervals"
    return table(frame, title, [*notes, *_notes(curves)])


def estimate_table(
    curves: GroupedCurves,
    times: Times | None,
    inference: Inference,
    interval: str,
    labels: PrintedNames,
) -> Table:
    kind, parts = curves.kind, []
    for group in curves.labelled(labels):
        at = np.unique(group.rows.time[group.rows.failed]) if times is None else as_times(times)
        columns = {"group": pd.Series([group.name]).repeat(len(at)).to_numpy(), "time": at}
        columns |= group.curve(at, inference, kind.scale(interval)).columns("estimate")
        parts.append(pd.DataFrame(columns).assign(at_risk=group.rows.at_risk(at)))
    frame = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    notes = ["A curve is unknown, and left blank, after its group's last follow-up."]
    notes *= bool(frame["estimate"].isna().any())
    notes += ["The numbers at risk are unweighted."] * curves.groups[0].is_weighted
    what = f"{kind.estimator} {kind.probability.name}{_of_cause(curves, labels)}"
    return _titled(curves, frame, what, inference, labels, notes)


def _of_cause(curves: GroupedCurves, labels: PrintedNames) -> str:
    if curves.kind.falls or curves.kind.counts_events:
        return ""
    return f" of {cause_label(curves.spec, curves.spec.description.failure_rule, labels)}"


def _medians(groups: list[Group], inference: Inference, interval: str) -> pd.DataFrame:
    rows = [median_of(group, inference, group.kind.scale(interval)) for group in groups]
    frame = pd.DataFrame(rows, columns=["estimate", "lower", "upper"])
    frame.insert(0, "group", [group.name for group in groups])
    return frame


def median_time_table(
    curves: GroupedCurves, inference: Inference, interval: str, labels: PrintedNames
) -> Table:
    frame = _medians(curves.labelled(labels), inference, interval)
    what = (
        "median survival"
        if curves.kind.falls
        else f"time to a 50% incidence{_of_cause(curves, labels)}"
    )
    notes = [NOT_REACHED] * bool(np.isinf(frame.iloc[:, 1:]).any(axis=None))
    return _titled(curves, frame, what, inference, labels, notes)


def _followup_groups(curves: GroupedCurves, labels: PrintedNames) -> list[Group]:
    censored = is_censored(curves.frame.data)
    return [with_censoring_as_the_event(group, censored) for group in curves.labelled(labels)]


def _row_notes(data: SurvivalData) -> list[str]:
    note = (
        "Each row counts as a subject, who is censored if it ends with no event. If subjects have "
        "several rows, pass id=."
    )
    return [note] * (data.subject is None and data.looks_split)


def followup_table(
    curves: GroupedCurves, inference: Inference, interval: str, labels: PrintedNames
) -> Table:
    frame = _medians(_followup_groups(curves, labels), inference, interval)
    notes = ["It is the median of the reverse Kaplan-Meier curve, in which events are censored."]
    notes += _row_notes(curves.frame.data)
    notes += [NOT_REACHED] * bool(np.isinf(frame.iloc[:, 1:]).any(axis=None))
    return _titled(curves, frame, "median follow-up", inference, labels, notes)


def area_table(
    curves: GroupedCurves, tau: float, inference: Inference, labels: PrintedNames
) -> Table:
    groups, area = curves.labelled(labels), curves.kind.area
    curves.require_known(groups, np.array([tau]), "tau")
    estimands = [curves.estimand(group, tau, area=True) for group in groups]
    values, se = np.transpose([(estimand.value, estimand.se) for estimand in estimands])
    scale = Scale(lowest=0, highest=max(tau - max(curves.origin, 0), 0))
    columns = inference.wald(Estimand(values, se), scale).columns("estimate")
    frame = pd.DataFrame({"group": [group.name for group in groups], **columns})
    span = f"from time {curves.origin:g} to" if curves.origin > 0 else "up to time"
    what = f"{area.name}{_of_cause(curves, labels).replace(' of ', ' to ', 1)} {span} {tau:g}"
    return _titled(curves, frame, what, inference, labels, filter(None, [area.note]))


def group_contrast_table(
    curves: GroupedCurves,
    a: object,
    b: object,
    times: Times | None,
    inference: Inference,
    labels: PrintedNames,
) -> Table:
    positions = [curves.find(group) for group in (a, b)]
    if positions[0] == positions[1]:
        raise NPHError("Both groups are the same. Name two different ones.")
    pair = [curves.labelled(labels)[position] for position in positions]
    times, kind = curves.quartiles(pair) if times is None else as_times(times), curves.kind
    curves.require_known(pair, times, "times")
    intervals = curves.contrast(pair[0], pair[1], times, inference)
    frame = measures_frame(curves.measures, times, intervals)
    notes = [
        f"The estimates are from {'weighted ' * pair[0].is_weighted}{kind.estimator} "
        f"curves{_of_cause(curves, labels)}, and assume no model. The se of a ratio is that of its "
        f"logarithm.",
        *([] if kind.counts_events else filter(None, [kind.area.note, *area_notes(curves.origin)])),
        *["The strata apply to the tests only, and not to these estimates."] * bool(curves.strata),
    ]
    title = f"{labels.compared(*map(curves.setting, positions))}, with {inference.level} intervals"
    return table(frame, title, notes + _notes(curves))


def measures_frame(measures: list[str], times: Array, intervals: Intervals) -> pd.DataFrame:
    """Lay out each measure at each time. The last measure is a ratio, given as its logarithm."""
    frame = pd.DataFrame(
        {
            "measure": np.repeat(np.array(measures, dtype=object), len(times)),
            "time": np.tile(times, len(measures)),
            **intervals.columns("estimate"),
            "pvalue": intervals.pvalue,
        }
    )
    ratios, logged = frame["measure"] == measures[-1], ["estimate", "lower", "upper"]
    frame.loc[ratios, logged] = safe_exp(frame.loc[ratios, logged])
    return frame


def rank_test_table(curves: GroupedCurves, rho: float, gamma: float, labels: PrintedNames) -> Table:
    name, test = curves.rank_test(rho, gamma)
    return _test_table(curves, name, test, labels, "The statistic is chi-squared.")


def maxcombo_table(curves: GroupedCurves, labels: PrintedNames) -> Table:
    name, test, scores = curves.maxcombo()
    sizes = [scores.chi_squared(number).statistic for number in range(len(MAXCOMBO_WEIGHTS))]
    if test.df == 1:
        sizes, test = np.sqrt(sizes).tolist(), test._replace(statistic=test.statistic**0.5)
    each = joined(
        f"{size:.2f} for {pair}" for size, pair in zip(sizes, MAXCOMBO_WEIGHTS, strict=True)
    )
    note = (
        f"The statistic is the largest {'|z|' if test.df == 1 else 'chi-squared'} among four "
        f"Fleming-Harrington weights (rho, gamma): {each}. The p-value is two-sided, and allows "
        f"for that choice. A small one says that the curves differ, and not which group does "
        f"better."
    )
    return _test_table(curves, name, test, labels, note)


def _test_table(
    curves: GroupedCurves, name: str, test: WaldTest, labels: PrintedNames, note: str
) -> Table:
    notes = [note]
    if curves.strata:
        notes.append(
            f"Groups are compared within strata of "
            f"{joined(labels.get(n, n) for n in curves.strata)}."
        )
    curve = curves.kind.probability.name + _of_cause(curves, labels)
    title = f"{capital(name)} test of equal {curve}{_by(curves, labels)}"
    return table(pd.DataFrame([test]), title, notes + _notes(curves))


def curves_summary(curves: GroupedCurves, inference: Inference, labels: PrintedNames) -> Summary:
    data, spec, groups = curves.frame.data, curves.spec, curves.labelled(labels)
    dropped = "; ".join(f"{count:,} {why}" for why, count in spec.description.dropped.items())
    pairs = [
        ("Formula", spec.formula),
        ("Dropped rows", dropped or "none"),
        ("Events", f"where {spec.description.failure_rule}"),
    ]
    counts = pd.DataFrame([_counts(group, data) for group in groups])
    medians = _medians(groups, inference, "log-log").rename(columns={"estimate": "median"})
    frame = pd.concat([medians[["group"]], counts, medians.iloc[:, 1:]], axis=1)
    frame["median_followup"] = _medians(_followup_groups(curves, labels), inference, "log-log")[
        "estimate"
    ]
    notes = [
        f"The median is the time at which {curves.kind.probability.name} reaches one half. The "
        f"median follow-up is that of the reverse Kaplan-Meier curve.",
        *[NOT_REACHED] * bool(np.isinf(frame.iloc[:, 1:]).any(axis=None)),
    ]
    if spec.description.weights:
        kind = "sampling weights" if data.has_sampling_weights else "frequencies"
        pairs.append(("Weights", f"{spec.description.weights}, as {kind}"))
        notes += ["The counts are unweighted."] * data.has_sampling_weights
    notes += _row_notes(data)
    sections: list[Part | Table] = [*facts(f"{curves.kind.estimator} curves", pairs)]
    sections += [Heading("Warnings"), *spec.warnings] * bool(spec.warnings)
    sections.append(_titled(curves, frame, "counts and medians", inference, labels, notes))
    if len(groups) > 1:
        try:
            test = rank_test_table(curves, 0, 0, labels)
            test.attrs["notes"] = [
                note for note in test.attrs["notes"] if note not in _notes(curves)
            ]
            sections.append(test)
        except NPHError as error:
            sections.append(f"There is no test. {error}")
    return Summary(sections)


def _counts(group: Group, data: SurvivalData) -> dict[str, int]:
    """Count a group's subjects and events. A frequency weight stands for that many of each."""
    rows = group.rows
    copies = rows.weights if rows.frequencies else np.ones(len(rows))
    subject = None if data.subject is None else data.subject[group.positions]
    first = slice(None) if subject is None else np.unique(subject, return_index=True)[1]
    counts = {"n": copies[first].sum(), "events": copies @ rows.failed}
    if rows.competing is not None:
        counts["competing"] = copies @ rows.competing
    return {name: round(count) for name, count in counts.items()}
