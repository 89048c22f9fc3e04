"""The thermal-model tables of the BRCM toolbox."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from .._arguments.convert import unknown_name
from .._arguments.places import as_local_path
from ..plants._bilinear import BilinearPlant
from ..plants._linear import LinearPlant
from ..plants.buildings._building import Building
from ..plants.buildings._parts import (
    ADIABATIC,
    AMBIENT,
    GROUND,
    AirHandler,
    Construction,
    Element,
    Layer,
    Material,
    Window,
    Zone,
)
from ._files import PathLike, existing_file, naming
from .tables._frames import frame_table, is_frame
from .tables._numbers import decimal_mark, is_missing, is_number, parse_number
from .tables._table import SIZE_LIMIT, Row, Table, is_comment, read_table

if TYPE_CHECKING:
    import pandas as pd

Part = TypeVar("Part")

_OPTIONAL = ("parameters", "windows", "nomassconstructions")
_TEXT_COLUMNS = ("identifier", "description", "group", "vertices", "thickness")


def read_brcm(
    folder: PathLike, *, air_handler: AirHandler | None = None, measure_outside: bool = False
) -> LinearPlant | BilinearPlant:
    """The plant of the building in a folder of BRCM tables, with a radiator in each zone.

    This is `read_building(folder).plant(...)`; `buildings.Building.plant` lists its signals.
    """
    return read_building(folder).plant(air_handler=air_handler, measure_outside=measure_outside)


def read_building(folder: "PathLike | Mapping[str, pd.DataFrame]") -> Building:
    """Read the BRCM toolbox's thermal-model tables, each a CSV, TSV or xlsx file of up to 64 MiB.

    They are `zones`, `buildingelements`, `constructions` and `materials`, and if needed `windows`,
    `nomassconstructions` and `parameters`. A number may be given as a parameter's name. The tables
    do not say where a window faces, so all windows share one irradiance.

    In the place of a folder, a dict may hold a pandas `DataFrame` for each of these names.
    """
    root = "The tables" if isinstance(folder, Mapping) else as_local_path("folder", folder)
    if isinstance(root, Path) and not root.is_dir():
        raise FileNotFoundError(f"{root} is not a folder.")
    parameters: _Index[float] = _Index("parameter")

    def read(table: str, index: _Index[Part], build: Callable[[_Record], Part]) -> _Index[Part]:
        found = _find(root, table) if isinstance(root, Path) else _frame(folder, table)  # type: ignore[arg-type]
        if found is not None:
            with naming(found if isinstance(found, Path) else table):
                cells = read_table(found) if isinstance(found, Path) else frame_table(found)
                for record in _records(cells, parameters):
                    with naming(f"Row {record.row.number}"):
                        index.add(record.text("identifier"), build(record))
        return index

    read("parameters", parameters, lambda r: r.number("value"))
    zones = read("zones", _Index("zone"), _zone)
    materials = read("materials", _Index("material"), _material)
    windows = read("windows", _Index("window"), _window)
    constructions = read("constructions", _Index("construction"), lambda r: _layered(r, materials))
    read("nomassconstructions", constructions, _massless)
    sides: _Index[str] = _Index("zone")
    with naming(root):
        for name in (AMBIENT, GROUND, ADIABATIC, *zones.names):
            sides.add(name, name)

    def element(record: _Record) -> Element:
        window = record.text("window_identifier", optional=True)
        return Element(
            record.text("identifier"),
            constructions[record.text("construction_identifier")],
            sides[record.text("adjacent_A")],
            sides[record.text("adjacent_B")],
            record.number("area") if record.has("area") else _polygon_area(record.text("vertices")),
            windows[window] if window else None,
        )

    elements = read("buildingelements", _Index("element"), element)
    touched = {side for own in elements.parts.values() for side in (own.side_a, own.side_b)}
    with naming(root):
        if alone := [name for name in zones.names if name not in touched]:
            raise ValueError(f"The zone {alone[0]!r} is adjacent to none of the buildingelements.")
        return Building(list(zones.parts.values()), list(elements.parts.values()))


def _key(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()


def _find(root: Path, table: str) -> Path | None:
    suffixes = (".csv", ".tsv", ".txt", ".xlsx", ".xls")
    files = sorted(
        f for f in root.iterdir() if _key(f.stem) == table and f.suffix.lower() in suffixes
    )
    # The toolbox ships each table as both .xls and .csv.
    files = [file for file in files if file.suffix.lower() != ".xls"] or files
    if len(files) > 1:
        raise ValueError(f"{root} holds both {files[0].name} and {files[1].name}. Keep one.")
    if table in _OPTIONAL and not (files and files[0].stat().st_size):
        return None
    return existing_file(files[0] if files else root / f"{table}.csv", SIZE_LIMIT)


def _frame(frames: "Mapping[str, pd.DataFrame]", table: str) -> "pd.DataFrame | None":
    frame = next((frame for name, frame in frames.items() if _key(name) == table), None)
    if not (is_frame(frame) or frame is None and table in _OPTIONAL):
        raise ValueError(f"The tables must hold a DataFrame called {table!r}.")
    return frame


class _Index(Generic[Part]):
    """Parts by their identifiers, in any letter case."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.parts: dict[str, Part] = {}
        self.names: list[str] = []

    def add(self, name: str, part: Part) -> None:
        if name.casefold() in self.parts:
            raise ValueError(f"The identifier {name!r} is used twice.")
        self.parts[name.casefold()] = part
        self.names.append(name)

    def __getitem__(self, name: str) -> Part:
        if name.casefold() not in self.parts:
            raise unknown_name(self.kind, name, self.names)
        return self.parts[name.casefold()]


class _Record:
    def __init__(
        self, row: Row, columns: dict[str, int], mark: str, parameters: _Index[float]
    ) -> None:
        self.row, self.columns, self.mark, self.parameters = row, columns, mark, parameters

    def has(self, column: str) -> bool:
        return not is_missing(self.row.at(self.columns.get(_key(column), len(self.row.cells))))

    def text(self, column: str, optional: bool = False) -> str:
        if _key(column) not in self.columns:
            raise ValueError(f"The header has no column {column}.")
        if not (optional or self.has(column)):
            raise ValueError(f"{column} has no value.")
        return self.row.at(self.columns[_key(column)]) if self.has(column) else ""

    def number(self, column: str, text: str | None = None) -> float:
        text = self.text(column) if text is None else text
        value = parse_number(text, self.mark)
        if value is None and not re.match(r"[^\W\d]", text):
            raise ValueError(f"{column} is {text!r}, which is not a number.")
        return self.parameters[text] if value is None else value


def _records(table: Table, parameters: _Index[float]) -> list[_Record]:
    rows = [row for row in table.rows if row.cells and not is_comment(row)]
    at = next((i for i, row in enumerate(rows) if "identifier" in map(_key, row.cells)), None)
    if at is None:
        raise ValueError("It has no header with a column called identifier.")
    header, data = rows[at].cells, rows[at + 1 :]
    unnamed = data and not re.match(r"\w", data[0].at(list(map(_key, header)).index("identifier")))
    if unnamed and not any(map(is_number, data[0].cells)):
        data = data[1:]  # a row of units
    for row in data:
        if len(row.cells) > len(header) and _key(header[-1]) != "vertices":
            raise ValueError(f"Row {row.number} has more cells than the header's {len(header)}.")
    columns = {_key(name): i for i, name in enumerate(header)}
    numeric = [i for name, i in columns.items() if name not in _TEXT_COLUMNS]
    mark = decimal_mark([(r.number, r.at(i)) for r in data for i in numeric], table.delimiter, ".")
    return [_Record(row, columns, mark, parameters) for row in data]


def _zone(record: _Record) -> Zone:
    return Zone(record.text("identifier"), record.number("area"), record.number("volume"))


def _material(record: _Record) -> Material | Layer:
    if record.has("R_value"):
        if record.has("density"):
            raise ValueError("A material has either an R_value or a density, not both.")
        return Layer(resistance=record.number("R_value"))
    return Material(
        _reciprocal(record, "specific_thermal_resistance"),
        record.number("density"),
        record.number("specific_heat_capacity"),
    )


def _reciprocal(record: _Record, column: str) -> float:
    if (value := record.number(column)) <= 0:
        raise ValueError(f"{column} must be positive, but is {value:g}.")
    return 1 / value


def _window(record: _Record) -> Window:
    frame = record.number("frame_area") if record.text("frame_area", optional=True) else 0.0
    return Window(
        record.number("glass_area"), record.number("U_value"), record.number("SHGC"), frame
    )


def _massless(record: _Record) -> Construction:
    return Construction([Layer(resistance=_reciprocal(record, "U_value"))])


def _layered(record: _Record, materials: _Index[Any]) -> Construction:
    chosen = [
        materials[name.strip()] for name in re.split("[,;]", record.text("material_identifiers"))
    ]
    parts = [part.strip() for part in re.split("[,;]", record.text("thickness"))]
    if len(parts) == 2 * len(chosen) and all(part.isdigit() for part in parts):  # decimal commas
        parts = [
            f"{whole}.{fraction}" for whole, fraction in zip(parts[::2], parts[1::2], strict=True)
        ]
    if len(parts) != len(chosen):
        raise ValueError(f"It lists {len(chosen)} materials but {len(parts)} thicknesses.")
    dotted = _Record(record.row, record.columns, ".", record.parameters)
    layers = [
        material
        if isinstance(material, Layer)
        else Layer(material, dotted.number("thickness", part))
        for material, part in zip(chosen, parts, strict=True)
    ]
    films = (record.number(f"conv_coeff_adjacent_{side}") for side in "AB")
    return Construction(layers, *films)


def _polygon_area(text: str) -> float:
    corners = [
        [parse_number(x.strip(), ".") for x in xyz.split(",")]
        for xyz in re.findall(r"\((.*?)\)", text)
    ]
    if len(corners) < 3 or any(len(corner) != 3 or None in corner for corner in corners):
        raise ValueError("area has no value, and vertices is not a list of three or more (x,y,z).")
    points = np.array(corners, dtype=float)
    return float(np.linalg.norm(np.cross(points, np.roll(points, 1, axis=0)).sum(axis=0)) / 2)
