"""Certificates of problems that are too large for a dense matrix, or nearly so."""

import base64
from dataclasses import dataclass, replace

import numpy as np
import pytest

import catopt
from catopt import L0Fusion
from catopt.exact import budget
from catopt.exact.bounds.sparse_root import SparseRoot
from catopt.exact.proof import Dual
from catopt.kernels.one_factor.callback_block import CallbackBlock
from catopt.model import design
from catopt.model.penalties import FusionPenalty
from tests.exact.test_forgeries import verified_under

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")


def postcodes(levels=1500, family="gaussian", rows_each=12, **keywords):
    rng = np.random.default_rng(0)
    n = levels * rows_each
    codes = rng.integers(0, levels, n)
    age = np.where(rng.random(n) < 0.2, codes % 8, rng.integers(0, 8, n))
    X = {"zip": codes, "age": age, "district": codes // 100, "x": rng.normal(50, 3, n)}
    eta = rng.normal(0, 0.5, levels)[codes] + 0.1 * age + 0.05 * (X["x"] - 50)
    offset, weights = rng.normal(0, 0.2, n), rng.uniform(0.5, 2, n)
    y = {
        "gaussian": eta + offset + rng.normal(size=n),
        "poisson": rng.poisson(np.exp(eta + offset)),
        "binomial": 1 * (rng.logistic(size=n) < eta + offset),
    }[family]
    return catopt.Problem(X, y, ["zip", "age", "district"], family, weights, offset, **keywords)


def credible(problem, **keywords):
    return L0Fusion(2 / problem.n_rows, 0.05 / problem.n_rows, 4 / problem.n_rows, **keywords)


def root_of(certificate):
    return certificate.proof["trees"][0]["nodes"][0]


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(budget, "spare_bytes", lambda: 1e8)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize("has_bands", [False, True])
def test_a_useful_gap_with_no_dense_matrix(family, has_bands, little_memory, monkeypatch):
    monkeypatch.setattr(design, "MAX_GRAM_COLUMNS", 100)
    problem = postcodes(family=family, ordered=["age"] * has_bands)
    free = {"ridge": {"age": 0, "x": 0}, "lam0": {"age": 0}} if has_bands else None
    found = catopt.certify(problem, credible(problem, multipliers=free), gap=5e-3)
    assert (found.status, found.big_m, "sparse" in root_of(found)) == ("optimal", None, True)
    assert catopt.verify(found, problem).complete


def test_a_bound_that_does_not_fit_in_memory_is_left_out_with_a_note(little_memory):
    problem = postcodes(family="poisson")
    found = catopt.certify(problem, credible(problem), gap=0)
    assert (found.status, found.net_gap < 5e-3) == ("gap_remains", True)
    assert sum("too much memory" in note for note in found.notes) == 1


def test_a_bound_that_does_not_fit_in_the_time_is_left_out_with_a_note(monkeypatch):
    monkeypatch.setattr("catopt.exact.bounds.parabola_bound.seconds_to_factor", lambda order: 1e6)
    problem = postcodes(family="poisson")
    found = catopt.certify(problem, credible(problem), gap=0)
    assert (found.status, found.net_gap < 5e-3) == ("time_limit", True)
    assert sum("more time than was left" in note for note in found.notes) == 1


def test_a_share_bounds_a_large_factor_that_has_no_ridge(little_memory):
    rng = np.random.default_rng(0)
    X = {"zip": rng.integers(0, 1500, 30_000), "age": rng.integers(0, 5, 30_000)}
    y = rng.choice([-2.0, 0, 2], 1500)[X["zip"]] + (X["age"] > 2) + rng.normal(size=30_000)
    problem = catopt.Problem(X, y, "all")
    found = catopt.certify(problem, L0Fusion(0.01), gap=1e-3)
    # The least-squares fit, which is all that a bound with no share could know, is 7% lower.
    assert (found.status, found.big_m, "sparse" in root_of(found)) == ("optimal", None, True)
    assert catopt.verify(found, problem).complete

    numbers = bytearray(base64.b64decode(root_of(found)["sparse"]))
    count = (len(numbers) - 8 * (problem.layout.size + 1)) // 12
    np.frombuffer(numbers, "<f8", count, 4 * count)[:] *= 1.3
    tree = {**found.proof["trees"][0], "nodes": [{"sparse": base64.b64encode(numbers).decode()}]}
    assert "curvature" in " ".join(
        catopt.verify(replace(found, proof={"trees": [tree]}), problem).failures
    )


def test_a_proof_does_not_serve_a_higher_bound_or_a_weaker_ridge(little_memory):
    problem = postcodes(family="poisson")
    found = catopt.certify(problem, credible(problem), gap=0)
    higher = (found.lower_bound + found.upper_bound) / 2
    forged = replace(found, lower_bound=higher, unconditional_bound=higher)
    assert "is above" in " ".join(catopt.verify(forged, problem).failures)
    weaker = credible(problem, multipliers={"ridge": {"zip": 0.999}})
    solution = catopt.score(problem, weaker, found.solution.coef)
    assert not catopt.verify(replace(found, solution=solution), problem).ok


def test_no_m_is_guessed_where_the_ridge_does_its_work():
    problem = postcodes(levels=150, rows_each=1)
    ridged, plain = (
        catopt.certify(problem, L0Fusion(0.05, 0.02, ridge), time_limit=2) for ridge in (0.1, 0)
    )
    assert ridged.big_m is None and ridged.net_gap < 0.1
    assert plain.big_m is not None


def test_the_gram_matrix_of_many_numeric_columns():
    rng = np.random.default_rng(0)
    X = {"g": rng.integers(0, 4, 300)} | {f"x{j}": rng.normal(j, 1, 300) for j in range(120)}
    problem, weights = catopt.Problem(X, rng.normal(size=300), ["g"]), rng.random(300)
    columns = np.column_stack([np.eye(4)[X.pop("g")], *X.values()])
    expected = np.cov(columns.T, aweights=weights, ddof=0) * weights.sum()
    assert problem.design.gram(weights) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(("mean", "offset"), [(1e6, -44), (1.7e9, -30), (2000, -50), (1e6, -120)])
def test_columns_that_differ_on_a_row_with_no_curvature(mean, offset, is_sparse, monkeypatch):
    if not is_sparse:
        monkeypatch.setattr(SparseRoot, "_bound", lambda *arguments: None)
    rng, is_first = np.random.default_rng(1), np.arange(24_000) == 0
    a, y = mean + rng.integers(-10, 10, 24_000) * ~is_first, rng.poisson(3, 24_000) + 1.0
    X = {"a": a, "b": a + is_first, "zip": np.arange(24_000) % 520}
    problem = catopt.Problem(
        X, y, ["zip"], "poisson", None, offset * is_first, unpenalized=["a", "b"]
    )
    penalty = L0Fusion(0.05, 0, 10)
    better = catopt.score(problem, penalty, {"a": offset, "b": -offset})
    found = catopt.certify(problem, penalty, "bound", time_limit=3)
    assert found.lower_bound <= better.objective
    assert catopt.verify(found, problem).ok


@pytest.mark.parametrize("depth", [42.0, 56.0, 200.0])
def test_a_forged_point_cannot_hide_a_row_from_the_balance(depth):
    rng, is_first = np.random.default_rng(1), np.arange(40) == 0
    a, y = 1e6 + rng.integers(-10, 10, 40) * ~is_first, rng.poisson(3, 40) + 1.0 + 26 * is_first
    X = {"a": a, "b": a + is_first, "f": rng.choice(["u", "v"], 40)}
    problem = catopt.Problem(X, y, family="poisson", unpenalized=["a", "b"])
    honest, beta = catopt.certify(problem, L0Fusion(0.05, 0, 10)), np.array([0, 0, depth, -depth])
    point = np.append(1.4 - np.median(problem.design.times(beta)), beta)
    numbers = Dual.pack("sparse", np.arange(2), np.zeros(2), point).numbers
    tree = {"big_m": None, "is_whole": True, "nodes": [{"sparse": base64.b64encode(numbers)}]}
    assert verified_under([{"trees": [tree]}], honest, problem) <= honest.upper_bound


@dataclass(frozen=True, repr=False)
class Variance(FusionPenalty):
    """Leaving levels out can raise it."""

    def price(self, values):
        return self.lam * float(np.var(values))

    def shrink(self, means, weights):
        kept = weights / (weights + self.lam / len(means))
        centre = kept @ means / kept.sum()
        return centre + kept * (means - centre)

    def value(self, layout, beta):
        return self.price(beta[layout.span(0)])

    def kernel(self):
        return CallbackBlock(self.price, self.shrink)


def test_a_penalty_of_ones_own_is_not_asked_about_some_of_its_levels(little_memory):
    rng, town = np.random.default_rng(0), np.tile(np.arange(1300), 4)
    X = {"town": town, "region": np.where(town < 800, 0, town // 50)}
    y = rng.normal(size=1300)[town] * (town < 800) + 0.1 * rng.normal(size=5200)
    problem = catopt.Problem(X, y, "all", unpenalized=["region"])
    found = catopt.certify(problem, Variance(0.5), time_limit=3)
    assert 0 < found.lower_bound < found.upper_bound


def test_an_outlying_level_does_not_blur_the_check():
    rng = np.random.default_rng(0)
    codes = np.append(np.arange(2000), rng.integers(0, 2000, 6000))
    y = 3 * (codes % 3) + rng.normal(size=8000) + 1e4 * (codes == 5)
    problem = catopt.Problem({"a": codes}, y, "all")
    assert catopt.verify(catopt.certify(problem, L0Fusion(0.01), "bound"), problem).ok
