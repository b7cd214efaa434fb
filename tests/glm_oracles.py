"""Brute force for the other families: SciPy's trust-region Newton on scikit-learn's losses.

Nothing here uses catopt's solvers, losses or objective.
"""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn._loss import loss as losses

import catopt
from tests.oracles import factor_options, own_prices, ridges_of
from tests.shaped_oracles import patterns, price

FAMILIES = ["binomial", "poisson", "gamma", "tweedie"]
FREE = SimpleNamespace(
    is_ordered=False, has_missing=False, direction=0, max_clusters=0, min_share=0.0
)


def mean_loss(problem, eta):
    """The textbook loss at these predictors, in extended precision since its terms cancel."""
    y, eta, key = problem.y.astype(np.longdouble), eta.astype(np.longdouble), problem.family.key
    if key == "binomial":
        rows = y * np.logaddexp(0, -eta) + (1 - y) * np.logaddexp(0, eta)
    elif key == "poisson":
        rows = np.exp(eta) - y * eta + special.gammaln(problem.y + 1)
    elif key == "gamma":
        rows = y * np.exp(-eta) + eta - np.log(y) - 1
    else:
        a, b = 2 - np.longdouble(problem.family.power), np.longdouble(problem.family.power) - 1
        rows = np.exp(a * eta) / a + y * np.exp(-b * np.where(y > 0, eta, 0)) / b - y**a / (a * b)
    return float(np.maximum(rows, 0) @ problem.weights)


def fit_glm(problem, columns, ridges):
    """(the least mean loss + Σ ridges·values², the values), with a free intercept."""
    pytest.importorskip("scipy", "1.17")  # before that, "trust-exact" can loop without end
    y, weights, key = np.array(problem.y), np.array(problem.weights), problem.family.key
    offset = np.zeros(len(y)) if problem.offset is None else problem.offset
    if key == "tweedie":
        loss = losses.HalfTweedieLoss(power=problem.family.power)
    else:
        loss = getattr(losses, f"Half{key.title()}Loss")()
    mean = np.clip(weights @ y, 1e-30, 1 - 1e-9 if key == "binomial" else np.inf)
    offset = offset - weights @ offset + loss.link.link(np.array([mean]))
    columns, ridges = np.column_stack([np.ones(len(y)), columns]), np.append(0.0, ridges)

    # Orthonormal directions, so that neither aliasing nor a column's units trouble the solver.
    bends = loss.gradient_hessian(y, offset, weights)[1]
    unit = bends.sum()
    table = np.vstack([columns * np.sqrt(bends)[:, None], np.diag(np.sqrt(2 * ridges))])
    scale = np.linalg.norm(table, axis=0)
    scale[scale == 0] = 1
    _, singular, right = np.linalg.svd(table / scale, full_matrices=False)
    keep = singular > 1e-11
    axes = right[keep].T / singular[keep] / scale[:, None] * np.sqrt(unit)
    design, shrink = columns @ axes, axes.T * ridges @ axes

    def predictor(point):
        """Below this, scikit-learn multiplies a response of zero by infinity."""
        eta = offset + design @ point
        return np.where((y == 0) & (key == "tweedie"), eta.clip(-700), eta)

    def value_and_slope(point):
        rows, slopes = loss.loss_gradient(y, predictor(point), weights)
        value = (rows.sum() + ridges @ (axes @ point) ** 2) / unit
        if not abs(value) < 1e100:
            return 1e100, np.zeros(len(point))
        return value, (slopes @ design + 2 * shrink @ point) / unit

    def hessian(point):
        bends = loss.gradient_hessian(y, predictor(point), weights)[1]
        return (design.T * np.fmin(bends, 1e100 * unit) @ design + 2 * shrink) / unit

    with np.errstate(all="ignore"):
        point = optimize.minimize(
            value_and_slope,
            np.zeros(keep.sum()),
            method="trust-exact",
            jac=True,
            hess=hessian,
            options={"gtol": 1e-15, "initial_trust_radius": 4, "max_trust_radius": 1e6},
        ).x
    values = axes @ point
    return mean_loss(problem, offset + columns @ values) + ridges @ values**2, values[1:]


def centred_columns(problem):
    """One column for each coefficient."""
    numeric = [values - values[0] for values in problem.data.numeric]
    columns = [np.eye(codes.max() + 1)[codes] for codes in problem.data.codes]
    return np.column_stack([*columns, *(values - problem.weights @ values for values in numeric)])


def _options(problem, penalty, term):
    """(levels-by-parameters matrix, penalty paid) for each way to tie and zero one term."""
    layout, penalty = problem.layout, own_prices(problem, penalty, term)
    count, is_factor = layout.starts[term + 1] - layout.starts[term], term < layout.n_factors
    if not layout.penalized[term]:
        held = [max(layout.pinned[term], 0)] if is_factor else []
        return [(np.delete(np.eye(count), held, axis=1), 0.0)]
    if not is_factor:
        return [(np.zeros((1, 0)), 0.0), (np.ones((1, 1)), penalty.lam0)]
    if term not in layout.shapes:
        found = list(factor_options(count, penalty, layout.pinned[term]))
    else:
        shape, shares = layout.shapes[term], layout.level_weights[layout.span(term)]
        # Only a fit can tell whether the order holds.
        either_way = SimpleNamespace(**{name: getattr(shape, name) for name in vars(FREE)})
        either_way.direction, plain = 0, catopt.L0Fusion(penalty.lam, penalty.lam0)
        bases = patterns(count, shape, layout.pinned[term], penalty.lam0 > 0)
        # Without a ridge a shift is free, so some cluster may as well be at zero.
        bases = {b.tobytes(): b for b in bases if penalty.ridge or not b.any(axis=1).all()}
        found = [
            (basis, price(basis @ np.arange(1.0, basis.shape[1] + 1), shares, either_way, plain))
            for basis in bases.values()
        ]
    if penalty.ridge and not penalty.lam0 and layout.pinned[term] < 0:
        found = [(basis, paid) for basis, paid in found if basis.any(axis=1).all()]
    return [(basis, paid) for basis, paid in found if paid < np.inf]


def _counted_price(problem, penalty, beta):
    """The penalty without its ridge, or infinity if a shape is broken."""
    layout, total = problem.layout, 0.0
    for term in np.flatnonzero(layout.penalized):
        span, plain = layout.span(term), replace(own_prices(problem, penalty, term), ridge=0)
        if term < layout.n_factors:
            shape = layout.shapes.get(term, FREE)
            total += price(beta[span], layout.level_weights[span], shape, plain)
        else:
            total += plain.lam0 * np.count_nonzero(beta[span])
    return total


def glm_brute_force(problem, penalty, fit=fit_glm):
    """The infimum of a tiny `L0Fusion` problem: (objective, flat coefficients).

    The objective is that of these coefficients, which are merely large if rows are separated.
    """
    assert not penalty.standardize
    layout, columns = problem.layout, centred_columns(problem)
    ridges = ridges_of(problem, penalty)
    options = []
    for term in range(layout.n_terms):
        embed = np.eye(layout.size)[:, layout.span(term)]
        options.append([(embed @ basis, paid) for basis, paid in _options(problem, penalty, term)])
    choices = [(sum(paid for _, paid in own), own) for own in itertools.product(*options)]

    # No fit beats one whose columns span its own. The first has every column.
    fitted = [(np.eye(layout.size), fit(problem, columns, ridges)[0])]
    best, best_beta = np.inf, None
    for paid, choice in sorted(choices, key=lambda pair: pair[0]):
        if paid + fitted[0][1] >= best:
            break
        basis = np.hstack([part for part, _ in choice])
        if any(paid + loss >= best and np.allclose(span @ basis, basis) for span, loss in fitted):
            continue
        loss, values = fit(problem, columns @ basis, ridges @ basis)
        fitted.append((basis / basis.sum(axis=0) @ basis.T, loss))
        beta = basis @ values
        if loss + paid < best and (cost := loss + _counted_price(problem, penalty, beta)) < best:
            best, best_beta = cost, beta
    return float(best), best_beta


def _draw_codes(rng, sizes, n):
    codes = [rng.choice(k, n, p=rng.dirichlet(np.full(k, rng.choice([0.7, 5])))) for k in sizes]
    if len(sizes) > 1:
        relation = rng.choice(["none", "none", "none", "duplicate", "nested", "correlated"])
        if relation == "duplicate":
            codes[0] = codes[1].copy()
        elif relation == "nested":
            codes[1] = codes[0] % sizes[1]
        elif relation == "correlated":
            codes[1] = np.where(rng.random(n) < 0.8, codes[0] % sizes[1], codes[1])
    return codes


def _draw_shapes(rng, names):
    options = {"ordered": [], "monotone": {}, "max_clusters": {}, "min_share": {}}
    for name in names:
        is_ordered = rng.random() < 0.75
        if is_ordered:
            options["ordered"].append(name)
            if rng.random() < 0.5:
                options["monotone"][name] = str(rng.choice(["increasing"] * 2 + ["decreasing"]))
            if rng.random() < 0.3:
                options["min_share"][name] = rng.choice([0.1, 0.2, 1 / 3, 0.6])
        if rng.random() < (0.3 if is_ordered else 0.8):
            options["max_clusters"][name] = int(rng.choice([1, 2, 2, 2, 3, 3]))
    return options


def _separate(rng, y, codes, numeric, has_ceiling):
    """Put some rows at the limit of the mean, in a way that coefficients can follow."""
    how = rng.choice(["none", "none", "none", "level", "level", "column", "sum"])
    if how == "none":
        return y
    if how == "column" and numeric:
        side = numeric[0] - np.median(numeric[0])
    elif how == "sum" and len(codes) > 1:
        side = (codes[0] == codes[0][0]) * 1.0 - (codes[1] == codes[1][-1])
    else:
        side = (codes[0] == codes[0][0]) * (rng.choice([-1, 1]) if has_ceiling else -1)
    return np.where(side < 0, 0.0, np.where((side > 0) & has_ceiling, 1.0, y))


def tiny_glm_problem(family, seed):
    """Uneven counts, aliasing, separation, weights, offsets, a ridge, shapes and wild scales."""
    rng = np.random.default_rng([seed, 16, FAMILIES.index(family)])
    ridge, is_shaped = rng.choice([0, 0, 0, 0, 1e-7, 1e-4, 1e-2, 0.1]), rng.random() < 0.2
    sizes = [[4], [3, 2], [3, 3], [2, 2, 2]]
    if not ridge:
        sizes += [[5], [4, 3], [3, 2, 2]] + [[6], [4, 3], [3, 3, 2]] * (not is_shaped)
    sizes = sizes[rng.integers(len(sizes))]
    n = int(rng.choice([4, 7, 12, 30, 30, 100, 100]))
    codes = _draw_codes(rng, sizes, n)
    X, eta = pd.DataFrame(index=range(n)), np.full(n, rng.choice([-1.5, 0.0, 0.0, 1.0]))
    for j, (k, own) in enumerate(zip(sizes, codes, strict=True)):
        effects = rng.choice([-1.0, 0.0, 0.0, 0.6, 2.0], k)
        eta += (np.sort(effects) if is_shaped and rng.random() < 0.4 else effects)[own]
        X[f"f{j}"] = np.where((own == k - 1) & (is_shaped and rng.random() < 0.3), np.nan, own)
    factors, numeric = list(X.columns), []
    for j in range(rng.choice([0, 0, 0, 1, 1, 1 if ridge or is_shaped else 2])):
        numeric.append(rng.normal(size=n) if rng.random() < 0.8 else codes[0] * 1.0)
        eta += rng.choice([0, 0.7]) * (numeric[j] - numeric[j].mean())
        # Powers of two, so that an aliased column stays exactly so.
        X[f"x{j}"] = numeric[j] * rng.choice([1, 1, 2.0**13, 2.0**-10]) + rng.choice([0, 100])

    options = _draw_shapes(rng, factors) if is_shaped else {}
    if rng.random() < 0.3:
        options["sample_weight"] = np.exp(rng.normal(size=n) * rng.choice([0.5, 2]))
    if rng.random() < 0.3:
        offset = rng.normal(size=n) * rng.choice([0.3, 1.5])
        eta, options["offset"] = eta + offset, offset + rng.choice([0, 0, 5])
    if rng.random() < 0.12:
        options["baseline"] = {"f0": X["f0"].iloc[0]}
    if rng.random() < 0.15 and not (is_shaped and not numeric):
        options["unpenalized"] = [X.columns[-1]]

    unit = 1.0  # of the loss
    if family == "binomial":
        trials = rng.integers(1, rng.choice([4, 30]), n) if rng.random() < 0.35 else np.ones(n, int)
        y = _separate(rng, rng.binomial(trials, special.expit(eta)) / trials, codes, numeric, True)
        if trials.max() > 1:
            options["sample_weight"] = trials
        if np.ptp(y) == 0:
            y[0] = y[0] < 0.5
    elif family == "gamma":
        shape = rng.choice([0.5, 2, 20])
        y = np.exp(eta) * rng.gamma(shape, size=n) / shape * rng.choice([1, 1, 1e-6, 1e9])
    else:
        rate = rng.choice([0.2, 1, 1, 5, 300])
        y = _separate(rng, rng.poisson(rate * np.exp(eta)) * 1.0, codes, numeric, False)
        y[-1] += not y.any()
        if family == "poisson":
            scale = rng.choice([1, 1, 1, 1, 1e-3, 0.37])
            y, unit = y * scale, scale * rng.choice([1, rate])
        else:
            power, scale = round(1.1 + 0.1 * (seed % 9), 1), rng.choice([1, 1, 1e-6, 1e9])
            y, unit = scale * rng.gamma(3 * y) / (3 * rate), scale ** (2 - power)
            family = catopt.Tweedie(power)
    lam, lam0 = 10 ** rng.uniform(-3.3, -0.8, 2) * [rng.random() > 0.08, rng.random() > 0.3]
    problem = catopt.Problem(X, y, factors, family, **options)
    return problem, catopt.L0Fusion(lam * unit, lam0 * unit, ridge * unit)
