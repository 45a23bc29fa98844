"""A new kind of fit cannot take a fast route by default, and `hasattr` tells the truth."""

import pytest

import cpca as cp
from cpca.engine import routes
from cpca.engine.limits import Trait

ROUTES = {name: value for name, value in vars(routes).items() if isinstance(value, routes.Route)}


@pytest.mark.parametrize("name", ROUTES)
def test_every_trait_is_accepted_or_refused(name):
    route = ROUTES[name]
    assert route.accepts | route.refuses == set(Trait)
    assert not route.accepts & route.refuses


def test_a_route_refuses_a_trait_that_it_has_not_met():
    assert len(ROUTES) >= 3
    for route in ROUTES.values():
        assert route.takes(set())
        assert not route.takes({"a new trait"})


@pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")
def test_a_table_that_a_method_lacks_is_no_attribute(df):
    df[["y1", "y2", "y3"]] = df[["y1", "y2", "y3"]].abs().round() + 1
    left = "y1 + y2 + y3"
    fits = [entry(f"{left} ~ x + z", df).fit() for entry in (cp.dbrda, cp.mca, cp.ca)]
    dimensions = cp.dcdd([f"{left} ~ x", f"{left} ~ z"], df, ranks=1).fit(seed=0)
    lacking = [*(fit.components(1) for fit in fits), dimensions.components(0)]
    assert [hasattr(components, "params") for components in lacking] == [False] * 4
    for thing in (*fits, *lacking, dimensions):
        assert {hasattr(thing, name) for name in dir(thing)} <= {True, False}
