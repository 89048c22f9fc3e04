"""What a building is made of."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

AMBIENT, GROUND, ADIABATIC = "AMB", "GND", "ADB"


def _require(part: Any, *, above_zero: Sequence[str] = (), from_zero: Sequence[str] = ()) -> None:
    for name in (*above_zero, *from_zero):
        value = getattr(part, name)
        if not (math.isfinite(value) and (value > 0 or (value == 0 and name in from_zero))):
            wanted = "positive" if name in above_zero else "zero or more"
            raise ValueError(f"{name} must be finite and {wanted}, but is {value:g}.")


@dataclasses.dataclass(frozen=True)
class Zone:
    """A room's air, at one temperature: floor `area` in m² and `volume` in m³."""

    name: str
    area: float
    volume: float

    def __post_init__(self) -> None:
        _require(self, above_zero=["area", "volume"])


@dataclasses.dataclass(frozen=True)
class Material:
    """`conductivity` in W/(m K), `density` in kg/m³ and specific `heat_capacity` in J/(kg K)."""

    conductivity: float
    density: float
    heat_capacity: float

    def __post_init__(self) -> None:
        _require(self, above_zero=["conductivity", "density", "heat_capacity"])


@dataclasses.dataclass(frozen=True)
class Layer:
    """A slab of `material` and `thickness` in m, which is one state.

    `Layer(resistance=R)` is a massless layer instead, with R in m² K/W.
    """

    material: Material | None = None
    thickness: float = 0.0
    resistance: float = 0.0

    def __post_init__(self) -> None:
        _require(self, above_zero=["thickness" if self.material else "resistance"])
        if self.material and self.resistance:
            raise ValueError("A layer has either a material or a resistance, not both.")


@dataclasses.dataclass(frozen=True)
class Construction:
    """`layers` from side A to side B, and each side's film coefficient in W/(m² K).

    A side without a coefficient has no film. Zero lets no heat through, except against the ground,
    where there is never a film.
    """

    layers: Sequence[Layer]
    film_a: float | None = None
    film_b: float | None = None

    def __post_init__(self) -> None:
        if not self.layers:
            raise ValueError("layers must hold at least one Layer.")
        _require(self, from_zero=[n for n in ("film_a", "film_b") if getattr(self, n) is not None])


@dataclasses.dataclass(frozen=True)
class Window:
    """Areas in m², `u_value` in W/(m² K), and the share of sunlight that the glass lets in.

    Windows with the same `facade` share one disturbance, the irradiance on it.
    """

    glass_area: float
    u_value: float
    solar_gain: float
    frame_area: float = 0.0
    facade: str = "windows"

    def __post_init__(self) -> None:
        _require(self, from_zero=["glass_area", "u_value", "solar_gain", "frame_area"])

    @property
    def area(self) -> float:
        return self.glass_area + self.frame_area


@dataclasses.dataclass(frozen=True)
class Element:
    """A wall, floor or roof, of `area` in m² including its window.

    Each side is a zone's name, `"AMB"` for ambient air, `"GND"` for the ground, or `"ADB"` for no
    flow of heat.
    """

    name: str
    construction: Construction
    side_a: str
    side_b: str
    area: float
    window: Window | None = None

    def __post_init__(self) -> None:
        _require(self, above_zero=["area"])
        if self.window and self.window.area > self.area * (1 + 1e-9):
            raise ValueError(f"The window of {self.name} is larger than its area of {self.area:g}.")
        if self.window and (self.side_a == AMBIENT) == (self.side_b == AMBIENT):
            raise ValueError(f"{self.name} has a window, so exactly one side must be {AMBIENT}.")

    @property
    def opaque_area(self) -> float:
        rest = self.area - (self.window.area if self.window else 0.0)
        return rest if rest > 1e-9 * self.area else 0.0


@dataclasses.dataclass(frozen=True)
class AirHandler:
    """Gives a zone with share s the heat s (c_p flow (T_ambient - T_zone) + heating - cooling).

    `shares` maps zones to weights, which are normalised. The default is by floor area.
    """

    shares: Mapping[str, float] | None = None
