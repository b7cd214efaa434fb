"""`best_fits` against every structure of tiny problems. `make soundness` runs many more."""

import os

import numpy as np
import pytest

import catopt
from catopt.exact.listing import structures
from catopt.exact.listing.shortlist import Shortlist
from tests.exact.test_multipliers import with_multipliers
from tests.glm_oracles import FAMILIES, tiny_glm_problem
from tests.oracles import tiny_problem
from tests.shaped_oracles import tiny_shaped_problem
from tests.structures import structure, structure_costs

SEEDS = range(int(os.environ.get("CATOPT_TINY_PROBLEMS", "72")) // 2)

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")


def drawn(seed):
    """Two in three have squared loss, and half of those have shapes."""
    if seed % 3 == 2:
        case = tiny_glm_problem(FAMILIES[seed // 3 % 4], seed // 12)
    else:
        case = (tiny_problem, tiny_shaped_problem)[seed % 3](seed // 3)
    return with_multipliers(*case, seed) if seed % 7 == 6 else case


@pytest.mark.parametrize("seed", SEEDS)
def test_the_list_is_that_of_brute_force(seed, monkeypatch):
    problem, penalty = drawn(seed)
    if seed % 2:  # the tree must find every structure itself
        monkeypatch.setattr(Shortlist, "explore", lambda self, deadline: None)
        monkeypatch.setattr(Shortlist, "offer", lambda self, beta: self.best)
    k, floor = (1, 3, 10, 10, 25)[seed % 5], penalty.floor(problem.layout)
    within = 0.03 * problem.null_deviance * (seed % 8 > 3) if seed % 4 == 3 else None
    fits = catopt.best_fits(problem, penalty, k, 300, within=within, gap=1e-7)
    rounding = 1e-6 * (fits.held[-1].objective - floor) + 1e-12 * (problem.null_deviance + floor)
    costs = structure_costs(problem, penalty, fits.lower_bound + fits[-1].objective * 1e-3)

    held = {structure(problem, fit.beta): fit.objective for fit in fits.held}
    assert len(held) == len(fits.held)
    assert all(cost >= fits.lower_bound - rounding for s, cost in costs.items() if s not in held)
    result = catopt.verify(fits, problem)
    assert result.ok, result.failures
    if fits[0].objective - floor < 1e-7 * problem.null_deviance:
        return  # the fit is all but perfect, and rounding hides the order
    assert fits.is_proved, fits.notes
    assert result.complete, result.unchecked
    assert list(held.values()) == pytest.approx([costs[s] for s in held], abs=rounding, rel=0)
    ranked = np.sort([*costs.values(), np.inf])
    assert [fit.objective for fit in fits] == pytest.approx(
        ranked[: len(fits)], abs=rounding, rel=0
    )
    assert len(fits) == k or ranked[len(fits)] > ranked[0] + (1e300 if within is None else within)
    assert fits.margin == pytest.approx(ranked[1] - ranked[0], abs=rounding)


@pytest.mark.parametrize("seed", [21, 183, *SEEDS[: len(SEEDS) // 6]])
def test_a_missing_level_at_zero_belongs_to_the_first_band_there(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    levels = [*"abcd"[: rng.integers(3, 5)], None]
    means = rng.normal(0, 0.15, len(levels)).round(2)
    means[:2] += rng.choice([0.2, 0.3, 0.4]), 2  # the first band is near the last, but apart
    counts = 2 * rng.integers(1, 4, len(levels))
    X = {"a": np.repeat(levels, counts).tolist()}
    y = np.repeat(means, counts) + np.resize([-0.1, 0.1], counts.sum())
    if seed % 2:
        X["b"] = rng.permutation(np.arange(len(y)) % 2).astype(str)
    baseline = None if seed % 3 else {"a": levels[-2]}
    problem = catopt.Problem(X, y, ordered={"a": levels[:-1]}, baseline=baseline)
    penalty = catopt.L0Fusion(
        *map(rng.choice, ([0.001, 0.003, 0.02], [0.005, 0.01, 0.02], [0, 0, 0.01]))
    )
    monkeypatch.setattr(Shortlist, "explore", lambda self, deadline: None)
    fits = catopt.best_fits(problem, penalty, int(rng.choice([3, 5, 8, 12])))
    costs = sorted(structure_costs(problem, penalty, 1.01 * fits.lower_bound).values())
    assert [fit.objective for fit in fits] == pytest.approx(costs[: len(fits)], rel=1e-8)
    assert fits.is_proved and catopt.verify(fits, problem).complete

    if seed in (21, 183):  # the verifier must see it too
        monkeypatch.setattr(structures, "_has_one", lambda choice: choice.has_structure)
        assert not catopt.verify(catopt.best_fits(problem, penalty, len(fits)), problem).ok
