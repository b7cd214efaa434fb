"""Every structure of a tiny problem with its cost, by brute force. It uses no solver of catopt's.

A pattern ties some levels and puts some at zero. A structure's cost is the least over its own
patterns, and over the coarser ones at which a direction binds, with all its clusters paid for.
"""

import itertools
from functools import cache

import numpy as np

from tests.glm_oracles import FREE, centred_columns, fit_glm
from tests.oracles import own_prices, ridges_of
from tests.shaped_oracles import count_clusters, patterns


def clusters(values, shape):
    """Numbered as they first appear."""
    values = list(values)
    if shape.is_ordered:
        own = values[: len(values) - shape.has_missing]
        bands = [k for k, (_, run) in enumerate(itertools.groupby(own)) for _ in run]
        values = (
            bands + [bands[own.index(values[-1])] if values[-1] in own else -1] * shape.has_missing
        )
    return tuple(list(dict.fromkeys(values)).index(value) for value in values)


def structure(problem, beta):
    layout = problem.layout
    return tuple(
        clusters(beta[layout.span(term)], layout.shapes.get(term, FREE))
        if term < layout.n_factors
        else bool(beta[layout.starts[term]])
        for term in np.flatnonzero(layout.penalized)
    )


def _faces(values, shape):
    """These values, with each set of steps between bands tied. Zero stays zero."""
    runs = [value for value, _ in itertools.groupby(values[: len(values) - shape.has_missing])]
    steps = list(itertools.pairwise(runs)) if shape.direction else []
    for ties in itertools.product([False, True], repeat=len(steps)):
        own, at = values.copy(), list(runs)
        for k in np.flatnonzero(ties):
            low, high = sorted(at[k : k + 2])
            own[own == high], at = low, [low if value == high else value for value in at]
        yield tuple(own)


def _options(problem, penalty, term):
    """(the term's structure, its price, the values that name a face's variables, or 0)."""
    layout, prices = problem.layout, own_prices(problem, penalty, term)
    count, is_factor = int(layout.starts[term + 1] - layout.starts[term]), term < layout.n_factors
    if not layout.penalized[term]:
        return [(None, 0.0, tuple(range(count)) if is_factor else (1,))]
    if not is_factor:
        varies = np.ptp(problem.data.numeric[term - layout.n_factors]) > 0
        return [(False, 0.0, (0,))] + [(True, prices.lam0, (1,))] * int(varies)
    shape, shares = layout.shapes.get(term, FREE), layout.level_weights[layout.span(term)]
    loose, found = shape if shape is FREE else shape._replace(direction=0), {}
    for basis in patterns(
        count, shape, layout.pinned[term], prices.lam0 > 0 and not shape.direction
    ):
        values = basis @ np.arange(1.0, basis.shape[1] + 1)
        # A shift is free with no ridge, and zero is no gain with no lam0.
        is_settled = layout.pinned[term] < 0 and not (prices.lam0 and prices.ridge)
        if is_settled and values.all() != bool(prices.ridge):
            continue
        if (n_clusters := count_clusters(values, shares, loose)) is not None:
            paid = prices.lam * n_clusters + prices.lam0 * np.count_nonzero(values)
            for face in _faces(values, shape):
                same = tuple(clusters([0, *face], FREE)[1:])
                key = clusters(values, shape), same
                found[key] = min(paid, found.get(key, np.inf))
    return [(own, paid, face) for (own, face), paid in found.items()]


def _least_squares(problem, columns, ridges):
    y = problem.y if problem.offset is None else problem.y - problem.offset
    table = np.column_stack([columns, y - y[0]])
    table = (table - problem.weights @ table) * np.sqrt(problem.weights)[:, None]
    sizes = np.sqrt(problem.weights @ columns**2) + 1e-300
    table = np.vstack([table, np.sqrt(ridges)[:, None] * np.eye(len(ridges), len(ridges) + 1)])
    left, singular, right = np.linalg.svd(table[:, :-1] / sizes, full_matrices=False)
    keep = singular > 1e-11
    values = right[keep].T @ (left[:, keep].T @ table[:, -1] / singular[keep]) / sizes
    return float(np.sum((table[:, -1] - table[:, :-1] @ values) ** 2)), values


def structure_costs(problem, penalty, most=np.inf):
    """{structure: cost}. Those that cost over `most` may be left out, or overcharged."""
    layout, columns, ridges = problem.layout, centred_columns(problem), ridges_of(problem, penalty)
    solve = _least_squares if problem.family.is_least_squares else fit_glm

    @cache
    def fit(faces):
        names = [(t, v) for t, own in enumerate(faces) for v in own]
        variables = [name for name in dict.fromkeys(names) if name[1]]
        basis = np.array([[n == v for v in variables] for n in names], float).reshape(
            len(names), -1
        )
        loss, values = solve(problem, columns @ basis, ridges @ basis)
        beta = basis @ values
        steps = (s.rises(s.in_order(beta[layout.span(t)])) for t, s in layout.shapes.items())
        return loss if all((own >= 0).all() for own in steps) else np.inf

    free = solve(problem, columns, 0 * ridges)[0] * (1 - 1e-6)
    costs = {}
    for choice in itertools.product(
        *(_options(problem, penalty, t) for t in range(layout.n_terms))
    ):
        key, paid = tuple(own for own, _, _ in choice if own is not None), sum(c[1] for c in choice)
        if paid + free < min(most, costs.get(key, np.inf)):
            costs[key] = min(paid + fit(tuple(c[2] for c in choice)), costs.get(key, np.inf))
    return costs
