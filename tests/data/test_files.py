import bz2
import csv
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from catopt.data.files import csv_text, open_table, read_table, sources
from catopt.errors import CatoptWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::catopt.errors.CatoptWarning")

CLEAN = """town,postcode,country,temp,y
Zürich,01234,NA,0.25,1250.5
Málaga,1234,ES,-1.5,11
Zürich,90210,None,2.125,9.25
Évry,01234,,3.5,12.75
"""
EXPECTED = {
    "town": ["Zürich", "Málaga", "Zürich", "Évry"],
    "postcode": ["01234", "1234", "90210", "01234"],
    "country": ["NA", "ES", "None", None],
    "temp": [0.25, -1.5, 2.125, 3.5],
    "y": [1250.5, 11, 9.25, 12.75],
}
ROWS = [line.split(",") for line in CLEAN.splitlines()]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def contents(frame):
    return {name: [None if pd.isna(v) else v for v in frame[name]] for name in frame}


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return contents(read_table(path, *arguments, **options))

    return read


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def workbook(change=None, **sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if change:
        change(sheet)
    book.save(buffer)
    return buffer.getvalue()


TYPED = [list(EXPECTED), *map(list, zip(*EXPECTED.values(), strict=True))]
SAVED_AS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed": CLEAN.replace("ü", "u\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "decimal commas": GERMAN,
    "grouped, decimal commas": GERMAN.replace("1250", "1.250"),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in row) for row in ROWS
    ),
    "sep line": "sep=;\n" + GERMAN,
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces round quotes": "\n".join(" , ".join(f'"{cell}"' for cell in row) for row in ROWS),
    "aligned": "\n".join("".join(f"{cell or chr(34) * 2:>10}" for cell in row) for row in ROWS),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,,\n"),
    "title": "Sales report, 2024\n\n" + CLEAN,
    "padded title": "Sales report,,,,\nExported:,2024-01-01,,,\n,,,,\n" + CLEAN,
    "title, semicolons": "Sales report, 2024\n" + GERMAN,
    "comments": "# one, two, three, four, five\n# six\n" + CLEAN,
    "footer": CLEAN + "\nSource: our shop\nAll rights reserved\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in the header": CLEAN.replace("\n", ",\n", 1),
    "trailing delimiters below it": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "pandas index": "".join(f"{n or ''},{','.join(row)}\n" for n, row in enumerate(ROWS)),
    "R row names": "".join(f"{f'{n},' * bool(n)}{','.join(row)}\n" for n, row in enumerate(ROWS)),
    "dressed numbers": CLEAN.replace("1250.5", '"$1,250.50"')
    .replace("-1.5", "(1.5)")
    .replace("0.25", "25%"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(table=CLEAN),
    "parquet": pd.DataFrame(EXPECTED, index=[5, 3, 2, 9]).to_parquet(),
    "parquet categories": pd.DataFrame(EXPECTED).astype({"town": "category"}).to_parquet(),
    "xlsx": workbook(data=TYPED),
    "xlsx text": workbook(data=ROWS),
    "xlsx title and margin": workbook(
        notes=[["Read me"]], data=[["Sales"], [], *([None, *row] for row in TYPED)]
    ),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_clean_result(read, form):
    assert read(SAVED_AS[form]) == EXPECTED


@pytest.mark.parametrize("form", ["clean", "decimal commas", "aligned", "xlsx"])
def test_a_file_without_a_header_loses_no_row(read, form):
    content = SAVED_AS[form]
    headless = workbook(data=TYPED[1:]) if form == "xlsx" else content.partition("\n")[2]
    with pytest.warns(CatoptWarning, match="no header"):
        assert read(headless) == dict(zip("01234", EXPECTED.values(), strict=True))
    assert read(headless, names=list(EXPECTED)) == EXPECTED


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a,b\nx,u\ny,v\nx,v", {}, {"a": list("xyx"), "b": list("uvv")}),
        ("x,u\ny,u\nx,v", {}, {"0": list("xyx"), "1": list("uuv")}),
        ("a,b\na,b\nx,y", {"header": True}, {"a": list("ax"), "b": list("by")}),
        ("x,y\nx,y\ny,n\nx,n", {"columns": ["x", "y"]}, {"x": list("xyx"), "y": list("ynn")}),
        ("a,b\nx,1", {}, {"a": ["x"], "b": [1]}),
        ("x,1", {}, {"0": ["x"], "1": [1]}),
        ("0,1,y\n5,6,7\n8,9,1", {}, {"0": [5, 8], "1": [6, 9], "y": [7, 1]}),
        ("0,1,2\n.5,.6,.7\n.8,.9,1", {}, {"0": [0.5, 0.8], "1": [0.6, 0.9], "2": [0.7, 1]}),
        ("0,1\n1,1\n2,0", {}, {"0": [0, 1, 2], "1": [1, 1, 0]}),
        ("x,,\ny,1,2\nx,3,4", {}, {"0": list("xyx"), "1": [None, 1, 3], "2": [None, 2, 4]}),
        ("Sales,2024\na,y\nx,1\nz,2\nx,3", {"columns": ["y"]}, {"y": [1, 2, 3]}),
        ("Sales,report\na,y\nx,1\nz,2", {"columns": ["y"]}, {"y": [1, 2]}),
        ("0,1,y\n5,6,no\n8,9,yes", {"columns": ["y"]}, {"y": ["no", "yes"]}),
        ("a,2019\nx,1\nz,2", {"columns": ["a", "2019"]}, {"a": ["x", "z"], "2019": [1, 2]}),
        ("city\nNew York\nSan Jose", {"columns": ["city"]}, {"city": ["New York", "San Jose"]}),
        ('a\nx\n""\ny', {}, {"a": ["x", None, "y"]}),
        ('a,y\n"two\nlines",1\n5" nail,2', {}, {"a": ["two\nlines", '5" nail'], "y": [1, 2]}),
        ("a y\nx 1,5\nz 2,5", {}, {"a": ["x", "z"], "y": [1.5, 2.5]}),
        ("a;y\nx;1,234\nz;2,500", {}, {"a": ["x", "z"], "y": [1.234, 2.5]}),
        ("a;y\n0,5;1.234\n1;2.500", {}, {"a": [0.5, 1], "y": [1234, 2500]}),
        ('a,y\nx,"1,234"', {"decimal": "."}, {"a": ["x"], "y": [1234]}),
        ('a,y\nx,"1,234"', {"decimal": ","}, {"a": ["x"], "y": [1.234]}),
        ("a,y\nx,1\nz,NA\n?,2", {}, {"a": ["x", "z", "?"], "y": [1, None, 2]}),
        ("a,y\n?,1\nz,-99", {"missing": ["?", "-99"]}, {"a": [None, "z"], "y": [1, None]}),
        ("a,y\n3,1\n3.0,1\nNA,1", {"categorical": "a"}, {"a": [3, 3, None], "y": [1, 1, 1]}),
        ("a,y\n1.1,1\n1.10,2", {"categorical": "a"}, {"a": ["1.1", "1.10"], "y": [1, 2]}),
        ("a,y\n1,1\n2,1\n3+,1\n3+,1", {"columns": ["a"]}, {"a": ["1", "2", "3+", "3+"]}),
        ("a,y\nTRUE,1\nfalse,2", {}, {"a": [True, False], "y": [1, 2]}),
        (f"a,y\n{2**62 + 1},1", {"categorical": "all"}, {"a": [2**62 + 1], "y": [1]}),
        ("a,y\nx,1\nTotal,1", {"skip_footer": 1}, {"a": ["x"], "y": [1]}),
        ("a,a,y\n1,oops,2", {"columns": [-1]}, {"y": [2]}),
        ("a,y\nŁódź,1".encode("cp1250"), {"encoding": "cp1250"}, {"a": ["Łódź"], "y": [1]}),
    ],
)
def test_small_files(read, text, options, expected):
    assert read(text, **options) == expected


def test_workbook_formats_and_sheets(read):
    def pad(sheet):
        sheet["A2"].number_format = "00000"

    day = pd.Timestamp("2024-01-31")
    book = workbook(pad, other=[["p", "q"], [1, 2]], data=[["code", "day"], [1234, day]])
    expected = {"code": ["01234"], "day": ["2024-01-31"]}
    assert read(book, sheet="data") == read(book, ["code", "day"]) == expected
    assert read(pd.DataFrame({"code": ["01234"], "day": [day]}).to_parquet()) == expected
    with pytest.raises(InputError, match="did you mean 'data'"):
        read(book, sheet="date")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("2.125", "oops"), {}, "'temp'.*line 4 has 'oops'"),
        ("Title\n\n" + CLEAN.replace("\n", "\n\n").replace("2.125", "x"), {}, "line 9 has 'x'"),
        ('a,y\n"p\nq",1\nr,2\ns,x', {}, "line 5 has 'x'"),
        (workbook(data=[["a", "y"], [1, 1], [2, 2], [3, "#DIV/0!"]]), {}, "row 4 has '#DIV/0!'"),
        ("a,y\n" + "".join(f"{i}.5,1\nlow,1\nlow,1\n" for i in range(30)), {}, "line 3 has 'low'"),
        (CLEAN, {"columns": ["tmep"]}, "did you mean 'temp'"),
        (CLEAN.replace("Málaga", "Málaga, Spain"), {}, "line 3 has 6 cell"),
        (CLEAN[:-12], {}, "line 5 has 2 cell"),
        ("x,1\ny,2,3\nz,4,5\nx,6,7", {}, "line 1 has 2 cell"),
        (CLEAN.replace("country,", ""), {}, "line 2 has 5 cell"),
        (CLEAN.replace(",11", ',"11'), {}, "line 3 has a quote"),
        (CLEAN + "Total,,,4.375,1283.5", {}, "line 6 looks like a row of totals"),
        ('a,y\nx,"1,234"', {}, "'1,234'.*line 2.*`decimal`"),
        (CLEAN.replace("temp", "y"), {}, "duplicate column names: 'y'"),
        (CLEAN.encode() + b"\xe9,1,x,1,1", {}, "line 6 is not UTF-8"),
        (b"a,y\n\x81,1", {}, "line 2 .*`encoding`"),
        (b"a,y\n\xe9,1", {"encoding": "klingon"}, "unknown encoding"),
        (CLEAN, {"names": ["a"]}, "5 columns, but `names` has 1"),
        (CLEAN, {"delimiter": "::"}, "one character"),
        (CLEAN, {"skip_rows": 10**12}, "empty"),
        ("", {}, "empty"),
        ("a,y\n", {}, "no rows"),
        ('[{"a": 1}]', {}, "JSON"),
        (bytes(range(128)), {}, "not text"),
        (b"\xd0\xcf\x11\xe0" + bytes(20), {}, "save it as xlsx"),
        (zipped(a=CLEAN, b=CLEAN), {}, "archive of 2 files"),
        (zipped(**{"[Content_Types].xml": "?"}), {}, "not an xlsx"),
        *((SAVED_AS[form][:-20], {}, "truncated") for form in ("gzip", "parquet", "xlsx")),
        (pd.DataFrame({"a": [[1]]}).to_parquet(), {}, "'a' holds list"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_absent_and_oversized_files(read, tmp_path, monkeypatch):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="cannot read"):
            read_table(path)
    monkeypatch.setattr(sources, "MAX_FILE_BYTES", 1000)
    for content in (CLEAN * 50, gzip.compress(CLEAN.encode() * 50)):
        with pytest.raises(InputError, match="limit of 1,000 bytes"):
            read(content)


@settings(max_examples=50)
@given(
    st.lists(
        st.tuples(
            st.text("ab ,;|\t\"'\né#", max_size=5).map("x{}x".format),
            st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
)
def test_what_the_csv_module_writes_reads_back_exactly(tmp_path_factory, rows, delimiter, quoting):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([("name", "y"), *rows])
    names, values = map(list, zip(*rows, strict=True))
    assert contents(read_table(path, ["name", "y"])) == {"name": names, "y": values}


@settings(max_examples=100)
@given(st.lists(st.sampled_from([*'a1,,;\t "\n\n\n.-%#', "NA", "é", "1,5", "Total"]), max_size=30))
def test_any_text_gives_a_table_or_an_input_error(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_text("".join(pieces), encoding="utf-8")
    try:
        frame = read_table(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert len(frame) <= pieces.count("\n") + 1


@pytest.mark.parametrize(
    ("name", "shape", "n_factors"),
    [
        ("adult/adult.data", (32561, 15), 9),
        ("adult/adult.test", (16281, 15), 9),
        ("flare/flare.data1", (323, 13), 3),
        ("flare/flare.data2", (1066, 13), 3),
        ("amazon/train.csv", (32769, 10), 0),
        ("bike/hour.csv", (17379, 17), 1),
        ("prudential/prudential_subset.csv.gz", (5344, 114), 1),
    ],
)
def test_the_raw_data_sets(data_dir, name, shape, n_factors):
    frame = read_table(data_dir / name)
    assert frame.shape == shape
    assert frame.select_dtypes("category").shape[1] == n_factors


def test_unusual_numbers_are_pointed_out(read):
    with pytest.warns(CatoptWarning, match="'a' as numbers, such as '10%' as 0.1"):
        read("a,y\n10%,1\n20%,2")


def test_a_clean_file_needs_no_guess(tmp_path):
    (tmp_path / "clean.csv").write_text(CLEAN, encoding="utf-8")
    assert open_table(tmp_path / "clean.csv").notes == []
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read_table(tmp_path / "clean.csv")


def test_written_text_is_never_a_formula():
    cells = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\tx", "a\r=1", "-1.5", "plain", None]
    frame = pd.DataFrame({"=name": pd.Categorical(cells), "x": np.full(len(cells), -1.5)})
    header, *rows = csv.reader(io.StringIO(csv_text(frame), newline=""))
    assert header == ["'=name", "x"]
    assert [row[0] for row in rows] == [f"'{cell}" for cell in cells[:6]] + cells[6:9] + [""]
    assert {row[1] for row in rows} == {"-1.5"}
