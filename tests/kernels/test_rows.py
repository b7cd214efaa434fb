"""Small passes over the rows, against NumPy and pandas."""

import numpy as np
import pandas as pd
import pytest

from catopt.kernels.patterns import number_keys
from catopt.kernels.rows import add_effects, add_effects_or_means, weighted_moments


@pytest.mark.parametrize("n", [0, 1, 2, 15, 17, 1000, 50_000])
@pytest.mark.parametrize(("count", "step"), [(1, 1), (7, 1), (30_000, 2**32), (2**62, 1)])
def test_keys_are_numbered_as_they_first_appear(n, count, step):
    keys = np.random.default_rng(n).integers(0, count, n) * step
    np.testing.assert_array_equal(number_keys(keys), pd.factorize(keys)[0])


@pytest.mark.parametrize("n_factors", range(1, 11))
def test_any_number_of_factors_adds_its_effects_and_unseen_levels_get_the_mean(n_factors):
    rng = np.random.default_rng(n_factors)
    effects, shares = rng.normal(size=(n_factors, 5)), rng.dirichlet(np.ones(5), n_factors)
    effects[2::4] = 0
    starts, codes = 5 * np.arange(n_factors + 1), rng.integers(-1, 5, (n_factors, 51), np.int32)
    padded = np.column_stack([effects, (effects * shares).sum(axis=1)])
    found, seen = np.ones((2, 51))
    assert add_effects_or_means(codes, starts, effects.ravel(), shares.ravel(), found)
    assert found == pytest.approx(1 + np.take_along_axis(padded, codes, 1).sum(axis=0))
    add_effects(codes.clip(0), starts, effects.ravel(), seen)
    assert seen == pytest.approx(1 + np.take_along_axis(effects, codes.clip(0), 1).sum(axis=0))
    for stray in (-2, 5):
        codes[0, -1] = stray
        assert not add_effects_or_means(codes, starts, effects.ravel(), shares.ravel(), found)


@pytest.mark.parametrize("n", [1, 9, 1000])
def test_moments_keep_their_digits_far_from_zero(n):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=n), rng.random(n)
    mean, variance = weighted_moments(values + 1e6, weights, weights.sum())
    assert mean - 1e6 == pytest.approx(np.average(values, weights=weights), abs=1e-8)
    assert variance == pytest.approx(np.average((values + 1e6 - mean) ** 2, weights=weights))
