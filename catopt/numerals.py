"""Numbers as people read them, for tables, figures and the console."""

import math

ABSENT = "–"
#: Gaps below this share are rounding, and count as closed.
NEGLIGIBLE = 1e-9
_LEAST_PERCENT = 0.001


def number(value: float, digits: int = 3) -> str:
    """About `digits` significant digits, with an exponent only at extreme sizes."""
    if math.isnan(value):
        return ABSENT
    if not 1e-7 <= abs(value) < 1e12:
        return f"{value + 0.0:.{digits}g}"
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(share: float, digits: int = 3) -> str:
    if math.isnan(share):
        return ABSENT
    if abs(share) < NEGLIGIBLE:
        return "0%"
    return (
        f"<{_LEAST_PERCENT}%"
        if 0 < 100 * share < _LEAST_PERCENT
        else f"{number(100 * share, digits)}%"
    )


def mean_and_error(mean: float, error: float, as_percent: bool = False) -> str:
    """Both to the place of the error's second digit. A lone run's error is NaN."""
    if math.isnan(mean):
        return ABSENT
    is_exact = not error > 1e-6 * abs(mean)
    if as_percent and (is_exact or 100 * abs(mean) < _LEAST_PERCENT):
        return percent(mean)
    if is_exact:
        return number(mean, 4) + ("" if math.isnan(error) else " ± 0")
    unit, scale = ("%", 100) if as_percent else ("", 1)
    places = max(0, 1 - math.floor(math.log10(error * scale)))
    if places > 9:
        return f"{mean * scale:.3g}{unit} ± {error * scale:.2g}{unit}"
    return f"{mean * scale:,.{places}f}{unit} ± {error * scale:,.{places}f}{unit}"
