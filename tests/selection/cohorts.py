"""Small cohorts whose first effect changes, and a short way to model them."""

import numpy as np

from nphformula import TVPHReg, simulate


def cohort(n=120, tied=False):
    effects = {"x": lambda t: np.where(t <= 0.4, 1.5, -0.5), "y": 0.5}
    data = simulate(n, effects, ["binary", "normal"] if tied else "normal", censoring=0.2)
    if tied:
        data["time"] = np.ceil(data["time"].rank() / 5)
    rows = np.arange(n)
    return data.assign(g=np.array(["a", "b", "c"])[rows % 3], half=rows % 2, site=rows // 3)


def model(terms, data, **options):
    return TVPHReg.from_formula(f"Surv(time, status) ~ {terms}", data, **options)


def fit(terms, data, **options):
    return model(terms, data, **options).fit()
