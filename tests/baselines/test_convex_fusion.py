from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from catopt import InputError
from catopt.baselines import adaptive_cas_anova, cas_anova, range_penalty
from catopt.datasets import Dataset, make_clusterlearn, make_scope
from tests.baselines.cases import against_cvxpy, awkward, dummies, shares

FAMILIES = ["gaussian", "binomial", "poisson"]


def pairs(data):
    """Each factor's pairs of levels, and their weights."""
    for name in data.categorical:
        share = shares(data) @ dummies(data)[name]
        first, second = np.triu_indices(len(share), 1)
        yield name, first, second, np.sqrt(share[first] + share[second]) / (len(share) + 1)


def all_pairs(data, lam):
    return lambda coef: lam * sum(w @ cp.abs(coef[f][a] - coef[f][b]) for f, a, b, w in pairs(data))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("seed", "lam"), [(0, 0.3), (1, 0.05), (2, 0.002)])
def test_cas_anova_matches_cvxpy(family, seed, lam):
    data = awkward(seed, family)
    ours, best, _ = against_cvxpy(data, cas_anova(data, lam=lam), all_pairs(data, lam))
    assert ours == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(("n", "lam"), [(40, 0.01), (40, 0.3), (300, 0.2)])
def test_cas_anova_fuses_exactly_the_levels_that_cvxpy_nearly_does(n, lam):
    data = make_clusterlearn(n, q=4, q_s=2, rho=0.7, sigma=1)
    fit = cas_anova(data, lam=lam)
    ours, best, theirs = against_cvxpy(data, fit, all_pairs(data, lam))
    assert ours == pytest.approx(best, rel=1e-6)
    assert 4 < fit.dimension < 60
    if n == 300:  # with fewer rows than levels the optimum need not be unique
        for name, first, second, _ in pairs(data):
            values = fit.coef[name].to_numpy()
            close = np.abs(theirs[name][first] - theirs[name][second]) < 1e-5
            np.testing.assert_array_equal(values[first] == values[second], close)


@pytest.mark.parametrize("family", FAMILIES[:2])
@pytest.mark.parametrize("lam", [0.02, 0.001, 0.0])
def test_adaptive_cas_anova_matches_cvxpy(family, lam):
    data = awkward(3, family, n=150)
    initial = {name: np.asarray(v) for name, v in cas_anova(data, lam=0.05).coef.items()}
    terms = [
        (name, a, b, weight, abs(initial[name][a] - initial[name][b]))
        for name, *arrays in pairs(data)
        for a, b, weight in zip(*arrays, strict=True)
    ]
    assert {gap == 0 for *_, gap in terms} == {True, False}
    ours, best, _ = against_cvxpy(
        data,
        adaptive_cas_anova(data, lam=lam, initial_lam=0.05),
        lambda c: (
            lam * sum(w / gap * cp.abs(c[f][a] - c[f][b]) for f, a, b, w, gap in terms if gap)
        ),
        lambda c: [c[f][a] == c[f][b] for f, a, b, _, gap in terms if not gap],
    )
    assert ours == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("seed", "lam"), [(0, 0.06), (1, 0.01), (2, 0.0005)])
def test_the_range_penalty_matches_cvxpy(family, seed, lam):
    data = awkward(seed, family)
    ours, best, _ = against_cvxpy(
        data,
        range_penalty(data, lam=lam),
        lambda coef: lam * sum(cp.max(coef[f]) - cp.min(coef[f]) for f in data.categorical),
    )
    assert ours == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("method", [cas_anova, range_penalty])
def test_a_path_starts_empty_and_agrees_with_fits_from_scratch(method):
    data = make_scope(400, sigma2=4)
    data = replace(data, X=data.X.iloc[:, 1:5])
    path = method(data, tune="bic", path=True).path
    assert not path[0].solution.beta.any() and path[-1].dimension > 80
    for point in path[1::8]:
        cold = method(data, **point.chosen)
        np.testing.assert_allclose(cold.solution.beta, point.solution.beta, atol=1e-5)
        assert cold.dimension == point.dimension


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_the_clusters_do_not_depend_on_the_scale_of_y(scale):
    data = make_clusterlearn(200, q=3)
    plain = cas_anova(data, lam=0.2)
    scaled = cas_anova(replace(data, y=(data.y + 1e3) * scale), lam=0.2 * scale)
    assert scaled.dimension == plain.dimension
    np.testing.assert_allclose(scaled.solution.beta / scale, plain.solution.beta, atol=1e-6)


def test_too_many_levels_are_refused():
    data = Dataset(pd.DataFrame({"zip": pd.Categorical(np.arange(2002) // 2)}), np.arange(2002.0))
    with pytest.raises(InputError, match="'zip' has 1,001"):
        cas_anova(data)
