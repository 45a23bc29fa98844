"""The example data."""

import re

import pytest

from cpca import datasets


@pytest.mark.parametrize("name", datasets.names())
def test_each_data_set_loads_and_has_its_credit(name):
    assert len(datasets.load(name)) > 5
    assert re.search(r"\(19\d\d\)", datasets.credit(name)) and re.search(
        "GPL|licence", datasets.credit(name)
    )
