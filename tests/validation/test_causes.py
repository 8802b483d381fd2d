"""Validation of one cause among several, against definitions written out pair by pair."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from nphformula import CompetingRisks, NPHError, NPHWarning, TVPHReg
from nphformula.selection.cross_validation import shared_folds

from ..studies import close
from .definitions import shares, uncensored

TERMS = {"relapse": "x*t + y", "death": "x + y + strata(g)"}
FINE_GRAY = "FineGray(stop, cause == 1, competing=cause == 2) ~ x + y"
TIMES = [4, 9]


def cohort(n, seed):
    """Times are rounded, so that events of both causes and censorings tie with one another."""
    random = np.random.default_rng(seed)
    x, y, g = random.normal(size=n), random.integers(2, size=n), random.integers(2, size=n)
    rates = np.array(
        [np.full(n, 0.6), np.exp(0.8 * x - 0.5 * y), 0.7 * np.exp(y - 0.4 * x + g / 2)]
    )
    times = np.ceil(random.exponential(20 / rates)) + 0.0
    stop = np.minimum(times.min(axis=0), 16)
    cause = np.where(times.min(axis=0) < 16, (times + random.random((3, n))).argmin(axis=0), 0)
    columns = {"start": -1, "stop": stop, "cause": cause, "x": x, "y": y, "g": g}
    return pd.DataFrame(columns | {"unit": np.arange(n) // 3, "w": random.uniform(0.5, 2, n)})


OLD, NEW = cohort(240, 0), cohort(120, 1)


def fit(formula, data=OLD, **options):
    return TVPHReg.from_formula(formula, data, **options).fit()


def joined(tables=(OLD, OLD), terms=TERMS, outcome="Surv(stop, cause == {})", **options):
    causes = enumerate(zip(terms.items(), tables, strict=True), start=1)
    return CompetingRisks(
        {
            label: fit(f"{outcome.format(code)} ~ {right}", data, **options)
            for code, ((label, right), data) in causes
        }
    )


@pytest.fixture(scope="module")
def risks():
    return joined()


@pytest.fixture(scope="module")
def fine_gray():
    return fit(FINE_GRAY)


@pytest.fixture(scope="module")
def smaller():
    """Its causes have other labels, and come in the other order."""
    return CompetingRisks(
        {"b": fit("Surv(stop, cause == 2) ~ y"), "a": fit("Surv(stop, cause == 1) ~ y")}
    )


def incidence(model, data, cause, time):
    return model.predict_incidence(data, [time], cause=cause)["incidence"].to_numpy()


def fine_gray_curve(data, weights):
    """Return G(T-) for each row. As in cmprsk, an event is at risk of censoring at its own time."""
    stop, censored = data["stop"].to_numpy(), data["cause"].to_numpy() == 0
    grid = np.unique(stop[censored])[:, None]
    kept = 1 - (censored & (stop == grid)) @ weights / ((stop >= grid) @ weights)
    return np.where(grid < stop, kept[:, None], 1).prod(axis=0)


def pair_by_pair(model, data, label, code, tau=np.inf, weighting="harrell", weights=None):
    """Return Wolbers's concordance, and each subject's influence with censoring taken as known."""
    stop, cause = data["stop"].to_numpy(), data["cause"].to_numpy()
    weights = np.ones(len(data)) if weights is None else weights
    events = np.flatnonzero((cause == code) & (stop <= tau))
    predicted = incidence(model, data, label, stop[events].max())
    curve, uno = fine_gray_curve(data, weights), uncensored(data, weights, stop, before=True)
    concordant, comparable = np.zeros((2, len(data)))
    for i in events:
        for j in range(len(data)):
            if stop[j] > stop[i] or (stop[j] == stop[i] and cause[j] != code):
                weight = weights[i] * weights[j]
            elif cause[j] not in (0, code):
                weight = weights[i] * weights[j] * curve[i] / curve[j]
            else:
                continue
            weight /= uno[i] ** 2 if weighting == "uno" else 1
            comparable[[i, j]] += weight
            concordant[[i, j]] += weight * (1 + np.sign(round(predicted[i] - predicted[j], 12))) / 2
    estimate = concordant.sum() / comparable.sum()
    return estimate, (concordant - estimate * comparable) / (comparable.sum() / 2)


@pytest.mark.parametrize("newdata", [None, NEW], ids=["apparent", "new"])
@pytest.mark.parametrize(("label", "code"), [("relapse", 1), ("death", 2)])
@pytest.mark.parametrize("options", [{}, {"tau": 7}, {"tau": 10, "weighting": "uno"}], ids=str)
def test_the_concordance_is_that_of_a_double_loop(risks, newdata, label, code, options):
    data = OLD if newdata is None else newdata
    estimate, influence = pair_by_pair(risks, data, label, code, **options)
    table = risks.concordance(newdata, label, **options)
    close(table.loc["concordance", ["estimate", "se"]], [estimate, np.linalg.norm(influence)])
    assert f"for {label}, " in table.attrs["title"]
    assert "predicted incidence" in table.attrs["notes"][0]


def test_the_concordance_with_sampling_weights_and_clusters():
    model = joined(terms={label: f"{x} + cluster(unit)" for label, x in TERMS.items()}, weights="w")
    estimate, influence = pair_by_pair(model, NEW, "death", 2, weights=NEW["w"].to_numpy())
    se = np.linalg.norm(np.bincount(NEW["unit"], influence))
    close(model.concordance(NEW, "death").iloc[0][["estimate", "se"]], [estimate, se])


def tables_of(model, newdata=None, **given):
    return [
        model.concordance(newdata, **given),
        model.accuracy(TIMES, newdata, **given),
        model.calibration(9, newdata, bins=3, **given),
        model.calibration(9, bins=3, folds=3, **given),
    ]


def assert_same(ours, theirs):
    for table, other in zip(ours, theirs, strict=True):
        assert list(table) == list(other)
        close(table.select_dtypes("number"), other.select_dtypes("number"), 1e-7)


@pytest.mark.parametrize("newdata", [None, NEW], ids=["apparent", "new"])
def test_a_single_cause_is_the_plain_fit(newdata):
    plain = fit("Surv(stop, cause > 0) ~ x*t + y + strata(g)")
    assert_same(tables_of(CompetingRisks({"any": plain}), newdata), tables_of(plain, newdata))


@pytest.mark.parametrize("newdata", [None, NEW], ids=["apparent", "new"])
@pytest.mark.parametrize(
    "names", [("risks", "smaller"), ("risks", "fine_gray"), ("fine_gray", "risks")], ids="-".join
)
def test_a_comparison_holds_the_two_separate_results(request, names, newdata):
    first, second = map(request.getfixturevalue, names)
    causes = [{"risks": "relapse", "smaller": "a"}.get(name) for name in names]
    columns = ["estimate", "se", "lower", "upper"]
    for method, arguments in (("concordance", [newdata]), ("accuracy", [TIMES, newdata])):
        both = getattr(first, method)(*arguments, causes[0], against=second)
        this, other, difference = (both.iloc[j::3] for j in range(3))
        close(this[columns], getattr(first, method)(*arguments, causes[0])[columns])
        close(other[columns], getattr(second, method)(*arguments, causes[1])[columns])
        close(difference["estimate"], this["estimate"].to_numpy() - other["estimate"].to_numpy())
        close(difference["pvalue"], 2 * norm.sf(abs(difference["estimate"]) / difference["se"]))
        assert ("favours the larger model" in " ".join(both.attrs["notes"])) == (newdata is None)


def test_the_notes_fit_the_models(risks, fine_gray):
    notes = " ".join(risks.concordance(cause="relapse", against=fine_gray).attrs["notes"])
    assert "last event for this model, and by the subdistribution hazards" in notes
    assert "Fine and Gray's weights" in notes
    for table in (risks.concordance(cause="death"), risks.accuracy(9, cause="death")):
        assert "optimistic" in table.attrs["notes"][-1]
        assert "cross_validate" not in " ".join(table.attrs["notes"])  # It has no such method.
    alone = CompetingRisks({"any": fit("Surv(stop, cause > 0) ~ x")})
    assert "competing" not in alone.concordance().attrs["notes"][0]


def test_the_standard_error_of_a_difference_is_paired(risks, smaller):
    (_, ours), (_, theirs) = (
        pair_by_pair(risks, NEW, "death", 2),
        pair_by_pair(smaller, NEW, "b", 2),
    )
    table = risks.concordance(NEW, "death", against=smaller)
    close(table.loc["difference", "se"], np.linalg.norm(ours - theirs))


@pytest.mark.parametrize("cause", TERMS)
@pytest.mark.parametrize("extra", ["", " + cluster(unit)"], ids=["subjects", "clusters"])
def test_the_order_of_each_fits_rows_does_not_matter(cause, extra):
    terms = {label: right + extra for label, right in TERMS.items()}
    first, second = (OLD.sample(frac=1, random_state=seed) for seed in (0, 1))
    model, shuffled = joined(terms=terms), joined((first, second), terms)
    assert_same(tables_of(shuffled, cause=cause), tables_of(model, cause=cause))
    difference = model.accuracy(TIMES, cause=cause, against=shuffled).query("model == 'difference'")
    np.testing.assert_allclose(difference[["estimate", "se"]], 0, atol=1e-7)


@pytest.mark.parametrize(("label", "code"), [("relapse", 1), ("death", 2)])
def test_calibration_out_of_fold_is_that_of_refits(label, code):
    model = joined(time_scale="time")
    fold = shared_folds(model._joined, 3, 5)
    assert np.ptp(np.bincount(fold, OLD["cause"] > 0)) <= 1
    predicted = np.empty(len(OLD))
    for number in range(3):
        refit = joined([OLD[fold != number]] * 2, time_scale="time")
        predicted[fold == number] = incidence(refit, OLD[fold == number], label, 9)
    table = model.calibration(9, cause=label, bins=4, folds=3, seed=5)
    assert f"for {label}, out of fold" in table.attrs["title"]
    assert "apparent" not in table.as_text().lower()
    groups = np.split(np.argsort(predicted), 4)
    for row, members in zip(table.itertuples(), groups, strict=True):
        group = OLD.iloc[members]
        cases = ((group["cause"] == code) & (group["stop"] <= 9)).to_numpy()
        observed = shares(group, np.ones(len(group)), 9) @ cases
        assert (row.subjects, row.failures) == (len(group), cases.sum())
        close([row.predicted, row.observed], [predicted[members].mean(), observed], 1e-6)


def test_causes_without_their_data_evaluate_new_data(risks):
    bare = joined()
    bare.remove_data()
    close(bare.concordance(NEW, "death"), risks.concordance(NEW, "death"))
    with pytest.raises(NPHError, match="remove_data removed the rows .* Pass newdata"):
        bare.concordance(cause="death")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.concordance(), "Say which cause .* 'relapse'"),
        (lambda r: r.accuracy(9, cause=list(TERMS)), "Say which cause"),
        (lambda r: r.calibration(9, folds=3), "Say which cause"),
        (lambda r: r.plot_accuracy(), "Say which cause"),
        (lambda r: r.plot_calibration(9), "Say which cause"),
        (lambda r: r.concordance(cause="relaps"), "relaps.*relapse"),
        (lambda r: r.concordance(NEW, "death", status="y"), "One status= cannot serve several"),
        (lambda r: fit(FINE_GRAY).accuracy(9, NEW, against=r, status="y"), "One status= cannot"),
        (lambda r: r.concordance(cause="death", against=fit(FINE_GRAY)), "different outcomes"),
        (lambda r: r.accuracy(9, NEW, "relapse", against=r.results["relapse"]), "different outc"),
        (lambda r: r.results["death"].concordance(against=r), "different outcomes"),
        (lambda r: r.concordance(cause="death", against="other"), "Expected the results"),
        (lambda r: r.calibration(9, NEW, "death", folds=3), "need no folds"),
    ],
)
def test_refusals(risks, call, message):
    with pytest.raises(NPHError, match=message):
        call(risks)


def test_a_new_row_with_events_of_two_causes_is_refused():
    old, new = (data.eval("e1 = cause == 1").eval("e2 = cause == 2") for data in (OLD, NEW))
    model = joined((old, old), outcome="Surv(stop, e{})")
    new.loc[new["e1"].idxmax(), "e2"] = True
    with pytest.raises(NPHError, match="several in 1 new row. Give each row its first cause"):
        model.concordance(new, "death")


def test_the_concordance_refuses_delayed_entry():
    late = OLD.assign(start=(OLD.index % 2) * 0.5)
    model = joined((late, late), outcome="Surv(start, stop, cause == {})")
    with pytest.raises(NPHError, match="does not allow for delayed entry") as refusal:
        model.concordance(cause="death")
    cure = str(refusal.value).partition(" use ")[2].removesuffix(".")
    assert cure == "results[cause].concordance()"
    assert model.results["death"].concordance()["estimate"].item() > 0.5
    assert model.accuracy(9, cause="death")["estimate"].notna().all()


def test_the_figure_of_calibration_draws_the_table(risks):
    figure = risks.plot_calibration(TIMES, cause="death", bins=3, folds=3)
    for axes, time in zip(figure.axes, TIMES, strict=True):
        (points,) = (line for line in axes.lines if line.get_label() == "Group")
        table = risks.calibration(time, cause="death", bins=3, folds=3)
        close(points.get_xydata(), table[["predicted", "observed"]])
        assert "for death, out of fold" in axes.get_title("right")


def test_the_figure_of_accuracy_draws_the_table(risks, fine_gray):
    new = cohort(400, 2)
    figure = risks.plot_accuracy(newdata=new, cause="relapse", against=fine_gray)
    for axes, measure in zip(figure.axes, ["auc", "scaled_brier"], strict=True):
        lines = {line.get_label(): line for line in axes.lines}
        times = lines["This model"].get_xdata()
        table = risks.accuracy(times, new, "relapse", against=fine_gray)
        for label, model in (("This model", "this"), ("The other", "against")):
            rows = table[(table["measure"] == measure) & (table["model"] == model)]
            close(lines[label].get_ydata(), rows["estimate"])
        assert "for relapse, on new data" in axes.get_title("right")


RECURRENT = "Events are recurrent, so this is not survival"


def recurrent(data):
    """Return the data with three rows for each subject, as times between events."""
    return data.assign(subject=data["unit"])


@pytest.mark.parametrize("method", ["accuracy", "calibration"])
def test_recurrent_events_in_the_evaluation_data_are_warned_of(method):
    """The warning follows the data that are evaluated, and not those that were fitted."""
    single = OLD.assign(subject=np.arange(len(OLD)))
    model = fit("Surv(stop, cause > 0) ~ x", single, id="subject")
    with pytest.warns(NPHWarning, match=RECURRENT):
        table = getattr(model, method)(9, recurrent(OLD))
    assert RECURRENT in " ".join(table.attrs["notes"])

    model = fit("Surv(stop, cause > 0) ~ x", recurrent(OLD), id="subject")
    with pytest.warns(NPHWarning, match=RECURRENT):
        getattr(model, method)(9)
    assert RECURRENT not in " ".join(getattr(model, method)(9, single).attrs["notes"])
