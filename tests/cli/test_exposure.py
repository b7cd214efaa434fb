"""An exposure multiplies a count, and is never added to a Gaussian mean without a word."""

import json

import numpy as np
import pandas as pd
import pytest

from catopt import load_model

FIT = "fit claims.csv --target claims --features g --lam 0.001 --json"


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
