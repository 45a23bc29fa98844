"""The laws, on every public table of every case. docs/conventions.md states them."""

import copy
import inspect
import pickle
import re
import warnings
import zlib
from functools import cache, partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import CASES, FEATURES, PAIRS, SUPPLIED_BY_LAWS, columns_table, table
from comparing import (
    Refused,
    as_numbers,
    by_labels,
    compare,
    equal,
    rescaled,
    rescaled_entries,
    up_to_sign,
)
from reading import read
from scipy import sparse

import cpca as cp
from cpca import CPCAError, CPCAWarning

pytestmark = pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")

BY_DESIGN_COLUMN = (
    r"\.(params|B|C|bse|tvalues|pvalues|conf_int|cov_params|estimate|vif|group_weights"
    r"|g_weights|g_loadings|g_partial_loadings|predictor_weights|split_half(:predictor)?|G)$"
)
# These average the responses as they were given, whatever the metric and the conditions.
OVER_RESPONSES = r"^\.(means|contrasts|planned_contrasts)"
# Their columns are pairs of a response and a limit, and a sign would swap the limits.
PREDICTED_LIMITS = r"get_prediction\.(conf_int|summary_frame)"
# In the metric of its own residuals a residual part has equal eigenvalues, and so no axes.
TIED = {"residual metric": ":Residual", "mca own theta": r"components\."}
# The REML likelihood holds the determinant of the design, and the sizes of the responses.
OF_REML = r"|^\.llf$"
TAKE_COVARIANCES = ("latent", "pls", "cancorr constrained", "path")
SEVERAL = (cp.pls_path, cp.gcca)  # whose blocks always include g


def takes(case, argument):
    return argument in inspect.signature(case.entry).parameters


def law(name, applies=lambda case: True):
    """For each case that it binds. One worker takes all of a case, and so reads it only once."""
    cases = []
    for key, case in CASES.items():
        marks = [pytest.mark.xdist_group(key)]
        if "tol" in case.fit:  # it iterates, in every bootstrap sample too
            marks.append(pytest.mark.slow)
        if name not in case.exempt and applies(case):
            cases.append(pytest.param(key, marks=marks))
    return pytest.mark.parametrize("name", cases)


@pytest.fixture
def seed(name, round_of_seeds):
    """It chooses the data, and among the codings and units that a law tries."""
    return zlib.crc32(name.encode()) + round_of_seeds


@cache
def baseline(name, seed, draws=True):
    return read(CASES[name].run(table(seed)), draws=draws)


def check(name, actual, expected, skip="$^", **how):
    compare(actual, expected, skip=f"{skip}|{TIED.get(name, '$^')}", **how)


def test_every_entry_point_and_option_is_in_the_table():
    exported = [getattr(cp, name) for name in cp.__all__]
    methods = [
        f for f in exported if inspect.isfunction(f) and "Model" in f.__annotations__["return"]
    ]
    assert set(methods) == {case.entry for case in CASES.values()}
    for method in methods:
        cases = [case for case in CASES.values() if case.entry is method]
        used = SUPPLIED_BY_LAWS.union(*(case.options for case in cases))
        assert set(inspect.signature(method).parameters) <= used, method.__name__
    fits = {key for case in CASES.values() for key in case.fit}
    models = [m for m in exported if inspect.isclass(m) and m.__name__.endswith("Model")]
    assert {key for m in models for key in inspect.signature(m.fit).parameters} - {"self"} <= fits
    assert len(models) == len(methods)


# 1. Order


@law("row order")
def test_the_order_of_rows_only_reorders(name, seed):
    shuffled = table(seed).sample(frac=1, random_state=seed)
    check(name, read(CASES[name].run(shuffled), draws=False), baseline(name, seed, False))


@law("variable order")
def test_the_order_of_variables_only_reorders(name, seed):
    case = CASES[name]
    shuffled = table(seed).sample(frac=1, axis=1, random_state=seed)
    if case.entry in (cp.pls, cp.cancorr, cp.latent, cp.pls_path, cp.gcca):
        case = case.but(right=" + ".join(reversed(case.right.split(" + "))))
    # The draws move the responses where they permute columns, or resample a table's cells.
    draws = case.entry is not cp.ca and not (case.entry is cp.mca and case.bar)
    actual = read(case.run(shuffled), draws=draws)
    # Where the two largest loadings tie, as they do with a design of two columns, signs are free.
    # The numbered columns of a constraint are one basis of many, taken in the responses' order.
    skip = r"conf_int|anova:split|\.h_|\.H$" if name == "mca constrained" else "conf_int"
    check(name, actual, baseline(name, seed, draws), match=up_to_sign, skip=skip)


@law("orientation", lambda case: case.block == "p")
def test_a_pair_written_the_other_way_round_only_changes_sign(name, seed):
    d = table(seed)
    label = PAIRS[seed % 6]
    turned = f"p.{label[4]}-{label[2]}"
    actual = read(CASES[name].run(d.assign(**{label: -d[label]}).rename(columns={label: turned})))
    match = rescaled(lambda a: by_labels(a, {label: -1}, (0, 1)))
    skip = r"guttman|lagrange|bootstrap\.(conf_int|cov)|correlations"
    skip += f"|{PREDICTED_LIMITS}|" + r"^\.(means|contrasts)"
    check(
        name,
        actual,
        baseline(name, seed),
        skip,
        match=match,
        rename=lambda x: x.replace(turned, label),
    )


# 2. Coding


@law("coding", lambda case: "g" in case.right.split() or case.entry in SEVERAL)
def test_levels_and_contrasts_change_only_the_design_columns(name, seed):
    case = CASES[name]
    d = table(seed)
    d["g"] = pd.Categorical(d.g, list("cab"))
    d["h"] = pd.Categorical(d.h, list("vu"))
    coded = f"C(g, contr.{('helmert', 'sum', 'poly')[seed % 3]})"
    if takes(case, "columns") and case.entry not in (cp.gmanova, cp.preference):
        case = case.but(right=" ".join(coded if w == "g" else w for w in case.right.split()))
    actual = read(case.run(d))
    skip = BY_DESIGN_COLUMN
    if case.is_mixed:  # each coefficient has its own df
        skip += OF_REML + "|df_resid"
    check(name, actual, baseline(name, seed), skip, rename=lambda x: x.replace(coded, "g"))


# 3. Units


@law("predictor units")
def test_a_predictors_units_never_matter(name, seed):
    d = table(seed)
    units = {"x": 10.0 ** (9 - seed % 5), "z": 10.0 ** (seed % 7 - 11)}
    actual = read(CASES[name].run(d.assign(**{k: d[k] * unit for k, unit in units.items()})))
    # A latent model's loadings and errors are in the variables' units, and alpha is their length.
    skip = r"alpha|feasible|svd_form|cov_params" if name.startswith(("latent", "gmanova")) else "$^"
    # Its largest loading is made positive, and the units decide which that is.
    match = rescaled_entries(units, free_signs=name.startswith("latent"))
    if CASES[name].is_mixed:
        skip += OF_REML
    check(name, actual, baseline(name, seed), skip, match=match)


@law("response units")
def test_a_common_unit_of_the_responses_only_scales(name, seed):
    case = CASES[name]
    d = table(seed)
    unit = (1e-15, 1e15, 1e-7, 1e4)[seed % 4]
    d[case.responses] *= unit
    if case.entry is cp.latent:  # its tables mix the two blocks
        d[["x", "z", "v"]] *= unit
    powers = [unit**k for k in (0, -1, 1, -2, 2, -4)]
    if case.options.get("scale") == "pareto":  # it leaves the root of the unit
        powers += [unit**k for k in (-0.5, 0.5)]

    def choices(frame):
        if case.entry not in SEVERAL:
            return powers
        return powers + by_labels(frame, dict.fromkeys(case.responses, unit), (-1, 0, 1))

    skip = "transformation"
    if case.is_mixed:
        skip += OF_REML
    check(name, read(case.run(d)), baseline(name, seed), skip, match=rescaled(choices))


@law("response units", lambda case: case.options.get("scale") is True)
def test_no_unit_matters_when_scaled(name, seed):
    case = CASES[name]
    d = table(seed)
    units = dict(zip(case.responses, np.roll([1e9, 1, 1e-9, 1e3, 1e-4], seed), strict=True))
    d[case.responses] *= list(units.values())
    check(
        name, read(case.run(d)), baseline(name, seed), match=rescaled(lambda a: by_labels(a, units))
    )


# 4. Repeats


@law("repeats", lambda case: takes(case, "freq_weights"))
def test_freq_weights_are_repeated_rows(name, seed):
    case = CASES[name]
    d = table(seed)
    d.iloc[seed % 60, d.columns.get_indexer(["f", "x", "q1"])] = [0, 50, 9]
    actual = read(case.run(d, freq_weights="f"), draws=False)
    repeated = read(case.run(d.loc[d.index.repeat(d.f)]), draws=False)
    # A row's mass and contribution are those of all the individuals that it stands for.
    check(name, actual, repeated, r"row_masses|row_contributions")


# 5. Dropped rows


@law("dropped rows", lambda case: takes(case, "subset"))
def test_rows_outside_the_subset_leave_no_trace(name, seed):
    case = CASES[name]
    d = table(seed)
    junk = d.iloc[:4].rename(index="junk {}".format).assign(g="other", x=np.inf, f=99)
    junk[case.responses] += 40
    dirty = pd.concat([d.iloc[: seed % 60], junk, d.iloc[seed % 60 :]])
    subset = ("f < 9", d.index, dirty.f < 9)[seed % 3]
    check(name, read(case.run(dirty, subset=subset), draws=False), baseline(name, seed, False))


@law("dropped rows")
def test_dropped_rows_leave_no_trace(name, seed):
    case = CASES[name]
    d = table(seed)
    junk = d.iloc[:4].rename(index="junk {}".format)
    junk[junk.select_dtypes("float").columns] += 40
    junk[["g", "h"]] = "other"
    last = "g" if name == "discriminant" else case.responses[-1]
    keeps_gaps = "missing" in case.options or case.is_mixed
    junk.loc[:, case.responses if keeps_gaps else last] = np.nan
    if "x" in case.right and "row_designs" not in case.options:
        junk.loc[junk.index[:2], case.responses] = 77
        junk.loc[junk.index[:2], "x"] = np.nan
    dirty = pd.concat([d.iloc[: seed % 60], junk, d.iloc[seed % 60 :]])
    check(name, read(case.run(dirty)), baseline(name, seed))
    with pytest.raises(CPCAError, match="missing values"):
        case.run(dirty, missing="raise")


# 6. Containers


def with_gap(case, seed):
    """A table in which each container must mark a missing response in its own way."""
    d = table(seed)
    if "dropped rows" not in case.exempt:
        d.loc[d.index[seed % 60], case.responses[1]] = np.nan
    return d


@cache
def baseline_with_gap(name, seed):
    return read(CASES[name].run(with_gap(CASES[name], seed)), draws=False)


def masked(d, case):
    hidden = d[case.responses].isna().to_numpy()
    values = np.ma.MaskedArray(d[case.responses].fillna(9999).to_numpy(), hidden)
    return {name: d[name] for name in d} | dict(zip(case.responses, values.T, strict=True))


CONTAINERS = {
    "arrow": lambda d, case: d.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": lambda d, case: d.convert_dtypes(),
    "polars": lambda d, case: pl.from_pandas(d).with_columns(pl.col("g").cast(pl.Categorical)),
    "masked": masked,
    "sparse columns": lambda d, case: d.astype(
        dict.fromkeys([*case.responses, "x"], pd.SparseDtype(float, 0))
    ),
    "dask": lambda d, case: dd.from_pandas(d, 4),
}


@law("containers")
@pytest.mark.parametrize(
    "kind",
    ["arrow", *(pytest.param(k, marks=pytest.mark.slow) for k in CONTAINERS if k != "arrow")],
)
def test_every_container_gives_one_answer(name, kind, seed):
    case = CASES[name]
    d = with_gap(case, seed)
    is_limited = kind in ("dask", "sparse columns")
    options = {}
    if kind == "polars" and isinstance(case.options.get("row_metric"), pd.DataFrame):
        options = {"row_metric": case.options["row_metric"].to_numpy()}
    try:
        answers = read(case.run(CONTAINERS[kind](d, case), **options), draws=False)
    except CPCAError as error:
        assert is_limited and any(word in str(error) for word in ("Dask", "sparse", "dense"))
        return
    skip = "$^"
    if kind == "polars":  # it has positions for labels, and Lagrange's test matrix goes by labels
        answers = {path: with_row_labels(answer, d.index) for path, answer in answers.items()}
        skip = "lagrange"
    check(name, answers, baseline_with_gap(name, seed), skip, may_refuse=is_limited)


def with_row_labels(answer, labels):
    is_by_row = np.ndim(answer) and 50 < len(answer) <= len(labels)
    if is_by_row and answer.index.dtype.kind == "i":
        return answer.set_axis(labels[answer.index])
    return answer


@law(
    "containers", lambda case: case.left == "{}" and case.entry in (cp.cpca, cp.ca) and not case.fit
)
@pytest.mark.slow
def test_a_block_in_scope_gives_the_answer_of_its_columns(name, seed):
    case = CASES[name]
    d = with_gap(case, seed)
    expected = baseline_with_gap(name, seed)
    frame = d[case.responses]
    design = d.drop(columns=case.responses)
    labels = columns_table(case.responses)
    blocks = [frame.iloc[::-1], pl.from_pandas(frame), np.ma.masked_invalid(frame.to_numpy())]
    if "dropped rows" not in case.exempt:
        blocks.append(sparse.csc_matrix(frame.to_numpy()))
    for block in blocks:
        actual = case.run(design, {case.block: block}, columns=labels)
        check(name, read(actual, draws=False), expected, may_refuse=sparse.issparse(block))


@law(
    "containers",
    lambda case: case.described and takes(case, "subject") and "col_metric" not in case.options,
)
def test_long_data_give_the_answer_of_wide(name, seed):
    case = CASES[name]
    d = table(seed)
    cells = columns_table(case.responses)[[v for v in "tk" if v in case.bar.split()]]
    long = d.reset_index().melt(["row", *"ghxzvwfs"], case.responses, "which", "value")
    long = long.join(cells, on="which").dropna().sample(frac=1, random_state=seed)
    more = {"category": "which"} if case.entry is cp.ca else {}
    actual = case.but(left="value").run(
        long if more else long.drop(columns="which"), subject="row", **more
    )
    names = {" | ".join(f"{v}".removesuffix(".0") for v in cell): k for k, cell in cells.iterrows()}

    def relabelled(t):
        for axis, labels in enumerate(getattr(t, "axes", ())):
            if set(labels.names) <= {"t", "k"}:
                texts = [
                    " | ".join(
                        f"{v}".removesuffix(".0") for v in np.atleast_1d(np.array(x, object))
                    )
                    for x in labels
                ]
                t = t.set_axis([names[text] for text in texts], axis=axis)
        return t

    answers = {path: relabelled(t) for path, t in read(actual, draws=False).items()}
    absent = "" if "k" in cells else "|:k$"
    check(
        name, answers, baseline(name, seed, False), f"guttman|lagrange|{PREDICTED_LIMITS}{absent}"
    )


@law("containers", lambda case: any(case is CASES[name] for name in TAKE_COVARIANCES))
def test_a_covariance_matrix_gives_the_answer_of_its_rows(name, seed):
    case = CASES[name]
    d = table(seed).assign(g=lambda d: d.w)
    actual = case.run(None, cov=d.filter(regex="^[gxyzv]").cov(), nobs=len(d))
    compare(read(actual), read(case.run(d)), may_refuse=name != "latent")


# 7. Metrics


@law(
    "metric", lambda case: case.entry is cp.cpca and not {"scale", "col_metric"} & set(case.options)
)
def test_a_diagonal_metric_is_a_rescaling(name, seed):
    case = CASES[name]
    d = table(seed)
    roots = pd.Series(np.roll([3, 1, 0.4, 2, 0.7], seed)[: len(case.responses)], case.responses)
    design = columns_table(case.responses).assign(one=1.0, k=lambda c: (c.k == "j") * 1.0)
    if case.bar:  # the intercept is a column of the design like any other
        first = "0 + Condition(one)" if "Condition(1)" in case.bar else "0 + one"
        case = case.but(bar=first + " + " + case.bar.replace("Condition(1) + ", ""))
    actual = read(case.run(d, columns=design, col_metric=roots**2))
    d[case.responses] *= roots
    expected = read(case.run(d, columns=design.mul(roots, axis=0)))
    match = rescaled(lambda a: by_labels(a, roots.to_dict(), (0, 1, 2)))
    # Signs follow the largest loading, which a rescaling moves. Guttman's and Lagrange's
    # matrices apply to the responses as they are.
    skip = r"guttman|lagrange|transformation|bootstrap\.(conf_int|cov)|rotate.*correlations"
    skip += "|effect_table:by:k"  # which averages responses, and so takes no metric
    check(name, actual, expected, f"{skip}|{OVER_RESPONSES}", match=match)


@law("conditions", lambda case: "Condition(z)" in case.right or "Condition(v)" in case.right)
def test_what_a_condition_removes_has_no_effect(name, seed):
    case = CASES[name]
    d = table(seed)
    rng = np.random.default_rng(seed)
    condition = d.z if "Condition(z)" in case.right else d.v
    d[case.responses] += np.outer(condition, rng.normal(0, 30, 5))
    if "Condition(1)" in case.bar:
        d[case.responses] += rng.normal(0, 30, (len(d), 1))

    def without_conditions(answers):
        """Less the lines of the conditions, and all that is a share of the total."""
        kept = {}
        for path, t in answers.items():
            if isinstance(t, pd.DataFrame) and "rows" in t.index.names:
                t = t[[not {"Intercept", "Total", "Condition(z)"} & set(key) for key in t.index]]
            if "planned_contrasts" in path and not isinstance(t, Refused):
                t = t.drop(index="Intercept", level="term")
            if "effect_table" in path and not isinstance(t, Refused):
                t = t[~t.index.get_level_values("effect").isin(["t", "k"])]  # the Intercept's lines
            shares = ["proportion", "rsquared", "rsquared_adj"]
            kept[path] = (
                t.drop(columns=shares, errors="ignore") if isinstance(t, pd.DataFrame) else t
            )
        return kept

    if case.is_mixed:
        actual, expected = (read(case.run(d)), baseline(name, seed))
        tests = r"^\.(response_tests|permutation_test|variance_components|random_effects|scale)"
        check(name, actual, {path: t for path, t in expected.items() if re.match(tests, path)})
        return
    if case.entry is cp.cpca:
        holds_conditions = (
            r"^\.(total_ss|rsquared|rsquared_adj|params|B|C|fittedvalues|resid|responses"
            r"|commonality|bse|tvalues|pvalues|conf_int|cov_params)$|^\.get_prediction"
            r"|\.proportion$|goodness|rao|guttman|lagrange"
        )
    else:
        holds_conditions = r"fittedvalues|^\.(total_ss|rsquared)$|\.proportion$"
    holds_conditions += r"|components.*\.(fittedvalues$|params$|resid$|goodness)"
    actual, expected = (without_conditions(a) for a in (read(case.run(d)), baseline(name, seed)))
    check(name, actual, expected, holds_conditions + r"|^\.(means|contrasts)")


def compares(case):
    is_complete = case.options.get("missing") != "available"
    return case.entry in (cp.cpca, cp.ca, cp.dbrda) and case.right[-3:] == "+ x" and is_complete


# 8. New rows


def predicts(case):
    """A dcdd() that takes out each row's own mean cannot do so from a new row's design."""
    return case.entry is not cp.latent and (case.entry, case.options.get("center")) != (
        cp.dcdd,
        "both",
    )


@law("new rows", predicts)
def test_training_rows_as_new_rows_get_their_fitted_values(name, seed):
    case = CASES[name]
    d = table(seed)
    res = pickle.loads(pickle.dumps(case.run(d)))
    pairs = [(res.predict, res.fittedvalues)] if hasattr(res, "predict") else []
    if hasattr(res, "part"):
        has_responses = case.entry is not cp.dbrda  # there, new rows have no distances
        parts = [res.components(2).rotate("promax")]
        if has_responses:
            parts.append(res.components(1, "Residual"))
        for part in parts:
            pairs.append((part.transform, part.scores))
            if has_responses:
                pairs.append((partial(part.transform, scores="wa"), part.wa_scores))
            if hasattr(res, "resid"):
                pairs.append((part.predict, part.fittedvalues))
            if hasattr(part, "supplementary_rows"):
                pairs.append((part.supplementary_rows, part.wa_scores * part.singular_values))
    elif hasattr(res, "transform"):
        pairs.append((res.transform, res.x_scores if hasattr(res, "x_scores") else res.scores))
    if hasattr(res, "y_scores"):
        pairs.append((partial(res.transform, block="y"), res.y_scores))
    complete = d.dropna(subset=case.responses)
    for new in (
        complete.iloc[[seed % len(complete)]],
        complete.nsmallest(7, "v"),
        complete[complete.g == "b"],
    ):
        for call, fitted in pairs:
            if name in ("other rows", "mca binned"):
                with pytest.raises(CPCAError, match="depends on the other rows"):
                    call(new)
                continue
            actual = call(new.iloc[:, ::-1])
            assert actual.index.equals(new.index)
            got = actual.to_numpy()
            whole = fitted.to_numpy()
            wanted = whole[d.index.get_indexer(new.index)]
            # A row alone in its stratum has a residual of zero, which gives no size to compare by.
            both_zero = np.maximum(abs(got), abs(wanted)) <= 1e-13 * np.nanmax(abs(whole))
            assert (equal(got, wanted, 1e-6) | both_zero).all()


@law("coding", compares)
def test_a_comparison_is_the_line_of_the_term_that_was_added(name, seed):
    case = CASES[name]
    d = table(seed)
    larger = case.run(d)
    smaller = case.but(right=case.right.removesuffix(" + x")).run(d.assign(g=d.g.str.upper()))
    try:
        line = larger.compare(smaller).iloc[0]
    except CPCAError as error:
        assert "not offered" in str(error) or "equal()" in str(error) or "metric" in str(error)
        return
    part = larger.part("x", typ=2)
    assert line["sum_sq"] == pytest.approx(part.ss) and line["df"] == part.df


# 9. Snapshot


def spoil(value):
    """Do to a table, in place, all that a caller might."""
    if isinstance(value, pd.DataFrame | pd.Series) and value.size:
        for labels in value.axes:
            labels.names = [f"spoilt {k}" for k in range(labels.nlevels)]
        if isinstance(value, pd.Series):
            value.iloc[:] = value.iloc[0]
        else:
            value.iloc[:] = value.iloc[[0] * len(value)].to_numpy()
            del value[value.columns[0]]
    elif isinstance(value, dict):
        value.clear()


@law("snapshot")
def test_nothing_that_the_caller_does_later_changes_a_result(name, seed):
    case = CASES[name]
    d = table(seed)
    features = FEATURES.copy()
    case = case.but(options=copy.deepcopy(case.options))
    if case.described:
        case.options["columns"] = columns_table(case.responses)
    model = case.model(d, {"S": features})
    for given_input in (d, features, *case.options.values()):
        spoil(given_input)
    state = np.random.get_state()[1].copy(), list(warnings.filters)  # noqa: NPY002
    res = model.fit(**case.fit)
    kept = res.components(2) if hasattr(res, "part") else res
    for returned in (*read(res, draws=False).values(), *read(kept, draws=False).values()):
        spoil(returned)
    again = read(res)
    check(name, again, baseline(name, seed))
    for t in (*again.values(), *read(kept, draws=False).values()):
        assert not any("spoilt 0" in labels.names for labels in getattr(t, "axes", ()))
    assert np.array_equal(state[0], np.random.get_state()[1]) and state[1] == warnings.filters  # noqa: NPY002


# 10. Every word counts


def without_each_word(case):
    for field in ("options", "fit"):
        words = getattr(case, field)
        for key in set(words) - {"tol", "max_iter", "ranks", "starts", "seed"}:
            yield key, case.but(**{field: {k: v for k, v in words.items() if k != key}})
    for field in ("right", "bar"):
        terms = getattr(case, field).split(" + ")
        for term in set(terms) - {"", "1"}:
            yield term, case.but(**{field: " + ".join(t for t in terms if t != term) or "1"})


def has_effect(name, shorter, seed):
    draws = name in ("pls clusters", "cancorr weighted")  # Error() only says what is drawn whole
    expected = baseline(name, seed, draws)
    try:
        actual = read(shorter.run(table(seed)), draws=draws)
    except CPCAError:
        return True
    for path in set(actual) & set(expected):
        if not isinstance(actual[path], Refused) and not isinstance(expected[path], Refused):
            new = as_numbers(actual[path]).values
            old = as_numbers(expected[path]).values
            if new.shape != old.shape or not equal(new, old, 1e-9).all():
                return True
    return False


@law("every word")
def test_every_word_of_a_call_has_an_effect(name, seed):
    for word, shorter in without_each_word(CASES[name]):
        # On some data a word rightly has none, as when imputation shrinks a component to nothing.
        assert has_effect(name, shorter, seed) or has_effect(name, shorter, 0), word


@law("every word", lambda case: case.entry not in SEVERAL)
@pytest.mark.parametrize("word", ["- nothing", "- w", "+ w^2", "+ w:w"])
def test_a_word_without_effect_is_an_error_or_a_warning(name, word):
    case = CASES[name]
    for changed in (case.but(right=f"{case.right} {word}"), case.but(left=f"{case.left} {word}")):
        with warnings.catch_warnings(), pytest.raises((CPCAError, CPCAWarning)):
            warnings.simplefilter("error", CPCAWarning)
            changed.model(table(0))
