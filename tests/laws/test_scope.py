"""Law 11: a formula gives one answer wherever the call stands."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import CASES, NAMES, table
from support import close

from cpca import CPCAError, CPCAWarning, cpca

pytestmark = pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")

# Each makes the call `entry(*arguments, **options)` where `own` is the right variable.
PLACES = {
    "notebook": "own = right\nmodel = CALL",
    "function": "def f(own):\n return CALL\nmodel = f(right)",
    "list comprehension": "def f(own):\n return [CALL for _ in 'a'][0]\nmodel = f(right)",
    "generator": "def f(own):\n return next(CALL for _ in 'a')\nmodel = f(right)",
    "nested comprehension": (
        "def f(own):\n return {k: [CALL for _ in k] for k in 'a'}['a'][0]\nmodel = f(right)"
    ),
    "loop variable": "model = [CALL for own in [right]][0]",
    "lambda": "def f(own):\n return list(map(lambda _: CALL, 'a'))[0]\nmodel = f(right)",
    "inner function": "def f(own):\n def g():\n  return CALL\n return g()\nmodel = f(right)",
    "method": "class A:\n def f(self, own):\n  return [CALL for _ in 'a']\nmodel = A().f(right)[0]",
    "caller": "own = right\ndef g():\n return CALL\ndef f(own):\n return g()\nmodel = f(0)",
}


@pytest.mark.parametrize("name", CASES)
def test_a_formula_gives_one_answer_wherever_it_stands(name):
    case = CASES[name]
    data = table(0)
    case = case.but(right=f"{case.right} + np.sqrt(own)")
    if case.described and case.entry.__name__ != "gmanova":
        case = case.but(bar=f"{case.bar} + np.log(t + 1)")
    arguments, options = case.call(data)
    names = NAMES | {"np": np}
    explicit = case.entry(*arguments, **options, context=names | {"own": data.w})
    expected = repr(explicit.fit(**case.fit))
    names |= {"entry": case.entry, "arguments": arguments, "options": options, "right": data.w}
    # Every case stands in the places that failed once, and the first in all of them.
    for place in PLACES if name == "cpca" else ["list comprehension"]:
        notebook = names | {"own": data.w[::-1].to_numpy()}  # a stale global
        exec(PLACES[place].replace("CALL", "entry(*arguments, **options)"), notebook)
        assert repr(notebook["model"].fit(**case.fit)) == expected, place


def test_numpy_works_right_of_the_bar(growth):
    res = cpca("distance ~ sex | trend(1, at=np.log([1, 2, 4, 8]))", growth).fit()
    close(res.fittedvalues, cpca("distance ~ sex | trend(1)", growth).fit().fittedvalues)


def test_a_pool_sees_the_variables_of_the_function_that_waits(df, monkeypatch):
    monkeypatch.setitem(globals(), "own", df.z)

    def fits(own):
        with ThreadPoolExecutor(1) as pool:
            return list(pool.map(lambda formula: cpca(formula, df).fit(), ["y ~ own"]))

    assert fits(df.x)[0].rsquared == cpca("y ~ x", df).fit().rsquared


def later(own, data):
    return lambda: cpca("y ~ own", data)


def test_a_global_never_stands_in_for_a_variable_that_is_gone(df, monkeypatch):
    monkeypatch.setitem(globals(), "own", df.z)
    with pytest.warns(CPCAWarning, match="context="), pytest.raises(CPCAError, match="'own'"):
        later(df.x, df)()
