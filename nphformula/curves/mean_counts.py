"""The mean number of recurrent events as a state model, with its checks and its contrasts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd

from ..data.histories import overlapping_rows
from ..data.subjects import Subjects, distinct_subjects
from ..data.survival_data import SurvivalData
from ..engine.arrays import Array
from ..errors import NPHError, counted, listing, warn
from ..fitting.fit import Fit
from ..fitting.joined import JoinedFits
from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import RATIO, Intervals, Scale
from .cautions import Caution
from .count_kernel import CountKernel
from .nonparametric import Followup
from .populations import Population, changing_columns
from .predictions import Settings, known_to_all
from .risk_table import RiskTable, quotient
from .state_models import CumulativeIncidence, Quantity, StateModel, Targets

EVENTS = "Recurrent events"
MEASURES = ["mean_count_difference", "mean_count_ratio"]
LARGEST_EXCESS = 0.02  # If ties raise a mean count by more than this share, there is a warning.


class MeanCount(CumulativeIncidence):
    """The mean number of events if no one died, which is the cumulative rate of one Cox fit."""

    probability = Quantity("estimate", "mean number of events")
    axis_label, estimator = "Mean number of events", "Nelson-Aalen"
    has_causes, counts_events = False, True
    quartiles = StateModel.quartiles
    on_death: ClassVar[Caution] = Caution(
        "No allowance is made for death",
        ". If subjects die, this is the rate among the living, added up over time, and it exceeds "
        "the number of events that a subject can expect. For that, pass death= to mean_count or "
        "predict_mean_count.",
    )

    @property
    def has_recurrences(self) -> bool:
        """Whether to warn that recurrences are counted. Here that is the purpose."""
        return False

    @staticmethod
    def scale(interval: str = "log-log") -> Scale:
        return RATIO

    def _kernel(self, targets: Targets) -> CountKernel:
        return CountKernel(self.fits, targets.listed())

    def start_notes(self, subject: str, origin: float) -> list[str]:
        return super().start_notes(subject, origin) + count_notes(origin)

    def from_hazards(self, steps: Array) -> Array:
        alive = np.exp(-np.cumsum(np.append(0, steps[1:].sum(axis=0))))[:-1]
        return np.pad(np.cumsum(alive * steps, axis=1), ((0, 0), (1, 0)))


class MeanCountUntilDeath(MeanCount):
    """The mean number of events when death stops them, from a fit of each."""

    estimator = "Ghosh-Lin"
    on_death = Caution(
        "Death stops the events",
        ", so a count can be low because events are rare or because subjects die early.",
    )


def count_notes(origin: float) -> list[str]:
    return [f"Only the events after {origin:g} are counted."] * bool(np.isfinite(origin))


class _FitsOfEventsAndDeath(JoinedFits):
    """Unlike competing causes, an event and a death may end the same row."""

    def check(self) -> None:
        self._check_clusters()
        self._check_columns()


def require_histories(data: SurvivalData) -> None:
    """Refuse rows that do not follow known subjects on one clock."""
    if data.competing is not None:
        raise NPHError(
            "A FineGray outcome has no mean count. Write Surv(start, stop, event), and pass death=."
        )
    if data.entry is None:
        raise NPHError(
            "A mean count needs rows that go on after an event, as in Surv(start, stop, event), "
            "with time running from the start of the study. start_stop builds them."
        )
    if data.subject is None:
        raise NPHError(
            "The errors of a mean count are robust by subject, so it must be known which rows are "
            "whose. Pass id= with the formula."
        )
    if len(overlaps := overlapping_rows(data.subject, data.entry, data.stop)):
        raise NPHError(
            "A mean count needs time to run from the start of the study, and not from the last "
            f"event. A subject's rows overlap, first in row {listing(data.labels[overlaps[:1]])}."
        )
    if not (data.failed & data.goes_on).any():
        raise NPHError(
            "No subject is followed after an event, so these are not the rows of recurrent "
            "events. The share who have had the event is 1 less survival."
        )


def require_final(data: SurvivalData, died: Array) -> None:
    """Refuse a death that is not on its subject's last row."""
    if (early := died & data.goes_on).any():
        raise NPHError(
            f"Follow-up goes on after a death in {counted(int(early.sum()), 'row')}, first in row "
            f"{listing(data.labels[early][:1])}. Mark a death on its subject's last row only, as "
            "start_stop does."
        )


def mean_count_of(fit: Fit, death: Fit | None = None) -> MeanCount:
    """Return the state model of a fit of recurrent events, and of any fit of death."""
    for each in (fit, death or fit):
        each.spec.refuse_random("There is no mean count", "Fit with id= or cluster() in its place.")
    if not all(each.model.has_rows for each in (fit, death or fit)):
        raise NPHError(
            "The errors of a mean count are robust by subject, and need the rows, which "
            "remove_data removed."
        )
    require_histories(fit.data)
    if death is None:
        return MeanCount.of(JoinedFits({EVENTS: fit}))
    if death.data.entry is None or death.data.subject is None:
        raise NPHError(
            "Fit death to the same start-stop rows as the events, with the same id=, as in "
            "Surv(start, stop, died), so that the errors can allow for each subject's part in both."
        )
    require_final(death.data, death.data.failed)
    joined = _FitsOfEventsAndDeath({EVENTS: fit, "Death": death})
    joined.check()
    return MeanCountUntilDeath.of(joined)


def count_cautions(model: MeanCount) -> list[Caution]:
    """Say what a model's mean count assumes, and warn if it may not be what its name suggests."""
    data, cautions = model.joined.first.data, []
    assert data.subject is not None
    if changing := changing_columns(model.joined.frame[model.joined.columns], data.subject):
        rest = (
            f": {listing(changing)}. The predicted count is for values that stay fixed. If they "
            "depend on earlier events, as the number of the episode does, it is not the number of "
            "events that a subject can expect."
        )
        cautions.append(Caution("Covariates or strata change during follow-up", rest))
    if data.efron and (excess := _excess_from_ties(data)) > LARGEST_EXCESS:
        rest = (
            f" by about {excess:.0%}. Efron's method takes tied subjects out of the risk set, "
            'but they stay at risk of further events. Fit with ties="breslow".'
        )
        cautions.append(Caution("Tied times raise the predicted count", rest))
    for caution in cautions:
        warn(caution.text)
    return [model.on_death, *cautions]


def _excess_from_ties(data: SurvivalData) -> float:
    """With d events among Y at risk, Efron's step exceeds d / Y by about d (d - 1) / (2 Y^2)."""
    rows = replace(Followup.of(data, True), weights=np.ones(len(data)))
    table = RiskTable(rows, np.zeros(len(data), dtype=int), data.stratum)
    events, at_risk = table.events(data.failed), table.at_risk
    return float((events * (events - 1) / (2 * at_risk**2)).sum() / (events / at_risk).sum())


def with_count_cautions(settings: Settings) -> Settings:
    assert isinstance(settings.model, MeanCount)
    return replace(settings, cautions=count_cautions(settings.model) + settings.cautions)


def compare_counts(
    models: Sequence[MeanCount],
    populations: Sequence[Population],
    settings: Sequence[pd.DataFrame],
    times: Array,
    origin: float,
    inference: Inference,
) -> Intervals:
    """Return the differences between two settings' mean counts, and then their log ratios."""
    parts = []
    for model, population in zip(models, populations, strict=True):
        coded = [population.under(model, setting) for setting in settings]
        distinct, which = distinct_subjects(coded, origin)
        known_to_all(model, distinct, times, quiet=False)
        estimands_of = partial(_difference_and_ratio, population, distinct, which, times)
        parts.append(inference.intervals(model, estimands_of, cumulative=True))
    return inference.pooled([model.joined.first for model in models], parts)


def _difference_and_ratio(
    population: Population, distinct: list[Subjects], which: Array, times: Array, model: StateModel
) -> list[Estimand]:
    """To first order, log(a / b) has the error of a difference weighted by 1 / a and 1 / b."""
    targets = Targets([0], [False], times)
    shares = np.array([np.bincount(rows, population.shares, len(distinct[0])) for rows in which])
    means = model.means(distinct, shares, targets)
    se = np.full(len(times), np.nan)
    for j in np.flatnonzero((means > 0).all(axis=0)):
        factors, one = np.array([1, -1]) / means[:, j], replace(targets, times=times[[j]])
        values, fixed = model.mixture(distinct, factors @ shares, one, True)
        se[j] = population.mean(fixed, factors @ values[:, which]).se[0]
    log_ratio = np.log(np.where(np.isnan(se), np.nan, quotient(means[0], means[1])))
    return [population.standardized(distinct, which, targets, True, model), Estimand(log_ratio, se)]
