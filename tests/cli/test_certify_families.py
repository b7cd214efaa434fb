"""`certify` and `verify` beyond squared loss."""

import numpy as np
import pandas as pd
import pytest

import catopt
from tests.family_cases import draw

CERTIFY = "certify rows.csv --target y --features shop,size --json --save c"


def assert_verified(cli, *columns):
    assert cli("verify c rows.csv --strict --json", *columns).json()["complete"]


def test_counts_with_an_exposure_get_a_poisson_certificate(cli):
    X, rate, years, _ = draw("poisson", n=200)
    table = X.assign(y=np.round(rate * years), years=years)
    table.to_csv("rows.csv", index=False)
    result = cli(CERTIFY, "--exposure", "years", "--lam", 0.02, "--gap", 1e-7)
    found = result.json()
    assert "the family is poisson" in result.err
    assert (found["family"], found["status"], found["big_m"]) == ("poisson", "optimal", None)
    problem = catopt.Problem(X[["shop", "size"]], table.y, None, "poisson", None, np.log(years))
    assert found["objective"] == pytest.approx(
        catopt.solve(problem, catopt.L0Fusion(0.02)).objective
    )
    assert sum(cli("predict c rows.csv --json").json()["prediction"]) == pytest.approx(
        table.y.sum()
    )
    assert_verified(cli)
    table.assign(years=years[::-1]).to_csv("rows.csv", index=False)
    assert cli("verify c rows.csv").code == 1


@pytest.mark.parametrize("family", ["binomial", "gamma", "tweedie(1.1)"])
def test_a_named_family_takes_weights_an_offset_a_ridge_and_an_order(cli, family):
    X, y, weights, offset = draw(family, n=200)
    X.assign(y=y, w=weights, o=offset).to_csv("rows.csv", index=False)
    line = f"--family {family} --weights w --offset o --lam 0.02 --ridge 0.001"
    line += " --order shop=a,b,c,d,e,f"
    found = cli(f"{CERTIFY} {line}").json()
    assert (found["family"], found["classes"], found["status"]) == (family, None, "optimal")
    assert_verified(cli)
    cli(f"fit rows.csv --target y --features shop,size {line} --save m")
    again = cli("certify rows.csv --model m --json").json()
    assert again["objective"] == pytest.approx(found["objective"])
    assert "--family does not apply" in cli("certify rows.csv --model m --family gamma").error()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_penalty_is_tuned_in_the_family_as_by_fit(cli, family):
    X, y, weights, _ = draw(family, n=150)
    y = np.where(y > 0.5, "yes", "no") if family == "binomial" else np.round(y * weights)
    X.assign(y=y).to_csv("rows.csv", index=False)
    line = "rows.csv --target y --features shop --lam0 0 --ridge 0.001 --json"
    line += "" if family == "binomial" else " --family poisson"
    found, fitted = cli(f"certify {line}").json(), cli(f"fit {line}").json()
    assert (found["family"], found["classes"]) == (family, fitted["classes"])
    assert found["penalty"]["lam"] == fitted["parameters"]["lam"]
    assert found["lower_bound"] <= found["objective"] <= fitted["objective"] * (1 + 1e-12)


@pytest.mark.parametrize("most", [1, 5])
def test_successes_among_trials_are_not_classes_even_if_all_are_0_or_1(cli, most):
    X, y, trials, _ = draw("binomial", n=200)
    y, trials = (y, trials) if most > 1 else (y.round(), np.ones(200))
    X.assign(y=np.round(y * trials), n=trials).to_csv("rows.csv", index=False)
    assert cli(CERTIFY, "--trials", "n", "--lam", 0.02).json()["classes"] is None
    assert_verified(cli)
    model = catopt.ClusterLearnRegressor(0.02, 0, family="binomial").fit(X[["shop"]], y, trials)
    model.save("m")
    model.certify().save("c")
    assert_verified(cli, "--target", "y", "--trials", "n")
    assert cli("certify rows.csv --model m --target y --trials n --json").json()["gap"] <= 1e-4


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["no", "yes"]),
        np.array([False, True]),
        np.array([2, 10]),
        np.array(["2", "10"]),
        np.array([0.25, 0.75]),
        pd.Categorical(["low", "high"], ["low", "high"], ordered=True),
    ],
    ids=["text", "booleans", "numbers", "digits", "fractions", "categories"],
)
def test_a_classifier_from_python_keeps_its_labels(cli, labels):
    X, y, weights, _ = draw("binomial", n=150)
    X, y = X[["shop"]], labels[(y > 0.5).astype(int)]
    X.assign(y=y, w=weights).to_csv("rows.csv", index=False)
    model = catopt.ClusterLearnClassifier(0.02, 0, 1e-3).fit(X, y, weights)
    model.save("m")
    model.certify().save("c")
    assert_verified(cli, "--target", "y", "--weights", "w")
    assert cli("certify rows.csv --model m --weights w --save c --json").json()["gap"] <= 1e-4
    assert_verified(cli)
    assert set(model.adopt(catopt.Certificate.load("c")).predict(X)) == set(labels)
