import numpy as np
import pytest

from catopt.errors import InputError
from catopt.exact.verify.one_factor import opt_out_minimum
from catopt.kernels.one_factor.segments import Segmenter, segment
from tests.one_factor_cases import draw_opt_out_problem, enumerate_opt_out, interrupted_early


def assert_minimum(found, expected, opt_out):
    # Negative opt-out costs may cancel the rest, so rounding is relative to the terms' sizes.
    assert abs(found - expected) <= 1e-10 * (expected - 2 * np.minimum(opt_out, 0).sum())


def solve_and_check(means, weights, opt_out, lam):
    minimum, labels, centres = segment(means, weights, opt_out, lam)
    joined = labels >= 0
    assert set(labels[joined]) == set(range(len(centres)))
    assert np.all(np.diff(centres) > 0)
    loss = weights[joined] @ (means[joined] - centres[labels[joined]]) ** 2
    assert_minimum(minimum, loss + opt_out[~joined].sum() + lam * len(centres), opt_out)
    return minimum


@pytest.mark.parametrize("seed", range(120))
def test_equals_enumeration(seed):
    problem = draw_opt_out_problem(np.random.default_rng(seed), 1 + seed % 6)
    assert_minimum(solve_and_check(*problem), enumerate_opt_out(*problem), problem[2])
    in_runs = segment(*problem, in_runs=True)[0]
    assert_minimum(in_runs, enumerate_opt_out(*problem, in_runs=True), problem[2])


@pytest.mark.parametrize("seed", range(25))
def test_equals_the_verifier_on_lists_long_enough_for_blocks(seed):
    problem = draw_opt_out_problem(np.random.default_rng(seed), 300)
    assert_minimum(solve_and_check(*problem), opt_out_minimum(*problem), problem[2])


def test_a_mirrored_problem_has_the_same_minimum():
    rng = np.random.default_rng(0)
    for count in [30] * 1000 + [3000] * 60:
        means, weights, opt_out, lam = draw_opt_out_problem(rng, count)
        mirrored = segment(-means[::-1], weights[::-1].copy(), opt_out[::-1].copy(), lam)[0]
        assert_minimum(solve_and_check(means, weights, opt_out, lam), mirrored, opt_out)


def test_runs_equal_the_quadratic_recursion():
    rng = np.random.default_rng(1)
    means, weights = np.sort(rng.normal(size=400)), rng.integers(1, 9, 400) / 1800
    opt_out, lam = weights * means**2 - 1e-4, 0.02
    best = np.zeros(401)
    for stop in range(1, 401):
        terms = np.array([weights, weights * means, weights * means**2, opt_out])
        total, first, second, paid = terms[:, stop - 1 :: -1].cumsum(axis=1)[:, ::-1]
        best[stop] = lam + (best[:stop] + np.minimum(second - first**2 / total, paid)).min()
    assert segment(means, weights, opt_out, lam, in_runs=True)[0] == pytest.approx(best[-1], 1e-12)


def test_a_rare_level_opts_out_beyond_a_common_one():
    means, weights = np.array([0.0, 0, 1, 2]), np.array([50, 50, 100, 1]) / 201
    opt_out = weights * means**2 - 0.05
    _, labels, centres = segment(means, weights, opt_out, 0.05)
    assert labels.tolist() == [-1, -1, 0, -1]
    assert centres.tolist() == [1]


@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_extreme_scales(scale):
    means, weights = np.sort(np.random.default_rng(2).normal(size=200)), np.full(200, 0.005)
    opt_out = weights * means**2 - 1e-4
    scaled = segment(means * scale, weights, opt_out * scale**2, 0.05 * scale**2)[0]
    assert scaled / scale**2 == pytest.approx(segment(means, weights, opt_out, 0.05)[0], 1e-12)


@pytest.mark.parametrize(
    ("argument", "bad"),
    [
        *((argument, bad) for argument in range(4) for bad in (np.nan, -np.inf)),
        *[(0, np.inf), (0, 1e200), (1, np.inf), (1, -1), (3, np.inf), (3, -1)],
    ],
)
def test_bad_numbers_are_refused(argument, bad):
    table = np.array([[0.0, 1, 2], [1, 1, 1], [1, 1, 1], [1, 1, 1]])
    table[argument, 2] = bad
    with pytest.raises(InputError):
        segment(*table[:3], table[3, 2])


def test_answers_ctrl_c():
    means, weights = np.linspace(0, 1, 2_000_000), np.ones(2_000_000)
    assert interrupted_early(lambda: segment(means, weights, weights, 1000.0))


@pytest.mark.parametrize("seed", [7093, 8481, 8601, 8696])
def test_blocks_that_reach_the_largest_mean(seed):
    rng = np.random.default_rng(seed)
    means, weights, opt_out, lam = draw_opt_out_problem(rng, rng.integers(40, 1500))
    mirrored = segment(-means[::-1], weights[::-1].copy(), opt_out[::-1].copy(), lam)[0]
    assert_minimum(solve_and_check(means, weights, opt_out, lam), mirrored, opt_out)


def test_a_reused_workspace_remembers_nothing():
    rng, segmenter = np.random.default_rng(3), Segmenter()
    for count in rng.integers(1, 400, 300):
        problem = (*draw_opt_out_problem(rng, count), count % 4 == 0)
        np.testing.assert_equal(segment(*problem, segmenter), segment(*problem))


@pytest.mark.parametrize("lam", [1e-6, 1e-3, 0.1])
def test_thousands_of_ties_act_as_one_level(lam):
    rng = np.random.default_rng(4)
    means = np.sort(np.append(rng.normal(size=300), rng.normal(size=30_000).round(1)))
    weights, forced = np.full(len(means), 1 / len(means)), np.full(len(means), np.inf)
    distinct, counts = np.unique(means, return_counts=True)
    expected = segment(distinct, counts * weights[0], forced[: len(distinct)], lam)[0]
    assert solve_and_check(means, weights, forced, lam) == pytest.approx(expected, rel=1e-10)
