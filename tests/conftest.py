import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings

from nphformula import TVPHReg, datasets, simulate

from .names import LEVELS, NAMES

matplotlib.use("agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate, Phase.shrink],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def breast_cancer():
    return datasets.load("breast_cancer")


@pytest.fixture
def gbsg():
    return datasets.load("gbsg")


@pytest.fixture
def veteran():
    return datasets.load("veteran")


@pytest.fixture(scope="session")
def paper():
    formula = "Surv(time, status) ~ size:step(0.2, 0.24) + rec:log(t) + grade"
    return TVPHReg.from_formula(formula, datasets.load("breast_cancer")).fit()


@pytest.fixture(scope="session")
def constant(paper):
    return paper.model.with_shapes({"size": "1", "rec": "1"}).fit()


@pytest.fixture(scope="session")
def awkward_data():
    data = simulate(300, dict.fromkeys(NAMES, 0.2), censoring=0.2)
    return data.assign(g=pd.Categorical(np.resize(LEVELS, len(data)), LEVELS))


@pytest.fixture(scope="session")
def awkward(awkward_data):
    """A model whose every name means something in some markup."""
    first, *others = (f"`{name}`" for name in NAMES)
    formula = f"Surv(time, status) ~ {first}:step(0.5) + {' + '.join(others)} + g"
    return TVPHReg.from_formula(formula, awkward_data).fit()
