"""What results with several fits have in common: their tables of effects, report and file."""

from dataclasses import replace
from typing import Any, Self

from .. import storage
from ..arguments import File
from ..errors import NPHError
from ..fitting.joined import JoinedFits
from ..fitting.transitions import JoinedTransitions
from .effect_methods import EffectTables
from .report_methods import ReportMethods
from .saving import without_rows


class JoinedResults(EffectTables, ReportMethods):
    """Results that are a fit for each cause, or for each transition."""

    _joined: JoinedFits

    def _adopt(self, joined: Any) -> None:
        """Hold these fits, and none of the tables that they came from."""
        raise NotImplementedError

    def remove_data(self) -> None:
        """Drop every row of the data. The results that were joined are untouched."""
        fits = {label: without_rows(fit) for label, fit in self._joined.fits.items()}
        joined = replace(self._joined, fits=fits)
        self._adopt(replace(joined, kept=None) if isinstance(joined, JoinedTransitions) else joined)

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save to a file. If that fails, any earlier file is left whole.

        Parameters
        ----------
        fname : str, Path or binary file
        remove_data : bool
            Leave the rows out of the file. This object keeps them.
        """
        saved, fits = type(self).__new__(type(self)), self._joined.fits
        saved._adopt(self._joined)
        if remove_data:
            saved.remove_data()
        storage.write_whole(fname, storage.dumps(saved, *fits.values()))

    @classmethod
    def load(cls, fname: File) -> Self:
        """Load what `save` wrote. The file is a pickle: open none from an untrusted source.

        Parameters
        ----------
        fname : str, Path or binary file

        Returns
        -------
        An object of this class.
        """
        loaded = storage.read_pickle(fname)
        if not isinstance(loaded, cls):
            raise NPHError(f"{fname} holds a {type(loaded).__name__}, not a {cls.__name__}.")
        return loaded

    def __getstate__(self) -> dict[str, Any]:
        return storage.joined_to_state(self._joined)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._adopt(storage.joined_from_state(state))
