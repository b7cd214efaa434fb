import itertools

import numpy as np
import pandas as pd
import pytest

from catopt import InputError, Problem
from catopt.cap import CAP, hierarchy_groups, interaction_groups, lam_grid, solve_path, tree_groups


def test_a_group_is_a_node_with_its_descendants():
    assert tree_groups([-1, 0, 0, 1]) == {0: [0, 1, 2, 3], 1: [1, 3], 2: [2], 3: [3]}
    assert tree_groups([1, None], ["leaf", "root"]) == {"leaf": ["leaf"], "root": ["leaf", "root"]}
    diamond = hierarchy_groups({"b": "a", "c": "a", "d": ["b", "c"]}, columns=["e"])
    assert diamond == {"e": ["e"], "a": [*"abcd"], "b": [*"bd"], "c": [*"cd"], "d": ["d"]}
    orders = interaction_groups({"ab": [*"ab"], "abc": [*"abc"]})
    assert (orders["a"], orders["c"], orders["ab"]) == (
        ["a", "ab", "abc"],
        ["c", "abc"],
        ["ab", "abc"],
    )


def test_bad_hierarchies_are_named():
    with pytest.raises(InputError, match="cycle: 'b' → 'a' → 'b'"):
        hierarchy_groups({"a": "b", "b": "a"})
    with pytest.raises(InputError, match="cycle"):
        tree_groups([0])
    with pytest.raises(InputError, match="no node's position"):
        tree_groups([-1, 7])


@pytest.mark.parametrize(
    ("family", "norm"),
    [("gaussian", norm) for norm in (1, 1.5, 2, 4, np.inf)] + [("binomial", 2)],
)
def test_no_child_enters_before_its_parents_unless_the_norm_is_one(family, norm):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(150, 4)), columns=[*"abcd"])
    parents = {a + b: [a, b] for a, b in itertools.combinations(X, 2)}
    X = X.assign(**{name: X[a] * X[b] for name, (a, b) in parents.items()})
    y = 3 * X["ab"] + X["c"] + rng.normal(size=150)  # the strongest effect has no main effects
    problem = Problem(X, y if family == "gaussian" else y > 0, family=family)
    grid = lam_grid(problem, CAP(1, interaction_groups(parents), norm), 15, 0.01)
    used = pd.DataFrame([fit.coef for fit in solve_path(problem, grid)]) != 0
    early = sum((used[child] & ~used[above].all(axis=1)).sum() for child, above in parents.items())
    assert (early > 0) == (norm == 1)
    assert len(used.drop_duplicates()) > 3
