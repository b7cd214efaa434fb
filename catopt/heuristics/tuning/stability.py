"""Refits on resamples, which show how firmly the data hold each level in its cluster."""

import numbers
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import frames
from catopt.errors import CatoptWarning, InputError, check_count
from catopt.heuristics.path import fit_afresh, solve_path
from catopt.heuristics.tuning.aggregation import find_aggregation
from catopt.heuristics.tuning.held_out import checked_groups
from catopt.heuristics.tuning.walks import Progress
from catopt.model import partitions
from catopt.model.families import Mask, Vector
from catopt.model.named import solution_of
from catopt.model.objective import rescore
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem, check_problem
from catopt.model.solution import Solution
from catopt.model.summary import NOTEBOOK_ROWS, facts_html
from catopt.numerals import number, percent
from catopt.threads import count_threads, thread_pool

#: A level is sure if it stays with its cluster in at least this share of the draws.
SURE = 0.8
# A resample keeps every level, so no row's weight may vanish.
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """What `stability` found.

    Parameters
    ----------
    solution : Solution
        The fit that was tested.
    n_draws : int
        The number of resamples.
    coverage : float
        The share of the draws that each range holds.
    unit : str
        What was resampled: "rows", "groups" or "observations".
    stays, low, high : ndarray
        For each coefficient of `solution.beta`, as in `levels`.
    adjusted_rand : ndarray
        For each factor, as in `table`.
    """

    solution: Solution
    n_draws: int
    coverage: float
    unit: str
    stays: Vector
    low: Vector
    high: Vector
    adjusted_rand: Vector

    def levels(self, column: Hashable) -> pd.DataFrame:
        """One factor, level by level.

        Parameters
        ----------
        column : hashable
            The factor.

        Returns
        -------
        pandas.DataFrame
            Each level's `cluster`, the share of the draws in which it `stays` there, its `effect`,
            and that effect's range from `low` to `high`. Effects are measured from the factor's
            weighted mean.
        """
        fit, names = self.solution, [factor.name for factor in self.solution.schema.factors]
        if column not in names:
            raise frames.unknown_column(column, names)
        term = names.index(column)
        columns = {"cluster": fit.labels(term)} | self._columns(fit.layout.span(term), "effect")
        return pd.DataFrame(columns, fit.schema.factors[term].index)

    @property
    def slopes(self) -> pd.DataFrame:
        """The same for the numeric columns. One `stays` if it is used, or unused, as in the fit."""
        index = pd.Index(self.solution.schema.numeric, name="column", tupleize_cols=False)
        return pd.DataFrame(
            self._columns(slice(self.solution.layout.n_levels, None), "coef"), index
        )

    def _columns(self, span: slice, name: str) -> dict[str, Vector]:
        columns = {"stays": self.stays, name: _effects(self.solution, self.solution.beta)}
        return {k: own[span] for k, own in (columns | {"low": self.low, "high": self.high}).items()}

    def table(self) -> pd.DataFrame:
        """The factors as a table.

        Returns
        -------
        pandas.DataFrame
            For each factor: its `levels` and `clusters`, the mean `adjusted_rand` index of a draw
            against the fit, how many levels are `sure` (they stay in 80% of the draws), and their
            `share_sure` of the weight.
        """
        fit, rows = self.solution, []
        for term, index in enumerate(self.adjusted_rand):
            is_sure = self.stays[span := fit.layout.span(term)] >= SURE
            counts = len(is_sure), fit.labels(term).max() + 1
            rows.append([*counts, index, is_sure.sum(), fit.layout.level_weights[span] @ is_sure])
        names = pd.Index(fit.schema.names[: len(rows)], name="column", tupleize_cols=False)
        return pd.DataFrame(
            rows, names, ["levels", "clusters", "adjusted_rand", "sure", "share_sure"]
        )

    def headline(self) -> str:
        """The result in a sentence.

        Returns
        -------
        str
            How many levels are sure.
        """
        stays = self.stays[: self.solution.layout.n_levels]
        return (
            f"{np.count_nonzero(stays >= SURE):,} of {len(stays):,} levels stay with their cluster "
            f"in at least {percent(SURE)} of {self.n_draws:,} resamples of the {self.unit}"
        )

    def _repr_html_(self) -> str:
        table = self.table().to_html(max_rows=NOTEBOOK_ROWS, float_format=number)
        return facts_html("Stability", [("Sure", self.headline())]) + table

    def __repr__(self) -> str:
        return f"{self.headline()}\n{self.table().to_string(float_format=number)}"


def stability(
    problem: Problem,
    fit: Any,
    n_draws: int = 50,
    *,
    groups: Any = None,
    coverage: float = 0.9,
    n_jobs: int | None = None,
    random_state: int | None = 0,
    progress: Progress | bool | None = None,
) -> Stability:
    """Refit on resamples, at the fit's own penalty, to see which of its clusters are sure.

    Each draw multiplies the rows' weights by independent exponential numbers, which is Rubin's
    Bayesian bootstrap. The ranges show how the estimate varies, and are not confidence intervals.

    Parameters
    ----------
    problem : Problem
        The data of the fit, with its weights and offset.
    fit : Solution, Certificate or fitted estimator
        Under `L0Fusion` or `Scope`.
    n_draws : int, default 50
        The number of resamples.
    groups : array-like, optional
        A label for each row. The rows of a group are resampled together.
    coverage : float, default 0.9
        The share of the draws between each `low` and `high`.
    n_jobs : int, optional
        Threads; -1 is one per core. The result does not depend on it.
    random_state : int or None, default 0
        Seeds the draws.
    progress : callable or bool, optional
        Called with (draws done, draws in all). True shows a bar.

    Returns
    -------
    Stability
        Shows as text, or as HTML. `plots.fused_levels` draws it.

    Examples
    --------
    >>> import catopt
    >>> problem = catopt.Problem({"shop": list("abc") * 20}, [1.0, 1.2, 5.0, 1.3, 1.1, 5.2] * 10)
    >>> fit = catopt.solve(problem, catopt.L0Fusion(lam=0.05))
    >>> catopt.stability(problem, fit, n_draws=20).levels("shop")["stays"].tolist()
    [1.0, 1.0, 1.0]
    """
    check_problem(problem)
    if not isinstance(solution := solution_of(fit), Solution):
        raise InputError(f"fit must be a Solution or hold one, not a {type(fit).__name__}")
    penalty, layout = FusionPenalty.require(solution.penalty), problem.layout
    if solution.schema != problem.schema or solution.family != problem.family.name:
        raise InputError(
            "the fit has other columns, other levels or another family than the problem"
        )
    is_own = solution.layout.has_roles_of(layout)
    if not (
        is_own
        and np.isclose(
            rescore(problem, penalty, solution).loss,
            solution.loss,
            1e-6,
            1e-12 * problem.null_deviance,
        )
    ):
        raise InputError("the fit is not of this problem's rows, weights, offset and constraints")
    check_count("n_draws", n_draws, least=2)
    check_count("random_state", random_state or 0, least=0)
    if not (isinstance(coverage, numbers.Real) and 0 < coverage <= 1):
        raise InputError(f"coverage must be a share such as 0.9, not {coverage!r}")
    unit, resample = _resampler(problem, groups)
    clusters = [solution.labels(factor) for factor in range(layout.n_factors)]

    def draw(seed: np.random.SeedSequence) -> tuple[Vector, Mask, list[float]]:
        part = resample(np.random.default_rng(seed))
        # From the fit alone, descent would stay near it, and every cluster would look sure.
        fits = fit_afresh(part, penalty), *solve_path(part, [penalty], solution)
        found = min(fits, key=lambda own: own.objective)
        stays, indices = (found.beta != 0) == (solution.beta != 0), []
        for factor, own in enumerate(clusters):
            span, labels = layout.span(factor), found.labels(factor)
            stays[span] = ~partitions.moved(own, labels, layout.level_weights[span])
            indices.append(partitions.adjusted_rand(own, labels))
        return _effects(solution, found.beta), stays, indices

    effects, stays = np.empty((n_draws, layout.size)), np.zeros(layout.size)
    indices, seeds = np.zeros(layout.n_factors), np.random.SeedSequence(random_state).spawn(n_draws)
    n_threads = count_threads(n_jobs)
    with thread_pool(n_threads) as pool, _reporter(progress) as report, warnings.catch_warnings():
        warnings.simplefilter("ignore", CatoptWarning)  # the fit itself has given those
        for done, own in enumerate(map(draw, seeds) if pool is None else pool.map(draw, seeds)):
            effects[done], stays, indices = own[0], stays + own[1], indices + own[2]
            report(done + 1, n_draws)
    # Of the definitions of a quantile, this one leaves a further draw within as often as asked.
    low, high = np.quantile(effects, [0.5 - coverage / 2, 0.5 + coverage / 2], 0, method="weibull")
    return Stability(
        solution, n_draws, coverage, unit, stays / n_draws, low, high, indices / n_draws
    )


def _effects(fit: Solution, beta: Vector) -> Vector:
    """Each factor is measured from its mean, under the weights of the fit's own rows."""
    layout, effects = fit.layout, beta.copy()
    for span in map(layout.span, range(layout.n_factors)):
        effects[span] -= beta[span][0]  # first, so that a single cluster comes out at exactly zero
        effects[span] -= effects[span] @ layout.level_weights[span]
    return effects


def _resampler(
    problem: Problem, groups: Any
) -> tuple[str, Callable[[np.random.Generator], Problem]]:
    """What is resampled, and how. A row that stands for many observations varies as they would."""
    weights, y = problem.raw_weights, problem.y
    found = None if groups is not None else find_aggregation(problem, for_folds=True)
    owners = np.arange(problem.n_rows)
    if groups is not None:
        owners = pd.factorize(checked_groups(problem, groups), use_na_sentinel=False)[0]
        owners = owners if problem.kept is None else owners[problem.kept]
    if not np.ptp(owners):
        raise InputError(f"cannot resample 1 {'row' if groups is None else 'group'}")

    def reweighted(rng: np.random.Generator) -> Problem:
        if found is None:
            times = rng.exponential(size=owners.max() + 1)[owners]
        else:
            times = rng.gamma(weights) / weights
        return problem.revised(weights=weights * np.maximum(times, _LEAST_WEIGHT))

    def halved(rng: np.random.Generator) -> Problem:
        """A random half varies about the whole as a resample does."""
        assert found is not None and found.dispersion is not None
        means, parts = problem.family.split_totals(y, weights, found.dispersion, 2, rng)
        parts = parts * [[2], [_LEAST_WEIGHT]]
        return problem.revised((means * parts).sum(axis=0) / parts.sum(axis=0), parts.sum(axis=0))

    if found is None:
        return "rows" if groups is None else "groups", reweighted
    return "observations", reweighted if found.dispersion is None else halved


@contextmanager
def _reporter(progress: Progress | bool | None) -> Iterator[Progress]:
    if progress is not True:
        yield progress or (lambda done, total: None)
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Resampling")
        yield lambda done, total: bar.update(task, completed=done, total=total)
