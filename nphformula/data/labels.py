"""The names that a user wants printed for columns and for their levels."""

from collections.abc import Hashable, Mapping, Sequence

from ..arguments import Labels
from ..errors import NPHError, unknown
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
        """Describe a column at one value: by the value's label, or else as "column = value"."""
        label = level_label(self.levels.get(column, {}), value)
        return label or f"{self.get(column, column)} = {spelled(value)}"


def level_label(levels: Mapping[Hashable, str], value: Hashable) -> str | None:
    """Find a value's label. The level 1 may be written as 1, 1.0 or "1"."""
    by_text = {spelled(level): label for level, label in levels.items()}
    return levels.get(value) or by_text.get(spelled(value))


def read_labels(
    spec: Specification, labels: Labels | None, others: Sequence[str] = ()
) -> PrintedNames:
    """Check the argument `labels`. It may name columns, variables of the formula, and `others`."""
    names = PrintedNames()
    if labels is None:
        return names
    if not isinstance(labels, Mapping):
        raise NPHError('Give labels by column, as in {"age": "Age in years"}.')
    outcome = columns_of([spec.stop]) + cause_columns(spec)
    known = dict.fromkeys([*spec.columns, *spec.coding.variables, *outcome, *others])
    for name, given in labels.items():
        if name not in known:
            raise unknown("column in labels", name, known)
        for part in given if isinstance(given, tuple | list) else [given]:
            if isinstance(part, str) and name not in names:
                names[name] = part
            elif isinstance(part, Mapping) and all(isinstance(text, str) for text in part.values()):
                names.levels[name] = part
            else:
                raise NPHError(
                    f"The label of {name} must be text, not {given!r}. To name its levels, give a "
                    'dict such as {0: "No", 1: "Yes"}, or a pair of a label and such a dict.'
                )
    return names
