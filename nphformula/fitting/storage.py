"""The saved form of a fit: dictionaries, lists, numbers, text and NumPy arrays.

The class and field names in `_CLASSES` are part of the format. To change one, raise
`FORMAT_VERSION` and add a step to `_MIGRATIONS`.
"""

import dataclasses
import importlib
import io
import os
import pickle
import shutil
import types
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._version import __version__
from ..data.sample import Sample
from ..data.timescale import TimeScale
from ..engine.baseline import Baseline
from ..engine.stays import Slots
from ..errors import NPHError
from ..formula.covariates import Covariate, Variable
from ..formula.effects import Block, Coding, Effects
from ..formula.expression import Expression
from ..formula.shapes import Computed, Spline, Step
from .estimate import Digest, Estimate, Fit
from .problem import Problem, Study
from .specification import Census, Specification, Strata

FORMAT_VERSION = 1

State = dict[str, Any]

_MIGRATIONS: dict[int, Callable[[State], State]] = {}  # From each old version to the next.
_CLASSES = {
    kind.__name__: kind
    for kind in (
        *(Baseline, Block, Census, Coding, Computed, Covariate, Digest, Effects, Estimate),
        *(Expression, Sample, Slots, Specification, Spline, Step, Strata, TimeScale, Variable),
    )
}
_TAG = "__kind__"


def to_state(fit: Fit) -> State:
    parts = {
        "spec": fit.spec,
        "estimate": fit.estimate,
        "sample": fit.rows.study.sample if fit.rows else None,
        "cluster": fit.cluster,
        "digest": fit.digest,
    }
    return {"format_version": FORMAT_VERSION, "written_by": __version__, **_plain(parts)}


def from_state(state: State) -> Fit:
    version = state.get("format_version")
    if version != FORMAT_VERSION and version not in _MIGRATIONS:
        raise NPHError(
            f"This fit was saved in format {version} by nphformula {state.get('written_by')}; "
            f"this version reads formats up to {FORMAT_VERSION}. Upgrade nphformula."
        )
    for old in range(state["format_version"], FORMAT_VERSION):
        state = _MIGRATIONS[old](state)
    parts = _rich(state)
    spec, sample = parts["spec"], parts["sample"]
    rows = (
        None if sample is None else Problem(spec, Study(sample, spec.coding, spec.ties == "efron"))
    )
    return Fit(spec, parts["estimate"], rows, parts["cluster"], parts["digest"])


def without_vectors(spec: Specification) -> Specification:
    """Drop the caller's objects that new rows cannot use, such as Z in `I(Z[:, 0])`."""
    copied: Specification = _rich(_plain(dataclasses.replace(spec, context={})))
    for part in copied.predictors:
        if part.text in spec.not_replayable:
            part.objects.clear()
    return copied


def _plain(value: Any) -> Any:
    kind = type(value)
    if _CLASSES.get(kind.__name__) is kind:
        fields = {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {_TAG: kind.__name__, **fields}
    if kind is dict:
        return {key: _plain(item) for key, item in value.items()}
    if kind in (list, tuple):
        return kind(_plain(item) for item in value)
    if isinstance(value, types.ModuleType):
        return {_TAG: "module", "name": value.__name__}
    return _plain_pandas(value) if kind.__module__.split(".")[0] == "pandas" else value


def _plain_pandas(value: Any) -> Any:
    """Take a pandas object apart, since its own pickle may not open in another version."""
    if isinstance(value, pd.DataFrame):
        columns = {name: _plain_vector(value[name]) for name in value}
        return {_TAG: "frame", "rows": len(value), "columns": columns}
    if isinstance(value, pd.Index):
        levels = [_plain_vector(value.get_level_values(j)) for j in range(value.nlevels)]
        return {_TAG: "index", "levels": levels, "names": list(value.names)}
    if isinstance(value, pd.Series):
        return {_TAG: "series", "data": _plain_vector(value), "index": _plain(value.index)}
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval):
        return {_TAG: "scalar", "vector": _plain_vector(pd.Index([value]))}
    return value


def _plain_vector(values: pd.Series | pd.Index) -> Any:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels, codes = _plain_vector(dtype.categories), np.array(pd.Categorical(values).codes)
        return {_TAG: "categorical", "levels": levels, "codes": codes, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        instants = pd.DatetimeIndex(values).tz_convert(None).to_numpy()
        return {_TAG: "zoned", "instants": instants, "zone": _zone(dtype.tz)}
    if isinstance(dtype, pd.IntervalDtype):
        ends = pd.IntervalIndex(values)
        left, right = _plain_vector(ends.left), _plain_vector(ends.right)
        return {_TAG: "intervals", "left": left, "right": right, "closed": ends.closed}
    if isinstance(dtype, pd.PeriodDtype):
        return {_TAG: "periods", "ordinals": values.array.asi8, "freq": values.array.freqstr}
    if not isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        items = values.to_numpy(dtype=object, na_value=None)
        return {_TAG: "nullable", "data": items, "dtype": str(dtype)}
    array = values.to_numpy()
    if array.dtype == object and pd.api.types.infer_dtype(array, skipna=False) != "string":
        return {_TAG: "objects", "items": [_plain(item) for item in array]}
    return array


def _zone(zone: Any) -> Any:
    """Give a time zone's name, or the zone itself if, like dateutil's, it has none."""
    try:
        pd.DatetimeTZDtype(tz=str(zone))
    except (KeyError, ValueError, TypeError):
        return zone
    return str(zone)


def _frame(rows: int, columns: dict[str, Any]) -> pd.DataFrame:
    series = {name: pd.Series(values, dtype=values.dtype) for name, values in columns.items()}
    return pd.DataFrame(series, index=pd.RangeIndex(rows))


def _index(levels: list[Any], names: list[Any]) -> pd.Index:
    if len(levels) == 1:
        return pd.Index(levels[0], name=names[0], tupleize_cols=False)
    return pd.MultiIndex.from_arrays(levels, names=names)


_BUILDERS: dict[str, Callable[..., Any]] = {
    **_CLASSES,
    "module": importlib.import_module,
    "frame": _frame,
    "index": _index,
    "categorical": lambda levels, codes, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "zoned": lambda instants, zone: pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone),
    "series": pd.Series,
    "scalar": lambda vector: pd.Index(vector)[0],
    "periods": lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq),
    "nullable": pd.array,
    "objects": lambda items: np.fromiter(items, dtype=object, count=len(items)),
    "intervals": pd.IntervalIndex.from_arrays,
}


def _rich(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_rich(item) for item in value)
    if type(value) is not dict:
        return value
    fields = {key: _rich(item) for key, item in value.items() if key != _TAG}
    return _BUILDERS[value[_TAG]](**fields) if _TAG in value else fields


class _PortablePickler(pickle.Pickler):
    """Refuses what would open only in the process that wrote it."""

    def reducer_override(self, value: Any) -> Any:
        named = isinstance(value, type | types.FunctionType) or hasattr(value, "__wrapped__")
        if named and getattr(value, "__module__", None) in ("__main__", "__mp_main__"):
            raise pickle.PicklingError("it is defined in a script or notebook")
        return NotImplemented


def dumps(results: object, fit: Fit) -> bytes:
    objects = {n: value for part in fit.spec.predictors for n, value in part.objects.items()}
    for name, value in {**objects, **fit.spec.context}.items():
        try:
            _PortablePickler(io.BytesIO()).dump(_plain(value))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise NPHError(
                f"The formula uses {name}, which cannot be saved ({error}). Define it at the top "
                "level of an importable module, or write it out in the formula, as in x:I(1 - t)."
            ) from None
    return pickle.dumps(results, protocol=4)


def write_whole(path: Any, content: bytes) -> None:
    """Write a file so that a failure leaves any earlier one untouched."""
    if hasattr(path, "write"):
        path.write(content)
        return
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read_pickle(path: Any) -> Any:
    content = path.read() if hasattr(path, "read") else Path(path).expanduser().read_bytes()
    try:
        return pickle.loads(content)
    except NPHError:
        raise
    except (ImportError, AttributeError) as error:
        raise NPHError(
            f"The fit in {path} needs something that cannot be imported: {error}."
        ) from error
    except Exception as error:  # Damaged pickles fail in every possible way.
        raise NPHError(f"{path} is not a saved fit, or is damaged ({error!r}).") from error
