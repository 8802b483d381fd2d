import numpy as np
import pandas as pd
import pytest

from nphformula import TVPHReg, datasets, simulate

from .names import LEVELS, NAMES


@pytest.fixture(scope="package")
def paper():
    formula = "Surv(time, status) ~ size:step(0.2, 0.24) + rec:log(t) + grade"
    return TVPHReg.from_formula(formula, datasets.load("breast_cancer")).fit()


@pytest.fixture(scope="package")
def constant(paper):
    return paper.model.with_shapes({"size": "1", "rec": "1"}).fit()


@pytest.fixture(scope="package")
def awkward_data():
    data = simulate(300, dict.fromkeys(NAMES, 0.2), censoring=0.2)
    return data.assign(g=pd.Categorical(np.resize(LEVELS, len(data)), LEVELS))


@pytest.fixture(scope="package")
def awkward(awkward_data):
    """A model whose every name means something in some markup."""
    first, *others = (f"`{name}`" for name in NAMES)
    formula = f"Surv(time, status) ~ {first}:step(0.5) + {' + '.join(others)} + g"
    return TVPHReg.from_formula(formula, awkward_data).fit()
