"""What one kind of results can do, the others can; and every table says what it is for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nphformula import CompetingRisks, NPHError, Table, TVPHReg, datasets, pool

DATA = datasets.load("gbsg").assign(cause=lambda d: d["status"] * (1 + (d["pid"] % 3 == 0)))
ARMS, TIMES = {"hormon": [0, 1]}, [500, 1500]
NEW = pd.DataFrame({"hormon": [0, 1], "nodes": 3, "grade": 2})
LABELS = {"hormon": ("Therapy", {0: "none", 1: "tamoxifen"}), "grade": {1: "I", 2: "II", 3: "III"}}


def model(terms="hormon + nodes*t + C(grade)", outcome="Surv(rfstime, status)", data=DATA):
    return TVPHReg.from_formula(f"{outcome} ~ {terms}", data)


RESULTS = model().fit()
CAUSES = CompetingRisks(
    {
        "relapse": model(outcome="Surv(rfstime, cause == 1)").fit(),
        "death": model("hormon + age", "Surv(rfstime, cause == 2)").fit(),
    }
)


def imputations(outcome="Surv(rfstime, status)"):
    filled = (DATA.assign(nodes=DATA["nodes"].mask(DATA.index % 4 == 0, m)) for m in (1, 4, 9))
    return [model(outcome=outcome, data=data).fit() for data in filled]


def words(table):
    return " ".join(table.as_text().split())


def test_an_averaged_restricted_mean_is_the_mean_of_the_subjects():
    table = RESULTS.rmst(ARMS, TIMES, over="cohort")
    for arm in (0, 1):
        each = RESULTS.rmst(DATA.assign(hormon=arm), TIMES).groupby("tau")["rmst"].mean()
        np.testing.assert_allclose(table.loc[arm, "rmst"], each)
    contrast = RESULTS.contrast({"hormon": 1}, {"hormon": 0}, TIMES, over="cohort")
    np.testing.assert_allclose(
        np.diff(table["rmst"].to_numpy().reshape(2, 2), axis=0)[0], contrast["estimate"][4:]
    )
    # Over one subject, it is that subject's own.
    np.testing.assert_allclose(
        RESULTS.rmst(None, TIMES, over=NEW[:1]), RESULTS.rmst(NEW[:1], TIMES)
    )


@pytest.mark.parametrize("kind", ["plain", "chosen", "pooled"])
def test_an_averaged_median_is_where_the_averaged_curve_reaches_one_half(kind):
    results = RESULTS
    if kind != "plain":
        results = (
            pool(imputations())
            if kind == "pooled"
            else model("hormon + meno").select_shapes().results
        )
    times, medians = (
        np.unique(DATA.query("status == 1")["rfstime"]),
        results.median_survival(ARMS, over="cohort"),
    )
    for arm in (0, 1):
        curve = results.predict_survival({"hormon": arm}, times, over="cohort")
        below = (times[curve[name] <= 0.5] for name in ("survival", "lower", "upper"))
        assert medians.loc[arm].tolist() == [
            part.min(initial=10**6) if len(part) else np.inf for part in below
        ]


def rubins_rules(estimates, errors, complete):
    m, within = len(estimates), np.mean(np.square(errors), axis=0)
    between = (1 + 1 / m) * np.var(estimates, axis=0, ddof=1)
    share = between / (within + between)
    observed = (1 - share) * complete * (complete + 1) / (complete + 3)
    half = stats.t.isf(0.025, 1 / (share**2 / (m - 1) + 1 / observed)) * np.sqrt(within + between)
    return np.mean(estimates, axis=0) + np.array([0 * half, -half, half])


@pytest.mark.parametrize("over", [None, "cohort"])
def test_pooled_curves_follow_rubins_rules(over):
    fits = imputations()
    pooled, new, complete = pool(fits), NEW if over is None else ARMS, fits[0].nevents - 5
    s, se = np.swapaxes(
        [fit.predict_survival(new, TIMES, over=over)[["survival", "se"]].T for fit in fits], 0, 1
    )
    expected = np.exp(-np.exp(rubins_rules(np.log(-np.log(s)), se / (s * np.log(s)), complete)))
    table = pooled.predict_survival(new, [*TIMES], over=over)
    np.testing.assert_allclose(table[["survival", "upper", "lower"]].T, expected)
    assert "3 imputations are pooled" in words(table)
    means = np.swapaxes([fit.rmst(new, TIMES, over=over)[["rmst", "se"]].T for fit in fits], 0, 1)
    table = pooled.rmst(new, TIMES, over=over)
    np.testing.assert_allclose(table[["rmst", "lower", "upper"]].T, rubins_rules(*means, complete))
    assert pooled.predict_survival(new, 0, over=over).iloc[0].tolist() == [0, 1, 0, 1, 1]


def test_pooled_contrasts_incidence_and_figures():
    fits, arms = (
        imputations("FineGray(rfstime, cause == 1, competing=cause == 2)"),
        [{"hormon": 1}, {"hormon": 0}],
    )
    pooled = pool(fits)
    table = pooled.contrast(*arms, 1500, over="cohort")
    each = np.array([fit.contrast(*arms, 1500, over="cohort")[["estimate", "se"]] for fit in fits])
    each[:, 0, 0] = np.log(each[:, 0, 0])
    expected = rubins_rules(each[..., 0], each[..., 1], fits[0].nevents - 5).T
    expected[0] = np.exp(expected[0])
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]], expected)
    line = pooled.plot_incidence(NEW, TIMES).axes[0].lines[0]
    np.testing.assert_allclose(
        line.get_ydata(), pooled.predict_incidence(NEW[:1], TIMES)["incidence"]
    )
    curve = pooled.plot_effect("hormon").axes[0].lines[1]
    np.testing.assert_allclose(curve.get_ydata(), pooled.params["hormon"])
    with pytest.raises(NPHError, match="no simultaneous band"):
        pooled.effect(simultaneous=True)


def test_the_tables_of_causes_are_each_fits_under_its_cause():
    table = CAUSES.regression_table(TIMES, per={"age": 10})
    assert table.attrs["title"].startswith("Cause-specific hazard ratios")
    death = CAUSES.results["death"].regression_table(per={"age": 10})
    assert table["Characteristic"].tolist()[-3:] == ["death", "  hormon", "  age, per 10"]
    assert table["HR, all times"].tolist()[-2:] == death["Hazard ratio (95% CI)"].tolist()
    assert table["Events"].tolist()[-2:] == death["Events"].tolist()
    for method in ("effect", "hazard_ratios"):
        stacked = getattr(CAUSES, method)(TIMES)
        for cause, results in CAUSES.results.items():
            rows = stacked[stacked["cause"] == cause].drop(columns="cause").reset_index(drop=True)
            assert rows.equals(getattr(results, method)(TIMES))
    assert CAUSES.hazard_ratios(covariates="age")["cause"].tolist() == ["death"]
    assert "death" in [label.get_text() for label in CAUSES.plot_forest().axes[0].get_yticklabels()]


def test_labels_rename_levels_and_change_no_number():
    ratios = RESULTS.hazard_ratios(500, labels=LABELS)
    assert ratios["covariate"].tolist() == [
        "Therapy: tamoxifen vs none",
        "nodes",
        "grade: II vs I",
        "grade: III vs I",
    ]
    assert ratios.iloc[:, 1:].equals(RESULTS.hazard_ratios(500).iloc[:, 1:])
    table = RESULTS.regression_table(labels=LABELS).set_index("Characteristic")
    assert table.loc["  tamoxifen", "N"] == str(DATA["hormon"].sum())
    assert (
        table.loc["  tamoxifen", "HR, all times"] == RESULTS.regression_table()["HR, all times"][0]
    )
    assert {"  none", "  I", "  III"} <= set(table.index)
    title = RESULTS.contrast(NEW[1:], NEW[:1], labels=LABELS).attrs["title"]
    assert title.startswith("Therapy: tamoxifen compared with none")
    lines = RESULTS.plot_survival(NEW, labels=LABELS).axes[0].lines
    assert [line.get_label() for line in lines] == ["Therapy: none", "Therapy: tamoxifen"]
    assert "tamoxifen" in [
        text.get_text() for text in RESULTS.plot_observed("hormon", labels=LABELS).axes[0].texts
    ]
    with pytest.raises(NPHError, match=r"Unknown level of C\(grade\) in labels 4"):
        RESULTS.regression_table(labels={"grade": {4: "IV"}})


def test_the_unit_of_a_covariate_with_two_other_values_is_not_called_a_level():
    results = model("dose", data=DATA.assign(dose=10 * DATA["hormon"])).fit()
    labels = {"dose": {0: "none", 10: "full"}}
    assert results.hazard_ratios(labels=labels)["covariate"].tolist() == ["dose"]
    cell = results.regression_table(labels=labels)["Hazard ratio (95% CI)"].iloc[-1]
    assert cell.startswith(f"{np.exp(10 * results.params.item()):.2f} (")


def test_the_seed_of_a_simultaneous_band_reaches_the_figure():
    def upper(seed):
        (ax,) = RESULTS.plot_effect("nodes", simultaneous=True, seed=seed).axes
        return ax.collections[0].get_paths()[0].vertices[:, 1].max()

    table = RESULTS.effect(covariates="nodes", simultaneous=True, seed=5)
    assert upper(0) != upper(5) == pytest.approx(table["upper"].max())


def test_every_table_is_a_table_and_names_the_scale_of_its_limits():
    tables = [
        RESULTS.predict(NEW),
        RESULTS.baseline_cumulative_hazard(),
        RESULTS.predict_survival(NEW),
    ]
    tables += [RESULTS.effect(), CAUSES.predict_incidence(NEW.assign(age=50))]
    assert all(isinstance(table, Table) and table.attrs["title"] for table in tables)
    for table in (RESULTS.effect(TIMES), RESULTS.average_effect(1500)):
        assert "lower and upper are on the log scale" in words(table)
    assert "are hazard ratios and not their logarithms" in words(RESULTS.hazard_ratios())


def test_predictions_print_their_settings_only_while_those_are_true():
    table = RESULTS.predict_survival(NEW.assign(hormon=[1, 0]), TIMES)
    assert list(table.index) == [0, 0, 1, 1]

    def stubs(part):
        return [line.split()[0] for line in part.as_text().splitlines()[2 : 4 + len(part)]]

    assert stubs(table)[0] == "hormon" and stubs(table)[2:] == ["1", "1", "0", "0"]
    assert "for nodes = 3 and grade = 2" in words(table)
    assert stubs(table.round(2).sort_values("survival"))[2:] == ["0", "1", "0", "1"]
    assert "for hormon = 0, nodes = 3" in words(table.loc[[1], ["time", "survival"]])
    assert "hormon" not in table[::-2].reset_index(drop=True).as_text()
    assert "hormon" not in (1 - table).as_text()
    named = RESULTS.rmst(NEW.set_axis(["control", "treated"]), 500)
    assert "treated 1 500" in words(named)


def test_no_table_prints_a_basis_column_of_a_penalised_spline():
    results = model("hormon + s(size) + pspline(age, df=2)").fit()
    bands = results.bands(simulations=199)
    for table in (results.summary_frame(), bands.table, results.effect(500), results.summary()):
        assert "[" not in table.as_text()
        assert "hormon" in table.as_text()
    assert list(results.summary_frame().index) == list(results.params.index)
