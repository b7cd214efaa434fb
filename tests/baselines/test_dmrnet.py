"""DMR against the losses that its authors' R package, DMRnet 0.4.0, gives on the same rows."""

import numpy as np
import pytest

from catopt.baselines import dmr
from catopt.datasets import load_adult, make_scope


def test_the_nested_models_are_those_of_dmr():
    train = make_scope(20_500, setting=1, sigma2=6.25, seed=1).split(500)[0]
    theirs = {2: 10.2151, 3: 7.4954, 4: 4.2767, 6: 3.4944, 8: 3.0453, 12: 2.7712, 20: 2.3079}
    for dimension, half_error in theirs.items():
        error = np.mean((dmr(train, dimension=dimension).predict(train.X) - train.y) ** 2)
        assert error / 2 == pytest.approx(half_error, abs=1e-4)


def test_screening_finds_the_small_models_of_dmrnet(data_dir):
    adult = load_adult()
    train = adult.take(np.random.default_rng([1, 1]).permutation(len(adult))[:452])
    for dimension, loss in {2: 0.4372, 3: 0.3865, 4: 0.3781}.items():
        fit = dmr(train, dimension=dimension, screen=True)
        assert fit.solution.loss == pytest.approx(loss, abs=1e-4)
