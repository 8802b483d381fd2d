"""Fit time-varying effects to the Rotterdam breast cancer cohort, and see whether they fit."""

from pathlib import Path

from nphformula import TVPHReg, datasets

data = datasets.load("breast_cancer")
formula = "Surv(time, status) ~ size:step(0.2, 0.24) + rec:log(t) + grade"
results = TVPHReg.from_formula(formula, data).fit()
bands = results.bands()
print(results.summary(), bands.table, sep="\n\n")

path = Path("output/breast_cancer.png")
path.parent.mkdir(exist_ok=True)
bands.plot().savefig(path, dpi=150)
print(f"\nSaved the plot of the bands to {path}")
