"""Every solution of a tiny problem, in 150-digit arithmetic, so that no weight is too extreme.

Nothing here uses catopt's solvers or its objective.
"""

import decimal
import itertools
from decimal import Decimal

import numpy as np
import pandas as pd

import catopt
from tests.oracles import partitions

_exactly = np.frompyfunc(lambda value: Decimal(float(value)), 1, 1)


def awkward_problem(seed):
    """Baselines, unpenalised columns, offsets, extreme weights and outliers, in any row order."""
    rng = np.random.default_rng([seed, 1])
    shape = [[4], [5], [3, 3], [4, 3], [3, 2, 2], [4, 2]][rng.integers(6)]
    n = int(rng.choice([5, 9, 16, 40]))
    codes = [rng.integers(0, k, n) for k in shape]
    if len(shape) > 1:
        codes[1] = np.where(rng.random(n) < rng.choice([0, 0.6, 1]), codes[0] % shape[1], codes[1])
    X = pd.DataFrame({f"f{j}": [f"L{code}" for code in own] for j, own in enumerate(codes)})
    y = rng.choice([0.2, 1.0]) * rng.normal(size=n)
    for k, own in zip(shape, codes, strict=True):
        y += rng.choice([-1.0, 0.0, 0.0, 0.6, 2.0], k)[own]
    if rng.random() < 0.4:
        # Multiples of 1/64, so that a column that depends on the factors does so exactly.
        values = (64 * rng.normal(size=n)).round() / 64 if rng.random() < 0.8 else codes[0]
        X["x"] = values * 2.0 ** rng.choice([0, 12, -10]) + rng.choice([0, 128])
        y += rng.choice([0, 0.7]) * values

    weights, offset = np.exp(rng.normal(size=n) * rng.choice([0, 1, 4])), np.zeros(n)
    if rng.random() < 0.5:
        odd = rng.choice(n, rng.integers(1, 3), replace=False)
        weights[odd] *= 10.0 ** rng.choice([-45, -30, -20, -12, -8, 8])
        if weights[odd[0]] < 1e-6 and rng.random() < 0.5:  # an outlier with a say in the loss
            column = X["x"].to_numpy(float, copy=True) if "x" in X and rng.random() < 0.3 else y
            column[odd[0]] = 10 ** rng.uniform(-4, 0) / np.sqrt(weights[odd[0]])
            X = X if column is y else X.assign(x=column)
    if rng.random() < 0.3:
        offset = rng.normal(size=n) * rng.choice([1, 1e3])
    orders = [np.argsort(weights), np.argsort(-np.abs(y)), rng.permutation(n)]
    order, options = orders[rng.integers(3)], {}
    if rng.random() < 0.4:
        chosen = [name for name in X if name != "x" and rng.random() < 0.7]
        options["baseline"] = {name: X[name][rng.integers(n)] for name in chosen}
    if rng.random() < 0.25:
        options["unpenalized"] = [X.columns[rng.integers(X.shape[1])]]
    rows = X.iloc[order], (y + offset)[order], None, "gaussian", weights[order], offset[order]
    lam, lam0 = 10 ** rng.uniform(-3, -0.7, 2) * [rng.random() > 0.05, rng.random() > 0.25]
    ridge = rng.choice([0, 0, 0, 1e-7, 1e-3, 0.1])
    return catopt.Problem(*rows, **options), catopt.L0Fusion(lam, lam0, ridge)


class Enumeration:
    """`objectives` and `betas` have one axis for each term, which runs over its `options`.

    An option is the labels of the term's levels, and the label that is zero (or None).
    """

    def __init__(self, problem, penalty):
        self.layout, self.penalty = problem.layout, penalty
        self.options = [list(self._options(term)) for term in range(self.layout.n_terms)]
        shape = [len(own) for own in self.options]
        self.objectives = np.empty(shape)
        self.betas = np.empty([*shape, self.layout.size])
        with decimal.localcontext(prec=150):
            self._form = self._moments(problem)
            for index in itertools.product(*map(range, shape)):
                chosen = [own[k] for own, k in zip(self.options, index, strict=True)]
                self.objectives[index], self.betas[index] = self._fit(chosen)
        self.optimum = self.objectives.min()

    def _options(self, term):
        layout = self.layout
        count, is_factor = layout.starts[term + 1] - layout.starts[term], term < layout.n_factors
        if not layout.penalized[term]:
            yield np.arange(count), 0 if is_factor else None
        elif not is_factor:
            yield from [(np.arange(1), 0), (np.arange(1), None)]
        else:
            for labels in partitions(count):
                # Having no zero cluster can pay only under a ridge, and only with two clusters.
                zeros = [
                    *range(labels.max() + 1),
                    *[None] * bool(self.penalty.ridge and labels.any()),
                ]
                for zero in [labels[layout.pinned[term]]] if layout.pinned[term] >= 0 else zeros:
                    yield labels, zero

    def _moments(self, problem):
        weights, y = _exactly(problem.raw_weights), _exactly(problem.y)
        weights /= weights.sum()
        columns = [np.eye(codes.max() + 1)[codes] for codes in problem.data.codes]
        table = _exactly(np.column_stack([*columns, *problem.data.numeric, problem.y]))
        table[:, -1] = y if problem.offset is None else y - _exactly(problem.offset)
        table -= weights @ table
        form = table.T @ (table * weights[:, None])
        for k in np.flatnonzero(self.layout.penalized[self.layout.term_of]):
            form[k, k] += Decimal(self.penalty.ridge)
        return form

    def _fit(self, chosen):
        layout, paid, clusters = self.layout, 0.0, []
        for term, (labels, zero) in enumerate(chosen):
            values = [label for label in range(labels.max() + 1) if label != zero]
            clusters += [layout.starts[term] + np.flatnonzero(labels == v) for v in values]
            if layout.penalized[term]:
                paid += self.penalty.lam * (labels.max() + 1) * (term < layout.n_factors)
                paid += self.penalty.lam0 * np.count_nonzero(labels != zero)
        order = np.concatenate([*clusters, [layout.size]])
        cuts = np.cumsum([0, *map(len, clusters)])
        form = np.add.reduceat(np.add.reduceat(self._form[order], cuts)[:, order], cuts, axis=1)
        beta, pivots = np.zeros(layout.size), []
        for k in range(len(clusters)):  # Gauss-Jordan elimination
            if form[k, k] > Decimal("1e-90"):
                row = form[k] / form[k, k]
                form -= np.outer(form[:, k], row)
                form[k] = row
                pivots.append(k)
        for k in pivots:
            beta[clusters[k]] = form[k, -1]
        return paid + float(form[-1, -1]), beta

    def within(self, node):
        """Which solutions the search's node holds, by their partitions and zeros."""
        inside = np.ones(self.objectives.shape, dtype=bool)
        for term, choice in enumerate(node):
            allowed = [_allows(choice, *option) for option in self.options[term]]
            inside &= np.reshape(allowed, [-1] + [1] * (len(node) - term - 1))
        return inside

    def within_box(self, node, big_m):
        """The same, for the solutions that also have the node's signs and lie within ±M."""
        inside = self.within(node) & (np.abs(self.betas[..., self.layout.counted]) <= big_m).all(-1)
        for term, choice in enumerate(node):
            values = self.betas[..., self.layout.span(term)]
            if self.layout.penalized[term]:  # an aliased cluster came out at zero, and has no sign
                listed = np.array([labels != zero for labels, zero in self.options[term]])
                shape = [-1, *[1] * (len(node) - term - 1), values.shape[-1]]
                inside &= ((values != 0) == listed.reshape(shape)).all(-1)
            for state, has in zip(choice.sides, (values > 0, values < 0), strict=True):
                inside &= True if state == 0 else has.any(-1) == (state == 2)
        return inside

    def least(self, inside):
        return self.objectives[inside].min(initial=np.inf)


def _allows(choice, labels, zero):
    of_group = np.zeros(len(choice.states), dtype=int)
    of_group[choice.groups] = labels
    is_zero = of_group == zero
    return (
        np.array_equal(of_group[choice.groups], labels)
        and is_zero[choice.states == 1].all()
        and not is_zero[choice.states == 2].any()
        and all(of_group[first] != of_group[second] for first, second in choice.apart)
        and (labels.any() or not choice.must_split)
    )
