"""The average effect when censoring depends on covariates.

Each subject counts with the weight W(t) = 1 / G(t- | x), both as an event and in the risk sets
(Hattori and Henmi, Lifetime Data Analysis 18, 408-433, 2012). Its logarithm is
r A(t), so the engine sums it as one more covariate r for each stratum of the censoring model, with
the function of time A and a coefficient of 1.

The derivative of the score in log W(t) of one row is that row's term at t,

    m = w W (z - E) (dN - exp(beta' z) dH),    H the weighted baseline hazard,

which is summed by time for the steps of A, and by row for the coefficients of censoring.
"""

import numpy as np

from ..engine.arrays import Array, sum_by
from ..engine.basis import Design
from ..engine.likelihood import Likelihood, Point
from ..errors import NPHError
from ..fitting.fit import Fit
from .censoring_model import CensoringModel

MOST_STRATA = 30  # Each is a covariate with its own function of time.


class WeightedRiskSets:
    """A fit's risk sets with weights from a `model` of censoring, for the `counted` event times.

    `weights` holds each event's weight. The `likelihood` has the fit's covariates first.
    """

    def __init__(self, fit: Fit, model: CensoringModel, counted: Array) -> None:
        if fit.spec.is_fine_gray:
            raise NPHError(
                "average_effect takes no censoring= for a Fine-Gray fit, whose risk sets have "
                "censoring weights of their own."
            )
        data, self._model = fit.data, model
        self._strata, self._size = np.arange(model.stratum.max() + 1), data.z.shape[1]
        if len(self._strata) > MOST_STRATA:
            raise NPHError(
                f"average_effect takes at most {MOST_STRATA} strata in censoring=, and not "
                f"{len(self._strata):,}. Merge some of them."
            )
        order = data.risk_sets.order
        self._risks = model.risk[order, None] * (model.stratum[order, None] == self._strata)
        # Held level after the last event that counts, A cannot overflow where it does not matter.
        times = np.minimum(data.times, data.times[counted][-1])
        self._places = model.place(self._strata, times[:, None])
        self._hazards = model.hazard(self._strata, self._places)
        # No one in a stratum is at risk after its last exit, where its curve may reach 0.
        ends = np.zeros(len(self._strata))
        np.maximum.at(ends, model.stratum, data.stop)
        self._hazards = np.minimum(
            self._hazards, model.hazard(self._strata, model.place(self._strata, ends))
        )
        functions = [np.ones(len(times))] * self._size + list(self._hazards.T)
        design = Design.of_columns(data.times, functions, np.arange(len(functions)))
        risk_sets = data.risk_sets.with_covariates(self._risks)
        self.likelihood = Likelihood(risk_sets, design, data.efron, fit.estimate.direct)
        self.weights = (
            model.exit_weight[order[risk_sets.failures]] * counted[risk_sets.failure_time]
        )

    def influence(self, point: Point, mean_weights: Array) -> Array:
        """Return each row's influence on the score.

        `mean_weights` holds, for each event, the mean weight of the events tied with it.
        """
        risk_sets, model = point.risk_sets, self._model
        z, mean = risk_sets.z[:, : self._size], point.failure_mean[:, : self._size]
        failures, when = risk_sets.failures, risk_sets.failure_time
        events = point.schoenfeld()[:, : self._size]
        events *= (self.weights * risk_sets.failure_weights)[:, None]

        def by_row(function: Array) -> Array:
            """Sum m times a function of time, which is given at each event."""
            factors = (mean_weights * function)[:, None]
            expected = point.expected(np.hstack([factors, factors * mean]))
            sums = expected[:, 1:] - expected[:, :1] * z
            sums[failures] += events * function[:, None]
            return sums

        by_log_risk, by_hazard = np.zeros_like(z), []
        steps = (mean_weights * point.hazard)[:, None]
        for risks, hazard in zip(self._risks.T, self._hazards.T, strict=True):
            by_log_risk += by_row(hazard[when]) * risks[:, None]
            columns = risks[:, None] * risk_sets.ones_and_z[:, : self._size + 1]
            sums = risk_sets.by_failure(point.risks.sums(columns))
            if risk_sets.has_ties and self.likelihood.efron:
                failing = columns[failures] * np.exp(point.failure_exponents)[:, None]
                tied = risk_sets.by_failure(risk_sets.by_slot(failing))
                sums -= risk_sets.tie_fraction[:, None] * tied
            terms = events * risks[failures, None] - steps * (sums[:, 1:] - sums[:, :1] * mean)
            by_hazard.append(sum_by(when, terms, len(hazard)))
        strata, places = np.repeat(self._strata, len(self._places)), self._places.T.ravel()
        pairs = zip(np.vstack(by_hazard).T, risk_sets.in_input_order(by_log_risk).T, strict=True)
        through_model = [model.influence(strata, places, *pair) for pair in pairs]
        return risk_sets.in_input_order(by_row(np.ones(len(when)))) + np.transpose(through_model)
