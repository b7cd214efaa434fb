import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold

import catopt
from catopt import InputError
from tests.estimators.samples import ESTIMATORS, draw, draw_for, fixed


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_json_and_pickle_keep_the_model(kind, tmp_path):
    X, y = draw_for(kind, n=150)
    X.loc[::9, "day"] = None
    options = {"unpenalized": ("size",), "baseline": {"day": "mon"}, "algorithm": "descent"}
    model = kind(n_lams=4, cv=2, **options).fit(X, y)
    model.save(tmp_path / "model.json", metadata={"target": "y"})
    loaded = catopt.load_model(tmp_path / "model.json")
    assert loaded.metadata_ == {"target": "y"}
    for copy in (loaded, pickle.loads(pickle.dumps(model))):
        assert type(copy) is kind and copy.get_params() == model.get_params()
        assert copy.best_params_ == model.best_params_
        np.testing.assert_array_equal(copy.predict(X), model.predict(X))
        np.testing.assert_array_equal(copy.transform(X), model.transform(X))
        pd.testing.assert_frame_equal(copy.tuning_results_, model.tuning_results_)


def test_a_pickle_holds_no_rows_and_leaves_the_original_whole():
    small, large = (fixed(catopt.ScopeRegressor).fit(*draw(n=n)) for n in (100, 5000))
    assert len(pickle.dumps(large)) < 1.2 * len(pickle.dumps(small))
    assert large._problem.n_rows == 5000


def test_parameters_that_json_lacks(tmp_path):
    X, y = draw()
    options = {"cv": KFold(3), "categorical": np.array([0, 2]), "baseline": {0: "a"}}
    model = catopt.ScopeRegressor(np.array([0.1, 0.01]), **options).fit(X.to_numpy(), y)
    model.save(tmp_path / "model.json")
    loaded = catopt.load_model(tmp_path / "model.json")
    assert (loaded.cv, loaded.lam, loaded.baseline) == (5, [0.1, 0.01], {0: "a"})
    np.testing.assert_array_equal(loaded.predict(X.to_numpy()), model.predict(X.to_numpy()))


def test_a_failed_save_keeps_the_old_file(tmp_path):
    path = tmp_path / "model.json"
    path.write_text("old")
    with pytest.raises(NotFittedError):
        catopt.ScopeRegressor().save(path)
    with pytest.raises(InputError, match="metadata"):
        fixed(catopt.ScopeRegressor).fit(*draw()).save(path, {"when": object()})
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "upgrade catopt"),
        ({"estimator": "load_model"}, "unknown estimator"),
        ({"estimator": "ScopeClassifier"}, "do not suit"),
        ({"model": {}}, "damaged"),
        ({"parameters": []}, "damaged"),
    ],
)
def test_a_damaged_file_is_named(change, message, tmp_path):
    path = tmp_path / "model.json"
    fixed(catopt.ScopeRegressor).fit(*draw()).save(path)
    path.write_text(json.dumps({**json.loads(path.read_text()), **change}))
    with pytest.raises(InputError, match=message):
        catopt.load_model(path)
