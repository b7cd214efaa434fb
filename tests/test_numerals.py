import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from catopt.numerals import mean_and_error, number, percent


@given(st.floats(-1e15, 1e15), st.integers(1, 8))
def test_a_number_reads_back_to_its_digits(value, digits):
    read = float(number(value, digits).replace(",", ""))
    assert abs(read - value) <= 0.51 * 10.0 ** (1 - digits) * abs(value) + 5e-324


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (number(12972.3), "12,972"),
        (number(0.000051), "0.000051"),
        (number(math.nan), "–"),
        (percent(1e-13), "0%"),
        (percent(5.1e-7), "<0.001%"),
        (percent(0.1234), "12.3%"),
        (mean_and_error(5.1e-7, 2.3e-8, as_percent=True), "<0.001%"),
        (mean_and_error(0.0123, 0.0011, as_percent=True), "1.23% ± 0.11%"),
        (mean_and_error(0.53214, 0.0041), "0.5321 ± 0.0041"),
        (mean_and_error(2.5, math.nan), "2.5"),
    ],
)
def test_numbers_read_naturally(text, expected):
    assert text == expected
