"""Gamma, Tweedie and proportions, on the command line and in studies."""

import numpy as np
import pytest

import catopt
from catopt.harness import Study
from tests.family_cases import THEIRS, draw
from tests.harness.studies import describe, metrics_of


@pytest.fixture
def trials(tmp_path):
    X, y, weights, _ = draw("binomial")
    table = X.assign(won=np.round(y * weights), played=weights, rate=y)
    table.loc[0, ["won", "played"]] = 0
    table.to_csv(tmp_path / "games.csv", index=False)
    return table


@pytest.mark.parametrize("method", ["clusterlearn", "scope", "cap"])
@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie(1.1)"])
def test_a_saved_model_predicts_as_it_was_fitted(cli, family, method):
    X, y, weights, offset = draw(family)
    X.assign(y=y, w=weights, t=np.exp(offset)).to_csv("claims.csv", index=False)
    line = f"fit claims.csv --target y --weights w --exposure t --family {family} --method {method}"
    fitted = cli(line, "--lam", 0.01, "--save", "m", "--json").json()
    mean = np.array(cli("predict m claims.csv --json").json()["prediction"])
    assert fitted["family"] == family
    assert THEIRS[family].deviance(y, mean, weights) < 0.7 * THEIRS[family].deviance(
        y, np.average(y, weights=weights) + 0 * y, weights
    )


def test_successes_with_trials_are_proportions_with_weights(cli, trials):
    line = "fit games.csv --features shop,size --lam 0.005 --json --save m --target"
    counted = cli(line, "won", "--trials", "played").json()
    rated = cli(line, "rate", "--weights", "played", "--family", "binomial").json()
    problem = catopt.Problem(trials[["shop", "size"]], trials.rate, None, "binomial", trials.played)
    expected = catopt.solve(problem, catopt.L0Fusion(0.005))
    assert (counted["family"], counted["classes"], counted["n_dropped"]) == ("binomial", None, 1)
    assert counted["objective"] == pytest.approx(expected.objective) == rated["objective"]
    predicted = cli("predict m games.csv --json").json()["prediction"]
    np.testing.assert_allclose(predicted, expected.predict(trials), atol=1e-6)


def test_impossible_counts_name_their_line(cli, trials):
    line = "fit games.csv --target won --trials played --features shop"
    assert "--trials needs the binomial family" in cli(line, "--family", "gamma").error()
    assert "(y > 0), but line 2" in cli("fit games.csv --target won --family gamma").error()
    for row in (0, 5):
        trials.assign(won=trials.won.mask(trials.index == row, 9)).to_csv("games.csv", index=False)
        assert f"number of successes, but line {row + 2}" in cli(line).error()


@pytest.mark.parametrize("method", ["solve", "cap", "ScopeRegressor", "lasso"])
@pytest.mark.parametrize("family", ["binomial", "gamma", "tweedie"])
def test_a_study_takes_each_family(tmp_path, family, method):
    X, y, weights, _ = draw(family)
    roles = {"trials": "w"} if family == "binomial" else {"weights": "w", "family": family}
    y = np.round(y * weights) if family == "binomial" else y
    X.assign(y=y, w=weights).to_csv(tmp_path / "rows.csv", index=False)
    data = dict.fromkeys(describe()["data"][0]) | {"file": str(tmp_path / "rows.csv")}
    data |= {"target": "y", "n": 200, "validation": 100, **roles}
    tuned = {"lam": "auto", "tune": "validation"}
    found = metrics_of(data, tuned, {"type": method})

    test = Study(describe(data)).runs[0].source.split(0).test
    flat = np.full(100, np.average(test.y, weights=test.sample_weight))
    null = THEIRS[family].deviance(test.y, flat, test.sample_weight) / test.sample_weight.sum()
    assert 0.1 * null < found["test_deviance"] < 0.85 * null
