"""`--multiplier`."""

import numpy as np
import pandas as pd
import pytest

import catopt

PRICES = "t.csv --target y --lam 0.002 --ridge 0.003"
GIVEN = "--multiplier ridge:zip=40 --multiplier lam:shop=4"


@pytest.fixture
def table(cli):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"zip": rng.choice(list("abcd"), 99), "shop": rng.choice(list("uv"), 99)})
    y = (X["zip"] < "c") + rng.normal(size=99).round(2)
    X.assign(y=y).to_csv("t.csv", index=False)
    return X, y


def test_fit_certify_and_verify_honour_it(cli, table):
    penalty = catopt.L0Fusion(
        0.002, 0, 0.003, multipliers={"ridge": {"zip": 40}, "lam": {"shop": 4}}
    )
    expected = catopt.certify(catopt.Problem(*table), penalty).upper_bound
    assert cli(f"fit {PRICES} {GIVEN} --json").json()["objective"] == pytest.approx(expected)
    cli(f"certify {PRICES} {GIVEN} --save c.json --report c.html")
    assert catopt.Certificate.load("c.json").upper_bound == pytest.approx(expected)
    assert "passed, complete" in cli("verify c.json t.csv").out
    assert "Multiples of lam: shop 4." in cli(f"certify t.csv --target y {GIVEN}").out


@pytest.mark.parametrize("command", ["fit", "certify"])
@pytest.mark.parametrize(
    ("text", "message"),
    [("zip=4", "PRICE:COLUMN=X"), ("lam:zip=x", "PRICE:COLUMN=X"), ("lam:zpi=4", "'zpi'")],
)
def test_a_mistake_is_named(cli, table, command, text, message):
    assert message in cli(f"{command} {PRICES} --multiplier {text}").err
