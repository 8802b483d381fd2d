"""Build a model of the Rotterdam breast cancer cohort, step by step.

Chauvel and O'Quigley analyse another cohort, from the Institut Curie, with three similar
covariates. Time is in days to recurrence. Figures and a report go to output/.
"""

import warnings
from pathlib import Path

import pandas as pd

from nphformula import TVPHReg, compare, datasets

# The tables below repeat this warning in their notes.
warnings.filterwarnings("ignore", "R2 and AIC disagree")

output = Path("output")
output.mkdir(exist_ok=True)


def step(title):
    print(f"\n\n## {title}\n")


def save(figure, name):
    figure.savefig(output / name, dpi=150)
    print(f"\nSaved {output / name}")


data = datasets.load("breast_cancer")
model = TVPHReg.from_formula("Surv(time, status) ~ size + rec + grade", data)

step("1. Look at the score process of the Rotterdam cohort: its slope follows beta(t)")
process = model.score_process()
print(f"After t = 0.2 the slope of size is {process.slope_ratio('size', 0.2):.2f} of what it was.")
print(f"For rec at t = 0.5 that ratio is {process.slope_ratio('rec', 0.5):.2f}: the sign changes.")
save(process.plot(changepoints={"size": 0.2, "rec": 0.5}), "1_process.png")

step("2. Ask whether constant effects will do")
constant = model.fit()
bands = constant.bands()
print(bands.table)
save(bands.plot(), "2_constant_effects.png")

step("3. Try the shapes that the paper chose for its own cohort")
paper = model.with_shapes({"size": "step(0.2, 0.24)", "rec": "log(t)"}).fit()
bands = paper.bands()
print(bands.table)
print("\nThey do not fit here. A multiple of log(t) keeps one sign, and the effect of rec does")
print("not; and the effect of size falls by less than the paper's ratio of 0.24 imposes.")
save(bands.plot(), "3_shapes_of_the_paper.png")

step("4. Compare candidates, with some that can change sign")
candidates = {"size": ["1", "1 - t"], "rec": ["log(t)", ["1", "log(t)"], ["1", "t"]]}
print(model.compare_shapes(candidates, by="aic"))

step("5. Search for a changepoint")
change = model.find_changepoints("rec")
print(change.summary())
save(change.plot(), "5_changepoint.png")

step("6. Let BIC choose from the catalogue of shapes")
selection = model.select_shapes()
chosen = selection.results
print(selection.summary())

step("7. Check the chosen model")
bands = chosen.bands()
print(bands.table, end="\n\n")
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*chosen from the data")  # The notes say this too.
    print(compare({"constant": constant, "paper": paper, "selected": chosen}, by="aic"))
save(bands.plot(), "7_chosen_model.png")
save(chosen.plot_effect(hazard_ratio=True), "7_hazard_ratios.png")

step("8. Report effects and freedom from recurrence, with intervals that allow for the search")
patients = pd.DataFrame(
    {"size": 0, "rec": [0, 1], "grade": 1}, index=["receptor negative", "receptor positive"]
)
years = [365, 1826, 3652]
print(chosen.hazard_ratios(years), end="\n\n")
late = [chosen.hazard_ratios(3652, conditional=given).iloc[0] for given in (True, False)]
print("At 10 years, taking its shape as known would put the hazard ratio of size between")
print("{lower:.2f} and {upper:.2f}.".format(**late[0]), end=" ")
print("Allowing for the search, it is between {lower:.2f} and {upper:.2f}.\n".format(**late[1]))
print(chosen.contrast({"rec": 1}, {"rec": 0}, 1826, over="cohort"), end="\n\n")
print(chosen.predict_survival(patients, years).round(3))
save(chosen.plot_survival(patients), "8_survival.png")
chosen.report(output / "report.html", title="Recurrence in the Rotterdam breast cancer cohort")
print(f"Saved {output / 'report.html'}")
