import matplotlib
import pytest
from hypothesis import HealthCheck, Phase, settings

from nphformula import datasets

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
