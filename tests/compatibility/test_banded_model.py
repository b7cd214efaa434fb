"""A saved model with bands must keep opening. Never resave it."""

from pathlib import Path

import pandas as pd
import pytest

import catopt


def test_version_2_with_bands():
    """It was fitted to 1 + 2·(age ≥ 40, or missing) + 4·(size L), with no noise."""
    model = catopt.load_model(Path(__file__).with_name("model_v2_bands.json"))
    rows = pd.DataFrame({"age": [5, 34, 36, None], "size": ["S", "XL", "M", "L"]})
    assert model.predict(rows) == pytest.approx([1, 5, 3, 7])
    assert (model.ordered, model.max_clusters) == ({"size": ["S", "M", "L", "XL"]}, 3)
    assert (model.monotone, model.min_share) == ({"age": "increasing"}, {"age": 0.1})
