"""Save fits of every stored kind, with and without their rows, and record what they gave.

Each format's archive is written by the release that brought that format. From the root:

    python -m tests.frozen.make_saved 3

For an earlier release, copy this file into a checkout of it. A second argument names the archive.
"""

import io
import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import nphformula
from nphformula import NPHWarning, TVPHReg, datasets

HERE = Path(__file__).parent / "saved"
DAYS = pd.date_range("2020-01-01", periods=137)
CUTOFF, DOSES = DAYS[1], pd.Series({"a": 1.0, "é": 2.0, "c": 4.0})
TIMES = [30, 200]

TERMS = {
    "expressions": "karno:log(t) + age*I((1 - t)**2) + I(trt == 2 & !(prior > 0))",
    "steps": "karno:step(0.3, 0.5) + age:step([0.3, 0.6])",
    "splines": "karno:spline(df=3) + age:pspline(k=4)",
    "bases in t": "karno + karno:bs(t, df=4) + age + age:poly(t, 2) + trt:cr(t, df=3)",
    "transforms": "bs(karno, df=3) + scale(age) + center(diagtime) + np.abs(prior - 1)",
    "bases": "poly(karno, 2) + cr(age, df=3, constraints='center')",
    "factors": "celltype:log(t) + karno*flag + I(word %in% c('a', 'c'))",
    "contrasts": "C(celltype, contr.sum) + C(ordered, Treatment('mid')) + C(trt, levels=[2, 1])",
    "column types": "band + count + wait + C(month) + I(ordered > 'low'):karno",
    "strata and offset": "karno:t + C(day) + strata(celltype, band) + offset(age / 100)",
    "clusters": "karno*t + strata(zoned) + cluster(site)",
    "caller's objects": "I(day > CUTOFF) + I(word.map(DOSES) * karno) + age:fading(t)",
    "infinite": "karno + early",
}


PENALISED_TERMS = {
    "smooth": "s(karno, k=5) + karno:log(t) + flag + flag:s(age, k=4)",
    "R's penalties": "pspline(karno, df=3) + ridge(age, diagtime, theta=2)",
}


def fading(t):
    return np.exp(-t)


def cohort():
    data = datasets.load("veteran")
    rows = np.arange(len(data))
    three = rows % 3
    return data.assign(
        start=data["time"] * (rows % 4) / 5,
        counts=1 + three,
        shares=1 + three / 2,
        site=rows % 30,
        early=1 * (data["time"] < 10),
        word=np.array(["a", "é", "c"])[three],
        ordered=pd.Categorical.from_codes(rows // 2 % 3, ["low", "mid", "high"], ordered=True),
        band=pd.cut(data["age"], [0, 60, 99]),
        flag=pd.array(rows % 2 == 0, dtype="boolean"),
        count=pd.array(rows % 7, dtype="Int64"),
        wait=pd.to_timedelta(rows % 5, unit="D"),
        day=DAYS[three],
        zoned=DAYS.tz_localize("Europe/Paris")[three],
        month=pd.period_range("2020-01", periods=3, freq="M")[three],
    )


def model(terms, data, outcome="Surv(time, status)", **options):
    return TVPHReg.from_formula(f"{outcome} ~ {terms}", data, **options)


def fits():
    data = cohort()
    labelled = data.set_axis(pd.MultiIndex.from_arrays([data["word"], DAYS], names=["id", None]))
    late = {"outcome": "Surv(start, time, status)", "weights": "counts", "time_scale": "time"}
    plain = model("karno + age", data)
    return {
        **{name: model(terms, data).fit() for name, terms in TERMS.items()},
        "entry and counts": model("karno*log(t)", labelled, **late).fit(),
        "sampling weights": model("karno:pspline(k=4)", data, weights="shares").fit(),
        "options": model("karno:t", data, ties="breslow", time_scale="informative").fit(),
        "dropped rows": model(
            "karno", data.assign(karno=data["karno"].where(data["site"] > 0))
        ).fit(algorithm="direct"),
        "groups": plain.fit(groups="site"),
        "changepoint": plain.find_changepoints("karno").results,
        "chosen shapes": plain.select_shapes().results,
        "arrays": TVPHReg(data["time"], data[["karno"]], data["status"], basis={0: np.sqrt}).fit(),
    }


def fits_from_format_3():
    data = cohort()
    return {
        **{name: model(terms, data).fit() for name, terms in PENALISED_TERMS.items()},
        "chosen forms": model("diagtime + karno", data).select_model(covariates="diagtime").results,
    }


def figures(results, with_rows):
    new = cohort()[:3]
    found = {
        "fit": [*results.params, results.llf, results.llnull, results.r2(), results.aic],
        "effect": results.effect(TIMES)["coef"],
        "survival": results.predict_survival(new, TIMES, robust=False)["survival"],
    }
    if results.converged:
        found["errors"] = results.cov_params()
        found["intervals"] = results.effect(TIMES)[["se", "lower", "upper"]]
        found["curves"] = results.predict_survival(new, TIMES, robust=False)
        found["rmst"] = results.rmst(new, 200, robust=False)
    if with_rows and results.converged:
        found["residuals"] = results.martingale_residuals.iloc[:5]
        found["robust"] = results.rmst(new, 200, robust=True)
        found["process"] = results.score_process()(0.5)
        found["refit"] = results.model.with_shapes({}).fit().params
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def competing():
    """Give what can be saved from format 2 on."""
    data = cohort().assign(cause=lambda d: d["status"] * (1 + d.index % 2))
    first = model("karno + cluster(site)", data, "Surv(time, cause == 1)").find_changepoints(
        "karno"
    )
    second = model("age + strata(trt) + cluster(site)", data, "Surv(time, cause == 2)").fit()
    return {
        "causes": nphformula.CompetingRisks({"first": first.results, 2: second}),
        "Fine-Gray": model(
            "karno*t + word", data, "FineGray(time, cause == 1, competing=cause > 1)"
        ).fit(),
    }


def competing_figures(risks, with_rows):
    new = cohort().assign(cause=lambda d: d["status"] * (1 + d.index % 2))
    of_cause = {"cause": 2} if isinstance(risks, nphformula.CompetingRisks) else {}
    found = {
        "incidence": risks.predict_incidence(new[:3], TIMES, robust=False),
        "accuracy": risks.accuracy(TIMES, new, **of_cause),
    }
    if with_rows:
        found["cohort"] = risks.predict_incidence(None, TIMES, over="cohort")
    return {name: np.ravel(table.iloc[:, -4:]).tolist() for name, table in found.items()}


def later_models():
    """Give the kinds of model that came with format 3."""
    data = cohort().assign(cause=lambda d: d["status"] * (1 + d.index % 2))
    rows = pd.DataFrame(json.loads((Path(__file__).parent / "multistate.json").read_text())["rows"])
    outcome = "FineGray(time, cause == 1, competing=cause > 1)"
    return {
        "gamma frailty": model("karno*t + frailty(word)", data).fit(),
        "Gaussian frailty": model("karno + (1 | word) + (1 | site)", data).fit(),
        "censoring groups": model("karno", data, outcome, censoring="strata(trt)").fit(),
        "multi-state": nphformula.MultiState.from_formula(
            "Surv(start, stop, to) ~ arm + x:t", rows, id="id", origin="state"
        ),
    }


def later_figures(name, results, with_rows):
    if name == "multi-state":
        tables = [results.predict_states({"arm": 1, "x": 0}, 20, robust=with_rows)]
        tables += [results.markov_test(), results.observed(times=20)] if with_rows else []
    elif name == "censoring groups":
        tables = [results.predict_incidence(cohort()[:3], TIMES, robust=with_rows)]
    else:
        tables = [results.predict_survival(cohort()[:3], TIMES), results.variance_components()]
    tables.append(results.hazard_ratios())
    return {str(j): np.ravel(table.select_dtypes(float)).tolist() for j, table in enumerate(tables)}


def others():
    """Give the other things that a user can pickle."""
    plain = model("karno + C(trt):step(0.5) + age:spline(df=3) + strata(celltype)", cohort())
    return {
        "model": plain,
        "selection": plain.select_shapes(covariates="karno"),
        "changepoints": plain.find_changepoints("karno"),
        "bands": plain.fit().bands(),
        "summary": plain.fit().summary(),
        "table": plain.fit().hazard_ratios(),
        "time scale": plain.time_scale,
    }


def later_others():
    """Give those that came with format 2."""
    from nphformula.sklearn import TVPHEstimator

    data = cohort()
    y = np.rec.fromarrays([data["status"] == 1, data["time"]], names=["event", "time"])
    fits = [
        model("karno + word", data.assign(karno=data["karno"] + data["site"] % k)).fit()
        for k in (2, 9)
    ]
    return {
        "estimator": TVPHEstimator("karno*t + age").fit(data[["karno", "age"]], y),
        "curves": TVPHEstimator("karno*t", select=True)
        .fit(data[["karno"]], y)
        .predict_survival_function(data[["karno"]][:2]),
        "term tests": fits[0].wald_test_terms(),
        "pooled": nphformula.pool(fits),
        "process": model("karno", data).fit(groups="site").score_process("fitted"),
    }


def write(version, archive_name):
    expected = {}
    with zipfile.ZipFile(HERE / f"{archive_name}.zip", "w", zipfile.ZIP_LZMA) as archive:
        for name, results in (fits() | (fits_from_format_3() if version > 2 else {})).items():
            for kind in ("whole", "bare"):
                results.save(file := io.BytesIO(), remove_data=kind == "bare")
                archive.writestr(f"{kind}/{name}", file.getvalue())
            labels = {"formula": results.formula, "names": list(results.params.index)}
            expected[name] = {**labels, "figures": figures(results, with_rows=True)}
        archive.writestr("expected.json", json.dumps(expected))
        if version > 1:
            expected = {}
            for name, risks in competing().items():
                for kind in ("whole", "bare"):
                    risks.save(file := io.BytesIO(), remove_data=kind == "bare")
                    archive.writestr(f"{kind}/{name}", file.getvalue())
                expected[name] = competing_figures(risks, with_rows=True)
            archive.writestr("competing.json", json.dumps(expected))
        if version > 2:
            expected = {}
            for name, results in later_models().items():
                for kind in ("whole", "bare"):
                    results.save(file := io.BytesIO(), remove_data=kind == "bare")
                    archive.writestr(f"{kind}/{name}", file.getvalue())
                    expected[f"{kind}/{name}"] = later_figures(name, results, kind == "whole")
            archive.writestr("later.json", json.dumps(expected))
        with pd.option_context("future.infer_string", False):  # Arrow text would need pyarrow.
            for name, value in (others() | (later_others() if version > 1 else {})).items():
                archive.writestr(f"pickled/{name}", pickle.dumps(value, protocol=4))


if __name__ == "__main__":
    from tests.frozen import make_saved  # A saved function must be importable by its name.

    warnings.simplefilter("ignore", NPHWarning)
    make_saved.write(int(sys.argv[1]), sys.argv[2] if sys.argv[2:] else f"format{sys.argv[1]}")
