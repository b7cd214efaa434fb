"""The words around a certificate's numbers."""

import json
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import catopt
from catopt import L0Fusion, MipOptions, Problem, Scope, datasets
from catopt.exact import record
from catopt.exact.big_m import assumed_m, least_shift
from catopt.exact.bounds.box_bound import BoxBound
from catopt.exact.certificate import TracePoint
from catopt.exact.larger_m import LargerMs
from catopt.exact.tracker import Tracker
from catopt.model.objective import score
from tests.oracles import brute_force

ALONE = MipOptions(presolve=False)
PENALTY = L0Fusion(0.05, 0.02)


def small(seed=0):
    return datasets.make_clusterlearn(n=200, q=2, q_s=1, r1=2, r2=2, sigma=1.0, seed=seed).problem()


def wide():
    """A better fit than the heuristic's needs coefficients near 100."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({f"f{j}": rng.choice(list("abcd"), 60) for j in range(20)})
    hidden = rng.normal(size=60)
    X["a"], X["b"] = rng.normal(size=(2, 60))
    X["total"] = X.a + X.b + 0.01 * hidden
    return Problem(X, 2 * (X.f0 == "a") + hidden + 0.3 * rng.normal(size=60)), L0Fusion(0.15, 0.1)


def tall(sizes=(5, 4), seed=0):
    """Noise makes the objective 50,000 times a cluster's price."""
    rng = np.random.default_rng(seed)
    first = rng.integers(0, sizes[0], 50_000)
    second = (first + rng.integers(0, 2, len(first))) % sizes[1]
    y = 0.015 * (first + second % 2) + rng.normal(size=len(first))
    return Problem({"a": first, "b": second}, y, "all"), L0Fusion(2e-5, 2e-6)


def test_the_tree_is_optimal_only_under_an_m_that_the_user_gave(monkeypatch):
    monkeypatch.setattr("catopt.exact.larger_m.extra_seconds", lambda began: 0)
    problem, penalty = wide()
    guessed = catopt.certify(problem, penalty)
    clusters = {"f0": [["a"], list("bcd")]} | dict.fromkeys(["a", "b", "total"], True)
    assert catopt.refit(problem, penalty, clusters).objective < guessed.lower_bound
    assert guessed.status == "optimal_given_m"
    assert catopt.verify(guessed, problem).complete
    assert catopt.certify(problem, penalty, big_m=guessed.big_m).status == "optimal"
    assert catopt.certify(problem, penalty, big_m=guessed.big_m / 2).status == "optimal_given_m"
    assert catopt.certify_path(problem, [penalty])[0].status == "optimal_given_m"


def test_a_false_bound_under_a_larger_m_gives_no_certificate(monkeypatch):
    relax, tried = BoxBound.relax, []

    def false_later(self, *arguments):
        tried.append(self.big_m)
        found = relax(self, *arguments)
        return replace(found, bound=found.bound + (self.big_m > tried[0]))

    monkeypatch.setattr(BoxBound, "relax", false_later)
    with pytest.raises(catopt.SolverError, match="no certificate"):
        catopt.certify(*wide())


def test_so_does_a_trial_whose_solution_disproves_the_bound():
    problem = small()
    good, poor = catopt.solve(problem, PENALTY), catopt.score(problem, PENALTY, {})
    tracker = Tracker(problem, poor, 1e-4, 60, time.monotonic())
    tracker.raise_bound((good.objective + poor.objective) / 2)
    tracker.raise_bound(poor.objective, 0.1)
    with pytest.raises(catopt.SolverError, match="no certificate"):
        LargerMs(tracker, lambda trial, _: trial.keep(good)).find_one_too_small()


def test_the_mip_is_optimal_only_under_an_m_that_the_user_gave():
    problem, paper = small(), MipOptions.paper()
    guessed = catopt.certify(problem, PENALTY, solver="highs", mip=paper)
    stated = catopt.certify(problem, PENALTY, solver="highs", mip=paper, big_m=5)
    assert (guessed.status, stated.status) == ("optimal_given_m", "optimal")
    assert guessed.nodes > 0
    statuses = [
        catopt.MipModel(problem, PENALTY, big_m).solve("highs", presolve=presolve).status
        for big_m, presolve in [(None, False), (5, False), (None, True)]
    ]
    assert statuses == ["optimal_given_m", "optimal", "optimal"]  # the last needs no M


@pytest.mark.parametrize("method", ["branch", "mip", "path", "model"])
def test_by_default_optimal_leaves_no_cluster_in_doubt(method):
    problem, penalty = tall()
    penalty = penalty.scaled(1.1)  # or 0.01 clusters is the very margin on a MIP solver's bound

    def certify(**gap):
        if method == "model":
            return catopt.MipModel(problem, penalty).solve("highs", **gap)
        if method == "path":
            return catopt.certify_path(problem, [penalty], **gap)[0]
        return catopt.certify(problem, penalty, method, **gap)

    loose, found = certify(gap=1e-4), certify()
    assert (loose.status, loose.cluster_gap > 0.01) == ("optimal", True)
    assert (found.status, found.cluster_gap <= 0.01) == ("optimal", True)
    optimum = brute_force(problem, penalty)[0]
    assert found.lower_bound <= optimum * (1 + 1e-12) <= found.lower_bound + 0.01 * penalty.lam


def test_clusters_that_stay_in_doubt_make_it_near_optimal(monkeypatch, tmp_path):
    problem, penalty = tall()
    root = catopt.certify(problem, penalty, "bound")
    monkeypatch.setattr(record, "extra_seconds", lambda began: 0)
    for found in (root, catopt.certify(problem, penalty)):
        assert (found.status, found.cluster_gap > 0.01) == ("near_optimal", True)
        assert found.net_gap <= 1e-4
        found.save(tmp_path / "c.json")
        assert catopt.verify(tmp_path / "c.json", problem).complete
        for false in ("optimal", "optimal_given_m", "time_limit"):
            assert not catopt.verify(replace(found, status=false), problem).ok


def test_every_printout_begins_with_the_distance_of_the_start():
    problem = small()
    start = catopt.solve(problem, L0Fusion(99))
    found = catopt.certify(problem, PENALTY, start=start)
    excess = score(problem, PENALTY, start.beta).objective - found.upper_bound
    assert found.summary()["start_cluster_gap"] == pytest.approx(excess / PENALTY.lam)
    for certificate in (found, *catopt.certify_path(problem, [PENALTY], start=start)):
        for text in (repr(certificate), certificate._repr_html_()):
            assert text.index(f"{excess / PENALTY.lam:.3g} clusters") < text.index("optimal")
    assert "the start is the best" in repr(catopt.certify(problem, PENALTY, start=found))
    assert "start" not in repr(catopt.certify(problem, PENALTY))


def test_rounding_noise_in_a_start_does_not_set_m():
    X = {"kind": list("xxyz"), "site": list("acba"), "shop": list("vvuu")}
    problem = Problem(X, [-2.5, 0.1, -4.1, -4.0], unpenalized=["site"], max_clusters={"kind": 1})
    start = {"site": {"a": -3.25, "b": -4.1, "c": 0.1}, "shop": {"u": 1e-14, "v": -1e-14}}
    penalty = L0Fusion(0, 0, 0.01)
    assert assumed_m(problem, catopt.score(problem, penalty, start)) > 0.75  # which `shop` needs
    found = catopt.certify(problem, penalty, "mip", start, "highs", mip=ALONE)
    rest = Problem({name: X[name] for name in start}, problem.y, unpenalized=["site"])
    assert found.upper_bound == pytest.approx(brute_force(rest, penalty)[0], rel=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_m_has_a_floor_where_no_term_has_an_effect_alone(family):
    problem = Problem({"a": list("xxyy"), "b": list("uvuv")}, [0.1, 0.7, 0.7, 0.1], family=family)
    assert assumed_m(problem, score(problem, L0Fusion(), np.array([0, 1e-14, 0, 0]))) > 0.01


@pytest.mark.parametrize("penalty", [PENALTY, L0Fusion(0.05)])
@pytest.mark.parametrize("seed", range(2))
def test_a_given_m_is_kept_through_a_tie(seed, penalty):
    problem = small(seed)
    beta = catopt.solve(problem, penalty).beta.copy()
    beta[:6] -= beta[:6].min()  # any of the three equal clusters may be the one at zero
    start = score(problem, penalty, beta)
    found = catopt.certify(problem, penalty, "mip", start, "highs", big_m=3, mip=ALONE)
    assert (found.status, found.big_m, beta.max() > 3) == ("optimal", 3, True)
    assert catopt.verify(found, problem).ok


@settings(max_examples=40)
@given(
    st.lists(st.integers(-4, 4), min_size=5, max_size=5),
    st.sampled_from([0, 0.1]),
    st.sampled_from([0, 0.01]),
)
def test_the_least_shift_costs_no_more_and_none_is_smaller(values, lam0, ridge):
    problem, beta = Problem({"a": list("abcde")}, range(5)), np.array(values, float)
    penalty = L0Fusion(0.1, lam0, ridge)
    own = score(problem, penalty, beta)
    least = score(problem, penalty, least_shift(own))
    assert least.objective <= own.objective + 1e-12
    for shift in values:
        if score(problem, penalty, beta - shift).objective <= own.objective - 1e-12 * bool(ridge):
            assert np.abs(least.beta).max() <= np.abs(beta - shift).max()


def test_the_time_to_close_leaves_out_what_came_after():
    found = catopt.certify(small(), PENALTY)
    upper = found.upper_bound
    trace = [(0.1, 1.5 * upper, 1.5 * upper), (0.2, upper / 2, upper), (0.3, upper, upper)]
    points = tuple(TracePoint(*own, 0.0, 1.0) for own in [*trace, (9.0, upper, upper)])
    assert replace(found, trace=points, seconds=9.0).seconds_to_close == 0.3
    assert catopt.certify(small(), PENALTY, time_limit=0).seconds_to_close is None


@pytest.mark.parametrize("field", ["rows", "volumes", "responses", "is_exposure"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_verify_checks_the_sums_that_the_table_prints(family, field):
    rng = np.random.default_rng(0)
    weights, offset = rng.uniform(0.5, 2, (2, 40))
    X = {"a": rng.choice(list("abc"), 40), "x": rng.normal(size=40)}
    problem = Problem(X, rng.poisson(3, 40), None, family, weights, offset)
    found = catopt.certify(problem, PENALTY)
    assert catopt.verify(found, problem).complete
    layout = found.solution.layout
    true = getattr(layout.tallies, field)
    false = not true if field == "is_exposure" else true + np.eye(4)[1]
    layout = replace(layout, tallies=layout.tallies._replace(**{field: false}))
    forged = replace(found, solution=replace(found.solution, layout=layout))
    assert "rows, weights or responses" in " ".join(catopt.verify(forged, problem).failures)


def test_verify_checks_that_a_solution_owns_up_to_its_offset(tmp_path):
    problem = Problem({"a": list("xxyy")}, [1.0, 2, 5, 7], offset=[0, 1, 0, 1])
    found = catopt.certify(problem, PENALTY)
    replace(found, solution=replace(found.solution, has_offset=False)).save(tmp_path / "c.json")
    assert "offset" in " ".join(catopt.verify(tmp_path / "c.json", problem).failures)


@pytest.mark.parametrize(("n", "q", "size"), [(60, 2, 8), (100, 10, 8)])
def test_a_gap_from_separation_is_not_blamed_on_rounding(n, q, size):
    rng = np.random.default_rng(1)
    X = pd.DataFrame({f"f{j}": rng.integers(0, size, n) for j in range(q)})
    y = rng.random(n) < 1 / (1 + np.exp(2 - 3 * (X.f0 < size / 2)))
    found = catopt.certify(Problem(X, y, "all", "binomial"), Scope(0.02))
    assert (found.status, found.net_gap > 0.01) == ("gap_remains", True)
    assert "can be separated" in found.notes[0]
    assert "rounding" not in " ".join(found.notes)


def test_sigterm_returns_the_bounds_so_far():
    def terminate(point):
        if point.lower_bound > 2 * PENALTY.lam and signal.getsignal(signal.SIGTERM):
            signal.raise_signal(signal.SIGTERM)

    found = catopt.certify(small(), PENALTY, progress=terminate)
    assert (found.status, found.lower_bound > 2 * PENALTY.lam) == ("interrupted", True)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_sigterm_saves_them_on_the_command_line(tmp_path):
    data = datasets.make_clusterlearn(n=600, q=10, q_s=3, r1=2, r2=8, sigma=3.0)
    data.X.assign(y=data.y).to_csv(tmp_path / "t.csv", index=False)
    line = "certify t.csv --target y --categorical all --lam 0.002 --save c.json"
    command = [sys.executable, "-m", "catopt", *line.split()]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        next(news for news in process.stderr if "<= optimum <=" in news)
        process.terminate()
        assert process.wait(30) == 0
    saved = json.loads((tmp_path / "c.json").read_text())
    assert (saved["status"], saved["lower_bound"] > 0.02) == ("interrupted", True)
