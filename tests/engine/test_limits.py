"""The table of what is not offered is what the results obey."""

import dask.dataframe as dd
import numpy as np
import pytest
from scipy import sparse
from support import block

from cpca import CPCAError, ca, cpca, mca, serial
from cpca.engine.limits import LIMITS, Offer, Trait

CALLS = {
    Offer.PARTITION: lambda res: res.anova(),
    Offer.MULTIVARIATE_TEST: lambda res: res.mv_test(),
    Offer.PERMUTATION: lambda res: res.permutation_test(),
    Offer.BOOTSTRAP: lambda res: res.components(1).bootstrap(),
    Offer.CROSS_VALIDATION: lambda res: res.cross_validate(),
    Offer.INFLUENCE: lambda res: res.influence(),
    Offer.TERM_BY_TERM: lambda res: res.vif(),
    Offer.ROWS_IN_MEMORY: lambda res: res.fittedvalues,
    Offer.PREDICTION: lambda res: res.predict({"x": [0]}),
    Offer.NEW_ROWS: lambda res: res.components(1).transform({"x": [0]}),
}
FITS = {
    Trait.DASK: lambda d: cpca("y ~ x", dd.from_pandas(d, 2)).fit(),
    Trait.ITERATED: lambda d: cpca("y ~ x", d).fit(robust="huber"),
    Trait.CONSTRAINED: lambda d: cpca("y ~ equal(0, 1)", d).fit(),
    Trait.FULL_METRIC: lambda d: cpca("y ~ x", d, row_metric=np.eye(40) + 1).fit(),
    Trait.SERIAL_METRIC: lambda d: cpca("y ~ x", d, row_metric=serial(0.3)).fit(),
    Trait.NO_DESIGN: lambda d: cpca("y ~ 0", d, center=False).fit(),
    Trait.OWN_DESIGNS: lambda d: mca("g + h ~ 1", d, row_designs={"g": "x"}).fit(),
}


def test_every_trait_and_offer_has_a_line():
    assert {limit.trait for limit in LIMITS} == set(Trait)
    assert set().union(*(limit.rules_out for limit in LIMITS)) == set(Offer)


@pytest.mark.parametrize(
    "limit", [x for x in LIMITS if x.trait in FITS], ids=lambda x: x.trait.name
)
def test_a_refusal_gives_the_tables_reason(limit, df):
    res = FITS[limit.trait](df)
    for offer in limit.rules_out & set(CALLS):
        with pytest.raises(CPCAError) as refusal:
            CALLS[offer](res)
        assert limit.reason.format(side="rows") in str(refusal.value)


def test_limits_on_iteration_parts_and_p_values(df):
    with pytest.raises(CPCAError, match="dense responses"):
        cpca("Z ~ x", df, context={"Z": sparse.csr_array(block(df))}).fit(robust="huber")
    with pytest.raises(CPCAError, match="serial metric"):
        cpca("y ~ x", df, row_metric=serial(0.3)).fit(robust="huber")
    derived = cpca("y ~ x", df).fit().rao().components(1)
    for call in (derived.bootstrap, lambda: derived.transform(df)):
        with pytest.raises(CPCAError, match="derived from the data"):
            call()
    summary = str(ca("np.abs(y) ~ x", df).fit().summary())
    assert "F has no p-value where the data are counts: use summary(permutations=999)." in summary
