"""The MIP under losses that are not squares, against brute force."""

import os
import pickle
from dataclasses import replace
from importlib.metadata import version

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest

import catopt
from catopt.errors import InputError
from catopt.exact.mip import curved_loss
from catopt.exact.mip.solvers.curves import LEAST_SLOPE, Curves, Tangents
from catopt.model.families import Poisson, as_family
from tests.exact.mip.helpers import ALONE, CBC, EVERY_SOLVER, by_mip, closed_status, empty, table
from tests.glm_oracles import FAMILIES, glm_brute_force, tiny_glm_problem

pytestmark = pytest.mark.filterwarnings("ignore::catopt.errors.CatoptWarning")

SEEDS = range(10, 10 + int(os.environ.get("CATOPT_TINY_PROBLEMS", 1)))
PENALTY = catopt.L0Fusion(0.01, 0.004)
SETTINGS = [
    ALONE,
    replace(ALONE, warm_start=False),
    catopt.MipOptions.paper(),
    replace(ALONE, row_generation=False),
    catopt.MipOptions(),
]


def counts(family="poisson", sizes=(4, 2), **options):
    X, eta = table(sizes)
    y = np.random.default_rng(0).poisson(np.exp(eta))
    y = {"binomial": y > 1, "gamma": y + 0.5}.get(family, y)
    return catopt.Problem(X, y, "all", family, **options)


def check_bounds(certificate, problem, penalty):
    best, beta = glm_brute_force(problem, penalty)
    ceiling = best + 1e-10 * max(best, problem.null_deviance)
    assert certificate.unconditional_bound <= ceiling
    if np.abs(beta[problem.layout.counted]).max(initial=0) <= (certificate.big_m or np.inf):
        assert certificate.lower_bound <= ceiling
    return best


def check_closed(certificate, problem, penalty, status="optimal"):
    best = check_bounds(certificate, problem, penalty)
    assert certificate.status == status
    assert certificate.lower_bound <= best * (1 + 1e-10)
    assert certificate.upper_bound <= best * (1 + 1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", SEEDS)
def test_no_bound_passes_the_infimum(family, seed):
    problem, penalty = tiny_glm_problem(family, seed)
    start = empty(problem, penalty) if seed % 2 else None
    certificate = by_mip(problem, penalty, mip=SETTINGS[seed % 5], start=start)
    check_bounds(certificate, problem, penalty)
    assert certificate.status in (closed_status(certificate), "gap_remains")


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_every_solver_finds_the_optimum_from_nothing(solver):
    problem = counts(sizes=(4,))
    options = catopt.MipOptions.paper(warm_start=False)
    certificate = by_mip(problem, PENALTY, solver, options, start=empty(problem, PENALTY), big_m=5)
    check_closed(certificate, problem, PENALTY)
    assert certificate.solver == solver
    assert certificate.rounds > 0


@pytest.mark.parametrize(
    ("options", "family"), [*zip(SETTINGS, [*FAMILIES, "binomial"], strict=True)]
)
def test_each_setting_closes_and_is_verified(options, family):
    offset = np.resize([0.0, 0.3], 60)
    problem = counts(family, offset=offset, sample_weight=np.resize([1, 2, 3], 60))
    certificate = by_mip(problem, PENALTY, mip=options, big_m=6)
    check_closed(certificate, problem, PENALTY)
    assert catopt.verify(certificate, problem).ok


@pytest.mark.parametrize(
    "options", [{"monotone": {"f0": "decreasing"}}, {"max_clusters": 2, "baseline": {"f0": 1}}]
)
def test_shapes_hold(options):
    problem = counts(**options)
    check_closed(by_mip(problem, PENALTY, big_m=6), problem, PENALTY)


def test_a_users_family_reaches_the_solver_and_needs_no_parabola_there():
    class Own(Poisson):
        def parabola(self, *_):
            raise AssertionError("the cross-check must be independent")

    problem = counts(Own(), sizes=(4,))
    check_closed(by_mip(problem, PENALTY, big_m=6), problem, PENALTY)


def separated(family, **options):
    X = pd.DataFrame({"f": np.repeat([0, 1, 2], 4), "g": np.tile([0, 1], 6)})
    return catopt.Problem(X, [0, 0, 0, 0, 1, 0, 1, 1, 1, 0, 1, 0], "all", family, **options)


@pytest.mark.parametrize("family", ["binomial", "tweedie(1.9)"])
def test_m_stops_growing_under_separation(family):
    problem = separated(family)
    certificate = by_mip(problem, PENALTY, mip=catopt.MipOptions.paper())
    check_closed(certificate, problem, PENALTY, "optimal_given_m")
    assert certificate.rounds < 12


@pytest.mark.parametrize("family", ["binomial", "tweedie(1.9)"])
def test_an_unconditional_bound_holds_for_a_free_effect_of_any_size(family):
    problem, penalty = separated(family, unpenalized=["f"]), replace(PENALTY, ridge=0.01)
    certificate = by_mip(problem, penalty, mip=catopt.MipOptions(), gap=1e-5)
    check_closed(certificate, problem, penalty)
    assert certificate.big_m is None


@pytest.mark.xfail(
    version("highspy").startswith("1.12."),
    reason="that HiGHS ends one of these with 'Solve error'",
    raises=catopt.SolverError,
    strict=False,
)
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("far", [False, True])
def test_a_free_column_that_barely_separates_gives_no_false_bound(gap, far):
    x = np.array([-2, -1, 0, 1, 2, 1 / gap] if far else [-2, -1, 0, gap, 1, 2])
    X = pd.DataFrame({"f": ["a", "b", "a", "a", "b", "a"], "x": x})
    problem = catopt.Problem(X, [0, 0, 0, 1, 1, 1], family="binomial", unpenalized=["x"])
    certificate = by_mip(problem, PENALTY, start=empty(problem, PENALTY), big_m=3)
    assert certificate.lower_bound <= PENALTY.lam + 1e-12  # a steep enough slope loses nothing


@pytest.mark.parametrize("solver", [CBC])
def test_cbc_keeps_an_optimum_that_it_loses_among_free_variables(solver):
    problem, penalty = tiny_glm_problem("binomial", 7)
    options, start = replace(ALONE, warm_start=False), empty(problem, penalty)
    check_closed(by_mip(problem, penalty, solver, options, start=start, big_m=21), problem, penalty)


@pytest.mark.parametrize("name", [*FAMILIES, "tweedie(1.99)"])
def test_tangents_stay_below_their_curves_and_are_neither_flat_nor_walls(name):
    rng, family, n = np.random.default_rng(0), as_family(name), 40
    y = rng.choice([0.3, 1.0, *[0.0] * (name != "gamma")], n)
    weights, steps = 10 ** rng.uniform(-4, 2, n), 10 ** rng.uniform(-2, 0, n)
    rows = np.arange(n)
    curves = Curves(rows, n + rows, pickle.dumps(family), y, weights, rng.normal(size=n), steps)
    tangents, places = Tangents(curves), rng.normal(size=(30, n)) * np.logspace(0, 5, 30)[:, None]
    heights = np.array([curves.heights(at) for at in places])
    for at in places:
        columns, values, lower = tangents.place(at, 1e-8)
        own, slopes = columns[:, 0], -values[:, 1]
        assert np.all((np.abs(slopes) >= LEAST_SLOPE) & (np.abs(slopes) < 1e4))
        assert np.all(lower + slopes * places[:, own] <= heights[:, own] * (1 + 1e-12) + 1e-9)


def test_too_many_distinct_rows_are_refused(monkeypatch):
    monkeypatch.setattr(curved_loss, "MAX_DISTINCT_ROWS", 7)
    for attempt in (by_mip, catopt.MipModel):
        with pytest.raises(InputError, match="poisson loss of each of 8 distinct rows"):
            attempt(counts(), PENALTY)


@pytest.mark.parametrize(("family", "presolve"), [("binomial", False), ("gamma", True)])
def test_a_users_constraint_gives_the_constrained_optimum(family, presolve):
    penalty = catopt.L0Fusion(0.001)
    mip = catopt.MipModel(counts(family), penalty, big_m=6)
    mip.model.few = pyo.Constraint(expr=mip.n_clusters("f0") <= 2)
    result = mip.solve("highs", presolve=presolve)
    best = glm_brute_force(counts(family, max_clusters={"f0": 2}), penalty)[0]
    assert result.status == "optimal"
    assert result.lower_bound <= best <= result.upper_bound * (1 + 1e-10)
    assert result.solution.objective == pytest.approx(result.upper_bound, rel=1e-9)


def test_a_constraint_on_the_loss_is_met_by_the_loss_and_not_by_its_tangents():
    problem, penalty = counts(sizes=(4,)), catopt.L0Fusion(5.0)
    mip = catopt.MipModel(problem, penalty, big_m=6)
    mip.model.close = pyo.Constraint(expr=sum(mip.model.excess.values()) <= 0.1)
    result = mip.solve("highs")
    saturated = catopt.solve(problem, catopt.L0Fusion(0.0)).loss
    assert result.status == "optimal"
    assert result.solution.n_clusters > 1
    assert result.solution.loss <= saturated + 0.1 + 1e-6


def test_what_cannot_hold_a_curve_is_refused(tmp_path):
    mip = catopt.MipModel(counts(), PENALTY)
    for exchange in (mip.write, mip.read):
        with pytest.raises(InputError, match="cannot hold the poisson loss"):
            exchange(tmp_path / "model.lp")
    mip.model.residual[0].fix(0)
    with pytest.raises(InputError, match=r"residual\[0\] cannot be fixed"):
        mip.solve("highs")
