"""How far two partitions of the same levels agree."""

import numpy as np
from numpy.typing import NDArray

from catopt.model.families import Mask, Vector

Labels = NDArray[np.intp]


def _cells(first: Labels, second: Labels) -> tuple[Labels, Labels]:
    """Each level's cell in the table of one partition against the other, and a level of each."""
    _, examples, cells = np.unique(
        first * (second.max() + 1) + second, return_index=True, return_inverse=True
    )
    return cells, examples


def adjusted_rand(first: Labels, second: Labels) -> float:
    """Hubert and Arabie's index: 1 for equal partitions, and about 0 for unrelated ones."""

    def pairs(labels: Labels) -> float:
        counts = np.bincount(labels).astype(np.float64)
        return float(counts @ (counts - 1)) / 2

    both, one, other = pairs(_cells(first, second)[0]), pairs(first), pairs(second)
    if both == one == other:
        return 1.0
    by_chance = one * other / pairs(0 * first)
    return (both - by_chance) / ((one + other) / 2 - by_chance)


def moved(first: Labels, second: Labels, weights: Vector) -> Mask:
    """The fewest levels that must change cluster to turn one partition into the other.

    Among equally few, they are the lightest.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    cells, examples = _cells(first, second)
    overlaps = np.bincount(cells, 1 + weights / (2 * weights.sum()))
    n_rows, most = first.max() + 1, overlaps.max() + 1
    table = sparse.coo_array((most - overlaps, (first[examples], second[examples])))
    # Each cluster also has a partner of its own, which stands for none.
    table = sparse.hstack([table, most * sparse.eye_array(n_rows)], format="csr")
    table.indices, table.indptr = table.indices.astype(np.int32), table.indptr.astype(np.int32)
    return min_weight_full_bipartite_matching(table)[1][first] != second
