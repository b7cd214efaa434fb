"""Which points of a grid start from which, against a search of all earlier points."""

import numpy as np
import pytest

from catopt.kernels.neighbours import earlier_neighbours


@pytest.mark.parametrize("seed", range(10))
def test_each_point_gets_the_closest_of_its_own_lam_and_of_another(seed):
    places = np.random.default_rng(seed).integers(0, 4, (40, 1 + seed % 3)).astype(float)
    for own, found in enumerate(earlier_neighbours(places)):
        ranked = sorted(range(own), key=lambda k: (np.abs(places[k] - places[own]).sum(), -k))
        firsts = {}
        for other in ranked:
            firsts.setdefault(places[other, 0] == places[own, 0], other)
        assert found == list(firsts.values())
