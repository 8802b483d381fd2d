import datetime
import functools
import gc
import io
import os
import pickle
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

from nphformula import NPHError, TVPHReg, TVPHRegResults, simulate, storage

N = 120
ROWS = np.arange(N)
DAYS = pd.date_range("2020-01-01", periods=N)
CUTOFF, DOSES = DAYS[1], pd.Series({"a": 1.0, "é": 2.0, "c": 4.0})


@functools.cache
def cohort():
    data = simulate(N, {"x": 0.5, "y": -0.5}, censoring=0.2)
    three = ROWS % 3
    return data.assign(
        start=data["time"] * (ROWS % 4) / 5,
        w=1 + three / 2,
        site=ROWS % 30,
        word=np.array(["a", "é", "c"])[three],
        text=pd.array(np.array(["a", "b", "c"])[three], dtype="string"),
        ordered=pd.Categorical.from_codes(three, ["low", "mid", "high"], ordered=True),
        band=pd.cut(data["y"], [-9, 0, 9]),
        flag=pd.array(ROWS % 2 == 0, dtype="boolean"),
        count=pd.array(ROWS % 7, dtype="Int64"),
        wait=pd.to_timedelta(ROWS % 5, unit="D"),
        day=DAYS[three],
        zoned=DAYS.tz_localize("Europe/Paris")[three],
        month=pd.period_range("2020-01", periods=3, freq="M")[three],
    )


def fit(terms, data=None, outcome="Surv(time, status)", **options):
    data = cohort() if data is None else data
    return TVPHReg.from_formula(f"{outcome} ~ {terms}", data, **options).fit()


TERMS = [
    "x:log(t) + y*I((1 - t)**2)",
    "x:step(0.3, 0.5) + y:step([0.3, 0.6])",
    "x:spline(df=3) + y:pspline()",
    "x + x:bs(t, df=4) + y + y:poly(t, 2)",
    "x:cr(t, df=3) + y:center(t)",
    "bs(x, df=3) + scale(y) + np.abs(y)",
    "poly(x, 2) + cr(y, df=3, constraints='center')",
    "word:log(t) + x*flag",
    "C(text, contr.sum) + count + wait",
    "C(ordered, Treatment('mid')) + band",
    "x + strata(word, band) + offset(y / 2)",
    "x + C(day) + strata(flag)",
    "x:t + strata(zoned) + cluster(site)",
    "x + C(month)",
    "I(day > CUTOFF) + I(word.map(DOSES) * x)",
]
INDEXES = {
    "repeated": pd.Index(ROWS // 2, name="id"),
    "words": pd.Index([f"p{row}" for row in ROWS]),
    "mixed": pd.Index([*map(str, ROWS[:-2]), 1.5, None], dtype=object),
    "tuples": pd.Index([(row, "a") for row in range(N)], tupleize_cols=False),
    "levels": pd.MultiIndex.from_arrays([ROWS // 2, DAYS], names=["id", None]),
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "offset zone": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3.5))),
    "periods": DAYS.to_period("D"),
    "intervals": pd.interval_range(0, N),
    "categories": pd.CategoricalIndex(ROWS % 5),
    "nullable": pd.Index([*ROWS[:-1], None], dtype="Int64"),
}


@pytest.fixture(scope="module")
def fits():
    by_name = {terms: fit(terms) for terms in TERMS}
    by_name["words"] = fit("x:t", cohort().set_axis(INDEXES["words"]))
    by_name["entry"] = fit(
        "x*t", outcome="Surv(start, time, status)", weights="w", time_scale="time"
    )
    by_name["options"] = fit("x:t", ties="breslow", time_scale="informative", strata="word")
    by_name["groups"] = by_name[TERMS[0]].model.fit(groups="site")
    by_name["selected"] = by_name[TERMS[0]].model.find_changepoints("x").results
    data = cohort()
    by_name["arrays"] = TVPHReg(
        data["time"], data[["x"]], data["status"], basis={"x": np.sqrt}
    ).fit()
    return by_name


@functools.cache
def without_rows(results):
    """Everything that must work whether or not the rows are there."""
    new = cohort()[:3]
    return [
        results.summary().as_csv(),
        results.effect().to_csv(),
        results.predict_survival(new, [0.2, 0.8], robust=False).to_csv(),
    ]


def with_rows(results):
    return [*without_rows(results), results.bands(simulations=200).table.as_csv()]


def saved(results, **options):
    results.save(file := io.BytesIO(), **options)
    return file.getvalue()


def run_python(code, folder):
    root = str(Path(__file__).parents[2])
    env = os.environ | {"PYTHONPATH": os.pathsep.join([root, str(folder)])}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)


def test_a_fit_works_the_same_in_a_new_process(fits, tmp_path):
    for number, results in enumerate(fits.values()):
        results.save(tmp_path / f"{number}.fit")
    code = f"""
import pickle, pathlib
from tests.storage.test_storage import TVPHRegResults, with_rows
seen = [with_rows(TVPHRegResults.load(f"{{n}}.fit")) for n in range({len(fits)})]
pathlib.Path("seen").write_bytes(pickle.dumps(seen))
"""
    run = run_python(code, tmp_path)
    assert run.returncode == 0, run.stderr
    for name, seen in zip(fits, pickle.loads((tmp_path / "seen").read_bytes()), strict=True):
        assert seen == with_rows(fits[name]), name


def load_plain(content):
    """Load, and fail if the file names any class but NumPy's and the results'."""

    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.split(".")[0] == "numpy" or name == "TVPHRegResults"
            return super().find_class(module, name)

    return Strict(io.BytesIO(content)).load()


@pytest.mark.parametrize("name", INDEXES)
def test_row_labels_are_saved_as_plain_data(name):
    results = fit("x", cohort().set_axis(INDEXES[name]))
    residuals = load_plain(saved(results)).martingale_residuals
    pd.testing.assert_series_equal(residuals, results.martingale_residuals, check_freq=False)


def test_a_time_zone_without_a_name_comes_back():
    labels = DAYS.tz_localize(tz.tzoffset(None, 3600))
    loaded = TVPHRegResults.load(io.BytesIO(saved(fit("x", cohort().set_axis(labels)))))
    assert list(map(str, loaded.martingale_residuals.index)) == list(map(str, labels))


@pytest.mark.parametrize("terms", TERMS)
def test_a_loaded_model_can_take_other_shapes(terms, fits):
    model = TVPHRegResults.load(io.BytesIO(saved(fits[terms]))).model.with_shapes({})
    assert model.exog_names == fits[terms].model.exog_names
    assert model.fit().llf == pytest.approx(fits[terms].llf, rel=1e-12)


def test_every_fit_is_saved_as_plain_data(fits):
    for results in fits.values():
        assert load_plain(saved(results)).params.equals(results.params)


def test_a_failed_save_leaves_the_old_file(fits, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "model.fit"
    fits["words"].save(path)
    before = path.read_bytes()
    unsaveable = fits["words"].model.with_shapes({"x": lambda t: 1 - t}).fit()
    with pytest.raises(NPHError):
        unsaveable.save(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fits["entry"].save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_missing_folder_is_named(fits, tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        fits["words"].save(tmp_path / "absent" / "model.fit")


def fading(t):
    return np.exp(-t)


@pytest.mark.parametrize("terms", ["x:local(t)", "local(x)", "x + offset(local(y))"])
def test_a_lambda_is_refused_by_name(terms):
    local = lambda values: values**2  # noqa: E731, F841
    results = TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", cohort()).fit()
    for _ in ("whole", "bare"):
        with pytest.raises(NPHError, match="uses local, which cannot be saved.*importable module"):
            saved(results)
        results.remove_data()


def test_a_function_of_a_script_is_refused_and_an_importable_one_works(tmp_path):
    fit("x:fading(t)").save(tmp_path / "importable.fit")
    code = """
from nphformula import TVPHReg, TVPHRegResults, simulate
print(TVPHRegResults.load("importable.fit").effect([1])["coef"][0])
def mine(t):
    return 1 - t
TVPHReg.from_formula("Surv(time, status) ~ x1:mine(t)", simulate(50, 1)).fit().save("script.fit")
"""
    run = run_python(code, tmp_path)
    assert float(run.stdout) == fit("x:exp(-t)").effect([1])["coef"][0]
    assert "uses mine, which cannot be saved (it is defined in a script" in run.stderr
    assert not (tmp_path / "script.fit").exists()


def test_a_function_that_has_gone_is_named(monkeypatch):
    content = saved(fit("x:fading(t)"))
    monkeypatch.delattr(sys.modules[__name__], "fading")
    with pytest.raises(NPHError, match="cannot be imported.*fading"):
        TVPHRegResults.load(io.BytesIO(content))


def test_a_newer_format_is_refused(fits, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        content = saved(fits["words"])
    with pytest.raises(NPHError, match="Upgrade nphformula"):
        TVPHRegResults.load(io.BytesIO(content))


def test_other_files_are_refused(fits):
    for content in (b"", b"time,status\n", saved(fits["words"])[:500], pickle.dumps([1])):
        with pytest.raises(NPHError, match="not a saved fit"):
            TVPHRegResults.load(io.BytesIO(content))


def test_removing_the_data_changes_no_result(fits):
    for name, results in fits.items():
        light = load_plain(saved(results, remove_data=True))
        assert without_rows(light) == without_rows(results), name
        assert len(results.martingale_residuals) == N
    with pytest.raises(NPHError, match="remove_data"):
        light.bands()


def reachable(root):
    seen, waiting = {}, [root]
    while waiting:
        value = waiting.pop()
        if id(value) not in seen and not isinstance(
            value, type | types.ModuleType | types.FunctionType
        ):
            seen[id(value)] = value
            waiting += gc.get_referents(value)
            if isinstance(value, np.ndarray):
                waiting += [value.base, *(value.ravel() if value.dtype == object else [])]
    return seen.values()


@pytest.mark.parametrize(
    "terms",
    [
        "x:log(t) + center(y) + word + strata(flag) + cluster(person)",
        "x + outside",
        "x + I(matrix[:, 1])",
        "x + offset(outside)",
        "x + I(x * listed)",
    ],
)
def test_no_row_is_left_in_memory_or_in_the_file(terms):
    people = [f"secret{row // 2}" for row in ROWS]
    data = cohort().assign(person=people).set_axis([f"secret-{row}" for row in ROWS])
    outside, listed = data["y"].to_numpy(), list(data["y"])  # noqa: F841
    matrix = data[["x", "y"]].to_numpy()  # noqa: F841
    results = TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data).fit()
    results.summary(), results.bands(), results.dfbeta  # These fill caches.
    # The last risk sets hold a row or two, so their means are rows: as documented.
    early = data.nsmallest(N // 2, "time")
    values = [*early["x"], *early["y"], *early["time"][early["status"] == 0]]

    def traces(content):
        numbers = (np.array(value, order).tobytes() for value in values for order in ("<f8", ">f8"))
        return b"secret" in content or any(number in content for number in numbers)

    def memory():
        kinds = (str, float, np.ndarray, pd.DataFrame, pd.Series, pd.Index)
        return pickle.dumps([value for value in reachable(results) if isinstance(value, kinds)])

    assert traces(saved(results)) and traces(memory())
    assert not traces(saved(results, remove_data=True))
    summary = results.summary().as_csv()
    results.remove_data()
    assert not traces(memory())
    assert results.summary().as_csv() == summary
