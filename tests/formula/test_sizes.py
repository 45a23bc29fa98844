"""What is over a limit is refused before it is built, and what is within it is accepted."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula

from cpca import CPCAError, cpca
from cpca.linalg.memory import memory_limit

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(1100, 11)), columns=[*"abcdefghij", "y"])


@pytest.mark.parametrize("term", ["bs(a, df=10001)", "cr(a, 10001)", "poly(a, 10001)"])
def test_a_spline_over_the_column_limit_is_not_built(term):
    tracemalloc.start()
    with pytest.raises(CPCAError, match="10,001 columns"):
        cpca(f"y ~ {term}", DATA)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # the design would take 88 MB


@pytest.mark.parametrize(
    ("design", "terms"), [("(a+b+c+d+e+f+g)**6", 126), (".**8", 1012), ("(a + b)**40", 3)]
)
def test_a_power_within_the_limits_is_accepted(design, terms):
    assert len(cpca(f"y ~ {design}", DATA).fit().params) == terms + 1


@pytest.mark.parametrize("design", ["(d + b + a:c + e)**3", "((c + a)**2 + b + d)^2"])
def test_a_power_has_the_terms_of_formulaic_in_its_order(design):
    found = cpca(f"y ~ {design}", DATA).fit().params.index[1:].tolist()
    assert found == [str(term) for term in Formula(design)][1:]


@pytest.mark.parametrize(
    ("group", "files"),
    [
        ("0::/", {"memory.max": "1000"}),
        ("0::/job/step", {"job/memory.max": "1000", "job/step/memory.max": "max"}),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "1000"}),
    ],
)
def test_the_memory_limit_is_the_containers(group, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": group, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory_limit(tmp_path) == 1000
