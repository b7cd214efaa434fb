import datetime
import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

from catopt.data.files import open_table, read_table
from catopt.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::catopt.errors.CatoptWarning")


@pytest.fixture
def book(tmp_path):
    """Saves a sheet. `edit` changes each part's XML, for what openpyxl cannot write."""

    def save(rows, merged="", edit=lambda xml: xml, iso_dates=False):
        made, buffer = openpyxl.Workbook(iso_dates=iso_dates), io.BytesIO()
        for row in rows:
            made.active.append(row)
        for cells in merged.split():
            made.active.merge_cells(cells)
        made.save(buffer)
        with zipfile.ZipFile(buffer) as old, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, edit(old.read(name).decode()))
        return tmp_path / "book.xlsx"

    return save


def read(path, *arguments, **options):
    frame = read_table(path, *arguments, **options)
    return {name: [None if pd.isna(v) else v for v in frame[name]] for name in frame}


_ = None
BODY = [["N", 1.5, 10], [_, 2.5, 25], ["S", 3.5, 31], [_, 4.5, 47]]
FILLED = [["N", 1.5, 10], ["N", 2.5, 25], ["S", 3.5, 31], ["S", 4.5, 47]]
TABLE = {"region": list("NNSS"), "x": [1.5, 2.5, 3.5, 4.5], "y": [10, 25, 31, 47]}
NAMES = list(TABLE)
LAYOUTS = {
    "down": ([NAMES, *BODY], "A2:A3 A4:A5"),
    "to the sheet's end": ([NAMES, *BODY], "A2:A3 A4:A99"),
    "title": ([["Sales"], NAMES, *BODY], "A1:C1 A3:A4 A5:A6"),
    "tall, wide title": ([["Sales"], [], NAMES, *FILLED], "A1:F2"),
    "footer": ([NAMES, *FILLED, [], ["Source: us"]], "A7:C7"),
    "tall header": ([NAMES, [], *FILLED], "A1:A2 B1:B2 C1:C2"),
    "two-row header": ([["region", "sales"], [_, "x", "y"], *BODY], "A1:A2 B1:C1 A3:A4 A5:A6"),
    "group above the header": ([[_, "sales"], NAMES, *FILLED], "B1:C1"),
    "groups above the header": ([["place", "sales"], NAMES, *FILLED], "B1:C1"),
    "wide column": (
        [[row[0], _, *row[1:]] for row in [NAMES, *FILLED]],
        " ".join(f"A{line}:B{line}" for line in range(1, 6)),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_merged_layouts_give_the_plain_table(book, layout):
    path = book(*LAYOUTS[layout])
    assert read(path) == read(path, NAMES) == TABLE
    assert read(path, ["y"]) == {"y": TABLE["y"]}


def test_every_cell_of_a_merged_range_has_its_value(book):
    rows = [["a", "b", "x", "y"], ["p", _, 1.234, 1], [_, _, _, 5], ["q", "r", 7, _], ["s"]]
    assert read(book(rows, "A2:B3 C2:C3 C4:D4 A5:B5"), decimal=",") == {
        "a": list("ppqs"),
        "b": list("pprs"),
        "x": [1.234, 1.234, 7, None],
        "y": [1, 5, 7, None],
    }


def test_merged_cells_without_a_header_lose_no_row(book):
    assert list(read(book(BODY, "A1:A2 A3:A4")).values()) == list(TABLE.values())


@pytest.mark.parametrize("tied", [True, False])
def test_repeated_names_take_their_group(book, tied):
    upper = ["region" if tied else _, "sales", _, "cost"]
    rows = [upper, ["region", 2023, 2024, 2023, 2024], *([*row, 1, 2] for row in FILLED)]
    table = open_table(book(rows, "B1:C1 D1:E1" + " A1:A2" * tied))
    assert table.names == ["region", "sales 2023", "sales 2024", "cost 2023", "cost 2024"]
    assert len(table) == 4 and "lines 1 to 2 as the header" in table.notes[0]


def test_one_name_over_two_columns_is_refused(book):
    path = book([["region", "sales"], *FILLED], "B1:C1")
    with pytest.raises(InputError, match=r"duplicate column names: 'sales'.*`names`"):
        read(path)
    assert read(path, names=NAMES) == TABLE


def test_a_formula_with_no_value_is_named_if_it_is_used(book):
    rows = [["g", "x", "y"], ["a", 1, 0.5], ["b", "=C3*2", 1.5], ["a", "=C4*2", 2.5]]
    for options in ({}, {"categorical": "x"}):
        with pytest.raises(InputError, match=r"'x', cell B3 is a formula.*recalculate"):
            read(book(rows), **options)
    assert read(book(rows), ["y"]) == {"y": [0.5, 1.5, 2.5]}
    assert read(book([["=TODAY()"], NAMES, *FILLED, ["=A3", "=B3"]]), skip_footer=1) == TABLE


@pytest.mark.parametrize(
    ("rows", "cell"),
    [
        ([["region", "=Z1", "y"], *FILLED], "B1"),
        ([NAMES, *FILLED, ["=A2", "=B2", "=C2"]], "A6"),
        ([["=Z1", "=Z2"], ["=Z3", "=Z4"]], "A1"),
    ],
)
def test_formulas_cannot_pass_for_blanks(book, rows, cell):
    with pytest.raises(InputError, match=f"cell {cell} is a formula"):
        read(book(rows))


def test_stored_results_are_read_but_placeholders_are_not(book):
    rows = [["g", "x"], ["a", "=1"], ["b", "=2"]]

    def storing(*values):
        results = iter(values)
        return lambda xml: re.sub(r"><f>\d</f><v\s*(/>|></v>)", lambda _: next(results), xml)

    zero, two, empty = "><f>1</f><v>0</v>", "><f>1</f><v>2</v>", ' t="str"><f>1</f><v></v>'
    assert read(book(rows, edit=storing(zero, two)))["x"] == [0, 2]
    assert read(book(rows, edit=storing(empty, two)))["x"] == [None, 2]
    with pytest.raises(InputError, match="cell B2 is a formula"):
        read(book(rows, edit=storing(zero, zero)))
    zeros = storing(zero, zero)
    calculated = book(rows, edit=lambda xml: zeros(xml).replace('fullCalcOnLoad="1"', ""))
    assert read(calculated)["x"] == [0, 0]


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_typed_cells_are_never_parsed_as_text(book, options):
    day = datetime.date(2024, 1, 31)
    rows = [
        ["size", "x", "mixed", "code", "day", "ok"],
        ["1,5", 1.234, 1.234, 1e-5, day, True],
        ["2,5", 2.345, "1.234", 1.234, day, False],
        ["1,5", 7, "0,5", "1,234", day, True],
    ]
    assert read(book(rows), categorical="code", **options) == {
        "size": [1.5, 2.5, 1.5],
        "x": [1.234, 2.345, 7],
        "mixed": [1.234, 1234, 0.5],
        "code": [1e-5, 1.234, 1.234],
        "day": ["2024-01-31"] * 3,
        "ok": [True, False, True],
    }


def test_typed_numbers_do_not_decide_the_decimal_mark(book):
    with pytest.raises(InputError, match=r"'1,234'.*ambiguous"):
        read(book([["a", "x"], ["1,234", 0.5], ["2,345", 1.5]]))


@pytest.mark.parametrize("cells", [["a", "b", "#REF!", "a"], [1, 2, "#DIV/0!", "#DIV/0!"]])
def test_error_cells_are_not_levels(book, cells):
    path = book([["g", "y"], *([cell, 0.5] for cell in cells)])
    with pytest.raises(InputError, match=f"row 4 has '{cells[2]}'.*`missing`"):
        read(path)
    assert read(path, missing=cells[2])["g"][2] is None


@pytest.mark.parametrize("cell", ["#DIV/0!", "1.5-"])
def test_exported_cells_do_not_turn_numbers_into_levels(tmp_path, cell):
    (tmp_path / "a.csv").write_text(f"x,y\n1,1\n{cell},1\n{cell},1\n2,1\n3,1")
    with pytest.raises(InputError, match=f"line 3 has '{cell}'"):
        read(tmp_path / "a.csv")


def test_a_strict_workbook_is_read(book):
    def strict(xml):
        usual = r"schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006"
        xml = re.sub(usual, r"purl.oclc.org/ooxml/\1", xml)
        xml = xml.replace("<workbook ", '<workbook conformance="strict" ')
        return xml.replace("T08:30:00", "T08:29:59.99999999999795")

    time = datetime.datetime(2024, 1, 31, 8, 30)
    rows = [[*NAMES, "at"], *([*row, time] for row in BODY)]
    assert read(book(rows, "A2:A3 A4:A5", strict, True)) == TABLE | {"at": [str(time)] * 4}


def test_prediction_reads_typed_numbers_after_decimal_commas(book, command, tmp_path):
    (tmp_path / "a.csv").write_text("g;x;y\na;1,5;1,5\nb;2,5;2,5\na;4;4\nb;7;7")
    assert command("fit a.csv --target y --lam 1 --save m.json")[0] == 0
    book([["g", "x"], ["a", 1.234], [_, 2.345]], "A2:A3")
    _code, out, err = command("predict m.json book.xlsx")
    assert list(map(float, out.split()[1:])) == pytest.approx([1.234, 2.345]) and not err
