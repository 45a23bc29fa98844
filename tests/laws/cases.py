"""Every entry point and its options. A new method or option joins the laws by a line here."""

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import pandas as pd

import cpca as cp

ROWS = 60
PAIRS = [f"p.{a}-{b}" for a, b in combinations("abcd", 2)]
BLOCKS = {
    "y": ["y1", "y2", "y3", "y4", "y5"],  # measurements
    "m": ["m1", "m2", "m3", "m4", "m5"],  # the same, with gaps
    "n": ["n1", "n2", "n3", "n4", "n5"],  # counts
    "q": ["q1", "q2", "q3"],  # ratings
    "p": PAIRS,  # judgements of pairs
}
TIGHT = {"tol": 1e-9, "max_iter": 150}


def table(seed):
    """Unbalanced factors g and h, covariates x, z and v, weights w, frequencies f, and BLOCKS.

    The subjects s are nested in g, and most have three rows.
    """
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(index=pd.Index([f"r{k:02}" for k in range(ROWS)], name="row"))
    d["g"] = rng.permutation(np.resize(list("aaabbcc"), ROWS))
    d["h"] = d.groupby("g").cumcount().mod(5).lt(2).map({True: "u", False: "v"})
    for name in ("x", "z", "v"):
        d[name] = rng.normal(2, 1, ROWS)
    d["w"] = rng.uniform(0.3, 3, ROWS)
    d["f"] = rng.integers(1, 4, ROWS)
    design = np.c_[pd.get_dummies(d.g), d.x, d.z, 2 * rng.normal(size=ROWS)].astype(float)

    def draw(width):
        return design @ rng.normal(0, 0.7, (6, width)) + rng.normal(size=(ROWS, width))

    d[BLOCKS["y"]] = draw(5) + 12
    gaps = np.arange(ROWS)[:, None] % 16 == np.arange(5)
    d[BLOCKS["m"]] = np.where(gaps, np.nan, d[BLOCKS["y"]])
    d[BLOCKS["n"]] = rng.poisson(np.exp(2 + np.tanh(draw(5) / 3))) + 1.0
    d[BLOCKS["q"]] = pd.DataFrame(draw(3)).rank().to_numpy() // rng.integers(21, 26, 3) + 1
    judged = draw(4) @ cp.pairs(PAIRS).to_numpy().T + rng.normal(size=(ROWS, 6))
    d[PAIRS] = np.clip(np.round(judged / 2), -3, 3)
    d["s"] = d.g + (d.groupby("g").cumcount() // 3).astype(str)
    return d


def columns_table(labels):
    """A time t and a kind k for each response."""
    times = [0.0, 1, 3, 4, 7, 8][: len(labels)]
    return pd.DataFrame({"t": times, "k": list("ijijji")[: len(labels)]}, index=labels)


def full_metric(labels):
    distances = np.abs(np.subtract.outer(range(len(labels)), range(len(labels))))
    return pd.DataFrame(0.4**distances, labels, labels)


FEATURES = pd.DataFrame({"size": [1.0, 3, 2, 7]}, index=list("abcd"))
PLANNED = {"gain": {"y1": -1, "y5": 1}, "dip": {"y1": 1, "y2": -3, "y4": 2}}
NAMES = {"S": FEATURES, "planned": PLANNED, "pd": pd}


@dataclass(frozen=True)
class Case:
    """`left` is a block's stem, or an expression of it; `{}` stands for the stem."""

    entry: object
    block: str
    right: str
    bar: str = ""
    left: str = "{}"
    options: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    exempt: dict = field(default_factory=dict)  # law -> why the model itself rules it out

    @property
    def responses(self):
        return BLOCKS[self.block]

    @property
    def described(self):
        return any(name in self.bar.replace("(", " ").replace(")", " ").split() for name in "tk")

    @property
    def is_mixed(self):
        return self.entry is cp.cpca and " | s)" in self.right

    def call(self, data, **more):
        """The arguments and the options of the entry point, all but `context`."""
        left = self.left.format(self.block)
        options = self.options | more
        bar = f" | {self.bar}" if self.bar else ""
        if self.entry is cp.pls_path:
            blocks = {"Y": left, "X": self.right, "G": "g + v"}
            return ("Y ~ X + G; X ~ G", blocks, data), options
        if self.entry is cp.gcca:
            terms = self.right.split(" + ")
            given = " + ".join(term for term in terms if "Condition" in term) or "1"
            others = " + ".join(term for term in terms if "Condition" not in term)
            blocks = {"Y": f"{left} ~ {given}{bar}", "X": others, "G": f"g + v ~ {given}"}
            return (blocks, data), options
        if self.described and "subject" not in options:
            options.setdefault("columns", columns_table(self.responses))
        formula = f"{left} ~ {self.right}{bar}"
        if self.entry is cp.dcdd:
            condition = " + Condition(z)" if "Condition" in formula else ""
            return ([formula, f"{left} ~ h + v{condition}"], data), options
        return (formula, data), options

    def model(self, data, context=None, **more):
        arguments, options = self.call(data, **more)
        return self.entry(*arguments, context=NAMES | (context or {}), **options)

    def run(self, data, context=None, **more):
        return self.model(data, context, **more).fit(**self.fit)

    def but(self, **changes):
        return replace(self, **changes)


def rule_out(why, *laws):
    return dict.fromkeys(laws, why)


IN_ORDER = rule_out("the rows are a series", "row order", "repeats", "dropped rows")
TIED_ROWS = rule_out("a full metric ties the rows", "repeats", "dropped rows")
NO_UNIT = rule_out("the responses are codes or counts", "response units", "metric", "conditions")
NONLINEAR = rule_out("the responses are transformed", "conditions")
OWN_UNITS = rule_out("unscaled PLS weighs variables by their units", "predictor units")
OWN_FITS = rule_out("a mixed model takes no frequencies or metric", "repeats", "metric")
OWN_ROWS = rule_out("each response is fitted on its own", "metric")
PENALISED = rule_out("the penalty of an indicator has no metric", "metric")
AVAILABLE = {"missing": "available"}
IMPUTE = {"missing": "impute"}
PARETO = {"scale": "pareto"}
Y = BLOCKS["y"]

CASES = {
    "cpca": Case(cp.cpca, "y", "g * h + x", "t + k"),
    "contrasts": Case(
        cp.cpca, "y", "g + h", "planned", exempt=rule_out("weights mix units", "metric")
    ),
    "pca": Case(cp.cpca, "y", "1", options={"scale": True}),
    "transforms": Case(
        cp.cpca,
        "y",
        "center(x) * g + poly(z, 2) + bs(v, df=4)",
        left="scale({})",
        exempt=NONLINEAR | rule_out("scale() removes what the metric adds", "metric"),
    ),
    "other rows": Case(
        cp.cpca,
        "y",
        "{x - x.mean()} * g + {z > z.median()}",
        left="{{{0} / {0}.mean()}}",
        exempt=NO_UNIT,
    ),
    "conditions": Case(
        cp.cpca, "y", "g + x + Condition(z)", "Condition(1) + t", options={"weights": "w"}
    ),
    "strata": Case(cp.cpca, "y", "g * h + x + Error(s)", "t"),
    "own slopes": Case(cp.cpca, "y", "g + x + Error(s/x)"),
    "nested strata": Case(
        cp.cpca,
        "y",
        "g + h + Condition(z) + Error(s/h)",
        options={"weights": "w", "scale": True},
        exempt=rule_out("the responses are scaled before the condition is removed", "conditions"),
    ),
    "random intercepts": Case(
        cp.cpca,
        "y",
        "g * h + x + Condition(z) + (1 | s)",
        options={"weights": "w"},
        exempt=OWN_FITS,
    ),
    "random slopes": Case(
        cp.cpca, "m", "g + x + (1 + x | s)", options={"scale": True}, exempt=OWN_FITS
    ),
    "crossed units": Case(cp.cpca, "y", "g + x + (1 | s) + (1 | f)", "t + k", exempt=OWN_FITS),
    "ridge": Case(
        cp.cpca,
        "y",
        "g * x + h + Condition(z)",
        "t + k",
        options={"ridge": 5, "weights": "w"},
        exempt=PENALISED,
    ),
    "ridge chosen": Case(cp.cpca, "y", "x + z + v", options={"ridge": "cv", "scale": True}),
    "ridge clusters": Case(
        cp.cpca,
        "y",
        "g + x + Error(s)",
        options={"ridge": "cv"},
        exempt=PENALISED,
    ),
    "available": Case(
        cp.cpca,
        "m",
        "g * h + x + Condition(z)",
        options=AVAILABLE | {"weights": "w"},
        exempt=OWN_ROWS,
    ),
    "available scaled": Case(
        cp.cpca, "m", "g + x", options=AVAILABLE | {"scale": True}, exempt=OWN_ROWS
    ),
    "cancorr ridge": Case(cp.cancorr, "y", "x + z + g", options={"ridge": {"x": 3, "y": 20}}),
    "gcca ridge": Case(cp.gcca, "y", "x + z", options={"ridge": "cv"}),
    "uncentred": Case(cp.cpca, "y", "g + x", "t", options={"center": False, "row_metric": "w"}),
    "constraint": Case(
        cp.cpca, "y", "g + x", "equal(y1, y2)", exempt=rule_out("it ties units", "metric")
    ),
    "full metrics": Case(
        cp.cpca,
        "y",
        "g + x",
        "t",
        exempt=TIED_ROWS,
        options={"row_metric": full_metric(table(0).index), "col_metric": full_metric(Y)},
    ),
    "serial": Case(cp.cpca, "y", "x + g", options={"row_metric": cp.serial(0.5)}, exempt=IN_ORDER),
    "estimated serial": Case(
        cp.cpca,
        "y",
        "x + Condition(z)",
        options={"row_metric": cp.serial()},
        exempt=IN_ORDER,
    ),
    "centred rows": Case(
        cp.cpca,
        "y",
        "g + x",
        options={"center": "rows"},
        exempt=rule_out("means mix units", "metric"),
    ),
    "centred both": Case(
        cp.cpca,
        "y",
        "g + x + Condition(z)",
        "t + k",
        options={"center": "both", "weights": "w"},
        exempt=rule_out("means mix units", "metric"),
    ),
    "scaled by": Case(
        cp.cpca,
        "y",
        "x + g",
        left="scale({}, by=h)",
        exempt=NONLINEAR | rule_out("scale() removes what the metric adds", "metric"),
    ),
    "dcdd": Case(
        cp.dcdd,
        "y",
        "g + x + Condition(z)",
        "t",
        options={"ranks": [1, 1], "weights": "w"},
        fit={"starts": 3, "seed": 0, "tol": 1e-11, "max_iter": 9000},
    ),
    "dcdd scaled": Case(
        cp.dcdd,
        "y",
        "g + x",
        options={"ranks": [2, 1], "scale": True, "center": "both"},
        fit={"seed": 0, "tol": 1e-11},
    ),
    "residual metric": Case(cp.cpca, "y", "g + x", options={"col_metric": "residual"}),
    "mixed": Case(
        cp.cpca, "q", "g + x", left="C({}) + v", options={"col_metric": "blocks"}, exempt=NO_UNIT
    ),
    "hellinger": Case(cp.cpca, "n", "g + scale(x)", left="hellinger({})", exempt=NO_UNIT),
    "relative": Case(cp.cpca, "n", "g + x", left="relative({})", exempt=NO_UNIT),
    "wisconsin": Case(cp.cpca, "n", "g + x", left="wisconsin({})", exempt=NO_UNIT),
    "dbrda wisconsin": Case(cp.dbrda, "n", "g + x", left="wisconsin({})", exempt=NO_UNIT),
    "surface": Case(cp.cpca, "y", "g + poly(x, z, degree=2)"),
    "maps": Case(
        cp.cpca,
        "y",
        "g + mem(x, z)",
        exempt=rule_out("coordinates share one unit", "predictor units"),
    ),
    "maps of time": Case(cp.cpca, "y", "g + z + Condition(mem(x))"),
    "pareto": Case(cp.cpca, "y", "g + x", options=PARETO | {"weights": "w"}),
    "pareto ridge": Case(cp.cpca, "y", "x + z + v", options=PARETO | {"ridge": 5}),
    "pareto available": Case(cp.cpca, "m", "g + x", options=AVAILABLE | PARETO, exempt=OWN_ROWS),
    "pareto mixed": Case(cp.cpca, "y", "g + x + (1 | s)", options=PARETO, exempt=OWN_FITS),
    "pareto pls": Case(cp.pls, "y", "x + z + v", options=PARETO, exempt=OWN_UNITS),
    "successive": Case(
        cp.cpca, "q", "h", "successive()", "thresholds({})", {"center": False}, exempt=NO_UNIT
    ),
    "impute": Case(cp.cpca, "m", "g + x", options=IMPUTE | {"scale": True}, fit={"n": 1, **TIGHT}),
    "impute partial": Case(
        cp.cpca,
        "m",
        "g + Condition(z)",
        "Condition(1) + t + k",
        options=IMPUTE,
        fit={"n": 1, **TIGHT},
    ),
    "impute full metric": Case(
        cp.cpca,
        "m",
        "x",
        options=IMPUTE | {"col_metric": full_metric(BLOCKS["m"])},
        fit={"n": 1, **TIGHT},
    ),
    "huber": Case(
        cp.cpca,
        "y",
        "x + Condition(z)",
        "Condition(1) + t",
        options={"weights": "w"},
        fit={"robust": "huber", **TIGHT},
    ),
    "bisquare": Case(
        cp.cpca, "y", "g + x", options={"scale": True}, fit={"n": 1, "robust": "bisquare", **TIGHT}
    ),
    "monotone": Case(
        cp.cpca, "q", "x + z", fit={"n": 1, "monotone": True, **TIGHT}, exempt=NONLINEAR
    ),
    "ca": Case(cp.ca, "n", "1", exempt=NO_UNIT),
    "cca": Case(cp.ca, "n", "g + poly(x, 2) + Condition(z)", "t + k", exempt=NO_UNIT),
    "cca strata": Case(cp.ca, "n", "g + x + Error(s)", exempt=NO_UNIT),
    "mca strata": Case(cp.mca, "q", "g + x + Error(s)", exempt=NO_UNIT),
    "mca": Case(cp.mca, "q", "g + x", exempt=NO_UNIT),
    "mca constrained": Case(
        cp.mca, "q", "Condition(h)", "equal(q1, q2) + linear(q3)", exempt=NO_UNIT
    ),
    "mca binned": Case(
        cp.mca, "q", "1", left="C({}) + pd.qcut(v, 3, labels=False)", exempt=NO_UNIT
    ),
    "mca own designs": Case(
        cp.mca,
        "q",
        "Condition(h)",
        options={"row_designs": {"q1": "Condition(scale(x))"}},
        exempt=NO_UNIT,
    ),
    "mca own theta": Case(cp.mca, "q", "x + z", options={"theta": "own"}, exempt=NO_UNIT),
    "dbrda": Case(cp.dbrda, "n", "g * h + x + Condition(z)", exempt=NO_UNIT),
    "dbrda strata": Case(
        cp.dbrda,
        "n",
        "g + x + Error(s)",
        options={"distance": "canberra", "correction": "sqrt"},
        exempt=NO_UNIT,
    ),
    "dbrda hellinger": Case(cp.dbrda, "n", "g", options={"distance": "hellinger"}, exempt=NO_UNIT),
    "dbrda gower": Case(cp.dbrda, "n", "x", options={"distance": "gower"}, exempt=NO_UNIT),
    "gmanova": Case(cp.gmanova, "y", "g + center(x)", "t"),
    "btc": Case(cp.preference, "p", "1"),
    "thl": Case(cp.preference, "p", "h", "pairs(features=S) + pairs()", options={"model": "thl"}),
    "wvm": Case(
        cp.preference,
        "p",
        "g",
        options={"model": "wvm"},
        fit={"n": 1, "monotone": "common", **TIGHT},
    ),
    "cancorr": Case(cp.cancorr, "y", "x + z + g + Condition(v)"),
    "cancorr weighted": Case(
        cp.cancorr, "y", "x + z + v + Error(s)", options={"weights": "w"}, fit={"n": 2}
    ),
    "gcca": Case(cp.gcca, "y", "x + h + Condition(z)", options={"weights": "w"}, fit={"n": 3}),
    "gcca constrained": Case(cp.gcca, "y", "x + z", "equal(y1, y2)"),
    "cancorr constrained": Case(
        cp.cancorr,
        "y",
        "x + z + v",
        options={"x_design": "equal(z, v)", "y_design": "equal(y1, y2)"},
        exempt=rule_out("a constraint ties the units", "predictor units"),
    ),
    "discriminant": Case(cp.cancorr, "y", "y1 + y2 + x", left="g", exempt=NO_UNIT),
    "pls": Case(cp.pls, "y", "x + z + v", options={"scale": True}),
    "pls clusters": Case(cp.pls, "y", "x + z + v + Error(s)", options={"scale": True}),
    "pls w2a": Case(
        cp.pls,
        "y",
        "x + g + Condition(z)",
        options={"method": "w2a", "weights": "w"},
        exempt=OWN_UNITS,
    ),
    "pls regression": Case(
        cp.pls, "y", "poly(x, 2) + g", options={"method": "regression", "scale": True}
    ),
    "path": Case(
        cp.pls_path,
        "y",
        "x + z",
        options={"scale": True},
        fit={"n": 2, "tol": 1e-12, "max_iter": 9000},
    ),
    "path B": Case(
        cp.pls_path,
        "y",
        "x + z",
        options={"mode": {"Y": "B", "X": "B"}, "weights": "w"},
        exempt=OWN_UNITS,
    ),
    "latent": Case(cp.latent, "y", "x + z + v"),
    "latent rank 2": Case(cp.latent, "y", "x + z + v + Condition(g)", options={"rank": 2}),
}

# Arguments that a law supplies to every case that can take them.
SUPPLIED_BY_LAWS = {
    *("formula", "data", "columns", "context", "paths", "blocks", "formulas"),  # by Case.model
    "freq_weights",  # by the law of repeats
    "subset",  # by the law of dropped rows
    "missing",  # by the law of dropped rows
    *("subject", "aggregate", "category", "cov", "nobs"),  # by the law of containers
}
