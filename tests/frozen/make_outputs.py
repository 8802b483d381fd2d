"""Record what the package gives for many kinds of fit, so that restructuring changes no number.

These values are our own, so they show change and not error. Write them again only when a result
is meant to change. From the root:

    python -m tests.frozen.make_outputs
"""

import gzip
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from nphformula import CompetingRisks, NPHError, NPHWarning, TVPHReg, compare, datasets, pool

FILE = Path(__file__).parent / "outputs.json.gz"
TIMES, SHAPES = [400, 1200], ["1 - t", ["1", "log(t)"], "step(0.4)"]
MOST_ROWS = 30  # Of a long table, evenly spread.


def cohort(start=0):
    data = datasets.load("gbsg").iloc[start::2].reset_index(drop=True)
    return data.assign(
        time=data["rfstime"],
        cause=data["status"] * (1 + (data["pid"] % 3 == 0)),
        entry=data["rfstime"] * (data["pid"] % 4) // 5,
        site=data["pid"] % 37,
        counts=1 + data["pid"] % 3,
        shares=1 + data["age"] / 100,
    )


DATA, OTHER = cohort(), cohort(1)
NEW, TREATED, UNTREATED = OTHER[:2], {"hormon": 1}, {"hormon": 0}
SPLIT = pd.concat(
    [
        DATA.assign(
            entry=0, time=DATA["time"].clip(upper=500), status=DATA.eval("status * (time <= 500)")
        ),
        DATA.assign(entry=500).query("time > 500"),
    ]
)
FINE_GRAY = "FineGray(time, cause == 1, competing=cause == 2)"


def model(terms, outcome="Surv(time, status)", data=DATA, **options):
    return TVPHReg.from_formula(f"{outcome} ~ hormon + {terms}", data, **options)


def imputed(terms, search=False):
    models = [
        model(terms, data=DATA.assign(size=DATA["size"].mask(DATA.index % 5 == 0, 15 + 10 * m)))
        for m in range(3)
    ]
    return pool(
        [one.select_shapes(shapes=["t"]).results if search else one.fit() for one in models]
    )


def causes(terms, search=False, outcome="Surv(time, cause == {})"):
    first, second = (model(terms, outcome.format(cause)) for cause in (1, 2))
    chosen = first.select_shapes(shapes=SHAPES).results if search else first.fit()
    return CompetingRisks({"first": chosen, "second": second.fit()})


FITS = {
    "constant": lambda: model("C(grade) + log(nodes)").fit(),
    "shapes": lambda: model("hormon:t + nodes:step(0.3) + age:spline(df=3)").fit(),
    "interactions": lambda: model("hormon*C(meno) + ns(age, df=3)", ties="breslow").fit(),
    "strata and offset": lambda: model("nodes*t + strata(meno) + offset(size / 100)").fit(),
    "follow-up time": lambda: model("nodes*log(t)", time_scale="time").fit(),
    "delayed entry": lambda: model("nodes*t", "Surv(entry, time, status)").fit(),
    "subjects": lambda: model("nodes*t", "Surv(entry, time, status)", SPLIT, id="pid").fit(),
    "clusters": lambda: model("nodes*t + cluster(site)").fit(),
    "frequencies": lambda: model("nodes*t", weights="counts").fit(),
    "sampling weights": lambda: model("nodes*t", weights="shares").fit(),
    "penalised": lambda: model("s(age) + ridge(size, nodes, theta=5) + meno:pspline(k=5)").fit(),
    "chosen shapes": lambda: model("C(meno) + log(1 + pgr)").select_shapes(shapes=SHAPES).results,
    "changepoint": lambda: model("log(nodes) + cluster(site)").find_changepoints("nodes").results,
    "chosen forms": lambda: model("nodes").select_model(covariates="nodes").results,
    "Fine-Gray": lambda: model("nodes*t", FINE_GRAY).fit(),
    "Fine-Gray, chosen": lambda: model("nodes", FINE_GRAY).select_shapes(shapes=SHAPES).results,
    "causes": lambda: causes("nodes*t"),
    "causes, chosen": lambda: causes("nodes + cluster(site)", search=True),
    "causes, delayed entry": lambda: causes("nodes", outcome="Surv(entry, time, cause == {})"),
    "pooled": lambda: imputed("C(grade) + size*t"),
    "pooled, chosen": lambda: imputed("size", search=True),
}
OUTPUTS = {
    "summary_frame": lambda r: r.summary_frame(),
    "effect": lambda r: r.effect(TIMES),
    "effect, conditional": lambda r: r.effect(TIMES, conditional=True),
    "hazard_ratios": lambda r: r.hazard_ratios(),
    "regression_table": lambda r: r.regression_table(TIMES),
    "average_effect": lambda r: r.average_effect(1500),
    "predict": lambda r: r.predict(NEW, TIMES),
    "baseline": lambda r: r.baseline_cumulative_hazard(TIMES),
    "predict_survival": lambda r: r.predict_survival(NEW, TIMES),
    "predict_survival, landmark": lambda r: r.predict_survival(
        NEW, 1200, landmark=400, robust=True
    ),
    "predict_survival, cohort": lambda r: r.predict_survival(TREATED, TIMES, over="cohort"),
    "median_survival": lambda r: r.median_survival(NEW),
    "rmst": lambda r: r.rmst(NEW, TIMES),
    "contrast": lambda r: r.contrast(TREATED, UNTREATED, TIMES, over="cohort"),
    "predict_incidence": lambda r: r.predict_incidence(NEW, TIMES),
    "predict_incidence, cohort": lambda r: r.predict_incidence(TREATED, TIMES, over="cohort"),
    "time_lost": lambda r: r.time_lost(NEW, TIMES),
    "observed": lambda r: r.observed("hormon", TIMES),
    "concordance": lambda r: r.concordance(OTHER, weighting="uno", tau=1500),
    "accuracy": lambda r: r.accuracy(TIMES, OTHER, **_first_cause(r)),
    "calibration": lambda r: r.calibration(1200, OTHER, bins=3, **_first_cause(r)),
    "cross_validate": lambda r: r.model.cross_validate(1200, folds=2),
    "r2_by_term": lambda r: r.r2_by_term(),
    "compare": lambda r: compare([r], by="aic")[["r2", "gain", "llf", "aic", "bic", "df"]],
    "ph_test": lambda r: r.ph_test(),
    "form_test": lambda r: r.form_test(),
    "process tests": lambda r: r.score_process().test(),
    "bands": lambda r: r.bands(simulations=199).by_term[["statistic"]],
    "dfbeta": lambda r: r.dfbeta,
}


def _first_cause(results):
    return {"cause": "first"} if isinstance(results, CompetingRisks) else {}


def columns_of(table):
    """Give the columns as lists. Of text, only what is made of numbers is kept."""
    rows = np.unique(np.linspace(0, len(table) - 1, MOST_ROWS).round().astype(int))
    numbers = {}
    for name, column in pd.DataFrame(table).iloc[rows].items():
        if not pd.api.types.is_numeric_dtype(column):
            found = (
                column.astype(str).str.findall(r"\d+\.\d+") if "(" in str(column.tolist()) else []
            )
            column = [number for cell in found for number in cell]
        numbers[str(name)] = np.array(column, dtype=float).tolist()
    return numbers


def outputs(name):
    """Give every output that this kind of fit has."""
    results, found = FITS[name](), {}
    for output, make in OUTPUTS.items():
        try:
            found[output] = columns_of(make(results))
        except (AttributeError, NPHError):
            continue
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", NPHWarning)
    FILE.write_bytes(
        gzip.compress(json.dumps({name: outputs(name) for name in FITS}).encode(), mtime=0)
    )
