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
