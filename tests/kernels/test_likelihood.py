"""The fused pass over the rows, against an explicit one-hot matrix."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse, special

from catopt.kernels.likelihood import Evaluation, Likelihood
from catopt.kernels.losses import CallbackLoss, LogisticLoss, PowerLoss
from catopt.model.design import Design
from catopt.model.families import as_family

# Each has the kernel, a row's loss and its derivative.
LOSSES = {
    "logistic": (
        LogisticLoss(),
        lambda y, eta: np.logaddexp(0, eta) - y * eta,
        lambda y, eta: special.expit(eta) - y,
    ),
    "poisson": (
        PowerLoss(1.0),
        lambda y, eta: np.exp(eta) - y * eta,
        lambda y, eta: np.exp(eta) - y,
    ),
    "gamma": (
        PowerLoss(2.0),
        lambda y, eta: eta + y * np.exp(-eta),
        lambda y, eta: 1 - y * np.exp(-eta),
    ),
    "callback": (
        CallbackLoss(as_family("gaussian")),
        lambda y, eta: (eta - y) ** 2 / 2,
        lambda y, eta: eta - y,
    ),
}


class Case:
    """Random rows, whose `aim` is not `y`. The first has every factor's last level."""

    def __init__(self, n, sizes, n_numeric=0, loss="logistic", has_offset=True):
        self.rng = rng = np.random.default_rng(0)
        codes = np.array([rng.integers(0, size, n) for size in sizes], np.int32).reshape(-1, n)
        codes[:, 0] = np.subtract(sizes, 1)
        numeric = rng.normal(size=(n_numeric, n))
        starts = np.cumsum([0, *sizes, *[1] * n_numeric], dtype=np.int64)
        self.design = Design(codes, starts, numeric, np.zeros(n_numeric))
        blocks = [
            sparse.identity(k, format="csr")[own] for k, own in zip(sizes, codes, strict=True)
        ]
        self.matrix = sparse.hstack([*blocks, sparse.csr_matrix(numeric.T)], format="csr")
        self.y, self.aim = rng.random((2, n))
        self.weights = rng.dirichlet(np.ones(n))
        self.offset = rng.normal(size=n) if has_offset else None
        kernel, self.losses, self.slopes = LOSSES[loss]
        self.likelihood = Likelihood(
            kernel, self.design, self.y, self.aim, self.weights, self.offset, 2.5, True
        )

    def point(self):
        return self.rng.normal(0, 0.4, self.matrix.shape[1]), self.rng.normal()

    def expected(self, beta, intercept):
        eta = self.matrix @ beta + intercept + (0 if self.offset is None else self.offset)
        gradient = self.matrix.T @ (self.weights * self.slopes(self.aim, eta))
        return 2.5 + self.weights @ self.losses(self.y, eta), gradient

    def check(self):
        """At two points, so that anything left over from the first shows."""
        evaluation = Evaluation(self.likelihood)
        for point in self.point(), self.point():
            (loss, gradient), expected = evaluation.at(*point), self.expected(*point)
            assert loss == pytest.approx(expected[0], rel=1e-13)
            np.testing.assert_allclose(gradient, expected[1], 1e-11, 1e-14)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("has_offset", [False, True])
def test_loss_is_that_of_the_responses_and_gradient_that_of_the_aims(loss, has_offset):
    Case(1500, [3, 7, 2, 40], 2, loss, has_offset).check()


@pytest.mark.parametrize("n", [1, 2, 3, 7, 8, 9, 511, 512, 513, 1023, 1024, 1025])
def test_every_row_counts_once_around_the_size_of_a_chunk(n):
    Case(n, [2, 5, 3], 1).check()


@pytest.mark.parametrize("n", [16_383, 16_384, 16_385])
def test_every_row_counts_once_around_the_size_of_a_callbacks_chunk(n):
    Case(n, [2, 5, 3], 1, "callback").check()


@pytest.mark.parametrize(
    "sizes",
    [[1], [1, 1, 1], [1, 4, 1, 3], [2] * 10, [2] * 11, [32, 32], [32, 33], [1024, 1], [3] * 70],
    ids=lambda sizes: f"{len(sizes)} of up to {max(sizes)}",
)
def test_small_factors_that_share_a_pack_keep_their_own_effects(sizes):
    Case(8200, sizes).check()


@pytest.mark.parametrize("n_packs", range(1, 15))
def test_any_number_of_packs_is_covered(n_packs):
    Case(200, [20] * n_packs).check()


@pytest.mark.parametrize("sizes", [[65_536], [65_537], [3, 70_000, 1, 65_536, 66_000, 4]], ids=str)
def test_levels_beyond_sixteen_bits_stay_apart(sizes):
    Case(3000, sizes, 1).check()


@pytest.mark.parametrize("n_numeric", [1, 5])
def test_numeric_columns_need_no_factor(n_numeric):
    Case(700, [], n_numeric).check()


@pytest.mark.parametrize("has_offset", [False, True])
@pytest.mark.parametrize("sizes", [[1], [3, 7, 2, 40], [20] * 7, [70_000, 5]], ids=str)
@pytest.mark.parametrize("n", [3, 1500])
def test_poisson_means_are_the_same_as_products_of_cells(n, sizes, has_offset):
    Case(n, sizes, 0, "poisson", has_offset).check()


@pytest.mark.parametrize("size", [100.0, 400.0, 2000.0])
def test_huge_poisson_effects_that_cancel_leave_the_loss_as_it_was(size):
    case = Case(600, [50, 60], 0, "poisson")
    beta, intercept = case.point()
    found = Evaluation(case.likelihood).at(beta + np.repeat([size, -size], [50, 60]), intercept)
    for ours, theirs in zip(found, case.expected(beta, intercept), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("sizes", [[2], [3, 1], [2, 300]], ids=str)
def test_rows_that_crowd_into_a_few_cells_all_count(sizes, loss):
    Case(3001, sizes, 0, loss).check()


def test_the_loss_is_the_same_without_a_gradient():
    case = Case(1300, [3, 7, 200], 2)
    point = case.point()
    loss = Evaluation(case.likelihood, False).at(*point)[0]
    assert loss == pytest.approx(case.expected(*point)[0], rel=1e-13)


def test_a_point_that_is_not_a_number_leaves_no_trace():
    case = Case(600, [3, 7], 1)
    evaluation, (beta, intercept) = Evaluation(case.likelihood), case.point()
    before = evaluation.at(beta, intercept)
    assert np.isnan(evaluation.at(beta * np.nan, intercept)[0])
    np.testing.assert_equal(evaluation.at(beta, intercept), before)


def test_threads_may_share_a_likelihood():
    case = Case(20_000, [3, 7, 200], 2)
    points = [case.point() for _ in range(16)]

    def at(point):
        return Evaluation(case.likelihood).at(*point)

    with ThreadPoolExecutor(4) as threads:
        np.testing.assert_equal(list(threads.map(at, points)), list(map(at, points)))


def test_coefficients_of_another_length_are_refused():
    with pytest.raises(ValueError, match="wrong length"):
        Evaluation(Case(10, [3]).likelihood).at(np.zeros(2), 0.0)


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(
    ("n", "sizes", "n_numeric"),
    [(1, [2, 3], 1), (50, [], 3), (66_000, [1, 1, 2], 1), (33_001, [3, 20, 50, 100, 130], 2)],
)
def test_the_gram_matrix_is_that_of_the_centred_columns(n, sizes, n_numeric, is_weighted):
    case = Case(n, sizes, n_numeric)
    weights = case.weights if is_weighted else np.full(n, 1 / n)
    means = case.matrix.T @ weights
    products = (case.matrix.T @ sparse.diags(weights) @ case.matrix).toarray()
    expected = products - np.outer(means, means)
    np.testing.assert_allclose(case.design.gram(weights), expected, atol=n * 1e-16 + 1e-15)
