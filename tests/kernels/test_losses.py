"""The compiled row losses, against NumPy in extended precision."""

import numpy as np
import pytest
from scipy import special, stats

from catopt.kernels.likelihood import Evaluation, Likelihood
from catopt.kernels.losses import CallbackLoss, LogisticLoss, PowerLoss
from catopt.model.design import Design
from catopt.model.families import as_family

EPSILON = np.finfo(float).eps
POWERS = [1.0, 1.005, 1.5, 1.995, 2.0]
FAMILIES = ["binomial", "poisson", "gamma", "tweedie", "tweedie(1)", "tweedie(1.001)"]


def predictors(reach):
    """Ordinary ones, extreme ones, and those at which the exponential changes its power of two."""
    rng = np.random.default_rng(0)
    sizes = [[0, 5e-324, 1e-300, 1e-17, reach], np.log(2) * np.arange(0.5, 40)]
    sizes = np.concatenate([*sizes, rng.exponential(2, 700), rng.uniform(0, reach, 700)])
    return np.concatenate([sizes, -sizes])


def slopes(loss, aim, eta):
    """With a level for each row, the gradient is the rows' own derivatives."""
    n = len(eta)
    codes = np.arange(n, dtype=np.int32)[None]
    design = Design(codes, np.array([0, n], np.int64), np.zeros((0, n)), np.zeros(0))
    likelihood = Likelihood(loss, design, np.ones(n), aim, np.ones(n), None, 0.0)
    return Evaluation(likelihood).at(eta, 0.0)[1]


def assert_is_sum(found, *terms, units=4):
    """To some units in the last place of the terms, which may cancel."""
    allowed = units * EPSILON * sum(np.abs(term) for term in terms)
    np.testing.assert_array_less(np.abs(found - sum(terms)), allowed + 1e-320)


def responses(family, n):
    rng = np.random.default_rng(1)
    if family == "binomial":
        return rng.choice([0, 1, 0.25, 0.9], n)
    return rng.choice([0.01, 1, 2.5, 40] + [0] * (family != "gamma"), n)


def test_the_exponential_is_right_to_two_units_in_the_last_place():
    eta = np.append(predictors(300), np.linspace(-700, 300, 20_001))
    found = PowerLoss(1.0).losses(np.zeros(len(eta)), eta)
    assert_is_sum(found, np.exp(eta.astype(np.longdouble)), units=2)


@pytest.mark.parametrize("y", [0.0, 1.0, 0.3])
def test_logistic_loss_and_slope_keep_their_digits_in_both_tails(y):
    eta = predictors(700)
    exact, ys = eta.astype(np.longdouble), np.full(len(eta), y)
    failure, success = 1 - np.longdouble(y), np.longdouble(y)
    found = LogisticLoss().losses(ys, eta)
    assert_is_sum(found, success * np.logaddexp(0, -exact), failure * np.logaddexp(0, exact))
    found = slopes(LogisticLoss(), ys, eta)
    assert_is_sum(found, failure / (1 + np.exp(-exact)), -success / (1 + np.exp(exact)))


@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize("y", [0.0, 1e-6, 3.0, 1e9])
def test_power_loss_and_slope_are_the_textbook_ones(power, y):
    eta, rising, falling = predictors(300), 2 - power, power - 1
    exact, ys = eta.astype(np.longdouble), np.full(len(eta), y)
    up, down = np.exp(rising * exact), y * np.exp(-falling * exact)
    units = 4 + np.abs(eta) * (1 < power < 2)  # the exponent is itself rounded
    terms = up / rising if rising else exact, down / falling if falling else -y * exact
    assert_is_sum(PowerLoss(power).losses(ys, eta), *terms, units=units)
    assert_is_sum(slopes(PowerLoss(power), ys, eta), up, -down, units=units)


def test_logistic_loss_is_straight_beyond_the_range_of_the_exponential():
    eta = np.array([710, 1e4, 1e300, -710, -1e4, -1e300])
    wrong = (eta < 0) * 1.0
    assert LogisticLoss().losses(wrong, eta).tolist() == np.abs(eta).tolist()
    assert LogisticLoss().losses(1 - wrong, eta) == pytest.approx(0, abs=1e-300)


@pytest.mark.parametrize("power", POWERS)
def test_a_wild_predictor_has_a_large_loss_that_does_not_overflow(power):
    eta = np.array([1e6, 1e18, 1e100, -1e6, -1e18, -1e100])
    found = PowerLoss(power).losses(np.ones(len(eta)), eta)
    assert np.isfinite(found).all()
    assert found.min() >= 1e6


@pytest.mark.parametrize("family", FAMILIES)
def test_a_predictor_that_is_not_a_number_spoils_its_own_row_alone(family):
    eta = np.where(np.arange(37) % 5 == 1, np.nan, 0.5)
    found = as_family(family).kernel().losses(np.ones(37), eta)
    assert np.isnan(found).tolist() == np.isnan(eta).tolist()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("n", [0, 1, 7, 511, 512, 513, 1100])
def test_deviances_are_the_familys_own_for_any_number_of_rows(family, n):
    y, eta = responses(family, n), np.random.default_rng(2).normal(0, 3, n)
    own = as_family(family)
    np.testing.assert_allclose(own.deviances_of(y)(eta), own.deviances(y, eta), 1e-12, 1e-12)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_infimum_is_the_loss_of_a_perfect_fit(family):
    y, own = responses(family, 40), as_family(family)
    with np.errstate(divide="ignore"):
        eta = (special.logit(y) if family == "binomial" else np.log(y)).clip(-200, 200)
    kernel = own.kernel()
    np.testing.assert_allclose(kernel.infima(y), kernel.losses(y, eta), 1e-13, 1e-13)


@pytest.mark.parametrize("n", [1, 16_384, 16_385])
def test_a_callback_gives_half_the_deviance_and_the_familys_gradient(n):
    rng, loss = np.random.default_rng(3), CallbackLoss(as_family("poisson"))
    y, eta = rng.poisson(2, n) * 1.0, rng.normal(size=n)
    expected = stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, np.exp(eta))
    np.testing.assert_allclose(loss.losses(y, eta), expected, 1e-12, 1e-12)
    np.testing.assert_allclose(slopes(loss, y, eta), np.exp(eta) - y, 1e-14, 1e-14)


def test_an_error_in_a_callback_reaches_the_caller():
    class Broken:
        def deviances(self, y, eta):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        CallbackLoss(Broken()).losses(np.ones(3), np.ones(3))


def test_predictors_of_another_length_are_refused():
    with pytest.raises(ValueError, match="one predictor for each response"):
        LogisticLoss().losses(np.ones(3), np.ones(2))
