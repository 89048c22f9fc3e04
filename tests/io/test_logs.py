"""Logs of historians, simulators and instruments."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from oracles import regulated

import fesjax as fes


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log.csv").write_text(text)
        return fes.io.read_signal(tmp_path / "log.csv", **options)

    return read


def at(signal, *times):
    return np.squeeze([signal(t) for t in times]).tolist()


WINCC = '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"\n' + "".join(
    f'"Level";"14.05.2024 10:0{i}:00";{40 + i},500;1;45426416666,7\n'
    f'"Heat";"14.05.2024 10:0{i}:30";{400 + 2 * i},25;1;45426416666,7\n'
    for i in range(6)
)
ENDING = '"$RT_OFF$";"14.05.2024 10:07:00";0;2;45426416666,7\n"$RT_COUNT$";14;;;\n'


def test_a_row_per_tag_gives_a_channel_per_tag(read):
    both = read(WINCC + ENDING, unit="min")
    assert at(both, 0, 1, 5.5) == [[40.5, 400.25], [41.5, 401.25], [45.5, 410.25]]
    assert at(read(WINCC, columns="heat", interpolation="hold"), 89, 90) == [400.25, 402.25]
    assert at(read(WINCC, columns=["Heat", "Level", "Validity"]), 60) == [1, 1]
    assert read(WINCC, columns="VarValue", tags=False).shape == (1,)
    with pytest.raises(ValueError, match="VarName 'Haet'.*Heat"):
        read(WINCC, columns="Haet")
    with pytest.raises(ValueError, match="VarName 'Late' has no value before t = 300"):
        read(WINCC + '"Late";"14.05.2024 10:05:00";1;1;1\n')


@pytest.mark.parametrize("title", ["what", "TagIndex"])
@pytest.mark.parametrize("by_tag", [False, True])
def test_tags_that_share_their_times(read, title, by_tag):
    tags = ["flow", "level"] if title == "what" else [7, 12]
    rows = [(t, tag, 10 * i + t) for t in range(5) for i, tag in enumerate(tags)]
    rows = sorted(rows, key=lambda row: row[1]) if by_tag else rows
    text = f"t,{title},x\n" + "".join(f"{t},{tag},{value}\n" for t, tag, value in rows)
    assert at(read(text), 0, 2.5) == [[0, 10], [2.5, 12.5]]


def test_a_tags_row_without_a_value_is_no_header(read):
    rows = [f"{'ab'[t % 2]},{t},{t + t % 2 * 100}" for t in range(10)]
    with pytest.raises(ValueError, match="Row 2: a has no value"):
        read("\n".join(["Tag,Time,Value", "a,0,NaN", *rows[1:]]))
    text = "\n".join(["Tag,Time,Value", *rows[:4], "a,4,Bad", *rows[5:]])
    assert at(read(text, missing="Bad", gaps="bridge"), 4) == [4, 104]


def test_a_column_of_remarks_is_no_tag_unless_it_looks_like_one(read):
    modes = "t,mode,x\n" + "".join(f"{t},{['auto', 'hand'][t % 2]},{t}\n" for t in range(8))
    assert at(read(modes), 2.5) == 2.5
    zigzag = "t,what,x\n" + "".join(f"{t},{'ab'[t % 2]},{t + t % 2 * 100}\n" for t in range(8))
    with pytest.raises(ValueError, match=r"pass tags=\['what'\]"):
        read(zigzag)
    assert at(read(zigzag, tags="what"), 2) == [2, 102]


@pytest.mark.parametrize("unit", [1.0, 1e-7, 1e9])
@pytest.mark.parametrize("after", ["hold", "repeat"])
def test_an_event_that_is_logged_twice_is_a_jump(read, unit, after):
    rows = [(0, 0), (0, 1), (0.3, 1), (0.3, 9), (0.3, 3), (0.7, 3), (0.7, 1), (1, 1), (1, 1)]
    signal = read("time,u\n" + "".join(f"{t * unit!r},{u}\n" for t, u in rows), after=after)
    assert at(signal, *unit * np.array([0, 0.29, 0.3, 0.69, 0.7])) == [1, 1, 3, 3, 1]
    if after == "hold":
        plant = fes.LinearPlant([[-1 / unit]], [[1e-30 / unit]], [[1]], Bw=[[1 / unit]])
        run = fes.simulate(regulated(plant, tau=unit, gamma=0.0, disturbance=signal), 1)
        assert run.y[1, 0] == pytest.approx(1 - np.exp(-1) + 2 * (np.exp(-0.3) - np.exp(-0.7)))
    else:
        assert at(signal, *unit * (1.3 * np.arange(40) + 0.3)) == [3] * 40


def test_repeats_that_are_no_events_are_refused(read):
    with pytest.raises(ValueError, match="Row 3.*repeats"):
        read("t,x\n0,1\n0,2\n1,3\n1,4\n2,5\n2,6\n")
    hours = "".join(f"2023-10-29 0{hour}:00,{i}\n" for i, hour in enumerate([0, 1, 2, 2, 3, 4]))
    with pytest.raises(ValueError, match="timezone="):
        read("t,x\n" + hours)
    assert at(read("t,x\n" + hours, timezone="UTC", unit="h"), 1.5, 2) == [1.5, 3]


LABVIEW = (
    "LabVIEW Measurement\t\nDate\t2024/05/14\nTime\t10:00:00.5\n***End_of_Header***\t\n\t\n"
    "Channels\t2\t\t\nSamples\t3\t3\t\nDate\t2024/05/14\t2024/05/14\t\nTime\t10:00:01\t10:00:01\t\n"
    "X_Dimension\tTime\tTime\t\nX0\t0.0\t0.0\t\nDelta_X\t0.5\t0.5\t\n***End_of_Header***\t\t\t\n"
)


@pytest.mark.parametrize(
    "text",
    [
        LABVIEW + "X_Value\tPush\tPull\tComment\n0.0\t4.0\t1.0\n0.5\t6.0\t2.0\n1.0\t5.0\t3.0\n",
        LABVIEW + "X_Value\tPush\tPull\tComment\n\t4.0\t1.0\n\t6.0\t2.0\n\t5.0\t3.0\n",
        LABVIEW + "X_Value\tPush\tX_Value\tPull\n0\t4\t0\t1\n0,5\t6\t0,5\t2\n1\t5\t1\t3\n",
        "X,Push,Pull,Start,Increment,\nSequence,V,V,-5e-01,5e-01\n0,9,9,\n1,4,1,\n2,6,2,\n3,5,3,\n",
        "CH1,CH2,Start,Increment,\nVolt,Volt,0.0,5.0e-01\n4.0,1,\n6.0,2,\n7.0,3,\n",
        "Sample rate [Hz];2\nPush;Pull\n4,0;1\n6,0;2\n5,0;3\nEnd of data\n",
        "Sample interval,1\n,time,Push,Pull\n0,0,4,1\n1,0.5,6,2\n2,1,5,3\n",
        "Sample interval (ms),500\nindex,Push,Pull\n1,4,1\n2,6,2\n3,5,3\n",
        "Sampling rate: 0.002 kHz\nPush,Pull\n4,1\n6,2\n5,3\n",
        "dt,0.001\nseconds,Push,Pull\n1,5,3\n0.5,6,2\n0,4,1\n",
        "dt,0.001\nseconds,Push,Pull\n0,4,1\n0.5,6,2\n1,5,3\n",
    ],
)
def test_instruments_headers(read, text):
    assert at(read(text), 0, 0.5) == [[4, 1], [6, 2]]
    if "Pull" in text:
        assert at(read(text, columns="pull"), 1) == 3


def test_one_column_with_an_increment_keeps_its_blank_rows(read):
    assert at(read("Increment,0.5\n4\n6\n5\n"), 1) == 5
    with pytest.raises(ValueError, match="pass time=0"):
        read("dt,0.5\n0,4\n1,6\n2,5\n")
    with pytest.raises(ValueError, match="gap"):
        read("Increment,0.5\n4\n6\n5\n\n7\n8\n9\n")


@pytest.mark.parametrize(
    "text",
    [
        "Month,Day,Hour,P\n12,31,22,4\n12,31,23,6\n1,1,0,5\n",
        "Day,Month,Hour,P\n28,2,22,4\n28,2,23,6\n1,3,0,5\n",
        "DOY,Hour,P\n5,22,4\n5,23,6\n6,0,5\n",
    ],
)
def test_dates_without_a_year(read, text):
    assert at(read(text, unit="h"), 0, 1, 2) == [4, 6, 5]


def sorted_by_local_time(form, minutes, zone="Europe/Vienna", day=(2023, 10, 28, 22)):
    start = datetime(*day, tzinfo=UTC)
    rows = [((start + timedelta(minutes=m)).astimezone(ZoneInfo(zone)), m) for m in minutes]
    rows.sort(key=lambda row: row[0].replace(tzinfo=None))
    return "Time;Load\n" + "".join(f"{time:{form}};{m}\n" for time, m in rows)


@pytest.mark.parametrize("step", [1, 15, 30, 60])
@pytest.mark.parametrize("form", ["%d.%m.%Y %H:%M", "%Y-%m-%dT%H:%M%z", "%Y-%m-%d %H:%M %Z"])
def test_an_interleaved_change_of_the_clocks(read, form, step):
    minutes = np.arange(0, 301, step).tolist()
    for zone, day in ("Europe/Vienna", (2023, 10, 28, 22)), ("America/Chicago", (2023, 11, 5, 4)):
        text = sorted_by_local_time(form, minutes, zone, day).replace("05.11.", "5 Nov ")
        signal = read(text, unit="min", timezone=zone)
        assert signal.times.tolist() == signal.values[:, 0].tolist() == minutes


def test_an_interleaved_hour_that_lacks_a_row_is_refused(read):
    text = sorted_by_local_time("%d.%m.%Y %H:%M", [m for m in range(0, 301, 15) if m != 135])
    with pytest.raises(ValueError, match="which of the two"):
        read(text, timezone="Europe/Vienna", gaps="bridge")
