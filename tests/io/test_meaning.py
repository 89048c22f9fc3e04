"""Flags, identifiers, labels, markers and intervals, in files and in frames."""

import ast
import io
import re

import numpy as np
import pandas as pd
import pytest
from saving import VARIANTS, save

from fesjax.io import read_signal


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    def read(text, **options):
        if request.param == "frame":
            return read_signal(pd.read_csv(io.StringIO(text)), **options)
        return read_signal(save(tmp_path / "log.csv", text), **options)

    return read


def table(header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]) + "\n"


def advice(read, text, keyword, **options):
    """The values that the refusal offers for the keyword."""
    with pytest.raises(ValueError, match=f"{keyword}=") as caught:
        read(text, **options)
    return list(map(ast.literal_eval, re.findall(rf"{keyword}=(\[.*?\]|False)", str(caught.value))))


T = np.arange(12)
TRUE = 80 + 0.25 * T
WAVY = (20 + np.sin(T)).round(3)
DOWN = np.isin(T, [4, 5])


@pytest.mark.parametrize(
    ("title", "good", "bad"),
    [
        ("Quality", "Good", "Bad"),
        ("Q", "GOOD", "BAD_COMM_FAILURE"),
        ("what", "GoodLocalOverride", "Uncertain"),
        ("Status", "ok", "invalid"),
        ("Quality", 192, 24),
        ("Validity", 1, 0),
        ("Questionable", False, True),
        ("Value QC", "", "suspect"),
    ],
)
@pytest.mark.parametrize("written", [0, "I/O Timeout"])
def test_rows_that_are_flagged_are_gaps(read, title, good, bad, written):
    values = [written if down else value for down, value in zip(DOWN, TRUE, strict=True)]
    text = table(f"Time,Value,{title}", T, values, np.where(DOWN, bad, good))
    with pytest.raises(ValueError, match="Value is flagged as bad.*gaps='bridge'"):
        read(text)
    assert read(text, gaps="bridge").values.tolist() == TRUE[:, None].tolist()
    if not written:
        assert read(text, quality=False, columns="Value", missing=[]).values[4] == 0


@pytest.mark.parametrize(("good", "bad"), [(0, 3), ("A", "E"), ("ok", "calibrating"), ("", "X")])
def test_flags_that_are_not_known_are_asked_about(read, good, bad):
    text = table("Time,T,Flag", T, np.where(DOWN, 0, TRUE), np.where(DOWN, bad, good))
    (given,) = advice(read, text, "good")
    assert read(text, good=given, gaps="bridge").values.tolist() == TRUE[:, None].tolist()


@pytest.mark.parametrize("header", ["t,a,a quality,b,b quality", "t,a,Quality,b,Quality"])
def test_a_flag_judges_its_own_column(read, header):
    text = table(
        header, T, np.where(DOWN, 0, TRUE), np.where(DOWN, "Bad", "Good"), WAVY, ["Good"] * 12
    )
    assert np.array_equal(read(text, gaps="bridge").values, np.c_[TRUE, WAVY])
    assert np.array_equal(read(text, columns="b").values[:, 0], WAVY)


def test_what_only_sounds_like_a_flag_or_an_identifier_is_a_signal(read):
    columns = [T % 2, WAVY, WAVY.round() * 3 % 7, WAVY, T * 0 + 21, T * 0 + 400]
    text = table("t,Status,Quality,NO,Price index,Set-point,Limit [kW]", T, *columns)
    assert np.array_equal(read(text).values, np.transpose(columns))
    remarks = ["start", "ok", "2 pumps running", "bad weather"] * 3
    assert read(table("t,v,what,Remark", T, WAVY, remarks, [""] * 12)).shape == (1,)


@pytest.mark.parametrize(
    ("header", "other"),
    [
        ("Station ID,Time,Level", T * 0 + 1048),
        ("whence,Time,Level", T * 0 + 7),
        ("Zeile,Time,Level", T + 1),
        ("Time,Meter No.,Level", T * 0 + 5),
        ("Time,RECORD,Level", 100 + 2 * T),
        ("Time,whither,Level", T + 500),
        ("Time,Latitude,Level", T * 0 + 47.5),
        ("Time,Unix time,Level", 1.7e9 + 60 * T),
    ],
)
def test_an_identifier_or_a_counter_is_asked_about(read, header, other):
    text = table(header, *((10 * T, other) if header.startswith("Time") else (other, 10 * T)), WAVY)
    without, together = advice(read, text, "columns")
    assert np.array_equal(read(text, columns=without).values, WAVY[:, None])
    assert np.array_equal(read(text, columns=together).values, np.c_[other, WAVY])


@pytest.mark.parametrize("title", ["Device", "where"])
@pytest.mark.parametrize("spread", [0, 1])
def test_a_second_column_of_labels(read, title, spread):
    sensors = [("Room", "T", 21), ("Room", "RH", 45), ("Freezer", "T", -18), ("Freezer", "RH", 70)]
    rows = [(10 * k + spread * i, *own[:2], own[2] + k) for k in T for i, own in enumerate(sensors)]
    text = table(f"Time,{title},Parameter,Value", *zip(*rows, strict=True))
    both = advice(read, text, "tags", columns="T")[0]
    assert read(text, tags=both, columns="T")(50.0).tolist() == pytest.approx(
        [26, -13 - 0.2 * spread]
    )
    assert read(text, tags=both, columns="Room RH").shape == (1,)


def test_devices_that_take_turns_with_like_values(read):
    text = table("Time,Room,T", T, ["north", "south"] * 6, WAVY)
    assert advice(read, text, "tags") == [["Room"], False]
    assert read(text, tags="Room").shape == (2,)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
@pytest.mark.parametrize("markers", [[-200], [0], [850], [-200, 4095], [-1]])
def test_a_value_that_recurs_far_from_the_others(read, markers, unit):
    t = np.arange(60)
    values = (20 + np.sin(t)) * unit
    for i, marker in enumerate(markers):
        values[10 + 9 * i : 13 + 9 * i] = marker * unit
    text = table("t,v", t, values)
    listed, _ = advice(read, text, "missing")
    assert np.ptp(read(text, missing=listed, gaps="bridge").values) < 2 * unit
    assert np.ptp(read(text, missing=[]).values) > 15 * unit
    advice(read, text, "missing", missing="n.v.")


def test_levels_limits_and_nights_are_no_markers(read):
    t = np.arange(96)
    wave = np.sin(t / 4)
    columns = [
        400 * (t > 90),
        wave.clip(0),
        np.where(t % 24 < 9, 0, 50 + wave),
        wave.clip(-0.5, 0.5),
    ]
    columns.append(np.where(t == 7, 900, wave))
    assert np.allclose(read(table("t,a,b,c,d,e", t, *columns)).values, np.transpose(columns))


def days(*hours, form="%d.%m.%Y %H:%M"):
    return [f"{pd.Timestamp('2024-05-14') + pd.Timedelta(hours=h):{form}}" for h in hours]


def spans(edges, between, end="%d.%m.%Y %H:%M"):
    pairs = zip(days(*edges[:-1]), days(*edges[1:], form=end), strict=True)
    return [between.join(pair) for pair in pairs]


PRICES = [10, 500, 20]


@pytest.mark.parametrize("edges", [[0, 1, 2, 3], [0, 6, 22, 24]])
@pytest.mark.parametrize(
    "written",
    [
        lambda edges: table("Time,Price", spans(edges, " - "), PRICES),
        lambda edges: table("Time,Price", spans(edges, "-", "%H:%M"), PRICES),
        lambda edges: table("Time,Price", spans(edges, " bis ", "%H:%M")[::-1], PRICES[::-1]),
        lambda edges: table("From,To,Price", spans(edges, ","), PRICES),
        lambda edges: table("time [h],end,Price", edges[:-1], edges[1:], PRICES),
        lambda edges: table(
            "When,Price",
            [f"{a:02}:00-{b - 1:02}:59" for a, b in zip(edges, edges[1:], strict=False)],
            PRICES,
        ),
    ],
)
def test_a_value_holds_for_its_whole_interval(read, written, edges):
    times = np.repeat(edges, 2)[1:-1] + np.tile([0, -1e-3], 3)
    price, daily = (read(written(edges), unit="h", after=after) for after in ("error", "repeat"))
    for signal, shift in (price, 0), (daily, 5 * edges[-1]):
        assert [signal(t + shift).item() for t in times] == np.repeat(PRICES, 2).tolist()
    price.check_horizon(edges[-1])
    with pytest.raises(ValueError, match="data end"):
        price.check_horizon(edges[-1] + 0.01)
    assert read(written(edges), unit="h", interpolation="linear")(edges[1] / 2) == 255


def test_intervals_that_are_named_by_their_ends_or_leave_a_gap(read):
    ending = read(table("Date,Hour ending,Price", ["2024-05-14"] * 3, [1, 2, 3], PRICES), unit="h")
    assert ending.origin == pd.Timestamp("2024-05-14") and ending(1.9) == 500
    with pytest.raises(ValueError, match="gap between the end"):
        read(table("From,To,Price", days(0, 6, 12), days(6, 8, 24), PRICES))


@pytest.mark.parametrize("variant", VARIANTS)
def test_other_ways_of_saving_keep_the_meaning(tmp_path, variant):
    text = table(
        "Time,Price [€],Quality",
        spans([0, 1, 2, 3], " - ", "%H:%M"),
        [1.5, 0, 2.5],
        ["Good", "Bad", "Good"],
    )
    text = text.replace("14.05.2024", "2024-05-14")
    signal = read_signal(
        save(tmp_path / "w.csv", text, variant), unit="h", gaps="bridge", columns="price [€]"
    )
    assert signal.values.tolist() == [[1.5], [1.5], [2.5]] and signal.origin.day == 14


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-31", periods=12, freq="h", tz="Europe/Berlin"),
        pd.date_range("2024-05-14", periods=12, freq="h", unit="s"),
        pd.to_timedelta(T * 60, "min"),
        pd.period_range("2024-05-14", periods=12, freq="h"),
        pd.interval_range(0, 12),
        pd.Index(T * 60.0, name="t [min]"),
        pd.RangeIndex(12),
    ],
)
def test_a_frames_index_is_its_time(index):
    series = pd.Series(WAVY / 3, index)
    signal = read_signal(series, unit="h")
    assert np.array_equal(signal.times, T) and np.array_equal(signal.values[:, 0], WAVY / 3)
    holds = isinstance(index, pd.PeriodIndex | pd.IntervalIndex)
    assert signal.interpolation == ("hold" if holds else "linear")
    frame = pd.DataFrame({"on": T > 3, 7: pd.array(np.where(DOWN, None, 2 * T), "Int64")}, index)
    if isinstance(index, pd.RangeIndex):
        with pytest.raises(ValueError, match="DataFrame: .*Name it as time="):
            read_signal(frame)
    else:
        with pytest.raises(ValueError, match="Row 4: 7 has no value"):
            read_signal(frame)
        assert read_signal(frame, gaps="bridge").values[6].tolist() == [1, 12]


def test_a_file_that_is_not_understood_points_to_pandas(tmp_path):
    with pytest.raises(ValueError, match="read it with pandas"):
        read_signal(save(tmp_path / "w.csv", '{"t": "a", "v": "b"}'))


STAMPS = days(*T, form="%Y-%m-%d %H:%M")


@pytest.mark.parametrize(
    ("title", "hour"),
    [
        ('"Date Time, GMT-04:00"', 4),
        ("Time (UTC+1)", 23),
        ("time_utc", 0),
        ("Time (Europe/London)", 23),
    ],
)
def test_a_zone_in_the_header(read, title, hour):
    origin = read(table(f"{title},v", STAMPS, WAVY)).origin
    assert (origin.hour, origin.utcoffset().seconds) == (hour, 0)
    assert read(table("Time UTC,v", STAMPS, WAVY), timezone="Europe/Berlin").origin.hour == 0


def test_abbreviations_of_two_zones_are_not_mixed(read):
    east, west = (table("Time,v", [f"{s} {zone}" for s in STAMPS], T) for zone in ("EDT", "PDT"))
    assert (read(east) + read(east))(3600.0) == 2
    with pytest.raises(ValueError, match="timezone="):
        read(east) + read(west)
    both = read(east, timezone="America/New_York") + read(west, timezone="America/Los_Angeles")
    assert both(0.0) == 3


@pytest.mark.parametrize(
    "header", ["time_s,T [°C]", "Seconds,T", "ElapsedSeconds,T", "Time (seconds since start),T"]
)
def test_a_temperature_is_no_time(read, header):
    signal = read(table(header, 60 * T, TRUE), unit="min")
    assert np.array_equal(signal.times, T) and np.array_equal(signal.values[:, 0], TRUE)


def test_minutes_and_seconds_a_hash_and_ends_that_are_included(read):
    assert read("Time (mm:ss),v\n00:00,0\n00:30,1\n61:00,2\n").times.tolist() == [0, 30, 3660]
    assert np.array_equal(read(table("#,Time,v", T, STAMPS, WAVY), columns="v").values[:, 0], WAVY)
    tariff = (
        "From,To,v\n2024-01-01,2024-01-31,10\n2024-02-01,2024-02-29,30\n2024-03-01,2024-08-31,12\n"
    )
    yearly = read(tariff, unit="day", after="repeat")
    assert [yearly(day).item() for day in (59.9, 60, 243.9, 244)] == [30, 12, 12, 10]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            table("A Time,A,B Time,B", STAMPS, WAVY, days(*2 * T), WAVY),
            {"columns": "B"},
            "time= and",
        ),
        (table("Time,v,Status", T, WAVY, np.where(DOWN, "{fault}", "{ok}")), {}, "good="),
        (table("Time,v,State", T, WAVY, np.where(DOWN, "Comm Fail", "")), {}, "good="),
        (table("Time,v,Status", T, WAVY, 64 * DOWN), {"columns": "v"}, "good="),
        (table("Time,v,Error", T, WAVY, 1 * DOWN), {"columns": "v"}, "good="),
        (
            table("Date,Hours,v", days(*T // 3 * 24), ["00 - 08", "08 - 16", "16 - 00"] * 4, WAVY),
            {},
            "pandas",
        ),
    ],
)
def test_further_doubts(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
