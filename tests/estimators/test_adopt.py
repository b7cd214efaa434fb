import numpy as np
import pytest

import catopt
from catopt import datasets

DATA = datasets.make_clusterlearn(70, 3, 3, 2, 3, 1.0, 0.2, 0)


def poorly_fitted(X=DATA.X, y=DATA.y, lam=0.004):
    return catopt.ClusterLearnRegressor(lam=lam, lam0=0.02, algorithm="paper").fit(X, y)


def test_the_adopted_solution_is_the_model(tmp_path):
    model = poorly_fitted()
    before, certificate = model.solution_.objective, model.certify(gap=0)
    assert model.solution_.objective == before > certificate.upper_bound
    model.save(tmp_path / "old.json")
    model.adopt(certificate).save(tmp_path / "new.json")
    old, new = (catopt.load_model(tmp_path / name) for name in ("old.json", "new.json"))
    for adopted in (model, new, old.adopt(certificate)):
        assert np.array_equal(adopted.predict(DATA.X), certificate.solution.predict(DATA.X))
        assert adopted.intercept_ == certificate.solution.intercept
        assert adopted.table().equals(certificate.solution.table())
    assert model.certify(gap=0).heuristic_objective == pytest.approx(certificate.upper_bound)


def test_a_certificate_of_another_problem_is_refused():
    model = poorly_fitted()
    others = {
        "expected a Certificate": model.solution_,
        "not for L0Fusion": poorly_fitted(lam=0.1).certify(),
        "not for the rows": poorly_fitted(y=-DATA.y).certify(method="bound"),
        "and columns": poorly_fitted(DATA.X.iloc[:, :2]).certify(method="bound"),
    }
    for message, other in others.items():
        with pytest.raises(catopt.InputError, match=message):
            model.adopt(other)
