"""Cumulative incidence and time lost against their definitions."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from nphformula import CompetingRisks, NPHWarning, TVPHReg
from nphformula.curves import joined_curves

from .. import definitions
from ..fitting.test_fine_gray import OUTCOME, cohort, fine_gray_studies
from ..studies import CauseStudy, FineGrayStudy, close, studies

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(No one was at risk|no failure in the stratum|held flat)"),
    pytest.mark.filterwarnings("ignore:Each row counts as a subject"),
]


@st.composite
def pairs(draw):
    """Draw two causes of the same rows, each with its own shapes, ties and time scale."""
    one = draw(studies(CauseStudy, n=st.integers(60, 70), time_scale="rank"))
    other = replace(one, cause=2, shapes=("X + X:t",), ties="breslow", time_scale="time")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NPHWarning)
        assume(other.results.converged)
    return one, other


def joined(*causes):
    return CompetingRisks({study.cause: study.results for study in causes})


def plainly(causes, rows, shares, landmark=-1):
    """Give the mean over `rows` of each incidence and time lost, and its error."""
    models, thetas = [study.plain for study in causes], [study.theta for study in causes]

    def function(models, thetas, steps):
        each = [[study.piece(row)[1:] for study in causes] for _, row in rows.iterrows()]
        times = causes[0].times
        return shares @ [
            definitions.incidences(models, thetas, steps, p, times, landmark) for p in each
        ]

    steps = [model.baseline(theta)[0] for model, theta in zip(models, thetas, strict=True)]
    robust = causes[0].results.cov_type != "nonrobust"
    return function(models, thetas, steps).real, definitions.joint_error(
        models, thetas, function, robust
    )


def ours(risks, newdata, times, **options):
    """Lay the estimates and errors out as `plainly` does."""
    tables = [
        risks.predict_incidence(newdata, times, **options),
        risks.time_lost(newdata, times, **options),
    ]
    values = np.array([table.iloc[:, -4:-2] for table in tables])
    return values.reshape(2, -1, len(times), 2).transpose(3, 1, 0, 2).reshape(2, -1)


@settings(max_examples=6)
@given(pairs(), st.booleans())
def test_a_subjects_incidence_and_its_error(causes, late):
    row, landmark = causes[0].data.iloc[[3]], causes[0].times[1] if late else None
    found = ours(joined(*causes), row, causes[0].times, landmark=landmark)
    close(found, plainly(causes, row, np.ones(1), landmark or -1), 1e-6)


@settings(max_examples=3)
@given(fine_gray_studies(weights=st.sampled_from([None, "sampling"]), n=60))
def test_fine_and_grays_incidence_and_its_error(study):
    row = study.data.iloc[[3]]
    close(ours(study.results, row, study.times), plainly([study], row, np.ones(1)), 1e-6)


@pytest.mark.parametrize("clusters", [False, True])
def test_a_contrast_over_given_rows(clusters):
    one = CauseStudy(n=60, shapes=("X", "X + X:t"), strata=True, entry=True, clusters=clusters)
    causes, rows = (one, replace(one, cause=2, shapes=("X",))), one.data[:2]
    both = pd.concat([rows.assign(b=1.0), rows.assign(b=0.0)])
    found = joined(*causes).contrast({"b": 1}, {"b": 0}, one.times, over=rows)
    close(found[["estimate", "se"]].T, plainly(causes, both, np.array([1, 1, -1, -1]) / 2), 1e-6)


@pytest.mark.parametrize("options", [{}, {"clusters": True}, {"weights": "counts"}])
def test_with_one_cause_it_is_the_ordinary_fit(options):
    study = CauseStudy(n=80, shapes=("X + X:t", "X"), strata=True, **options)
    results, times, new = study.results, study.times, study.data[:3]
    risks = CompetingRisks({"only": results})
    for newdata, over in ((new, None), ({"b": [0, 1]}, "cohort")):
        found = risks.predict_incidence(newdata, times, over=over)
        curves = results.predict_survival(newdata, times, over=over)
        close(found[["incidence", "lower", "upper"]], 1 - curves[["survival", "upper", "lower"]])
        close(found["se"], curves["se"])
    lost, lived = risks.time_lost(new, times), results.rmst(new, times)
    close(lost[["time_lost", "se"]], np.column_stack([lived["tau"] - lived["rmst"], lived["se"]]))
    found, theirs = (m.contrast({"b": 1}, {"b": 0}, times, over="cohort") for m in (risks, results))
    close(found[["estimate", "se"]] * [-1, 1], theirs[["estimate", "se"]][len(times) :])


def test_fine_and_grays_contrast_is_the_difference_of_its_curves():
    study = FineGrayStudy(n=80, shapes=("X", "X + X:t"), clusters=True)
    results, times = study.results, study.times[1:]
    found = results.contrast({"b": 1}, {"b": 0}, times, over="cohort").set_index("measure")
    close(found.loc["subdistribution_hazard_ratio", "estimate"], results.effect(times)["hr"][3:])
    for measure, method in (
        ("incidence", results.predict_incidence),
        ("time_lost", results.time_lost),
    ):
        first, second = (
            method({"b": [1, 0]}, times, over="cohort")[measure].to_numpy().reshape(2, -1)
        )
        close(found.loc[f"{measure}_difference", "estimate"], first - second)


@pytest.mark.parametrize("kind", [CauseStudy, FineGrayStudy])
def test_whole_weights_are_repeated_rows(kind):
    study = kind(n=80, weights="counts", ties="breslow", tied=True)

    def tables(data):
        risks = study.model_of(data).fit()
        if kind is CauseStudy:
            other = study.model_of(data.assign(failed=data["cause"] == 2)).fit()
            risks = CompetingRisks({1: risks, 2: other})
        return [
            risks.predict_incidence({"b": 1}, study.times, over="cohort"),
            risks.contrast({"b": 1}, {"b": 0}, study.times[1:], over="cohort"),
            risks.observed("b", study.times[:3]),
        ]

    repeated = study.data.loc[study.data.index.repeat(study.data["w"])].assign(w=1)
    for weighted, plain in zip(tables(study.data), tables(repeated), strict=True):
        pd.testing.assert_frame_equal(weighted, plain, rtol=1e-6)


@pytest.mark.parametrize("options", [{"entry": True, "clusters": True}, {"weights": "sampling"}])
def test_aalen_and_johansens_error_is_the_jackknifes(options):
    one = CauseStudy(n=60, tied=True, **options)
    data, times = one.data, one.times[:3]

    def estimate(weights):
        survival, found = 1, np.zeros((2, len(times)), complex)
        for time in np.unique(data["stop"]):
            at_risk = weights @ ((data["start"] < time) & (time <= data["stop"]))
            steps = [weights @ ((data["stop"] == time) & (data["cause"] == c)) for c in (1, 2)]
            found += np.outer(steps, times >= time) * survival / at_risk
            survival *= 1 - sum(steps) / at_risk
        return found.ravel()

    weights = data["w"].to_numpy(float)
    moved = [weights * (1 + 1e-20j * (data["unit"] == u).to_numpy()) for u in set(data["unit"])]
    errors = np.linalg.norm([estimate(own).imag * 1e20 for own in moved], axis=0)
    found = joined(one, replace(one, cause=2)).observed(times=times)
    close(found[["incidence", "se"]].T, [estimate(weights).real, errors], 1e-6)


@pytest.mark.parametrize("entry", [False, True])
def test_the_models_curve_for_a_group(entry):
    """With no covariates the model's hazards are Nelson and Aalen's, whoever is averaged."""
    data = CauseStudy(n=80, entry=entry).data
    outcome = "Surv(start, stop, cause == {})" if entry else "Surv(stop, cause == {})"
    fits = {c: TVPHReg.from_formula(f"{outcome.format(c)} ~ 1", data).fit() for c in (1, 2)}
    risks, times = CompetingRisks(fits), [0.2, 0.5, 1]
    expected = risks.predict_incidence(None, times)["incidence"]
    close(risks.observed(times=times)["predicted"], expected)


@pytest.fixture(scope="module")
def large():
    data = cohort(4000).assign(site=lambda d: d.index % 500)
    terms = {1: "x1 + x2*log(t)", 2: "x1:step(0.5)"}
    fits = {
        c: TVPHReg.from_formula(f"Surv(time, cause == {c}) ~ {own}", data)
        for c, own in terms.items()
    }
    fine_gray = TVPHReg.from_formula(f"{OUTCOME} ~ {terms[1]}", data).fit()
    return data, {
        "model": CompetingRisks({c: model.fit() for c, model in fits.items()}),
        "clusters": CompetingRisks({c: model.fit(groups="site") for c, model in fits.items()}),
        "Fine-Gray": fine_gray,
    }


@pytest.mark.parametrize("kind", ["model", "clusters", "Fine-Gray"])
def test_pooled_windows_agree_with_exact_sums(large, kind, monkeypatch):
    data, risks = large[0], large[1][kind]
    times = data["time"].quantile([0.1, 0.5, 0.9]).to_numpy()
    exact = ours(risks, data[:4], times)
    monkeypatch.setattr(joined_curves.Kernel, "few_pairs", 0)
    monkeypatch.setattr(joined_curves, "FEW_ESTIMATES", 0)
    pooled = ours(risks, data[:4], times)
    assert not np.array_equal(exact[0], pooled[0]) or kind == "Fine-Gray"
    np.testing.assert_allclose(pooled[0], exact[0], atol=5e-5)
    np.testing.assert_allclose(pooled[1], exact[1], rtol=0.01)


def test_incidences_and_survival_add_up_to_one(large):
    data, risks = large[0], large[1]["model"]
    new, times = (
        pd.DataFrame({"x1": [-9, 0, 9], "x2": [0, 0, 9]}),
        data["time"].quantile([0, 0.5, 1]),
    )
    table = risks.predict_incidence(new, times)
    free = np.prod(
        [own.predict_survival(new, times)["survival"] for own in risks.results.values()], axis=0
    )
    close(table["incidence"].to_numpy().reshape(3, 2, 3).sum(axis=1).ravel() + free, np.ones(9))
    ordered = np.pad(
        table[["lower", "incidence", "upper"]], ((0, 0), (1, 1)), constant_values=(0, 1)
    )
    assert (np.diff(ordered) >= 0).all()
