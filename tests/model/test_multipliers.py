"""Prices by column, from the penalty itself to each front end."""

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt import InputError, L0Fusion, Problem
from catopt.harness import Study, run_study

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {"zip": RNG.choice(list("abcde"), 200), "shop": RNG.choice(list("uvw"), 200)}
    | {"size": RNG.normal(size=200)}
)
Y = (X["zip"] < "c") + 0.5 * (X["shop"] == "u") + X["size"] + 0.3 * RNG.normal(size=200)
GIVEN = {"ridge": {"zip": 40.0}, "lam0": {"size": 0.0}, "lam": {"shop": 4.0}}
PENALTY = L0Fusion(0.002, 0.001, 0.003, multipliers=GIVEN)


def test_each_column_pays_its_own_prices():
    coef = {"zip": {"a": 2, "b": 2, "c": 0, "d": 0, "e": 0}, "shop": {"u": 1, "v": 0, "w": -1}}
    found = catopt.score(Problem(X, Y), PENALTY, coef | {"size": 3})
    paid = 0.002 * (2 + 4 * 3) + 0.001 * (2 + 2 + 0) + 0.003 * (40 * 8 + 2 + 9)
    assert found.objective - found.loss == pytest.approx(paid)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("algorithm", ["descent", "search", "paper"])
def test_one_multiplier_for_all_columns_is_a_change_of_price(family, algorithm):
    problem = Problem(X, Y if family == "gaussian" else Y > 0.5, family=family)
    every = {"lam": 2, "lam0": 4, "ridge": 0.5}
    multipliers = {price: dict.fromkeys(X, value) for price, value in every.items()}
    ours, plain = (
        catopt.solve(problem, penalty, algorithm=algorithm)
        for penalty in (
            L0Fusion(1e-3, 1e-3, 0.02, multipliers=multipliers),
            L0Fusion(2e-3, 4e-3, 0.01),
        )
    )
    assert ours.beta == pytest.approx(plain.beta)
    assert ours.objective == pytest.approx(plain.objective)


def test_a_ridge_for_each_factor_is_ridge_regression():
    ridges = {"zip": 40, "shop": 0.5, "size": 0}
    penalty, problem = L0Fusion(0, 0, 0.01, multipliers={"ridge": ridges}), Problem(X, Y)
    design = pd.concat([pd.get_dummies(X[c]) for c in ("zip", "shop")] + [X["size"]], axis=1)
    design = design.to_numpy(float) - design.to_numpy(float).mean(axis=0)
    diagonal = np.repeat([0.4, 0.005, 0], [5, 3, 1])
    expected = np.linalg.solve(design.T @ design / 200 + np.diag(diagonal), design.T @ Y / 200)
    clusters = {"zip": [[k] for k in "abcde"], "shop": [[k] for k in "uvw"], "size": True}
    for fit in (catopt.solve(problem, penalty), catopt.refit(problem, penalty, clusters)):
        assert fit.beta == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"ridge": {"zpi": 2}}, "unknown column 'zpi' in multipliers: did you mean 'zip'"),
        ({"ridge": {"zip": -1}}, "multiplier of ridge for 'zip' must be .* not -1"),
        ({"lam": {"zip": np.nan}}, "multiplier of lam for 'zip'"),
        ({"lam": {"zip": "2"}}, "multiplier of lam for 'zip'"),
        ({"rigde": {"zip": 2}}, "no price 'rigde': did you mean 'ridge'"),
        ({"ridge": 2}, "must be a dict by column"),
        ([2], "multipliers must be like"),
    ],
)
@pytest.mark.parametrize(
    "use",
    [
        catopt.solve,
        catopt.certify,
        catopt.MipModel,
        lambda problem, penalty: catopt.score(problem, penalty, {}),
        lambda problem, penalty: catopt.refit(problem, penalty, {}),
    ],
)
def test_a_bad_multiplier_is_named(given, message, use):
    with pytest.raises(InputError, match=message):
        use(Problem(X, Y), L0Fusion(multipliers=given))


def test_the_penalty_is_a_value():
    given = {"ridge": {"zip": 2}}
    penalty = L0Fusion(multipliers=given)
    given["ridge"]["zip"] = 3
    assert len({penalty, L0Fusion(multipliers={"ridge": {"zip": 2.0}}), L0Fusion()}) == 2
    assert L0Fusion(multipliers={"ridge": {}}) == L0Fusion()
    assert eval(repr(PENALTY)) == PENALTY


def test_fuse_has_no_columns():
    with pytest.raises(InputError, match="fuse has none"):
        catopt.fuse([1, 2], [1, 1], PENALTY)


def test_saved_files_keep_names_that_are_not_text(tmp_path):
    problem = Problem(X.to_numpy(), Y, [0, 1])
    penalty = L0Fusion(0.002, 0.001, 0.003, multipliers={"ridge": {0: 40}})
    catopt.certify(problem, penalty).save(tmp_path / "c.json")
    assert catopt.Certificate.load(tmp_path / "c.json").solution.penalty == penalty
    assert catopt.verify(tmp_path / "c.json", problem).complete


@pytest.mark.parametrize("prices", [(0.002, 0.001, 0.003), ()])
def test_an_estimator_fits_tunes_and_saves_under_them(prices, tmp_path):
    model = catopt.ClusterLearnRegressor(*prices, multipliers=GIVEN).fit(X, Y)
    assert model.penalty_.multipliers == GIVEN
    assert not prices or np.array_equal(
        model.solution_.beta, catopt.solve(Problem(X, Y), PENALTY).beta
    )
    model.save(tmp_path / "m.json")
    loaded = catopt.load_model(tmp_path / "m.json")
    assert (loaded.penalty_, loaded.multipliers) == (model.penalty_, GIVEN)
    assert loaded.best_params_ == model.best_params_


def test_a_study(tmp_path):
    X.assign(y=Y).to_csv(tmp_path / "t.csv", index=False)
    penalty = {"type": "l0", "lam": 0.002, "lam0": 0.001, "ridge": 0.003, "multipliers": GIVEN}
    description = {
        "data": [{"file": str(tmp_path / "t.csv"), "target": "y"}],
        "penalties": [penalty],
        "methods": [{"type": "certify"}],
    }
    table = run_study(Study(description), tmp_path / "out").table
    expected = catopt.certify(Problem(X, Y), PENALTY).upper_bound
    assert table["objective"].tolist() == pytest.approx([expected])
    penalty["multipliers"] = {"lam": {"zpi": 2}}
    with pytest.raises(InputError, match="unknown column 'zpi'"):
        Study(description)
