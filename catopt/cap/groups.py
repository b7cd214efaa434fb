"""A penalty's groups, as positions in the flat coefficients of a problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from catopt.data import frames
from catopt.data.schema import Schema
from catopt.errors import InputError
from catopt.model.families import Vector
from catopt.model.layout import Layout

Indices = NDArray[np.int64]


class Groups:
    """Groups that are linked by shared columns form a block, and are sorted by block and size.

    Attributes
    ----------
    starts, members : ndarray
        Group k holds the coefficients members[starts[k]:starts[k + 1]].
    norms, weights : ndarray
        Per group. Groups of weight zero are left out.
    owners, portions : ndarray
        Per member: its group, and that group's portion of the weight on it.
    block_groups : ndarray
        Block b holds the groups block_groups[b]:block_groups[b + 1].
    block_starts, block_members : ndarray
        The coefficients of each block, and last of `free`.
    free : ndarray
        The coefficients that are in no group.
    units : ndarray
        A coefficient is its unit times the number that the penalty sees. The unit is zero for a
        baseline level or a constant column.
    """

    def __init__(
        self,
        schema: Schema,
        layout: Layout,
        groups: Any,
        norm: Any,
        group_weights: Any,
        standardize: bool | str,
        is_active: bool,
    ) -> None:
        self.size, self.units = layout.size, _units(layout, standardize)
        table = _membership(schema, groups)[:, layout.term_of]
        table.data &= layout.penalized[layout.term_of[table.indices]]
        table.eliminate_zeros()
        sizes = np.diff(table.indptr)
        norms = _spread("norm", norm, len(sizes))
        if group_weights == "sqrt":
            weights = np.sqrt(table @ (self.units > 0).astype(float))
        else:
            weights = _spread("group_weights", group_weights, len(sizes))

        kept = np.flatnonzero((weights > 0) & (sizes > 0) & is_active)
        blocks = _blocks(table[kept])
        order = np.lexsort((sizes[kept], blocks))
        table, blocks, kept = table[kept[order]], blocks[order], kept[order]
        table.sort_indices()
        self.starts, self.members = table.indptr.astype(np.int64), table.indices.astype(np.int64)
        self.norms, self.weights = norms[kept], weights[kept]
        self.owners = np.repeat(np.arange(len(kept)), sizes[kept])
        carried = self.weights[self.owners]
        self.portions = carried / np.bincount(self.members, carried, self.size)[self.members]

        n_blocks = int(blocks.max(initial=-1)) + 1
        block_of = np.full(self.size, n_blocks)
        block_of[self.members] = blocks[self.owners]
        self.block_groups = np.searchsorted(blocks, np.arange(n_blocks + 1)).astype(np.int64)
        self.block_members = np.argsort(block_of, kind="stable").astype(np.int64)
        self.block_starts = np.cumsum([0, *np.bincount(block_of, minlength=n_blocks + 1)])
        self.free = np.flatnonzero(block_of == n_blocks)
        #: Per group, whether it portions no coefficient with another.
        self.alone = np.diff(self.block_groups)[blocks] == 1
        self.overlap = not self.alone.all()

    def __getitem__(self, group: int) -> Indices:
        return self.members[self.starts[group] : self.starts[group + 1]]

    def covered(self, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which coefficients are in one of the chosen groups."""
        covered = np.zeros(self.size, dtype=np.bool_)
        covered[self.members[chosen[self.owners]]] = True
        return covered

    def rescale(self, beta: Vector) -> Vector:
        """The numbers that the penalty sees."""
        return np.divide(beta, self.units, out=np.zeros(self.size), where=self.units > 0)


def terms_in_input_order(schema: Schema) -> list[int]:
    """The terms in the order of the input's columns, and then any crossed factors."""
    places = {column: place for place, column in enumerate(schema.columns)}
    return sorted(range(len(schema.names)), key=lambda t: places.get(schema.names[t], len(places)))


def _membership(schema: Schema, groups: Sequence[Sequence[Any]] | None) -> sparse.csr_array:
    """A table of which terms each group holds."""
    if groups is None:
        terms = terms_in_input_order(schema)
        sizes = [1] * len(terms)
    else:
        term_of = {name: term for term, name in enumerate(schema.names)}
        known = list(dict.fromkeys([*schema.columns, *schema.names]))
        places = frames.select_columns(known, [c for group in groups for c in group], "groups")
        names = [known[place] for place in places]
        terms = [term_of[name] if name in term_of else schema.position(name) for name in names]
        sizes = [len(group) for group in groups]
    owners = np.repeat(np.arange(len(sizes)), sizes)
    entries = np.ones(len(terms), dtype=np.bool_), (owners, np.array(terms, dtype=np.int64))
    return sparse.csr_array(entries, shape=(len(sizes), len(schema.names)))


def _spread(name: str, values: float | tuple[float, ...], n_groups: int) -> Vector:
    if isinstance(values, tuple) and len(values) != n_groups:
        raise InputError(f"{name} has {len(values)} values, but there are {n_groups} groups")
    return np.full(n_groups, values, dtype=np.float64)


def _blocks(table: sparse.csr_array) -> Indices:
    """The block of each group, numbered from zero."""
    n_groups, size = table.shape
    if np.bincount(table.indices).max(initial=0) <= 1:
        return np.arange(n_groups)
    entries = table.tocoo()
    links = (entries.data, (entries.row, n_groups + entries.col))
    graph = sparse.csr_matrix(links, shape=(n_groups + size, n_groups + size))
    components = connected_components(graph, directed=False)[1][:n_groups]
    return np.unique(components, return_inverse=True)[1]


def _units(layout: Layout, standardize: bool | str) -> Vector:
    weights, deviations = layout.level_weights, layout.deviations
    if deviations is None:
        if standardize and layout.size > layout.n_levels:
            raise InputError("a version 1 file lacks the columns' deviations: fit the model again")
        deviations = np.ones(layout.size - layout.n_levels)
    variances = np.append(weights * np.maximum(1 - weights, np.finfo(float).eps), deviations**2)
    firsts, sizes = layout.starts[: layout.n_factors], np.diff(layout.starts)[: layout.n_factors]
    variances[firsts[sizes == 1]] = 0
    variances[(firsts + layout.pinned)[layout.pinned >= 0]] = 0
    varies = variances > 0
    units = varies.astype(np.float64)
    if standardize == "numeric":
        units /= layout.standard_scales
    elif standardize:
        units[varies] = variances[varies] ** -0.5
    return units
