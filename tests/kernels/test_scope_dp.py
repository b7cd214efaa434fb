import json

import numpy as np
import pytest

from catopt.errors import InputError
from catopt.exact.verify.one_factor import scope_minimum
from catopt.kernels.one_factor.scope_dp import ScopeSolver, solve_scope
from tests.one_factor_cases import (
    draw_scope_problem,
    enumerate_scope,
    interrupted_early,
    scope_objective,
    scope_rounding,
)


def normal_levels(seed, count):
    rng = np.random.default_rng(seed)
    return np.sort(rng.normal(size=count)), rng.dirichlet(np.ones(count))


@pytest.mark.parametrize("seed", range(120))
def test_equals_enumeration(seed):
    problem = draw_scope_problem(np.random.default_rng(seed), 1 + seed % 5)
    minimum, values = solve_scope(*problem)
    assert np.all(np.diff(values) >= 0)
    assert minimum == pytest.approx(scope_objective(*problem, values), rel=1e-12, abs=0)
    assert abs(minimum - enumerate_scope(*problem)) <= scope_rounding(*problem, minimum)


@pytest.mark.parametrize("seed", range(30))
def test_equals_the_verifier_across_blocks(seed):
    problem = draw_scope_problem(np.random.default_rng(seed), 80)
    minimum = solve_scope(*problem)[0]
    assert abs(minimum - scope_minimum(*problem)) <= scope_rounding(*problem, minimum)


def test_a_mirrored_problem_has_the_same_minimum():
    rng = np.random.default_rng(0)
    for count in [24] * 1000 + [1000] * 50:
        means, weights, *penalty = problem = draw_scope_problem(rng, count)
        minimum = solve_scope(*problem)[0]
        mirrored = solve_scope(-means[::-1], weights[::-1].copy(), *penalty)[0]
        assert abs(minimum - mirrored) <= scope_rounding(*problem, minimum)


@pytest.mark.parametrize("gamma", [0.5, 8, 32, 1000])
@pytest.mark.parametrize("slope", [0.2, 0.03])
def test_never_above_a_fine_grid(slope, gamma):
    means, weights = normal_levels(3, 60)
    grid = np.linspace(means[0], means[-1], 300)
    gaps = np.minimum(np.abs(grid[:, None] - grid), gamma * slope)
    penalty, cost = gaps * (slope - gaps / (2 * gamma)), np.zeros(300)
    for mean, weight in zip(means, weights, strict=True):
        cost = (cost + penalty).min(axis=1) + weight / 2 * (grid - mean) ** 2
    assert cost.min() - 1e-4 < solve_scope(means, weights, slope, gamma)[0] <= cost.min()


def test_never_above_catreg(reference_dir):
    lines = (reference_dir / "scope_univariate.jsonl").read_text().splitlines()
    assert lines
    for case in map(json.loads, lines):
        order = np.argsort(case["means"])
        means, weights = np.take(case["means"], order), np.take(case["weights"], order)
        minimum = solve_scope(means, weights, case["lam"] * len(means) ** 0.5, case["gamma"])[0]
        assert minimum <= case["objective"] * (1 + 1e-12)


def test_cells_approximate_from_above():
    problem = (*normal_levels(4, 2000), 0.001, 8.0)
    exact = solve_scope(*problem)[0]
    coarse, values = solve_scope(*problem, grid=20)
    assert len(set(values)) <= 20
    assert coarse == pytest.approx(scope_objective(*problem, values))
    assert exact <= solve_scope(*problem, grid=2000)[0] < min(coarse, 1.01 * exact)


@pytest.mark.parametrize(("scale", "mass"), [(1e-120, 1), (1e120, 1), (1, 1e-120), (1, 1e120)])
def test_extreme_scales(scale, mass):
    means, weights = normal_levels(5, 50)
    scaled = solve_scope(means * scale, weights * mass, 0.05 * scale * mass, 32 / mass)[1]
    np.testing.assert_allclose(scaled / scale, solve_scope(means, weights, 0.05, 32)[1], 1e-10)


@pytest.mark.parametrize(
    ("argument", "bad"),
    [
        *((argument, bad) for argument in range(4) for bad in (np.nan, -np.inf)),
        *[(0, np.inf), (1, np.inf), (1, -1), (2, -1), (3, 0)],
    ],
)
def test_bad_numbers_are_refused(argument, bad):
    table = np.array([[0.0, 1, 2], [1, 1, 1], [1, 1, 1], [1, 1, 1]])
    table[argument, 1] = bad
    with pytest.raises(InputError):
        solve_scope(*table[:2], *table[2:, 1])


def test_answers_ctrl_c():
    problem = (*normal_levels(6, 500_000), 0.05, 32.0)
    assert interrupted_early(lambda: solve_scope(*problem))


def test_a_jump_leaves_a_level_so_heavy_that_rounding_hides_its_derivative():
    offsets = [0.896183754201, 0.900740683195, 0.903831567615, 0.921183828381, 0.963794455398]
    means = np.append(-1.35, 1e6 + np.array(offsets))
    problem = means, np.array([1, 1e12, 1, 1, 1, 1e12]) / 232, 0.11164103006317944, 1.96
    assert solve_scope(*problem)[0] == pytest.approx(enumerate_scope(*problem), rel=1e-7)


def test_neighbouring_scans_leave_no_hole_beside_a_heavy_level():
    rng = np.random.default_rng(215019)
    means, weights, *penalty = draw_scope_problem(rng, rng.integers(2, 40))
    expected = scope_minimum(means, weights, *penalty)
    assert solve_scope(means, weights, *penalty)[0] == pytest.approx(expected, rel=1e-6)


def test_a_reused_workspace_remembers_nothing():
    rng, solver = np.random.default_rng(7), ScopeSolver()
    for count in rng.integers(1, 120, 500):
        problem = draw_scope_problem(rng, count)
        np.testing.assert_equal(solve_scope(*problem, solver=solver), solve_scope(*problem))


@pytest.mark.parametrize("count", [2, 3, 5, 12, 24, 64, 65])
def test_the_quick_solver_finds_the_same_minimum(count):
    rng, n_short = np.random.default_rng(count), 0
    for draw in range(1500):
        means, weights, slope, gamma = draw_scope_problem(rng, count)
        if draw % 2:  # where short gaps are common
            means, weights = normal_levels(draw, count)
            slope, gamma = 10 ** rng.uniform(-2, -0.3), rng.choice([3, 4, 5, 7, 8, 8, 9, 16])
        problem = means, weights, slope, gamma
        exact, (minimum, values) = solve_scope(*problem), solve_scope(*problem, is_quick=True)
        gaps = np.diff(values)
        assert np.all(gaps >= 0)
        assert abs(minimum - exact[0]) <= 1e-8 * minimum + scope_rounding(*problem, minimum)
        if not np.array_equal(values, exact[1]):  # the last digits show which solver ran
            n_short += np.any((gaps > 0) & (gaps < 0.99 * gamma * slope))
    assert n_short > 0
