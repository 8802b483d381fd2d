import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nphformula import NPHError, NPHWarning, datasets, start_stop

R = json.loads((Path(__file__).parents[1] / "frozen" / "histories.json").read_text())
SUBJECTS = pd.DataFrame({"id": [7, 8], "end": [200, 90], "died": [1, 0], "arm": ["a", "b"]})
VISITS = pd.DataFrame({"id": [7, 8, 7], "day": [100, 0, 0], "x": [2.0, 3.0, 1.0]})
EXPECTED = [[0, 100, 0, 1], [100, 200, 1, 2], [0, 90, 0, 3]]


def build(subjects=SUBJECTS, visits=VISITS, **options):
    return start_stop(subjects, "id", "end", "died", visits, "day", **options)


def numbers(rows):
    return rows[["start", "stop", "event", "x"]].to_numpy().tolist()


def test_visits_equal_tmerge_on_pbcseq():
    visits = datasets.load("pbcseq")
    subjects = visits.groupby("id").head(1)[["id", "futime", "status"]]
    rows = start_stop(
        subjects, "id", "futime", "status", visits.sample(frac=1, random_state=0), "day"
    )
    expected = pd.DataFrame(R["pbcseq"]).to_numpy(dtype=float)
    np.testing.assert_array_equal(rows[["id", "start", "stop", "event", "bili", "chol"]], expected)
    assert (rows["event"] == 2).sum() == 140 and rows.attrs["dropped"] == {}
    assert "status" not in rows  # On every row, it would count 725 deaths.


def test_transitions_equal_tmerge_on_myeloid():
    states = {"response": "crtime", "transplant": "txtime", "relapse": "rltime"}
    with pytest.warns(NPHWarning, match="1 transition fell at the time"):
        rows = start_stop(datasets.load("myeloid"), "id", "futime", "death", states=states)
    assert [rows[name].tolist() for name in ("id", "stop", "to")] == list(R["myeloid"].values())
    assert rows["state"].equals(rows.groupby("id")["to"].shift(fill_value="entry"))
    assert rows["entered"].equals(rows["start"])


def test_a_progression_in_the_month_of_death_comes_first():
    data = datasets.load("mgus2")
    with pytest.warns(NPHWarning, match="9 transitions"):
        rows = start_stop(data, "id", "futime", "death", states={"pcm": ("ptime", "pstat")})
    assert (rows["to"] == "pcm").sum() == data["pstat"].sum()
    assert (rows["to"] == "death").sum() == data["death"].sum()
    assert (rows["stop"] - rows["start"]).min() == 0.5


def test_states_can_be_entered_again_and_at_time_zero():
    subjects = SUBJECTS.assign(ill=[0, 30], well=[50, np.nan], again=[120, 90])
    states = {"ill": ["ill", "again"], "well": "well"}
    with pytest.warns(NPHWarning, match=r"transitions to the current state \(1\)"):
        rows = start_stop(subjects, "id", "end", "died", states=states, initial="well")
    assert rows[["stop", "state", "to"]].to_numpy().tolist() == [
        [50, "ill", "well"],
        [120, "well", "ill"],
        [200, "ill", "died"],
        [30, "well", "ill"],
        [90, "ill", "censored"],
    ]


def test_recurrences_from_a_table_or_from_columns_give_the_rows_of_bladder1():
    data = datasets.load("bladder1").query("stop > start")
    subjects, events = data.groupby("id").tail(1), data.query("status == 1")
    subjects = subjects.assign(end=subjects["stop"])[["id", "end"]]
    wide = events.pivot(index="id", columns="enum", values="stop").add_prefix("at")
    for rows in (
        start_stop(subjects, "id", "end", recurrences=events, recurrence_time="stop"),
        start_stop(subjects.join(wide, on="id"), "id", "end", recurrences=list(wide)),
    ):
        expected = data[["id", "start", "stop", "enum"]].assign(event=1 * (data["status"] == 1))
        np.testing.assert_array_equal(
            rows[["id", "start", "stop", "episode", "recurrence"]], expected
        )


@pytest.mark.parametrize(
    "written",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.strftime("%Y-%m-%d"),
        lambda dates: dates.dt.tz_localize("Europe/Paris"),  # Summer time starts in between.
        lambda dates: dates.dt.strftime("%Y-%m-%dT%H:%M:%S+02:00"),
    ],
)
def test_dates_become_days(written):
    def dates(days):
        return written(pd.Timestamp("2020-01-31") + pd.to_timedelta(days, unit="D"))

    subjects = SUBJECTS.assign(end=dates(SUBJECTS["end"]), zero=dates(0 * SUBJECTS["end"]))
    visits = VISITS.assign(day=dates(VISITS["day"]))
    assert numbers(build(subjects, visits, time_zero="zero")) == EXPECTED


@pytest.mark.parametrize("kind", [float, str, "category", "Int64", "string"])
def test_ids_match_across_types(kind):
    assert numbers(build(visits=VISITS.astype({"id": kind}))) == EXPECTED
    assert numbers(build(SUBJECTS.astype({"id": kind}))) == EXPECTED


def test_a_status_coded_one_and_two_is_read_as_in_a_formula():
    assert numbers(build(SUBJECTS.assign(died=[2, 1]))) == EXPECTED
    with pytest.warns(NPHWarning, match="usually marks the rows that did not fail"):
        start_stop(SUBJECTS.rename(columns={"died": "CNSR"}), "id", "end", "CNSR")


def test_a_subjects_own_value_holds_until_the_first_visit():
    rows = build(SUBJECTS.assign(x=[5.0, 6.0]), VISITS[:1])
    assert rows["x"].tolist() == [5, 2, 6]


def test_all_that_is_dropped_is_counted():
    subjects = pd.concat([SUBJECTS, pd.DataFrame({"id": [1, 2], "end": [0, None], "died": 1})])
    more = {
        "id": [7, 7, 7, 9, 8, 1],
        "day": [201, 200, 100, 5, None, 0],
        "x": [9, 9, None, 9, 9, 9],
    }
    with pytest.warns(NPHWarning, match=r"dropped: .*visits of unknown subjects \(1\)"):
        rows = build(subjects, pd.concat([VISITS, pd.DataFrame(more)]))
    assert numbers(rows) == EXPECTED
    assert list(rows.attrs["dropped"].values()) == [1] * 9


@pytest.mark.parametrize(
    ("subjects", "visits", "message"),
    [
        ({"id": [7, 7]}, {}, "the id 7 has several"),
        ({"id": [7, None]}, {}, "id is missing"),
        ({"id": ["7", "07"]}, {}, "several spellings"),
        ({"id": ["P7", "P8"]}, {}, "No id of the visits"),
        ({"end": [-1, 5]}, {}, "ends before it starts"),
        ({"end": ["2020-01-31", "2020-02-03"]}, {}, "pass time_zero="),
        ({"end": ["2020-01-31", "2020-02-30"]}, {}, "'2020-02-30' is not a valid date"),
        ({"end": ["01/02/2020", "03/02/2020"]}, {}, "give its format"),
        ({"died": ["dead", "alive"]}, {}, "Pass a comparison"),
        ({"died": [0, 2.5]}, {}, "Pass a comparison"),
        ({}, {"start": 1}, "new columns 'start'"),
    ],
)
def test_bad_input_is_refused(subjects, visits, message):
    with pytest.raises(NPHError, match=message):
        build(SUBJECTS.assign(**subjects), VISITS.assign(**visits))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.integers(1, 6), min_size=3, max_size=3),
    st.lists(st.tuples(st.integers(0, 2), st.integers(-2, 7), st.none() | st.integers(0, 9))),
)
def test_each_day_has_the_last_value_known_before_it(ends, seen):
    subjects = {"id": [0, 1, 2], "end": ends, "died": [1, 0, 1]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NPHWarning)
        rows = build(subjects, pd.DataFrame(seen, columns=["id", "day", "x"], dtype=float))
    rows = list(rows.fillna({"x": -1}).itertuples())
    for subject, end in enumerate(ends):
        for day in range(1, end + 1):
            (row,) = (r for r in rows if r.id == subject and r.start < day <= r.stop)
            earlier = [v for v in seen if v[0] == subject and v[1] < day and v[2] is not None]
            assert row.x == (sorted(earlier, key=lambda v: v[1])[-1][2] if earlier else -1)
            assert row.event == (subject != 1 and row.stop == end)
