"""Tuning on certified fits, against tuning on brute force."""

import numpy as np
import pytest

import catopt
from catopt import CatoptWarning, ClusterLearnRegressor, InputError, L0Fusion, datasets
from catopt.exact import path
from catopt.harness import run_study
from catopt.heuristics.tuning import tune
from catopt.model.objective import score
from tests.oracles import brute_force

PATH = [L0Fusion(lam, lam / 2) for lam in np.geomspace(3, 0.03, 9)]
SIZES = {"n": 60, "q": 2, "q_s": 2, "r1": 1, "r2": 2, "sigma": 2.0, "rho": 0.9}


def by_brute_force(problem, penalties, stop):
    return [score(problem, own, brute_force(problem, own)[1]) for own in penalties]


def test_the_scores_are_those_of_the_optima_and_not_of_descent():
    differs = False
    for seed in range(3):
        problem, options = datasets.make_clusterlearn(**SIZES, seed=seed).problem(), {"cv": 3}
        exact = tune(problem, [PATH], algorithm="exact", patience=None, **options)
        known, descent = (
            tune(problem, [PATH], own, patience=None, **options).table["score"]
            for own in (by_brute_force, catopt.solve_path)
        )
        assert exact.n_unclosed == 0 and list(exact.table["score"]) == pytest.approx(list(known))
        assert exact.fit.objective == pytest.approx(brute_force(problem, exact.best)[0])
        differs |= not np.allclose(descent, known)
    assert differs


def test_a_penalty_between_two_with_one_optimum_needs_no_search(monkeypatch):
    problem, searched = datasets.make_clusterlearn(**SIZES).problem(), []
    monkeypatch.setattr(
        path, "certify", lambda *a, **k: searched.append(a[1]) or catopt.certify(*a, **k)
    )
    penalties = [L0Fusion(lam) for lam in (0.3, 0.299, 0.298, 0.297, 0.296)]
    found = list(path.certify_in_turn(problem, penalties, lambda: 60))
    assert {own.status for own in found} == {"optimal"}
    assert [own.solution.penalty for own in found] == penalties
    assert not set(searched) & set(penalties[1::2])


@pytest.mark.parametrize("kind", [ClusterLearnRegressor, catopt.ClusterLearnClassifier])
def test_an_estimator_keeps_the_final_certificate(kind, tmp_path):
    data = datasets.make_clusterlearn(**SIZES)
    y = data.y if kind is ClusterLearnRegressor else data.y > 0
    model = kind(algorithm="exact", cv=2, n_lams=4, n_jobs=2, time_limit=600).fit(data.X, y)
    assert (model.n_unclosed_, model.certificate_.status) == (0, "optimal")
    assert model.certificate_.solution is model.solution_
    assert catopt.verify(model.certificate_, model._problem).complete
    model.save(tmp_path / "model.json")
    loaded = catopt.load_model(tmp_path / "model.json")
    assert (loaded.algorithm, loaded.time_limit, loaded.certificate_) == ("exact", 600, None)
    assert model.set_params(algorithm="auto").fit(data.X, y).n_unclosed_ is None


def test_out_of_time_it_counts_the_fits_left_open():
    data = datasets.make_clusterlearn(n=300, q=6, q_s=3, r1=3, r2=6, sigma=2.0, rho=0.8)
    with pytest.warns(CatoptWarning, match=r"(\d+) of \1 fits did not close.*'time_limit'"):
        model = ClusterLearnRegressor([0.05, 0.02], 0.01, 0, algorithm="exact", time_limit=0)
        model.fit(data.X, data.y)
    assert model.n_unclosed_ > 10 and model.score(data.X, data.y) > 0.5


def test_ctrl_c_ends_the_tuning(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("catopt.exact.certify.branch_and_bound", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tune(datasets.make_clusterlearn(**SIZES).problem(), [PATH], algorithm="exact")


def test_a_study_takes_it(tmp_path):
    grid = {"type": "l0", "lam": {"values": [1.0, 0.3, 0.1]}, "lam0": 0.05}
    study = {
        "seeds": 1,
        "data": [{"source": "clusterlearn", "validation": 60, **SIZES}],
        "penalties": [
            grid | {"name": "tuned", "tune": "validation"},
            grid | {"name": "path"},
            grid | {"name": "one", "lam": 0.1},
        ],
        "methods": [
            {"type": "solve", "algorithm": "exact", "time_limit": 100},
            {"type": "ClusterLearnRegressor", "algorithm": "exact", "n_lams": 4},
        ],
    }
    table = run_study(study, tmp_path).table
    assert table["outcome"].eq("ok").all() and table["n_unclosed"].tolist() == [0] * 4
    assert table["status"].eq("optimal").sum() == 2


def test_bad_arguments_are_named():
    problem = datasets.make_clusterlearn(**SIZES).problem()
    with pytest.raises(InputError, match="choose from search, descent, paper, exact"):
        tune(problem, [PATH], algorithm="exakt")
    with pytest.raises(InputError, match="not both"):
        tune(problem, [PATH], by_brute_force, algorithm="exact")
    with pytest.raises(InputError, match="time_limit"):
        tune(problem, [PATH], algorithm="exact", time_limit=-1)
