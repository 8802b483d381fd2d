"""From a trial's data to its report, as a Word file. This needs the extra `docx`."""

from pathlib import Path

from nphformula import TVPHReg, datasets, survfit, write_report

colon = datasets.load("colon").query("rx != 'Lev'").assign(years=lambda d: d["time"] / 365.25)
colon["rx"] = colon["rx"].astype("category").cat.set_categories(["Obs", "Lev+5FU"])
labels = {"rx": ("Treatment", {"Obs": "Observation"}), "years": "Years since randomisation"}
labels |= {"sex": ("Sex", {0: "Female", 1: "Male"}), "age": "Age (years)"}
labels |= {"obstruct": ("Obstruction", {0: "No", 1: "Yes"})}

curves = survfit("Surv(years, status) ~ rx", colon)
model = TVPHReg.from_formula("Surv(years, status) ~ rx", colon, time_scale="time")
by_period = model.with_shapes({"rx": "step([1.5])"}).fit()
sections = {
    "Overall survival": curves.plot(times=[0, 2, 4, 6, 8], pvalue=True, labels=labels),
    "Primary test": curves.test(labels=labels),
    "Restricted mean survival": curves.contrast("Lev+5FU", "Obs", times=5, labels=labels),
    "Hazard ratio by period": by_period.regression_table(labels=labels),
    "Subgroups": model.subgroups("rx", by=["sex", "age", "obstruct"], labels=labels).plot(),
}
Path("output").mkdir(exist_ok=True)
write_report("output/trial.docx", sections, title="Levamisole and fluorouracil in colon cancer")
print(sections["Hazard ratio by period"], "\n\nSaved output/trial.docx")
