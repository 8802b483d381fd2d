"""The public methods that predict the mean number of recurrent events."""

from typing import TYPE_CHECKING

from ..arguments import AxesLike, Labels, NewData, Times
from ..curves.mean_counts import EVENTS, MeanCount, mean_count_of, with_count_cautions
from ..curves.predictions import curve_inference, read_settings
from ..errors import NPHError
from ..reporting.count_tables import count_contrast_table
from ..reporting.curve_figures import prediction_figure
from ..reporting.curve_tables import prediction_table
from ..reporting.tables import Table
from .base import HoldsModels, labels_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MeanCountMethods(HoldsModels):
    def predict_mean_count(
        self,
        newdata: NewData | None,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        death: "MeanCountMethods | None" = None,
        over: NewData | None = None,
        landmark: float | None = None,
        conditional: bool = False,
    ) -> Table:
        """Predict the mean number of recurrent events, for subjects or over a population.

        The fit must be to start-stop rows, with ``id=``. The errors are robust by subject or by
        cluster, so they hold however a subject's events depend on one another.

        Parameters
        ----------
        newdata : DataFrame or dict
            A row for each subject. A subject with a missing value gets NaN.
        times : array_like, optional
            Follow-up times. By default the event times, or 500 of them.
        alpha : float
            Intervals have the level 1 - alpha. They are symmetric in the logarithm of the count.
        death : results, optional
            A fit of death to the same rows, with the same ``id=``. Each step of the count is then
            weighted by the chance of being alive. Pooled results need pooled results here.
        over : "cohort" or DataFrame, optional
            Average over the fitted subjects, allowing for their being a sample, or over the given
            rows. Then name only the columns to set.
        landmark : float, optional
            Count only the events after this time, for subjects who are alive then.
        conditional : bool
            Take forms and shapes that the data chose as known. By default the intervals allow
            for that.

        Returns
        -------
        Table
            ``time, estimate, se, lower, upper``, one subject after another. After the last
            follow-up nothing is known, and the result is NaN.

        References
        ----------
        Lin, Wei, Yang and Ying, JRSS B 62, 711-730, 2000. Ghosh and Lin, Biometrics 56, 554-562,
        2000.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> rows = datasets.load("bladder1").query("stop > start")
        >>> formula = "Surv(start, stop, status == 1) ~ number"
        >>> results = TVPHReg.from_formula(formula, rows, id="id", ties="breslow").fit()
        >>> results.predict_mean_count({"number": [1, 4]}, 24)["estimate"].round(1).tolist()
        [1.0, 1.7]
        """
        models = self._counts(death)
        inference = curve_inference(models, alpha, True, conditional)
        settings = with_count_cautions(read_settings(models, newdata, over, landmark=landmark))
        return prediction_table(settings, times, EVENTS, inference)

    def contrast_mean_count(
        self,
        a: NewData,
        b: NewData,
        times: Times | None = None,
        alpha: float = 0.05,
        *,
        death: "MeanCountMethods | None" = None,
        over: NewData | None = None,
        landmark: float | None = None,
        conditional: bool = False,
        labels: Labels | None = None,
    ) -> Table:
        """Compare two covariate settings by their mean numbers of recurrent events.

        Parameters
        ----------
        a, b : dict or one-row DataFrame
            The settings. The results are `a` less `b`, or `a` over `b`.
        times : array_like, optional
            Follow-up times. By default the quartiles of the event times.
        alpha : float
            Intervals have the level 1 - alpha.
        death : results, optional
            A fit of death to the same rows, with the same ``id=``. Each step of the count is then
            weighted by the chance of being alive. Pooled results need pooled results here.
        over : "cohort" or DataFrame, optional
            Average over the fitted subjects, allowing for their being a sample, or over the given
            rows. Then name only the columns to set.
        landmark : float, optional
            Count only the events after this time, for subjects who are alive then.
        conditional : bool
            Take forms and shapes that the data chose as known. By default the intervals allow
            for that.
        labels : dict, optional
            Names to print for the data's columns and their levels.

        Returns
        -------
        Table
            ``measure, time, estimate, se, lower, upper, pvalue``, for the measures
            ``mean_count_difference`` and ``mean_count_ratio``. The ``se`` of a ratio is that of
            its logarithm.

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> rows = datasets.load("bladder1").query("stop > start")
        >>> formula = "Surv(start, stop, status == 1) ~ number"
        >>> results = TVPHReg.from_formula(formula, rows, id="id", ties="breslow").fit()
        >>> contrast = results.contrast_mean_count({"number": 4}, {"number": 1}, 24)
        >>> contrast["estimate"].round(1).tolist()
        [0.7, 1.7]
        """
        models = self._counts(death)
        inference = curve_inference(models, alpha, True, conditional)
        names = labels_of(models[0], labels)
        return count_contrast_table(models, (a, b), times, over, landmark, inference, names)

    def plot_mean_count(
        self,
        newdata: NewData | None,
        times: Times | None = None,
        alpha: float | None = 0.05,
        *,
        death: "MeanCountMethods | None" = None,
        over: NewData | None = None,
        landmark: float | None = None,
        conditional: bool = False,
        labels: Labels | None = None,
        ax: AxesLike | None = None,
    ) -> "Figure":
        """Draw the mean number of recurrent events, as `predict_mean_count` gives it.

        Parameters
        ----------
        newdata : DataFrame or dict
            A row for each subject. A subject with a missing value gets NaN.
        times : array_like, optional
            Follow-up times. By default the event times, or 500 of them.
        alpha : float or None
            The pointwise intervals have the level 1 - alpha. None leaves them out.
        death : results, optional
            A fit of death to the same rows, with the same ``id=``. Each step of the count is then
            weighted by the chance of being alive. Pooled results need pooled results here.
        over : "cohort" or DataFrame, optional
            Average over the fitted subjects, allowing for their being a sample, or over the given
            rows. Then name only the columns to set.
        landmark : float, optional
            Count only the events after this time, for subjects who are alive then.
        conditional : bool
            Take forms and shapes that the data chose as known. By default the intervals allow
            for that.
        labels : dict, optional
            Names to print for the data's columns and their levels.
        ax : Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        Figure

        Examples
        --------
        >>> from nphformula import TVPHReg, datasets
        >>> rows = datasets.load("bladder1").query("stop > start")
        >>> formula = "Surv(start, stop, status == 1) ~ number"
        >>> results = TVPHReg.from_formula(formula, rows, id="id", ties="breslow").fit()
        >>> figure = results.plot_mean_count({"number": [1, 4]})
        """
        models = self._counts(death)
        inference = None if alpha is None else curve_inference(models, alpha, True, conditional)
        settings = with_count_cautions(read_settings(models, newdata, over, landmark=landmark))
        names = labels_of(models[0], labels)
        return prediction_figure(settings, times, EVENTS, inference, names, False, ax)

    def _counts(self, death: object) -> list[MeanCount]:
        if death is None:
            return [mean_count_of(model.fits[0]) for model in self._models]
        if not isinstance(death, MeanCountMethods) or len(death._models) != len(self._models):
            raise NPHError(
                "death must be the results of a fit of death to the same rows, such as one of "
                "Surv(start, stop, died). After imputation, pool a fit to each of the same data "
                "sets, in the same order."
            )
        pairs = zip(self._models, death._models, strict=True)
        return [mean_count_of(events.fits[0], deaths.fits[0]) for events, deaths in pairs]
