"""Keep a notebook from showing a figure twice.

A notebook shows the value of a cell's last line, and then every figure that pyplot still holds.
So a figure that is being shown as a value leaves pyplot. One that is not stays, and is shown at
the end of the cell, or by `plt.show()` in a script.
"""

from functools import partial
from typing import Any


def show_once(figure: Any) -> None:
    figure._repr_mimebundle_ = partial(_leave_pyplot, figure)


def _leave_pyplot(figure: Any, **_: object) -> dict[str, str]:
    """Add no format of our own: IPython goes on to draw the figure as it does any other."""
    import matplotlib.pyplot as plt

    if "inline" in plt.get_backend():
        plt.close(figure)
    return {}
