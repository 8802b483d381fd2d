"""The measures against values frozen from R, and against scikit-survival."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sksurv import metrics
from sksurv.util import Surv

from nphformula import TVPHReg, simulate
from nphformula.curves.nonparametric import Followup
from nphformula.validation.accuracy import accuracy_table

from ..studies import close
from .definitions import risks

FROZEN = Path(__file__).parent.parent / "frozen"
R = json.loads((FROZEN / "accuracy.json").read_text())
FITS = {
    "plain": ("veteran", "karno + age", {}),
    "ties": ("lung", "sex + ph.ecog", {}),
    "strata": ("veteran", "karno + strata(celltype)", {}),
    "offset": ("veteran", "karno + offset(shift)", {}),
    "weights": ("veteran", "karno + age", {"weights": "share"}),
    "entry": ("myeloid", "trt + sex", {}),
    "histories": ("heart", "age + transplant + cluster(id)", {}),
    "recurrent": ("cgd", "treat + age + cluster(id)", {}),
}


def read(name):
    return pd.read_csv(FROZEN / f"{name}.csv")


def fit(name, terms, options=None):
    data = read(name)
    formula = f"Surv({'start, ' * ('start' in data)}stop, event) ~ {terms}"
    return TVPHReg.from_formula(formula, data, **options or {}).fit()


def same(table, name, row="concordance"):
    close(table.loc[row, ["estimate", "se"]], R["concordance"][name], 1e-8)


@pytest.mark.parametrize("name", FITS)
def test_harrells_concordance(name):
    same(fit(*FITS[name]).concordance(), name)


def test_unos_concordance():
    same(fit("lung", "age + sex").concordance(weighting="uno", tau=20), "uno")


def test_the_concordance_of_new_rows():
    half = fit("gbsg", "nodes + hormon", {"subset": range(0, 686, 2)})
    same(half.concordance(read("gbsg")[1::2]), "new")


def test_a_difference_in_concordance_whatever_the_order_of_the_rows():
    shuffled = read("veteran").sample(frac=1, random_state=0)
    smaller = TVPHReg.from_formula("Surv(stop, event) ~ trt + celltype", shuffled).fit()
    same(fit(*FITS["plain"]).concordance(against=smaller), "difference", "difference")


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_average_effect(ties):
    results = fit("lung", "age:t + sex", {"ties": ties})
    close(results.average_effect()["coef"], R["average"][ties])


@pytest.mark.parametrize(
    ("outcome", "name"),
    [
        ("Surv(stop, event)", "kaplan_meier"),
        ("FineGray(stop, cause == 1, competing=cause == 2)", "aalen_johansen"),
    ],
)
def test_the_observed_risks_of_a_calibration(outcome, name):
    data = read("gbsg").eval("cause = event * (1 + (count == 3))")
    results = TVPHReg.from_formula(f"{outcome} ~ hormon", data).fit()
    table = results.calibration(1500)[::-1]  # The treated have the lower risk.
    close(table[list(R[name])].T, list(R[name].values()))
    assert list(table["subjects"]) == [440, 246]
    close(table["predicted"], risks(results, {"hormon": [0, 1]}, 1500))


@pytest.mark.parametrize("name", R["scores"])
def test_accuracy_as_riskregression_has_it(name):
    data = read("lung")
    ended, other = (
        data["event"].to_numpy() == 1,
        (data["count"].to_numpy() == 3) & (name != "alone"),
    )
    rows = Followup(
        time=data["stop"].to_numpy(float),
        failed=ended & ~other,
        competing=ended & other,
        weights=np.ones(len(data)),
    )
    risk = ((data["age"] - 30 + 10 * data["ph.ecog"]) / 100).to_numpy()
    table = accuracy_table(rows, [lambda _: np.c_[risk, risk]], np.array([6, 15]), 0.05, "")[:4]
    close(table["estimate"], R["scores"][name]["estimate"])
    close(table["se"], R["scores"][name]["se"], 0.03)  # Its formula is equal only in the limit.


def test_accuracy_as_scikit_survival_has_it():
    data, new = (simulate(300, [lambda t: 2 - 3 * t, 0.5], censoring=0.3, seed=s) for s in (1, 2))
    results = TVPHReg.from_formula("Surv(time, status) ~ x1*t + x2", data).fit()
    times, y = np.array([0.1, 0.2, 0.5, 1]), Surv.from_arrays(new["status"], new["time"])
    survival = results.predict_survival(new, times)["survival"].to_numpy().reshape(-1, 4)
    ours = results.accuracy(times, new).set_index("measure")["estimate"]
    close(ours["auc"], metrics.cumulative_dynamic_auc(y, y, 1 - survival, times)[0])
    close(ours["brier"], metrics.brier_score(y, y, survival, times)[1])
    close(ours["integrated_brier"], metrics.integrated_brier_score(y, y, survival, times))
