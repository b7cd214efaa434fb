"""The constrained one-factor solver, which every bound of the tree search rests on."""

import numpy as np
import pytest

from catopt.exact.verify.l0_factor import L0Factor
from catopt.kernels.one_factor.l0_block import L0Block
from tests.oracles import partitions

ZERO, NONZERO = 1, 2


def random_block(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 7))
    lam, lam0, ridge = (
        rng.choice([0, 0.003, 0.05]),
        rng.choice([0, 0.002, 0.05]),
        rng.choice([0, 0, 1e-5, 0.03]),
    )
    weights = rng.dirichlet(np.full(count, rng.choice([0.5, 5]))) + 1e-4
    means = rng.normal(size=count).round(rng.choice([0, 6]))
    linear = weights * (means - np.average(means, weights=weights))
    curvature = weights * (ridge < 0.01 or rng.random(count) < rng.choice([0, 0.6, 1, 1]))
    states = np.zeros(count, dtype=int)
    if lam0 or ridge:
        states[rng.random(count) < 0.25 * (ridge > 0 or rng.random() < 0.5)] = NONZERO
        states[0] = rng.choice([0, 0, ZERO])
    pairs = [(k, m) for k in range(count) for m in range(k) if ZERO not in states[[k, m]]]
    apart = [pair for pair in pairs if rng.random() < 0.3] if rng.random() < 0.5 else []
    must_split = rng.random() < 0.4
    sizes = rng.integers(1, 4, count)
    return (lam, lam0, ridge), (curvature, linear, sizes, states, must_split, apart)


def enumerated(lam, lam0, ridge, curvature, linear, sizes, states, must_split, apart):
    bend = np.diag(curvature + ridge * sizes)
    if curvature.any():
        bend -= np.outer(curvature, curvature) / curvature.sum()
    best = np.inf
    for labels in partitions(len(linear)):
        n_clusters = labels.max() + 1
        if (must_split and n_clusters == 1) or any(labels[k] == labels[m] for k, m in apart):
            continue
        for zero in range(-1 if ridge else 0, n_clusters):
            at_zero = labels == zero
            if at_zero[states == NONZERO].any() or not at_zero[states == ZERO].all():
                continue
            basis = np.eye(n_clusters)[labels][:, np.arange(n_clusters) != zero]
            gain = linear @ basis @ np.linalg.solve(basis.T @ bend @ basis, basis.T @ linear)
            best = min(best, lam * n_clusters + lam0 * sizes[~at_zero].sum() - gain)
    return best


def solved(penalty, block):
    return L0Block(*penalty).solve(*block)[0]


def rechecked(penalty, block):
    curvature, linear, sizes, states, must_split, apart = block
    zero, nonzero = 0 if states[0] == ZERO else -1, np.flatnonzero(states == NONZERO)
    factor = L0Factor(penalty, curvature, linear, sizes * 1.0, zero, nonzero, apart, must_split)
    return factor.minimum(1e-10)


@pytest.mark.parametrize("seed", range(40))
def test_the_verifier_agrees_on_many_levels_with_many_pairs(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(8, 40))
    weights, means = rng.dirichlet(np.full(count, 2.0)), np.sort(rng.normal(size=count))
    linear, states = weights * (means - weights @ means), np.zeros(count, dtype=int)
    states[rng.random(count) < 0.1] = NONZERO
    firsts = rng.integers(0, count - 3, rng.integers(2, 10)).tolist()
    apart = sorted({(first, first + int(rng.integers(1, 4))) for first in firsts})
    penalty = 10 ** rng.uniform(-3.5, -2), rng.choice([0, 1e-4, 3e-3]), rng.choice([1e-4, 1e-2])
    block = weights, linear, np.ones(count), states, True, apart
    assert rechecked(penalty, block) == pytest.approx(solved(penalty, block), abs=1e-8)


@pytest.mark.parametrize("minimum", [solved, rechecked])
@pytest.mark.parametrize("batch", range(4))
def test_bound_is_valid_and_tight(batch, minimum):
    tight = 0
    for seed in range(100 * batch, 100 * batch + 100):
        penalty, block = random_block(seed)
        optimum = enumerated(*penalty, *block)
        bound = minimum(penalty, block)
        assert bound <= optimum + 1e-8 * (1 + abs(optimum)), seed
        if bound >= optimum - 1e-6 * (1 + abs(optimum)):
            tight += 1
        else:
            # The bound may also count a split with an empty zero cluster, or forced nonzeros that
            # leave no cluster for zero. `enumerated` leaves those out.
            assert block[4] or NONZERO in block[3], seed
    assert tight >= 85
