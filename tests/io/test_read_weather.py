import numpy as np
import pytest
from saving import VARIANTS, save

from fesjax.io import read_weather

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
