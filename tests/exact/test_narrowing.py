"""Links that narrow the root's region: against brute force, and forged."""

import base64
import contextlib
import copy
import itertools
import math
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt.exact.bounds import narrowing, parabola_bound
from catopt.exact.bounds.block_bound import AscentLimits
from catopt.exact.bounds.block_relaxation import Hint
from catopt.exact.bounds.elimination import IllConditionedError
from catopt.exact.verify.moments import Moments
from catopt.exact.verify.objective import DesignMatrix, Prices
from catopt.exact.verify.tree import Walk
from catopt.model.newton import Coefficients
from catopt.model.objective import score
from tests.exact import test_parabolas
from tests.exact.soundness import FrozenTracker
from tests.exact.test_families import FAMILIES, SEEDS, case

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")


def chained(family, seed, is_poor):
    """Links whose aim is just above the optimum, which each region must therefore hold.

    Returns their number.
    """
    problem, penalty, optimum, beta, rounding = case(family, seed)
    best, start = (
        score(problem, penalty, beta),
        score(problem, penalty, (1.2 - 1.2 * is_poor) * beta),
    )
    tracker = FrozenTracker(problem, start, 1e-7, 60, time.monotonic())
    block, aim = parabola_bound.ParabolaBound(tracker), best.objective + 100 * rounding
    limits = AscentLimits(4, 60, 0.03, block.ridged())
    hint = block.solve(block.blocks.root(), Hint(start.beta), limits).hint
    if hint.shares is None or aim >= tracker.upper:
        return 0
    chain = narrowing.Chain(block, hint)
    point = Coefficients(beta, block.loss.rows.best_intercept(beta))
    eta = block.loss.predictor(point)
    with contextlib.suppress(IllConditionedError, TimeoutError):
        for _ in range(4):
            chain.add_link(aim)
            assert ((chain.region.inside(point) == eta) | chain.region.dropped).all()
            assert chain.report() <= optimum + rounding
    data = DesignMatrix(problem, start)
    for tree in (tracker.proof() or {"trees": []})["trees"]:
        proved = Walk(Moments(data), Prices(data, start), None).bound(tree, math.inf, rounding)
        assert tracker.unconditional - 100 * rounding <= proved <= optimum + rounding
    return len(chain.links)


@pytest.mark.parametrize(("family", "seed"), list(itertools.product(FAMILIES, SEEDS)))
def test_no_link_cuts_the_optimum_off(family, seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(parabola_bound, "LARGE", 0)  # so that a strong ridge gets no share
    chained(family, seed, is_poor=seed % 3 > 0)


def test_those_problems_do_get_links():
    assert sum(chained("poisson", seed, is_poor=True) > 0 for seed in range(12)) >= 4


@pytest.fixture(scope="module", params=["poisson", "binomial"])
def honest(request):
    """Rare events on two ordered factors, most of whose values are thin."""
    rng, n = np.random.default_rng(0), 6000
    X = pd.DataFrame({name: (6 * rng.lognormal(0, 0.8, n)).round() for name in ("a", "b")})
    X["zip"] = rng.integers(0, 40, n)
    eta = -2.2 + 0.5 * (X["a"] > 8) - 0.5 * (X["b"] > 4) + rng.normal(0, 0.2, 40)[X["zip"]]
    y = rng.poisson(np.exp(eta))
    y = y if request.param == "poisson" else y > 0
    problem = catopt.Problem(X, y, "all", request.param, ordered=["a", "b"])
    own = {"lam": {"a": 20, "b": 20}, "ridge": {"zip": 1000}}
    found = catopt.certify(problem, catopt.L0Fusion(0.2 / n, 0, 0.01 / n, multipliers=own), "bound")
    assert catopt.verify(found, problem).complete
    return problem, found


def test_links_narrow_the_gap(honest, monkeypatch):
    problem, found = honest
    monkeypatch.setattr(narrowing, "_HOPELESS", math.inf)
    plain = catopt.certify(problem, found.solution.penalty, "bound", start=found.solution)
    assert "links" not in plain.proof["trees"][0]["nodes"][0]
    assert found.net_gap < 0.8 * plain.net_gap


def failures(honest, edit):
    problem, found = honest
    proof = copy.deepcopy(found.proof)
    edit(proof["trees"][0]["nodes"][0])
    return " ".join(catopt.verify(replace(found, proof=proof), problem).failures)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda node: node.pop("links"), "outside its radii"),
        (lambda node: node["links"].pop(0), "not valid"),
        (lambda node: node["links"].reverse(), "not valid"),
        (lambda node: node["links"][0].update(block=""), "is above"),
        (lambda node: node["links"][0].pop("parabolas"), "squared error"),
        (lambda node: node.update(links=7), "not valid"),
    ],
)
def test_forged_links_are_caught(honest, edit, message):
    assert message in failures(honest, edit)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda values, codes: np.put(values, 0, values[0] - 1e-3), "is above"),
        (lambda values, codes: np.put(values, 0, values[0] + 1e-2), "outside its radii"),
        (lambda values, codes: np.subtract(codes, 12, codes), "outside its radii"),
        (lambda values, codes: np.put(codes, 0, 255), "tilted"),
    ],
)
def test_a_forged_narrow_region_is_caught(honest, edit, message):
    assert message in test_parabolas.failures(honest, edit)


def test_links_serve_only_the_root(honest):
    problem, found = honest
    data, root = DesignMatrix(problem, found.solution), found.proof["trees"][0]["nodes"][0]
    walk = Walk(Moments(data), Prices(data, found.solution), None)
    with pytest.raises(ValueError, match="only the root"):
        walk.bound({"nodes": [{"ask": ["use", 0]}, root, root]}, math.inf, 1e-9)


def test_a_tilt_cannot_hide_a_row_from_the_check_of_its_radius():
    """The tilt moves the centre to where two rows' curvature leaves the third with no weight."""
    X, offset = pd.DataFrame({"a": [0, 1, 0], "b": [0, 1, 1]}), np.array([-1, -1, 2]) * 290 / 3
    problem = catopt.Problem(X, np.ones(3), "all", catopt.Tweedie(1.98), [1, 1, 1e-7], offset)

    def at(first, second, third):
        """The intercept and the coefficients that give the rows these predictors."""
        return np.array([first + 290 / 3, 0, second - third + 290, 0, third - 290 - first])

    def stored(budget, centre, tangent, radii):
        codes = np.ceil(12 * (np.log2(radii) + 8)).astype(np.uint8)
        numbers = np.r_[budget, centre, tangent].astype("<f8").tobytes() + codes.tobytes()
        return {"block": "", "parabolas": base64.b64encode(numbers).decode()}

    best = score(problem, catopt.L0Fusion(1e-11), at(0, 0, 0)[1:])
    data = DesignMatrix(problem, best)
    walk = Walk(Moments(data), Prices(data, best), None)
    link = stored(1e-5, at(0, 0, 0), at(-53, -52.5, 0), [54, 57, 2000])
    region = walk.region(walk._root(), link)
    budget = -1.001 * region.minorant(region.tilt_from(region)).constant
    root = stored(budget, at(-53, -52.5, 249), at(0, 0, 0), [304, 304, 203]) | {"links": [link]}
    with pytest.raises(ValueError, match="nearly collinear"):
        walk.bound({"nodes": [root]}, math.inf, 1e-17)
