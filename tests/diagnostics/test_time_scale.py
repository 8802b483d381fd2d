import numpy as np
import pandas as pd
from hypothesis import given, settings

from nphformula import TVPHReg

from .. import definitions
from ..studies import close, studies


@settings(max_examples=25)
@given(studies())
def test_scale_and_inverse(study):
    scale, rows = study.model.time_scale, study.rows
    times = np.concatenate([[0], rows.stop, rows.stop * 0.999, [100]])
    close(scale.to_t(times), definitions.analysis_time(rows, study.time_scale, times), 1e-12)
    asked = np.concatenate([study.t, np.linspace(0, 1, 11)])
    latest = [rows.times[study.t <= t + 1e-13].max(initial=0) for t in asked]
    close(scale.to_time(asked), asked if study.time_scale == "time" else latest, 1e-12)


@settings(max_examples=15)
@given(studies(tied=False, weights=None, time_scale="rank"))
def test_censored_rows_are_spread_between_failures(study):
    rows, expected = study.rows, []
    count = np.array([(rows.times <= stop).sum() for stop in rows.stop])
    for i, stop in enumerate(rows.stop):
        peers = rows.stop[~rows.failed & (count == count[i])]
        fraction = 0 if rows.failed[i] else (peers <= stop).sum() / (len(peers) + 1)
        expected.append((count[i] + fraction) / rows.failed.sum())
    assert study.model.transformed_times.index.equals(study.data.index)
    close(study.model.transformed_times, expected, 1e-12)


def test_tied_rows_share_a_transformed_time():
    data = {"s": [1, 2, 2, 2, 3, 3, 4], "d": [0, 1, 1, 0, 0, 0, 1], "x": [0, 1, 0, 1, 0, 1, 0]}
    t = TVPHReg.from_formula("Surv(s, d) ~ x", data).transformed_times
    close(t * 3, [1, 2, 2, 2.25, 2.625, 2.625, 3])


def test_a_share_is_exact():
    data = pd.DataFrame({"s": np.arange(1, 201), "d": 1, "x": np.arange(200) % 7})
    scale = TVPHReg.from_formula("Surv(s, d) ~ x", data).time_scale
    assert scale.to_t(40)[0] == 0.2
    assert scale.to_time(0.2)[0] == 40
