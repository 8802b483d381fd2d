"""Ticks for a logarithmic axis of ratios. Importing this imports matplotlib."""

import numpy as np
from matplotlib.axis import XAxis, YAxis
from matplotlib.ticker import Locator

_POWERS = [10.0**n for n in sorted(range(-90, 91), key=abs)]
_NEAR_ONE = [1 + step * 10.0**-n for n in range(1, 10) for step in (5, -5, 2, -2, -3, 1, -1)]
ROUNDEST_FIRST = [
    float(f"{tick:.10g}")
    for tick in (*_POWERS, *(m * power for m in (2, 5, 3) for power in _POWERS[:21]), *_NEAR_ONE)
]


class RatioLocator(Locator):
    """Place ticks at 1, and then at the roundest numbers whose labels do not overlap."""

    def __call__(self) -> list[float]:
        axis = self.axis
        assert isinstance(axis, XAxis | YAxis)
        low, high = sorted(axis.get_view_interval())
        across = axis.axis_name == "x"
        box = axis.axes.bbox
        points = 72 * (box.width if across else box.height) / axis.figure.dpi
        ticks: list[float] = []
        for tick in (tick for tick in ROUNDEST_FIRST if low <= tick <= high):
            apart = points * np.abs(np.log(tick / np.array(ticks))) / np.log(high / low)
            needed = [
                9 + 2.6 * len(f"{tick:.10g}{other:.10g}") if across else 22 for other in ticks
            ]
            if (apart >= needed).all():
                ticks.append(tick)
        return sorted(ticks)
