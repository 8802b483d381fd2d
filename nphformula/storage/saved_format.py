"""The saved form of each part of a fit: dictionaries, lists, numbers, text and NumPy arrays.

The tags and keys in `RECORDS` are the format. A class or an attribute can be renamed freely, as
"key=attribute" keeps the old key. To change a tag or a key, or what one means, raise
`FORMAT_VERSION` and add a migration.
"""

import datetime
import importlib
import types
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.distribution import Distribution
from ..data.specification import (
    Description,
    FitOptions,
    Outcome,
    RandomTerm,
    Search,
    Specification,
    Strata,
)
from ..data.state_histories import StateHistories
from ..data.survival_data import SurvivalData
from ..engine.arrays import Array
from ..engine.baseline import Baseline
from ..engine.episodes import Slots
from ..engine.level_information import LevelInformation
from ..engine.smoothing import Penalty
from ..engine.variance_search import VarianceProfile
from ..fitting.bounds import Bound
from ..fitting.estimate import Estimate
from ..fitting.fit import Retained
from ..fitting.flexible import BrokenLine
from ..fitting.frailties import Frailties
from ..formula.coefficients import Block, Coding, Effects
from ..formula.covariates import Covariate, Variable
from ..formula.interpreter import Expression
from ..formula.shapes import Computed, Spline, Step
from ..formula.timescale import TimeScale

FORMAT_VERSION = 3
TAG = "__kind__"

State = dict[str, Any]


class Record:
    """How the objects of one class are saved: under which tag, and with which keys."""

    def __init__(self, tag: str, kind: type, keys: str) -> None:
        self.tag, self.kind = tag, kind
        self.attributes = {key.split("=")[0]: key.split("=")[-1] for key in keys.split()}

    def build(self, **saved: object) -> object:
        return self.kind(**{self.attributes[key]: value for key, value in saved.items()})


# What a multi-state model saves beside its fits.
TRANSITION_KEYS = ("states", "graph", "initial", "counts", "subjects", "kept")
RECORDS = [
    Record(
        "specification",
        Specification,
        "formula specials context entry stop strata offsets not_replayable coding effects scale "
        "ties census=description warnings searches outcome rejected_curves options ranges statuses "
        "random censoring",
    ),
    Record("fit options", FitOptions, "robust direct grouped"),
    Record("outcome", Outcome, "coding status weights cluster competing computed id"),
    Record("expression", Expression, "text code columns objects uses_t state"),
    Record("strata", Strata, "expressions levels table"),
    Record("random term", RandomTerm, "text groups slope distribution variance"),
    Record("coding", Coding, "variables covariates terms"),
    Record("variable", Variable, "expression labels levels penalty"),
    Record("penalty", Penalty, "matrix weight df"),
    Record("covariate", Covariate, "names parts"),
    Record("effects", Effects, "shapes blocks"),
    Record("block", Block, "term covariate shape skipped names"),
    Record("step", Step, "text labels knots heights"),
    Record("spline", Spline, "text labels knots penalised"),
    Record("function of t", Computed, "text labels knots expression limits"),
    Record("broken line", BrokenLine, "text labels knots"),
    Record("time scale", TimeScale, "kind times counts"),
    Record(
        "counts",
        Description,
        "rows failures failure_weight dropped failure_rule weights sampling_weights "
        "last_followup first_entry mean competing repeats table_columns",
    ),
    Record(
        "state histories",
        StateHistories,
        "origin destination entry stop weights subject unit frame",
    ),
    Record("search", Search, "kind terms criterion"),
    Record(
        "rows",
        SurvivalData,
        "frame labels entry stop failed stratum weights offset cluster positions competing id "
        "groups slopes censoring_group",
    ),
    Record(
        "estimate",
        Estimate,
        "params covariance model_covariance loglike penalty edf design_effect cov_type "
        "n_clusters converged iterations direct warnings infinite conditional_only frailties",
    ),
    Record(
        "frailties",
        Frailties,
        "variances effects term fitted constant levels responses coupling variance_covariance",
    ),
    Record("level information", LevelInformation, "squares loadings shares curvatures"),
    Record("variance profile", VarianceProfile, "unit points deviance slope"),
    Record("bound", Bound, "direction alpha limit pvalue"),
    Record(
        "digest",
        Retained,
        "llnull r2 baseline fingerprint distribution concordance subjects has_recurrences "
        "variance_profiles",
    ),
    Record("distribution", Distribution, "columns variables pairs counts"),
    Record(
        "baseline",
        Baseline,
        "slots step variance step_times_mean shift centre offset_centre spread",
    ),
    Record("slots", Slots, "stratum time n_times"),
]
_RECORD_OF = {record.kind: record for record in RECORDS}


def to_plain(value: Any) -> Any:
    """Convert a value to its saved form, in which objects become tagged dictionaries."""
    kind = type(value)
    if kind in _RECORD_OF:
        record = _RECORD_OF[kind]
        fields = {key: to_plain(getattr(value, name)) for key, name in record.attributes.items()}
        return {TAG: record.tag, **fields}
    if kind is dict:
        return {key: to_plain(item) for key, item in value.items()}
    if kind in (list, tuple):
        return kind(to_plain(item) for item in value)
    if kind is sparse.csr_array:
        parts = (value.data, value.indices, value.indptr)
        return {TAG: "sparse", "parts": parts, "shape": value.shape}
    if isinstance(value, types.ModuleType):
        return {TAG: "module", "name": value.__name__}
    return _plain_pandas(value) if kind.__module__.split(".")[0] == "pandas" else value


def _plain_pandas(value: object) -> object:
    """Take a pandas object apart, since its own pickle may not open in another version."""
    if isinstance(value, pd.DataFrame):
        columns = {name: _plain_vector(value[name]) for name in value}
        return {TAG: "frame", "rows": len(value), "columns": columns}
    if isinstance(value, pd.Index):
        levels = [_plain_vector(value.get_level_values(j)) for j in range(value.nlevels)]
        return {TAG: "index", "levels": levels, "names": list(value.names)}
    if isinstance(value, pd.Series):
        return {TAG: "series", "data": _plain_vector(value), "index": to_plain(value.index)}
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval):
        return {TAG: "scalar", "vector": _plain_vector(pd.Index([value]))}
    return value


def _plain_vector(values: pd.Series | pd.Index) -> State | Array:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels, codes = _plain_vector(dtype.categories), np.array(pd.Categorical(values).codes)
        return {TAG: "categorical", "levels": levels, "codes": codes, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        instants = pd.DatetimeIndex(values).tz_convert(None).to_numpy()
        return {TAG: "zoned", "instants": instants, "zone": _zone(dtype.tz)}
    if isinstance(dtype, pd.IntervalDtype):
        ends = pd.IntervalIndex(values)
        left, right = _plain_vector(ends.left), _plain_vector(ends.right)
        return {TAG: "intervals", "left": left, "right": right, "closed": ends.closed}
    if isinstance(dtype, pd.PeriodDtype):
        return {TAG: "periods", "ordinals": values.array.asi8, "freq": values.array.freqstr}
    if not isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        items = values.to_numpy(dtype=object, na_value=None)
        return {TAG: "nullable", "data": items, "dtype": str(dtype)}
    array = values.to_numpy()
    if array.dtype == object and pd.api.types.infer_dtype(array, skipna=False) != "string":
        return {TAG: "objects", "items": [to_plain(item) for item in array]}
    return array


def _zone(zone: datetime.tzinfo) -> str | datetime.tzinfo:
    """Return a time zone's name, or the zone itself if, like dateutil's, it has none."""
    try:
        pd.DatetimeTZDtype(tz=str(zone))
    except (KeyError, ValueError, TypeError):
        return zone
    return str(zone)


def _frame(rows: int, columns: dict[str, Array]) -> pd.DataFrame:
    series = {name: pd.Series(values, dtype=values.dtype) for name, values in columns.items()}
    return pd.DataFrame(series, index=pd.RangeIndex(rows))


def _index(levels: list[Array], names: list[Hashable]) -> pd.Index:
    if len(levels) == 1:
        return pd.Index(levels[0], name=names[0], tupleize_cols=False)
    return pd.MultiIndex.from_arrays(levels, names=names)


_BUILDERS: dict[str, Callable[..., object]] = {
    **{record.tag: record.build for record in RECORDS},
    "module": importlib.import_module,
    "sparse": lambda parts, shape: sparse.csr_array(parts, shape),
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


def from_plain(value: Any) -> Any:
    """Rebuild a value from its saved form. This is the inverse of `to_plain`."""
    if type(value) in (list, tuple):
        return type(value)(from_plain(item) for item in value)
    if type(value) is not dict:
        return value
    fields = {key: from_plain(item) for key, item in value.items() if key != TAG}
    return _BUILDERS[value[TAG]](**fields) if TAG in value else fields
