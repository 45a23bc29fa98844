"""The classical multivariate tests."""

import pytest
from support import close

from cpca import CPCAError, cpca


def test_multivariate_tests_ignore_the_responses_units(df):
    extreme = df.assign(y1=df.y1 * 1e6, y2=df.y2 / 1e6)
    close(cpca("y ~ g", extreme).fit().mv_test(), cpca("y ~ g", df).fit().mv_test())


def test_mv_test_on_singular_and_dependent_responses(df, dune):
    with pytest.raises(CPCAError, match="singular"):
        cpca("species ~ A1", dune).fit().mv_test()
    close(cpca("y + {y1 + y2} ~ g", df).fit().mv_test(), cpca("y ~ g", df).fit().mv_test(), 1e-8)
    close(
        cpca("y ~ g | trend(1)", df, col_metric="residual").fit().mv_test(),
        cpca("y ~ g | trend(1)", df).fit().mv_test(),
    )
