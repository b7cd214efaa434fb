"""Rows that hold the sums of other rows. A label alone proves little: "Total Recall" is a film."""

import re
from collections.abc import Iterator
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from catopt.data.files import numbers

Rows = NDArray[np.intp]

# These say that a last row is a total, whatever its numbers are.
_PLAIN = (
    r"(?:grand|sub|sous)[- ]?tota(?:ls?|le|al|ux)|total[e]? (?:g[ée]n[ée]rale?|geral|complessivo)"
    r"|tota(?:ls?|le|li|les|ux|lt|al)|eindtotaal|sum|summe|(?:gesamt|zwischen|end)summe"
    r"|(?:gesamt|teil)ergebnis|gesamt|insgesamt|(?:del)?summa|i alt|yhteensä|razem|ogółem|celkem"
    r"|összesen|(?:genel |ara )?toplam|(?:общий )?итого?|всего|σύνολο|المجموع|합계|소계|총계"
    r"|合計|合计|小計|小计|総計|總計|总计|集計|汇总"
)
# These are also names and ordinary words.
_DOUBTFUL = r"all|overall|ergebnis|result|somme|somma|soma|suma|som|ensemble|jumlah|σ|∑"
_LAST_LABEL = re.compile(rf"\W*(?:{_PLAIN})\W*", re.IGNORECASE)
_WORD = re.compile(rf"(?<!\w)(?:{_PLAIN}|{_DOUBTFUL})(?!\w)", re.IGNORECASE)
_LINK = re.compile(r"^(?:for|of|für|de|du|pour) ", re.IGNORECASE)

# How many numbers must add up before chance is ruled out, by what the row's label says.
_TERMS_LABELLED, _TERMS_UNCLEAR, _TERMS_UNKNOWN = 2, 4, 6
# A number of so many units of its last digit is seldom a sum by chance.
_LARGE = 200
# At most so many totals stand in a run: of the town, the region, the country and so on.
_RANKS = 5


def find_totals(columns: list[Any], numeric: list[bool]) -> list[int]:
    """The rows of these text columns that are totals. `numeric` marks the columns of numbers."""
    return _TotalFinder(columns, numeric).run() if len(columns[0]) > 1 else []


class _Labels(NamedTuple):
    """The rows of one column that may be totals."""

    clear: Rows  # "Total", or "North total" in a column that has "North"
    unclear: Rows  # "Total Recall"
    closing: Rows  # the clear ones that each end a group, if that is their only use


class _TotalFinder:
    def __init__(self, columns: list[Any], numeric: list[bool]) -> None:
        self.columns, self.size = columns, len(columns[0])
        self.numeric = [c for c, is_numeric in zip(columns, numeric, strict=True) if is_numeric]
        others = (c for c, is_numeric in zip(columns, numeric, strict=True) if not is_numeric)
        self.text = [c for c in others if pc.any(pc.not_equal(c, "")).as_py()]

    def run(self) -> list[int]:
        found = self._subtotals()
        last = self.size - 1
        if last not in found and (self._is_labelled_last() or self._is_sum_of_all(found)):
            found.append(last)
        return found

    def _subtotals(self) -> list[int]:
        distinct = [pc.unique(column) for column in self.columns]
        cells = pa.concat_arrays(distinct)  # so that the long pattern is compiled once
        is_worded = numbers.matches(cells, f"(?i){_PLAIN}|{_DOUBTFUL}")
        masks = np.split(is_worded, np.cumsum(list(map(len, distinct)))[:-1])
        labelled = list(map(_labels, self.columns, distinct, masks))
        clear = np.unique(np.concatenate([labels.clear for labels in labelled]))
        # A real level called "Total" in one column must not hide the totals in another.
        own = [labels.clear for labels in labelled if len(labels.clear) < len(clear)]
        for rows in [clear, *own]:
            if len(self._adding_up(rows, _TERMS_LABELLED)):
                return rows.tolist()
        for labels in labelled:
            if len(labels.closing) > 1:
                return labels.clear.tolist()
        blanks = [_rows_where(pc.equal(column, "")) for column in self.text]
        for rows in [*(labels.unclear for labels in labelled), *blanks]:
            if len(rows) and len(sums := self._adding_up(np.union1d(rows, clear), _TERMS_UNCLEAR)):
                return sums.tolist()
        return []

    def _is_labelled_last(self) -> bool:
        """Whether the last row starts with a word for a total that no other row has."""
        for column in self.columns:
            if label := column[-1].as_py():
                return bool(_LAST_LABEL.fullmatch(label)) and _count(column, label) == 1
        return False

    def _is_sum_of_all(self, subtotals: list[int]) -> bool:
        """Whether the last row adds up the others, under no label or an unknown one."""
        labels = [(column, label) for column in self.text if (label := column[-1].as_py())]
        if labels and all(_count(column, label) > 1 for column, label in labels):
            return False
        filled = [column for column in self.numeric if column[-1].as_py()]
        has_gap = not labels and (bool(self.text) or len(filled) < len(self.numeric))
        if not has_gap:  # most tables end here, without being parsed
            filled = _ending_large(filled)
            if 2 * len(filled) < len(self.numeric):
                return False
        last, start, terms = np.array([self.size - 1]), np.array([0]), 0
        for column in filled:
            for values, unit in _readings(column):
                sums = _Sums(values, unit, np.array([*subtotals, self.size - 1]))
                terms += sums.terms(last, start, strict=True).max(initial=0)
        least = _TERMS_LABELLED if has_gap else _TERMS_UNKNOWN if labels else _TERMS_UNCLEAR
        return terms >= least

    def _adding_up(self, rows: Rows, least: int) -> Rows:
        """Those of `rows` that are sums, if in some column most of them are. Otherwise none."""
        has_long_run = (rows[_RANKS:] - rows[:-_RANKS] == _RANKS).any()
        if has_long_run or not 0 < 3 * len(rows) <= 2 * self.size:
            return rows[:0]
        for step in (1, -1):  # a total stands below its rows, or above them
            ends = rows if step == 1 else self.size - 1 - rows[::-1]
            starts = _group_starts(ends, [codes[::step] for codes in self._codes])
            filled = sum(not np.isnan(values[rows]).all() for values, _ in self._values)
            agreeing = 0
            for values, unit in self._values:
                sums = _Sums(values[::step], unit, ends)
                strict = least > _TERMS_LABELLED
                terms = sums.terms(ends, starts, strict).max(axis=0)
                is_sum, several = terms >= 0, terms[terms > 1]
                if (
                    3 * is_sum.sum() >= 2 * len(rows)
                    and 3 * len(several) >= is_sum.sum()
                    and several.sum() >= least
                ):
                    found, agreeing = rows[is_sum[::step]], agreeing + 1
                    # Among many columns of small counts, one can fit by chance.
                    if 4 * agreeing >= filled or np.abs(values[found]).max() >= _LARGE * unit:
                        return found
        return rows[:0]

    @cached_property
    def _values(self) -> list[tuple[NDArray[np.float64], float]]:
        return [reading for column in self.numeric for reading in _readings(column)]

    @cached_property
    def _codes(self) -> list[NDArray[Any]]:
        """Rows are grouped by one of the first few columns."""
        return [np.asarray(_encoded(column).indices) for column in self.columns[:3]]


class _Sums:
    """Running sums of a column, without the rows that are taken to be totals."""

    def __init__(self, values: NDArray[np.float64], unit: float, totals: Rows) -> None:
        self.values, self.unit = values, unit
        data = np.nan_to_num(values)
        data[totals] = 0
        self.running = [np.r_[0, np.cumsum(part)] for part in (data, np.abs(data), data != 0)]

    def terms(self, ends: Rows, starts: Rows, strict: bool) -> NDArray[np.int64]:
        """For each end that is the sum from its start, how many terms are not zero. Else -1."""
        total, size, count = (running[ends] - running[starts] for running in self.running)
        stated = self.values[ends]
        # An export rounds each number by itself, so the sum can be off in the last digit.
        share = 0.001 if strict or self.unit == 1 else 0.02
        rounding = np.minimum(self.unit * (0.5 + 0.6 * np.sqrt(count)), share * np.abs(stated))
        is_equal = np.abs(stated - total) <= rounding + 1e-9 * size
        # Small numbers of both signs often add up to another by chance.
        is_telling = (2 * np.abs(total) >= size) | (np.abs(stated) >= _LARGE * self.unit)
        return np.where(is_equal & is_telling, count, -1).astype(np.int64)


def _group_starts(ends: Rows, groupings: list[NDArray[Any]]) -> Rows:
    """Where the rows that each total sums may begin, in each way that reports are laid out."""
    places = np.arange(len(ends))
    # A total right below another is of a higher rank, and reaches back to the last of its rank.
    rank = places - np.maximum.accumulate(np.where(np.diff(ends, prepend=-2) > 1, places, 0))
    after_last = np.zeros_like(ends)
    for level in range(rank.max() + 1):
        peers = ends[rank >= level]
        after_last[rank >= level] = np.r_[0, peers[:-1] + 1]
    starts = [after_last, np.zeros_like(ends)]
    for codes in groupings:
        runs = np.flatnonzero(np.diff(codes, prepend=-1))
        starts.append(runs[np.maximum(np.searchsorted(runs, ends) - 1, 0)])
    return np.array(starts)


def _labels(column: Any, distinct: Any, is_worded: NDArray[np.bool_]) -> _Labels:
    worded = distinct.filter(is_worded).to_pylist()
    rests = {
        cell: _LINK.sub("", _WORD.sub("", cell).strip(" :-–—()*.=,"))
        for cell in worded
        if _WORD.search(cell)
    }
    if not rests:
        return _Labels(*[np.zeros(0, dtype=np.intp)] * 3)
    named = pa.array(list(rests.values()), pa.string())
    known = {"", *named.filter(pc.is_in(named, distinct)).to_pylist()}
    clear, unclear = (
        _rows_where(pc.is_in(column, pa.array(cells, pa.string())))
        for cells in (
            [cell for cell in rests if (rests[cell] in known) == k] for k in (True, False)
        )
    )
    inner = clear[clear > 1]
    own, *above = (column.take(inner - back).to_pylist() for back in range(3))
    closes = [
        one == two != "" and rests[cell] in (one, "") and one not in rests
        for cell, one, two in zip(own, *above, strict=True)
    ]
    is_report = 2 * sum(closes) >= len(own)
    if not all(rests[cell] for cell in compress(own, closes)):
        # A bare "Subtotal" names no group, so the rows must be sorted into groups to show it.
        codes = np.asarray(_encoded(column).indices)
        n_runs = np.count_nonzero(np.diff(codes, prepend=-1))
        n_groups = len(distinct) - len(np.unique(codes[clear]))
        is_report &= n_runs == n_groups + len(clear) and sum(closes) >= n_groups - 1
    else:
        is_report &= len(set(own)) == len(own)
    return _Labels(clear, unclear, inner[np.array(closes, dtype=np.bool_) & is_report])


def _readings(column: Any) -> Iterator[tuple[NDArray[np.float64], float]]:
    """The column's numbers under each decimal mark that suits it, and the last digit's worth."""
    encoded = _encoded(column)
    distinct = encoded.dictionary
    point = comma = numbers.parse(distinct, ".")
    if numbers.matches(distinct, r",|\.[0-9]{3}([^0-9]|$)").any():
        comma = numbers.parse(distinct, ",")
    # A sheet can mix typed numbers with text that has decimal commas.
    first, second = np.where(np.isnan(point), comma, point), np.where(np.isnan(comma), point, comma)
    for values in [first] if np.array_equal(first, second, equal_nan=True) else [first, second]:
        values[~(np.abs(values) < 1e150)] = np.nan
        given = values[~np.isnan(values)]
        digits = next((d for d in range(7) if np.array_equal(given.round(d), given)), 12)
        cells = values[np.asarray(encoded.indices)]
        if len(cells) < 3 or not (np.abs(np.diff(cells)) == 1).all():  # 1, 2, 3 counts the rows
            yield cells, 10.0**-digits


def _ending_large(columns: list[Any]) -> list[Any]:
    """Those whose last number is over twice the median of the first few, as a sum would be."""
    if not columns:
        return []
    samples = [[*column[:-1][:20].to_pylist(), column[-1].as_py()] for column in columns]
    cells = pa.array([cell for sample in samples for cell in sample])
    sizes = np.nan_to_num(np.abs([numbers.parse(cells, mark) for mark in ".,"]))
    sizes = sizes.reshape(2, len(columns), -1)
    medians = np.quantile(sizes[..., :-1], 0.5, axis=-1, method="lower")
    return list(compress(columns, (sizes[..., -1] / 2 > medians).any(axis=0)))


def _encoded(column: Any) -> Any:
    return pc.dictionary_encode(column).combine_chunks()


def _rows_where(marked: Any) -> Rows:
    return np.flatnonzero(np.asarray(marked, dtype=np.bool_))


def _count(column: Any, label: str) -> int:
    return pc.sum(pc.equal(column, label)).as_py()
