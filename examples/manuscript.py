"""From a trial's data to a manuscript's table and three figures."""

from pathlib import Path

from nphformula import TVPHReg, datasets

Path("output").mkdir(exist_ok=True)
data = datasets.load("gbsg")
data = data.assign(years=data["rfstime"] / 365.25, arm=data["hormon"].map({0: "no", 1: "yes"}))
formula = "Surv(years, status) ~ arm*C(grade) + bs(age, df=4) + size + nodes"
results = TVPHReg.from_formula(formula, data).fit()
labels = {"arm": "Tamoxifen", "grade": "Grade", "age": "Age (years)", "size": "Size (mm)"}
labels |= {"nodes": "Positive nodes", "years": "Years since surgery"}

table = results.regression_table(labels=labels, per={"size": 10})
results.plot_forest(labels=labels, per={"size": 10}).savefig("output/forest.png", dpi=200)
results.plot_term("age", labels=labels).savefig("output/age.png", dpi=200)
results.plot_observed(by="arm", labels=labels).savefig("output/observed.png", dpi=200)

print(table, end="\n\n")
for name in ("forest", "age", "observed"):
    print(f"Saved output/{name}.png")
