"""Weather from EnergyPlus (EPW) files."""

import dataclasses
import datetime
import io
import re
from typing import Any, Literal

import numpy as np

from .._arguments.convert import as_count
from .._arguments.extras import import_extra
from .._numerics.types import Numbers
from ..signals import Samples
from ._files import PathLike, existing_file, naming
from ._numbers import decimal_mark, parse_number
from ._table import SIZE_LIMIT, Row, Table, read_table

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


@dataclasses.dataclass(frozen=True, eq=False)
class Weather:
    """Hourly weather, in seconds from midnight of its first day.

    Attributes:
        temperature: The ambient temperature in °C, as a signal.
        data: The hours as pvlib reads them, in a `pandas.DataFrame`.
        latitude, longitude: In degrees north and east.
    """

    temperature: Samples
    data: Any = dataclasses.field(repr=False)
    latitude: float
    longitude: float

    def sun(self, azimuth: Numbers, tilt: float = 90.0) -> Samples:
        """The irradiance in W/m² on surfaces, held over each hour, under an isotropic sky.

        Args:
            azimuth: Degrees clockwise from north, so south is 180. A list gives one channel each.
            tilt: Degrees from the horizontal.
        """
        pvlib, data = _pvlib(), self.data
        sun = self._position(data, self._minutes_into_hour())
        sky = sun.apparent_zenith, sun.azimuth, data.dni, data.ghi, data.dhi
        surfaces = [
            pvlib.irradiance.get_total_irradiance(tilt, own, *map(np.asarray, sky), albedo=0.2)
            for own in np.ravel(azimuth)
        ]
        values = np.maximum(np.transpose([surface["poa_global"] for surface in surfaces]), 0)
        values = values.reshape(len(data), *np.shape(azimuth))
        times, after = self.temperature.times, self.temperature.after
        return Samples(times, values[np.minimum(np.arange(len(times)), len(data) - 1)], after=after)  # type: ignore[arg-type]

    def _position(self, data: Any, minutes: float) -> Any:
        times = data.index + datetime.timedelta(minutes=minutes)
        return _pvlib().solarposition.get_solarposition(times, self.latitude, self.longitude)

    def _minutes_into_hour(self) -> int:
        """Where in its hour a row's sun stands: halfway, unless the radiation says otherwise.

        PVGIS, for one, writes instants in UTC under a header with the local zone. At the right
        instant, global = direct · cos(zenith) + diffuse.
        """
        data = self.data[: 24 * 31]

        def misfit(minutes: int) -> float:
            height = np.cos(np.radians(self._position(data, minutes).zenith.to_numpy())).clip(min=0)
            return float(np.abs(data.ghi - data.dhi - data.dni * height).mean())

        best = min(range(-60, 181, 10), key=misfit)
        return best if misfit(best) < misfit(30) / 4 else 30


def _pvlib() -> Any:
    return import_extra("pvlib", "weather", "Reading weather")


def read_weather(
    path: PathLike,
    *,
    start: str | None = None,
    days: int | None = None,
    after: Literal["error", "hold", "repeat"] = "error",
) -> Weather:
    """Read an hourly EPW file of up to 64 MiB. It needs the extra `weather`.

    The years in the file are ignored, since a typical year mixes several. A row's temperature is
    that at the end of its hour, and its radiation the mean over that hour.

    Args:
        start: The first day, as `"MM-DD"`. The default is the file's first.
        days: How many to read. The default is all that follow.
        after: What follows the last hour, as in `signals.Samples`.
    """
    pvlib, file = _pvlib(), existing_file(path, SIZE_LIMIT)
    with naming(file):
        location, rows, mark = _sections(read_table(file))
        dates = [
            [int(_field(row, name, mark)) for name in ("month", "day", "hour")] for row in rows
        ]
        year = 2020 if [2, 29, 1] in dates else 2021
        _check_hourly(rows, dates, year)
        first, last = _span(dates, start, days)
        # The hour before the first ends at t = 0, and so gives the temperature there.
        before = _field(rows[max(first - 1, 0)], "dry-bulb temperature", mark)
        text = _canonical(location, rows[first:last], mark)
        data, site = pvlib.iotools.read_epw(io.StringIO(text), coerce_year=year)
    values = np.r_[before, data.temp_air][: -1 if after == "repeat" else None]
    temperature = Samples(
        np.arange(len(values)) * _HOUR, values, interpolation="linear", after=after
    )
    return Weather(temperature, data, site["latitude"], site["longitude"])


def _sections(table: Table) -> tuple[Row, list[Row], str]:
    location = next((row for row in table.rows if row.cells[0].upper() == "LOCATION"), None)
    begin = next(
        (
            i
            for i, row in enumerate(table.rows)
            if re.fullmatch(r"\d{1,4}", row.cells[0]) and len(row.cells) > 4
        ),
        None,
    )
    if location is None or begin is None:
        raise ValueError("It is not an EPW file: it needs a LOCATION line and hourly rows.")
    rows = table.rows[begin:]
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


def _check_hourly(rows: list[Row], dates: list[list[int]], year: int) -> None:
    expected = None
    for row, (month, day, hour) in zip(rows, dates, strict=True):
        with naming(f"Row {row.number}"):
            own = datetime.datetime(year, month, day, hour - 1)
        if own != (expected or own.replace(hour=0)):
            raise ValueError(
                f"Row {row.number}: {month:02}-{day:02} hour {hour} is out of sequence. The rows "
                "must run hour by hour from hour 1, without gaps or repeats."
            )
        expected = (own + datetime.timedelta(hours=1)).replace(year=year)


def _span(dates: list[list[int]], start: str | None, days: int | None) -> tuple[int, int]:
    first = 0
    if start is not None:
        match = re.fullmatch(r"(\d\d?)-(\d\d?)", str(start))
        if match is None or (opening := [int(match[1]), int(match[2]), 1]) not in dates:
            covered = " to ".join(f"{month:02}-{day:02}" for month, day, _ in (dates[0], dates[-1]))
            raise ValueError(f"start must be a day from {covered}, as MM-DD, but is {start!r}.")
        first = dates.index(opening)
    last = len(dates) if days is None else first + 24 * as_count("days", days)
    if last > len(dates):
        raise ValueError(
            f"It has only {(len(dates) - first) // 24} days from the start, not {days}."
        )
    return first, last


def _canonical(location: Row, rows: list[Row], mark: str) -> str:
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
    for row in rows:
        values = [parse_number(row.at(i), mark) for i in range(_FIELD_COUNT)]
        for name, (at, *_) in _FIELDS.items():
            values[at] = _field(row, name, mark)
        lines.append(",".join("" if value is None else f"{value:.15g}" for value in values))
    return "\n".join(lines)
