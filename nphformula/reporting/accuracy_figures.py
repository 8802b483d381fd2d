"""The figures of calibration and net benefit, from a model's predicted risks."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from ..arguments import AxesLike
from ..engine.arrays import Array
from ..phrases import percent
from ..validation.risks import PredictedRisks
from .drawing.accuracy_plots import draw_calibration, draw_net_benefit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWN_THRESHOLDS = 100


def calibration_figure(
    predicted: PredictedRisks,
    times: Array,
    bins: int,
    alpha: float,
    smooth: bool,
    ax: AxesLike | None,
) -> "Figure":
    tables = [
        (
            time,
            predicted.calibration(time, bins, alpha),
            predicted.calibration_curve(time, alpha) if smooth else None,
        )
        for time in times
    ]
    return draw_calibration(tables, predicted.caption, percent(alpha), ax)


def decision_figure(
    predicted: PredictedRisks, times: Array, thresholds: ArrayLike | None, ax: AxesLike | None
) -> "Figure":
    tables = [(time, predicted.net_benefit(time, thresholds, DRAWN_THRESHOLDS)) for time in times]
    return draw_net_benefit(tables, predicted.caption, ax)
