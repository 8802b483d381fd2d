"""The AUC and the Brier score of predicted risks, wherever those came from.

At time s, a case has failed of the cause in question, and a control has not. With W each row's
share of the cohort (see `followup`) and r its predicted risk by s,

    AUC = the sum over cases i and controls j of W[i] W[j] (1 if r[i] > r[j], a half if equal),
          over the sum of W[i] W[j],
    Brier score = the sum of W (case - r)^2.

The null model gives everyone the observed risk F, the sum of the cases' W, and scores F (1 - F).
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from ..curves.nonparametric import Followup
from ..engine.arrays import Array, chunks, run_starts
from ..errors import NPHError, counted, warn
from ..frames import titled
from ..inference.estimand import Estimand
from ..phrases import percent
from .censoring_weights import Horizon
from .measures import MeasureRow, measure_rows

Risks = Callable[[Array], Array]  # From sorted times to each row's risk by each, rows by times.

MEASURES = ("auc", "brier", "scaled_brier", "oe_ratio", "integrated_brier")
FEW_CASES = 5
RISKS_AT_ONCE = 4_000_000


def accuracy_table(
    rows: Followup,
    models: Sequence[Risks],
    times: Array,
    alpha: float,
    label: str,
    notes: Sequence[str] = (),
    fold: Array | None = None,
) -> pd.DataFrame:
    """Judge one model, or two and their difference. `label` says on what, as in "apparent".

    With `fold`, the AUC compares only rows of one fold, whose risks came from one fit.
    """
    times, place = np.unique(times, return_index=True)
    rows.check_times(times)
    rows.check_continuity(times[-1])
    found: dict[str, list[list[MeasureRow]]] = {name: [] for name in MEASURES}
    doubts: list[str] = []
    integrals = [Estimand(0.0)] * len(models)
    for time, width, risks in zip(times, _widths(times), _risks(models, times, rows), strict=True):
        horizon = horizon_at(rows, time)
        doubts += _too_few(horizon)
        measured = [_measures(horizon, own, fold) for own in risks]
        for name in measured[0]:
            found[name].append(measure_rows(name, time, [own[name] for own in measured], alpha))
        pairs = zip(integrals, measured, strict=True)
        integrals = [total + own["brier"].times(width) for total, own in pairs]
    asked = np.argsort(place)
    table = [row for own in found.values() if own for j in asked for row in own[j]]
    legend = [
        "scaled_brier: 1 - brier over that of Kaplan-Meier's risk for all. oe_ratio: observed over "
        "mean predicted risk."
    ]
    if rows.competing is not None:
        legend[0] = legend[0].replace("Kaplan-Meier", "Aalen-Johansen")
        legend.append("Subjects who failed of another cause count as controls.")
    if any(np.isnan(row["estimate"]) for own in found["oe_ratio"] for row in own):
        legend.append("oe_ratio is missing at times before the model predicts any risk.")
    if len(times) > 1:
        table += measure_rows("integrated_brier", times[-1], integrals, alpha)
        legend.append(
            f"integrated_brier: the mean of brier from {times[0]:g} to {times[-1]:g}, by the "
            f"trapezoid rule over the {len(times)} times given."
        )
    title = f"Accuracy, {label}, with {percent(alpha)} intervals"
    return titled(pd.DataFrame(table), title, [*legend, *doubts, *notes])


def _too_few(horizon: Horizon) -> list[str]:
    """Warn if the errors, which are sums of squares over the subjects, have too few to go on."""
    rows, known = horizon.rows, horizon.share > 0
    copies = rows.weights if rows.frequencies else np.ones(len(rows))
    counts = {"failure": copies @ horizon.case, "control": copies @ (known & ~horizon.case)}
    noun = min(counts, key=counts.__getitem__)
    if counts[noun] >= FEW_CASES:
        return []
    warn(
        note := f"At time {horizon.time:g} the AUC rests on only "
        f"{counted(int(counts[noun]), noun)}. With so few, the errors collapse, and the intervals "
        "are far too narrow. Choose another time."
    )
    return [note]


def horizon_at(rows: Followup, time: float) -> Horizon:
    horizon = Horizon(rows, time)
    if not horizon.is_known or not horizon.share[~horizon.case].any():
        raise NPHError(
            f"None of the rows to be judged is known to be free of failure at time {time:g}, so "
            "there is no one to compare the failures with. Choose an earlier time."
        )
    return horizon


def _widths(times: Array) -> Array:
    """Give the weights of the trapezoid rule for the mean over these times."""
    middles = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    return np.diff(middles) / (np.ptp(times) or 1)


def _risks(models: Sequence[Risks], times: Array, rows: Followup) -> Iterator[list[Array]]:
    """Give each model's risks at one time after another, holding only a few times at once."""
    for part in chunks(len(times), len(rows), RISKS_AT_ONCE):
        tables = [np.ascontiguousarray(model(times[part]).T) for model in models]
        yield from map(list, zip(*tables, strict=True))


def _measures(horizon: Horizon, risks: Array, fold: Array | None) -> dict[str, Estimand]:
    brier, observed = horizon.mean((horizon.case - risks) ** 2), horizon.mean(1.0 * horizon.case)
    risk = observed.value
    unexplained = brier / observed.transformed(risk * (1 - risk), 1 - 2 * risk)
    expected = mean_risk(horizon, risks)
    return {
        "auc": _auc(horizon, risks, fold),
        "brier": brier,
        "scaled_brier": unexplained.transformed(1 - unexplained.value, -1),
        "oe_ratio": observed / expected if expected.value else observed.times(np.nan),
    }


def mean_risk(horizon: Horizon, risks: Array) -> Estimand:
    """Give the cohort's mean predicted risk. Late entrants are survivors, and so are reweighted."""
    rows = horizon.rows
    if rows.entry is not None and np.ptp(rows.entry[rows.opens]):
        return horizon.mean(risks)
    weights = rows.weights * rows.opens
    weights /= weights.sum()
    mean = float(weights @ risks)
    return rows.estimand(mean, weights * (risks - mean))


def _auc(horizon: Horizon, risks: Array, fold: Array | None) -> Estimand:
    known = np.flatnonzero(horizon.share)
    wins, pairs = np.zeros((2, len(risks)))
    for own in [known] if fold is None else [known[fold[known] == f] for f in np.unique(fold)]:
        order = np.argsort(risks[own])
        # With a sign for the side, one array is all that is read out of order.
        signed = np.where(horizon.case, horizon.share, -horizon.share)[own].take(order)
        tie, case = np.cumsum(run_starts(np.sort(risks[own]))) - 1, signed > 0
        cases, controls = (np.bincount(tie, np.maximum(side, 0)) for side in (signed, -signed))
        below, above = np.cumsum(controls) - controls / 2, np.cumsum(cases[::-1])[::-1] - cases / 2
        wins[own.take(order)] = np.where(case, below[tie], above[tie])
        pairs[own] = np.where(horizon.case[own], controls.sum(), cases.sum())
    total = horizon.share @ pairs / 2  # Each pair is counted from both of its ends.
    if not total:
        raise NPHError(f"No fold has both a failure by time {horizon.time:g} and a survivor.")
    auc = float(horizon.share @ wins / 2 / total)
    return horizon.rows.estimand(auc, horizon.influence((wins - auc * pairs) / total))
