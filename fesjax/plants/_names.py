"""Labels for a plant's signals."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .._arguments.convert import as_choice


class Names(NamedTuple):
    """Labels for a plant's signals and its time axis. A unit may follow in brackets."""

    x: tuple[str, ...]
    u: tuple[str, ...]
    y: tuple[str, ...]
    w: tuple[str, ...]
    t: str

    @classmethod
    def of(
        cls, *, nx: int, nu: int, ny: int, nw: int = 0, labels: Mapping[str, Any] | None = None
    ) -> "Names":
        """Names for a plant of these sizes, numbered where `labels` gives none.

        >>> fes.protocols.Names.of(nx=2, nu=1, ny=1, labels={"y": ["level [m]"]})
        Names(x=('x0', 'x1'), u=('u',), y=('level [m]',), w=(), t='time')
        """
        return as_names(labels, x=nx, u=nu, y=ny, w=nw)


UNKNOWN_UNIT = "plant's unit"


def common_unit(labels: Iterable[str]) -> str | None:
    """The unit in brackets that all the labels end in, if there is one."""
    units = {
        label.rpartition("[")[2][:-1] if label.endswith("]") and " [" in label else None
        for label in labels
    }
    return units.pop() if len(units) == 1 else None


def as_names(names: Mapping[str, Any] | Names | None, **sizes: int) -> Names:
    given = names._asdict() if isinstance(names, Names) else dict(names or {})
    labels: dict[str, Any] = {"t": str(given.pop("t", "time"))}
    for key in given:
        as_choice("signal in names", key, Names._fields)
    for key, size in sizes.items():
        chosen: Sequence[str] = given.get(
            key, [key] if size == 1 else [f"{key}{i}" for i in range(size)]
        )
        labels[key] = (chosen,) if isinstance(chosen, str) else tuple(map(str, chosen))
        if len(labels[key]) != size or len(set(labels[key])) != size:
            raise ValueError(
                f"names[{key!r}] must hold {size} different names, but is {chosen!r:.80}."
            )
    return Names(**labels)
