"""The contrast of two settings' mean numbers of recurrent events."""

from collections.abc import Sequence

from ..arguments import NewData, Times
from ..curves.contrasts import read_comparison
from ..curves.mean_counts import MEASURES, MeanCount, compare_counts, count_cautions
from ..curves.populations import Population
from ..data.labels import PrintedNames
from ..inference import Inference
from .curve_tables import compared_in_words
from .model_free_tables import measures_frame
from .notes import curve_notes
from .tables import Table, table


def count_contrast_table(
    models: Sequence[MeanCount],
    pair: tuple[NewData, NewData],
    times: Times | None,
    over: NewData | None,
    landmark: float | None,
    inference: Inference,
    labels: PrintedNames,
) -> Table:
    model = models[0]
    settings, at, origin = read_comparison(model, pair, times, over, landmark)
    populations = [Population.read(each, over) for each in models]
    intervals = compare_counts(models, populations, settings, at, origin, inference)
    subject, shared = compared_in_words(settings, model.joined.columns, labels)
    cautions = count_cautions(model) + populations[0].cautions(settings[0].columns)
    notes = ["The se of a ratio is that of its logarithm.", *shared]
    notes += ["The counts are means over the population."] * (over is not None)
    notes += model.start_notes("The estimates", origin)
    notes += [caution.text for caution in cautions]
    title = f"{subject}, with {inference.level} intervals"
    return table(
        measures_frame(MEASURES, at, intervals), title, notes + curve_notes(models, inference)
    )
