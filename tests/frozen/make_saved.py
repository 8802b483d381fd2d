"""Save a small fit in the present format, with and without its rows, and what it gave.

Run it once for each new format, from the repository's root:
python -m tests.frozen.make_saved
"""

import json
from pathlib import Path

import numpy as np

from nphformula import TVPHReg, datasets
from nphformula.fitting.storage import FORMAT_VERSION

HERE = Path(__file__).parent
FORMULA = (
    "Surv(time, status) ~ karno:pspline(k=4) + center(age):step(0.5) + C(trt):I(1 - t^2)"
    " + prior + prior:bs(t, df=3) + np.log(diagtime):step(0.3, 0.5)"
    " + strata(celltype) + offset(age / 100)"
)
NEW = {"karno": 60, "age": 55, "trt": [1, 2], "prior": 10, "diagtime": 4, "celltype": "large"}


def figures(results, with_rows):
    found = {
        "fit": [*results.params, *results.bse, results.llf, results.llnull, results.r2()],
        "effect": results.effect([10, 100])[["coef", "se"]],
        "survival": results.predict_survival(NEW, [30, 200]),
        "rmst": results.rmst(NEW, 200),
    }
    if with_rows:
        found["residuals"] = results.martingale_residuals.iloc[:5]
        found["process"] = results.score_process()(0.5)
        found["refit"] = results.model.fit().params
    return {name: np.ravel(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    fitted = TVPHReg.from_formula(FORMULA, datasets.load("veteran")).fit()
    fitted.save(HERE / f"format{FORMAT_VERSION}_whole.pkl")
    fitted.save(HERE / f"format{FORMAT_VERSION}_bare.pkl", remove_data=True)
    text = json.dumps(figures(fitted, with_rows=True))
    (HERE / f"format{FORMAT_VERSION}.json").write_text(text + "\n")
