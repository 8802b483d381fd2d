"""Write a fit to a file, and read it back."""

import dataclasses
import io
import os
import pickle
import shutil
import types
import uuid
from pathlib import Path
from typing import Any

from .._version import __version__
from ..data.cox_model import CoxModel
from ..data.new_values import ranges_of
from ..data.specification import Specification
from ..errors import NPHError
from ..fitting.fit import Fit
from ..fitting.joined import JoinedFits
from ..formula.shapes import Computed
from .checksum import is_damaged, sealed
from .migrations import MIGRATIONS
from .saved_format import FORMAT_VERSION, State, plain, rich


def to_state(fit: Fit) -> State:
    parts: State = {
        "spec": fit.spec,
        "estimate": fit.estimate,
        "sample": fit.data if fit.model.has_rows else None,
        "digest": fit.retained,
        "bounds": fit.bounds,
    }
    if flexible := fit.flexible:
        own = flexible.spec.effects, flexible.estimate, flexible.retained
        parts["flexible"] = dict(zip(("effects", "estimate", "digest"), own, strict=True))
    return {"format_version": FORMAT_VERSION, "written_by": __version__, **plain(parts)}


def from_state(state: State) -> Fit:
    version = state.get("format_version")
    if version != FORMAT_VERSION and version not in MIGRATIONS:
        raise NPHError(
            f"This fit was saved in format {version} by nphformula {state.get('written_by')}; "
            f"this version reads formats up to {FORMAT_VERSION}. Upgrade nphformula."
        )
    for old in range(state["format_version"], FORMAT_VERSION):
        state = MIGRATIONS[old](state)
    parts = rich(state)
    spec, data = parts["spec"], parts["sample"]
    if data is not None:
        data = dataclasses.replace(data, coding=spec.coding, efron=spec.ties == "efron")
        if spec.ranges is None:  # They came with format 3.
            spec = dataclasses.replace(spec, ranges=ranges_of(spec, data.frame))

    def fit_of(model: CoxModel, own: State, flexible: Fit | None = None) -> Fit:
        return Fit(
            model=model,
            estimate=own["estimate"],
            retained=own["digest"],
            bounds=own.get("bounds", []),
            kept_flexible=flexible,
        )

    model = CoxModel(spec, data)
    if other := parts.get("flexible"):
        return fit_of(model, parts, fit_of(model.widened().with_effects(other["effects"]), other))
    return fit_of(model, parts)


def without_vectors(spec: Specification) -> Specification:
    """Drop the caller's objects that new rows cannot use, such as Z in `I(Z[:, 0])`."""
    copied: Specification = rich(plain(dataclasses.replace(spec, context={})))
    for part in copied.predictors:
        if part.text in spec.not_replayable:
            part.objects.clear()
    return copied


class _PortablePickler(pickle.Pickler):
    """Refuses what would open only in the process that wrote it."""

    def reducer_override(self, value: Any) -> Any:
        named = isinstance(value, type | types.FunctionType) or hasattr(value, "__wrapped__")
        if named and getattr(value, "__module__", None) in ("__main__", "__mp_main__"):
            raise pickle.PicklingError("it is defined in a script or notebook")
        return NotImplemented


def causes_to_state(causes: JoinedFits) -> State:
    fits = [to_state(fit) for fit in causes.fits.values()]
    return {"labels": plain(list(causes.fits)), "fits": fits, "warnings": causes.warnings}


def causes_from_state(state: State) -> JoinedFits:
    fits = [from_state(own) for own in state["fits"]]  # Each checks the format's version.
    return JoinedFits(dict(zip(rich(state["labels"]), fits, strict=True)), state["warnings"])


def dumps(results: object, *fits: Fit) -> bytes:
    for fit in fits:
        _check_portable(fit)
    return sealed(pickle.dumps(results, protocol=4))


def _check_portable(fit: Fit) -> None:
    shapes = [s.expression for s in fit.spec.effects.shapes.values() if isinstance(s, Computed)]
    parts = [*fit.spec.predictors, *shapes, fit.spec.stop, *filter(None, [fit.spec.entry])]
    objects = {name: value for part in parts for name, value in part.objects.items()}
    for name, value in {**objects, **fit.spec.context}.items():
        try:
            _PortablePickler(io.BytesIO()).dump(plain(value))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise NPHError(
                f"The formula uses {name}, which cannot be saved ({error}). Define it at the top "
                "level of an importable module, or write it out in the formula, as in x:I(1 - t)."
            ) from None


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
    if is_damaged(content):
        raise NPHError(f"{path} is not a saved fit, or is damaged: it does not match its checksum.")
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
