"""The error for a keyword that a call does not take, which says how that is written here."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, TypeVar, cast

from cpca.errors import UnknownKeyword, suggestion
from cpca.report.spellings import spelled

Function = TypeVar("Function", bound=Callable[..., Any])

# Other libraries' words for each of our arguments. One applies if the call has that argument.
_SYNONYMS = {
    "typ": "type ss_type sstype",
    "seed": "random_state rng random_seed",
    "scale": "standardize standardise scaled normalize with_std zscore",
    "center": "centre demean with_mean centered",
    "distance": "method metric dist",
    "permutations": "nperm n_perm n_permutations nrepet nsim n_resamples",
    "samples": "n_boot nboot R B n_resamples n_samples reps",
    "adjust": "method p_adjust padjust correction",
    "missing": "na_action na_rm dropna nan_policy",
    "weights": "sample_weight w wt var_weights",
    "strata": "blocks block groups",
    "data": "df dataframe frame",
    "new": "exog newdata X data",
    "n": "n_components ncomp n_comp nf k n_factors",
    "folds": "cv n_splits k",
    "color": "hue colour col c groups",
    "context": "eval_env env",
    "subject": "id",
    "max_iter": "maxiter",
}
_PERMUTE = "Tests by permutation are res.permutation_test(), by 'term', 'model' or 'component'."
_ADVICE = spelled(
    {
        "n_components ncomp n_comp nf k n rank": (
            "Choose the number afterwards, as in model.fit().components(2)."
        ),
        "cov_type cov_kwds robust use_t": (
            "For unequal spread, use res.permutation_test(equal_var=False). For clustered rows, "
            "add Error(subject) to the formula."
        ),
        "groups re_formula random": (
            "For rows of one unit, add Error(subject) or (1 | subject) to the formula."
        ),
        "contrasts contrast": (
            "Contrasts stand in the formula: C(group, Sum) for a row factor, or right of the bar "
            "for the responses. Pass their values as context={'contrasts': ...}."
        ),
        "within between dv depvar": (
            "The designs stand in the formula: 'responses ~ between | within'."
        ),
        "family link": "The models are linear. For counts, use ca(), or hellinger() of them.",
        "method": "Each method is a function, such as ca(), dbrda(), pls() or cancorr().",
    }
)
_ADVICE_BY_CALL = {
    "anova": spelled(
        {
            "by permutations strata seed random_state": (
                f"{_PERMUTE} Its typ=2 is vegan's by='margin'."
            ),
            "test test_statistic": "The multivariate tests are res.mv_test().",
            "correction es effect_size effsize detailed": (
                "Corrections for sphericity, and effect sizes, are in res.effect_table()."
            ),
        }
    ),
    "summary": spelled(
        {
            "alpha level": "For intervals at another level, use res.conf_int(alpha=0.1).",
            "by strata": _PERMUTE,
        }
    ),
    "conf_int": spelled({"level confidence": "Use alpha=, which is 0.05 for a level of 95%."}),
    "permanova": spelled({"by": "Use typ=1 for by='terms', and typ=2 for by='margin'."}),
}


def explaining_keywords(function: Function) -> Function:
    """The same function, whose error for an unknown keyword leads to the right one."""
    parameters = inspect.signature(function).parameters
    if any(one.kind is one.VAR_KEYWORD for one in parameters.values()):
        return function
    known = [name for name in parameters if name != "self"]

    @wraps(function)
    def explaining(*arguments: Any, **options: Any) -> Any:
        for keyword in options:
            if keyword not in parameters:
                name = function.__name__
                raise UnknownKeyword(
                    f"{name}() takes no {keyword}=. {_advice(name, keyword, known)}"
                )
        return function(*arguments, **options)

    return cast(Function, explaining)


def _advice(call: str, keyword: str, known: Collection[str]) -> str:
    if keyword in _ADVICE_BY_CALL.get(call, {}):
        return _ADVICE_BY_CALL[call][keyword]
    # The n of fit() belongs to the iteration, and is not the number of components to show.
    is_working_rank = call == "fit" and "monotone" in known
    for ours in known:
        if keyword in _SYNONYMS.get(ours, "").split() and not (ours == "n" and is_working_rank):
            return f"Use {ours}=."
    if keyword in _ADVICE:
        return _ADVICE[keyword]
    takes = f"It takes: {', '.join(known)}." if known else "It takes no arguments."
    return f"{suggestion(keyword, known)} {takes}".strip()
