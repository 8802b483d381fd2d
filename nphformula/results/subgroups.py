"""What a subgroup analysis hands the user, and the reading of its arguments."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from ..arguments import AxesLike, Column, Labels, Names
from ..curves.groups import EVERYONE
from ..curves.observed import MOST_LEVELS, UNNAMED, cut_into_groups, read_grouping
from ..data.cox_model import CoxModel
from ..data.labels import PrintedNames, level_label, read_labels
from ..data.specification import columns_of
from ..data.term_names import columns_in
from ..effects.subgroup_effects import FEW_EVENTS, Grouping, Treatment, level_effects
from ..errors import NPHError, check_count, counted, listing, unknown, warn
from ..fitting.joined import JoinedFits
from ..inference import Inference
from ..phrases import spelled
from ..reporting.subgroup_table import OVERALL, SubgroupReport
from ..reporting.tables import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Variables: TypeAlias = Names | pd.Series | list[str | pd.Series] | Mapping[str, Column]


class Subgroups(Summary):
    """A treatment's effect in subgroups, from `TVPHReg.subgroups`.

    It prints as a journal's table, and is written with the same methods as a `Table`.

    Attributes
    ----------
    table : Table
        The printed table, whose cells are text.
    estimates : Table
        The numbers, with the overall effect first and then a row for each level:
        ``variable, level, n, events, hr, lower, upper, p_interaction``. The columns ``n_treated,
        events_treated, n_reference, events_reference`` are there too, but are not printed. A ratio
        that cannot be estimated is NaN, and a further column ``note`` says why. With more than two
        arms, each level has a row for each ``comparison`` with the reference arm, and ``n`` and
        ``events`` are of all its arms.

    Examples
    --------
    >>> from nphformula import TVPHReg, datasets
    >>> model = TVPHReg.from_formula("Surv(rfstime, status) ~ hormon", datasets.load("gbsg"))
    >>> model.subgroups("hormon", by="meno").table["Hazard ratio (95% CI)"].tolist()
    ['0.69 (0.54, 0.89)', '', '0.65 (0.41, 1.04)', '0.68 (0.50, 0.91)']
    """

    def __init__(self, report: SubgroupReport) -> None:
        self._report, self.table, self.estimates = report, report.table(), report.estimates()
        super().__init__([self.table])

    def plot(self, ax: AxesLike | None = None, *, notes: bool = True) -> "Figure":
        """Draw the forest plot, with the counts in each arm and the p-values for interaction.

        Parameters
        ----------
        ax : Axes, optional
        notes : bool
            Write the table's notes beneath the plot. Leave them out if a caption will have them.

        Returns
        -------
        Figure

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> model = TVPHReg.from_formula("Surv(rfstime, status) ~ hormon", datasets.load("gbsg"))
        >>> figure = model.subgroups("hormon", by=["meno", "grade"]).plot()
        """
        return self._report.figure(ax, bool(notes))


def analyse_subgroups(
    model: CoxModel,
    table: pd.DataFrame | None,
    name: str,
    by: Variables,
    labels: Labels | None,
    alpha: float,
    digits: int,
) -> Subgroups:
    """Carry out `TVPHReg.subgroups`. `table` is the user's, if the model has kept it."""
    inference, digits = Inference(alpha, conditional=True), check_count("digits", digits, least=0)
    variables, spec = _named(by), model.spec
    columns = [*variables, *model.data.frame, *([] if table is None else table)]
    names = read_labels(spec, labels, columns)
    treatment = Treatment.of(model, name, names)
    everyone = Grouping(OVERALL, [EVERYONE], np.zeros(len(model.data), dtype=int))
    overall, fit = level_effects(model, treatment, everyone, inference)
    fits = JoinedFits.alone(fit)
    groupings = []
    for heading, given in variables.items():
        _refuse_unfit_column(model, table, treatment, given)
        groupings.append(_grouping(heading, _values(model, fits, table, given), names))
    effects = []
    for grouping in groupings:
        with _naming(grouping):
            effects.append(level_effects(model, treatment, grouping, inference, fit)[0])
    if treatment.varies:
        warn(
            f"The model lets the effect of {name} change over time, but subgroups holds it "
            "constant, so each ratio is an average over follow-up. If that is what you want, call "
            f'subgroups on model.with_shapes({{"{name}": "1"}}).'
        )
    if sparse := [each.grouping.name for each in effects if (each.remarks == FEW_EVENTS).any()]:
        warn(
            f"In some level of {listing(sparse)}, an arm has events in very few subjects or "
            "clusters. The sandwich standard error, and the p-value for interaction, may then be "
            "far too small. Merge that level with another."
        )
    return Subgroups(
        SubgroupReport(spec, fit, treatment, overall, effects, names, inference, digits)
    )


def _named(by: Variables) -> dict[str, Column]:
    """Return each variable of `by` under its name, as a column's name or as its values."""
    if isinstance(by, Mapping):
        variables = {str(name): given for name, given in by.items()}
    else:
        variables = {}
        for given in [by] if isinstance(by, str | pd.Series) or not np.iterable(by) else by:
            if not isinstance(given, str | pd.Series):
                raise NPHError(
                    'by takes names of columns, as in ["sex", "stage"], or values under a name, as '
                    f'in {{"Over 65": data["age"] > 65}}; got {given!r:.60}.'
                )
            name = given if isinstance(given, str) else str(given.name or UNNAMED)
            if name in variables and not (isinstance(given, str) and variables[name] is given):
                raise NPHError(f"by has {name} twice. To cut it in two ways, name each in a dict.")
            variables[name] = given
    if not variables:
        raise NPHError('Give at least one variable, as in by=["sex", "stage"].')
    return variables


def _refuse_unfit_column(
    model: CoxModel, table: pd.DataFrame | None, treatment: Treatment, given: Column
) -> None:
    """Refuse a name that is the treatment or the outcome, or a column that is no longer there."""
    if not isinstance(given, str):
        return
    spec, text = model.spec, treatment.predictor.variables[0]
    if given == text or [given] == columns_in(spec, text):
        raise NPHError(f"{given} is the treatment, so it cannot define subgroups. Leave it out.")
    parts = [spec.stop, *([spec.outcome.status, spec.outcome.competing] if spec.outcome else [])]
    outcome = set(columns_of([part for part in parts if part])) - set(spec.columns)
    if given in outcome - set(columns_of([spec.entry] if spec.entry else [])):
        raise NPHError(f"{given} is part of the outcome, so it cannot define subgroups.")
    known = [*model.data.frame, *(part.text for part in spec.predictors)]
    if table is None and given not in known:
        raise NPHError(
            f"A loaded model has only the columns of its formula, and {given!r} is not one. "
            f"Pass its values, as in by=[data[{given!r}]]."
        )


def _values(
    model: CoxModel, fits: JoinedFits, table: pd.DataFrame | None, given: Column
) -> pd.Series:
    """Return a variable's value in each fitted row. Truth values stay so, and are not 0 and 1."""
    variable = model.spec.coding.variables.get(given) if isinstance(given, str) else None
    if variable is not None and len(variable.labels) <= 1 and not variable.expression.column:
        return variable.expression.series(model.data.frame)
    if variable is not None:  # A spline stands for its column.
        given = columns_in(model.spec, variable.expression.text)[0]
    values = read_grouping(fits, table, given)[0]
    assert values is not None
    source = given if not isinstance(given, str) else None if table is None else table.get(given)
    is_logical = source is not None and pd.api.types.infer_dtype(np.asarray(source)) == "boolean"
    return values.astype("boolean") if is_logical else values


def _grouping(name: str, values: pd.Series, labels: PrintedNames) -> Grouping:
    levels, codes = cut_into_groups(values, name)
    is_cut = values.dtype.kind in "iuf" and values.nunique() > MOST_LEVELS
    for level, label in labels.levels.get(name, {}).items():
        if not any(level_label({level: label}, known) for known in levels):
            raise unknown(f"level of {name} in labels", level, map(spelled, levels))
    if missing := int((codes < 0).sum()):
        warn(f"{name} is missing in {counted(missing, 'row')}, which its subgroups leave out.")
    return Grouping(name, levels, codes, is_cut)


@contextmanager
def _naming(grouping: Grouping) -> Iterator[None]:
    """Make an error of a fit say which variable it was for."""
    try:
        yield
    except NPHError as error:
        raise NPHError(f"The subgroups of {grouping.name} cannot be fitted. {error}") from None
