import math

import numpy as np
import pytest
from scipy.special import stirling2

from catopt import L0Fusion, Problem, Scope, solve
from catopt.heuristics.tuning import l0_grid, scope_grid
from catopt.heuristics.tuning.scoring import criterion_score
from tests.estimators.samples import draw


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("grid", [l0_grid, lambda problem: scope_grid(problem, gamma=[2, 100])])
def test_paths_run_from_the_empty_model_to_a_rich_one(grid, family, seed):
    X, y = draw(family, seed=seed)
    problem = Problem(X, y, family=family, unpenalized=["size"])
    for path in grid(problem)[-2:]:
        lams = [penalty.lam for penalty in path]
        assert lams == sorted(lams, reverse=True)
        first, soon, last = (solve(problem, path[i], algorithm="descent") for i in (0, 7, -1))
        assert first.n_clusters == 2
        assert soon.n_clusters > 2
        assert last.n_clusters >= 7


def test_given_values_are_sorted_into_paths():
    problem = Problem(*draw())
    assert l0_grid(problem, [1, 2], (0, 0.5), 0) == [
        [L0Fusion(2, 0.5), L0Fusion(1, 0.5)],
        [L0Fusion(2, 0), L0Fusion(1, 0)],
    ]
    assert l0_grid(problem, 1, np.array([1, 2]), 0) == [[L0Fusion(1, 2), L0Fusion(1, 1)]]
    assert scope_grid(problem, np.float32(1), grid=9) == [[Scope(1, grid=9)]]
    assert {len(path) for path in l0_grid(problem, n_lams=7)} == {7}


def test_the_lasso_grid_lies_below_the_value_that_drops_every_column():
    problem = Problem(*draw())
    (path,) = scope_grid(problem, lam=10.0, lasso=None)
    slopes = [solve(problem, penalty).coef["size"] for penalty in path]
    assert slopes[0] > 0 and (np.diff(slopes) > 0).all() and path[-1].lasso == 0


def test_ebic_counts_the_partitions_of_each_factor():
    X, y = draw()
    problem = Problem(X[["shop"]], y)
    fit = solve(problem, L0Fusion(0.05))
    extra = criterion_score(problem, "ebic", fit).value - criterion_score(problem, "bic", fit).value
    assert fit.n_clusters == 3
    assert 0 <= extra - math.log(stirling2(8, 3)) < 0.2
