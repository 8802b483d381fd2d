"""Write a fit to a file, and read it back.

A fit is saved as its state: the plain containers and arrays that `saved_format.py` defines.
"""

import dataclasses
import io
import pickle
import types
from pathlib import Path

from .._version import __version__
from ..arguments import File
from ..data.cox_model import CoxModel
from ..data.new_values import ranges_of
from ..data.specification import Specification
from ..errors import NPHError
from ..files import write_whole as write_whole
from ..fitting.fit import Fit
from ..fitting.joined import JoinedFits
from ..fitting.transitions import JoinedTransitions
from ..formula.shapes import Computed
from .checksum import is_damaged, with_checksum
from .migrations import MIGRATIONS
from .saved_format import FORMAT_VERSION, TRANSITION_KEYS, State, from_plain, to_plain


def to_state(fit: Fit) -> State:
    parts: State = {
        "spec": fit.spec,
        "estimate": fit.estimate,
        "sample": fit.data if fit.model.has_rows else None,
        "digest": fit.retained,
        "bounds": fit.bounds,
    }
    if flexible := fit.flexible:
        parts["flexible"] = {
            "effects": flexible.spec.effects,
            "estimate": flexible.estimate,
            "digest": flexible.retained,
        }
    return {"format_version": FORMAT_VERSION, "written_by": __version__, **to_plain(parts)}


def from_state(state: State) -> Fit:
    """Rebuild a fit from its saved state, after migrating any earlier format."""
    version = state.get("format_version")
    if version != FORMAT_VERSION and version not in MIGRATIONS:
        raise NPHError(
            f"This fit was saved in format {version} by nphformula {state.get('written_by')}; "
            f"this version reads formats up to {FORMAT_VERSION}. Upgrade nphformula."
        )
    for old in range(state["format_version"], FORMAT_VERSION):
        state = MIGRATIONS[old](state)
    parts = from_plain(state)
    spec, data = parts["spec"], parts["sample"]
    if data is not None:
        data = dataclasses.replace(data, coding=spec.coding, efron=spec.ties == "efron")
        if spec.ranges is None:  # Formats 1 and 2 did not save the ranges.
            spec = dataclasses.replace(spec, ranges=ranges_of(spec, data.frame))

    def fit_of(model: CoxModel, saved: State, flexible: Fit | None = None) -> Fit:
        return Fit(
            model=model,
            estimate=saved["estimate"],
            retained=saved["digest"],
            bounds=saved.get("bounds", []),
            kept_flexible=flexible,
        )

    model = CoxModel(spec, data)
    if other := parts.get("flexible"):
        return fit_of(model, parts, fit_of(model.widened().with_effects(other["effects"]), other))
    return fit_of(model, parts)


def without_vectors(spec: Specification) -> Specification:
    """Return a copy without the caller's objects that new rows cannot use, as Z in `I(Z[:, 0])`."""
    copied: Specification = from_plain(to_plain(dataclasses.replace(spec, context={})))
    for part in copied.predictors:
        if part.text in spec.not_replayable:
            part.objects.clear()
    return copied


class _PortablePickler(pickle.Pickler):
    """A pickler that rejects functions and classes which another process could not import."""

    def reducer_override(self, value: object) -> types.NotImplementedType:
        named = isinstance(value, type | types.FunctionType) or hasattr(value, "__wrapped__")
        if named and getattr(value, "__module__", None) in ("__main__", "__mp_main__"):
            raise pickle.PicklingError("it is defined in a script or notebook")
        return NotImplemented


def joined_to_state(joined: JoinedFits) -> State:
    fits = [to_state(fit) for fit in joined.fits.values()]
    state = {"labels": to_plain(list(joined.fits)), "fits": fits, "warnings": joined.warnings}
    if isinstance(joined, JoinedTransitions):
        state["transitions"] = to_plain({key: getattr(joined, key) for key in TRANSITION_KEYS})
    return state


def joined_from_state(state: State) -> JoinedFits:
    each = [from_state(saved) for saved in state["fits"]]  # Each checks the format's version.
    fits = dict(zip(from_plain(state["labels"]), each, strict=True))
    if "transitions" not in state:
        return JoinedFits(fits, state["warnings"])
    return JoinedTransitions(fits, state["warnings"], **from_plain(state["transitions"]))


def dumps(results: object, *fits: Fit) -> bytes:
    for fit in fits:
        _check_portable(fit)
    return with_checksum(pickle.dumps(results, protocol=4))


def _check_portable(fit: Fit) -> None:
    shapes = [s.expression for s in fit.spec.effects.shapes.values() if isinstance(s, Computed)]
    parts = [*fit.spec.predictors, *shapes, fit.spec.stop, *filter(None, [fit.spec.entry])]
    objects = {name: value for part in parts for name, value in part.objects.items()}
    for name, value in {**objects, **fit.spec.context}.items():
        try:
            _PortablePickler(io.BytesIO()).dump(to_plain(value))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise NPHError(
                f"The formula uses {name}, which cannot be saved ({error}). Define it at the top "
                "level of an importable module, or write it out in the formula, as in x:I(1 - t)."
            ) from None


def read_pickle(path: File) -> object:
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
