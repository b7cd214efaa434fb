"""Small passes over the rows, against NumPy and pandas."""

import numpy as np
import pytest

from catopt.kernels.gram import gram_error
from catopt.kernels.rows import add_effects, add_effects_or_means, weighted_moments
from tests.kernels.test_likelihood import Case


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


@pytest.mark.parametrize("n", [1, 7, 32_768, 32_769, 70_001])
@pytest.mark.parametrize(("sizes", "n_numeric"), [([3, 40, 2, 5, 9], 0), ([4], 2), ([], 1)])
def test_the_squared_error_is_about_the_mean_of_all_rows(n, sizes, n_numeric):
    case = Case(n, sizes, n_numeric)
    beta, target = case.point()[0], case.y + np.linspace(1e3, 1e3 + 5, n)  # each tile has its mean
    errors = target - case.matrix @ beta
    expected = case.weights @ (errors - case.weights @ errors) ** 2
    found = case.design.squared_error(case.weights, target, beta)
    assert found == pytest.approx(expected, rel=1e-11, abs=1e-20)


def test_the_error_from_a_gram_matrix_and_the_size_of_its_terms():
    rng = np.random.default_rng(0)
    root, (cross, beta), shares = (
        rng.normal(size=(21, 21)),
        rng.normal(size=(2, 21)),
        rng.random(18),
    )
    gram, beta[::3] = root @ root.T, 0
    expected = beta @ gram @ beta - 2 * cross @ beta, beta**2 @ [*shares, *gram.diagonal()[18:]]
    assert gram_error(gram, cross, shares, beta) == pytest.approx(expected, rel=1e-13)
    with pytest.raises(ValueError, match="wrong length"):
        gram_error(gram, cross, shares, beta[1:])
