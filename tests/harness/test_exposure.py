"""Studies on files with an exposure."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_tweedie_deviance

from tests.harness.studies import DATA, metrics_of

FREE = {"lam": 0.0, "lam0": 0.0}


@pytest.mark.parametrize(("family", "power"), [("poisson", 1), ("tweedie", 1.5)])
@pytest.mark.parametrize("method", [{"type": "solve"}, {"type": "ClusterLearnRegressor", **FREE}])
def test_test_rows_are_scored_at_their_own_exposure(tmp_path, family, power, method):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"zone": rng.choice(list("abc"), 300), "years": rng.uniform(0.1, 3, 300)})
    rows["claims"] = rng.poisson(rows["years"] * rows["zone"].map({"a": 1, "b": 2, "c": 4}))
    rows.to_csv(tmp_path / "rows.csv", index=False)
    file = {"file": tmp_path / "rows.csv", "target": "claims", "exposure": "years"}
    found = metrics_of(dict.fromkeys(DATA) | file | {"family": family, "n": 200}, FREE, method)

    shuffled = rows.iloc[np.random.default_rng([0, 1]).permutation(len(rows))]
    sums, test = shuffled[:200].groupby("zone").sum(), shuffled[200:]
    rate = test["zone"].map(sums["claims"] / sums["years"])
    if family == "poisson":
        expected = mean_tweedie_deviance(test["claims"], rate * test["years"], power=power)
    else:
        observed = test["claims"] / test["years"]
        expected = mean_tweedie_deviance(observed, rate, sample_weight=test["years"], power=power)
    assert found["test_deviance"] == pytest.approx(expected, rel=1e-4)
