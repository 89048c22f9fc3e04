import numpy as np
import pytest
from oracles import held

from fesjax.buildings import (
    AirHandler,
    Building,
    Construction,
    Element,
    Layer,
    Material,
    Window,
    Zone,
)

BRICK = Layer(Material(0.8, 1800, 900), 0.2)
WALL = Construction([BRICK, Layer(resistance=0.5), BRICK], 25, 8)
ZONES = [Zone("a", 20, 60), Zone("b", 30, 90)]
PARTITION = Element("partition", WALL, "a", "b", 12)


def test_a_closed_building_stores_exactly_the_heat_that_is_put_in():
    slab, beam = Element("slab", WALL, "ADB", "a", 20), Element("beam", WALL, "b", "b", 5)
    building = Building(ZONES, [PARTITION, slab, beam])
    plant, x = building.plant(), np.random.default_rng(0).uniform(10, 30, 8)
    Phi, Gamma = held(plant.A, plant.B, 86400.0)
    gained = building.capacities @ (Phi @ x + Gamma @ np.array([10, 4]) - x)
    assert gained == pytest.approx((20 * 10 + 30 * 4) * 86400, rel=1e-10)


def test_heat_balance_at_rest_by_hand():
    window = Window(3, 1.2, 0.5, frame_area=1)
    outer, floor = (
        Element("outer", WALL, "AMB", "a", 14, window),
        Element("floor", WALL, "GND", "b", 30),
    )
    building = Building(ZONES, [PARTITION, outer, floor])
    plant = building.plant(air_handler=AirHandler({"a": 3, "b": 1}), measure_outside=True)
    through = 1 / (1 / 25 + 0.25 + 0.5 + 0.25 + 1 / 8)
    to_air, to_ground, between = 10 * through + 4 * 1.2, 30 / (1 + 1 / 8), 12 * through
    vented = 1012 * 0.2 * np.array([0.75, 0.25])
    losses = np.diag([to_air, to_ground] + vented) + between * np.array([[1, -1], [-1, 1]])
    heat = np.array([0.75, 0.25]) * (500 - 100) + [20 * (6 + 2), 30 * 1] + vented * 5
    expected = np.linalg.solve(losses, heat + [to_air * 5, to_ground * 10])
    rest = plant.steady_output([0.2, 500, 100, 6, 0], [5, 10, 2, 1, 0])
    np.testing.assert_allclose(rest, [*expected, 5, 10])
    assert building.capacities @ plant.Bw[:, -1] == pytest.approx(3 * 0.5)
    assert building.capacities[[0, 4]] == pytest.approx([1012 * 1.2041 * 60, 10 * 0.2 * 1800 * 900])


def test_bad_input():
    with pytest.raises(ValueError, match="side of wall.*'bb'"):
        Building(ZONES, [Element("wall", WALL, "a", "bb", 1)])
    with pytest.raises(ValueError, match="window of wall is larger"):
        Element("wall", WALL, "AMB", "a", 1, Window(2, 1, 0.5))
    with pytest.raises(ValueError, match="volume must be finite and positive"):
        Zone("a", 1, -1)
