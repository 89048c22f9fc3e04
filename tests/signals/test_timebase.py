"""Measured signals meet plants and each other in one unit, at one date."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fesjax as fes
from fesjax.io import read_signal

HOURS = {"s": 3600, "min": 60, "h": 1, "day": 1 / 24}


def clock(first, last, step=1.0, zone=None, **options):
    """Its value is the hour since midnight of 14 May."""
    hours = np.arange(first, last + step / 2, step)
    dates = pd.Timestamp("2024-05-14", tz=zone) + pd.to_timedelta(np.round(hours * 3600), "s")
    return read_signal(pd.Series(hours, dates), **options)


def loop(label, disturbance=None, reference=0.0, hour=1.0, **options):
    plant = fes.LinearPlant([[-1 / hour]], [[1 / hour]], [[1]], Bw=[[1 / hour]], names={"t": label})
    cost = fes.Parametric(lambda y, u, r: 0.5 * ((y - r) ** 2).sum(), r=reference)
    return fes.ClosedLoop(
        plant, fes.ProximalGradient(fes.NLP(cost), [[1]], 0.5), hour, disturbance, **options
    )


@pytest.mark.parametrize(
    ("label", "unit", "given"),
    [
        ("time [h]", "h", None),
        ("t (minutes)", "min", "h"),
        ("t/s", "s", None),
        ("time", "day", "day"),
    ],
)
def test_dates_take_the_plants_unit_and_the_latest_first_row(label, unit, given):
    measured = loop(label, clock(0, 24, unit=given), clock(3, 24, 0.5), HOURS[unit])
    by_hand = loop("time", *[fes.signals.Samples([0, 21], [[3], [24]], interpolation="linear")] * 2)
    run = fes.simulate(measured, 20)
    np.testing.assert_allclose(run.w[:, 0], 3 + np.arange(21))
    np.testing.assert_allclose(run.y, fes.simulate(by_hand, 20).y, atol=1e-9)
    assert (measured.disturbance.unit, measured.disturbance.origin.hour) == (unit, 3)


@given(
    firsts=st.lists(st.integers(0, 500), min_size=3, max_size=3),
    units=st.lists(st.sampled_from([None, *HOURS]), min_size=3, max_size=3),
)
def test_combined_signals_agree_on_the_date(firsts, units):
    a, b, c = (
        clock(k / 60, 12, 1 / 6, unit=unit, interpolation="hold")
        for k, unit in zip(firsts, units, strict=True)
    )
    parts = [
        s
        for s in jax.tree.leaves(fes.signals.Stack(a - 2 * b, c), lambda s: hasattr(s, "times"))
        if hasattr(s, "times")
    ]
    for part in parts:
        hours = np.asarray(part.times) / HOURS[parts[0].unit] + max(firsts) / 60
        np.testing.assert_allclose(part.values[:, 0], hours, atol=1e-9)


def test_a_headers_unit_and_its_jumps_are_converted(tmp_path):
    (file := tmp_path / "w.csv").write_text("time [min],w\n0,0\n18,0\n18,1\n120,1\n")
    w = loop("time [h]", read_signal(file)).disturbance
    assert [w(t).item() for t in (0.29999, 0.3, 2.0)] == [0, 1, 1]
    controller = loop("time", reference=read_signal(file)).controller
    hourly = {"steps": 1, "tau": 1.0, "names": {"t": "time [h]"}}
    assert fes.live.run(lambda u, t0, t1: u, controller, **hourly).u[1] == 0.5
    with pytest.raises(ValueError, match="unit='h'"):
        fes.live.run(lambda u, t0, t1: u, fes.live.Controller(controller, [0.0]), **hourly)
    with pytest.raises(ValueError, match="same unit"):
        fes.series(loop("time [h]").plant, loop("time [s]").plant)
    assert loop("time", read_signal(file)).disturbance.times[-1] == 120
    assert read_signal(file, unit="s", start=18).times[-1] == 6120


def test_start_says_where_zero_is():
    def at_zero(*signals):
        return fes.signals.Stack(*signals)(0.0).tolist()

    assert at_zero(clock(0, 9, start="2024-05-14 05:30"), clock(2, 9)) == [5.5, 5.5]
    assert at_zero(clock(0, 9, start=0), clock(50, 59, start=0)) == [0, 50]
    assert at_zero(clock(0, 9, start=2, unit="h"), clock(2, 9)) == [2, 2]
    assert at_zero(clock(0, 9, zone="UTC"), clock(4, 9, zone="Europe/Berlin")) == [2, 4]
    local = clock(0, 9, zone="Europe/Berlin", start="2024-05-14 03:00", timezone="Europe/Berlin")
    assert at_zero(local) == [3]


def test_what_cannot_be_known_is_refused_with_its_keyword(tmp_path):
    def file(*stamps):
        (tmp_path / "w.csv").write_text("t,w\n" + "".join(f"{stamp},1\n" for stamp in stamps))
        return read_signal(tmp_path / "w.csv")

    day = clock(0, 24)
    refusals = {
        "unit=": lambda: loop("time", day),
        "unit= to": lambda: loop("time", clock(0, 9, unit="h") + clock(0, 9, unit="min")),
        "unit='s'": lambda: fes.live.Controller(
            fes.ProximalGradient(fes.NLP(lambda y, u: y @ y, fes.Box(0, day)), [[1]], 0.1), [0.0]
        ),
        "has no data.*start=": lambda: day + clock(48, 72),
        "There .* has no data": lambda: clock(0, 9, start=0) + clock(2, 9),
        "A number as start=": lambda: day + clock(0, 24, start=3600),
        "timezone=": lambda: day + clock(0, 24, zone="UTC"),
        "dayfirst=": lambda: clock(0, 900) + file("05/06/2024 10:00", "05/06/2024 11:00"),
        "no whole date": lambda: day + file("06:00", "07:00"),
        "rows run from": lambda: clock(0, 9, start="2024-05-13"),
        "such as '2024": lambda: clock(0, 9, start="01/02/2024"),
    }
    for message, refused in refusals.items():
        with pytest.raises(ValueError, match=message):
            refused()
    assert (clock(6, 9) + file("06:00", "07:00"))(0.0) == 7
    with pytest.raises(TypeError, match="read_signal"):
        loop("time", pd.Series([1.0], pd.to_datetime(["2024-05-14"])))


def test_a_signal_within_a_function_is_right_or_refused():
    def bill(price, first=0):
        metric = fes.metrics.Final(lambda sample: price(sample.t)[0])
        return fes.measure(loop("time [h]", clock(first, 24)), metric, 5)

    assert bill(clock(0, 24, unit="h")) == 5
    with pytest.raises(ValueError, match="A function of yours.*unit='h'"):
        bill(clock(0, 24))
    with pytest.raises(ValueError, match="cannot be moved.*start="):
        bill(clock(0, 24, unit="h"), first=2)
    load = clock(0, 24)
    with pytest.raises(ValueError, match="A function of yours"):
        fes.simulate(loop("time [h]", fes.signals.Function(lambda t: 2 * load(t), [0])), 5)


@pytest.mark.slow
def test_through_a_builder_a_sweep_a_search_and_the_cross_check():
    w, r = clock(0, 24), clock(3, 24)

    def build(scale=1.0):
        return loop("time [h]", scale * w, r)

    last = {"w": fes.metrics.Final(lambda sample: sample.w[0])}
    points = pd.DataFrame({"scale": [1.0, 2.0], "tau": [1.0, 2.0]})
    np.testing.assert_allclose(fes.sweep(build, points, 5, last).w, [8, 26])
    miss = fes.metrics.Final(lambda sample: (sample.w[0] - 12) ** 2)
    assert fes.tune(build, {"scale": (1, 2)}, miss, steps=5).params["scale"] == pytest.approx(
        1.5, 1e-3
    )
    assert fes.cross_check(build(), 5).passed


@pytest.mark.parametrize("through", [read_signal, lambda series: series])
def test_logs_are_paired_by_their_dates(through):
    dates = pd.date_range("2024-05-14", periods=240, freq="min")
    u = pd.Series(np.repeat(np.random.default_rng(0).normal(size=20), 12), dates)
    fit = fes.estimate_sensitivity(through(u[:200]), through(5 + 2 * u[10:]))
    assert fit.matrix.item() == pytest.approx(2)
    y = 3 * u.shift().fillna(0).ewm(alpha=0.3, adjust=False).mean()
    for names, dt in ({"t": "time [min]"}, 1), (None, 60):
        plant = fes.identify(through(u[7:]), through(y), names=names, max_order=2).plant
        assert plant.sensitivity(0.0).item() == pytest.approx(3) and plant.dt == dt
    assert plant.names.t == "time [s]"
    assert fes.identify(u, y, dt=1.0, max_order=1).plant.dt == 1
