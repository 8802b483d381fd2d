"""The figure of the groups' effects, with a subplot for each random term."""

from typing import TYPE_CHECKING

import numpy as np

from ..arguments import AxesLike, Names
from ..data.labels import PrintedNames
from ..data.specification import RandomTerm
from ..data.term_names import as_names
from ..effects.group_effects import effects_table
from ..errors import unknown
from ..fitting.fit import Fit
from ..phrases import percent
from .drawing.caterpillar import Caterpillar, draw_caterpillars

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def group_figure(
    fit: Fit, names: Names | None, alpha: float, labels: PrintedNames, ax: AxesLike | None
) -> "Figure":
    table, subplots = effects_table(fit, alpha), []
    for term in _find(fit.spec.random, names):
        rows, columns = table[table["term"] == term.text], [p.text for p in term.groups.expressions]
        parts = (level if isinstance(level, tuple) else [level] for level in term.groups.labels())
        levels = [", ".join(map(str, map(labels.level, columns, values))) for values in parts]
        title, quantity = ", ".join(labels.get(c, c) for c in columns), "Hazard ratio"
        if term.slope:
            slope = labels.get(term.slope.text, term.slope.text)
            title, quantity = f"{slope} by {title}", "Ratio of hazard ratios"
        ratios = np.exp(rows[["estimate", "lower", "upper"]].to_numpy())
        subplots.append(Caterpillar(title, levels, ratios, f"{quantity} ({percent(alpha)} CI)"))
    return draw_caterpillars(subplots, ax)


def _find(terms: tuple[RandomTerm, ...], names: Names | None) -> list[RandomTerm]:
    """Return the terms that are named, as they are written or by their groups' column."""
    chosen = list(terms) if names is None else []
    for name in [] if names is None else as_names(names):
        bare = "".join(str(name).split())
        matches = [
            t for t in terms if bare in ("".join(t.text.split()), "".join(t.grouping.split()))
        ]
        if not matches:
            raise unknown("random term", name, [term.text for term in terms])
        chosen += matches
    return chosen
