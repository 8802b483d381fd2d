"""Every measure against its definition, and its error against a numerical jackknife."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import optimize

from nphformula import TVPHReg
from nphformula.selection.resampling import assign_folds

from ..studies import SHAPES, FineGrayStudy, Study, close
from . import definitions as plain

VARYING = ("X + X:t", "X:step(0.5, -0.3)")
STUDIES = {
    "plain": Study(n=60, shapes=VARYING),
    "constant": Study(n=60, tied=True, strata=True, offset=True),
    "counts": Study(n=60, shapes=VARYING, tied=True, weights="counts", time_scale="time"),
    "sampled": Study(n=60, shapes=("X:log(t + 0.1)", "X"), weights="sampling", strata=True),
    "entry": Study(n=80, shapes=VARYING, entry=True, offset=True),
    "clusters": Study(n=80, shapes=VARYING, entry=True, tied=True, clusters=True),
    "Fine-Gray": FineGrayStudy(n=80, shapes=VARYING, tied=True, weights="counts"),
}
each_study = pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
pytestmark = pytest.mark.filterwarnings("ignore:Many rows start where")


def others(study):
    return replace(study, seed=study.seed + 1)


@each_study
def test_accuracy(study):
    new, times = others(study), [0.75, 0.25]
    table = study.results.accuracy(times, new.data).set_index(["measure", "time"])
    risks = {time: plain.risks(study.results, new.data, time) for time in times}

    def measures(weights):
        found = np.array([plain.accuracy(new.data, weights, risks[s], s) for s in times])
        return np.append(found.T, found[:, 1].mean())

    shown = table.drop("oe_ratio", level=0)
    estimate, se = plain.jackknife(measures, new.data["w"], new)
    assert list(shown.index[:3]) == [("auc", 0.75), ("auc", 0.25), ("brier", 0.75)]
    close(shown["estimate"], estimate)
    close(shown["se"], se, 1e-6)

    def ratio(weights):
        share = plain.shares(new.data, weights, 0.75)
        expected = np.average(risks[0.75], weights=share if study.entry else weights)
        return share @ (new.data["failed"] & (new.data["stop"] <= 0.75)) / expected

    found = table.loc[("oe_ratio", 0.75), ["estimate", "se"]]
    close(found, plain.jackknife(ratio, new.data["w"], new), 1e-6)


@each_study
def test_a_difference_in_accuracy(study):
    new, rival = others(study), replace(study, shapes=("X",)).results
    table = study.results.accuracy(0.5, new.data, against=rival)
    risks = [plain.risks(results, new.data, 0.5) for results in (study.results, rival)]

    def difference(weights):
        return np.subtract(*(plain.accuracy(new.data, weights, own, 0.5) for own in risks))

    shown = table[table["model"] == "difference"].iloc[:3]
    close(shown[["estimate", "se"]].T, plain.jackknife(difference, new.data["w"], new), 1e-6)
    assert ((shown["pvalue"] < 0.05) == (shown["lower"] * shown["upper"] > 0)).all()


def lingering(data, weights):
    """Weigh the pairs of a failure and an earlier failure of another cause, by G as in cmprsk."""
    stop, censored = data["stop"].to_numpy(), (data["cause"] == 0).to_numpy()
    grid = np.unique(stop[censored])[:, None]
    kept = 1 - (censored & (stop == grid)) @ weights / ((stop >= grid) @ weights)
    curve = np.where(grid < stop, kept[:, None], 1).prod(axis=0)
    pairs = np.outer(data["failed"], data["cause"] == 2) & (stop[:, None] > stop)
    return pairs * curve[:, None] / curve


@each_study
@pytest.mark.parametrize("weighting", ["harrell", "uno"])
def test_concordance(study, weighting):
    new, tau = others(study), 1.0 if weighting == "uno" else None
    data, weights = new.data, new.data["w"].to_numpy(float)
    comparable, in_order = plain.pairs_of(data, plain.predictors(study, study.results, data))
    if "cause" in data:
        comparable = comparable + lingering(data, weights)
    if tau:
        comparable = comparable * (plain.shares(data, weights, tau) / weights)[:, None] ** 2
        comparable[data["stop"] > tau] = 0
    found = study.results.concordance(data, weighting=weighting, tau=tau).iloc[0]
    expected = plain.jackknife(lambda w: plain.concordance(comparable, in_order, w), weights, new)
    close(found[["estimate", "se"]], expected, 1e-6)


@settings(max_examples=30)
@given(
    st.builds(
        Study,
        seed=st.integers(0, 1000),
        n=st.integers(30, 90),
        shapes=st.lists(st.sampled_from(list(SHAPES)), min_size=1, max_size=3).map(tuple),
        tied=st.booleans(),
        strata=st.booleans(),
        entry=st.booleans(),
        offset=st.booleans(),
        weights=st.sampled_from([None, "counts", "sampling"]),
    )
)
@pytest.mark.filterwarnings("ignore::nphformula.NPHWarning")
def test_the_concordance_of_any_study(study):
    assume(study.results.converged)
    pairs = plain.pairs_of(study.data, plain.predictors(study, study.results, study.data))
    expected = plain.concordance(*pairs, study.data["w"].to_numpy())
    close(study.results.concordance()["estimate"], [expected])


def plain_r2(study, results, data):
    eta, z = plain.predictors(study, results, data), data[study.names].to_numpy()
    at = data["stop"].to_numpy()[:, None]
    at_risk = (
        (data["start"].to_numpy() < at) & (at <= at.T) & np.equal.outer(*[data["g"].values] * 2)
    )
    if "cause" in data:
        at_risk = at_risk + lingering(data, data["w"].to_numpy())
    score = eta - data["o"].to_numpy() if z.shape[1] > 1 else np.tile(z.T, (len(z), 1))
    sums = []
    for exponents in (eta, data["o"].to_numpy()):
        risk = at_risk * data["w"].to_numpy() * np.exp(exponents)
        residuals = np.diag(score) - (risk * score).sum(axis=1) / risk.sum(axis=1)
        sums.append((data["w"] * residuals**2)[data["failed"]].sum())
    return np.array(sums)


@pytest.mark.parametrize("study", [*STUDIES.values(), Study(shapes=("X + X:t",))])
def test_r2_on_new_data(study):
    new, results = others(study).data, study.results
    fitted, null = plain_r2(study, results, new)
    close(results.r2(newdata=new), 1 - fitted / null)
    for kind in ("residual", "randomness"):
        close(results.r2(kind, newdata=study.data), results.r2(kind))
        close(results.r2(kind, 0.3, newdata=study.data), results.r2(kind, 0.3))


@pytest.mark.parametrize("name", ["plain", "sampled", "entry", "Fine-Gray"])
def test_what_a_term_adds_is_found_by_leaving_it_out_of_the_formula(name):
    study = STUDIES[name]
    new, results = others(study).data, study.results
    own, other = results.r2_by_term(), results.r2_by_term(new)
    left, right = study.formula.split(" ~ ")
    assert list(own.index) == list(results.wald_test_terms().table.index)
    for term in own.index:
        rest = (f" + {right} + ").replace(f" + {term} + ", " + ", 1).strip(" +")
        smaller = TVPHReg.from_formula(f"{left} ~ {rest}", study.data, weights="w").fit()
        close(own.loc[term, "gain"], results.r2() - smaller.r2(), 1e-6)
        close(own.loc[term, "aic_gain"], smaller.aic - results.aic, 1e-6)
        close(other.loc[term, "r2_without"], smaller.r2(newdata=new), 1e-6)


@pytest.mark.parametrize("name", ["constant", "counts", "sampled", "clusters", "Fine-Gray"])
def test_the_average_effect(name):
    study = replace(STUDIES[name], ties="breslow", n=50)
    data, z = study.data, study.data[study.names].to_numpy()
    at, counted = data["stop"].to_numpy()[:, None], (data["failed"] & (data["stop"] <= 1)).values
    at_risk = (data["start"].values < at) & (at <= at.T) & np.equal.outer(*[data["g"].values] * 2)

    def average(weights):
        jumps = plain.shares(data, weights, 1) * counted
        present = at_risk + lingering(data, weights) if "cause" in data else at_risk

        def score(beta):
            risk = present * weights * np.exp(z @ beta + data["o"].to_numpy())
            return jumps @ (z - risk @ z / risk.sum(axis=1, keepdims=True))

        return optimize.root(score, np.zeros(2), tol=1e-13).x

    found = study.results.average_effect(tau=1)
    close(found[["coef", "se"]].T, plain.jackknife(average, data["w"], study), 1e-5)
    close(found[["hr", "hr_lower", "hr_upper"]], np.exp(found[["coef", "lower", "upper"]]))


def every_measure(results):
    tables = [
        results.concordance(weighting="uno", tau=1),
        results.accuracy([0.3, 0.8]),
        results.average_effect().rename(columns={"coef": "estimate"}),
    ]
    return pd.concat(tables)[["estimate", "se"]].to_numpy()


def test_whole_weights_are_repeated_rows():
    study = replace(STUDIES["counts"], ties="breslow")
    repeated = study.data.loc[study.data.index.repeat(study.data["w"])].assign(w=1)
    results = study.model_of(repeated).fit()
    close(every_measure(results), every_measure(study.results))
    columns = ["predicted", "observed", "se"]
    close(*(own.calibration(0.5, bins=2)[columns] for own in (results, study.results)))


def test_rows_that_only_split_a_subject_change_nothing():
    study = STUDIES["plain"]
    whole, cut = study.data.assign(start=0.0), study.data["stop"] * 0.4
    split = pd.concat([whole.assign(stop=cut, failed=False), whole.assign(start=cut)])
    formula = study.formula.replace("(stop", "(start, stop") + " + cluster(unit)"
    results = TVPHReg.from_formula(formula, split).fit()
    close(every_measure(results), every_measure(study.results))
    close(*(own.calibration(0.5, bins=3) for own in (results, study.results)))


def test_risks_run_from_the_first_entry_of_the_evaluated_rows():
    study = STUDIES["entry"]
    new = others(study).data.query("stop > 0.2").assign(start=0.2)
    risks = plain.risks(study.results, new, 0.8, landmark=0.2)
    table = study.results.accuracy(0.8, new)
    close(table["estimate"][:3], plain.accuracy(new, np.ones(len(new)), risks, 0.8))
    assert "first entry, at 0.2" in table.as_text().replace("\n", " ")


@pytest.mark.parametrize("name", ["plain", "sampled", "entry", "clusters"])
def test_cross_validation_is_a_fit_to_the_rest_evaluated_on_each_fold(name):
    study = replace(STUDIES[name], n=120)
    data, model = study.data, study.model
    fold = assign_folds([model._model], model._model.data.cluster, 3, 7)
    assert pd.Series(fold).groupby(data["unit"].to_numpy()).nunique().max() == 1
    risks, squares, eta = np.zeros(len(data)), 0, np.zeros((len(data), len(data)))
    for held in fold == np.arange(3)[:, None]:
        rest = replace(study)
        rest.__dict__["data"] = data[~held]
        risks[held] = plain.risks(rest.results, data[held], 0.5)
        eta[held] = plain.predictors(rest, rest.results, data)[held]
        squares += plain_r2(rest, rest.results, data[held])
    comparable, in_order = plain.pairs_of(data, eta)

    def measures(weights):
        concordance = plain.concordance(comparable * (fold[:, None] == fold), in_order, weights)
        return np.append(concordance, plain.accuracy(data, weights, risks, 0.5, fold))

    table = model.cross_validate(0.5, folds=3, seed=7).set_index("measure")
    shown = table.loc[["concordance", "auc", "brier", "scaled_brier"], ["estimate", "se"]]
    close(shown.T, plain.jackknife(measures, data["w"], study), 1e-6)
    close(table.loc["r2", "estimate"], 1 - squares[0] / squares[1], 1e-6)
    if not study.entry:
        overall = study.results.calibration(0.5, bins=1, folds=3, seed=7)
        close(overall["predicted"], [np.average(risks, weights=data["w"])])
