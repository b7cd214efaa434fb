"""Tables in which a row stands for many observations, so that folds must not hold it out whole."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.heuristics.tuning.noise import row_dispersion
from catopt.model.problem import Problem

# With fewer rows than this, holding one out takes too much of a level away.
FEW_ROWS = 5
# How unlikely a pattern must be among separate rows, and the least evidence that can show it.
CHANCE, LEAST_FREEDOM = 1e-6, 6


class Aggregation(NamedTuple):
    """How the rows were made from observations.

    Attributes
    ----------
    dispersion
        None if each row is one observation repeated by its weight. Otherwise a row is
        a sum or a mean of observations, and this is their dispersion.
    is_guessed
        Whether no residual was left from which to measure that dispersion.
    """

    dispersion: float | None = None
    is_guessed: bool = False


def find_aggregation(problem: Problem, for_folds: bool = False) -> Aggregation | None:
    """None for ordinary rows, and for tables whose levels have rows enough for ordinary folds.

    Weights alone are no sign: survey and class weights do not count observations, and to split
    them would put one observation on both sides of a fold. Nor, `for_folds`, are the thin levels of
    an ordered factor: measurements have those too, and a held-out one takes its neighbour's band.
    """
    if _is_frequency_table(problem):
        return Aggregation()
    if not problem.family.may_be_totals(problem.y, problem.raw_weights):
        return None
    lone, thin = _lone_factors(problem), _thin_factors(problem, FEW_ROWS, 0.5)
    ordered = {f for f, shape in problem.layout.shapes.items() if for_folds and shape.is_ordered}
    if not set(lone) - ordered and not (set(thin) - ordered and _is_grid(problem)):
        return None
    return Aggregation(*row_dispersion(problem, lone))


def lists_cells(problem: Problem) -> bool:
    """Whether the table has a row for each cell, however many rows that leaves to each level."""
    has_exposures = problem.offset is not None and not problem.schema.numeric
    if has_exposures and _cells(problem).max() + 1 == problem.n_rows:
        return True
    return len(_lone_factors(problem)) > 0 or _is_grid(problem)


def count_observations(problem: Problem) -> int:
    """The number of rows, or for an aggregated table about as many as went into it."""
    if find_aggregation(problem) is None:
        return problem.n_rows
    count = problem.family.observations(problem.y, problem.raw_weights)
    return max(problem.n_rows, round(count))


def _is_frequency_table(problem: Problem) -> bool:
    """Whether each cell lists its responses once each, with their counts as weights."""
    if problem.total_weight < 1.2 * problem.n_rows:
        return False
    responses, values = pd.factorize(problem.y)
    if not 1 < len(values) <= problem.n_rows / 2:
        return False
    if _is_determined(problem.raw_weights, responses):
        return False  # class weights
    cells = _cells(problem)
    sizes, entries = np.bincount(cells), _combined(cells, responses)
    shared, repeats = sizes > 1, np.bincount(entries)
    if repeats.max() == 1:
        # Separate rows that share a cell agree at least as often as any two rows, and a table's
        # never do. A few such cells could be chance, unless they are most of the data.
        agreement = float(np.sum((np.bincount(responses) / problem.n_rows) ** 2))
        expected = _count_pairs(sizes) * agreement
        is_bulk = problem.weights[shared[cells]].sum() > 0.5
        return expected > -math.log(CHANCE) or (is_bulk and expected >= 1)
    from scipy.special import chdtr

    # A table that was counted by more columns than it has now lists each response equally often
    # in a cell. Pearson's statistic says whether that is too even for separate rows.
    squares = np.bincount(cells, repeats[entries])
    unevenness = float((len(values) * squares / sizes - sizes)[shared].sum())
    freedom = (len(values) - 1) * int(shared.sum())
    return freedom >= LEAST_FREEDOM and bool(chdtr(freedom, max(unevenness, 0)) < CHANCE)


def _is_determined(weights: NDArray[np.float64], responses: NDArray[np.intp]) -> bool:
    examples = np.empty(responses.max() + 1)
    examples[responses] = weights
    return bool((weights == examples[responses]).all())


def _count_pairs(sizes: NDArray[np.intp]) -> int:
    return int((sizes * (sizes - 1)).sum()) // 2


def _lone_factors(problem: Problem) -> NDArray[np.intp]:
    """The factors that have a level for nearly every row."""
    return _thin_factors(problem, 2, fraction=0.8)


def _thin_factors(problem: Problem, n_rows: int, fraction: float) -> NDArray[np.intp]:
    """The factors with over this fraction of the weight in levels of fewer than `n_rows` rows."""
    layout = problem.layout
    counts = problem.design.transposed_times(np.ones(problem.n_rows))[: layout.n_levels]
    owners = layout.term_of[: layout.n_levels]
    thin = np.flatnonzero(np.bincount(owners, layout.level_weights * (counts < n_rows)) > fraction)
    # The cells of an interaction are thin in any table.
    return thin[[not problem.schema.factors[factor].views for factor in thin]]


def _is_grid(problem: Problem) -> bool:
    """Whether the rows are most combinations of the levels, once each, as chance never leaves."""
    cells = _cells(problem)
    if cells.max() + 1 < problem.n_rows:
        return False
    # A column that the earlier ones determine, such as a town's region, adds no combinations.
    columns = sorted(problem.data.codes, key=lambda codes: -int(codes.max()))
    columns += [pd.factorize(values)[0] for values in problem.data.numeric]
    keys, sizes = np.zeros(problem.n_rows, dtype=np.intp), []
    for codes in columns:
        finer = _combined(keys, codes)
        if finer.max() > keys.max():
            keys = finer
            sizes.append(int(codes.max()) + 1)
    return 2 * problem.n_rows >= math.prod(sizes)


def _cells(problem: Problem) -> NDArray[np.intp]:
    """Numbers the distinct rows of X."""
    cells = np.zeros(problem.n_rows, dtype=np.intp)
    for column in (*problem.data.codes, *problem.data.numeric):
        cells = _combined(cells, pd.factorize(column)[0])
        if cells.max() + 1 == problem.n_rows:
            break
    return cells


def _combined(first: NDArray[np.intp], second: NDArray[Any]) -> NDArray[np.intp]:
    return pd.factorize(first * (int(second.max()) + 1) + second)[0]
