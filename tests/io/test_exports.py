"""Time series in the shapes that weather services, markets, meters and loggers export."""

import datetime
import re
import zipfile
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from saving import save

from fesjax.io import read_signal


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        return read_signal(save(tmp_path / "w.csv", text), **{"unit": "h"} | options)

    return read


def table(stamps, header="when;v"):
    rows = (f"{stamp};{i}" for i, stamp in enumerate(stamps.split("|")))
    return "\n".join([header, *rows]) + "\n"


BERLIN = {"timezone": "Europe/Berlin"}


@pytest.mark.parametrize(
    ("stamps", "hours", "options"),
    [
        ("2023050122|2023050123|2023050200", [0, 1, 2], {}),
        ("20230430|20230501", [0, 24], {}),
        ("202305012350|202305020020", [0, 0.5], {}),
        ("20230501235000|20230502002000", [0, 0.5], {}),
        ("20200101:2310|20200102:0010", [0, 1], {}),
        ("20200101T233000Z|20200102T000000Z", [0, 0.5], {}),
        ("2023050123:00|2023050200:30", [0, 1.5], {}),
        ("2024-01-01T23|2024-01-02T00", [0, 1], {}),
        ("1.2.2024 23.00|2.2.2024 0.30", [0, 1.5], {}),
        ("2024-01-01 00:00:00.5|2024-01-01 00:00:01,40", [0, 0.00025], {}),
        ("20180131:2300|20070201:0000|20070201:0100", [0, 1, 2], {}),
        ("20070228:2300|20120301:0000|20120301:0100", [0, 1, 2], {}),
        ("202011|202012|202101", [0, 720, 1464], {}),
        ("2020-01|2020-02|2020-03", [0, 744, 1440], {}),
        ("01/2020|02/2020", [0, 744], {}),
        ("2020M02|2020M03", [0, 696], {}),
        ("January 2020|February 2020", [0, 744], {}),
        ("2021-Q1|2021-Q2", [0, 2160], {}),
        ("01-Jan-24 23:00|02-Jan-24 00:00", [0, 1], {}),
        ("13/01/24|14/01/24", [0, 24], {}),
        ("99-01-31|99-02-01", [0, 24], {}),
        ("23:00 31/01/2024|01:00 01/02/2024", [0, 2], {}),
        ("31.01.2024 - 23:00|01.02.2024 - 01:00", [0, 2], {}),
        ("Jan 1, 2024 11:00 PM|Jan 2, 2024 12:00 AM", [0, 1], {}),
        ("12/31  23:00:00|12/31  24:00:00|01/01  01:00:00", [0, 1, 2], {}),
        ("02/28 12:00|02/29 12:00|03/01 12:00", [0, 24, 48], {}),
        ("05.02.2023 23:00 - 06.02.2023 00:00|06.02.2023 00:00 - 06.02.2023 01:00", [0, 1], {}),
        ("2024-01-01T00:00Z/2024-01-01T01:00Z|2024-01-01T01:00Z/2024-01-01T02:00Z", [0, 1], {}),
        ("2024-01-01 01:00-02:00|2024-01-01 02:00-03:00|2024-01-01 03:00-04:00", [0, 1, 2], {}),
        ("00:00-00:30|00:30-01:00", [0, 0.5], {}),
        ("2024-01-01 to 2024-01-07|2024-01-08 to 2024-01-14", [0, 168], {}),
        ("31 Mar 2024 01:00 GMT+0100|31 Mar 2024 03:00 GMT+0200", [0, 1], {}),
        ("2024-11-03 00:00-04:00|2024-11-03 01:00-05:00", [0, 2], {}),
        ("2024-03-31 01:00 +0100 CET|2024-03-31 03:00 +0200 CEST", [0, 1], {}),
        ("2024-03-31 01:00 UTC+1|2024-03-31 03:00 UTC+2", [0, 1], {}),
        ("2024-10-27 02:00 CEST|2024-10-27 02:00 CET", [0, 1], {}),
        ("2024-03-31 00:00 GMT|2024-03-31 02:00 BST", [0, 1], {}),
        ("Sun Mar 10 01:00:00 EST 2024|Sun Mar 10 03:00:00 EDT 2024", [0, 1], {}),
        (
            "Sun Mar 31 2024 01:00:00 GMT+0100 (Central European Standard Time)|"
            "Sun Mar 31 2024 03:00:00 GMT+0200 (Central European Summer Time)",
            [0, 1],
            {},
        ),
        ("2024-03-31 01:00 Europe/Berlin|2024-03-31 03:00 Europe/Berlin", [0, 1], {}),
        ("2024-03-31 01:00Z|2024-03-31 03:00Z", [0, 2], BERLIN),
        ("2024-03-31 01:00|2024-03-31 02:00|2024-03-31 04:00", [0, 1, 2], BERLIN),
        ("2024-10-27 02:00|2024-10-27 03:00|2024-10-27 03:00|2024-10-27 04:00", range(4), BERLIN),
        ("2024-10-27 01:00|2024-10-27 02:00 (CEST)|2024-10-27 02:00 (CET)", range(3), BERLIN),
        ("2024-10-27 02:30|2024-10-27 03:00|2024-10-27 03:30", [0, 0.5, 1], BERLIN),
        ("2024-03-31|2024-04-01", [0, 23], BERLIN),
        ("24-01-01|24-01-02", [0, 24], {"time_format": "%y-%m-%d"}),
        ("Jan-20|Feb-20", [0, 744], {"time_format": "%b-%y"}),
        ("2024-W01-7|2024-W02-1", [0, 24], {"time_format": "%G-W%V-%u"}),
        ("30|100|130", [0, 0.5, 1], {"time_format": "%H%M"}),
        ("1700000000|1700003600", [0, 1], {"time_format": "unix"}),
        ("1700000000000|1700003600000", [0, 1], {"time_format": "unix"}),
        ("45292,5|45292,541666667", [0, 1], {"time_format": "excel"}),
    ],
)
def test_stamps(read, stamps, hours, options):
    signal = read(table(stamps), **options)
    np.testing.assert_allclose(signal.times, hours, atol=1e-12)
    assert signal.values[:, 0].tolist() == list(range(len(hours)))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("ID;STAMP;v\n7;2023050123;1\n7;2023050200;2\n", {"columns": "v"}),
        ("Year,Month,Day,Hour,Minute,v\n2020,6,30,23,30,1\n2020,7,1,0,30,2\n", {}),
        ("#YY MM DD hh mm v\n#yr mo dy hr mn m/s\n2020 06 30 23 30 1\n2020 07 01 00 30 2\n", {}),
        ("v,Minute,Hour,Day,Month,Year\n1,30,23,30,6,2020\n2,30,0,1,7,2020\n", {}),
        ("Year,Month,Day,Time,v\n2024,1,1,23:00,1\n2024,1,2,00:00,2\n", {}),
        ("Year,Month,Day,Hour,v\n2024,Jan,31,23,1\n2024,Feb,1,0,2\n", {}),
        ("date;time;v\n20240101;30;1\n20240101;130;2\n", {}),
        ("t,v,BZN|DE-LU\n0,1\n1,2\n", {}),
        ("month,year\n1,2018\n2,2007\n3,2009\ntime,v\n20180101:0000,1\n20180101:0100,2\n", {}),
        ("YEAR,DOY,HR,v\n2020,366,23,1\n2021,1,0,2\n", {}),
        ("20,6,30,23,1\n20,7,1,0,2\n", {"time": [0, 1, 2, 3]}),
        (
            "Year,Month,Day,Hour,v\n2007,1,31,24,1\n1999,2,1,1,2\n",
            {"time": [1, 2, 3], "columns": 4},
        ),
        (
            "d,hhmm,v\n20240101,2300,1\n20240102,0,2\n",
            {"time": [0, 1], "time_format": "%Y%m%d %H%M"},
        ),
        ("Date,Hour,v\n2024-01-01,23,1\n2024-01-01,24,2\n", {}),
        ("# STN,YYYYMMDD,HH,v\n260,20240101,1,1\n260,20240101,2,2\n", {"columns": "v"}),
        ("Time,Date,v\n23:00,2024-01-01,1\n00:00,2024-01-02,2\n", {}),
        ("Date,From,To,v\n2024-01-01,23:00,00:00,1\n2024-01-02,00:00,01:00,2\n", {}),
        ("datetime,tz,v\n2024-11-03 01:00,EDT,1\n2024-11-03 01:00,EST,2\n", {}),
        ("Site,Lat,Lon\nPlace,10.5,20.5\nTime,v\n2020-06-01 00:00,1\n2020-06-01 01:00,2\n", {}),
        ("lat,lon,zone\n52.5,13.4,GMT\n\ntime,v\n2020-06-01T00:00,1\n2020-06-01T01:00,2\n", {}),
        ("lat,lon\n10.5,20.5\nt,v\n0,1\n1,2\n", {}),
        ("From,2020-06-01,To,2020-06-02\nLat,1,Lon,2\nAlt,3,Tilt,4\nt,v\n0,1\n1,2\n", {}),
        ("Time,v\nInterval,60\n2020-06-01 00:00,1\n2020-06-01 01:00,2\n", {}),
        ("time,0.5\n2020-06-01 00:00,1\n2020-06-01 01:00,2\n", {"columns": "0.5"}),
        ("t,v\n0,1\n1,2\nTotal,3\nMean,1.5\n", {}),
        ("t,v\n0,1\n1,2\n\nv: a quantity\n" + "Some more words of a legend\n" * 9, {}),
        ("d,v\n2020-06-01 00:00,1\n2020-06-01 01:00,2\nExported,by,a,tool\n2020-06-05 12:00\n", {}),
        ("d,v\n2020-06-01 00:00,1\n2020-06-01 01:00,2\n2020-06-01 0", {}),
        (
            "d,v\n2020-06-01 00:00,1\n2020-06-01 01:00,2\n2020-06-01 02:00,\n2020-06-01 03:00,-\n",
            {},
        ),
        ("d,v\n2020-06-01 02:00,\n2020-06-01 01:00,2\n2020-06-01 00:00,1\n", {}),
        ("t,v\n0,1\nt,v\n1,2\n", {}),
        ("t,v\n0,1\n1,2\n\nt,w\n0,5\n24,6\n48,7\n", {"header": 1}),
        ("t,w\n0,5\n24,6\n48,7\n\nt,v\n0,1\n1,2\n", {"header": 6}),
        ("t,v\n0,\n1,1\n2,2\n", {"start": 1}),
        ("t,v\n0,1\n1,2\n2,M\n3,-999.0\n", {"missing": ["m", -999]}),
        ("MTU,v\n31.03.2024 01:00,1\n31.03.2024 02:00,\n31.03.2024 03:00,2\n", BERLIN),
    ],
)
def test_layouts(read, text, options):
    signal = read(text, **options)
    assert signal.times.tolist() == [0, 1] and signal.values.tolist() == [[1], [2]]


def test_totals_without_a_label_are_left_out_with_a_warning(read):
    with pytest.warns(UserWarning, match="Row 4 has no time"):
        assert read("t,v\n0,1\n1,2\n,3\n").times.tolist() == [0, 1]


@pytest.mark.slow
@given(
    zone=st.sampled_from(["Europe/Berlin", "America/New_York", "Australia/Sydney", "Asia/Tokyo"]),
    minutes=st.sampled_from([15, 30, 60, 180]),
    form=st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y%m%d%H%M"]),
    way=st.sampled_from([1, -1]),
)
def test_local_time_over_both_changes_of_the_clocks(tmp_path_factory, zone, minutes, form, way):
    first, count = datetime.datetime(2024, 3, 1, tzinfo=datetime.UTC), 250 * 1440 // minutes
    times = (first + datetime.timedelta(minutes=minutes * i) for i in range(count))
    rows = [f"{own.astimezone(ZoneInfo(zone)):{form}},{i / 8}" for i, own in enumerate(times)]
    file = save(tmp_path_factory.mktemp("local") / "w.csv", "\n".join(["when,v", *rows[::way]]))
    signal = read_signal(file, unit="min", timezone=zone)
    np.testing.assert_array_equal(signal.times, minutes * np.arange(count))
    np.testing.assert_array_equal(signal.values[:, 0], np.arange(count) / 8)


@pytest.mark.parametrize(("days", "hours"), [(("03-31", "04-01"), 23), (("10-27", "10-28"), 25)])
def test_a_market_numbers_the_hours_of_short_and_long_days(read, days, hours):
    rows = [f"2024-{d},{h + 1},5" for d, n in zip(days, (hours, 24), strict=True) for h in range(n)]
    text = "\n".join(["Date,Hour,Price", *rows])
    with pytest.raises(ValueError, match="timezone="):
        read(text, gaps="bridge")
    assert read(text, timezone="Europe/Madrid").times.tolist() == list(range(hours + 24))


def test_half_hours_that_are_numbered(read):
    rows = [
        f"{d},{k + 1},5" for d, n in (("30-MAR-2024", 48), ("31-MAR-2024", 46)) for k in range(n)
    ]
    text = "\n".join(["SETTLEMENT_DATE,SETTLEMENT_PERIOD,v", *rows, "01-APR-2024,1,5"])
    np.testing.assert_array_equal(read(text, timezone="Europe/London").times, np.arange(95) / 2)
    with pytest.raises(ValueError, match="timezone="):
        read(text)


def hourly(day, hours):
    return table("|".join(f"{day} {hour:02}:00" for hour in hours))


SPRING = hourly("2024-03-31", [0, 1, 3, 4, 5, 6])


@pytest.mark.parametrize(
    ("text", "options", "message", "bad_advice"),
    [
        (SPRING, {}, "Row 4.*timezone=", "bridge"),
        (SPRING, {"gaps": "bridge"}, "Row 4.*timezone=", "bridge"),
        (hourly("2024-03-10", [0, 1, 3]), {}, "America/New_York.*timezone=", "bridge"),
        (hourly("2024-03-31", range(5)).replace(";2", ";"), {}, "timezone=", "bridge"),
        (hourly("2024-10-27", [1, 2, 2, 3]), {}, "Row 4.*repeats.*timezone=", "bridge"),
        (table("2024-03-31 01:30|2024-03-31 02:30"), BERLIN, "Row 3.*does not exist", "bridge"),
        (table("24-01-01|24-01-02|24-01-03"), {}, "order.*time_format", "dayfirst"),
        (table("Jan-20|Feb-20"), {}, "time_format=", "dayfirst"),
        (table("1700000000|1700003600"), {}, "time_format='unix'", "start="),
        (table("240130|240131|240201"), {}, "time_format='%y%m%d'", "bridge"),
        (table("45292|45293"), {}, "time_format='excel'", "bridge"),
        (table("0|10|20|30|40|50|100|110"), {}, "time_format='%H%M'", "bridge"),
        (table("2023050123|2023050200"), {"start": 2023050123}, "from the first row", "bridge"),
        (table("2024-01-01 00:00Z|2024-01-01 01:00"), {}, "Row 3.*no offset", "timezone"),
        (table("2024-01-01|2024-02-30"), {}, "Row 3.*not a date", "bridge"),
        (table("2024-01-01 00:00|2024-01-01 00:60"), {}, "Row 3.*not a date", "bridge"),
        (table("2024-01-01|2024-01-02|2O24-01-03"), {}, "Row 4.*not a date", "bridge"),
        ("t,v\n0,4.5\n1,-999\n2,5.5\n3,9999\n", {}, r"Row 3.*missing=\[-999, 9999\]", "start"),
        ("t,v\n0,900\n1,-999\n2,0\n", {"gaps": "bridge"}, r"missing=\[-999\]", "start"),
        ("t,v\n0,1\n1,9.96921e36\n2,1\n", {}, "marker", "start"),
        ("t,v\n0,1\n1,-999\n2,1\n", {"missing": -999}, "Row 3: v has no value", "start"),
        ("t,v\n0,1\n1,M\n2,1\n", {}, "Row 3.*missing='M'", "start"),
        ("t,v\n0,1\n1,1_0\n", {}, "Row 3.*not a plain number", "missing"),
        ("t,v\n0,1\n1,inf\n", {}, "Row 3.*not a plain number", "start"),
        ("t,v,w\n0,1,1\n1,2,\n", {}, "Row 3: w.*columns=", "gaps="),
        ("t,v\n0,1\n1,2\n\nt,w\n0,5\n24,6\n48,7\n", {}, "header=1 or header=5", "bridge"),
        ("t,v\n0,1\n1,2\n2,3\n\nt,w\n0,5\n24,6\n", {}, "header=1 or header=6", "bridge"),
        ("t,v\nca. 0,1\n1,2\n2,3\n", {}, "Row 2", "bridge"),
        ("t,v\nzero,1\n1,2\n2,3\n", {}, "Row 2", "bridge"),
        *(
            (table(f"{own}|2024-01-02|2024-01-03"), {}, "Row 2", "bridge")
            for own in ("NaT", "#REF!")
        ),
        ("t,v\n0,1\n1,2\nTotal,3\n2,3\n", {}, "Row 4.*'Total'", "bridge"),
        ("t,v\n0,1\nlogger,restarted\n1,2\n2,3\n", {}, "Row 3", "bridge"),
        ("t,v\n0,1\n1,2\nlogger,restarted\n2,3\n", {"header": 1}, "Row 4", "bridge"),
        ('t,v,note\n0,1,"two\nlines"\n1,x,\n2,3,\n', {}, "Row 4: v is 'x'", "bridge"),
        ("t,v\n0,1\n1,2\n", {"header": 9}, "header is 9", "bridge"),
        (SPRING, {"timezone": "Mars"}, "IANA", "bridge"),
        (SPRING, {"time_format": "dd.mm"}, "strptime", "bridge"),
    ],
)
def test_a_message_names_the_remedy_and_no_false_one(read, text, options, message, bad_advice):
    with pytest.raises(ValueError, match=message) as caught:
        read(text, **options)
    assert bad_advice not in str(caught.value).split("w.csv")[-1].replace("bridged", "")


def test_what_only_looks_suspicious_is_read(read):
    assert read(SPRING, timezone="UTC", gaps="bridge").times.tolist() == [0, 1, 3, 4, 5, 6]
    assert read(SPRING.replace("when", "time (UTC)"), gaps="bridge").times[-1] == 6
    assert read(SPRING.replace("03-31", "05-31"), gaps="bridge").times[-1] == 6
    assert read("t,v\n0,1\n1,-999\n", missing=[]).values.min() == -999
    assert read("t,v\n0,-800\n1,-999\n2,-1200\n").values[1] == -999
    assert read("t,v\n0,1e31\n1,2e31\n2,3e31\n").values[1] == 2e31


def test_a_long_file_keeps_its_row_numbers_and_its_tolerance(read):
    times = np.datetime64("2024-01-01T00:00") + np.arange(50_000)
    rows = [f"{time};{1 + i % 7}.{100 + i % 900}" for i, time in enumerate(times)]
    rows[30_000:30_000] = ["", "# checked"]
    rows[40_000] = rows[40_000].split(";")[0] + ";1.234,5"
    values = read("\n".join(["d;v", *rows])).values[:, 0]
    assert (len(values), values[0], values[39_998]) == (50_000, 1100, 1234.5)
    rows[45_000] += "x"
    with pytest.raises(ValueError, match="Row 45002: v is"):
        read("\n".join(["d;v", *rows]))


def workbook(path, rows, edit=lambda xml: xml):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for (cell,) in book.active["B2:B9"]:
        cell.number_format = "h:mm" if rows[0][1] == "Time" else "General"
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in parts.items():
            archive.writestr(name, edit(data) if "worksheets/" in name else data)
    return path


def test_a_workbooks_dates_and_times_up_to_24_00(tmp_path):
    first, second = datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)
    rows = [["Date", "Time", "v"], [first, 23 / 24, 1], [first, 1.0, 2], [second, 1 / 24, 3]]
    signal = read_signal(workbook(tmp_path / "w.xlsx", rows), unit="h")
    assert signal.times.tolist() == [0, 1, 2] and signal.values[:, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize("stored", [b"", b"0"])
@pytest.mark.parametrize("last", [[1, "=B2+1"], ["=A2+1", 2]])
def test_a_formula_that_was_never_calculated(tmp_path, stored, last):
    def storing(value):
        return lambda xml: re.sub(rb"<v ?/>|<v></v>", b"<v>%b</v>" % value, xml)

    rows = [["t", "v"], [0, 1], last]
    with pytest.raises(ValueError, match="Row 3: . is a formula without a stored value"):
        read_signal(workbook(tmp_path / "w.xlsx", rows, storing(stored)), gaps="bridge")
    assert read_signal(workbook(tmp_path / "w.xlsx", rows, storing(b"2"))).values[1] == 2


def test_formatted_empty_cells_are_skipped_or_refused(tmp_path):
    def filling(cells):
        return lambda xml: xml.replace(b"</row>", cells + b"</row>")

    rows = [["t", "v"], *([i, 1] for i in range(2000))]
    file = workbook(tmp_path / "w.xlsx", rows, filling(b'<c r="XFD1" s="0"/>'))
    assert len(read_signal(file).times) == 2000
    for cells in (b'<c r="XFD1" s="0"/>' * 1100, b'<c r="XFD1"><v>1</v></c>'):
        with pytest.raises(ValueError, match="millions of cells"):
            read_signal(workbook(tmp_path / "w.xlsx", rows, filling(cells)))
