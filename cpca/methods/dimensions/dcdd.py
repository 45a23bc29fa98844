"""`dcdd()`: a sum of terms of low rank, each under designs of its own."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import (
    Centring,
    Context,
    DropOrRaise,
    NameOrVector,
    NewData,
    Seed,
    Subset,
    TableLike,
)
from cpca.engine.design_weights import new_basis
from cpca.engine.fit import fit
from cpca.engine.limits import Offer, check_offered
from cpca.engine.problem import Problem
from cpca.engine.projection import Choice, Projection
from cpca.engine.scaling import Scaling, checked_scaling
from cpca.errors import (
    CPCAError,
    check_choice,
    check_count,
    check_tolerance,
    counted,
    listing,
    warn,
)
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.intake.problems import measurement_problem
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.intake.study import Study
from cpca.formula.responses.kinds import InMemory
from cpca.formula.tables.weights import RowWeights
from cpca.formula.text.syntax import split_formula
from cpca.inference.draws import seed_of
from cpca.linalg.arrays import ratio
from cpca.methods.dimensions.alternation import Alternation, BestOfStarts
from cpca.methods.dimensions.term_fits import Joint, matrix_of
from cpca.methods.dimensions.wording import NO_TESTS, SPELLINGS, design_facts, leading_components
from cpca.report.caveats import announce, caveats
from cpca.report.display import Reported, Shown
from cpca.report.keywords import explaining_keywords
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results.components import Components
from cpca.results.labels import Labeller


class DCDDResults(Reported):
    """A fitted sum of terms. A term goes by its position from 0, or by its name."""

    _spellings = SPELLINGS

    def __init__(self, model: DCDDModel, joint: Joint, solution: BestOfStarts) -> None:
        self._model = model
        self._studies = model._studies
        self._joint = joint
        self._solution = solution
        self._run = solution.runs[solution.best]
        self._first = joint.analyses[0]
        self._terms = joint.terms(self._run.cores)
        self._labels = Labeller(next(iter(self._studies.values())), self._first)
        for message in self._caveats():
            warn(message)

    @property
    def model(self) -> DCDDModel:
        """The unfitted model that these results came from."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of rows analysed, or the sum of `freq_weights`."""
        return self._first.problem.nobs

    @property
    def converged(self) -> bool:
        """Whether the best start settled."""
        return bool(self._run.converged)

    @property
    def total_ss(self) -> float:
        """The total sum of squares, less the mean when centring."""
        return self._first.total_ss

    @property
    def rsquared(self) -> float:
        """What the terms explain together, beyond any conditions, over `total_ss`."""
        return float(ratio(np.sum(self._joint.Y**2) - self._run.loss, self.total_ss))

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less the fitted values."""
        left = self._joint.free - sum(map(matrix_of, self._terms))
        return self._labels.like_data(self._first.preprocessed.unscaled(left))

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The mean, the conditions that all formulas share, and the terms; in the data's units."""
        return self._first.problem.Z.toarray() - self.resid

    @property
    def terms(self) -> pd.DataFrame:
        """Each term's rank and sum of squares. Those add up only if the terms are orthogonal."""
        ss = np.array([term.d @ term.d for term in self._terms])
        table = {"rank": [len(term.d) for term in self._terms], "sum_sq": ss}
        index = pd.Index(list(self._studies), name="term")
        return pd.DataFrame(table | {"proportion": ratio(ss, self.total_ss)}, index)

    @property
    def starts(self) -> pd.DataFrame:
        """Each start's residual sum of squares, and whether it is the one reported."""
        runs = self._solution.runs
        best = self._solution.best
        table = [(max(r.loss, 0), r.rounds, r.converged, k == best) for k, r in enumerate(runs)]
        columns = ["resid_ss", "iterations", "converged", "best"]
        return pd.DataFrame(table, columns=columns).rename_axis("start")

    def components(self, term: int | str) -> Components:
        """One term's components. They are those of its part of what the other terms leave.

        Args:
            term: Its name, or its position from 0.

        Returns:
            `Components`, with `loadings`, `scores` and `plot()`.

        Examples:
            >>> from cpca import datasets, dcdd
            >>> formulas = {"soil": "species ~ A1", "use": "species ~ Management"}
            >>> res = dcdd(formulas, datasets.load("dune"), ranks=1).fit(seed=1)
            >>> loadings = res.components("soil").loadings
        """
        keys = list(self._studies)
        is_position = isinstance(term, numbers.Integral) and 0 <= term < len(keys)
        check_choice("term", keys[int(term)] if is_position and term not in keys else term, keys)
        k = keys.index(term) if term in keys else int(term)
        study = self._studies[keys[k]]
        gsvd = self._terms[k]
        return Components(Labeller(study, gsvd.analysis), gsvd, f"term {keys[k]}: {study.formula}")

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """The fitted values of new rows, if every term has a row design.

        Args:
            new: A table or a dict with the variables of the row design. The default is the rows
                that were fitted.

        Returns:
            A line for each row and a column for each response, in the data's units.

        Examples:
            >>> from cpca import datasets, dcdd
            >>> formulas = {"soil": "species ~ A1", "use": "species ~ Management"}
            >>> res = dcdd(formulas, datasets.load("dune"), ranks=1).fit(seed=1)
            >>> table = res.predict({"A1": [4.0], "Management": ["NM"]})
        """
        if new is None:
            return self.fittedvalues
        first = self._first
        joint = self._joint
        if joint.fixed_cols or any(term.part.has_residual_rows for term in self._terms):
            raise CPCAError(
                "predict() for new rows needs a row design in every formula, and no column "
                "condition that they all share."
            )
        for analysis in joint.analyses:
            check_offered(Offer.NEW_ROWS, analysis.traits, "predict() for new rows")
        rows = [NewRows(study, new) for study in self._studies.values()]
        fixed = first.rows.span(joint.fixed_rows).inner(first.data.inner)
        predicted = new_basis(first.rows, rows[0].design()) @ fixed
        for term, new_rows in zip(self._terms, rows, strict=True):
            predicted += (term.project(new_rows) * term.d) @ term.v.T
        values = first.preprocessed.unscaled(predicted)
        return pd.DataFrame(values, rows[0].index, self._labels.study.cols.labels)

    def _caveats(self) -> list[str]:
        caveats = []
        fitted = self.rsquared * self.total_ss
        if not self.converged:
            caveats.append(
                f"The fit did not converge in {counted(self._run.rounds, 'iteration')}. Raise "
                "max_iter, or lower the ranks. It is slow where two designs share a direction, as "
                "they do the mean with center=False."
            )
        if self.terms["sum_sq"].sum() > 5 * fitted > 0:
            caveats.append(
                "The terms largely cancel each other, so none can be read alone. Lower the ranks, "
                "or use designs that overlap less."
            )
        if not self._solution.is_split_determined:
            caveats.append(
                "Several starts fit equally well with different terms, so the data do not "
                "determine the split. Use designs that overlap less."
            )
        return caveats

    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary:
        options.refuse_permutations(NO_TESTS)
        starts = self.starts
        same = np.sum(starts["resid_ss"] <= self._run.loss + 1e-6 * self.total_ss)
        facts = design_facts(self._studies, self._first.problem) | {
            "R-squared": f"{self.rsquared:.4f}",
            "Iteration": f"{'converged' if self.converged else 'NOT converged'} after "
            f"{counted(self._run.rounds, 'iteration')}; {same} of {counted(len(starts), 'start')} "
            "reached this fit",
        }
        components = {key: self.components(key) for key in self._studies}

        def tables() -> dict[str, pd.DataFrame]:
            loadings = {
                f"Loadings of term {key}": term.loadings.iloc[:, :6]
                for key, term in components.items()
            }
            leading = leading_components(components, full=True)
            return {"Terms": self.terms, **loadings, **leading, "Starts": starts}

        if options.full:
            sections = tables()
        else:
            sections = {"Terms": self.terms, **leading_components(components, full=False)}
        title = "Different constraints on different dimensions (DCDD)"
        return Summary(title, facts, sections, self._notes(), listed=tables)

    def _notes(self) -> list[str]:
        keys = list(self._studies)
        notes = [note for study in self._studies.values() for note in study.notes]
        notes += [note for analysis in self._joint.analyses for note in caveats(analysis)]
        notes += self._caveats()
        notes.append(
            "The responses are fitted by a sum of terms. Each term follows its own formula, and "
            "has as many components as its rank. SS is its sum of squares, and % is the share of "
            "the total SS. There are no tests."
        )
        notes += [
            f"The terms {listing([keys[i], keys[j]])} could trade a piece of the fit. The first "
            "holds it, so their order matters."
            for i, j in self._solution.traded
        ]
        if abs(self.terms["proportion"].sum() - self.rsquared) > 1e-6:
            notes.append("The terms are not orthogonal, so their % do not add up to R-squared.")
        return list(dict.fromkeys(notes))

    def _tables(self) -> dict[str, Any]:
        tables = self._named("terms", "starts")
        for k, key in enumerate(self._studies):
            tables |= {f"term{k}_{n}": t for n, t in self.components(key)._tables().items()}
        return tables


class DCDDModel(Shown):
    """What `dcdd()` returns."""

    def __init__(
        self, studies: dict[Any, Study], problems: list[Problem], ranks: list[int]
    ) -> None:
        self._studies = studies
        self._problems = problems
        self._ranks = ranks

    def fit(
        self, *, starts: int = 10, seed: Seed = None, max_iter: int = 5000, tol: float = 1e-9
    ) -> DCDDResults:
        """Fit by alternating least squares, and keep the best of several starts.

        Args:
            starts: How many. The first takes the terms in their order, and the others are random.
            seed: A number that makes the random starts repeatable.
            max_iter: The most iterations from one start.
            tol: Stop when the terms are this near their limit, relative to the size of the data.

        Returns:
            The results. Print their `summary()`, or take one term's `components()`.

        Examples:
            >>> from cpca import datasets, dcdd
            >>> model = dcdd(["species ~ A1", "species ~ Use"], datasets.load("dune"), ranks=1)
            >>> model.fit(seed=1).converged
            True
        """
        starts = check_count("starts", starts)
        rng = np.random.default_rng(seed_of(seed))
        analyses = [fit(problem) for problem in self._problems]
        for analysis, study, rank in zip(
            analyses, self._studies.values(), self._ranks, strict=True
        ):
            announce(analysis)
            most = Projection.chosen(analysis, Choice.default(analysis)).most_components
            if rank > most:
                raise CPCAError(
                    f"{study.formula!r} has at most {counted(most, 'component')}, so it cannot "
                    f"have the rank {rank}."
                )
        joint = Joint(analyses, self._ranks)
        limits = (check_count("max_iter", max_iter), check_tolerance(tol))
        solution = Alternation(joint.Y, joint.spaces, *limits).solve(starts, rng)
        return DCDDResults(self, joint, solution)

    def _summary(self) -> Summary:
        facts = design_facts(self._studies, self._problems[0])
        notes = next(iter(self._studies.values())).notes
        return Summary("Model, not yet fitted: call .fit()", facts, {}, list(notes))


@explaining_keywords
def dcdd(
    formulas: Sequence[str] | Mapping[str, str],
    data: TableLike | None = None,
    columns: TableLike | None = None,
    *,
    ranks: int | Sequence[int] | Mapping[str, int],
    center: Centring = True,
    scale: Scaling = False,
    weights: NameOrVector | None = None,
    freq_weights: NameOrVector | None = None,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
    subset: Subset | None = None,
) -> DCDDModel:
    """Build a model with different constraints on different dimensions: Z ≈ Σ G_i M_i H_i'.

    Args:
        formulas: One for each term, as in `cpca()` and with the same responses: a list, or a dict
            by name. `~ 1` leaves a term's rows free, and no bar its columns.
        data: A table or a path.
        columns: A table with one row for each response, or a path.
        ranks: The number of dimensions of each term, or one number for all.
        center: As in `cpca()`. The means are fitted whole, outside the terms.
        scale: True divides each response by its weighted standard deviation, and `"pareto"` by the
            square root of that.
        weights: Row weights, by name or as a vector. They are rescaled to mean 1.
        freq_weights: How many times each row occurred.
        missing: `"drop"` or `"raise"`. A row that one formula lacks is dropped from all.
        context: Names for the formulas. The default is the caller's scope.
        subset: The rows to use: a boolean mask, row labels, or a query such as `"age > 8"`.

    Returns:
        The checked model. Its `fit()` gives a `DCDDResults`.

    Examples:
        >>> from cpca import datasets, dcdd
        >>> formulas = {"soil": "species ~ A1", "use": "species ~ Management"}
        >>> res = dcdd(formulas, datasets.load("dune"), ranks=1).fit(seed=1)
        >>> list(res.terms["rank"])
        [1, 1]

    References:
        Takane, Kiers and de Leeuw (1995). Component analysis with different sets of constraints on
            different dimensions. Psychometrika 60, 259-280.
    """
    check_choice("center", center, (True, False, "rows", "both"))
    scale = checked_scaling(scale)
    check_choice("missing", missing, ("drop", "raise"))
    named = _named(formulas)
    sides = {str(key): split_formula(text) for key, text in named.items()}
    left = dict.fromkeys("".join(of_formula.responses.split()) for of_formula in sides.values())
    if len(left) > 1:
        raise CPCAError(f"All the formulas need the same responses, not {listing(left)}.")
    first, *_ = named.values()
    designs = {key: of_formula.rows for key, of_formula in list(sides.items())[1:]}
    request = Request(
        first,
        data,
        Scope.capture(" ".join(named.values()), context, subset),
        InMemory("dcdd()"),
        missing,
        columns,
        weights=RowWeights(weights, freq_weights),
        designs=designs,
        subset=subset,
    )
    sample = take_in(request)
    studies = {}
    problems = []
    for key, text in named.items():
        terms = sample.parsed.designs.get(str(key), sample.parsed.row_terms)
        parsed = replace(sample.parsed, request=replace(request, formula=text), row_terms=terms)
        studies[key], problem = measurement_problem(replace(sample, parsed=parsed), center, scale)
        problems.append(problem)
    return DCDDModel(studies, problems, _ranks(ranks, list(named)))


def _named(formulas: Any) -> dict[Any, str]:
    if isinstance(formulas, Mapping) and formulas:
        return {str(name): text for name, text in formulas.items()}
    if not isinstance(formulas, list | tuple) or not formulas:
        raise CPCAError("formulas must be a list, with one for each term: ['y ~ a', 'y ~ b | t'].")
    return dict(enumerate(formulas))


def _ranks(ranks: Any, keys: list[Any]) -> list[int]:
    if isinstance(ranks, Mapping):
        ranks = [ranks[key] for key in keys] if set(ranks) == set(keys) else []
    ranks = list(ranks) if np.iterable(ranks) else [ranks] * len(keys)
    if len(ranks) != len(keys):
        raise CPCAError(f"ranks needs one number for each of the terms {listing(keys)}.")
    return [check_count("Each of ranks", rank) for rank in ranks]
