"""Cumulative incidence from cause-specific fits, and the time lost to a cause.

With A[c, u] a subject's hazard of cause c at failure time u, and A[u] its sum over the causes,

    rise[k, u] = S(u-) A[k, u] share[u],    share = (1 - exp(-A)) / A,    S = exp(-(A so far)),

so that the incidences and S add up to 1. The incidence of k by time T is the sum of its rises up to
T, and the time lost to k by then is the sum of (T - u) rise[k, u]. For any such sum V of weight[u]
rise[k, u], the derivative in the logarithm of cause c's step at u is

    y[c, u] = weight[u] direct[c, u] + A[c, u] (V so far, up to and including u) - A[c, u] V,
    direct[c, u] = A[c, u] S(u-) A[k, u] share'[u],  plus rise[k, u] if c is k.

Only the last term depends on T for the weights 1 and u, so those two serve every time at once.

Where times are pooled into windows, the formula takes the causes within one window as simultaneous,
and is corrected to first order for which tends to come first.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.subjects import Subjects
from ..engine.arrays import Array
from ..formula.timescale import inclusive
from .joined_curves import Curves, Kernel, SharedWindows, Target


@dataclass(frozen=True)
class IncidenceKernel(Kernel):
    """The kernel whose targets' states are the causes, in the order of the fits."""

    def curves(self, shared: SharedWindows, subjects: list[Subjects]) -> Iterator[Curves]:
        incidences = Incidences(shared, subjects)
        for cause in sorted({target.state for target in self.targets}):
            yield OneCause(incidences, cause, self.targets)


class Incidences:
    """Some subjects' incidence curves. `hazards` is causes by subjects by cells."""

    def __init__(self, shared: SharedWindows, subjects: list[Subjects]) -> None:
        self.shared = shared
        self.curves, self.hazards = shared.hazards(subjects)
        self._total = np.maximum(self.hazards.sum(axis=0), 1e-300)
        self._before = np.ones_like(self._total)
        np.exp(-np.cumsum(self._total[:, :-1], axis=1), out=self._before[:, 1:])
        self._share = -np.expm1(-self._total) / self._total

    def removing(self, cause: int) -> Array:
        """Return the hazard with which a cause ends follow-up, as subjects by its windows."""
        return self.curves[cause].hazards

    def rises(self, cause: int) -> Array:
        rises = self._before * self.hazards[cause] * self._share
        if self.shared.pooled:
            capped = np.minimum(self.hazards, 3)  # Beyond 3, survival is negligible.
            rises *= np.exp(-np.einsum("cw,ciw->iw", self.shared.lead[cause], capped))
        return rises

    def through_total(self, cause: int) -> Array:
        """Return S(u-) A[k, u] share'[u]."""
        total = self._total
        # For a small hazard the derivative of the share cancels, so its series is used.
        slope = np.where(total < 1e-4, total / 3 - 0.5, (1 - self._share) / total - self._share)
        return self._before * self.hazards[cause] * slope


class OneCause(Curves):
    """The targets that concern one `cause`: some subjects' `values`, and the terms of their y.

    Each target is a combination, given by its row of `mix`, of the sums with weights 1 and u.
    `ends` counts the windows up to each target's time, for every cause.
    """

    def __init__(self, incidences: Incidences, cause: int, targets: list[Target]) -> None:
        self._incidences, self._cause, shared = incidences, cause, incidences.shared
        self.numbers = np.flatnonzero([target.state == cause for target in targets])
        times, lost = np.array([(targets[j].time, targets[j].area) for j in self.numbers]).T
        self.hazards = incidences.curves
        self._weights = np.array([np.ones(len(shared.opens)), shared.centres[cause]])
        self._weights = self._weights[: 1 + int(lost.any()), None]
        self.mix = np.column_stack([np.where(lost, times, 1), -lost])[:, : len(self._weights)]
        self._rises = incidences.rises(cause)
        self._so_far = np.cumsum(self._weights * self._rises, axis=2)
        cells = np.searchsorted(shared.opens, inclusive(times), side="right")
        self.ends = [np.searchsorted(cause_cells, cells) for cause_cells in shared.cells]
        self.values = np.zeros((len(times), len(self._rises)))
        begun = cells > 0
        sums = self._so_far[:, :, cells[begun] - 1]
        self.values[begun] = np.maximum(np.einsum("jm,mij->ji", self.mix[begun], sums), 0)

    @cached_property
    def terms(self) -> list[Array]:
        """For every cause, y less its last term, as weights by subjects by that cause's windows."""
        incidences, terms = self._incidences, []
        common = self._weights * incidences.through_total(self._cause) + self._so_far
        for cause, cells in enumerate(incidences.shared.cells):
            term = common[:, :, cells] * incidences.removing(cause)
            if cause == self._cause:
                term += self._weights[:, :, cells] * self._rises[:, cells]
            terms.append(term)
        return terms

    def y(self, j: int) -> list[Array]:
        return [
            np.einsum("m,miw->iw", self.mix[j], terms[:, :, : ends[j]])
            - self._incidences.removing(cause)[:, : ends[j]] * self.values[j, :, None]
            for cause, (terms, ends) in enumerate(zip(self.terms, self.ends, strict=True))
        ]

    def summed_y(self, fit: int, columns: Array) -> Array:
        hazards = self._incidences.removing(fit)
        sums = np.einsum("jm,mcw->jcw", self.mix, columns @ self.terms[fit])
        weighted = (self.values[:, None] * columns).reshape(-1, len(hazards))
        sums -= (weighted @ hazards).reshape(sums.shape)
        return sums * (np.arange(hazards.shape[1]) < self.ends[fit][:, None, None])
