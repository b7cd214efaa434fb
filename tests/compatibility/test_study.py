"""A study stored in format version 1 must stay readable. Never regenerate the sample."""

import shutil
from pathlib import Path

import pytest

from catopt.errors import InputError
from catopt.harness import Results

SAMPLE = Path(__file__).parent / "study-v1"


def test_a_stored_study_opens():
    results = Results(SAMPLE)
    row = results.table.iloc[0]
    assert (row["method"], row["outcome"], row["status"]) == ("certify", "ok", "optimal")
    assert row["objective"] == pytest.approx(0.446111469)
    assert results.solution(row["run"]).objective == row["objective"]
    assert "| certify | 1 | 0.446111 |" in results.to_markdown()


@pytest.mark.parametrize("pattern", ["study.json", "runs/*.json"])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "upgrade catopt"),
        (lambda text: text.replace('"key"', '"yek"'), "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_a_clear_error(tmp_path, pattern, damage, message):
    [path] = shutil.copytree(SAMPLE, tmp_path / "copy").glob(pattern)
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=message):
        Results(tmp_path / "copy")
