"""Two fits, factor by factor."""

import math
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import frames, labels
from catopt.data.schema import UNSEEN, Encoded, Factor
from catopt.errors import CatoptWarning, InputError
from catopt.model import offsets, partitions
from catopt.model.families import Vector, as_family
from catopt.model.named import solution_of
from catopt.model.objective import repriced
from catopt.model.problem import Problem
from catopt.model.solution import Solution
from catopt.model.summary import NOTEBOOK_ROWS, facts_html
from catopt.numerals import number

_SIDES = ("first", "second")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. Every change is the second fit's value less the first's.

    Parameters
    ----------
    first, second : Solution
        The fits.
    by_level : dict
        {factor: what `levels` returns}, for the factors of both.
    predictions : pandas.Series or None
        Of the change in the rows' predictions: its `mean`, its root mean square `rms`, and the
        `largest` in size. None if there were no rows to predict.
    """

    first: Solution
    second: Solution
    by_level: dict[Hashable, pd.DataFrame]
    predictions: pd.Series | None

    def levels(self, column: Hashable) -> pd.DataFrame:
        """One factor, level by level.

        Parameters
        ----------
        column : hashable
            A factor of both fits.

        Returns
        -------
        pandas.DataFrame
            For each level of both: its `share` of the first's weight, `cluster_first`,
            `cluster_second`, whether it `moved`, `effect_first`, `effect_second` and their
            `change`. Effects are measured from their weighted mean, so baselines do not matter.
        """
        if column not in self.by_level:
            raise frames.unknown_column(column, list(self.by_level))
        return self.by_level[column].copy()

    @property
    def moved(self) -> dict[Hashable, list[Any]]:
        """For each factor, the fewest levels whose moves turn one partition into the other."""
        return {name: own.index[own["moved"]].tolist() for name, own in self.by_level.items()}

    def table(self) -> pd.DataFrame:
        """The factors as a table.

        Returns
        -------
        pandas.DataFrame
            For each factor of both: the `levels` in both, those `dropped` and `added`,
            `clusters_first`, `clusters_second`, the `adjusted_rand` index, the number of levels
            `moved`, their `share_moved` of the weight, and the effects' `rms_change` and
            `largest_change`.
        """
        rows = [self._row(name, own) for name, own in self.by_level.items()]
        return pd.DataFrame(rows, pd.Index(list(self.by_level), name="column", tupleize_cols=False))

    def _row(self, name: Hashable, own: pd.DataFrame) -> dict[str, Any]:
        terms = [(fit, fit.schema.names.index(name)) for fit in (self.first, self.second)]
        ours, theirs = (fit.schema.factors[term] for fit, term in terms)
        clusters = [own[f"cluster_{side}"].to_numpy() for side in _SIDES]
        return {
            "levels": len(own),
            "dropped": len(ours.levels) - len(own),
            "added": np.count_nonzero(ours.place(theirs.levels) == UNSEEN),
            "clusters_first": terms[0][0].labels(terms[0][1]).max() + 1,
            "clusters_second": terms[1][0].labels(terms[1][1]).max() + 1,
            "adjusted_rand": partitions.adjusted_rand(*clusters) if len(own) else math.nan,
            "moved": own["moved"].sum(),
            "share_moved": own["share"][own["moved"]].sum(),
            "rms_change": _rms(own["change"].to_numpy(), own["share"].to_numpy()),
            "largest_change": own["change"].abs().max(),
        }

    @property
    def slopes(self) -> pd.DataFrame:
        """For each numeric column of both, its `first` and `second` slope, and the `change`."""
        names = [name for name in self.first.schema.numeric if name in self.second.schema.numeric]
        first, second = (
            np.array([fit.beta[fit.layout.starts[fit.layout.positions[name]]] for name in names])
            for fit in (self.first, self.second)
        )
        columns = {"first": first, "second": second, "change": second - first}
        return pd.DataFrame(columns, pd.Index(names, name="column", tupleize_cols=False))

    @property
    def unmatched(self) -> list[Hashable]:
        """The columns that are in just one fit, or are a factor in just one."""
        names = dict.fromkeys(self.first.schema.names + self.second.schema.names)
        return [name for name in names if name not in (*self.by_level, *self.slopes.index)]

    @property
    def objective_change(self) -> float:
        """Each objective is under the fit's own penalty, and on its own rows."""
        return self.second.objective - self.first.objective

    @property
    def repriced_change(self) -> float | None:
        """The same with both under the first's penalty. None if they are of different rows."""
        first, second = self.first, self.second
        ours, theirs = first.layout.tallies, second.layout.tallies
        if first.schema != second.schema or first.family != second.family or not (ours and theirs):
            return None
        if not all(np.allclose(a, b, 1e-9, 0) for a, b in zip(ours[:3], theirs[:3], strict=True)):
            return None
        return repriced(second, first.penalty).objective - first.objective

    def changes(self) -> str:
        """What differs in structure, in a few words.

        Returns
        -------
        str
            Such as "shop: b moved; price dropped". It is empty if nothing does.
        """
        parts = [
            f"{labels.printable(name)}: {', '.join(map(labels.printable, own[:3]))}"
            + f" and {len(own) - 3:,} more" * (len(own) > 3)
            + " moved"
            for name, own in self.moved.items()
            if own
        ]
        for name, first, second, _ in self.slopes.itertuples():
            if bool(first) != bool(second):
                parts.append(f"{labels.printable(name)} {'dropped' if first else 'added'}")
        return "; ".join(parts)

    def _facts(self) -> list[tuple[str, str]]:
        ends = (number(fit.objective, 6) for fit in (self.first, self.second))
        facts = [
            ("Objective", "{} to {}, a change of ".format(*ends) + number(self.objective_change))
        ]
        if (change := self.repriced_change) is None:
            facts.append(
                ("Note", "the fits are of different rows, so their objectives differ anyway")
            )
        elif self.first.penalty != self.second.penalty:
            facts.append(("At the first's penalty", f"a change of {number(change)}"))
        predictions = "give compare some rows, as X"
        if self.predictions is not None:
            predictions = "a change of {} on average, {} in root mean square, and at most {}"
            predictions = predictions.format(*map(number, self.predictions))
        facts += [("Predictions", predictions), ("Structure", self.changes() or "no level moved")]
        return facts + [("Not compared", labels.listing(self.unmatched))] * bool(self.unmatched)

    def _tables(self) -> list[pd.DataFrame]:
        return [table for table in (self.table(), self.slopes) if len(table)]

    def _repr_html_(self) -> str:
        tables = (t.to_html(max_rows=NOTEBOOK_ROWS, float_format=number) for t in self._tables())
        return facts_html("Comparison", self._facts()) + "".join(tables)

    def __repr__(self) -> str:
        tables = (table.to_string(float_format=number) for table in self._tables())
        return "\n".join([*(f"{name}: {text}" for name, text in self._facts()), *tables])


def compare(first: Any, second: Any, X: Any = None) -> Comparison:
    """Set two fits side by side. They may differ in penalty, baselines, columns, levels and rows.

    Parameters
    ----------
    first, second : Solution, Certificate, or fitted estimator or baseline
        The fits. Columns and levels are matched by name.
    X : data frame, array or Problem, optional
        Rows on which to compare the predictions, which are per unit of any exposure. By default,
        those of an estimator that still holds its own.

    Returns
    -------
    Comparison
        Shows as text, or as HTML. `plots.changes` draws it.

    Examples
    --------
    >>> import catopt
    >>> problem = catopt.Problem({"shop": list("aabbcc")}, [1.0, 1.2, 2.1, 2.3, 5.0, 5.2])
    >>> coarse, fine = (catopt.solve(problem, catopt.L0Fusion(lam)) for lam in (0.5, 0.01))
    >>> found = catopt.compare(coarse, fine, problem)
    >>> len(found.moved["shop"]), float(found.predictions["largest"].round(2))
    (1, 0.55)
    """
    ours, theirs = solution_of(first), solution_of(second)
    for name, given, fit in zip(_SIDES, (first, second), (ours, theirs), strict=True):
        if not isinstance(fit, Solution):
            raise InputError(
                f"{name} must be a Solution, a Certificate, or a fitted estimator or baseline "
                f"with coefficients, not a {type(given).__name__}"
            )
    links = [as_family(fit.family).link_name for fit in (ours, theirs)]
    if links[0] != links[1]:
        message = "the fits have the {} and the {} link, so their effects are on different scales"
        warnings.warn(message.format(*links), CatoptWarning, stacklevel=2)
    names = [factor.name for factor in theirs.schema.factors]
    by_level = {
        factor.name: _by_level(ours, term, theirs, names.index(factor.name))
        for term, factor in enumerate(ours.schema.factors)
        if factor.name in names
    }
    if X is None:
        held = (getattr(fit, "_problem", None) for fit in (first, second))
        X = next((own for own in held if own and _has_terms(own, ours, theirs)), None)
    predictions = None
    if X is not None:
        change = _predicted(theirs, X) - _predicted(ours, X)
        weights = X.weights if isinstance(X, Problem) else np.ones(len(change))
        sizes = np.average(change, weights=weights), _rms(change, weights), np.abs(change).max()
        predictions = pd.Series(sizes, ["mean", "rms", "largest"])
    return Comparison(ours, theirs, by_level, predictions)


def _by_level(first: Solution, ours: int, second: Solution, theirs: int) -> pd.DataFrame:
    factor = first.schema.factors[ours]
    codes = second.schema.factors[theirs].place(factor.levels)
    shared = np.flatnonzero(codes != UNSEEN)
    weights = first.layout.level_weights[first.layout.span(ours)][shared]
    sides: list[tuple[Solution, int, Any]] = [
        (first, ours, shared),
        (second, theirs, codes[shared]),
    ]
    before, after = (fit.labels(term)[own] for fit, term, own in sides)
    effects = [fit.beta[fit.layout.span(term)][own] for fit, term, own in sides]
    effects = [own - own @ weights / (weights.sum() or 1) for own in effects]
    columns = {
        "share": weights,
        "cluster_first": before,
        "cluster_second": after,
        "moved": partitions.moved(before, after, weights) if len(shared) else np.zeros(0, np.bool_),
        "effect_first": effects[0],
        "effect_second": effects[1],
        "change": effects[1] - effects[0],
    }
    return pd.DataFrame(columns, factor.index[shared])


def _rms(values: Vector, weights: Vector) -> float:
    return float(np.average(values**2, weights=weights) ** 0.5) if len(values) else math.nan


def _has_terms(problem: Problem, *fits: Solution) -> bool:
    """Whether the problem's codes keep all that the fits' factors ask of the rows."""

    def meaning(factor: Factor) -> tuple[Any, ...]:
        return factor.name, factor.views, factor.special, factor.is_cut and factor.levels

    known = set(map(meaning, problem.schema.factors))
    return all(
        known.issuperset(map(meaning, fit.schema.factors))
        and set(problem.schema.numeric) >= set(fit.schema.numeric)
        for fit in fits
    )


def _predicted(fit: Solution, X: Any) -> Vector:
    if not isinstance(X, Problem):
        with warnings.catch_warnings():  # levels that one fit lacks are in the table
            warnings.filterwarnings("ignore", ".*unseen level", CatoptWarning)
            if not len(predicted := fit.predict(X, 0 if fit.has_offset else None)):
                raise InputError("X has no rows")
            return predicted
    if not _has_terms(X, fit):
        raise InputError("this Problem lacks a factor or column as a fit has it: give a table")
    schema, data = X.schema, X.data
    places = [schema.names.index(name) for name in fit.schema.names]
    codes = np.empty((fit.layout.n_factors, X.n_rows), np.int32)
    for row, factor, place in zip(codes, fit.schema.factors, places, strict=False):
        row[:] = factor.place(schema.factors[place].levels)[data.codes[place]]
    numeric = data.numeric[[place - len(schema.factors) for place in places[len(codes) :]]]
    return offsets.expected(as_family(fit.family), fit.linear_predictor(Encoded(codes, numeric)))
