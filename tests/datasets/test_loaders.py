import hashlib
import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from catopt import CatoptWarning, InputError
from catopt.datasets import files, get_dataset, load_amazon, load_bike, load_prudential

HOURS = (
    b"season,yr,mnth,hr,holiday,weekday,workingday,weathersit,temp,atemp,hum,windspeed,cnt\n"
    b"2,1,5,7,0,3,1,2,0.5,0.5,0.4,0.1,300\n"
    b"3,1,8,9,0,4,1,1,0.7,0.6,0.3,0.2,200\n"
)
BIKE_URL = "/" + files.ARCHIVES["bike"]


def zipped(name, content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Stands in for the UCI archive in every test here, so that none can reach the real one."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            local.requests += 1
            self.send_response(200 if self.path in local.pages else 404)
            self.end_headers()
            self.wfile.write(local.pages.get(self.path, b""))

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as local:
        local.pages, local.requests = {}, 0
        monkeypatch.setattr(files, "UCI", f"http://127.0.0.1:{local.server_port}")
        monkeypatch.setenv("CATOPT_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=local.serve_forever, args=(0.005,), daemon=True).start()
        yield local
        local.shutdown()


@pytest.fixture
def own_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("CATOPT_DATA", str(tmp_path))
    monkeypatch.setitem(files.SHA256, "bike/hour.csv", hashlib.sha256(HOURS).hexdigest())
    return tmp_path


def test_a_download_is_cached_and_a_damaged_cache_is_replaced(server, own_folder):
    server.pages[BIKE_URL] = zipped("hour.csv", HOURS)
    assert load_bike().y.tolist() == [300, 200]
    assert list(load_bike(["hr", "temp"]).X) == ["hr", "temp"]
    assert server.requests == 1
    (own_folder / "cache/bike/hour.csv").write_bytes(HOURS[:-3])
    assert load_bike().y.tolist() == [300, 200]
    assert server.requests == 2


@pytest.mark.parametrize(
    ("page", "message"),
    [
        (None, "404"),
        (b"<html>Down for maintenance</html>", "not a zip file"),
        (zipped("day.csv", HOURS), "does not hold 'hour.csv'"),
        (zipped("hour.csv", HOURS + b"\n"), "does not match its checksum"),
    ],
    ids=["absent", "not a zip", "wrong member", "wrong content"],
)
def test_a_bad_download_is_refused_and_not_kept(server, own_folder, page, message):
    if page:
        server.pages[BIKE_URL] = page
    with pytest.raises(InputError, match=f"{message}.*CATOPT_DATA"):
        load_bike()
    assert not any(path.is_file() for path in own_folder.rglob("*"))


def test_the_users_copy_is_preferred_and_a_changed_one_is_flagged(server, own_folder):
    (own_folder / "bike").mkdir()
    (own_folder / "bike/hour.csv").write_bytes(HOURS.replace(b"300", b"301"))
    with pytest.warns(CatoptWarning, match="differs from the published"):
        assert load_bike().y.tolist() == [301, 200]
    assert server.requests == 0


def test_kaggle_data_is_never_downloaded(server, own_folder):
    with pytest.raises(InputError, match=r"amazon/train\.csv.*CATOPT_DATA"):
        load_amazon()
    (own_folder / "amazon").mkdir()
    (own_folder / "amazon/train.csv").write_text("id,RESOURCE\n1,2\n")
    with pytest.raises(InputError, match="no column 'ACTION'"):
        load_amazon()
    assert server.requests == 0


_ADULT_ROW = "30, Private, 1, 9th, 5, Divorced, Sales, Wife, White, Male, 0, 0, 40, Peru, >50K\n"


@pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("|only a comment\n", "no complete row"),
        (_ADULT_ROW + "7, " + _ADULT_ROW, "Expected 15 fields"),
        (_ADULT_ROW.replace("30", "age"), "'age'"),
    ],
)
def test_a_damaged_part_of_adult_is_named(own_folder, text, message):
    (own_folder / "adult").mkdir()
    (own_folder / "adult/adult.data").write_text(_ADULT_ROW)
    (own_folder / "adult/adult.test").write_text(text)
    with pytest.raises(InputError, match=f"adult.test.*{message}"):
        get_dataset("adult")


def test_the_whole_prudential_file_loses_its_identifier_and_incomplete_columns(own_folder):
    numeric = dict.fromkeys(["Product_Info_4", "Ins_Age", "Ht", "Wt", "BMI"], 0.5)
    columns = {"Id": [1, 2], "Family_Hist_1": [2, 3], "Family_Hist_2": [0.3, None]}
    table = pd.DataFrame({**columns, **numeric, "Medical_Keyword_1": 0, "Response": [4, 5]})
    (own_folder / "prudential").mkdir()
    table.to_csv(own_folder / "prudential/train.csv", index=False)
    data = load_prudential(keywords=False)
    assert data.categorical == ["Family_Hist_1"] and data.y.tolist() == [0, 1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "arguments", "shape", "factors", "levels", "total"),
    [
        ("bike", {}, (17_379, 12), 8, 57, 3_292_679),
        ("adult", {}, (45_222, 10), 8, 98, 11_208),
        ("split_levels", {"m": 2}, (45_222, 10), 8, 196, 11_208),
        ("flare", {}, (1_389, 10), 10, 32, 363),
        ("amazon", {}, (32_769, 9), 9, 15_626, 30_872),
    ],
)
def test_real_data_has_its_published_size(
    data_dir, server, name, arguments, shape, factors, levels, total
):
    data = get_dataset(name, **arguments)
    assert (data.X.shape, len(data.categorical), data.y.sum()) == (shape, factors, total)
    assert data.X[data.categorical].nunique().sum() == levels


def test_the_papers_subsets_of_the_kaggle_data(data_dir):
    amazon = load_amazon(balanced=True)
    assert (len(amazon), amazon.y.mean()) == (3794, 0.5)
    assert len(load_prudential().categorical) == 108
    assert len(load_prudential(keywords=False).categorical) == 60
