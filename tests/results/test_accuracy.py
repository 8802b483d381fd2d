import matplotlib.pyplot as plt
import numpy as np

from nphformula import TVPHReg, datasets

from ..studies import close


def test_the_calibration_plot_shows_the_table(paper):
    figure = paper.plot_calibration([1000, 2000], bins=3)
    assert [ax.get_title("left") for ax in figure.axes] == ["By time 1000", "By time 2000"]
    ax, table = figure.axes[1], paper.calibration(2000, bins=3)
    close(ax.lines[-1].get_xydata(), table[["predicted", "observed"]])
    close(np.array(ax.collections[0].get_segments())[:, :, 1], table[["lower", "upper"]])
    assert ax.get_xlim() == ax.get_ylim() and ax.get_title("right") == "apparent"


def test_the_accuracy_plot_shows_the_table(paper, constant, breast_cancer):
    figure = paper.plot_accuracy(newdata=breast_cancer, against=constant)
    for ax, measure in zip(figure.axes, ["auc", "scaled_brier"], strict=True):
        for line, results in zip(ax.lines[1:], (paper, constant), strict=True):
            table = results.accuracy(line.get_xdata()).query(f"measure == '{measure}'")
            close(line.get_ydata(), table["estimate"])
        assert ax.get_title("right") == "on new data"


def test_one_axes_gets_the_auc(paper):
    figure, ax = plt.subplots()
    assert paper.plot_accuracy([2000, 500], ax=ax) is figure
    close(ax.lines[-1].get_xydata(), paper.accuracy([500, 2000])[["time", "estimate"]][:2])


def accuracy_section(results, path, **options):
    results.report(path, **options)
    return path.read_text(encoding="utf-8").split(">Accuracy</h2>")[1].split(">Model</h2>")[0]


def test_the_report_judges_accuracy(tmp_path, gbsg):
    old, new, path = gbsg[::2], gbsg[1::2], tmp_path / "report.html"
    results = TVPHReg.from_formula("Surv(rfstime, status) ~ log(nodes):I(1 - t)", old).fit()
    own = accuracy_section(results, path)
    assert "Accuracy, apparent" in own and "Observed against predicted risk" in own
    assert f"{results.concordance()['estimate'].item():.3f}" in own
    results.remove_data()
    other = accuracy_section(results, path, newdata=new, times=[900])
    assert "apparent" not in other.lower() and "Evaluated on 343 new rows" in other
    assert results.accuracy(900, new).as_html().split("</table>")[0] in other


def test_the_report_says_why_histories_have_only_a_concordance(tmp_path):
    results = TVPHReg.from_formula("Surv(start, stop, event) ~ transplant", datasets.load("heart"))
    section = accuracy_section(results.fit(), tmp_path / "report.html")
    assert "Concordance, apparent" in section and "would use the future" in section
