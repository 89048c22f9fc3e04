"""Weather from EnergyPlus (EPW) files."""

import dataclasses
import datetime
import functools
import io
import math
import re
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from .._arguments.convert import as_count
from .._arguments.extras import import_extra
from .._numerics.types import Numbers
from ..signals._sampled import Samples, with_timebase
from ..signals._timebase import Timebase, timebase_of
from ._files import PathLike, existing_file, naming
from .tables._numbers import decimal_mark, parse_number
from .tables._table import SIZE_LIMIT, Row, Table, read_table

_HOUR = 3600.0
# Each field that is used: its position, and the range outside which it stands for "missing".
_FIELDS = {
    "month": (1, 1, 12),
    "day": (2, 1, 31),
    "hour": (3, 1, 24),
    "dry-bulb temperature": (6, -90, 70),
    "global radiation": (13, -5, 2000),
    "direct radiation": (14, -5, 2000),
    "diffuse radiation": (15, -5, 2000),
}
_FIELD_COUNT = 35
_NEAR = range(-60, 181, 10)  # minutes by which the sun may be moved, rather than the rows

Date = list[int]  # the month, the day and the hour from 1


@dataclasses.dataclass(frozen=True, eq=False)
class Weather:
    """Weather, in seconds from midnight of its first day.

    Attributes:
        temperature: The ambient temperature in °C, as a signal.
        data: The rows as pvlib reads them, in a `pandas.DataFrame`.
        latitude, longitude: In degrees north and east.
    """

    temperature: Samples
    data: Any = dataclasses.field(repr=False)
    latitude: float
    longitude: float

    def sun(self, azimuth: Numbers, tilt: float = 90.0) -> Samples:
        """The irradiance in W/m² on surfaces, held over each row, under an isotropic sky.

        Args:
            azimuth: Degrees clockwise from north, so south is 180. A list gives one channel each.
            tilt: Degrees from the horizontal.
        """
        pvlib, data = _pvlib(), self.data
        sun = _sun_at(data, self.latitude, self.longitude, self._minutes_into_row())
        sky = sun.apparent_zenith, sun.azimuth, data.dni, data.ghi, data.dhi
        surfaces = [
            pvlib.irradiance.get_total_irradiance(tilt, facing, *map(np.asarray, sky), albedo=0.2)
            for facing in np.ravel(azimuth)
        ]
        values = np.maximum(np.transpose([surface["poa_global"] for surface in surfaces]), 0)
        values = values.reshape(len(data), *np.shape(azimuth))
        times, after = self.temperature.times, self.temperature.after
        sun = Samples(times, values[np.minimum(np.arange(len(times)), len(data) - 1)], after=after)  # type: ignore[arg-type]
        return with_timebase(sun, timebase_of(self.temperature))

    def _minutes_into_row(self) -> float:
        """When in its interval a row's sun stands: halfway, unless the radiation disagrees."""
        half = float(self.temperature.times[1]) / 120 if len(self.temperature.times) > 1 else 30
        data = self.data[: round(31 * 720 / half)]
        misfit = functools.partial(_misfit, data, self.latitude, self.longitude)
        best = min((offset + half % 10 for offset in _NEAR), key=misfit)
        return best if misfit(best) < misfit(half) / 4 else half


def _sun_at(data: Any, latitude: float, longitude: float, minutes: float) -> Any:
    times = data.index + datetime.timedelta(minutes=minutes)
    return _pvlib().solarposition.get_solarposition(times, latitude, longitude)


def _misfit(data: Any, latitude: float, longitude: float, minutes: float) -> float:
    """At the right instant, global = direct · cos(zenith) + diffuse."""
    zenith = _sun_at(data, latitude, longitude, minutes).zenith.to_numpy()
    return float(np.abs(data.ghi - data.dhi - data.dni * np.cos(np.radians(zenith)).clip(0)).mean())


def _pvlib() -> Any:
    return import_extra("pvlib", "weather", "Reading weather")


def read_weather(
    path: PathLike,
    *,
    start: str | None = None,
    days: int | None = None,
    after: Literal["error", "hold", "repeat"] = "error",
) -> Weather:
    """Read an EPW file of up to 64 MiB, with one or several rows per hour.

    The years in the file are ignored, since a typical year mixes several. A row's temperature is
    that at the end of its interval, and its radiation the mean over it. Rows in UTC, as PVGIS
    writes them, are moved to the site's zone, unless that lies between UTC-1 and UTC+2. This needs
    the extra `weather`.

    Args:
        start: The first day, as `"MM-DD"`. The default is the file's first.
        days: How many to read. The default is all that follow.
        after: What follows the last hour, as in `signals.Samples`.
    """
    _pvlib()
    file = existing_file(path, SIZE_LIMIT)
    with naming(file):
        location, rows, mark = _sections(read_table(file))
        dates = [
            [int(_field(row, name, mark)) for name in ("month", "day", "hour")] for row in rows
        ]
        year = 2020 if [2, 29, 1] in dates else 2021
        per_hour = _rows_per_hour(rows, dates, year)
        parse = functools.partial(_parsed, location, mark, year, per_hour)
        rows, dates = _in_local_time(rows, dates, per_hour, parse)
        first, last = _span(dates, start, days, per_hour)
        # The row before the first ends at t = 0, and so gives the temperature there.
        before = _field(rows[max(first - 1, 0)], "dry-bulb temperature", mark)
        data, site = parse(rows[first:last], dates[first:last])
    values = np.r_[before, data.temp_air][: -1 if after == "repeat" else None]
    times = np.arange(len(values)) * _HOUR / per_hour
    temperature = Samples(times, values, interpolation="linear", after=after)
    origin = datetime.datetime(year, dates[first][0], dates[first][1])
    start_is = "free" if start is None else "fixed"
    timebase = Timebase(file.name, "s", "chosen", origin, "no year", start_is)  # type: ignore[arg-type]
    return Weather(with_timebase(temperature, timebase), data, site["latitude"], site["longitude"])


def _parsed(
    location: Row, mark: str, year: int, per_hour: int, rows: list[Row], dates: list[Date]
) -> tuple[Any, dict[str, Any]]:
    """The rows, under these dates, and the site."""
    text = _canonical(location, rows, dates, mark)
    data, site = _pvlib().iotools.read_epw(io.StringIO(text), coerce_year=year)
    data.index += (np.arange(len(data)) % per_hour * 3600 // per_hour).astype("timedelta64[s]")
    return data, site


def _in_local_time(
    rows: list[Row], dates: list[Date], per_hour: int, parse: Callable[..., tuple[Any, dict]]
) -> tuple[list[Row], list[Date]]:
    """PVGIS writes its rows in UTC, under a header with the local zone. The radiation shows it."""
    zone = parse(rows[:1], dates[:1])[1]["TZ"]
    if _NEAR[0] <= 60 * zone <= _NEAR[-1] - 60:
        return rows, dates
    middle = len(rows) // 2 // per_hour * per_hour  # a polar night may fill the first month
    month = slice(max(middle - 372 * per_hour, 0), middle + 372 * per_hour)
    data, site = parse(rows[month], dates[month])
    misfit = functools.partial(_misfit, data, site["latitude"], site["longitude"])
    in_utc = min(misfit(60 * zone + minutes) for minutes in range(-60, 91, 10))
    if not in_utc < misfit(30 / per_hour) / 4:
        return rows, dates
    shift, day = math.floor(zone) * per_hour, 24 * per_hour
    if len(rows) >= 365 * day:  # a typical year goes round
        return rows[-shift:] + rows[:-shift], dates
    first = day * (shift > 0)  # only whole local days are kept
    if len(rows) < 2 * day:
        raise ValueError("Its rows are in UTC, and do not cover one whole day of local time.")
    return rows[first - shift :][: len(rows) - day], dates[first:][: len(rows) - day]


def _sections(table: Table) -> tuple[Row, list[Row], str]:
    rows = table.rows
    location = next((row for row in rows if row.cells[0].upper() == "LOCATION"), None)
    is_hourly = [re.fullmatch(r"\d{1,4}", r.cells[0]) and len(r.cells) > 4 for r in rows]
    if location is None or not any(is_hourly):
        raise ValueError("It is not an EPW file: it needs a LOCATION line and hourly rows.")
    rows = rows[is_hourly.index(True) :]
    cells = [(row.number, row.at(at)) for row in rows for at, *_ in _FIELDS.values()]
    return location, rows, decimal_mark(cells, table.delimiter, ".")


def _field(row: Row, name: str, mark: str) -> float:
    at, low, high = _FIELDS[name]
    value = parse_number(row.at(at), mark)
    if len(row.cells) > _FIELD_COUNT:
        raise ValueError(f"Row {row.number} has {len(row.cells)} fields instead of {_FIELD_COUNT}.")
    if value is None or not low <= value <= high:
        raise ValueError(
            f"Row {row.number}: the {name} is missing or out of range: {row.at(at)!r}."
        )
    return value


def _rows_per_hour(rows: list[Row], dates: list[Date], year: int) -> int:
    count = next((i for i, date in enumerate(dates) if date != dates[0]), len(dates))
    # Two equal first rows are a fault, unless their minutes differ.
    count = count if len({row.at(4) for row in rows[:count]}) == count and 60 % count == 0 else 1
    expected = None
    for index, (row, (month, day, hour)) in enumerate(zip(rows, dates, strict=True)):
        with naming(f"Row {row.number}"):
            instant = datetime.datetime(year, month, day, hour - 1)
        if instant != (expected or instant.replace(hour=0)):
            raise ValueError(
                f"Row {row.number}: {month:02}-{day:02} hour {hour} is out of sequence. The rows "
                f"must run hour by hour from hour 1, {count} to each, without gaps or repeats."
            )
        expected = (instant + datetime.timedelta(hours=(index + 1) % count == 0)).replace(year=year)
    return count


def _span(dates: list[Date], start: str | None, days: int | None, per_hour: int) -> tuple[int, int]:
    first, day = 0, 24 * per_hour
    if start is not None:
        match = re.fullmatch(r"(\d\d?)-(\d\d?)", str(start))
        if match is None or (opening := [int(match[1]), int(match[2]), 1]) not in dates:
            covered = " to ".join(f"{day[0]:02}-{day[1]:02}" for day in (dates[0], dates[-1]))
            raise ValueError(f"start must be a day from {covered}, as MM-DD, but is {start!r}.")
        first = dates.index(opening)
    last = len(dates) if days is None else first + day * as_count("days", days)
    if last > len(dates):
        raise ValueError(
            f"It has only {(len(dates) - first) // day} days from the start, not {days}."
        )
    return first, last


def _canonical(location: Row, rows: list[Row], dates: list[Date], mark: str) -> str:
    """The file as the specification has it, which is all that pvlib reads."""
    site = [parse_number(location.at(i).replace(",", "."), ".") for i in range(6, 10)]
    if None in site or abs(site[0]) > 90 or abs(site[1]) > 180 or abs(site[2]) > 14:  # type: ignore[arg-type]
        raise ValueError(
            f"Row {location.number} must end in latitude, longitude, zone and altitude."
        )
    lines = [
        ",".join(["LOCATION", *"-----", *map(str, site)]),
        *["-"] * 6,
        "," * (_FIELD_COUNT - 1),
    ]
    for row, date in zip(rows, dates, strict=True):
        values = [parse_number(row.at(i), mark) for i in range(_FIELD_COUNT)]
        for name, (at, *_) in _FIELDS.items():
            values[at] = _field(row, name, mark)
        values[1:4] = date
        lines.append(",".join("" if value is None else f"{value:.15g}" for value in values))
    return "\n".join(lines)
