"""Named time zones. A stored time has only its offset, which says nothing of other seasons."""

from collections.abc import Sequence
from typing import Any

import pandas as pd


def name_of(levels: Sequence[Any]) -> str | None:
    """The zone of a column's levels, such as "Europe/Berlin", if they share one that has a name."""
    ends = (level.left if isinstance(level, pd.Interval) else level for level in levels)
    times = [end for end in ends if isinstance(end, pd.Timestamp)]
    if not times or times[0].tz is None or len({str(time.tz) for time in times}) > 1:
        return None
    if times[0].tz.utcoffset(None) is not None:  # the same all year
        return None
    import pyarrow as pa

    try:
        return pa.scalar(times[0]).type.tz  # it knows the zones of zoneinfo, pytz and dateutil
    except pa.ArrowException:
        return None


def restored(levels: tuple[Any, ...], zone: str | tuple[str | None, ...] | None) -> tuple[Any, ...]:
    """Stored levels in their zone. A crossed factor has a zone, or None, for each part."""
    if not zone or not any(zone):
        return levels
    if isinstance(zone, tuple):
        return tuple(tuple(map(_in_zone, level, zone)) for level in levels)
    return tuple(_in_zone(level, zone) for level in levels)


def _in_zone(level: Any, zone: str | None) -> Any:
    if isinstance(level, pd.Interval):
        return pd.Interval(_in_zone(level.left, zone), _in_zone(level.right, zone), level.closed)
    return level.tz_convert(zone) if zone and getattr(level, "tz", None) else level
