"""One table, as different programs and people save it."""

import re

import openpyxl


def _semicolons(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))


def _workbook(text, path):
    def typed(cell):
        return float(cell) if re.fullmatch(r"-?[\d.]+", cell) else cell or None

    book = openpyxl.Workbook()
    for line in text.splitlines():
        book.active.append([typed(cell) for cell in line.split(",")])
    book.save(path)
    return path.read_bytes()


VARIANTS = {
    "clean": lambda text, _: text.encode(),
    "BOM": lambda text, _: text.encode("utf-8-sig"),
    "UTF-16": lambda text, _: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text, _: text.encode("utf-16-be"),
    "Windows-1252": lambda text, _: text.encode("cp1252"),
    "old Mac": lambda text, _: text.replace("\n", "\r").encode(),
    "decimal commas": lambda text, _: _semicolons(text).encode(),
    "Excel's hint": lambda text, _: ("sep=;\n" + _semicolons(text)).encode(),
    "title": lambda text, _: ("Site 3, exported data\n\n" + text).encode(),
    "blank rows": lambda text, _: text.replace("\n", "\n\n,,\n").encode(),
    "padding": lambda text, _: text.replace(",", " , ").replace("\n", ",,\n").encode(),
    "quotes": lambda text, _: re.sub(r"[^,\n]+", r'"\g<0>"', text).encode(),
    "upper case": lambda text, _: text.upper().encode(),
    "workbook": _workbook,
}


def save(path, text, variant="clean"):
    path.write_bytes(VARIANTS[variant](text, path))
    return path
