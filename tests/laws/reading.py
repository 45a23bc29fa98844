"""Read every public table of a result, under a path such as ".components.loadings"."""

import inspect
import re
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from comparing import Refused, plain

from cpca import (
    AvailableResults,
    Bootstrap,
    Components,
    CPCAError,
    CPCAWarning,
    MixedComponents,
    MixedResults,
    RidgeComponents,
)

OF_SCORES = (Components, MixedComponents, RidgeComponents, Bootstrap)
NOT_TABLES = {"plot", "export", "summary", "keys", "replicates", "starts", "model"}
HAVE_OWN_LAWS = {"predict", "transform", "supplementary_rows", "compare"}
SMALL_DRAWS = {"seed": 1, "permutations": 19, "samples": 3, "splits": 1, "folds": 3}
RESAMPLED = re.compile(r"bootstrap|split_half|cross_validate|forward_select|compare_groups")
ROTATED = ("ss", "loadings", "scores", "correlations", "structure", "h_weights")


class Call(NamedTuple):
    """One way to call a method. `suffix` tells its path from those of the other ways."""

    arguments: tuple = ()
    suffix: str = ""
    options: dict | None = None


# The methods whose arguments do not depend on the result.
CALLS = {
    "rotate": [Call((m,), f":{m}") for m in ("varimax", "quartimax", "promax", "oblimin")],
    "means": [Call(("g",)), Call(("k", "g"), ":k")],
    "pairwise_test": [
        Call(("g",)),
        Call(("g",), ":by", {"by": "h", "adjust": "fdr"}),
        Call((["g", "h"],), ":cells"),
    ],
    "dispersion": [Call(("g", center), f":{center}") for center in ("centroid", "median")],
    "dispersion_test": [
        *(Call(("g", center), f":{center}") for center in ("centroid", "median")),
        Call(("g",), ":pairs", {"pairwise": True}),
    ],
    "fourth_corner": [Call()],
    "coordinates": [Call(), Call(("distance", "lc"), ":distance")],
    "contrasts": [
        Call(("g",), options={"reference": "a"}),
        Call(("k", "g"), ":k"),
        Call(("g",), ":dunnett", {"reference": "a", "adjust": "dunnett"}),
        Call(("k", "g"), ":tukey:k", {"adjust": "tukey"}),
        Call(("k", "g"), ":poly:k", {"coefficients": "poly"}),
        Call((["g", "k"],), ":cells:k", {"reference": "a i"}),
        Call(
            (["g", "k"],), ":products:k", {"interaction": ["reference", "poly"], "reference": "a"}
        ),
    ],
    "regress": [Call(("scale(w) + h",), options={"on": "scores", "context": {}})],
    "envfit": [Call(("w + h",), options={"context": {}})],
    "goodness": [Call((of,), f":{of}") for of in ("responses", "rows")],
    "supplementary_cols": [Call(("h",))],
    "hypothesis": [Call(("g", "t"))],
}


def calls(thing, name):
    if name in CALLS:
        if "equal_var" not in parameters(thing, name):
            return CALLS[name]
        first = CALLS[name][0]
        unequal = first._replace(
            suffix=":unequal", options={**(first.options or {}), "equal_var": False}
        )
        return [*CALLS[name], unequal]
    if name == "split_half" and "by" in parameters(thing, name):
        return [Call(), Call((), ":predictor", {"by": "predictor", "permutations": 2})]
    if name == "forward_select":
        return [Call(), Call((), ":cols", {"side": "cols"})]
    if name == "components":
        return component_calls(thing)
    if name == "permutation_test":
        return permutation_calls(thing)
    if name != "part" and "typ" in parameters(thing, name) and name != "response_tests":
        by_type = [Call((typ,), f":{typ}") for typ in (1, 2, 3)]
        if name == "anova":
            by_type.append(Call((), ":split", {"split": True}))
        if name == "effect_table":
            by_type += [Call((), f":by:{by}", {"by": by}) for by in ("g", "k")]
        return by_type
    return [Call(own_arguments(thing, name))]


def component_calls(thing):
    if hasattr(thing, "starts"):  # dcdd() has components for each of its terms
        return [Call((term,), f":{term}") for term in (0, 1)]
    if isinstance(thing, MixedResults):
        return [Call((2,)), Call((1, "s"), ":s"), Call((1, "Residual"), ":Residual")]
    if hasattr(thing, "part"):
        return [Call((2,)), Call((1, "Residual"), ":Residual")]
    return [Call((2,))]


def permutation_calls(thing):
    ways = [Call(), Call(("model",), ":model")]
    if isinstance(thing, MixedResults | AvailableResults):
        return ways
    ways.append(Call((), ":unequal", {"equal_var": False}))
    if hasattr(thing, "anova"):
        ways.append(Call(("component",), ":free", {"rows": "Residual"}))
    return ways


def own_arguments(thing, name):
    if name == "compare_groups":
        return (thing.solution.bootstrap(12, seed=1),)
    if name == "lagrange":
        return tuple(by_label(labels) for labels in thing.responses.axes)
    if name == "guttman":
        return (by_label(thing.responses.columns),)
    if name == "is_feasible":
        return (1, thing.alpha_max)
    if name == "part" and hasattr(thing, "estimate"):
        return ("e",)
    return ()


def by_label(labels):
    """A matrix that depends only on each label, so that it follows a row or a response around."""
    numbers = np.array([sum(map(ord, plain(label))) % 23 for label in labels], float)
    return pd.DataFrame(np.cos(np.outer(numbers, [1, 2])), labels)


def parameters(thing, name):
    return _parameters(type(thing), name)


@cache
def _parameters(kind, name):
    return set(inspect.signature(getattr(kind, name)).parameters)


def is_followed(path, name):
    """Depth is limited to what is a new kind of table, and not the same one by another route."""
    if name.startswith("_") or name in NOT_TABLES or name in HAVE_OWN_LAWS:
        return False
    if path.endswith((".part", ".rao", ".guttman", ".lagrange")):
        return name != "components"
    if ".rotate" in path:
        return name in ROTATED
    return not (":Residual" in path and name in ("rotate", "split_half", "regress", "envfit"))


def read(result, draws=True):
    """By path, every table that can be reached. Without `draws`, none that needs a seed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CPCAWarning)
        return tables_of(result, "", draws)


def tables_of(thing, path, draws):
    if hasattr(type(thing), "compute"):
        thing = thing.compute()
    if isinstance(thing, pd.DataFrame | pd.Series | float | int | np.generic):
        return {path: thing}
    tables = {}
    for name in dir(thing):
        if not is_followed(path, name) or (RESAMPLED.match(name) and not draws):
            continue
        try:
            tables |= tables_of_member(thing, name, path, draws)
        except CPCAError as error:
            tables[f"{path}.{name}"] = Refused(error)
    return tables


def tables_of_member(thing, name, path, draws):
    member = getattr(thing, name)
    if name == "predictor_weights":
        member = member.set_index("predictor")
    if name == "ridge_path":  # its labels are numbers, and so differ by rounding
        member = member.reset_index().select_dtypes("number")
    if not inspect.ismethod(member):
        return tables_of(member, f"{path}.{name}", draws)
    small = {key: value for key, value in SMALL_DRAWS.items() if key in parameters(thing, name)}
    if name == "split_half":
        small.pop("permutations", None)
    tables = {}
    for call in calls(thing, name):
        own_path = f"{path}.{name}{call.suffix}"
        try:
            value = member(*call.arguments, **small | (call.options or {}))
        except CPCAError as error:
            tables[own_path] = Refused(error)
            continue
        if name == "coordinates":
            tables |= by_layer(thing, value, own_path)
            continue
        if call.suffix == ":free":  # each cell has a sign of its own, so order moves the draws
            value = value.drop(columns=["PR(>F)", "min_p"], errors="ignore")
        elif "permutations" in small and not draws:
            p_values = ["PR(>F)", "p_adj", "p_rows", "p_cols", "p_max"]
            value = value.drop(columns=p_values, errors="ignore")
        tables |= tables_of(free_of_order(thing, name, value), own_path, draws)
    return tables


def by_layer(components, table, path):
    """Each layer as a table of its own, with the responses under their full labels."""
    layers = {}
    for layer, points in table.groupby("layer"):
        points = points.drop(columns="layer").set_index("label").rename_axis(None)
        if layer in ("rows", "responses"):
            points = points.set_axis((components.u if layer == "rows" else components.v).index)
        if layer != "traits":  # contrasts follow the order of the responses; see test_coordinates
            layers[f"{path}.{layer}"] = points
    return layers


def free_of_order(thing, name, value):
    """Less what rightly follows the order of the levels, or the signs of components."""
    if name == "compare_groups":  # the order of a pair sets the sign of its differences
        is_turned = [pair != sorted_pair(pair) for pair in value.index]
        value.loc[is_turned, value.columns[:-5]] *= -1
    if name == "dispersion_test" and "difference" in value:
        return value.assign(difference=value["difference"].abs()).rename(sorted_pair)
    if name in ("pairwise_test", "compare_groups"):
        return value.rename(sorted_pair)
    if name == "split_half" and "loading" in value:
        return value.assign(loading=value["loading"].abs())
    if name == "planned_contrasts":  # the order of two levels sets the sign of their difference
        return value.assign(estimate=value["estimate"].abs())
    if name == "means" and isinstance(thing, OF_SCORES):
        return value.filter(["mean", "se", "df"]).unstack()  # a column each, for its sign
    return value


def sorted_pair(pair):
    return " - ".join(sorted(pair.split(" - ")))
