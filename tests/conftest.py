import os

import matplotlib
import pytest
from hypothesis import HealthCheck, Phase, settings
from laws.remedies import Watch
from support import sample

from cpca import datasets
from cpca.engine import absorbed_side

matplotlib.use("Agg")

# An example is a whole analysis, and shrinking its seed would tell nothing.
EVERY_PROFILE = {
    "derandomize": True,
    "deadline": None,
    "database": None,
    "phases": [Phase.explicit, Phase.generate],
    "suppress_health_check": list(HealthCheck),
}
settings.register_profile("quick", max_examples=1, **EVERY_PROFILE)
settings.register_profile("long", max_examples=5, **EVERY_PROFILE)
settings.load_profile("quick")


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


@pytest.fixture(autouse=True)
def law_of_remedies():
    with pytest.MonkeyPatch.context() as patch:
        watch = Watch(patch)
        yield watch
    assert not watch.breaches()


def pytest_configure(config):
    """Workers inherit these. With threads of their own, they would only fight over the cores."""
    if config.getoption("numprocesses", None):
        for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.setdefault(variable, "1")


def pytest_addoption(parser):
    parser.addoption("--absorb", action="store_true", help="absorb factors of however few levels")
    parser.addoption("--rounds", type=int, default=1, help="how many seeds each law is tried with")


def pytest_generate_tests(metafunc):
    if "round_of_seeds" in metafunc.fixturenames:
        metafunc.parametrize("round_of_seeds", range(metafunc.config.getoption("--rounds")))


@pytest.fixture(autouse=True, scope="session")
def absorb_small_factors(request):
    """So that every test can be held against that route too."""
    if request.config.getoption("--absorb"):
        absorbed_side.FEWEST_LEVELS = 1
