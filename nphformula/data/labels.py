"""The names that a user wants printed for columns and for their levels."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import starmap

from ..arguments import Labels
from ..errors import NPHError, unknown
from ..formula.text import as_call
from ..phrases import spelled
from .specification import Specification, columns_of
from .wording import cause_columns


class PrintedNames(dict[str, str]):
    """A label for some columns and variables, and in `levels` a label for some of their values."""

    def __init__(self) -> None:
        super().__init__()
        self.levels: dict[str, Mapping[Hashable, str]] = {}

    def level(self, column: str, value: Hashable) -> str:
        """Return the label of a column's value, or else the value itself."""
        return level_label(self.levels.get(column, {}), value) or spelled(value)

    def setting(self, column: str, value: Hashable) -> str:
        """Describe a column at one value, as in "arm = 1", or with labels "Drug: Yes"."""
        sign = ":" if column in self.levels else " ="
        return f"{self.get(column, column)}{sign} {self.level(column, value)}"

    def compared(self, a: Mapping[str, Hashable], b: Mapping[str, Hashable]) -> str:
        """Say which two settings of the same columns are compared."""
        first, second = (", ".join(starmap(self.setting, values.items())) for values in (a, b))
        if len(b) == 1 and (column := next(iter(b))) in self.levels:
            second = self.level(column, b[column])
        return f"{first} compared with {second}"

    def check_levels(self, name: str, values: Iterable[Hashable]) -> None:
        """Refuse a label for a level that does not exist, as the others may be misplaced too."""
        check_level_labels(name, self.levels.get(name, {}), values)


def check_level_labels(
    name: str, levels: Mapping[Hashable, str], values: Iterable[Hashable]
) -> None:
    values = list(values)
    for level, label in levels.items():
        if not any(level_label({level: label}, value) for value in values):
            raise unknown(f"level of {name} in labels", level, map(spelled, values))


def level_label(levels: Mapping[Hashable, str], value: Hashable) -> str | None:
    """Find a value's label. The level 1 may be written as 1, 1.0 or "1"."""
    by_text = {spelled(level): label for level, label in levels.items()}
    return levels.get(value) or by_text.get(spelled(value))


def read_labels(
    spec: Specification, labels: Labels | None, others: Sequence[str] = ()
) -> PrintedNames:
    """Check the argument `labels`. It may name columns, variables of the formula, and `others`.

    Columns that this model does not use are allowed, so that one dict can serve a whole paper.
    """
    names = PrintedNames()
    if labels is None:
        return names
    if not isinstance(labels, Mapping):
        raise NPHError('Give labels by column, as in {"age": "Age in years"}.')
    outcome = columns_of([spec.stop]) + cause_columns(spec)
    known = dict.fromkeys([*spec.columns, *spec.coding.variables, *outcome, *others])
    known |= dict.fromkeys(spec.description.table_columns)
    for name, given in labels.items():
        if name not in known:
            raise unknown("column in labels", name, known)
        for part in given if isinstance(given, tuple | list) else [given]:
            if isinstance(part, str) and name not in names:
                names[name] = part
            elif isinstance(part, Mapping) and all(isinstance(text, str) for text in part.values()):
                if len(set(part.values())) < len(part):
                    raise NPHError(f"Two levels of {name} have the same label: {part}.")
                names.levels[name] = part
            else:
                raise NPHError(
                    f"The label of {name} must be text, not {given!r}. To name its levels, give a "
                    'dict such as {0: "No", 1: "Yes"}, or a pair of a label and such a dict.'
                )
    for expression, levels in zip(spec.strata.expressions, spec.strata.levels, strict=True):
        text, columns = expression.text, columns_of([expression])
        function, arguments = as_call(text)
        if function in ("C", "factor", "as.factor") and arguments[:1] == columns:
            if columns[0] in names:
                names.setdefault(text, names[columns[0]])
            if columns[0] in names.levels:
                names.levels.setdefault(text, names.levels[columns[0]])
        names.check_levels(text, levels)
    return names
