"""A factor of many levels, absorbed, against the plain route with a column for each level."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import close

from cpca import CPCAError, ca, cpca
from cpca.engine import absorbed_side
from cpca.formula.designs import materialise


def visits(subjects=70, seed=0, width=3):
    rng = np.random.default_rng(seed)
    s, visit = np.divmod(np.arange(4 * subjects), 4)
    d = pd.DataFrame({"s": s, "visit": np.array(list("abcd"))[visit], "x": rng.normal(size=len(s))})
    d["group"], d["age"] = np.array(["u", "v"])[s % 2], rng.normal(1e4, 9, subjects)[s]
    d["clinic"], d["w"], d["n"] = (
        s // 2 % 4,
        rng.uniform(0.3, 3, len(s)),
        rng.integers(1, 3, len(s)),
    )
    d["day"], d["a"], d["b"] = visit**2, visit // 2 > 0, visit % 2 > 0
    d["subject"] = pd.Categorical(s)
    y = (
        rng.normal(size=(len(s), width))
        + rng.normal(size=(subjects, width))[s]
        + d[["x"]].to_numpy() / 9
    )
    return d.join(pd.DataFrame(y + 50).add_prefix("y")).sample(frac=0.85, random_state=seed)


def answers(res, d):
    draws = {"permutations": 29, "seed": 1}
    calls = {f"anova {typ}": lambda typ=typ: res.anova(typ) for typ in (1, 2, 3, "simultaneous")}
    for name in ("params", "fittedvalues", "resid", "rsquared", "rsquared_adj"):
        calls[name] = lambda name=name: getattr(res, name)
    for name in ("scores", "loadings", "g_weights", "g_loadings", "wa_scores"):
        for rows in (None, "Residual", "Total", "x"):
            calls[name, rows] = lambda n=name, r=rows: getattr(res.components(2, r), n)
    calls |= {
        "summary": lambda: str(res.summary()),
        "effects": lambda: res.effect_table(),
        "means": lambda: res.means("visit"),
        "predict": lambda: res.predict(d[:5]),
        "transform": lambda: res.components(1, "Residual").transform(d[:5]),
        "influence": lambda: res.influence(),
        "vif": lambda: res.vif(),
        "commonality": lambda: res.commonality("x", "visit"),
        "terms": lambda: res.permutation_test(**draws),
        "null": lambda: list(res.permutation_test(typ=2, **draws).attrs["null"].values())[0],
        "strata": lambda: res.permutation_test(typ=3, strata="s", **draws),
        "other strata": lambda: res.permutation_test(strata="visit", **draws),
        "components": lambda: res.permutation_test("component", **draws),
        "unequal": lambda: res.permutation_test(equal_var=False, **draws),
        "selection": lambda: res.forward_select(alpha=0.9, **draws),
        "bootstrap": lambda: res.components(1).bootstrap(5, seed=1, clusters="s").se,
        "bootstrap 3": lambda: res.components(1, "x", typ=3).bootstrap(3, seed=1, clusters="s").se,
        "folds": lambda: res.cross_validate(1, folds=2, seed=1, clusters="s"),
    }
    found = {}
    for name, call in calls.items():
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                found[name] = call()
            except (CPCAError, AttributeError) as error:
                found[name] = str(error)
        found[name, "warnings"] = str([str(one.message) for one in said])
    return found


@pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")
@pytest.mark.parametrize(
    "right, options",
    [
        ("x + visit + Condition(subject)", {}),
        ("x + visit + Condition(group + subject) | trend(1)", {"weights": "w"}),
        ("x + group * visit + age + Condition(subject)", {"freq_weights": "n", "scale": True}),
        ("group + x + subject + visit | trend(1)", {"weights": "w"}),
        ("x + subject + visit | trend(1)", {"center": False}),
        ("0 + subject + x + visit", {}),
        ("0 + visit + subject + x", {"center": False}),
        ("x + group * visit + age + Error(subject)", {}),
        ("x + group * visit + Error(clinic/subject) | trend(1)", {"weights": "w"}),
        ("x + group + Error(subject + visit)", {"freq_weights": "n"}),
        ("x + visit + group * a + Error(subject/(a + b))", {"weights": "w"}),
        ("x + visit + a + Error(clinic + subject/a + visit)", {}),
        ("x + group * day + visit + Error(subject/day)", {"freq_weights": "n"}),
        ("x + visit + Condition(subject)", {"method": ca}),
        ("x + visit + group + Error(subject)", {"sparse": True}),
    ],
)
@pytest.mark.slow
def test_every_answer_is_that_of_the_plain_route(right, options, monkeypatch):
    d, options, found = visits(), dict(options), []
    method, Z = options.pop("method", cpca), sparse.csr_array(d.filter(like="y").to_numpy() - 50)
    left = "Z" if options.pop("sparse", False) else "y"
    for fewest in (10_000, 20):
        monkeypatch.setattr(absorbed_side, "FEWEST_LEVELS", fewest)
        res = method(f"{left} ~ {right}", d, context={"Z": Z}, **options).fit()
        assert bool(res._analysis.rows.basis.bulks) == (fewest == 20)
        found.append(answers(res, d))
    for (name, plain), absorbed in zip(found[0].items(), found[1].values(), strict=True):
        if isinstance(plain, str) or isinstance(absorbed, str):
            assert str(absorbed) == str(plain), name
        else:
            pair = (pd.DataFrame([t] if np.ndim(t) == 0 else t) for t in (absorbed, plain))
            pd.testing.assert_frame_equal(*pair, rtol=1e-8, atol=1e-9, obj=str(name))


@pytest.mark.parametrize(
    "right", ["x + subject + visit", "0 + subject + visit", "0 + visit + subject"]
)
def test_spliced_indicators_are_those_of_formulaic(right, monkeypatch):
    d, designs = visits(700), []
    for has_indicators in (materialise.has_indicators, lambda *_: False):
        monkeypatch.setattr(materialise, "has_indicators", has_indicators)
        designs.append(cpca(f"y ~ {right}", d)._problem.G)
    ours, theirs = designs
    assert (ours.names, ours.terms) == (theirs.names, theirs.terms)
    assert abs(ours.matrix - theirs.matrix).max() == 0
    assert abs(ours.sum_coded() - theirs.sum_coded()).max() == 0


def test_more_subjects_than_there_could_be_columns():
    d = visits(12_000)
    within = d.filter(regex="^(y|x)") - d.filter(regex="^(y|x)").groupby(d.s).transform("mean")
    explained = np.sum((within.x @ within.filter(like="y")) ** 2) / (within.x @ within.x)
    residual = np.sum(within.filter(like="y").to_numpy() ** 2) - explained
    for right in ("x + Condition(subject)", "subject + x", "x + Error(subject)"):
        res = cpca(f"y ~ {right}", d).fit()
        table = res.anova().droplevel("cols")
        close(table.loc[["x", "Residual"], "sum_sq"], [explained, residual])
        assert table.loc["Residual", "df_rows"] == len(d) - d.s.nunique() - 1
        assert "Residual" in str(res.summary())
        one = res.components(1, "x")
        close(one.ss, explained)
        if "(" in right:
            assert res.permutation_test(permutations=19, seed=0)["PR(>F)"].item() == 0.05
    with pytest.raises(CPCAError, match="limit of 10,000"):
        cpca("y ~ x + Condition(subject)", d).fit().vif()
