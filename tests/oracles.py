"""Brute force and seeded tiny problems. Nothing here uses catopt's solvers or its objective."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

import catopt


def partitions(count):
    """Every partition of `count` items, as labels."""
    found = [[]]
    for _ in range(count):
        found = [[*head, label] for head in found for label in range(max(head, default=-1) + 2)]
    return [np.array(labels) for labels in found]


def own_prices(problem, penalty, term):
    """An `L0Fusion` with the prices of one term."""
    name, given = problem.schema.names[term], penalty.multipliers or {}
    own = {key: getattr(penalty, key) * given[key].get(name, 1) for key in given}
    return replace(penalty, multipliers=None, **own)


def ridges_of(problem, penalty):
    """For each coefficient."""
    layout = problem.layout
    ridges = [own_prices(problem, penalty, term).ridge for term in range(layout.n_terms)]
    return (ridges * layout.penalized)[layout.term_of]


def factor_options(count, penalty, pinned=-1):
    """(levels-by-parameters matrix, penalty paid) for each partition and choice of zero cluster."""
    for labels in partitions(count):
        sizes = np.bincount(labels)
        if pinned >= 0:
            zeros = [labels[pinned]]
        else:
            # With no ridge the intercept absorbs any shift, so the largest cluster goes to zero.
            zeros = [*range(len(sizes)), None] if penalty.ridge else [sizes.argmax()]
        for zero in zeros:
            basis = np.eye(len(sizes))[labels][:, [c for c in range(len(sizes)) if c != zero]]
            yield basis, penalty.lam * len(sizes) + penalty.lam0 * basis.sum()


def brute_force(problem, penalty, allows=lambda beta: True):
    """The optimum of a tiny squared-loss `L0Fusion` problem: (objective, flat coefficients).

    `allows` may restrict the clusters or their order, but not their values.
    """
    layout, weights = problem.layout, problem.weights
    columns = [np.eye(codes.max() + 1)[codes] for codes in problem.data.codes]
    columns += [(values - values[0])[:, None] for values in problem.data.numeric]
    y = problem.y if problem.offset is None else problem.y - problem.offset
    table = np.hstack([*columns, (y - y[0])[:, None]])
    table = (table - weights @ table) * np.sqrt(weights)[:, None]
    ridge = np.sqrt(ridges_of(problem, penalty))
    table = np.vstack([table, np.column_stack([np.diag(ridge), np.zeros(layout.size)])])
    scale = np.append(np.ones(layout.n_levels), np.linalg.norm(table, axis=0)[layout.n_levels : -1])
    scale[scale == 0] = 1
    triangle = np.linalg.qr(table, mode="r")
    matrix, target = triangle[:, :-1] / scale, triangle[:, -1]

    options = []
    for term in range(layout.n_terms):
        count = layout.starts[term + 1] - layout.starts[term]
        if not layout.penalized[term]:
            own = [(np.eye(count)[:, int(term < layout.n_factors) :], 0.0)]
        elif term < layout.n_factors:
            own = factor_options(count, own_prices(problem, penalty, term), layout.pinned[term])
        else:
            own = [
                (np.zeros((1, 0)), 0.0),
                (np.ones((1, 1)), own_prices(problem, penalty, term).lam0),
            ]
        embed = np.eye(layout.size)[:, layout.span(term)]
        options.append([(embed @ basis, paid) for basis, paid in own])

    best, best_beta = np.inf, None
    for choice in itertools.product(*options):
        paid = sum(cost for _, cost in choice)
        if paid >= best:
            continue
        basis = np.hstack([np.zeros((layout.size, 0)), *(part for part, _ in choice)])
        left, singular, right = np.linalg.svd(matrix @ basis, full_matrices=False)
        keep = singular > 1e-12
        values = right[keep].T @ (left[:, keep].T @ target / singular[keep])
        objective = paid + np.sum((target - matrix @ basis @ values) ** 2)
        if objective < best * (1 + 1e-13) and allows(beta := basis @ values / scale):
            # Aliased terms tie. Tests take their M from the answer, so rounding must not pick it.
            if objective < best * (1 - 1e-13) or np.abs(beta).max() < np.abs(best_beta).max():
                best_beta = beta
            best = min(best, objective)
    return float(best), best_beta


def tiny_problem(seed):
    """Uneven counts, p > n, aliasing, numeric columns, weights, ridge, baselines, wild scales."""
    rng = np.random.default_rng(seed)
    ridge = rng.choice([0, 0, 0, 1e-7, 1e-3, 0.1])
    shapes = [[5], [4, 3], [3, 3], [3, 2, 2]]
    if not ridge:
        shapes += [[7], [5, 4], [4, 4, 3], [6, 3], [3, 3, 3, 2]]
    shape = shapes[rng.integers(len(shapes))]
    n = int(rng.choice([4, 7, 12, 30, 100]))
    codes = [rng.choice(k, n, p=rng.dirichlet(np.full(k, rng.choice([0.7, 5])))) for k in shape]
    if len(shape) > 1:
        relation = rng.choice(["none", "none", "duplicate", "nested", "correlated"])
        if relation == "duplicate":
            codes[0] = codes[1].copy()
        elif relation == "nested":
            codes[1] = codes[0] % shape[1]
        elif relation == "correlated":
            codes[1] = np.where(rng.random(n) < 0.8, codes[0] % shape[1], codes[1])
    X = pd.DataFrame({f"f{j}": [f"L{code}" for code in own] for j, own in enumerate(codes)})
    y = rng.choice([0.1, 0.5, 1.5]) * rng.normal(size=n)
    for k, own in zip(shape, codes, strict=True):
        y += rng.choice([-1.0, 0.0, 0.0, 0.6, 2.0], k)[own]
    for j in range(rng.choice([0, 0, 1, 2])):
        values = rng.normal(size=n) if rng.random() < 0.8 else codes[0] * 1.0
        y += rng.choice([0, 0.7]) * values
        X[f"x{j}"] = values * rng.choice([1, 1, 1e4, 1e-3]) + rng.choice([0, 100])
    if rng.random() < 0.15:
        y = y.round()
    scale = rng.choice([1, 1, 1, 1e-6, 1e9])
    options = {}
    if rng.random() < 0.3:
        options["sample_weight"] = np.exp(rng.normal(size=n) * rng.choice([0.5, 3]))
    if rng.random() < 0.12:
        options["baseline"] = {"f0": X["f0"].iloc[0]}
    if rng.random() < 0.12:
        options["unpenalized"] = [X.columns[-1]]
    lam, lam0 = 10 ** rng.uniform(-3, -0.5, 2) * [rng.random() > 0.05, rng.random() > 0.25]
    problem = catopt.Problem(X, scale * (y + rng.choice([0, 0, 1e3])), **options)
    return problem, catopt.L0Fusion(lam * scale**2, lam0 * scale**2, ridge)


def tiny_scope_problem(seed):
    """The data of `tiny_problem`, under a random `Scope`."""
    problem, rng = tiny_problem(seed)[0], np.random.default_rng([seed, 2])
    lam, lasso = 10 ** rng.uniform(-2.3, -0.5, 2) * (problem.y.std() or 1.0)
    return problem, catopt.Scope(lam, rng.choice([1.5, 3, 8, 32]), lasso * (rng.random() < 0.5))


def can_list_orders(problem):
    """Whether `scope_brute_force` is quick."""
    sizes = np.diff(problem.layout.starts)
    return np.prod(10.0 ** (sizes - 1) * np.where(sizes > 1, 0.4, 3)) <= 2e4


def _scope_pieces(problem, penalty, term):
    """(basis, slopes, bends) for each order of clusters, and each set of gaps that still pay."""
    layout = problem.layout
    count, is_factor = layout.starts[term + 1] - layout.starts[term], term < layout.n_factors
    width, slope = count - is_factor, penalty.lam * np.sqrt(count)
    if not layout.penalized[term] or not (is_factor or penalty.lasso):
        yield np.eye(count)[:, int(is_factor) :], np.zeros(width), np.zeros(width)
    elif not is_factor:
        for sign in (-1, 0, 1):
            yield np.full((1, 1), abs(sign)), np.array([sign * penalty.lasso]), np.zeros(1)
    else:
        for labels in partitions(count):
            for order in itertools.permutations(range(labels.max() + 1)):
                basis = np.array(order)[labels][:, None] > np.arange(width)
                for pays in itertools.product([0, 1], repeat=labels.max()):
                    pays = np.pad(pays, (0, width - len(pays)))
                    yield basis, slope * pays, -pays / penalty.gamma


def scope_brute_force(problem, penalty):
    """The optimum of a tiny `Scope` problem, which is a stationary point of some piece."""
    layout, weights = problem.layout, problem.weights
    columns = [np.eye(codes.max() + 1)[codes] for codes in problem.data.codes]
    table = np.column_stack([*columns, *(v - v[0] for v in problem.data.numeric), problem.y])
    table = (table - table[0] - weights @ (table - table[0])) * np.sqrt(weights)[:, None]
    pieces = [list(_scope_pieces(problem, penalty, term)) for term in range(layout.n_terms)]
    picks = np.indices([len(own) for own in pieces]).reshape(len(pieces), -1)
    bases, slopes, bends = [], [], []
    for term, own in enumerate(pieces):
        basis, slope, bend = (np.array(part, float)[picks[term]] for part in zip(*own, strict=True))
        bases.append(np.eye(layout.size)[:, layout.span(term)] @ basis)
        slopes.append(slope)
        bends.append(bend)
    basis, slope, bend = (np.concatenate(part, axis=-1) for part in (bases, slopes, bends))
    design = table[:, :-1] @ basis
    scale = np.linalg.norm(design, axis=1)
    scale[scale == 0] = 1
    design /= scale[:, None]
    hessian = design.transpose(0, 2, 1) @ design + (bend / scale**2)[:, None] * np.eye(len(bend.T))
    gradient = table[:, -1] @ design - slope / scale
    values = (np.linalg.pinv(hessian, 1e-12, True) @ gradient[..., None]) / scale[..., None]
    betas = (basis @ values)[..., 0]
    objectives = 0.5 * ((table[:, -1] - betas @ table[:, :-1].T) ** 2).sum(axis=1)
    for term in np.flatnonzero(layout.penalized):
        own = np.sort(betas[:, layout.span(term)])
        start = penalty.lam * np.sqrt(own.shape[1])
        gaps = np.diff(own).clip(max=penalty.gamma * start)
        objectives += (gaps * (start - gaps / (2 * penalty.gamma))).sum(axis=1)
        objectives += penalty.lasso * np.abs(own[:, 0]) * (term >= layout.n_factors)
    return float(objectives.min()), betas[objectives.argmin()]
