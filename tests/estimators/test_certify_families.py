"""`certify` and `adopt` on classifiers, and on regressors of the other families."""

import numpy as np
import pytest

import catopt
from tests.family_cases import draw
from tests.glm_oracles import glm_brute_force


def labelled():
    X, y, weights, offset = draw("binomial", n=200)
    return X, np.where(y > 0.5, "stayed", "left"), weights, offset


@pytest.mark.parametrize("kind", [catopt.ClusterLearnClassifier, catopt.ScopeClassifier])
def test_a_classifier_with_text_labels_is_certified_saved_and_verified(kind, tmp_path):
    X, y, weights, offset = labelled()
    model = kind(lam=0.02, **({"lam0": 0} if "lam0" in kind().get_params() else {"gamma": 100}))
    model.fit(X, y, weights, offset=offset).save(tmp_path / "model.json")
    model.certify(method="bound").save(tmp_path / "certificate.json")
    certificate = catopt.Certificate.load(tmp_path / "certificate.json")
    assert certificate.solution.classes == ("left", "stayed")
    assert 0.8 * certificate.upper_bound < certificate.lower_bound <= model.solution_.objective
    problem = catopt.Problem(X, y, None, "binomial", weights, offset)
    assert catopt.verify(tmp_path / "certificate.json", problem).complete

    loaded = catopt.load_model(tmp_path / "model.json")
    again = loaded.certify(X, y, weights, offset, method="bound")
    assert again.lower_bound == pytest.approx(certificate.lower_bound)
    chances = certificate.solution.predict(X, offset=offset)
    for adopted in (model.adopt(certificate), loaded.adopt(certificate)):
        np.testing.assert_allclose(adopted.predict_proba(X, offset)[:, 1], chances)
        assert (
            adopted.predict(X, offset).tolist()
            == np.where(chances > 0.5, "stayed", "left").tolist()
        )


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "tweedie(1.1)"])
def test_a_regressor_adopts_the_optimum_of_its_family(family):
    X, y, weights, offset = draw(family, n=120)
    X, shapes = X[["shop", "size"]], {"ordered": {"shop": list("abcdef")}}
    model = catopt.ClusterLearnRegressor(0.01, 0, 1e-3, family=family, **shapes)
    certificate = model.fit(X, y, weights, offset=offset).certify(gap=1e-7)
    problem = catopt.Problem(X, y, None, family, weights, offset, **shapes)
    optimum = glm_brute_force(problem, model.penalty_)[0]
    assert (certificate.status, certificate.big_m) == ("optimal", None)
    assert certificate.lower_bound <= optimum * (1 + 1e-9)
    assert model.adopt(certificate).solution_.objective == pytest.approx(optimum, rel=1e-7)
    assert catopt.verify(certificate, problem).complete


def test_other_labels_weights_or_offsets_are_refused():
    X, y, weights, offset = labelled()
    model, other = (catopt.ClusterLearnClassifier(0.02, 0) for _ in range(2))
    model.fit(X, y, weights, offset=offset)
    renamed = np.where(y == "left", "no", "yes")
    for rows in [(renamed, weights, offset), (y, None, offset), (y, weights, offset + 1)]:
        with pytest.raises(catopt.InputError, match="not the rows"):
            model.certify(X, *rows)
    with pytest.raises(catopt.InputError, match="not for the rows"):
        model.adopt(other.fit(X, renamed, weights, offset=offset).certify(time_limit=0))


def test_a_separated_model_knows_its_own_rows():
    X, y = [["a"], ["b"], ["c"]] * 5, ["no", "no", "yes"] * 5
    with pytest.warns(catopt.CatoptWarning, match="separated"):
        model = catopt.ClusterLearnClassifier(0.01, 0, 0).fit(X, y)
    certificate = model.certify(X, y)
    assert certificate.lower_bound <= 0.02 <= certificate.upper_bound
    assert any("separated" in note for note in certificate.notes)
