import json
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from catopt.cli import main


class Result(NamedTuple):
    code: int
    out: str
    err: str

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def error(self):
        """The one message of a command that refused its input."""
        assert (self.code, self.out) == (2, "")
        (line,) = (line for line in self.err.splitlines() if not line.startswith("note: "))
        assert line.startswith("error: ")
        return line


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in a temporary folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as exit:
            main([*line.split(), *map(str, more)])
        return Result(exit.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def shop(tmp_path):
    """A small table, also saved as shop.csv. Its true clusters are {01234, NA} and {1234, 77}."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "zip": random.choice(["01234", "1234", "77", "NA"], 120),
            "temp": random.normal(size=120).round(3),
            "hr": random.choice([1, 2, 10], 120),
        }
    )
    signal = 4 * frame.zip.isin(["01234", "NA"]) + 2 * (frame.hr == 10) + frame.temp
    frame["y"] = (signal + random.normal(scale=0.3, size=120)).round(3)
    frame.to_csv(tmp_path / "shop.csv", index=False)
    return frame
