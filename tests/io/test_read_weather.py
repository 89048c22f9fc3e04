import numpy as np
import pandas as pd
import pvlib
import pytest
from saving import VARIANTS, save

from fesjax.io import read_signal, read_weather
from fesjax.signals import Stack

HEAD = (
    "LOCATION,Zürich,-,CHE,test,0,47.0,0.0,0.0,400\n"
    + "COMMENTS 1,none\n" * 6
    + "DATA PERIODS,1,1\n"
)


def row(year, month, day, hour):
    light = "300,0,300" if 6 < hour <= 18 else "0,0,0"
    return (
        f"{year},{month},{day},{hour},0,A,{day + hour / 4},0,50,1e5,0,0,0,{light}"
        + ",9" * 19
        + "\n"
    )


TEXT = HEAD + "".join(
    row(*date, hour) for date in [(1999, 3, 31), (2007, 4, 1)] for hour in range(1, 25)
)


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_same_weather(tmp_path, variant):
    weather = read_weather(save(tmp_path / "w.epw", TEXT, variant), start="04-01")
    np.testing.assert_allclose(weather.temperature.values, np.r_[37, 1 + np.arange(1, 25) / 4])
    assert weather.latitude == 47 and weather.temperature.times[-1] == 86400


def test_a_wall_sees_half_the_sky_and_half_the_ground(tmp_path):
    sun = read_weather(save(tmp_path / "w.epw", TEXT)).sun(180)
    np.testing.assert_allclose([sun(h * 3600.0) for h in (5.9, 6, 17.9, 18)], [0, 180, 180, 0])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TEXT.replace(",31.5,", ",99.9,"), {}, "Row 10: the dry-bulb temperature is missing"),
        (TEXT.replace(row(1999, 3, 31, 5), ""), {}, "Row 13: 03-31 hour 6 is out of sequence"),
        (TEXT, {"start": "05-01"}, "start must be a day from 03-31 to 04-01"),
        (TEXT, {"days": 3}, "only 2 days"),
        ("t,w\n0,1\n", {}, "not an EPW file"),
    ],
    ids=["missing", "gap", "start", "days", "other"],
)
def test_faults(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_weather(save(tmp_path / "w.epw", text), **options)


def test_a_stray_quote_in_a_comment(tmp_path):
    text = TEXT.replace("COMMENTS 1,none", 'COMMENTS 1,"Measured by', 1)
    assert len(read_weather(save(tmp_path / "w.epw", text)).data) == 48


def clear_sky(times, latitude, longitude, zone, step):
    """An EPW file with rows that start at these times, and an east wall's irradiance in each."""
    sun = pvlib.solarposition.get_solarposition(times + step / 2, latitude, longitude)
    height = np.cos(np.radians(sun.zenith.to_numpy())).clip(0)
    direct, diffuse = 800 * (height > 0), 50 * height
    facing = np.sin(np.radians(sun.apparent_zenith)) * np.sin(np.radians(sun.azimuth))
    total = direct * height + diffuse
    lines = [
        f"2021,{t.month},{t.day},{t.hour + 1},{t.minute + step.seconds // 60},A,{h:.4f},0,50,1e5,"
        f"0,0,0,{g:.3f},{n},{d:.3f}" + ",9" * 19 + "\n"
        for t, h, g, n, d in zip(times, height, total, direct, diffuse, strict=True)
    ]
    text = HEAD.replace("47.0,0.0,0.0", f"{latitude},{longitude},{zone}") + "".join(lines)
    return text, pd.Series(
        direct * facing.clip(lower=0).to_numpy() + diffuse / 2 + total / 10, times
    )


@pytest.mark.parametrize(
    ("longitude", "zone", "written_in", "days", "minutes"),
    [
        (140, 9, 9, 4, 15),
        (140, 9, 0, 4, 60),
        (-105, -7, 0, 4, 30),
        (-105, -7, 0, 365, 60),
        (77, 5.5, 0, 4, 30),
    ],
)
def test_the_morning_sun_is_in_the_east(tmp_path, longitude, zone, written_in, days, minutes):
    step = pd.Timedelta(minutes=minutes)
    times = pd.date_range("2021-01-01", periods=days * 1440 // minutes, freq=step)
    local = times.tz_localize(f"UTC+{written_in:02}:00")
    text, east = clear_sky(local, 35, longitude, zone, step)
    weather = read_weather(save(tmp_path / "w.epw", text), start="01-02", days=2)
    # Rows move by whole hours.
    expected = east[pd.Timestamp("2021-01-02", tz="UTC") - pd.Timedelta(hours=int(zone)) :]
    np.testing.assert_allclose(weather.sun(90).values[:-1], expected[: 2880 // minutes], atol=0.5)
    assert weather.temperature.times[-1] == 2 * 86400
    warmest = weather.temperature.times[weather.temperature.values.argmax()] / 3600 % 24
    assert 11.5 <= warmest <= 13


def test_weather_and_a_log_share_their_unit_and_their_date(tmp_path):
    file, dates = save(tmp_path / "w.epw", TEXT), pd.date_range("2024-04-01", periods=9, freq="h")
    price = read_signal(pd.Series(np.arange(9.0), dates), unit="h")
    weather = read_weather(file, start="04-01")
    np.testing.assert_allclose(Stack(weather.sun(180), price).parts[1](7 * 3600.0), 7)
    with pytest.raises(ValueError, match="no whole date"):
        Stack(read_weather(file).temperature, price)
