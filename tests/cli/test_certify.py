import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import catopt
from catopt.cli import console
from tests.oracles import brute_force

CERTIFY = "certify shop.csv --target y --categorical hr --lam 0.05"


@pytest.fixture
def problem(shop):
    return catopt.Problem(shop.drop(columns="y"), shop.y, ["hr"])


def test_the_bound_meets_the_brute_force_optimum(cli, problem, monkeypatch):
    monkeypatch.setattr(console, "LOG_INTERVAL", 0)
    run = cli(CERTIFY, "--lam0", 0.01, "--json")
    result, (optimum, _) = run.json(), brute_force(problem, catopt.L0Fusion(0.05, 0.01))
    assert result["objective"] == pytest.approx(optimum)
    assert result["lower_bound"] <= optimum * (1 + 1e-9)
    assert (result["status"], result["big_m"]) == ("optimal", None)
    assert result["net_gap"] <= 1e-4
    assert "<= optimum <=" in run.err
    assert result["cluster_gap"] == pytest.approx(
        (optimum - result["lower_bound"]) / 0.05, abs=1e-9
    )
    assert "clusters" in run.err
    assert "(no assumption)" in cli(CERTIFY).out


@pytest.mark.parametrize("penalty", ["clusterlearn", "scope"])
def test_with_no_lam_it_certifies_what_fit_tunes_or_has_saved(cli, shop, penalty):
    table = "shop.csv --target y --categorical hr --baseline hr=10"
    fitted = cli(f"fit {table} --method {penalty} --save m.json --json").json()
    tuned = cli(f"certify {table} --penalty {penalty} --gap 0 --jobs 2 --json").json()
    saved = cli("certify shop.csv --model m.json --gap 0 --save c.json --json").json()
    for result in (tuned, saved):
        assert result["penalty"]["lam"] == fitted["parameters"]["lam"]
        assert result["heuristic_objective"] == pytest.approx(fitted["objective"])
        assert (result["status"], result["net_gap"] <= 1e-9) == ("optimal", True)
    assert cli("verify c.json shop.csv --strict --json").json()["complete"]
    assert "(m.json)" in cli("certify shop.csv --model m.json").out


def test_a_saved_model_must_suit_the_command(cli, shop):
    cli("fit shop.csv --target y --lam 0.05 --save m.json")
    cli("fit shop.csv --target y --method cap --lam 0.05 --save cap.json")
    shop.assign(y=-shop.y).to_csv("other.csv", index=False)
    for arguments, message in [
        ("other.csv --model m.json", "not the rows"),
        ("shop.csv --model m.json --lam 1", "--lam does not apply"),
        ("shop.csv --model m.json --categorical hr", "--categorical does not apply"),
        ("shop.csv --model m.json --save m.json", "will not write over"),
        ("shop.csv --model cap.json", "CAPRegressor"),
    ]:
        assert message in cli(f"certify {arguments}").error()


def test_every_printout_says_when_m_is_assumed(cli, shop, monkeypatch):
    monkeypatch.setattr(console, "LOG_INTERVAL", 0)
    mip = "--method mip --solver highs --plain --no-presolve --whole-model --big-m 9"
    result = cli(f"{CERTIFY} --features hr {mip} --save c.json")
    said = [line.split()[0] for line in result.out.splitlines() if "conditional on M = 9" in line]
    assert said == ["Lower", "Gap", "Status"]
    assert "conditional on M = 9" in result.err
    assert "conditional on M = 9" in cli("verify c.json shop.csv").out
    assert cli("verify c.json shop.csv --json").json()["big_m"] == 9
    strict = cli("verify c.json shop.csv --strict")  # a MIP cannot be replayed
    assert (strict.code, "FAILED" in strict.out) == (1, True)


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--features hr,zip --weights w --offset temp --ridge 0.01",
        "--exclude w --baseline hr=10 --unpenalized temp --lam0 0.01",
        "--crossed zip,hr",
        "--penalty scope --gamma 20 --method bound",
    ],
)
def test_verify_needs_only_the_two_files(cli, shop, options):
    table = shop.assign(w=np.arange(120) % 3, y=shop.y.mask(shop.index == 4, -999))
    table.to_csv("shop.csv", sep=":", header=False, index=False)
    reading = "--delimiter : --names zip,temp,hr,y,w --missing -999.0 --drop-missing"
    claimed = cli(f"{CERTIFY} {reading} {options} --time-limit 2 --save c.json --json").json()
    result = cli("verify c.json shop.csv --json").json()
    assert result["ok"] and result["checked"] and not result["failures"]
    assert result["lower_bound"] == claimed["lower_bound"]
    assert len(cli("predict c.json shop.csv --delimiter : --json").json()["prediction"]) == 120


def test_tampering_and_other_data_exit_with_1(cli, shop):
    cli(CERTIFY, "--save", "c.json")
    assert cli("verify c.json shop.csv").code == 0
    shop.assign(y=shop.y.mask(shop.index == 0, 1)).to_csv("changed.csv", index=False)
    shop[shop.hr != 10].to_csv("fewer.csv", index=False)
    stored = json.loads(Path("c.json").read_text())
    Path("raised.json").write_text(json.dumps(stored | {"lower_bound": 2 * stored["objective"]}))
    for files in ("c.json changed.csv", "c.json fewer.csv", "raised.json shop.csv"):
        result = cli(f"verify {files}")
        assert result.code == 1
        assert "FAILED" in result.out
    Path("cut.json").write_text(json.dumps(stored)[:200])
    assert "truncated" in cli("verify cut.json shop.csv").error()
    Path("odd.json").write_text(json.dumps(stored | {"table": 3}))
    assert "damaged" in cli("verify odd.json shop.csv").error()


def test_a_certificate_saved_from_python(cli, shop, problem):
    catopt.certify(problem, catopt.L0Fusion(0.05)).save("frame.json")
    assert cli("verify frame.json shop.csv").code == 0
    array = catopt.Problem(shop[["zip", "temp", "hr"]].to_numpy(), shop.y, [2])
    catopt.certify(array, catopt.L0Fusion(0.05)).save("array.json")
    assert cli("verify array.json shop.csv --target y").code == 0
    shop.assign(extra=1).to_csv("shop.csv", index=False)
    assert "--target" in cli("verify frame.json shop.csv").error()
    assert cli("verify frame.json shop.csv --target y").code == 0
    assert cli("verify frame.json shop.csv --target extra").code == 1


def test_a_time_limit_near_zero_still_gives_a_bound(cli, shop):
    result = cli(CERTIFY, "--time-limit", 1e-9, "--json").json()
    assert result["status"] == "time_limit"
    assert 0 <= result["lower_bound"] <= result["objective"]


def test_a_solver_fault_is_one_message(cli, shop, monkeypatch):
    def fail(*_, **__):
        raise catopt.SolverError("solver fault")

    monkeypatch.setattr(import_module("catopt.exact.certify"), "certify", fail)
    assert cli(CERTIFY).error() == "error: solver fault"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--lam -1", "lam"),
        ("--gamma 3", "--gamma does not apply to --penalty clusterlearn"),
        ("--plain --method bound", "do not apply to --method bound"),
        ("--method scope", "write --penalty scope"),
        ("--gap -1", "gap"),
        ("--big-m -1", "big_m"),
    ],
)
def test_bad_input_gets_one_message(cli, shop, options, message):
    assert message in cli(f"{CERTIFY} {options}").error()


def test_a_solver_takes_parameters_and_gives_its_log(cli, shop):
    mip = f"{CERTIFY} --features hr --solver highs --no-presolve --json"
    result = cli(f"{mip} --solver-option mip_max_nodes=0 --show-log")
    assert (result.json()["status"], "HiGHS" in result.err) == ("gap_remains", True)
    assert "HiGHS" not in cli(f"{mip} --solver-option mip_max_nodes=0 --log highs.log").err
    assert "HiGHS" in Path("highs.log").read_text()
    for extra, message in [
        ("--solver-option mip_rel_gap=0.1", "Use --gap"),
        ("--solver-option presolve", "NAME=VALUE"),
        ("--log shop.csv", "will not write over"),
        ("--log a.log --show-log", "not both"),
    ]:
        assert message in " ".join(cli(f"{mip} {extra}").err.split())
