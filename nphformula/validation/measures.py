"""The rows of a table of measures: for one model, or for two and their difference."""

from collections.abc import Sequence

from ..inference import Inference
from ..inference.estimand import Estimand
from ..inference.intervals import LINEAR, RATIO, Scale

MeasureRow = dict[str, str | float]  # A row of a table, by column.

_SCALES = {
    "scaled_brier": Scale(highest=1),
    "oe_ratio": RATIO,
    "slope": Scale(),
    "r2": Scale(highest=1),
}
_PROPORTION = Scale(lowest=0, highest=1)


def measure_rows(
    measure: str, time: float, models: Sequence[Estimand], alpha: float
) -> list[MeasureRow]:
    """Return each model's row, with an interval that stays within the measure's range."""

    def row(estimand: Estimand, scale: Scale, **label: str) -> MeasureRow:
        interval = Inference(alpha).wald(estimand, scale)
        columns = interval.columns("estimate")
        if scale.have_pvalues:
            columns["pvalue"] = interval.pvalue
        numbers = {name: value.item() for name, value in columns.items()}
        return {"measure": measure, "time": time, **label, **numbers}

    scale = _SCALES.get(measure, _PROPORTION)
    if len(models) == 1:
        return [row(models[0], scale)]
    this, other = models
    difference = row(this - other, LINEAR, model="difference")
    return [row(this, scale, model="this"), row(other, scale, model="against"), difference]
