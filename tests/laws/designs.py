"""A generator of designs in which one term has no effect, and the tests that can be run on them.

A study is a layout, with its random effects, and some troubles: dropout, skew, unequal spread and
so on. The laws of level and of quiet run on a few of each, and `make calibrate` on very many.
"""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import cpca as cp

WIDTH = 5
NAMES = np.array(list("abcdefghijkl"))


@dataclass(frozen=True)
class Study:
    """`g` is the term without an effect, unless `term` names another."""

    layout: object  # from a generator to a table
    model: str
    error: str = ""
    random: tuple = ()  # each effect's grouping and SD, and any variable that it is a slope on
    term: str = "g"
    troubles: tuple = ()  # each changes the table, or its noise
    method: object = cp.cpca
    weights: str | None = None
    is_textbook: bool = False  # balanced, normal and as the formula says

    @property
    def formula(self):
        return self.model + (f" + Error({self.error})" if self.error else "")

    def but(self, *troubles, **changes):
        return replace(self, troubles=self.troubles + troubles, is_textbook=False, **changes)

    def draw(self, rng, effect=0.0):
        """A table with the responses y0, y1, ... Every other term has a large effect."""
        d = self.layout(rng).assign(sd=1.0, unit_sd=1.0, mean=0.0)
        for trouble in self.troubles:
            d = trouble(rng, d).reset_index(drop=True)
        noise = skewed if "skew" in d else rng.__class__.standard_normal
        y = noise(rng, (len(d), WIDTH)) * d[["sd"]].to_numpy() + d[["mean"]].to_numpy()
        for grouping, sd, *slope in self.random:
            units = d.groupby(grouping.split(":")).ngroup().to_numpy()
            scale = d[slope[0]] if slope else d["unit_sd"]
            y += sd * noise(rng, (units.max() + 1, WIDTH))[units] * scale.to_numpy()[:, None]
        tested = np.ones(len(d))
        for name in self.term.split(":"):
            tested = tested * scores(d[name])
        for name in {"t", "h", "x", "z", "row", "column"} & set(d) - {self.term}:
            if name in self.model.replace("*", " ").replace("+", " ").split():
                y += 2 * scores(d[name])[:, None]
        y += effect * tested[:, None]
        if "leaves" in d:  # whoever starts high misses the last visit
            first = pd.Series(y[:, 0]).groupby(d.s).transform("first")
            is_seen = ~(d.leaves & (first > first.median()))
            d = d[is_seen].reset_index(drop=True)
            y = y[is_seen]
        if self.method is cp.ca:
            depth = d[["depth"]].to_numpy() if "depth" in d else 200
            y = rng.poisson(depth * np.exp(0.25 * y * [1, -1, 1, -1, 1]) / WIDTH) + 0.0
        return d.join(pd.DataFrame(y).add_prefix("y"))

    def fit(self, d, left="y"):
        options = {"weights": self.weights} if self.weights else {}
        return self.method(f"{left} ~ {self.formula}", d, context={}, **options).fit()


def skewed(rng, shape):
    return (rng.lognormal(size=shape) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))


def scores(column):
    if column.dtype.kind in "fi":
        return column.to_numpy(float)
    codes = pd.factorize(column, sort=True)[0]
    return 2 * codes / codes.max() - 1


def grid(**sizes):
    return pd.DataFrame(np.indices(sizes.values()).reshape(len(sizes), -1).T, columns=list(sizes))


def named(d, *factors):
    return d.assign(**{name: NAMES[d[name]] for name in factors})


# Layouts. In all of them `s` is the outermost unit.


def groups(*sizes):
    return lambda rng: named(grid(s=sum(sizes)).assign(g=np.repeat(range(len(sizes)), sizes)), "g")


def split_plot(sizes, visits):
    def layout(rng):
        d = grid(s=sum(sizes), t=visits)
        d["g"] = np.repeat(range(len(sizes)), sizes)[d.s]
        d["time"] = np.linspace(-1, 1, visits)[d.t]
        return named(d, "g", "t")

    return layout


def slopes(subjects, visits, trials=1):
    def layout(rng):
        d = grid(s=subjects, step=visits, trial=trials)
        return d.assign(time=np.linspace(-1, 1, visits)[d.step])

    return layout


def within(subjects, trials, levels=3):
    def layout(rng):
        d = grid(s=subjects, g=2, h=levels, trial=trials)
        return named(d.assign(sign=2.0 * d.g - 1), "g", "h")

    return layout


def blocks(rng):
    return named(grid(s=6, g=3, h=4), "g", "h")


def latin_square(rng):
    d = grid(s=6, column=6)
    return named(d.assign(g=(d.s + d.column) % 6), "g", "column")


def crossover(rng):
    d = grid(s=16, t=2)
    return named(d.assign(g=(d.s + d.t) % 2), "g", "t")


def confounded(rng):
    d = grid(rep=6, g=2, h=2, t=2)
    return named(d.assign(s=2 * d.rep + (d.g + d.h + d.t) % 2), "g", "h", "t")


def incomplete_blocks(rng):
    """Seven treatments in 14 blocks of three, with every pair together twice."""
    d = grid(s=14, place=3)
    return named(d.assign(g=(d.s + np.array([0, 1, 3])[d.place]) % 7), "g")


def items(rule):
    def layout(rng):
        d = grid(s=16, item=12)
        d = rule(d).reset_index(drop=True)
        return named(d.assign(sign=2.0 * d.g - 1), "g")

    return layout


def all_items(d):
    return d.assign(g=d.s // 8)


def lists(d):
    return all_items(d)[(d.s + d.item) % 4 == 0]


def lists_by_group(d):
    """Each group sees mostly its own half of the items."""
    return all_items(d)[(d.item // 6 == d.s // 8) | ((d.s + d.item) % 6 == 0)]


def own_items(d):
    return all_items(d)[d.item // 6 == d.s // 8]


def counterbalanced(d):
    return d.assign(g=(d.s + d.item) % 2)


# Troubles.


def skew(rng, d):
    return d.assign(skew=True)


def first_group_varies(rng, d):
    sd = np.where(d.g == "a", 2.0, 1.0)
    return d.assign(sd=sd, unit_sd=sd)


def growing_variance(rng, d):
    return d.assign(sd=np.exp(1.5 * d.time))


def covariates(rng, d):
    """z belongs to the unit. x changes within it, and follows the groups."""
    z, start = rng.normal(size=(2, d.s.max() + 1))
    return d.assign(z=z[d.s], x=start[d.s] + (d.g == "a") + 0.5 * rng.normal(size=len(d)))


def age_at_each_visit(rng, d):
    start = rng.normal(size=d.s.max() + 1)[d.s] + 1.5 * (d.g == "a")
    return d.assign(x=start + d.time / 25 + rng.normal(0, 0.002, len(d)))


def dropout(rng, d):
    """The first group leaves earlier."""
    last = rng.uniform(np.where(d.g == "a", -1, 0), 1.5)[np.searchsorted(d.s, d.s)]
    return d[(d.time <= last) | (d.s % 4 == 0)]


def follows_the_responses(rng, d):
    return d.assign(leaves=d.time > 0)


def first_group_seen_once(rng, d):
    return d[(d.g != "a") | (d.t == "a")]


def unequal_trials(rng, d):
    return d[(d.trial == 0) | (rng.random(len(d)) < 0.6)]


def changes_group(count):
    def trouble(rng, d):
        changes = (d.t == d.t.max()) & (rng.permutation(d.s.max() + 1)[d.s] < count)
        return d.assign(g=np.where(changes, np.where(d.g == "a", "b", "a"), d.g))

    return trouble


def precisions(low):
    def trouble(rng, d):
        w = np.where(d.g == low, 0.1, 1.0)
        return d.assign(w=w, sd=1 / np.sqrt(w))

    return trouble


def depths(shallow):
    return lambda rng, d: d.assign(depth=np.where(d.g == shallow, 100, 1500))


SUBJECTS = (("s", 1.0),)
CROSSED = (("s", 1.0), ("item", 2.0))
GROUPS = Study(groups(12, 12, 12), "g", is_textbook=True)
SMALL_GROUP = Study(groups(10, 40), "g")
BETWEEN = Study(split_plot((10, 10), 4), "g * t", "s", SUBJECTS, is_textbook=True)
FEW_IN_ONE = Study(split_plot((6, 18), 4), "g + t", "s", SUBJECTS)
INTERACTION = replace(BETWEEN, term="g:t")
OWN_ERRORS = (("s", 1.0), ("s:g", 0.7), ("s:h", 0.7), ("s:g:h", 0.5))
SLOPES = (("s", 1.0), ("s", 1.0, "time"))
BLOCKS = Study(blocks, "g * h", "s/g", (("s", 1.0), ("s:g", 0.7)), is_textbook=True)

STUDIES = {
    "independent groups": GROUPS,
    "skew": Study(groups(20, 20), "g").but(skew),
    "unequal spread": SMALL_GROUP.but(first_group_varies),
    "split plot": BETWEEN,
    "split plot, interaction": INTERACTION,
    "split plot in blocks": BLOCKS,
    "split plot in blocks, subplots": replace(BLOCKS, term="h"),
    "strips": Study(blocks, "g * h", "s/(g + h)", OWN_ERRORS[:3], is_textbook=True),
    "Latin square": Study(
        latin_square, "g", "s + column", (("s", 1), ("column", 1)), is_textbook=True
    ),
    "crossover": Study(crossover, "t + g", "s", SUBJECTS, is_textbook=True),
    "carry-over": Study(crossover, "t * g", "s", SUBJECTS, "t:g", is_textbook=True),
    "confounded interaction": Study(
        confounded, "g * h * t", "s", SUBJECTS, "g:h:t", is_textbook=True
    ),
    "incomplete blocks": Study(incomplete_blocks, "g", "s", SUBJECTS, is_textbook=True),
    "three groups of two pairs": Study(split_plot((2, 2, 2), 2), "g * t", "s", SUBJECTS, "t"),
    "few subjects, many trials": Study(
        within(8, 10), "g * h", "s/(g * h)", OWN_ERRORS, is_textbook=True
    ),
    "many subjects, few trials": Study(
        within(40, 1, 2), "g * h", "s/(g * h)", OWN_ERRORS, is_textbook=True
    ),
    "very many subjects": Study(within(170, 1), "g * h", "s/(g * h)", OWN_ERRORS, is_textbook=True),
    "unequal trials": Study(within(12, 6), "h * g", "s/(g * h)", OWN_ERRORS).but(unequal_trials),
    "trials without their error": Study(within(12, 6, 2), "g + h", "s", OWN_ERRORS[:2]),
    "own slopes": Study(slopes(12, 5, 3), "time", "s/time", SLOPES, "time", is_textbook=True),
    "random slopes": Study(slopes(12, 13), "time", "s", SLOPES, "time"),
    "random slopes, dropout": BETWEEN.but(dropout, model="g + time", random=SLOPES, term="time"),
    "growing variance": Study(split_plot((8, 8), 8), "g + t", "s", SUBJECTS, "t").but(
        growing_variance
    ),
    "subjects and items": Study(items(all_items), "g", "s + item", CROSSED, is_textbook=True),
    "lists of items": Study(items(lists), "g", "s + item", CROSSED),
    "lists by group": Study(items(lists_by_group), "g", "s + item", CROSSED),
    "lists by group, items first": Study(items(lists_by_group), "g", "item + s", CROSSED),
    "own items": Study(items(own_items), "g", "s + item", CROSSED),
    "own items, items first": Study(items(own_items), "g", "item + s", CROSSED),
    "random slopes by subject and item": Study(
        items(counterbalanced),
        "g",
        "s + item",
        (*CROSSED, ("s", 0.4, "sign"), ("item", 0.4, "sign")),
    ),
    "covariate at each level": BETWEEN.but(covariates, model="z + x + g * t"),
    "covariate at each level, dropout": BETWEEN.but(covariates, dropout, model="z + x + g + t"),
    "age at each visit": BETWEEN.but(age_at_each_visit, model="x + g * t"),
    "one subject changes group": BETWEEN.but(changes_group(1), model="g + t"),
    "half of the subjects change group": BETWEEN.but(changes_group(10), model="t + g"),
    "dropout": BETWEEN.but(dropout, model="g + t"),
    "dropout that follows the responses": BETWEEN.but(follows_the_responses, model="g + t"),
    "split plot, skew": BETWEEN.but(skew),
    "split plot, unequal spread": FEW_IN_ONE.but(first_group_varies),
    "sizes by group": FEW_IN_ONE.but(first_group_seen_once, random=(("s", 0.5),)),
    "a small imprecise group": FEW_IN_ONE.but(precisions("a"), weights="w"),
    "a small precise group": FEW_IN_ONE.but(precisions("b"), weights="w"),
    "a small shallow group": FEW_IN_ONE.but(depths("a"), method=cp.ca),
    "a small deep group": FEW_IN_ONE.but(depths("b"), method=cp.ca),
    "depths by group, independent rows": SMALL_GROUP.but(depths("a"), method=cp.ca),
}


# The tests. Each takes a trial, and gives the p of the study's term.


@dataclass
class Trial:
    study: Study
    data: pd.DataFrame
    seed: int
    permutations: int = 199

    def __post_init__(self):
        self._fits = {}

    def fit(self, left="y"):
        if left not in self._fits:
            self._fits[left] = self.study.fit(self.data, left)
        return self._fits[left]

    @property
    def draws(self):
        return {"permutations": self.permutations, "seed": self.seed}

    def of_term(self, table):
        return float(np.ravel(table.loc[self.study.term, "PR(>F)"])[0])


def permuted(trial, **options):
    table = trial.fit().permutation_test("model", rows=trial.study.term, **trial.draws, **options)
    return table["PR(>F)"].item()


def by_response(trial, **options):
    return trial.fit().response_tests(trial.study.term, **trial.draws, **options)["p_adj"].min()


def contrasted(trial, **options):
    weights = np.zeros(trial.data[trial.study.term].nunique())
    weights[:2] = 1, -1
    table = trial.fit("y0").contrasts(trial.study.term, coefficients={"first": weights}, **options)
    return table["PR(>|t|)"].item()


def paired(trial):
    return trial.fit().pairwise_test(trial.study.term, **trial.draws)["PR(>F)"].iloc[0]


def alone(trial):
    """The fit of the term and nothing else, whose null the other terms would break."""
    error = f" + Error({trial.study.error})" if trial.study.error else ""
    return trial.study.method(f"y ~ 1{error}", trial.data, context={}).fit()


def dispersed(trial):
    return trial.fit().dispersion_test("g", **trial.draws)["PR(>F)"].item()


def is_measured(study):
    return study.method is cp.cpca


def is_factor(study):
    return study.term in ("g", "h", "t")


def is_nested(study):
    return "item" not in study.error and "column" not in study.error


def is_only_term(study):
    return study.model == study.term


def has_equal_spread(study):
    return study.model == "g" and first_group_varies not in study.troubles and not study.error


UNEQUAL = {"equal_var": False}
# Each has the studies that it applies to.
TESTS = {
    "anova": (lambda t: t.of_term(t.fit("y0").anova()), [is_measured]),
    "effect_table": (lambda t: t.of_term(t.fit("y0").effect_table()), [is_measured]),
    "mv_test": (lambda t: t.of_term(t.fit("y0 + y1").mv_test()), [is_measured]),
    "permutation_test": (permuted, []),
    "permutation_test, unequal": (lambda t: permuted(t, **UNEQUAL), []),
    "permutation_test, clusters": (
        lambda t: permuted(t, clusters="s"),
        [is_nested, lambda study: {dropout, unequal_trials} & set(study.troubles)],
    ),
    "response_tests": (by_response, [is_measured]),
    "response_tests, unequal": (lambda t: by_response(t, **UNEQUAL), [is_measured]),
    "contrasts": (contrasted, [is_measured, is_factor]),
    "contrasts, unequal": (lambda t: contrasted(t, **UNEQUAL), [is_measured, is_factor, is_nested]),
    "pairwise_test": (
        paired,
        [is_factor, lambda study: study.layout not in (latin_square, incomplete_blocks)],
    ),
    "forward_select": (
        lambda t: t.fit().forward_select(**t.draws)["PR(>F)"].iloc[0],
        [is_only_term],
    ),
    "envfit": (
        lambda t: alone(t).components(2).envfit(t.study.term, **t.draws)["PR(>F)"].item(),
        [is_only_term, lambda study: "/" not in study.error],
    ),
    "dispersion_test": (dispersed, [has_equal_spread, is_measured]),
}


def applicable(study):
    return [name for name, (_, needs) in TESTS.items() if all(need(study) for need in needs)]


def outcomes(name, seed, tests=None, effect=0.0):
    """For one draw of a study, each test's p and the warnings that came with it."""
    study = STUDIES[name]
    rng = np.random.default_rng([seed, *name.encode()])
    trial = Trial(study, study.draw(rng, effect), seed)
    results = {}
    for test in tests or applicable(study):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cp.CPCAWarning)
            p = TESTS[test][0](trial)
        results[test] = p, [str(one.message) for one in caught]
    return results


def is_doubt(message):
    """Whether a warning says that the p is too small."""
    return "may be much too small" in message


def is_conservative(name, test):
    """The cells that docs/benchmarks.md lists as such."""
    return any(
        re.search(studies, name) and re.search(tests, test) for studies, tests in CONSERVATIVE
    )


CONSERVATIVE = [
    # Six units have 32 pairs of signs, so p is 0.031 or else 0.0625.
    ("in blocks|strips|Latin|two pairs", "unequal|pairwise_test"),
    ("two pairs|sizes by group", "response_tests"),
    ("in blocks|strips", "effect_table"),
    ("incomplete blocks", "contrasts, unequal"),
    ("growing variance", "contrasts$"),
    ("item|lists", "unequal"),
    ("own items|lists of items", "response_tests"),
    ("own items", "permutation_test|pairwise_test|forward_select|envfit"),
    ("lists of items", "anova|effect_table|mv_test|contrasts"),
    ("independent rows", "."),
]
