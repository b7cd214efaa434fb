"""An exposure multiplies a count or a cost, and is never added to a Gaussian mean."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from catopt import Certificate, ClusterLearnRegressor, L0Fusion, Problem, load_model, solve
from catopt.cli.reading import load_fit
from catopt.harness import Study

FIT = "fit claims.csv --target claims --features g --lam 0.001 --json"
RELEASED = Path(__file__).parents[1] / "compatibility"


@pytest.fixture
def claims(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": rng.choice(list("abc"), 400), "years": rng.uniform(0.01, 1, 400)})
    table["claims"] = rng.poisson(table.years * np.where(table.g == "a", 2.0, 0.4))
    table["shift"] = rng.normal(scale=0.3, size=400)
    table["log_years"] = np.log(table.years)
    table.to_csv(tmp_path / "claims.csv", index=False)
    return table


def test_with_no_family_it_means_poisson(cli, claims):
    guessed = cli(FIT, "--exposure", "years", "--save", "m")
    named = cli(FIT, "--exposure", "years", "--family", "poisson")
    assert guessed.json() == named.json()
    assert guessed.json()["family"] == "poisson"
    assert "claims.csv: there is an exposure" in guessed.err and "exposure" not in named.err
    predicted = cli("predict m claims.csv --json").json()["prediction"]
    assert min(predicted) > 0 and sum(predicted) == pytest.approx(claims.claims.sum())


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        (f"{FIT} --family gaussian", "use --family poisson"),
        ("certify claims.csv --target claims --family gaussian", "use --family poisson"),
        ("certify claims.csv --model gaussian", "fit the model again"),
        ("predict gaussian claims.csv", "fit the model again"),
    ],
)
def test_a_gaussian_model_refuses_it(cli, claims, line, advice):
    assert cli(FIT, "--offset", "log_years", "--save", "gaussian").json()["family"] == "gaussian"
    message = cli(line, "--exposure", "years").error()
    assert "Gaussian" in message and advice in message


def test_a_negative_target_is_no_count(cli, claims):
    claims = claims.astype({"claims": float})
    claims.loc[[0, 5], "claims"] = [np.nan, -1]
    claims.to_csv("claims.csv", index=False)
    line = f"{FIT} --exposure years --drop-missing"
    message = cli(line).error()
    assert "with --exposure the target is a count" in message
    assert message.split("but")[1] == cli(line, "--family", "poisson").error().split("but")[1]


@pytest.mark.parametrize("family", ["", "--family binomial"])
def test_a_binomial_target_stays_so_with_a_note(cli, claims, family):
    claims.assign(claims=np.where(claims.claims, "yes", "no")).to_csv("claims.csv", index=False)
    result = cli(f"{FIT} {family} --exposure years")
    assert result.json()["family"] == "binomial"
    assert "multiplies its odds" in result.err


def test_a_gaussian_model_that_was_saved_with_one_still_predicts_but_warns(cli, claims, tmp_path):
    cli(FIT, "--offset", "log_years", "--save", "m")
    expected = cli("predict m claims.csv --json").json()["prediction"]
    recipe = json.loads((tmp_path / "m").read_text())["metadata"]
    recipe["table"]["roles"] |= {"offset": None, "exposure": "years"}
    load_model("m").save("old", metadata=recipe)
    result = cli("predict old claims.csv --json")
    assert result.json()["prediction"] == pytest.approx(expected)
    assert "warning: this model adds the logarithm" in result.err


@pytest.mark.parametrize("named", ["--exposure years", "--offset shift"])
def test_naming_one_of_offset_and_exposure_keeps_the_other(cli, claims, named):
    cli(f"{FIT} --exposure years --offset shift --save m")
    predict = "predict m claims.csv --json"
    assert cli(f"{predict} {named}").json() == cli(predict).json()


def predicted(cli, *words):
    return np.array(cli("predict --json", *words).json()["prediction"])


@pytest.fixture
def costs(claims):
    """Brief policies cost more for each year, as real ones do."""
    rng = np.random.default_rng(1)
    means = np.where(claims.g == "a", 900, 300) * claims.years**0.4
    table = claims.assign(cost=rng.gamma(4, means / 4))
    table.to_csv("costs.csv", index=False)
    return table


@pytest.mark.parametrize("family", ["tweedie", "tweedie(1.8)", "gamma"])
def test_costs_balance_in_each_cluster(cli, costs, family):
    line = f"costs.csv --target cost --features g --exposure years --family {family} --lam 0"
    totals = costs.groupby("g")[["cost", "years"]].sum()
    rates = totals.cost / totals.years
    for command in ("fit", "certify"):
        clusters = cli(f"{command} {line} --json --save {command}").json()["clusters"]
        for cluster in clusters:
            [level] = cluster["levels"]
            assert cluster["exposure"] == pytest.approx(totals.years[level])
            assert cluster["observed"] == pytest.approx(rates[level])
        expected = costs.g.map(rates)
        assert predicted(cli, command, "costs.csv") == pytest.approx(expected * costs.years, 1e-4)
        assert predicted(cli, command, "costs.csv", "--offset", 0) == pytest.approx(expected, 1e-4)
    assert "exposure" in load_model("fit").table()
    assert cli("verify certify costs.csv --json").json()["ok"]


def test_rates_combine_with_weights_and_an_offset(cli, costs):
    costs = costs.assign(w=1 + costs.index % 3, rate=costs.cost / costs.years)
    costs.assign(both=costs.w * costs.years).to_csv("costs.csv", index=False)
    line = "fit costs.csv --features g --family tweedie --lam 0.01 --offset shift --json"
    fitted = cli(f"{line} --target cost --weights w --exposure years --save m").json()
    by_hand = cli(f"{line} --target rate --weights both --save by_hand").json()
    assert fitted["objective"] == pytest.approx(by_hand["objective"])
    rates = predicted(cli, "by_hand", "costs.csv")
    assert predicted(cli, "m", "costs.csv") == pytest.approx(rates * costs.years)
    certificate = cli("certify costs.csv --model m --save c --json").json()
    assert certificate["start_objective"] == pytest.approx(fitted["objective"])
    assert cli("verify c costs.csv --json").json()["ok"]


@pytest.mark.parametrize("as_rates", [False, True])
def test_a_model_from_python_takes_the_exposure_as_it_was_fitted(cli, costs, as_rates):
    model = ClusterLearnRegressor(0.01, 0, family="tweedie")
    if as_rates:
        model.fit(costs[["g"]], costs.cost / costs.years, costs.years).save("m")
    else:
        model.fit(costs[["g"]], costs.cost, offset=np.log(costs.years)).save("m")
    found = cli("certify costs.csv --model m --target cost --exposure years --save c --json").json()
    assert found["start_objective"] == pytest.approx(model.solution_.objective)
    assert cli("verify c costs.csv --json").json()["ok"]


def test_a_study_fits_the_same_rates(cli, costs, tmp_path):
    data = {"file": str(tmp_path / "costs.csv"), "target": "cost", "features": ["g"]}
    study = {
        "name": "costs",
        "data": [data | {"exposure": "years", "family": "tweedie"}],
        "methods": [{"type": "least_squares"}],
    }
    train = Study(study).runs[0].source.split(0).train
    totals = costs.groupby("g")[["cost", "years"]].sum()
    rates = solve(train.problem(), L0Fusion(0.0)).predict(totals.reset_index())
    assert rates == pytest.approx(totals.cost / totals.years, 1e-4)


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("model_v2_tweedie_exposure.json", [18.180115347, 286.121473747, 136.758013195]),
        ("certificate_v2_tweedie_exposure.json", [15.999202841, 381.297132403, 129.719642982]),
        ("certificate_v2_gaussian_offset.json", [120.785833333, 177.253333333, 177.593333333]),
    ],
)
def test_released_files_keep_their_meaning(cli, name, first):
    fit, data = RELEASED / name, RELEASED / "costs.csv"
    assert predicted(cli, fit, data)[:3] == pytest.approx(first)
    if name.startswith("model"):
        assert cli("certify --save c --model", fit, data).code == 0
        fit = "c"
    assert cli("verify --json", fit, data).json()["complete"]


def test_a_released_fit_is_known_to_have_had_an_offset():
    for name in ("gaussian_offset", "tweedie_exposure", "parabolas"):
        path = RELEASED / f"certificate_v2_{name}.json"
        assert load_fit(path)[0].has_offset and Certificate.load(path).solution.has_offset
    assert not load_fit(RELEASED / "certificate_v2.json")[0].has_offset
    assert load_model(RELEASED / "model_v2_tweedie_exposure.json").solution_.has_offset


@pytest.mark.parametrize(
    "options",
    [
        "--target claims --exposure years",
        "--target claims --offset log_years --family poisson",
        "--target claims --exposure years --family tweedie",
        "--target cost --exposure years --family gamma",
        "--target claimed --exposure years",
    ],
)
def test_a_row_with_no_exposure(cli, costs, options):
    costs["claimed"] = np.where(costs.claims > 0, "yes", "no")
    idle = {"years": 0, "log_years": -np.inf, "claims": 0, "cost": 0, "claimed": "no"}
    longer = pd.concat([costs.head(1).assign(**idle), costs], ignore_index=True)
    costs.to_csv("costs.csv", index=False)
    longer.to_csv("longer.csv", index=False)
    line = f"--features g --lam 0.001 --json {options}"
    fitted = cli(f"fit longer.csv {line} --save m").json()
    assert fitted == cli(f"fit costs.csv {line}").json() | {"n_dropped": 1}
    result = cli("predict m longer.csv --json").json()
    means = result.get("probability", result["prediction"])
    assert means[0] == 0 and min(means[1:]) > 0

    longer.loc[0, ["claims", "cost", "claimed"]] = [1, 1, "yes"]
    longer.to_csv("longer.csv", index=False)
    assert "line 2" in cli(f"fit longer.csv {line}").error()


def test_a_gaussian_offset_must_be_finite(cli, claims):
    claims.loc[0, ["log_years", "claims"]] = [-np.inf, 0]
    claims.to_csv("claims.csv", index=False)
    assert "infinite value in line 2" in cli(FIT, "--offset", "log_years").error()


def test_days_as_an_offset_are_refused(cli, claims):
    claims.assign(days=365 * claims.years).to_csv("claims.csv", index=False)
    cli(FIT, "--exposure", "days", "--save", "m").json()
    for line in (f"{FIT} --family poisson", "predict m claims.csv"):
        message = cli(line, "--offset", "days").error()
        assert "logarithm" in message and "--exposure" in message


def test_a_fit_from_python_needs_its_offset_named(cli, claims):
    problem = Problem(claims[["g"]], claims.claims, offset=claims["shift"])
    solve(problem, L0Fusion(0.001)).save("s")
    assert "--offset 0" in cli("predict s claims.csv").error()
    plain = predicted(cli, "s", "claims.csv", "--offset", 0)
    claims.rename(columns={"shift": "0"}).to_csv("named.csv", index=False)
    assert predicted(cli, "s", "named.csv", "--offset", 0) == pytest.approx(plain + claims["shift"])
