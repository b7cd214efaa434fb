import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import catopt
from tests.oracles import partitions


def objective(beta, means, weights, penalty):
    counts = penalty.lam * len(set(beta)) + penalty.lam0 * np.count_nonzero(beta)
    return weights @ (beta - means) ** 2 + counts + penalty.ridge * beta @ beta


def best_over_partitions(means, weights, penalty):
    best = np.inf
    for labels in partitions(len(means)):
        centres = np.bincount(labels, weights * means) / np.bincount(
            labels, weights + penalty.ridge
        )
        for zero in range(-1, len(centres)):
            beta = np.where(labels == zero, 0, centres[labels])
            best = min(best, objective(beta, means, weights, penalty))
    return best


level = st.tuples(
    st.one_of(st.floats(-3, 3).map(lambda x: round(x, 6)), st.sampled_from([-1.0, 0.0, 1.0, 2.0])),
    st.sampled_from([0.001, 0.01, 0.1, 0.25, 1.0]),
)
strength = st.sampled_from([0.0, 0.001, 0.01, 0.05, 0.3])


@given(st.lists(level, min_size=1, max_size=6), strength, strength, st.sampled_from([0, 0, 0.05]))
def test_equals_brute_force(levels, lam, lam0, ridge):
    means, weights = np.array(levels).T
    penalty = catopt.L0Fusion(lam, lam0, ridge)
    found = objective(catopt.fuse(means, weights, penalty), means, weights, penalty)
    assert found == pytest.approx(best_over_partitions(means, weights, penalty), abs=1e-12)


def test_a_rare_level_goes_to_zero_beyond_a_common_one():
    means, weights = np.array([0.0, 0, 1, 2]), np.array([50, 50, 100, 1]) / 201
    penalty = catopt.L0Fusion(0.05, 0.05)
    beta = catopt.fuse(means, weights, penalty)
    assert beta.tolist() == pytest.approx([0, 0, 1, 0], abs=1e-15)
    assert objective(beta, means, weights, penalty) == pytest.approx(0.169900, abs=1e-6)
    monotone = penalty.kernel().fuse_sorted(means, weights)
    assert objective(monotone, means, weights, penalty) == pytest.approx(0.204926, abs=1e-6)


@pytest.mark.parametrize("penalty", [catopt.L0Fusion(0.01, 0.01), catopt.Scope(0.05)])
def test_a_level_of_weight_zero_counts_for_nothing(penalty):
    beta = catopt.fuse([1.0, 50.0, 3.0], [0.5, 0.0, 0.5], penalty)
    assert beta[[0, 2]].tolist() == catopt.fuse([1.0, 3.0], [0.5, 0.5], penalty).tolist()
    assert beta[1] in beta[[0, 2]]


def test_scope_is_never_above_the_reference(reference_dir):
    import json

    for line in (reference_dir / "scope_univariate.jsonl").read_text().splitlines():
        case = json.loads(line)
        means, weights, gamma = np.array(case["means"]), np.array(case["weights"]), case["gamma"]
        beta = catopt.fuse(means, weights, catopt.Scope(case["lam"], gamma))
        slope = case["lam"] * np.sqrt(len(means))
        gaps = np.diff(np.sort(beta)).clip(max=gamma * slope)
        value = weights @ (beta - means) ** 2 / 2 + gaps @ (slope - gaps / (2 * gamma))
        assert value <= case["objective"] * (1 + 1e-9)


@pytest.mark.parametrize(
    ("means", "weights", "message"),
    [
        ([1, np.nan], [1, 1], "means"),
        ([1, 2], [1], "weights"),
        ([1, 2], [1, -1], "non-negative"),
        ([1, 2], [0, 0], "all zero"),
        ([[1, 2]], [1, 1], "one-dimensional"),
        ([1e300, 2], [1, 1], "rescale"),
    ],
)
def test_bad_input(means, weights, message):
    with pytest.raises(catopt.InputError, match=message):
        catopt.fuse(means, weights, catopt.L0Fusion(0.1))


@pytest.mark.parametrize("gamma", [0.5, 3, 8, 40])
@pytest.mark.parametrize("count", [2, 3, 20])
def test_descent_splits_a_lone_factor_as_soon_as_that_pays(count, gamma):
    rng = np.random.default_rng(count)
    means, weights = rng.normal(size=count), rng.dirichlet(np.ones(count))
    problem = catopt.Problem(np.arange(count)[:, None], means, "all", sample_weight=weights)
    penalties = [catopt.Scope(lam, gamma) for lam in np.geomspace(3, 1e-3, 400)]
    split = [np.ptp(catopt.fuse(means, weights, penalty)) > 0 for penalty in penalties]
    first = split.index(True)
    assert first > 0
    for step in range(first - 1, first + 3):
        [found] = catopt.solve_path(problem, [penalties[step]])
        best = catopt.solve(problem, penalties[step])
        assert found.objective == pytest.approx(best.objective, rel=2e-5)
