import datetime

import numpy as np
import openpyxl
import pytest
from saving import VARIANTS, save

from fesjax.io import read_signal

TABLE = "time,Température [°C],load\n0,1.5,-20\n0.5,2.25,1000\n1,3,0.125\n"


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_same_signal(tmp_path, variant):
    file = save(tmp_path / "w.csv", TABLE, variant)
    signal = read_signal(file)
    assert signal.times.tolist() == [0, 0.5, 1] and signal.after == "error"
    assert signal.values.tolist() == [[1.5, -20], [2.25, 1000], [3, 0.125]]
    assert read_signal(file, columns="température").values.tolist() == [[1.5], [2.25], [3]]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0 1\n24   2\n", {}),
        ("# t w\n0.0e+00 1.0e+00\n2.4e+01 2.0e+00\n", {}),
        ("w,note,t\n1,calm,0\n2,,24\n", {}),
        (",t,w\n0,0,1\n1,24,2\n", {}),
        ("t,w\nh,kW\n0,1\n# checked\n24,2\n", {}),
        ("Latitude,45.0\nt,w\n0,1\n24,2\n", {}),
        ("```csv\nt,w\n0,1\n２４,2\n```\n", {}),
        ("t,w\n1000,1\n1024,2\n", {"start": 1000}),
        ("date,w\n2024-02-29,1\n2024-03-01,2\n", {}),
        ("date,w\n2024-03-01,2\n2024-02-29,1\n", {}),
        ("date,w\n12/31/2023 11:00 PM,1\n1/1/2024 11:00 PM,2\n", {}),
        ("date,w\n01/02/2024,1\n02/02/2024,2\n", {"dayfirst": True}),
        ("date;time;w\n01.02.24;00:00;1\n01.02.24;24:00;2\n", {}),
        ("date,w\n2024-03-30T12:00:00+01:00,1\n2024-03-31T13:00:00+02:00,2\n", {}),
        ('date,w\n"Feb 1, 2024",1\n"Feb 2, 2024",2\n', {}),
        ("clock,w\n06:00,1\n30:00,2\n", {}),
        ("t;w\n0;1.000\n24;2.000\n", {"decimal": "."}),
    ],
)
def test_layouts_and_dates(tmp_path, text, options):
    signal = read_signal(save(tmp_path / "w.csv", text), unit="h", **options)
    assert signal.times.tolist() == [0, 24] and signal.values.tolist() == [[1], [2]]


def test_a_workbooks_dates_and_sheets(tmp_path):
    book = openpyxl.Workbook()
    for sheet, value in ((book.active, 1.234), (book.create_sheet("other"), 5)):
        for row in (["when", "w"], *([datetime.datetime(2024, 1, day), value] for day in (2, 3))):
            sheet.append(row)
    book.save(tmp_path / "w.xlsx")
    with pytest.raises(ValueError, match="Choose one with sheet="):
        read_signal(tmp_path / "w.xlsx")
    signal = read_signal(tmp_path / "w.xlsx", sheet="Sheet", unit="day")
    assert signal.times.tolist() == [0, 1] and signal.values.tolist() == [[1.234]] * 2


def test_accountants_negatives(tmp_path):
    signal = read_signal(save(tmp_path / "w.csv", "t,w\n0,(1.5)\n1,2-\n"))
    assert signal.values.tolist() == [[-1.5], [-2]]


def test_gaps_are_bridged_on_request(tmp_path):
    file = save(tmp_path / "w.csv", "t,w\n0,0\n1,\n2,4\n3,4\n4,4\n9,9\n")
    np.testing.assert_allclose(read_signal(file, gaps="bridge").values[:, 0], [0, 2, 4, 4, 4, 9])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("d,w\n01/02/2024,1\n02/02/2024,2\n", "Row 3.*day or the month"),
        ("t,w\n0,1\n\n1,2\n1,3\n", "Row 5.*repeats that of row 4"),
        ("t,w\n0,1\n2,2\n1,3\n", "Row 4.*comes before"),
        ("t,w\n0,1\n1,1\n2,1\n3,1\n7,1\n", "Row 6.*gap of 4"),
        ("t,w\n0,\n1,2\n2,3\n", "Row 2: w has no value"),
        ("t,v,w\n0,,1\n1,,2\n", "Row 2: v has no value"),
        ("t,w\n0,1O\n1,2\n2,3\n", "Row 2: w is '1O'"),
        ("t,w\nO,1\n1,2\n2,3\n", "Row 2"),
        ("t,w,v\n0,1,5%\n1,2,6%\n", "Row 2: v is '5%'"),
        ("t,w\n0,1,5\n1,2,5\n", "Row 2 has 3 cells"),
        ("t;w\n0;1.234\n1;2\n", "Row 2.*thousands separator"),
        ("t;w\n0;1.5\n1;2,5\n", "Row 2 has '1.5' but row 3"),
        ("t,w\n1700000000,1\n1700000060,2\n", "start=1700000000"),
        ("only words\nhere\n", "no row with a time"),
    ],
)
def test_what_is_ambiguous_names_its_row(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"w.csv: .*{message}"):
        read_signal(save(tmp_path / "w.csv", text))
