"""Keep a notebook from showing a figure twice.

A notebook shows the value of a cell's last line, and then every figure that pyplot still holds.
So a figure that is being shown as a value leaves pyplot. One that is not stays, and is shown at
the end of the cell, or by `plt.show()` in a script.
"""

from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def show_once(figure: "Figure") -> None:
    vars(figure)["_repr_mimebundle_"] = partial(_leave_pyplot, figure)


def _leave_pyplot(figure: "Figure", **_: object) -> dict[str, str]:
    """Close the figure in pyplot. No format is returned, so IPython draws it as usual."""
    import matplotlib.pyplot as plt

    if "inline" in plt.get_backend():
        plt.close(figure)
    return {}
