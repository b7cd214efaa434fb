"""Finds a table's factors and their levels."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data import derived, frames, kinds, labels, ordering, vectors
from catopt.data.derived import Coded, DerivedKeywords
from catopt.data.factor import Factor, title_of
from catopt.data.levels import Codes, factorize
from catopt.data.schema import Encoded, Schema, numeric_matrix
from catopt.data.views import Special, View
from catopt.errors import InputError, option


def learn_schema(
    X: Any,
    categorical: Any = None,
    keep: NDArray[np.bool_] | None = None,
    ordered: Any = (),
    monotone: Sequence[Hashable] = (),
    **keywords: Any,
) -> tuple[Schema, Encoded]:
    """Find the factors and their levels in the rows of `X` that `keep` marks, and encode those.

    `ordered` and `monotone` name the ordered columns. If `ordered` is None, the user has not said.
    The `keywords` are the `DerivedKeywords`.
    """
    n_rows = vectors.count_rows(X) if keep is None else int(keep.sum())
    table = frames.as_table(X)
    names = table.names
    frames.require_distinct(names)
    plan = DerivedKeywords(**keywords).by_place(names)
    declared = {*frames.select_columns(names, categorical, "categorical"), *plan.prefixes}
    orders = dict.fromkeys(plan.special) | _orders(names, list(monotone), "monotone")
    orders |= _orders(names, ordered, "ordered")
    replaced, interacting = plan.replaced, plan.interacting
    if both := sorted(replaced & orders.keys()):
        raise InputError(f"{title_of(names[both[0]])} is crossed with another, so it has no order")

    # Room for every column: the pages of rows that no factor takes are never touched.
    most = len(names) - len(replaced) + len(plan.crossed) + plan.n_added
    codes = np.empty((most, n_rows), dtype=np.int32)
    factors: list[Factor] = []
    numeric, unused_orders, mains, originals = [], [], {}, {}
    spellings = {n: own for n, own in table.attrs.get("spellings", {}).items() if n in names}

    def read(column: frames.Column, row: Codes) -> list[Any]:
        return factorize(column if keep is None else column[keep], title, row)

    for places in sorted(plan.crossed + [(p,) for p in range(len(names)) if p not in replaced]):
        sources = tuple(names[place] for place in places) if len(places) > 1 else ()
        name = labels.show(sources) if sources else names[place := places[0]]
        title, row, column = title_of(name), codes[len(factors)], table.column(places[0])
        if sources:
            rows = np.empty((len(places), n_rows), dtype=np.int32)
            parts = [(read(table.column(p), own), own) for p, own in zip(places, rows, strict=True)]
            factors.append(Factor(name, tuple(derived.combine(parts, title, row)), sources))
            kinds.warn_of_identifier(len(factors[-1].levels), n_rows, title)
            continue
        inferred = place not in declared and place not in orders
        is_numeric = inferred and not kinds.is_factor(column, title)
        if is_numeric and place not in interacting:
            numeric.append(place)
            continue
        levels, mains[place] = read(column, row), len(factors)
        if is_numeric and any(isinstance(level, float) for level in levels):
            raise InputError(
                f"{title} holds fractions, so it has no levels to interact by: list it in "
                f"{option('ordered')}, and it enters by its bands"
            )
        if inferred and not isinstance(column, pd.Categorical):
            kinds.reject_stray_words(levels, row, title, keep)
        if place in orders:
            special: tuple[Any, ...] = ()
            if place in plan.special:
                is_plain = orders[place] is None and not isinstance(column, pd.Categorical)
                known = plan.special[place], levels, spellings.get(name, {}), is_plain, title
                special, levels, texts = derived.read_special(*known)
                spellings |= {name: texts} if texts else {}
                originals[place] = levels, row.copy()
                levels = derived.set_aside(special, levels, row)
            given = orders[place], place not in declared, title
            ranges = table.attrs.get("ranges", {}).get(name, ())
            own = ordering.put_in_order(column, levels, row, *given, ranges, special)
            if own.spellings:
                spellings[name] = own.spellings
            factors.append(Factor(name, tuple(own.levels), (), own.order, own.is_cut, (), special))
            continue
        if ordered is None and getattr(column, "ordered", False):
            unused_orders.append(title)
        kinds.warn_of_identifier(len(levels), n_rows, title)
        factors.append(Factor(name, tuple(levels)))
    read_as = {part.name: part.levels for factor in factors for part in factor.parts}
    columns = {place: (factors[at], codes[at]) for place, at in mains.items()}
    for made_of in _derivations(plan, columns, originals):
        factors.append(derived.derive(made_of, codes[len(factors)]))
    schema = Schema(names, tuple(factors), tuple(names[place] for place in numeric), spellings)
    frames.require_distinct(schema.names)
    ordering.hint_at_order(unused_orders)
    kinds.warn_of_spellings({title_of(name): levels for name, levels in read_as.items()})
    return schema, Encoded(codes[: len(factors)], numeric_matrix(table, numeric, keep))


def _derivations(
    plan: derived.Plan, columns: dict[int, tuple[Factor, Codes]], originals: Mapping[int, Coded]
) -> Iterator[list[tuple[View | None, Factor, Coded]]]:
    """The parts of each factor that is added. `originals` still have their special values."""
    for place, (levels, codes) in sorted(originals.items()):
        main = columns[place][0]
        if len(set(Special().apply(main, levels))) > 2:  # or the outside level has one meaning
            yield [(Special(), main, (levels, codes))]
    for place, lengths in sorted(plan.prefixes.items()):
        main, codes = columns[place]
        for length in sorted(lengths):
            yield [(derived.prefix_of(main, length), main, (main.levels, codes))]
    for group in plan.interactions:
        parts = ((*columns[place], starts) for place, starts in group.items())
        yield [
            (derived.bands_of(main, at, own), main, (main.levels, own)) for main, own, at in parts
        ]


def _orders(names: Sequence[Hashable], ordered: Any, argument: str) -> dict[int, Any]:
    """Each ordered column's place, with its levels in order if those were given."""
    if not isinstance(ordered, Mapping):
        return dict.fromkeys(frames.select_columns(names, ordered, argument))
    places = frames.select_columns(names, list(ordered), argument)
    return {
        k: None if own is True else own for k, own in zip(places, ordered.values(), strict=True)
    }
