"""Models saved by earlier versions must open, and predict what they did. Never resave them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import catopt

HERE = Path(__file__).parent
ROWS = pd.DataFrame(
    {"shop": ["a", "d", "h"], "size": [0.0, 1.0, -2.0], "day": ["mon", None, "tue"]}
)


@pytest.mark.parametrize(
    ("name", "method", "expected"),
    [
        (
            "model_v1_scope_classifier.json",
            "decision_function",
            [-1.409491447, 0.372037091, 0.637809029],
        ),
        ("model_v1_clusterlearn_poisson.json", "predict", [0.152819561, 1.692457999, 1.530608779]),
    ],
)
def test_version_1(name, method, expected):
    model = catopt.load_model(HERE / name)
    np.testing.assert_allclose(getattr(model, method)(ROWS), expected, atol=1e-8)
    assert model.metadata_ == {"target": "y"}
    assert model.tuning_results_.query("chosen")["lam"].item() == model.best_params_["lam"]
