"""Bootstrap intervals for R2 and for a difference in R2."""

import numpy as np
import pandas as pd

from ..data.cox_model import CoxModel
from ..data.reshaping import reweighted
from ..diagnostics.significance import require_same_rows
from ..engine.arrays import Array
from ..errors import MOST_DRAWS, NPHError, check_count, check_fraction, generator, warn
from ..fitting.fit import Fit
from ..frames import titled
from ..validation.r2 import r_squared
from .parallel import Failure, quick_fit, run_all
from .resampling import canonical_units, matched, shared_cluster


def r2_interval(
    fits: list[Fit], kind: str, alpha: float, resamples: int, seed: object, n_jobs: int | None
) -> pd.DataFrame:
    """Return a table of percentile bootstrap intervals for R2.

    With two fits, it has a row for each and a row for their difference.
    """
    alpha, resamples = (
        check_fraction("alpha", alpha),
        check_count("resamples", resamples, 2, MOST_DRAWS),
    )
    for fit in fits:
        fit.spec.refuse_random(
            "R2 has no bootstrap interval", "Repeated rows would pass for a likeness within groups."
        )
    estimates, data = [r_squared(fit, kind) for fit in fits], fits[0].data
    for other in fits[1:]:
        require_same_rows(fits[0], other)
    models = [fit.model for fit in fits]
    units = canonical_units(models, shared_cluster(fits))
    clustered = units.max() + 1 < len(units)
    sizes = np.ones(units.max() + 1)
    if not clustered and not data.has_sampling_weights:
        sizes[units] = data.weights  # A frequency stands for that many subjects.

    refits = [
        (fit.model, fit.estimate.params, matched(units, models[0], fit.model)) for fit in fits
    ]
    seeds = generator(seed).integers(2**63, size=resamples)
    outcomes = run_all(_resample, [(refits, kind, sizes, s) for s in seeds], n_jobs, "Bootstrap")
    failures = [outcome for outcome in outcomes if isinstance(outcome, Failure)]
    draws = np.array([outcome for outcome in outcomes if not isinstance(outcome, Failure)])
    of_clusters = clustered and any(fit.data.cluster is not None for fit in fits)
    notes = [f"From {len(draws):,} resamples of {'clusters' if of_clusters else 'subjects'}."]
    if failures:
        notes.append(
            f"{len(failures):,} resamples could not be fitted. The first: {failures[0].reason}"
        )
        if len(draws) < max(2, resamples / 2):
            raise NPHError(notes[-1])
        warn(notes[-1])

    rows = {"r2": (estimates[0], draws[:, 0])}
    if len(fits) > 1:
        rows["against"] = (estimates[1], draws[:, 1])
        rows["difference"] = (estimates[0] - estimates[1], draws[:, 0] - draws[:, 1])
    values = [
        (estimate, resampled.std(ddof=1), *np.quantile(resampled, [alpha / 2, 1 - alpha / 2]))
        for estimate, resampled in rows.values()
    ]
    frame = pd.DataFrame(values, list(rows), ["estimate", "se", "lower", "upper"])
    return titled(frame, f"R2, with {100 * (1 - alpha):g}% bootstrap intervals", notes)


def _resample(
    refits: list[tuple[CoxModel, Array, Array]], kind: str, sizes: Array, seed: int
) -> list[float]:
    counts = np.random.default_rng(seed).multinomial(int(sizes.sum()), sizes / sizes.sum())
    fits = (
        quick_fit(reweighted(model, (counts / sizes)[units]), start)
        for model, start, units in refits
    )
    return [r_squared(fit, kind) for fit in fits]
