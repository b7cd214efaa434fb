"""The Gram matrix that follows a GLM's curvature, against an explicit one-hot matrix."""

from functools import partial

import numpy as np
import pytest
from scipy import special

from catopt.kernels.fusion.curvature import Curvature
from catopt.kernels.likelihood import Evaluation
from tests.kernels.test_likelihood import Case

CURVATURES = {"poisson": np.exp, "logistic": lambda eta: special.expit(eta) * special.expit(-eta)}
# With enough rows these give one pack, several, packs of one factor, and no packs.
SIZES = [[2, 3], [2] * 9, [7, 16, 7, 14, 6, 5, 2, 41], [3, 1, 4, 1], [90, 2, 2], [200, 170], [5]]


def follow(evaluation, curvature, point, tolerance, floors=0):
    evaluation.at(*point)
    curvature.expand(np.maximum(evaluation.curvatures, floors), 0, tolerance)
    return np.array(curvature.weights), np.array(curvature.gram)


def follower(case):
    evaluation = Evaluation(case.likelihood)
    return partial(follow, evaluation, Curvature(evaluation))


def check(case, loss, point, tolerance, found, floors=0):
    weights, gram = found
    eta = case.matrix @ point[0] + point[1] + (0 if case.offset is None else case.offset)
    wanted = case.weights * np.maximum(CURVATURES[loss](eta), floors)
    assert np.abs(np.log(weights / wanted)).max() < np.log(tolerance) + 1e-12
    sums = case.matrix.T @ weights
    products = (case.matrix.T @ case.matrix.multiply(weights[:, None])).toarray()
    expected = products - np.outer(sums, sums) / weights.sum()
    np.testing.assert_allclose(gram, expected, rtol=0, atol=1e-12 * weights.sum())


@pytest.mark.parametrize("loss", CURVATURES)
@pytest.mark.parametrize(("n", "n_numeric"), [(13, 0), (9001, 0), (9001, 2), (40_003, 0)])
@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_the_matrix_is_exact_for_weights_that_stay_within_the_tolerance(sizes, n, n_numeric, loss):
    case = Case(n, sizes, n_numeric, loss, has_offset=n != 13)
    move, (beta, intercept) = follower(case), case.point()
    # No row moves, then a few, then all, and the tolerance changes on the way.
    for count, shift, tolerance in [
        (0, 0, 1.5),
        (0, 0.01, 1.5),
        (1, 0, 1.5),
        (2, 0, 1.5),
        (1, 0, 1.01),
    ]:
        beta[case.rng.choice(len(beta), count)] += 0.7
        point = beta, intercept + shift
        check(case, loss, point, tolerance, move(point, tolerance))
    check(case, loss, (beta, 2.0), 1.01, move((beta, 2.0), 1.01))


@pytest.mark.parametrize("loss", CURVATURES)
def test_only_the_rows_that_left_the_tolerance_are_weighed_again(loss):
    case = Case(20_000, [10, 4, 3, 2], 0, loss, has_offset=False)
    move, beta = follower(case), np.zeros(19)
    before = move((beta, -2.0), 1.5)[0]
    beta[[3, 11]] = 1.0, 0.05
    after = move((beta, -2.0), 1.5)[0]
    np.testing.assert_array_equal(after != before, case.design.codes[0] == 3)


@pytest.mark.parametrize("loss", CURVATURES)
@pytest.mark.parametrize("share", [0.001, 0.1, 0.6])
def test_floors_raise_their_rows_alone_and_leave_no_trace(loss, share):
    case = Case(20_000, [10, 4, 3, 30], 0, loss)
    move, (beta, intercept) = follower(case), case.point()
    for step in range(6):
        beta[17 + step] += 0.7
        floors = case.rng.lognormal(size=20_000) * (case.rng.random(20_000) < share)
        found = move((beta, intercept), 1.5, floors=floors if step % 3 else 0)
        check(case, loss, (beta, intercept), 1.5, found, floors * (step % 3 > 0))
