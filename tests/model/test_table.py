"""The table of clusters, against sums that pandas makes of the rows."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt import InputError, L0Fusion, Problem, Solution
from catopt.model.summary import Summary


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.choice([*range(18, 40), np.nan], 3000),
            "zip": rng.choice(["01234", "1234", "=1+1", "a,b"], 3000, p=[0.2, 0.2, 0.1, 0.5]),
            "x": rng.normal(size=3000),
            "w": rng.integers(0, 4, 3000),
        }
    )
    # The zip with most rows has least exposure.
    frame["years"] = rng.uniform(0.5, 1, 3000) * np.where(frame.zip == "a,b", 0.2, 1)
    eta = 1.0 * ~(frame.age >= 25) + 0.8 * (frame.zip == "a,b") + 0.1 * frame.x
    return frame.assign(y=rng.poisson(frame.years * np.exp(eta)))


def poisson(rows):
    X, offset = rows[["age", "zip", "x"]], np.log(rows.years)
    problem = Problem(X, rows.y, None, "poisson", rows.w, offset, ordered=["age"])
    return catopt.solve(problem, L0Fusion(0.005))


def clusters(table, rows, column):
    own = table[table.column == column].explode("levels")
    found = dict(zip(own.levels, own.cluster, strict=True))
    return np.array([found[None if pd.isna(value) else value] for value in rows[column]])


@pytest.mark.parametrize("weight", [1, 2.5, "w"])
@pytest.mark.parametrize("has_offset", [False, True])
@pytest.mark.parametrize(
    ("family", "ratio"),
    [("gaussian", []), ("binomial", ["odds_ratio"]), ("poisson", ["relativity"])],
)
def test_sums_are_those_of_the_rows(rows, family, ratio, has_offset, weight):
    rows = rows.assign(
        w=rows.get(weight, weight), y=rows.y > 0 if ratio == ["odds_ratio"] else rows.y
    )
    offset = np.log(rows.years) if has_offset else None
    problem = Problem(rows[["age", "zip"]], rows.y, None, family, rows.w, offset, ordered=["age"])
    table = catopt.solve(problem, L0Fusion(0.002)).table()
    volume = "exposure" if has_offset and family == "poisson" else "weight"
    first = ["column", "cluster", "coef", "n_levels", "share", "levels"]
    assert list(table) == [*first, "label", "rows", volume, "observed", *ratio]
    kept = rows[rows.w > 0]
    kept = kept.assign(v=kept.w * (kept.years if volume == "exposure" else 1), wy=kept.w * kept.y)
    for column in ("age", "zip"):
        own, groups = table[table.column == column], kept.groupby(clusters(table, kept, column))
        assert own["rows"].tolist() == groups.size().tolist()
        np.testing.assert_allclose(own[volume], groups.v.sum())
        np.testing.assert_allclose(own.observed, groups.wy.sum() / groups.v.sum())
    for name in ratio:
        np.testing.assert_allclose(table[name], np.exp(table.coef))


def test_derived_problems_count_their_own_rows(rows):
    problem = Problem(rows[["zip"]], rows.y, family="poisson")
    part = problem.split(np.arange(1000), np.arange(1000, 3000))[0]
    for derived, y in [
        (problem.pooled(), rows.y),
        (part, rows.y[:1000]),
        (problem.revised(2.0 * problem.y), 2 * rows.y),
    ]:
        table = catopt.solve(derived, L0Fusion(0)).table().sort_values("levels")
        groups = y.groupby(rows.zip)
        assert table["rows"].tolist() == groups.size().tolist()
        np.testing.assert_allclose(table.observed, groups.mean())


def test_a_colleague_can_price_from_the_csv(rows, tmp_path):
    solution = poisson(rows)
    solution.save_table(tmp_path / "t.csv", "heaviest")
    sheet = pd.read_csv(tmp_path / "t.csv", converters={"levels": json.loads})
    assert sheet.label.tolist() == [
        *("base", "18 to 24, (missing)", "25 to 39", "01234, 1234, =1+1", '"a,b"', "per unit")
    ]
    assert sheet.relativity[[2, 3]].tolist() == [1, 1]
    assert sheet["rows"][0] == (rows.w > 0).sum()
    np.testing.assert_allclose(sheet.coef[1:], solution.table("heaviest").coef)
    price = sheet.relativity[0] * sheet.relativity[5] ** rows.x
    for column in ("age", "zip"):
        price *= sheet.relativity[sheet.column == column].to_numpy()[clusters(sheet, rows, column)]
    np.testing.assert_allclose(price, solution.predict(rows, offset=0))
    with pytest.raises(InputError, match="'heaviest', not 'first'"):
        solution.table("first")


def test_sums_are_stored_and_older_fits_lack_them(rows):
    solution = poisson(rows)
    stored = json.loads(json.dumps(solution.to_dict()))
    assert Solution.from_dict(stored).table().equals(solution.table())
    stored["layout"]["tallies"]["rows"].pop()
    with pytest.raises(InputError, match="sums of the rows"):
        Solution.from_dict(stored)
    del stored["layout"]["tallies"], vars(solution.layout)["tallies"]
    for old in (Solution.from_dict(stored), pickle.loads(pickle.dumps(solution))):
        assert old.to_dict() == stored
        assert old.table("heaviest")[["rows", "weight", "observed"]].isna().all(axis=None)
        assert "nan" not in repr(Summary(old))


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ([1, 2, 3, None], {}, ["1 to 2", "3", "(missing)"]),
        ([1, 2, 3, 4], {"unpenalized": ["v"]}, ["1", "2", "3", "4"]),
        (list("SMLX"), {"ordered": {"v": list("SMLX")}}, ["S to M", "L", "X"]),
        (pd.date_range("2024-01-01", periods=4), {}, ["2024-01-01 to 2024-01-02"]),
        (pd.interval_range(0, 4), {}, ["over 0 to 2", "over 2 to 3"]),
        (pd.interval_range(0, 4, closed="left"), {}, ["0 to under 2", "2 to under 3"]),
    ],
)
def test_bands_are_ranges(values, options, expected):
    X = pd.DataFrame({"v": values}).iloc[np.arange(40) % 4]
    problem = Problem(X, np.tile([0, 0.01, 5, 9], 10), **{"ordered": ["v"]} | options)
    assert catopt.solve(problem, L0Fusion(0.1)).table().label.tolist()[: len(expected)] == expected


def test_the_summary_has_ranges_and_tells_of_a_cut(rows):
    lines = repr(Summary(poisson(rows))).splitlines()
    assert (
        " ".join(lines[1].split()) == "column coef relativity share rows exposure observed levels"
    )
    assert lines[3].endswith("  18 to 24, (missing)")
    X = pd.DataFrame({"<v>": np.arange(2048)})
    with pytest.warns(catopt.CatoptWarning, match="cut at quantiles"):
        problem = Problem(X, 1.0 * (X["<v>"] >= 1024), ordered=["<v>"])
    summary = Summary(catopt.solve(problem, L0Fusion(0.01)))
    for text in (repr(summary), summary._repr_html_()):
        assert "0 to 1023" in text and "1024 to 2047" in text and "weight" not in text
        assert "was first cut at quantiles into 256 ranges" in text
    assert "<v>" not in summary._repr_html_()


def test_solutions_and_certificates_display_as_tables_in_a_notebook():
    X = pd.DataFrame({"<b>": pd.Categorical(np.arange(300) % 150)})
    problem = catopt.Problem(X, np.arange(300.0) % 150)
    certificate = catopt.certify(problem, catopt.L0Fusion(1e-6))
    table = certificate.solution._repr_html_()
    assert table.count("<tr>") == 102 and "51 more rows" in table and "<b>" not in table
    page = certificate._repr_html_()
    assert page.endswith(table) and "(no assumption)" in page and "optimal: the net gap" in page
