"""The one-factor solvers for bands and caps, against brute force."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.isotonic import IsotonicRegression

import catopt
from catopt.model.shapes import Shape
from tests.shaped_oracles import one_factor_optimum, price, shaped_brute_force


@st.composite
def factors(draw):
    count, is_ordered = draw(st.integers(1, 6)), draw(st.sampled_from([True, True, False]))
    # Whole means and equal weights make ties, which a cap's higher price cannot break.
    values = draw(
        st.sampled_from([st.integers(-3, 3), st.integers(-3000, 3000).map(lambda k: k / 1e3)])
    )
    means = np.array(draw(st.lists(values, min_size=count, max_size=count)), dtype=float)
    weights = draw(
        st.lists(st.sampled_from([1, 1, 1, 2, 7, 0.01, 300]), min_size=count, max_size=count)
    )
    shape = Shape(max_clusters=draw(st.integers(1, 4)))
    if is_ordered:
        shape = Shape(
            True,
            count > 1 and draw(st.booleans()),
            draw(st.sampled_from([0, 1, -1])),
            draw(st.sampled_from([0, 0, 1, 2, 3])),
            draw(st.sampled_from([0, 0, 0.01, 0.2, 1 / 3, 0.7])),
        )
    prices = st.sampled_from([0, 0.001, 0.03, 0.3])
    penalty = catopt.L0Fusion(draw(prices), draw(prices), draw(prices))
    return means, np.array(weights) / sum(weights), shape, penalty


@settings(max_examples=1000, derandomize=True, deadline=None)
@given(factors())
def test_with_no_shift_it_is_the_optimum(factor):
    means, weights, shape, penalty = factor
    kernel = penalty.kernel()
    kernel.keep_to(shape.runs(weights))
    values = kernel.fuse(means, weights)
    cost = weights @ (values - means) ** 2 + price(values, weights, shape, penalty)
    assert cost == pytest.approx(one_factor_optimum(means, weights, shape, penalty), abs=1e-11)


@settings(max_examples=500, derandomize=True, deadline=None)
@given(factors(), st.booleans())
def test_with_a_free_shift_the_bound_and_the_solution_meet_the_optimum(factor, has_baseline):
    means, weights, shape, penalty = factor
    levels = np.arange(len(means), dtype=float)
    levels[-1] = np.nan if shape.has_missing else levels[-1]
    problem = catopt.Problem(
        pd.DataFrame({"f": levels}),
        means,
        ["f"],
        sample_weight=weights,
        baseline={"f": 0} if has_baseline else None,
        ordered=["f"] * shape.is_ordered,
        monotone={"f": ["decreasing", None, "increasing"][shape.direction + 1]}
        if shape.direction
        else {},
        max_clusters=shape.max_clusters or None,
        min_share=shape.min_share or None,
    )
    optimum, centred = shaped_brute_force(problem, penalty), means - means @ weights
    kernel = penalty.kernel()
    kernel.keep_to(shape.runs(weights))
    states = (np.arange(len(means)) == 0) & has_baseline
    bound, values, paid = kernel.solve(weights, weights * centred, states=states)
    residuals = centred - values + values @ weights
    assert bound + weights @ centred**2 <= optimum + 1e-11
    assert bound + weights @ centred**2 == pytest.approx(optimum, abs=1e-5)
    assert weights @ residuals**2 + paid == pytest.approx(optimum, abs=1e-9)
    assert paid == pytest.approx(price(values, weights, shape, penalty))


def test_with_no_price_a_direction_gives_isotonic_regression():
    rng = np.random.default_rng(0)
    means, weights = np.linspace(0, 1, 2000) + rng.normal(size=2000), rng.exponential(size=2000)
    expected = IsotonicRegression().fit_transform(np.arange(2000), means, sample_weight=weights)
    fused = catopt.fuse(means, weights, catopt.L0Fusion(0), monotone="increasing")
    assert fused == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"monotone": "increasing"}, {"min_share": 0.1}])
def test_a_hundred_thousand_levels_give_their_steps(options):
    truth = np.repeat([0.0, 1.0, 2.5, 3.0], 25_000)
    means = truth + 0.05 * np.random.default_rng(0).normal(size=len(truth))
    fused = catopt.fuse(means, np.ones(len(truth)), catopt.L0Fusion(1), ordered=True, **options)
    assert np.flatnonzero(np.diff(fused)).tolist() == [24_999, 49_999, 74_999]


def test_a_level_with_no_weight_takes_the_value_before_it():
    fused = catopt.fuse([9, 1, 9, 5], [0, 1, 0, 1], catopt.L0Fusion(0.1), ordered=True)
    assert fused.tolist() == [1, 1, 1, 5]


def test_two_costs_that_touch_in_the_middle_of_their_range():
    assert catopt.fuse([1, 2], [0.5, 0.5], catopt.L0Fusion(0), ordered=True).tolist() == [1, 2]


@pytest.mark.parametrize("seed", range(24))
def test_many_bands_that_could_be_zero_agree_with_a_scan_of_the_shift(seed):
    rng = np.random.default_rng(seed)
    means = np.repeat(np.sort(rng.normal(size=8)), rng.integers(3, 8, size=8))
    means, weights = means + 0.1 * rng.normal(size=len(means)), rng.uniform(1, 3, len(means))
    means -= np.average(means, weights=weights)
    shape = Shape(True, seed % 2 == 1, [0, 1, -1][seed % 3], [0, 0, 5][seed % 5 % 3], 0.0)
    means *= shape.direction or 1
    penalty = catopt.L0Fusion(0.1, 0.02, [0, 0, 0.003, 0.5][seed // 2 % 4])
    kernel = penalty.kernel()
    kernel.keep_to(shape.runs(weights / weights.sum()))

    def cost(values):
        residuals = means - values + np.average(values, weights=weights)
        return weights @ residuals**2 + price(values, weights / weights.sum(), shape, penalty)

    scanned = min(cost(kernel.fuse(means + shift, weights)) for shift in np.linspace(-3, 3, 601))
    bound, values, _ = kernel.solve(weights, weights * means)
    assert cost(values) <= scanned + 1e-10
    assert bound + weights @ means**2 == pytest.approx(cost(values), abs=1e-5)
    assert bound + weights @ means**2 <= cost(values) + 1e-10
