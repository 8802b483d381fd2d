"""A manuscript's table, against refits in which each comparison is a coefficient."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from nphformula import CompetingRisks, NPHError, NPHWarning, TVPHReg, TVPHRegResults, datasets, pool

from ..names import LEVELS, NAMES, Page

RATIO = "Hazard ratio (95% CI)"


def fitted(terms, data=None, **options):
    data = datasets.load("gbsg") if data is None else data
    return TVPHReg.from_formula(f"Surv(rfstime, status) ~ {terms}", data, **options).fit()


def cells(rows, digits=2):
    limits = np.asarray(rows, dtype=float).reshape(-1, 3)
    return [f"{a:.{digits}f} ({b:.{digits}f}, {c:.{digits}f})" for a, b, c in limits]


def ratios_of(results, *args, **options):
    return results.hazard_ratios(*args, **options)[["hr", "lower", "upper"]]


@pytest.fixture(scope="module")
def trial():
    return fitted("hormon*C(grade) + bs(age, df=4) + size")


def test_an_interaction_is_the_effect_within_each_level(trial, gbsg):
    table = trial.regression_table(labels={"hormon": "Tamoxifen"})
    assert list(table["Characteristic"][:2]) == ["Tamoxifen, by grade", "  grade = 1"]
    nested = fitted("C(grade):hormon + C(grade) + bs(age, df=4) + size")
    assert list(table[RATIO][1:4]) == cells(ratios_of(nested)[:3])
    assert list(table["p"][1:4]) == [f"{p:.3f}" for p in nested.pvalues[:3]]
    counts = gbsg.groupby("grade")["status"].agg(["size", "sum"]).astype(str)
    assert table[["N", "Events"]][1:4].to_numpy().tolist() == counts.to_numpy().tolist()
    tests = trial.wald_test_terms().table["pvalue"]
    assert [table["p"][0], table["p"][4]] == [
        f"{tests[n]:.3f}" for n in ("hormon:C(grade)", "C(grade)")
    ]


@pytest.mark.parametrize(
    ("terms", "same", "term"),
    [
        ("C(grade)/size", "C(grade)*size", "C(grade):size"),
        ("C(grade) + C(grade):hormon", "C(grade)*hormon", "C(grade):hormon"),
        ("hormon*meno*size", "hormon*meno*I(size - 25)", "hormon:meno"),
        ("hormon*meno*C(grade > 2, contr.sum)", "hormon*meno*C(grade > 2)", "hormon:meno"),
        ("hormon*bs(age, df=4)", "hormon*bs(age, df=4)", "hormon:bs(age, df=4)"),
    ],
)
def test_an_interaction_is_tested_where_it_is_shown_however_it_is_written(terms, same, term):
    table = fitted(terms).regression_table()
    first = table[table["Characteristic"].str.contains(", by ")].iloc[0]
    assert first["p"] == f"{fitted(same).wald_test_terms().table['pvalue'][term]:.3f}"


def test_two_values_that_are_not_one_unit_apart_are_said_to_be_per_unit(gbsg):
    for dose, said in ((1, False), (10, True)):
        table = fitted("dose", gbsg.assign(dose=dose * gbsg["hormon"])).regression_table()
        assert ("per unit" in table.attrs["notes"][0]) == said


def test_a_factor_that_is_written_first_is_shown_within_the_other_too():
    table = fitted("C(grade)*meno").regression_table()
    headings = [label for label in table["Characteristic"] if label[0] != " "]
    assert headings == ["grade, by meno", "meno, by grade"]
    flipped = fitted("C(grade)*I(1 - meno)")
    assert list(table[RATIO][7:9]) == cells(ratios_of(flipped)[:2])


@pytest.mark.parametrize("curve", ["bs(age, df=4)", "age + I(age**2)"])
def test_a_curve_is_shown_against_its_median(curve):
    results = fitted(curve)
    for per, ages in [(None, [46, 53, 61]), ({"age": 10}, [43, 53, 63])]:
        table = results.regression_table(per=per, digits=3)
        assert [label.strip() for label in table["Characteristic"]] == ["age", *map(str, ages)]
        predicted = results.predict({"age": ages[::2]}, kind="hazard_ratio", reference={"age": 53})
        first, last = cells(predicted[["hazard_ratio", "lower", "upper"]], 3)
        assert list(table[RATIO]) == ["", first, "Reference", last]


def test_the_table_does_not_depend_on_the_coding():
    def numbers(terms):
        return fitted(terms).regression_table(per={"size": 10})

    expected = numbers("hormon*C(grade) + poly(age, 2) + size + hormon:poly(age, 2)")
    for terms in [
        "hormon*C(grade, Sum) + age + I(age**2) + scale(size) + hormon:(age + I(age**2))",
        "hormon*C(grade, Helmert) + bs(age, df=2, degree=2) + I(size / 7)"
        " + hormon:bs(age, df=2, degree=2)",
    ]:
        pd.testing.assert_frame_equal(numbers(terms), expected)


def test_units_and_the_reference_level(gbsg):
    table = fitted("size + C(grade, Treatment(2))").regression_table(per={"size": 10})
    scaled = cells(ratios_of(fitted("I(size / 10) + C(grade, Treatment(2))")))
    assert table["Characteristic"][0] == "size, per 10"
    assert list(table[RATIO]) == [scaled[0], "", scaled[1], "Reference", scaled[2]]


def test_an_effect_that_varies_has_a_column_for_each_period():
    results = fitted("hormon:step(700) + meno:step(1000) + C(grade)", time_scale="time")
    table, (a, b, c, d, e, _) = results.regression_table(), cells(ratios_of(results))
    periods = ["all times", "time <= 700", "700 < time <= 1000", "time > 1000"]
    assert list(table)[6:-2] == [f"HR, {period}" for period in periods]
    assert table.iloc[[0, 1, 4], 6:-2].to_numpy().tolist() == [
        ["", a, b, b],
        ["", c, c, d],
        [e, "", "", ""],
    ]
    assert table["p"][0] == f"{results.wald_test_terms().table['pvalue'].iloc[0]:.3f}"


def test_beside_a_curve_in_time_every_step_is_shown():
    results = fitted("hormon:step(0.05) + log(nodes)*t")
    table = results.regression_table(per={"log(nodes)": 1})
    times = [float(name.split("=")[1]) for name in list(table)[3:-1]]
    assert table.iloc[:, 3:-1].to_numpy().ravel().tolist() == cells(ratios_of(results, times))
    assert set(table.iloc[0, 3:-1]) == set(cells(ratios_of(results)[:2]))


@pytest.mark.parametrize("times", [None, [365, 1500]])
def test_intervals_allow_for_a_search(times):
    results = fitted("C(grade) + log(nodes)").model.find_changepoints("nodes").results
    per = {"log(nodes)": 1}
    tables = [results.regression_table(times, None, per, 3, conditional=c) for c in (False, True)]
    for table, conditional in zip(tables, (False, True), strict=True):
        expected = cells(ratios_of(results, times, conditional=conditional), 3)
        assert list(table.filter(like="HR").iloc[-1, 1:]) == expected[-2:]
        assert table.filter(like="HR").iloc[2, 0] == expected[0]
    assert not tables[0].equals(tables[1])
    assert "allow for the data's choice" in tables[0].as_html().replace("&#x27;", "'")


def test_a_search_finds_no_effect_in_a_term_that_has_none(gbsg):
    model = fitted("C(g) + hormon", gbsg.assign(g=gbsg["pid"] % 3)).model
    results = model.find_changepoints("g").results
    honest, naive = (float(results.regression_table(conditional=c)["p"][0]) for c in (False, True))
    assert honest > 2 * naive


def test_what_may_be_infinite_is_marked_in_every_format(gbsg):
    spared = (gbsg["status"] == 0) & (gbsg["pid"] % 5 == 0)
    with pytest.warns(NPHWarning, match="infinite"):
        results = fitted(
            "g", gbsg.assign(g=np.where(spared, "c", np.where(gbsg["meno"], "a", "b")))
        )
    table = results.regression_table()
    assert table[RATIO][3] == f"NE (0, {results.hazard_ratios()['upper'][1]:.2f})"
    assert table["p"][0] == "<0.001"
    for kind in ("text", "html", "latex", "markdown", "csv"):
        assert "may be infinite" in getattr(table, f"as_{kind}")()
    (figures,) = results.plot_forest().axes[0].child_axes
    assert figures.get_yticklabels()[3].get_text().endswith("may be infinite")


def test_labels_stay_text_and_levels_are_set_in(awkward):
    table = awkward.regression_table(labels={NAMES[1]: "=1+1 <i>x</i> & 5%"})
    page = Page(table.as_html())
    assert not {"script", "b", "i"} & dict(page.tags).keys()
    assert all(name in page.text for name in [NAMES[0], *LEVELS, "=1+1 <i>x</i> & 5%"])
    assert table.as_html().count("padding-left") == len(LEVELS)
    assert "| &emsp;plain |" in table.as_markdown() and r"\quad plain" in table.as_latex()
    assert r"\& 5\%" in table.as_latex()
    assert [row[0] for row in csv.reader(io.StringIO(table.as_csv()))][2].startswith("'=1+1")


def test_the_table_outlives_the_rows(trial):
    trial.save(file := io.BytesIO(), remove_data=True)
    loaded = TVPHRegResults.load(io.BytesIO(file.getvalue()))
    assert loaded.regression_table().as_text() == trial.regression_table().as_text()
    assert loaded.summary().as_text() == trial.summary().as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"hormone": "x"}}, "Did you mean 'hormon'"),
        ({"labels": {"age": 3}}, "must be text"),
        ({"labels": ["age"]}, "Give labels by column"),
        ({"per": {"sise": 10}}, "Did you mean 'size'"),
        ({"per": {"size": 0}}, "positive number"),
        ({"per": {"grade": 2}}, "has no unit"),
        ({"per": {"age": 100}}, "leaves the data"),
        ({"covariates": "grades"}, "Did you mean 'grade'"),
        ({"digits": -1}, "digits must be"),
        ({"alpha": 5}, "alpha must be"),
    ],
)
def test_mistakes_are_named(trial, options, message):
    with pytest.raises(NPHError, match=message):
        trial.regression_table(**options)


@pytest.mark.parametrize("piece", ["I(nodes >= 10)", "cut(nodes, c(0, 9, 99))", "pmax(nodes, 9)"])
@pytest.mark.parametrize("per", [None, {"nodes": 2}])
def test_a_group_beyond_the_quartiles_is_shown(piece, per):
    results = fitted(f"hormon*{piece} + log(nodes)")
    table = results.regression_table(per=per).set_index("Characteristic")[RATIO]
    shown = {int(name.split("=")[1]): cell for name, cell in table.items() if "  nodes =" in name}
    assert min(shown) < 9 < max(shown)
    for nodes, cell in shown.items():
        rows = results.contrast({"hormon": 1, "nodes": nodes}, {"hormon": 0, "nodes": nodes}, 500)
        assert [cell] == cells(rows[["estimate", "lower", "upper"]].iloc[0])


def test_a_period_is_named_by_a_short_time_that_parts_the_same_failures():
    data = datasets.load("gbsg").eval("rfstime = rfstime / 365.25")
    results = fitted("hormon:step(0.5) + relevel(factor(grade), ref='2')", data)
    table = results.regression_table(labels={"rfstime": "Years"})
    (end,) = (name.split("<= ")[1] for name in table.filter(like="HR") if "<=" in name)
    failures = data["rfstime"][data["status"] == 1]
    assert len(end) <= 5
    assert (failures <= float(end)).sum() == len(failures) // 2
    assert table[f"Events, time <= {end}"][0] == str(len(failures) // 2)
    assert "time, Years." in str(table)
    assert "grade" in table["Characteristic"].tolist()


@pytest.mark.parametrize(
    ("term", "same", "label"),
    [
        ("log(nodes)", "nodes", "Nodes, per doubling"),
        ("np.log10(nodes)", "nodes", "Nodes, per doubling"),
        ("I(log2(nodes))", "nodes", "Nodes, per doubling"),
        ("log(nodes, base=3)", "nodes", "Nodes, per doubling"),
        ("log(nodes + 1)", "nodes + 1", "(Nodes + 1), per doubling"),
        ("log1p(nodes)", "nodes + 1", "(Nodes + 1), per doubling"),
    ],
)
def test_a_logarithm_is_shown_per_doubling(term, same, label, gbsg):
    results, labels = fitted(term), {"nodes": "Nodes"}
    expected = cells(ratios_of(fitted("x", gbsg.assign(x=np.log2(gbsg.eval(same))))))
    table = results.regression_table(labels=labels)
    assert table[["Characteristic", RATIO]].iloc[0].tolist() == [label, *expected]
    assert "per unit" not in table.attrs["notes"][0]
    ax = results.plot_forest(labels=labels).axes[0]
    assert ax.get_yticklabels()[0].get_text().split() == label.split()
    assert ax.child_axes[0].get_yticklabels()[0].get_text() == expected[0]
    assert list(results.regression_table(per={term: 1})[RATIO]) == cells(ratios_of(results))


def test_only_a_logarithm_alone_is_shown_per_doubling(gbsg):
    def log(x):
        return np.sqrt(x)

    callers = TVPHReg.from_formula("Surv(rfstime, status) ~ log(nodes)", gbsg).fit()
    for results in (callers, fitted("I(log(nodes)**2)"), fitted("nodes + log(nodes)")):
        assert "doubling" not in str(results.regression_table())
    named = fitted("log(nodes)").regression_table(labels={"log(nodes)": "Log nodes"})
    assert named["Characteristic"][0] == "Log nodes, per doubling of nodes"
    within = fitted("log(nodes)*C(meno)").regression_table()
    assert within["Characteristic"][0] == "nodes, per doubling, by meno"
    assert list(within[RATIO][1:3]) == cells(ratios_of(fitted("C(meno)/log2(nodes)"))[1:])


def assert_unadjusted_as_refitted(fit, terms):
    """Check the table of a model of all these terms against the table of each one alone."""
    results = fit(" + ".join(terms))
    table, plain = results.regression_table(unadjusted=True), results.regression_table()
    assert table[list(plain)].equals(plain)
    assert [name for name in table if name in plain] == list(plain)
    crude = table.filter(like="Unadjusted").to_numpy().tolist()
    alone = pd.concat(
        fit(term).regression_table().filter(regex=r"^p$|HR|azard ratio").apply(" ".join, axis=1)
        for term in terms
    )
    assert [" ".join(row).split() for row in crude] == [row.split() for row in alone]


@pytest.mark.parametrize(
    ("specials", "options"),
    [("", {}), (" + strata(meno) + offset(er / 1000) + cluster(clinic)", {"weights": "share"})],
)
def test_unadjusted_ratios_are_each_terms_alone_on_the_same_rows(gbsg, specials, options):
    data = gbsg.assign(clinic=gbsg["pid"] % 40, share=0.5 + gbsg["pid"] % 7 / 4)
    complete = data[data["pid"] % 10 > 0]
    terms = ["hormon*C(grade)", "age + I(age**2)", "log(nodes)", "size:step(0.4)", "s(pgr)"]

    def fit(text):
        if text in terms:
            return fitted(text + specials, complete, **options)
        return fitted(text + specials, data.assign(size=complete["size"]), **options)

    assert_unadjusted_as_refitted(fit, terms)


def test_unadjusted_ratios_are_pooled(gbsg):
    noise = np.random.default_rng(0).normal(0, 5, (3, len(gbsg)))
    imputed = [gbsg.assign(size=gbsg["size"] + row, age=gbsg["age"] - row) for row in noise]
    assert_unadjusted_as_refitted(
        lambda text: pool([fitted(text, data) for data in imputed]), ["size", "age"]
    )


def test_unadjusted_ratios_of_competing_risks(gbsg):
    data = gbsg.assign(cause=gbsg["status"] * (1 + gbsg["pid"] % 2))

    def fit(outcome, text):
        return TVPHReg.from_formula(f"{outcome} ~ {text}", data).fit()

    outcome = "FineGray(rfstime, cause == 1, competing=cause == 2)"
    assert_unadjusted_as_refitted(lambda text: fit(outcome, text), ["C(grade)", "nodes"])
    outcomes = {k: f"Surv(rfstime, cause == {k})" for k in (1, 2)}
    risks = CompetingRisks({k: fit(outcome, "hormon + size") for k, outcome in outcomes.items()})
    crude = risks.regression_table(unadjusted=True)["Unadjusted hazard ratio (95% CI)"]
    assert [crude[1], crude[4]] == [
        cells(ratios_of(fit(o, "hormon")))[0] for o in outcomes.values()
    ]


def test_unadjusted_ratios_allow_for_a_search_and_need_the_rows():
    results = fitted("hormon + log(pgr + 1)").model.find_changepoints("pgr").results
    allowing, ignoring = (
        results.regression_table(unadjusted=True, conditional=c).filter(like="Unadjusted HR")
        for c in (False, True)
    )
    assert allowing.iloc[0].equals(ignoring.iloc[0]) and not allowing.equals(ignoring)
    results.remove_data()
    with pytest.raises(NPHError, match="remove_data removed"):
        results.regression_table(unadjusted=True)


def test_a_table_by_period_has_events_and_a_test_that_the_periods_differ(gbsg):
    terms = "C(grade){}step([500, 1000]) + hormon{}step(700) + age"
    results = fitted(terms.format(":", ":"), time_scale="time")
    table = results.regression_table()
    failures = gbsg.query("status == 1")
    periods = pd.cut(failures["rfstime"], [0, 500, 700, 1000, np.inf])
    events = table.filter(like="Events,")
    assert (
        events[1:4].astype(int).to_numpy().tolist()
        == pd.crosstab(failures["grade"], periods).to_numpy().tolist()
    )
    assert list(events.iloc[0]) == list(events.iloc[4]) != list(events.iloc[5]) == [""] * 4
    only = results.regression_table(covariates="hormon").filter(like="Events,")
    assert list(only.iloc[0].astype(int)) == [
        (failures["rfstime"] <= 700).sum(),
        (failures["rfstime"] > 700).sum(),
    ]
    # With a constant part, the other coefficients are the jumps.
    jumps = fitted(terms.format("*", "*"), time_scale="time").wald_test_terms().table["pvalue"]
    expected = [f"{p:.3f}" for p in jumps.filter(like="step")]
    assert list(table["p for change"]) == [expected[0], "", "", "", expected[1], ""]
    results.save(file := io.BytesIO(), remove_data=True)
    assert TVPHRegResults.load(io.BytesIO(file.getvalue())).regression_table().equals(table)


def test_an_effect_within_groups_is_tested_for_change_in_each():
    table = fitted("hormon*C(meno) + hormon:step(0.5)").regression_table()
    heading, before, after = table["p for change"][:3]
    assert heading == "" != before == after


def test_the_test_that_periods_differ_allows_for_their_search():
    search = fitted("hormon + size").model.find_changepoints("hormon")
    tables = [search.results.regression_table(conditional=c) for c in (False, True)]
    allowing, ignoring = (float(table["p for change"][0]) for table in tables)
    assert allowing == pytest.approx(search.pvalue, abs=1e-3) and ignoring < allowing / 2
    search.results.remove_data()
    bare = search.results.regression_table()
    assert bare["p for change"][0] == "" and "is not valid" in bare.attrs["notes"][0]
