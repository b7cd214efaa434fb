"""The library's records are those of its rows."""

import numpy as np
import pytest

import catopt
from catopt import datasets
from catopt.datasets import library

SIMULATED = {"clusterlearn", "scope", "scope_univariate", "cap_grouping"}
pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")


@pytest.mark.parametrize("instance", datasets.instances(), ids=lambda own: own.name)
def test_the_best_known_solution_has_the_recorded_objective(instance, request):
    if instance.definition.source not in SIMULATED:
        request.getfixturevalue("data_dir")
    best = instance.solution()
    assert best.objective == pytest.approx(instance.objective, rel=1e-9)
    assert (best.layout.size, best.family) == (instance.n_coefficients, instance.family)
    is_closed = instance.lower_bound >= instance.objective * (1 - 1e-8)
    assert instance.lower_bound <= instance.objective
    assert is_closed == (instance.difficulty != "open")


@pytest.mark.parametrize("name", ["tiny-0", "small-capped-0", "paper-5x15-1", "correlated-0"])
def test_a_closed_record_is_proved_again(name):
    instance = datasets.get_instance(name)
    found = catopt.certify(instance.problem(), instance.penalty, gap=0)
    assert found.lower_bound == pytest.approx(instance.lower_bound, rel=1e-8)


def test_instances_go_by_name_seed_pattern_and_difficulty():
    assert 45 <= len(datasets.instances()) <= 60
    assert datasets.get_instance("small", 2) is datasets.get_instance("small-2")
    assert [own.name for own in datasets.instances(["bike", "tiny-*"])] == [
        "tiny-0",
        "tiny-1",
        "bike",
    ]
    assert all(datasets.instances(word) for word in library.DIFFICULTIES)
    with pytest.raises(catopt.InputError, match="did you mean 'tiny-"):
        datasets.get_instance("tiny", 7)
    with pytest.raises(catopt.InputError, match=r"'tiny' stands for 'tiny-0'.*: name one"):
        datasets.get_instance("tiny")


def test_other_rows_are_refused(monkeypatch):
    monkeypatch.setattr("catopt.datasets.fusion.generator", lambda seed: np.random.default_rng(9))
    with pytest.raises(catopt.InputError, match="not those that its records are for"):
        datasets.get_instance("tiny-0").problem()
