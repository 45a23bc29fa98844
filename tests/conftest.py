import matplotlib
import pytest
from support import sample

from cpca import datasets

matplotlib.use("Agg")


@pytest.fixture
def df():
    return sample()


@pytest.fixture
def dune():
    return datasets.load("dune")


@pytest.fixture
def growth():
    return datasets.load("growth")


@pytest.fixture
def doubs():
    return datasets.load("doubs")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
