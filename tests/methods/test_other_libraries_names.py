"""A name from another library gets our spelling, and that spelling works."""

import re

import pytest
from support import block, close, sample

from cpca import ConstrainedPCA, ReducedRankRegression, cpca, dcdd, gmanova

DATA = sample(rows=60)
HABITS = [
    "loadings",
    "scores",
    "t_test",
    "f_test",
    "aic",
    "bse",
    "explained_variance_ratio_",
    "eigenvalues_",
    "row_coordinates",
]
OBJECTS = {
    "gmanova": lambda: gmanova("y ~ g | trend(1)", DATA).fit(),
    "hypothesis": lambda: OBJECTS["gmanova"]().hypothesis("g"),
    "dcdd": lambda: dcdd(["y ~ g", "y ~ x"], DATA, ranks=1).fit(seed=1),
    "transformer": lambda: ConstrainedPCA("g").fit(block(DATA), DATA[["g"]]),
    "regressor": lambda: ReducedRankRegression().fit(DATA[["x", "z"]], block(DATA)),
}
# What the messages' placeholders stand for.
NAMES = {"cpca": cpca, "data": DATA, "formula": "y ~ g", "term": "g", "X": block(DATA)}
CODE = re.compile(r"\b[Uu]se ((?:\w+(?:\([^()]*\))?\.(?=\w))*\w+(?:\([^()]*\))?)")


@pytest.mark.parametrize("kind", OBJECTS)
def test_the_spelling_that_a_message_gives_runs(kind):
    thing = OBJECTS[kind]()
    for habit in (habit for habit in HABITS if not hasattr(thing, habit)):
        with pytest.raises(AttributeError) as caught:
            getattr(thing, habit)
        message = str(caught.value)
        if "see its params" in message:
            continue
        code = CODE.search(message)[1].replace("responses ~ design", "y ~ g")
        code = code if code.startswith("cpca(") else f"thing.{code}"
        assert eval(code, NAMES | {"thing": thing}) is not None


def test_the_transformers_loadings_are_those_of_cpca():
    fitted = OBJECTS["transformer"]()
    close(
        fitted.components_.T * fitted.explained_variance_**0.5,
        cpca("y ~ g", DATA).fit().components(2).loadings,
    )
