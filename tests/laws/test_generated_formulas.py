"""Generated formulas against formulaic's own design matrix and least squares."""

import formulaic
import numpy as np
import pytest
from cases import BLOCKS, table
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close

from cpca import cpca

pytestmark = pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")

TRANSFORMS = [
    "{}", "center({})", "scale({})", "standardize({})", "poly({}, 2)", "bs({}, df=4)",
    "cr({}, df=3, constraints='center')", "np.exp({})", "I({}**2)", "I(scale({})**3)",
    "scale(np.exp({}))", "I({0} - {0}.mean())", "poly(center({}), 2)",
]  # fmt: skip
CONTRASTS = ["{}", "C({})", "C({}, contr.sum)", "C({}, contr.helmert)", "C({}, contr.poly)"]


@st.composite
def designs(draw):
    """The conditions and the model terms. Each variable has one spelling."""
    spelt = {name: draw(st.sampled_from(TRANSFORMS)).format(name) for name in "xzv"}
    spelt |= {name: draw(st.sampled_from(CONTRASTS)).format(name) for name in "gh"}
    names = draw(st.permutations(list(spelt)))[: draw(st.integers(1, 5))]
    cut = draw(st.integers(0, min(2, len(names) - 1)))
    conditions, model = ([spelt[n] for n in part] for part in (names[:cut], names[cut:]))
    if len(model) > 1:
        operator = draw(st.sampled_from(["+", "*", ":", "/"]))
        model = [f"{model[0]} {operator} {model[1]}", *model[2:]]
    return conditions, model, names


def residual_ss(design, responses, weights):
    root = np.sqrt(weights)[:, None]
    units = np.linalg.norm(design, axis=0)
    fit = np.linalg.lstsq(design / units * root, responses * root, rcond=1e-10)[0]
    return np.sum(((responses - design / units @ fit) * root) ** 2), design / units @ fit


@settings(max_examples=settings().max_examples * 150)
@given(
    designs(),
    st.integers(0, 20),
    st.sets(st.tuples(st.integers(0, 59), st.sampled_from([*"xzvghw", "y1", "y4"])), max_size=4),
    st.sets(st.sampled_from(["weights", "freq_weights"])),
    st.sampled_from(["y", "scale(y)", "center(y1) + center(y4) + scale(y2)"]),
)
def test_a_formula_means_what_formulaic_and_least_squares_say(design, seed, gaps, weighted, left):
    conditions, model, names = design
    d = table(seed)
    for row, name in gaps:
        d.loc[d.index[row], name] = np.nan
    options = {name: name[0] for name in weighted}
    right = " + ".join([*model, *(f"Condition({term})" for term in conditions)])
    res = cpca(f"{left} ~ {right}", d, context={}, **options).fit()

    complete = d.dropna(subset=[*names, *BLOCKS["y"], *options.values()])
    rows = complete.loc[complete.index.repeat(complete.f if "f" in options.values() else 1)]
    rows = rows.reset_index()
    weights = (rows.w / rows.w.mean()).to_numpy() if "weights" in weighted else np.ones(len(rows))
    responses = rows[BLOCKS["y"]]
    if left == "scale(y)":
        responses = (responses - responses.mean()) / responses.std()
    elif left != "y":
        responses = formulaic.model_matrix(f"0 + {left}", rows)
    responses = np.asarray(responses, float)
    full = formulaic.model_matrix(" + ".join([*conditions, *model]), rows)
    reduced = formulaic.model_matrix(" + ".join(["1", *conditions]), rows)
    (left_by_all, fitted), (left_by_conditions, _), (total, _) = (
        residual_ss(np.asarray(g, float), responses, weights)
        for g in (full, reduced, np.ones((len(rows), 1)))
    )

    assert res.nobs == len(rows)
    close(res.total_ss, total, 1e-8)
    close(res.part("Residual").ss, left_by_all, 1e-7)
    close(res.rsquared + 1, (left_by_conditions - left_by_all) / total + 1, 1e-7)
    close(res.fittedvalues.loc[rows.row], fitted, 1e-6)
    assert (
        res.part("Residual").df
        == (len(rows) - np.linalg.matrix_rank(full / full.abs().max())) * responses.shape[1]
    )
    assert sorted(res.params.index) == sorted(full.columns)
    # The coefficients of formulaic's own columns, which shows each transform's state.
    close(np.asarray(full, float) @ res.params.loc[full.columns].to_numpy(), fitted, 1e-6)
    if ".mean()" not in right:
        close(res.predict(complete.iloc[3:6]), res.fittedvalues.iloc[3:6], 1e-7)
