"""Brute force for ordered and capped factors. It uses none of catopt's solvers or objectives."""

import itertools

import numpy as np
import pandas as pd

import catopt
from tests.oracles import own_prices, partitions, ridges_of


def count_clusters(values, weights, shape):
    """The clusters that these values pay for, or None if they break the shape."""
    count = len(set(values))
    if shape.is_ordered:
        n = len(values) - shape.has_missing
        shares = [
            sum(weights[k] for k in own)
            for _, own in itertools.groupby(range(n), values.__getitem__)
        ]
        shares += [weights[-1]] * (values[-1] not in list(values[:n]))
        count = len(shares)
        if count > 1 and min(shares) < shape.min_share - 1e-12:
            return None
        if any(shape.direction * (b - a) < 0 for a, b in itertools.pairwise(values[:n])):
            return None
    return None if 0 < shape.max_clusters < count else count


def patterns(count, shape, pinned=-1, any_zeros=True):
    """Each way to tie levels and put some at zero, as a levels-by-parameters matrix.

    A best solution is the least-squares fit of one of these: if an order binds, two bands are one.
    """
    if not shape.is_ordered:
        labelings = partitions(count)
    else:
        cuts = itertools.product([0, 1], repeat=count - shape.has_missing - 1)
        labelings = [np.cumsum([0, *own]) for own in cuts]
        if shape.has_missing:
            labelings = [np.append(own, k) for own in labelings for k in range(own[-1] + 2)]
    for labels in labelings:
        size = labels.max() + 1
        if 0 < shape.max_clusters < size:
            continue
        most = size if shape.is_ordered and any_zeros else 1
        for zeros in (z for k in range(most + 1) for z in itertools.combinations(range(size), k)):
            if pinned < 0 or labels[pinned] in zeros:
                yield np.eye(size)[labels][:, [c for c in range(size) if c not in zeros]]


def price(values, weights, shape, penalty):
    count = count_clusters(values, weights, shape)
    if count is None:
        return np.inf
    return (
        penalty.lam * count
        + penalty.lam0 * np.count_nonzero(values)
        + penalty.ridge * values @ values
    )


def one_factor_optimum(means, weights, shape, penalty):
    """The least Σ weights·(β − means)² + penalty."""
    best = np.inf
    for basis in patterns(len(means), shape):
        values = basis @ ((weights * means) @ basis / ((weights + penalty.ridge) @ basis))
        cost = weights @ (values - means) ** 2 + price(
            values, weights / weights.sum(), shape, penalty
        )
        best = min(best, cost)
    return best


def shaped_brute_force(problem, penalty):
    """The optimum of a tiny squared-loss problem whose terms are all penalised."""
    layout, weights, Shape = problem.layout, problem.weights, catopt.model.shapes.Shape
    columns = [np.eye(codes.max() + 1)[codes] for codes in problem.data.codes]
    table = np.hstack([*columns, problem.data.numeric.T, problem.y[:, None]])
    table = (table - weights @ table) * np.sqrt(weights)[:, None]
    table = np.vstack(
        [
            table,
            np.sqrt(ridges_of(problem, penalty))[:, None] * np.eye(layout.size, layout.size + 1),
        ]
    )
    triangle = np.linalg.qr(table, mode="r")
    matrix, target = triangle[:, :-1], triangle[:, -1]
    shapes = [layout.shapes.get(factor, Shape()) for factor in range(layout.n_factors)]
    options, prices = [], [own_prices(problem, penalty, term) for term in range(layout.n_terms)]
    plain = [catopt.L0Fusion(own.lam, own.lam0) for own in prices]
    for term, paid in enumerate(prices):
        embed, own = np.eye(layout.size)[:, layout.span(term)], [np.zeros((1, 0)), np.ones((1, 1))]
        if term < layout.n_factors:
            own = patterns(embed.shape[1], shapes[term], layout.pinned[term], paid.lam0 > 0)
            # Without a ridge a shift is free, so some cluster may as well be at zero.
            own = [basis for basis in own if paid.ridge or not basis.any(axis=1).all()]
        options.append([embed @ basis for basis in own])
    best = np.inf
    for choice in itertools.product(*options):
        basis = np.hstack(choice)
        left, singular, right = np.linalg.svd(matrix @ basis, full_matrices=False)
        keep = singular > 1e-10
        beta = basis @ (right[keep].T @ (left[:, keep].T @ target / singular[keep]))
        if (cost := np.sum((target - matrix @ beta) ** 2)) < best:
            slopes = zip(plain[layout.n_factors :], beta[layout.n_levels :], strict=True)
            cost += sum(own.lam0 for own, slope in slopes if slope)
            for factor, shape in enumerate(shapes):
                span = layout.span(factor)
                cost += price(beta[span], layout.level_weights[span], shape, plain[factor])
            best = min(best, cost)
    return float(best)


def tiny_shaped_problem(seed):
    """Every mix of constraints, with missing levels, aliasing, weights, a ridge and baselines."""
    rng = np.random.default_rng([seed, 15])
    sizes = [[6], [4, 3], [3, 3], [3, 2, 2], [5, 2], [4, 4]][rng.integers(6)]
    n = int(rng.choice([6, 12, 30, 100]))
    codes = [rng.choice(k, n, p=rng.dirichlet(np.full(k, rng.choice([1, 5])))) for k in sizes]
    if len(sizes) > 1 and (relation := rng.integers(5)) < 2:
        codes[1] = np.where(rng.random(n) < [1, 0.8][relation], codes[0] % sizes[1], codes[1])
    X, y = pd.DataFrame(index=range(n)), rng.choice([0.1, 0.5, 1.5]) * rng.normal(size=n)
    options = {"ordered": [], "monotone": {}, "max_clusters": {}, "min_share": {}}
    for j, (k, own) in enumerate(zip(sizes, codes, strict=True)):
        name, effects = f"f{j}", rng.choice([-1.0, 0.0, 0.0, 0.6, 2.0], k)
        X[name] = np.where((own == k - 1) & (rng.random() < 0.3), np.nan, own)
        y += (np.sort(effects) if rng.random() < 0.4 else effects)[own]
        if rng.random() < 0.75:
            options["ordered"].append(name)
            if rng.random() < 0.5:
                options["monotone"][name] = str(rng.choice(["increasing"] * 2 + ["decreasing"]))
            if rng.random() < 0.3:
                options["min_share"][name] = rng.choice([0.1, 0.2, 1 / 3, 0.6])
        if rng.random() < 0.4:
            options["max_clusters"][name] = int(rng.choice([1, 2, 2, 2, 3, 3]))
    factors = list(X.columns)
    if rng.random() < 0.25:
        X["x"] = rng.normal(size=n) if rng.random() < 0.7 else codes[0] * 1.0
        y += 0.7 * X["x"].to_numpy()
    if rng.random() < 0.3:
        options["sample_weight"] = np.exp(rng.normal(size=n) * rng.choice([0.5, 2]))
    if rng.random() < 0.15:
        options["baseline"] = {"f0": X["f0"].iloc[0]}
    lam, lam0 = 10 ** rng.uniform(-3, -0.7, 2) * [rng.random() > 0.15, rng.random() > 0.35]
    penalty = catopt.L0Fusion(lam, lam0, rng.choice([0, 0, 0, 1e-7, 1e-3, 0.1]))
    return catopt.Problem(X, y.round() if rng.random() < 0.15 else y, factors, **options), penalty
