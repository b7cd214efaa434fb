import numpy as np
import pandas as pd
import pytest

from catopt.data.files import open_table, read_table
from catopt.errors import CatoptWarning, InputError

PRICES = {"Aire": [10.5, 12.25, 9], "Bree": [20, 21.5, 24], "Cole": [31, 30.75, 36]}
DATA = [[town, price] for town, prices in PRICES.items() for price in prices]
SUM = sum(price for _, price in DATA)


@pytest.fixture(params=["csv", "semicolons", "xlsx"])
def save(request, tmp_path):
    def save(rows, names=("town", "price")):
        frame, path = pd.DataFrame(rows, columns=names), tmp_path / "table"
        if request.param == "xlsx":
            frame.to_excel(path := tmp_path / "table.xlsx", index=False, engine="openpyxl")
        else:
            marks = {"sep": ";", "decimal": ","} if request.param == "semicolons" else {}
            frame.to_csv(path, index=False, **marks)
        return path

    return save


def report(label, above=False, summary=sum):
    rows = []
    for town, prices in PRICES.items():
        group, total = [[town, price] for price in prices], [[label.format(town), summary(prices)]]
        rows += total + group if above else group + total
    return rows


@pytest.mark.parametrize(
    "label",
    [
        *("{} Total", "Total for {}", "Subtotal", "SUB-TOTAL:", "Zwischensumme", "Summe {}"),
        *("{} Ergebnis", "Sous-total {}", "Итого", "小計", "Total of this town", ""),
    ],
)
def test_subtotals_are_named(save, label):
    with pytest.raises(InputError, match="lines 5, 9, 13 look like rows of totals: delete"):
        read_table(save(report(label)))
    with pytest.raises(InputError, match="lines 5, 9, 13, 14 look"):
        read_table(save([*report(label), ["Grand total", SUM]]))


def test_other_layouts_of_subtotals(save):
    with pytest.raises(InputError, match="lines 2, 6, 10 look"):
        read_table(save(report("{} total", above=True)))
    for label in ("{} total", "Subtotal"):
        with pytest.raises(InputError, match="lines 5, 9, 13 look"):
            read_table(save(report(label, summary=np.mean)))
    with pytest.raises(InputError, match="line 8 looks"):
        read_table(save([*DATA[:6], ["Bree total", 65.5], *DATA[6:]]))
    with pytest.raises(InputError, match="line 2 looks"):
        read_table(save([["Total", SUM], *DATA]))
    rows = []
    for land in "NS":
        rows += [[land, *row] for row in report("Total")] + [[f"{land} total", "", SUM]]
    with pytest.raises(InputError, match="lines 5, 9, 13, 14, 18, 22, 26, 27 look"):
        read_table(save(rows, ["land", "town", "price"]))


@pytest.mark.parametrize("label", ["", "Gesamtsumme", "Total général", "All", "Samtals"])
def test_a_last_row_of_sums_is_named(save, label):
    path = save([*DATA, [label, SUM]])
    with pytest.raises(InputError, match=r"line 11 looks .* leave it out with `skip_footer` 1"):
        read_table(path)
    assert len(read_table(path, skip_footer=1)) == 9
    assert len(read_table(path, skip_footer=0)) == 10


def test_sums_of_rounded_numbers_and_of_tables_with_no_text(save):
    values = np.random.default_rng(0).uniform(1, 99, (40, 2))
    with pytest.raises(InputError, match="line 42 looks"):
        read_table(save(np.vstack([values, values.sum(axis=0)]).round(1)))
    with pytest.raises(InputError, match="line 4 looks"):
        read_table(save([["a", 1.5], ["b", -4.25], ["", -2.75]]))


def test_subtotals_that_are_kept_get_a_note(save):
    with pytest.warns(CatoptWarning, match="lines 5, 9, 13 .* keeps them as data"):
        assert len(read_table(save([*report("Subtotal"), ["Total", SUM]]), skip_footer=1)) == 12


@pytest.mark.parametrize(
    "rows",
    [
        [["Alien", 1.5], ["Heat", 2.5], ["Total Recall", 4], ["Up", 7]],
        [["Alien", 1], ["Heat", 2], ["Total", 3], ["Up", 4]],
        [*DATA, ["Total Recall", 11]],
        [*DATA, ["Aire Total", 11]],
        [*DATA, ["", 11]],
        [["a", 1], ["b", 2], ["a", 3], ["b", 6]],
        [["Partial", 1], ["Total", 1]] * 5,
    ],
)
def test_real_levels_are_left_alone(save, rows):
    assert len(read_table(save(rows))) == len(rows)


def test_one_small_count_among_many_columns_proves_nothing(save):
    counts = np.random.default_rng(0).integers(50, 99, (9, 8)).tolist()
    rows = zip(["a", "b", ""] * 3, [1, 1, 2] * 3, counts, strict=True)
    assert len(read_table(save([[g, k, *rest] for g, k, rest in rows], list("gkabcdefhi")))) == 9


def test_random_tables_raise_no_alarm(tmp_path):
    rng = np.random.default_rng(0)
    names = ["Total", "Subtotal", "Total Recall", "Recall", "All", "", "a", "b", "c"]
    for _ in range(40):
        n = int(rng.integers(30, 80))
        columns = {"g": [*rng.choice(names, n - 1), "a"], "id": range(n), "k": rng.poisson(1, n)}
        columns |= {"sign": rng.choice([-1, 1], n), "y": rng.normal(size=n).round(1)}
        pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
        assert open_table(tmp_path / "a.csv").notes == []


@pytest.mark.parametrize("name", ["ames/ames.csv.gz", "fremtpl2/fremtpl2.csv.gz"])
def test_real_tables_raise_no_alarm(data_dir, name):
    assert open_table(data_dir / name).notes == []


@pytest.mark.parametrize("verb", ["fit", "certify"])
def test_the_commands_refuse_subtotals(command, verb):
    pd.DataFrame(report("{} Total"), columns=["town", "price"]).to_csv("a.csv", index=False)
    code, _, err = command(f"{verb} a.csv --target price --lam 1")
    assert code == 2 and "lines 5, 9, 13 look like rows of totals" in err
