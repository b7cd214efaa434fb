"""`certify --best`, `fit --stability` and `fit --algorithm exact`."""

import json
from pathlib import Path

import pytest

import catopt

SHOP = "shop.csv --target y --categorical zip,hr"


def test_a_list_is_printed_saved_and_rechecked(cli, shop):
    done = cli(f"certify {SHOP} --lam 0.05 --best 4 --save fits.json")
    assert "4 structures, and nothing better is missing" in done.out and "moved" in done.out
    known = catopt.best_fits(
        catopt.Problem(shop[["zip", "temp", "hr"]], shop.y, ["hr"]), catopt.L0Fusion(), 4
    )
    listed = cli(f"certify {SHOP} --lam 0.05 --best 4 --json").json()
    assert listed["objectives"] == pytest.approx([fit.objective for fit in known])
    assert "passed, complete" in cli("verify fits.json shop.csv --strict").out
    stored = json.loads(Path("fits.json").read_text())
    stored["others"].pop(0)
    Path("fits.json").write_text(json.dumps(stored))
    assert cli("verify fits.json shop.csv").code == 1
    assert "--best" in cli(f"certify {SHOP} --lam 0.05 --best 4 --method mip").error()


def test_stability_reaches_the_console_the_json_and_the_page(cli, shop):
    line = f"fit {SHOP} --lam 0.05 --stability 10"
    done = cli(f"{line} --report page.html")
    for text in (done.out, Path("page.html").read_text(encoding="utf-8")):
        assert "7 of 7 levels stay with their cluster" in text
    found = cli(f"{line} --json").json()["stability"]
    assert found["factors"]["zip"]["stays"] == [1.0] * 4
    assert found["numeric"]["temp"]["low"] < 1 < found["numeric"]["temp"]["high"]
    assert "--stability" in cli(f"{line} --method cap").error()


def test_exact_tuning_says_what_is_left_open(cli, shop):
    line = f"fit {SHOP} --lam 0.5,0.05 --algorithm exact"
    assert "optimal; fits left open: 0" in cli(line).out
    hurried = cli(f"{line} --time-limit 0 --json")
    assert hurried.json()["n_unclosed"] > 0 and "--time-limit" in hurried.err
