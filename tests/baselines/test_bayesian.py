"""The sampler against exact posteriors, which tiny problems allow."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, gammaln

from catopt import InputError, Problem
from catopt.baselines import bayesian, bayesian_effect_fusion, oracle
from catopt.baselines.posterior import VAGUE, Posterior, polya_gamma
from catopt.datasets import Dataset, make_clusterlearn

DATA = make_clusterlearn(600, q=3, q_s=2, r1=2, r2=3, sigma=0.5)


def partition(allocation):
    return tuple(pd.factorize(np.asarray(allocation))[0])


@pytest.mark.parametrize("tilt", [0.0, -1.5, 12.0])
@pytest.mark.parametrize("shape", [0.5, 3.0])
def test_polya_gamma_draws_have_the_known_laplace_transform(shape, tilt):
    draws = polya_gamma(np.full(40_000, shape), np.full(40_000, tilt), np.random.default_rng(0))
    for t in (0.3, 3.0):
        known = (np.cosh(tilt / 2) / np.cosh(np.sqrt(tilt**2 / 4 + t / 2))) ** shape
        values = np.exp(-t * draws)
        assert abs(values.mean() - known) < 4 * stats.sem(values)


def test_the_logistic_posterior_matches_quadrature():
    level, y = np.array([0, 0, 1, 1]), np.array([0.0, 1, 0, 1])
    counts, offset = np.array([6, 3, 2, 7]), np.array([0.5, -0.2, 0.1, 0.9])
    level, y, offset = (np.repeat(values, counts) for values in (level, y, offset))
    problem = Problem(pd.DataFrame({"a": pd.Categorical(level)}), y, None, "binomial", None, offset)
    chain = Posterior(problem, np.random.default_rng(0))
    draws = [chain.draw(np.array([0, 0.5]), np.array([1, 2.0]))[1] for _ in range(4000)]

    intercept, effect = np.meshgrid(*[np.linspace(-7, 7, 141)] * 2)
    means = expit(intercept[..., None] + effect[..., None] * level + offset)
    density = stats.bernoulli.pmf(y, means).prod(axis=-1)
    density *= stats.norm.pdf(effect, 0.5, 2**0.5) * stats.norm.pdf(intercept, 0, VAGUE)
    mean = np.average(effect, weights=density)
    assert np.mean(draws) == pytest.approx(mean, abs=0.06)
    assert np.var(draws) == pytest.approx(np.average((effect - mean) ** 2, weights=density), 0.1)


def test_partitions_are_drawn_as_often_as_enumeration_says(monkeypatch):
    monkeypatch.setattr(bayesian, "CONCENTRATION", 0.5)  # so that a short chain mixes
    level, pilot, resolution = np.arange(12) % 3, np.array([0, 0.8, 2.0]), 4.0
    y = pilot[level] + np.random.default_rng(1).normal(0, 0.7, 12)
    problem = Problem(pd.DataFrame({"a": pd.Categorical(level)}), y)
    posterior = Posterior(problem, np.random.default_rng(0))
    chain = bayesian.Mixture(problem, pilot, resolution).allocations(posterior)
    drawn = Counter(map(partition, itertools.islice(chain, 10_000)))

    exact, dummies = Counter(), np.eye(3)[level][:, 1:]
    for allocation in itertools.product(range(3), repeat=2):
        member = np.eye(3)[list(allocation)]
        free = member[:, 1:]
        prior = pilot.var() / resolution * np.eye(2) + 10 * np.ptp(pilot) ** 2 * free @ free.T
        covariance = dummies @ prior @ dummies.T + (VAGUE * y.std()) ** 2
        centred = y - y.mean() - dummies @ free.sum(axis=1) * pilot.mean()
        evidence = sum(
            stats.multivariate_normal.pdf(centred, cov=covariance + noise * np.eye(12))
            for noise in np.geomspace(0.02, 20, 60)
        )
        exact[partition([0, *allocation])] += evidence * np.exp(gammaln(0.5 + member.sum(0)).sum())
    assert len(exact) == 5
    for key, mass in exact.items():
        assert drawn[key] / 10_000 == pytest.approx(mass / exact.total(), abs=0.03)


def test_the_kept_draw_disagrees_least_with_the_others():
    draws = np.random.default_rng(0).integers(0, 3, (30, 5))

    def disagreements(one):
        pairs = itertools.product(draws, itertools.combinations(range(5), 2))
        return sum((one[i] == one[k]) != (other[i] == other[k]) for other, (i, k) in pairs)

    assert disagreements(bayesian.least_binder_loss(draws)) == min(map(disagreements, draws))


def test_clear_clusters_are_found_in_any_units_and_the_seed_fixes_the_fit():
    data = replace(DATA, X=DATA.X[["x1", "x2"]], y=1e6 * DATA.y + 1e9)
    fit = bayesian_effect_fusion(data, samples=200, burn_in=200)
    np.testing.assert_allclose(fit.predict(data.X), oracle(data).predict(data.X), rtol=1e-9)
    again = [bayesian_effect_fusion(DATA, seed=3, samples=5, burn_in=0) for _ in range(2)]
    np.testing.assert_array_equal(*(fit.predict(DATA.X) for fit in again))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"resolution": 0}, "resolution must be a positive"),
        (DATA, {"samples": 0}, "samples must be"),
        (DATA, {"burn_in": 1.5}, "burn_in must be"),
        (replace(DATA, y=np.ones(600), family="poisson"), {}, "Gaussian and binomial"),
        (Dataset(pd.DataFrame({"a": pd.Categorical(range(2001))}), np.ones(2001)), {}, "2,000"),
    ],
)
def test_bad_arguments_are_named(data, options, message):
    with pytest.raises(InputError, match=message):
        bayesian_effect_fusion(data, **options)
