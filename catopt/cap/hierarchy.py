"""Groups that make columns enter in order: each column with all of its descendants."""

import graphlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from pandas.api.types import is_list_like

from catopt.errors import InputError

NamedGroups = dict[Hashable, list[Hashable]]


def hierarchy_groups(parents: Mapping[Any, Any], columns: Iterable[Hashable] = ()) -> NamedGroups:
    """Group each column with all its descendants.

    Under norms above 1, parents then enter the model first.

    Parameters
    ----------
    parents : mapping
        {column: its parent, a list of its parents, or None}, for a tree or any graph with no cycle.
    columns : iterable of hashable, default ()
        Columns to penalise even if the hierarchy leaves them out. The groups follow this order, and
        then that in which `parents` mentions the rest.

    Returns
    -------
    dict
        {column: the column and its descendants}, for the `groups` of `CAP`.
    """
    if not isinstance(parents, Mapping):
        raise InputError(f"a hierarchy must be a {{column: parents}} mapping, not {parents!r}")
    graph: NamedGroups = {column: [] for column in columns}
    for child, above in parents.items():
        above = list(above) if is_list_like(above) else [] if above is None else [above]
        for parent in above:
            graph.setdefault(parent, [])
        graph[child] = above
    try:
        downward = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = " → ".join(map(repr, error.args[1]))
        raise InputError(f"the hierarchy has a cycle: {cycle}") from None
    below = {column: {column} for column in graph}
    for child in reversed(downward):
        for parent in graph[child]:
            below[parent] |= below[child]
    place = {column: place for place, column in enumerate(graph)}
    return {column: sorted(below[column], key=place.__getitem__) for column in graph}


def tree_groups(parents: Sequence[int | None], columns: Iterable[Hashable] = ()) -> NamedGroups:
    """Group each column of a tree with all its descendants.

    Parameters
    ----------
    parents : sequence of int or None
        The position of each column's parent: -1 or None for a root.
    columns : iterable of hashable, default ()
        The columns' names, in the same order. Without them the groups hold positions.

    Returns
    -------
    dict
        {column: the column and its descendants}, for the `groups` of `CAP`.
    """
    names = list(columns) or list(range(len(parents)))
    if len(names) != len(parents):
        raise InputError(f"the tree has {len(parents)} nodes, but there are {len(names)} columns")
    named = {}
    for name, parent in zip(names, parents, strict=True):
        if parent is not None and parent not in range(-1, len(names)):
            raise InputError(f"the parent of {name!r} is {parent!r}, which is no node's position")
        named[name] = [] if parent is None or parent == -1 else [names[int(parent)]]
    return hierarchy_groups(named, names)


def interaction_groups(
    interactions: Mapping[Any, Iterable[Hashable]], columns: Iterable[Hashable] = ()
) -> NamedGroups:
    """Groups under which main effects enter before interactions, and lower orders before higher.

    Parameters
    ----------
    interactions : mapping
        {the column that holds an interaction: the columns of its main effects}.
    columns : iterable of hashable, default ()
        Columns to penalise even if no interaction mentions them, as for `hierarchy_groups`.

    Returns
    -------
    dict
        {column: the column and its descendants}, for the `groups` of `CAP`.
    """
    if not isinstance(interactions, Mapping) or not all(map(is_list_like, interactions.values())):
        raise InputError("interactions must map columns to lists of main effects")
    mains = {column: list(effects) for column, effects in interactions.items()}
    sets = {column: set(effects) for column, effects in mains.items()}
    fewest = min(map(len, sets.values()), default=0)
    parents = {}
    for column, own in sets.items():
        lower = [other for other in sets if sets[other] < own] if len(own) > fewest else []
        parents[column] = mains[column] + lower
    return hierarchy_groups(parents, [*columns, *(m for each in mains.values() for m in each)])
