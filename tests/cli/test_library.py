"""`catopt library`, and formulations on the command line."""

from dataclasses import replace

import pytest

from catopt import datasets
from catopt.datasets import library
from tests.exact.mip import own_formulations


def test_the_list_has_every_instance(cli):
    lines = cli("library list").out.splitlines()
    assert {own.name for own in datasets.instances()} <= {line.split()[0] for line in lines if line}
    assert "did you mean 'easy'" in cli("library list eazy").error()


def test_a_run_says_which_records_it_beats(cli, monkeypatch, tmp_path):
    first, second = datasets.instances("tiny")
    weaker = replace(first, lower_bound=0.9 * first.lower_bound)
    monkeypatch.setitem(library._library(), first.name, weaker)
    done = cli("library run tiny --set gap=0")
    assert done.code == 0, done.err
    assert "Records beaten: tiny-0 (the bound)." in done.out
    assert (tmp_path / "results" / "library" / "results.csv").exists()

    (tmp_path / "mine.py").write_text(
        "def boast(problem, penalty):\n    return {'coef': [0] * 8, 'lower_bound': 1.0}\n"
    )
    done = cli("library run tiny --method mine.py:boast")
    assert "No record was beaten" in done.out
    verdicts = {line.split()[0]: line for line in done.out.splitlines() if line}
    assert "above; claims a higher bound, unchecked" in verdicts[first.name]
    assert second.objective < 1 and "REFUTED" in verdicts[second.name]


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_written_instance_solves_to_its_record_from_its_start(cli, suffix):
    pyscipopt = pytest.importorskip("pyscipopt")
    assert cli(f"library write tiny-1 --format {suffix} --formulation assignment").code == 0
    model, record = pyscipopt.Model(), datasets.get_instance("tiny-1").objective
    model.hideOutput()
    model.readProblem(f"instances/tiny-1.{suffix}")
    assert model.checkSol(model.readSolFile("instances/tiny-1.start.sol"))
    model.optimize()
    assert model.getObjVal() == pytest.approx(record, rel=1e-5)


def test_certify_takes_a_formulation_by_name_or_from_a_file(cli, tmp_path):
    (tmp_path / "t.csv").write_text("shop,y\n" + "a,1\nb,1.2\nc,5\nc,5.5\n" * 4)
    line = "certify t.csv --target y --lam 0.05 --solver highs --no-presolve --fixed-m --big-m 9"
    found = cli(f"{line} --formulation assignment --json").json()
    assert (found["mip"]["formulation"], found["big_m"], found["assumes"]) == (
        "assignment",
        9,
        None,
    )
    done = cli(f"{line} --formulation", f"{own_formulations.__file__}:Leaders")
    assert "assuming that the formulation 'Leaders' is right" in done.out
    assert "Leaders: " in done.out and "root bound" in done.out
