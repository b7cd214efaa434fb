import numpy as np
import pytest

from catopt.errors import InputError
from catopt.exact.verify.one_factor import opt_out_minimum, scope_minimum
from tests.one_factor_cases import (
    draw_opt_out_problem,
    draw_scope_problem,
    enumerate_opt_out,
    enumerate_scope,
    scope_rounding,
)


@pytest.mark.parametrize("seed", range(200, 260))
def test_shuffled_levels_give_the_enumerated_minima(seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(1 + seed % 5)

    means, weights, opt_out, lam = problem = draw_opt_out_problem(rng, len(order))
    found = opt_out_minimum(means[order], weights[order], opt_out[order], lam)
    expected = enumerate_opt_out(*problem)
    assert abs(found - expected) <= 1e-9 * (expected - 2 * np.minimum(opt_out, 0).sum())

    means, weights, *penalty = problem = draw_scope_problem(rng, len(order))
    found = scope_minimum(means[order], weights[order], *penalty)
    assert abs(found - enumerate_scope(*problem)) <= scope_rounding(*problem, found)


@pytest.mark.parametrize(
    ("means", "weights", "lam"),
    [([0, np.nan], [1, 1], 1), ([0, 1], [1, 0], 1), ([0, 1], [1], 1), ([0, 1], [1, 1], np.nan)],
)
def test_bad_input_is_refused(means, weights, lam):
    with pytest.raises(InputError):
        opt_out_minimum(means, weights, [1, 1], lam)
    with pytest.raises(InputError):
        scope_minimum(means, weights, lam, 8)


def best_runs(means, weights, lam):
    """One-dimensional k-means with a price for each cluster, by trying every run."""
    order = np.argsort(means)
    means, weights, costs = means[order] - means.mean(), weights[order], [0.0]
    for end in range(1, len(means) + 1):
        steps, own = means[:end][::-1] - means[end - 1], weights[:end][::-1]
        squares = np.cumsum(own * steps**2) - np.cumsum(own * steps) ** 2 / np.cumsum(own)
        costs.append(lam + (np.array(costs[::-1]) + squares).min())
    return costs[-1]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("fee", [np.inf, 1e6])  # nobody pays it, but it rules out running sums
def test_many_levels_give_the_best_runs(seed, fee):
    rng = np.random.default_rng(seed)
    means = rng.standard_t(3, 500).round(1 + seed % 4 * 3) + 1e3 * (seed % 3)
    weights, lam = rng.lognormal(0, seed % 4, 500), 10.0 ** rng.uniform(-4, 2)
    found, expected = (
        opt_out_minimum(means, weights, [fee] * 500, lam, 1e-4 * lam),
        best_runs(means, weights, lam),
    )
    assert expected * (1 - 1e-9) - 1e-4 * lam <= found <= expected * (1 + 1e-9)
