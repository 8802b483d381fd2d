"""The mean number of recurrent events, from a fit of their rate and perhaps one of death.

With A[u] a subject's rate of events at time u, D[u] its hazard of death, and S = exp(-(D so far)),

    rise[u] = S(u-) A[u],

and the mean count M by time T is the sum of the rises up to T (Ghosh and Lin, Biometrics 56,
554-562, 2000). Its derivatives in the logarithms of the two fits' steps at u are

    rise[u]    and    -D[u] (M - M so far, up to and including u).

Those are the derivatives of an incidence whose own cause does not end follow-up, so the incidence
kernel makes the standard errors from them.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..data.subjects import Subjects
from ..engine.arrays import Array
from .incidence_kernel import Incidences, OneCause
from .joined_curves import Curves, Kernel, SharedWindows


class CountKernel(Kernel):
    """The kernel whose first fit is of recurrent events, and whose second, if any, is of death."""

    def curves(self, shared: SharedWindows, subjects: list[Subjects]) -> Iterator[Curves]:
        yield OneCause(Counts(shared, subjects), 0, self.targets)


class Counts(Incidences):
    """Some subjects' mean counts."""

    @cached_property
    def _earlier(self) -> Array:
        """The share of a window's hazard of death that comes strictly before its average event.

        It is 0 unless times are pooled, so that an event on the day of death counts.
        """
        return self.shared.lead[0, -1] + (1 - self.shared.ties) / 2

    def removing(self, cause: int) -> Array:
        hazards = super().removing(cause)
        return hazards if cause else np.broadcast_to(0.0, hazards.shape)

    def rises(self, cause: int) -> Array:
        death = self.hazards[1:].sum(axis=0)
        exponents = death * self._earlier
        exponents[:, 1:] += np.cumsum(death[:, :-1], axis=1)
        return self.hazards[0] * np.exp(-exponents)

    def through_total(self, cause: int) -> Array:
        return -self._earlier * self.rises(cause)
