"""Power grids from MATPOWER's and pandapower's files."""

import json
import re
from typing import Any

import numpy as np

from .._arguments.extras import import_extra
from ..grids._grid import Grid
from ..grids._matpower import from_matpower
from ..grids.pandapower._net import from_pandapower
from ._files import MIB, PathLike, decoded, existing_file, naming, parsing
from .matlab._arrays import SIZE_LIMIT, read_arrays
from .matlab._script import read_script

_SIZE_LIMIT = 128 * MIB


def _numbered(names: str, first: int = 1) -> list[tuple[str, int]]:
    return [(name, i) for i, name in enumerate(names.split(), first)]


# What MATPOWER's idx_ functions return, in their order: types, and the numbers of columns.
_DEFINITIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    + _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q")
    + _numbered("MU_VMAX MU_VMIN", 16),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    + _numbered("PF QF PT QT MU_SF MU_ST", 14)
    + _numbered("ANGMIN ANGMAX", 12)
    + _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"),
}
_OTHER_FORMATS = {
    **dict.fromkeys((".raw", ".rawx", ".sav"), "PSS/E"),
    **dict.fromkeys((".pfd", ".dgs"), "PowerFactory"),
    **dict.fromkeys((".xml", ".rdf"), "CIM"),
    **dict.fromkeys((".uct", ".ucte"), "UCTE"),
    ".dss": "OpenDSS",
    ".glm": "GridLAB-D",
    ".epc": "PSLF",
    ".xiidm": "PowSyBl",
    ".p": "pickle",
}
_FORMATS = "fesjax reads MATPOWER cases (.m or .mat) and pandapower's JSON"
# Their cells are Python objects, which the power flow does not use.
_OBJECT_TABLES = re.compile(r".*characteristic(_spline)?|output_writer|protection")
_DTYPES = {"bool", "float64", "float32", "int64", "int32", "uint32", "Int64", "boolean"}


def read_grid(path: PathLike, *, approximate: bool = False) -> Grid:
    """Read a MATPOWER case (`.m` or `.mat`) or a pandapower net (JSON), of up to 128 MiB.

    No code from the file is run. In a `.m` file, tables, plain arithmetic and conversions of units
    such as `mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3` are worked out, and any other
    statement is refused with its line. Of a JSON file only the tables are read, so no class that it
    names is imported. That format needs the extra `grid`; see `grids.from_pandapower`.

    Args:
        approximate: Go on, with a warning, where fesjax would leave something out: a table, a
            column or an option that it does not know, an unbalanced load, or a limit that it cannot
            keep. Otherwise each is refused by name, a limit only once it is asked for.

    >>> file = getfixture("tmp_path") / "two.m"
    >>> _ = file.write_text('''mpc.baseMVA = 1;
    ... mpc.bus = [1 3 0 0 0 0 1 1 0 1 1 1 1; 2 1 160/1e3 0 0 0 1 1 0 1 1 1.1 0.9];
    ... mpc.gen = [1 0 0 9 -9 1 1 1 9 0]; mpc.branch = [1 2 1 0 0 0 0 0 0 0 1];''')
    >>> fes.io.read_grid(file).power_flow().vm.round(9).tolist()
    [1.0, 0.8]
    """
    file = existing_file(path, _SIZE_LIMIT)
    with naming(file):
        if (suffix := file.suffix.lower()) in _OTHER_FORMATS:
            raise ValueError(
                f"This is a {_OTHER_FORMATS[suffix]} file, but {_FORMATS}. Convert it to one of "
                "those; pandapower.converter knows many formats."
            )
        if suffix in (".mat", ".npz"):
            return from_matpower(_case_among(read_arrays(file)), approximate=approximate)
        text = decoded(file.read_bytes())
        if suffix == ".json" or text.lstrip().startswith("{"):
            return from_pandapower(_net_of(text), approximate=approximate)
        if suffix != ".m" and not re.search(r"\bbaseMVA\s*=", text):
            raise ValueError(f"Its format is not known: {_FORMATS}.")
        structs: dict[str, Any] = {}
        for name, value in read_script(text, _DEFINITIONS).items():
            if "." in name:
                struct, field = name.split(".", 1)
                structs.setdefault(f"struct {struct}", {})[field] = value
            else:
                structs[name] = value
        return from_matpower(_case_among(structs), approximate=approximate)


def holds_grid(path: PathLike) -> bool:
    """Whether a file is for `read_grid`, and not for `read_plant`."""
    file = existing_file(path, SIZE_LIMIT)
    if file.suffix.lower() != ".mat":
        return file.suffix.lower() in (".m", ".json", *_OTHER_FORMATS)
    with naming(file):
        return bool(_cases_among(read_arrays(file)))


def _cases_among(content: dict[str, Any]) -> list[dict[str, Any]]:
    structs = [entry for entry in content.values() if isinstance(entry, dict) and "bus" in entry]
    return structs or ([content] if "bus" in content else [])


def _case_among(content: dict[str, Any]) -> dict[str, Any]:
    if len(cases := _cases_among(content)) != 1:
        raise ValueError(f"It must hold one MATPOWER case, with a table bus, but has {len(cases)}.")
    return cases[0]


def _net_of(text: str) -> Any:
    """pandapower's own loader imports the modules that a file names, so it is not used."""
    pandapower = import_extra("pandapower", "grid", "A pandapower file")
    net = pandapower.create_empty_network()
    with parsing("a pandapower net"):
        content = json.loads(text)
        content = content.get("_object", content)
        content = json.loads(content) if isinstance(content, str) else content
        if not isinstance(content.get("bus"), dict):
            raise ValueError("it has no table bus")
        net.pop("format_version", None)
        for name, entry in content.items():
            if isinstance(entry, dict) and entry.get("_class") == "DataFrame":
                is_needed = "geodata" not in name and not _OBJECT_TABLES.fullmatch(name)
                if is_needed and not name.startswith(("res_", "_")):
                    net[name] = _frame(name, entry)
            elif name in ("version", "format_version", "f_hz", "sn_mva", "user_pf_options"):
                net[name] = _plain(name, entry)
        controllers, net["controller"] = net.controller, net.controller[:0]
        pandapower.convert_format(net)  # which would look into each controller
        net["controller"] = controllers
    return net


def _plain(place: str, value: Any) -> Any:
    """A value without the wrapper of a NumPy number. Any other object is refused."""
    if isinstance(value, list):
        return [_plain(place, item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {name: _plain(place, item) for name, item in value.items()}
    if value["_module"] == "numpy" and isinstance(value.get("_object"), int | float):
        return value["_object"]
    kind = f"{value['_module']}.{value.get('_class')}"
    raise ValueError(f"{place} holds an object of the class {kind:.80}, which is not loaded")


def _frame(name: str, stored: dict[str, Any]) -> Any:
    import pandas

    table = json.loads(stored["_object"])
    if stored.get("orient") != "split":
        frame = pandas.DataFrame(table).rename(index=int)
    else:
        frame = pandas.DataFrame(
            table["data"], table["index"] or np.zeros(0, int), table["columns"]
        )
    if name == "controller":  # only whether they are in service matters
        return frame.assign(object=None)
    for column in frame:
        if (kind := stored.get("dtype", {}).get(column)) in _DTYPES:
            frame[column] = frame[column].astype(kind)
        elif frame[column].dtype == object and column != "geo":
            frame[column] = [_plain(name, cell) for cell in frame[column]]
    return frame
