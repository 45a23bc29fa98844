"""Doing what a message says works, in the call that gave the message.

`remedies.py` holds every message of every test to the arguments that can be given. Here the advice
is followed, and the same mistakes are made with every method, since they share their messages.
"""

import ast
import re
import warnings
from contextlib import suppress
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from laws.remedies import out_of_reach
from scipy.spatial.distance import pdist, squareform
from support import close, sample

import cpca as cp
from cpca import CPCAError, CPCAWarning, cpca, datasets


def said_by(call):
    with pytest.raises((CPCAError, CPCAWarning)) as caught:
        call()
    return str(caught.value)


def advised(message, name):
    """The last value that the message writes out for an argument."""
    values = re.findall(rf"(?<!\w){name}=('[^']*'|\[[^]]*\]|\{{[^}}]*\}}|[\w.]*\w)", message)
    assert values, f"There is no {name}= in: {message}"
    return ast.literal_eval(values[-1])


def counts(seed=0):
    table = sample(seed)
    values = np.random.default_rng(seed).poisson(4, (40, 5)) + 1
    return table.assign(**{f"y{k + 1}": column for k, column in enumerate(values.T)})


def trials():
    """Two trials in each cell, by people who are numbered afresh in each group."""
    cells = pd.MultiIndex.from_product(
        [list("ab"), range(6), range(3), range(2)], names=["g", "id", "t", "trial"]
    )
    return cells.to_frame(index=False).assign(y=np.random.default_rng(0).normal(size=72))


def fitted(formula, data=None, **options):
    return cpca(formula, sample() if data is None else data, **options).fit()


def lazy_counts():
    values = np.random.default_rng(0).poisson(4, (40, 60)).astype(float)
    return cp.ca("Y ~ x + z", sample(), context={"Y": da.from_array(values, (40, 30))}).fit()


def noisy_few():
    spread = np.repeat([8, 1], [8, 52])[:, None]
    values = np.random.default_rng(0).normal(size=(60, 5)) * spread
    return pd.DataFrame(values).add_prefix("y").assign(g=np.repeat(["few", "many"], [8, 52]))


def distances():
    return squareform(pdist(counts().filter(like="y")))


def gappy():
    table = sample().drop(columns=["g", "h"]).assign(g=np.arange(40) % 3)
    for row in range(40):
        table.loc[row, f"y{row % 5 + 1}"] = np.nan
    return table


# For each: the argument that the message advises, and the call, which takes it by keyword.
ARGUMENTS = {
    "a gap in every row": ("missing", lambda **a: cpca("y ~ g", gappy(), **a)),
    "no complete answers": ("missing", lambda **a: cp.mca("y ~ 1", gappy() // 3, **a).fit()),
    "repeats in a cell": (
        "aggregate",
        lambda **a: fitted("y ~ g | t", trials().drop(columns="trial"), subject=["g", "id"], **a),
    ),
    "people numbered afresh": (
        "subject",
        lambda **a: fitted("y ~ g | t", trials().query("trial == 0"), **{"subject": "id", **a}),
    ),
    "constant response": (
        "center",
        lambda **a: fitted("y ~ g", sample().assign(y1=1.0), scale=True, **{"center": False, **a}),
    ),
    "no intercept": ("center", lambda **a: fitted("y ~ 0 + x", **a)),
    "type 3 away from the mean": (
        "typ",
        lambda **a: fitted("y ~ g * w").anova(**{"typ": 3, **a}),
    ),
    "seed alone": ("permutations", lambda **a: fitted("y ~ g").summary(seed=1, **a)),
    "no cap": ("cap", lambda **a: lazy_counts().forward_select(permutations=19, seed=0, **a)),
    "shares": (
        "resample",
        lambda **a: (
            cp.ca("{y / 3} ~ g", counts())
            .fit()
            .components(1)
            .bootstrap(20, seed=0, **{"resample": "individuals", **a})
        ),
    ),
    "undeclared distances": (
        "distance",
        lambda **a: cp.dbrda("D ~ g", sample(), context={"D": distances()}, **a).fit(),
    ),
    "condensed distances": (
        "distance",
        lambda **a: cp.dbrda("D ~ g", sample(), context={"D": squareform(distances())}, **a).fit(),
    ),
    "negative abundances": ("distance", lambda **a: cp.dbrda("{y - 3} ~ g", sample(), **a).fit()),
    "too few rows": (
        "distance",
        lambda **a: cp.dbrda("y ~ 1", sample(rows=6), **{"distance": "mahalanobis", **a}).fit(),
    ),
    "unequal spread": (
        "equal_var",
        lambda **a: cp.permanova("y ~ g", noisy_few(), distance="euclidean", seed=0, **a),
    ),
    "wide comparison": (
        "permutations",
        lambda **a: fitted("y ~ g + x", sample(width=60)).compare(
            fitted("y ~ g", sample(width=60)), **a
        ),
    ),
}


@pytest.mark.parametrize("mistake", ARGUMENTS)
def test_the_advised_argument_works(mistake):
    name, call = ARGUMENTS[mistake]
    message = said_by(call)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert call(**{name: advised(message, name)}) is not None
    assert message not in [str(warning.message) for warning in caught]


# For each: a formula, the spelling that its message advises, and the formula written that way.
SPELLINGS = [
    ("y ~ g | x", "'| response'", "y ~ g | response"),
    ("clr(zeros) ~ g", "pseudocount=1)", "clr(zeros, pseudocount=1) ~ g"),
    ("y1 + g ~ x", "C(name)", "y1 + C(g) ~ x"),
    ("y ~ text", "C(text)", "y ~ C(text)"),
    ("y ~ . - text", ". - `name`", "y ~ . - text - `name`"),
    ("y ~ data$x", "write x", "y ~ x"),
]


@pytest.mark.filterwarnings("ignore:'.' took in 'w'")
@pytest.mark.parametrize(("formula", "advice", "mended"), SPELLINGS)
def test_the_advised_spelling_works(formula, advice, mended):
    data = sample().assign(
        text=["1,5", "2,5"] * 10 + ["3,5"] * 20, name=list(map("n{}".format, range(40)))
    )
    context = {"zeros": np.arange(120.0).reshape(40, 3) % 7}
    assert advice in said_by(partial(fitted, formula, data, context=context))
    assert fitted(mended, data, context=context).nobs == 40


FILES = {
    "keep": "y,g\n1,NA\n2,EU\n4,NA\n3,EU\n7,US\n5,US\n",
    "case": "y,g\n1,a\n2,A\n4,b\n3,b\n7,a\n5,b\n",
    "duplicates": "y,g,w,w\n1,a,1,2\n2,a,2,1\n4,b,3,1\n3,b,1,2\n",
    "skiprows": "y,g\n1,a\n2,a\ny,g\n4,b\n3,b\n",
    "dayfirst": "y,g\n1,01/02/2020\n2,01/02/2020\n4,02/01/2020\n3,02/01/2020\n",
}


@pytest.mark.parametrize("name", FILES)
def test_advice_on_a_file_is_followed_through_read_table(name, tmp_path):
    path = tmp_path / "study.csv"
    path.write_text(FILES[name])
    message = said_by(partial(fitted, "y ~ g", path))
    assert "read_table(path, " in message
    table = cp.read_table(path, **{name: advised(message.partition(" Do that")[0], name)})
    share = table.groupby("g", observed=True).y.transform("mean").var() / table.y.var()
    close(fitted("y ~ g", table).rsquared, share)


METHODS = {
    "cpca": cpca,
    "ca": cp.ca,
    "mca": cp.mca,
    "dbrda": cp.dbrda,
    "permanova": partial(cp.permanova, permutations=9),
    "gmanova": cp.gmanova,
    "preference": cp.preference,
    "cancorr": cp.cancorr,
    "pls": cp.pls,
    "latent": cp.latent,
    "dcdd": lambda formula, data, **options: cp.dcdd([formula], data, ranks=[1], **options),
    "gcca": lambda formula, data, **options: cp.gcca(formula.split("~"), data, **options),
}
MISTAKES = [
    ("y ~ g | x", counts, {}),
    ("y1 ~ g | trend(1, at=t)", counts, {}),
    ("y ~ 0 + x", counts, {}),
    ("y ~ x", lambda: counts().assign(x=["1,5", "2,5"] * 20), {}),
    ("y ~ x", lambda: counts().assign(y2=["1", "?"] * 20), {}),
    ("y ~ x", lambda: counts().assign(y2=1), {"scale": True}),
    ("y ~ x", lambda: counts().mask(np.eye(40, 10, 5, dtype=bool)), {"missing": "raise"}),
    ("y ~ x", counts, {"freq_weights": "w"}),
    ("y ~ x + Error(g)", counts, {}),
    ("clr({y - 1}) ~ x", counts, {}),
    ("D ~ x", counts, {"context": {"D": distances()}}),
    ("y ~ g | t", trials, {"subject": "id"}),
    ("y ~ g | t", lambda: trials().drop(columns="trial"), {"subject": ["g", "id"]}),
    ("y ~ x", lambda: None, {}),
]


@pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")
@pytest.mark.parametrize("method", METHODS)
def test_shared_messages_suit_every_method(method, law_of_remedies):
    for formula, data, options in MISTAKES:
        with suppress(CPCAError):
            METHODS[method](formula, data(), **options)
    assert len(law_of_remedies.made) >= 4
    assert not law_of_remedies.breaches()


def test_the_law_notices_an_argument_that_the_call_lacks():
    assert out_of_reach("Pass keep=['NA'].", {"events", "tr"}) == ["keep"]
    assert out_of_reach("Pass tr=2, or give read_table() keep=.", {"events", "tr"}) == []
    assert out_of_reach("'trend(at=t)' is unknown.", set()) == []


def test_the_advised_positions_of_unordered_categories_work():
    data = datasets.load("dune")[["Management", "Use"]].astype(str)
    assert "linear(Use, at=[1, 2, 3])" in said_by(lambda: cp.mca(". ~ 1 | linear(Use)", data))
    assert cp.mca(". ~ 1 | linear(Use, at=[1, 2, 3])", data).fit().nobs == 20
