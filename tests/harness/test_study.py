import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from catopt.datasets import Dataset, make_clusterlearn
from catopt.errors import CatoptWarning, InputError
from catopt.harness import Study
from catopt.harness.reporting.results import Results
from catopt.harness.reporting.stored import write_manifest
from tests.harness.studies import DATA, PENALTY, SOLVE, describe, rows_of

GRID = {"from": 0.01, "to": 1, "num": 3}
NO_SOURCE = dict.fromkeys(DATA)
CERTIFY = {"type": "certify"}


@pytest.mark.parametrize(
    ("description", "message"),
    [
        (describe(seed=3), "seed: unknown key: did you mean 'seeds'"),
        (describe(seeds=0), "seeds: must be at least 1"),
        (describe(seeds=[1, 1]), "seeds: must be distinct"),
        (describe(seeds=True), "seeds: must be a whole number"),
        (describe(seeds=10**9), "the limit is 1,000,000"),
        (describe(timeout=float("nan")), "timeout: must be a number"),
        (describe(quick=3), "quick: must be a table"),
        (describe(methods=[]), "methods: the study needs"),
        (describe(methods=[SOLVE, SOLVE]), "two entries are labelled 'solve'"),
        (describe(methods=["solve"]), "methods[1] must be a table"),
        (describe(penalties=[]), "methods[1]: solve needs an entry of [[penalties]]"),
        (describe({"source": "clusterlern"}), "data[1].source: unknown source 'clusterlern': did"),
        (describe({"sigm": 1}), "data[1].sigm: unknown key: did you mean 'sigma'"),
        (describe({"sigma": -1.0}), "data[1]: sigma must be"),
        (describe({"q": "many"}), "data[1].q: must be a whole number"),
        (describe({"n": []}), "data[1].n: the list is empty"),
        (describe({"n": 0.5}), "data[1].n: must be a whole number of rows"),
        (describe({"seed": 1}), "data[1].seed: the harness sets"),
        (describe({"file": "a.csv"}), "data[1]: give exactly one of"),
        (describe({"unpenalized": ["x9"]}), "data[1]: unknown column 'x9'"),
        (describe(NO_SOURCE | {"file": "none.csv", "target": "y"}), "data[1].file: "),
        (describe(NO_SOURCE | {"file": "none.csv"}), "data[1].target: this key is missing"),
        (describe(penalty={"lam": -1}), "penalties[1].lam: lam must be"),
        (describe(penalty={"lam": None}), "penalties[1].lam: is missing"),
        (describe(penalty={"gamma": 8}), "penalties[1].gamma: unknown key"),
        (describe(penalty={"lam": GRID | {"from": 0}}), "penalties[1].lam.from: must be positive"),
        (describe(penalty={"lam": {"from": 1, "to": 2}}), "penalties[1].lam.num: a grid needs"),
        (describe(penalty={"lam": [1, 2], "tune": "cv"}), "penalties[1].tune: there is nothing"),
        (describe(penalty={"lam": GRID, "tune": "validation"}), "needs the key validation"),
        (describe(penalty={"lam": GRID}, method=CERTIFY | {"start": "cold"}), "needs one penalty"),
        (describe(method={"type": "laso"}), "methods[1].type: unknown type 'laso': did you mean"),
        (describe(method=SOLVE | {"algorithm": "x"}), "methods[1].algorithm: must be 'search' or"),
        (describe(method=SOLVE | {"penalties": ["L0"]}), "methods[1].penalties: no penalty is"),
        (describe(method=CERTIFY | {"time_limit": -1}), "methods[1].time_limit: must be at least"),
        (describe(method=CERTIFY | {"strengthend": True}), "did you mean 'strengthened'"),
        (describe(method=CERTIFY | {"method": "bound", "presolve": False}), "presolve: applies"),
        (describe(method={"type": "cap", "groups": "right"}), "methods[1]: groups names no"),
        (describe(method={"type": "cap", "groups": [[["x7"]]]}), "methods[1]: unknown column"),
        (describe(method={"type": "cap", "norm": 0.5}), "norm"),
        (describe(method={"type": "ScopeClassifier"}), "methods[1].type: ScopeClassifier does"),
        (describe(method={"function": "none.py:f"}), "methods[1].function: there is no file"),
        (describe(method={"function": "json:lods"}), "did you mean 'loads'"),
        (describe(method={"function": lambda size: 0}), "methods[1].size: the function needs"),
        (describe(report={"metrics": ["r2"]}), "report.metrics: unknown metric 'r2'"),
        (describe(report={"against": "n"}), "report.against: no list crosses"),
    ],
)
def test_errors_name_the_key(description, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Study(description)


def test_a_file_that_is_not_toml_is_refused_with_its_line(tmp_path):
    (tmp_path / "study.toml").write_text("seeds = 2\nname = unquoted\n")
    with pytest.raises(InputError, match=r"study\.toml is not valid TOML.*line 2"):
        Study.load(tmp_path / "study.toml")


def test_lists_are_crossed_and_methods_meet_only_their_penalties():
    description = describe({"n": [40, 60], "sigma": [0.5, 1.0]}, seeds=[3, 7])
    description["penalties"] = [
        PENALTY | {"name": "fixed", "lam0": [0, 0.1]},
        PENALTY | {"name": "path", "lam": GRID},
    ]
    description["methods"] = [SOLVE, CERTIFY | {"penalties": ["fixed"]}, {"type": "cap"}]
    runs = Study(description).runs
    assert len(runs) == len({run.key for run in runs}) == 4 * 2 * (3 + 2 + 1)
    assert runs[0].source.label.text() == "clusterlearn (n=40, sigma=0.5)"
    assert {run.plan.label.text() for run in runs if run.method.kind.type == "certify"} == {
        "fixed (lam0=0)",
        "fixed (lam0=0.1)",
    }
    assert next(run.plan for run in runs if run.plan.is_path).parameters["lam"] == [0.01, 0.1, 1]


def test_the_quick_setting_replaces_keys_and_drops_entries():
    description = describe({"n": [40, 60], "quick": {"n": 20}}, seeds=5, quick={"seeds": 1})
    description["methods"].append(CERTIFY | {"quick": False})
    assert len(Study(description).runs) == 20
    [run] = Study(description, quick=True).runs
    assert (run.source.sizes[0], run.method.kind.type) == (20, "solve")


def test_every_setting_changes_a_runs_key_and_no_name_does():
    def key(*changes, **top):
        return Study(describe(*changes, **top)).runs[0].key

    tuned = {"lam": GRID, "tune": "cv"}
    changed = [
        key(),
        *(key({name: value}) for name, value in [("n", 91), ("sigma", 0.6), ("test", 5)]),
        *(key(data) for data in [{"unseen": "drop"}, {"standardize": "y"}, {"validation": 5}]),
        key({"unpenalized": ["x1"]}),
        *(key(None, p) for p in [{"lam": 0.031}, {"ridge": 1}, tuned, tuned | {"folds": 3}]),
        key(None, None, SOLVE | {"algorithm": "paper"}),
        key(seeds=[1]),
        key(threads=2),
    ]
    assert len(set(changed)) == len(changed)
    assert key({"name": "a"}, {"name": "b"}, SOLVE | {"name": "c"}, name="d", seeds=4) == key()


def test_a_table_is_split_by_the_seed_into_disjoint_rows():
    table = Dataset(pd.DataFrame({"a": list("uvwx") * 25}), np.arange(100.0))
    data = NO_SOURCE | {"source": table, "n": 0.3, "validation": "n"}
    parts = rows_of(data)
    assert [len(part) for part in parts] == [30, 30, 40]
    assert sorted(np.concatenate([part.y for part in parts])) == list(range(100))
    assert parts.train.y.tolist() == rows_of(data).train.y.tolist()
    assert parts.train.y.tolist() != rows_of(data, seed=1).train.y.tolist()
    with pytest.raises(InputError, match=r"n \(90\) \+ test \(20\) is more than"):
        rows_of(data | {"n": 90, "validation": None, "test": 20})


def test_generated_rows_come_from_one_draw():
    options = {key: value for key, value in DATA.items() if key not in ("source", "n")}
    parts = rows_of({"validation": 10, "test": "n"}, seed=4)
    drawn = make_clusterlearn(190, **options, seed=4)
    assert np.concatenate([part.y for part in parts]).tolist() == drawn.y.tolist()


def test_standardizing_uses_the_training_rows_and_carries_the_truth():
    data = NO_SOURCE | {"source": "cap_anova", "n": 50, "test": 30, "standardize": True}
    train, _, test = rows_of(data)
    np.testing.assert_allclose([train.y.mean(), train.y.std()], [0, 1], atol=1e-12)
    np.testing.assert_allclose(train.X.std(ddof=0), 1)
    assert abs(test.y.mean()) > 1e-3
    rest = test.signal - test.X.to_numpy() @ pd.Series(test.coef)[test.X.columns].to_numpy()
    assert np.ptp(rest) < 1e-12


def test_a_users_file_is_read_and_its_contents_enter_the_key(tmp_path):
    def load(last, **keys):
        lines = ["zip;w;ok", *(f"0{row % 3};1,5;{'yes' if row % 2 else 'no'}" for row in range(9))]
        (tmp_path / "rows.csv").write_text("\n".join([*lines, last]))
        data = NO_SOURCE | {"file": "rows.csv", "target": "ok", "weights": "w"} | keys
        return Study(describe(data), folder=tmp_path).runs[0]

    run = load("01;2,5;no")
    train = run.source.split(0).train
    assert (train.family, train.categorical, train.sample_weight[-1]) == ("binomial", ["zip"], 2.5)
    assert run.key == load("01;2,5;no").key
    assert len({run.key, load("02;2,5;no").key, load("01;3,5;no").key, load("01;2,5;yes").key}) == 4
    with pytest.raises(InputError, match=r"data\[1\].file: .*'zap'.*features.*did you mean 'zip'"):
        load("01;2,5;no", features=["zap"])


def test_an_exposure_means_poisson(tmp_path):
    (tmp_path / "rows.csv").write_text("g,years,claims\na,0.5,0\nb,2,3\na,1,1\nb,1.5,2\n")

    def first_run(**keys):
        data = NO_SOURCE | {"file": "rows.csv", "target": "claims", "exposure": "years"} | keys
        return Study(describe(data), folder=tmp_path).runs[0]

    with pytest.warns(CatoptWarning, match="the family is poisson"):
        guessed = first_run()
    assert guessed.source.split(0).train.family == "poisson"
    assert guessed.key == first_run(family="poisson").key
    with pytest.raises(InputError, match=r"data\[1\].*Gaussian.*`family` poisson.*`offset`"):
        first_run(family="gaussian")


def solve(problem, penalty):
    """A user's function that has the name of a built-in method."""


@pytest.mark.parametrize(
    ("method", "series"),
    [
        (SOLVE | {"algorithm": "auto"}, "L0"),
        (SOLVE | {"algorithm": "paper"}, "solve (algorithm=paper)"),
        (SOLVE | {"algorithm": ["paper"]}, "solve (algorithm=paper)"),
        (SOLVE | {"algorithm": ["paper", "search"]}, "solve (algorithm=paper)"),
        (SOLVE | {"algorithm": "paper", "name": "theirs"}, "theirs"),
        ({"function": solve}, "function solve"),
        (CERTIFY | {"time_limit": 5}, "certify"),
        (CERTIFY | {"start": "cold", "presolve": False}, "certify (start=cold, presolve=false)"),
        ({"type": "cap", "norm": np.inf, "n_lams": 9}, "cap (norm=inf)"),
        ({"type": "cap", "norm": 2}, "cap"),
        ({"type": "ScopeRegressor", "gamma": 32}, "ScopeRegressor (gamma=32)"),
        ({"type": "cart", "one_se": False}, "cart (one_se=false)"),
    ],
)
def test_a_method_is_labelled_for_what_it_is(tmp_path, method, series):
    write_manifest(tmp_path, Study(describe(None, {"name": "L0"}, method)), {})
    assert Results(tmp_path)._runs[0].series() == series


def test_the_quickstart_is_valid():
    study = Study.load(Path(__file__).parents[2] / "experiments" / "quickstart.toml")
    assert {run.method.kind.type for run in study.runs} == {"solve", "certify"}
