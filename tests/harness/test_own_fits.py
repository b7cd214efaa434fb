"""A user's heuristic in a study: what it returns, and what starts from it."""

from types import SimpleNamespace

import pytest

import catopt
from catopt.harness import Study, run_study
from tests.harness.studies import describe, metrics_of, rows_of

CERTIFY = {"type": "certify", "gap": 0}


def halves(problem):
    return {f.name: [f.levels[:2], f.levels[2:]] for f in problem.schema.factors}


def split(problem, penalty):
    return halves(problem)


def by_name(problem, penalty):
    return catopt.refit(problem, penalty, halves(problem)).coef


@pytest.mark.parametrize("function", [split, by_name])
def test_a_function_may_return_a_partition_or_coefficients(function):
    problem = rows_of({"test": 20})[0].problem()
    expected = catopt.refit(problem, catopt.L0Fusion(0.03, 0.01), halves(problem))
    found = metrics_of({"test": 20}, None, {"function": function})
    assert found["objective"] == pytest.approx(expected.objective)
    assert (found["n_clusters"], "test_r2" in found) == (6, True)


def test_certify_starts_from_another_method_and_every_row_has_its_gap(tmp_path):
    methods = [{"function": split}, {"type": "lasso"}]
    methods += [CERTIFY | {"start": name} for name in ("split", "lasso")]
    results = run_study(describe(methods=methods), tmp_path)
    table = results.table.set_index("method")
    own, started = table.loc["split"], table.loc["certify (start=split)"]
    assert set(table["outcome"]) == {"ok"}
    assert started["heuristic_objective"] == pytest.approx(own["objective"])
    assert table.loc["certify (start=lasso)", "heuristic_objective"] > started["objective"]
    assert own["gap_to_bound"] == pytest.approx(1 - started["lower_bound"] / own["objective"])
    assert "Gap to bound" in results.to_markdown()


def test_a_changed_start_is_a_new_run():
    methods = [{"type": "solve", "name": "a"}, CERTIFY | {"start": "a"}]
    changed = [methods[0] | {"restarts": 1}, methods[1]]
    assert len({Study(describe(methods=own)).runs[1].key for own in (methods, changed)}) == 2


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ([CERTIFY | {"start": "serach"}], "did you mean 'search'"),
        ([CERTIFY | {"name": a, "start": b} for a, b in ("ab", "ba")], "itself starts"),
    ],
)
def test_a_start_must_exist(methods, message):
    with pytest.raises(catopt.InputError, match=message):
        Study(describe(methods=methods))


def test_certify_runs_a_grid(tmp_path):
    lams = {"from": 0.01, "to": 0.3, "num": 4}
    results = run_study(describe(penalty={"lam": lams}, method=CERTIFY), tmp_path)
    row = results.table.iloc[0]
    table, problem = results.certificates(row["run"]), rows_of()[0].problem()
    assert (row["status"], row["path_length"], row["net_gap"] <= 1e-9) == ("optimal", 4, True)
    for lam, objective in zip(table["lam"], table["objective"], strict=True):
        alone = catopt.certify(problem, catopt.L0Fusion(lam, 0.01), gap=0)
        assert objective == pytest.approx(alone.upper_bound)
    assert (tmp_path / "report.html").is_file()


def test_a_solver_takes_parameters_and_each_run_has_a_log(tmp_path):
    method = {
        "type": "certify",
        "solver": "highs",
        "presolve": False,
        "log": str(tmp_path / "logs"),
    }
    method["solver_options"] = [{"mip_max_nodes": 0}, {"mip_max_nodes": 10**6}]
    results = run_study(describe(methods=[method]), tmp_path / "out")
    assert results.table["status"].tolist() == ["gap_remains", "optimal_given_m"]
    assert ["HiGHS" in log.read_text() for log in (tmp_path / "logs").iterdir()] == [True, True]
    for change, message in [
        ({"log": True}, "log: name a folder"),
        ({"solver_options": {"mip_rel_gap": 0.1}}, "solver_options: the parameter"),
    ]:
        with pytest.raises(catopt.InputError, match=message):
            Study(describe(methods=[method | change]))


@pytest.mark.parametrize("form", ["flat", "dicts", "predict"])
def test_a_path_takes_each_form_of_fit(form, tmp_path):
    def method(problem):
        def point(lam):
            fit = catopt.solve(problem, catopt.L0Fusion(lam))
            dicts = {name: own.to_dict() for name, own in fit.coef.items()}
            forms = {"flat": {"coef": fit.beta}, "dicts": {"coef": dicts}}
            return SimpleNamespace(chosen={"lam": lam}, **forms.get(form, {"predict": fit.predict}))

        return SimpleNamespace(path=[point(1e3), point(0.1)], **vars(point(0.1)))

    data = {"source": "clusterlearn", "n": 400, "test": 50, "q": 2, "q_s": 1, "r2": 3, "sigma": 0.1}
    table = run_study({"data": [data], "methods": [{"function": method}]}, tmp_path).table
    assert table[["outcome", "path_length"]].values.tolist() == [["ok", 2]]
    assert form == "predict" or table["path_adjusted_rand"].tolist() == [1]
