import warnings

import numpy as np
import pandas as pd
import pytest

from catopt import CatoptWarning, ClusterLearnRegressor, Problem

X = pd.DataFrame({"town": ["Köln", "KÖLN", "Koln", "Bonn"] * 10, "kind": ["a", "A"] * 20})
Y = np.random.default_rng(0).normal(size=40)


@pytest.mark.parametrize("options", [{}, {"crossed": [("town", "kind")]}])
def test_near_spellings_stay_apart_with_one_note(options):
    with pytest.warns(CatoptWarning, match="case, accents.*'Koln', 'KÖLN', 'Köln'.*'kind'") as said:
        model = ClusterLearnRegressor(**options).fit(X, Y)
    assert len(said) == 1
    assert len(model.solution_.schema.factors[0].levels) == 4


@pytest.mark.parametrize("pair", [("Łódź", "lodz"), ("é", "e\u0301"), ("a", "a "), ("ß", "SS")])
def test_kinds_of_near_spelling(pair):
    with pytest.warns(CatoptWarning, match="differ only in"):
        Problem({"g": pair}, [0, 1])


def test_different_words_get_no_note():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Problem({"g": ["कल", "कुल", "かき", "かぎ", "a-b", "ab"]}, range(6))


@pytest.mark.parametrize("line", ["fit a.csv --target y", "certify a.csv --target y --lam 1"])
def test_the_commands_say_it_once(command, line):
    X.assign(y=Y).to_csv("a.csv", index=False)
    code, _, err = command(line)
    assert code == 0 and err.count("differ only in case") == 1
