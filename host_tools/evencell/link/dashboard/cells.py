"""What a reading says of each cell. Older firmware says less, and what it lacks is None."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from evencell.link.dashboard.poller import Reading
from evencell.link.dashboard.wording import GAIN, LOSS, REST

_WHOLE_BP = 10_000


class Estimate(NamedTuple):
    value: float
    sigma: float | None
    places: int  # after the point
    unit: str

    def text(self, with_sigma: bool, sigma_width: int = 0) -> str:
        sigma = self.plus_minus.ljust(sigma_width) if with_sigma else ""
        return f"{self.value:.{self.places}f}{sigma} {self.unit}"

    @property
    def plus_minus(self) -> str:
        """It never rounds to zero, which would claim that the value is exact."""
        return "" if self.sigma is None else f" ±{max(self.sigma, 10**-self.places):.{self.places}f}"


@dataclass
class Cell:
    number: int
    mv: int
    stage_ma: int
    soc: Estimate | None
    capacity: Estimate | None
    resistance: Estimate | None
    limits: bool  # the pack
    warned_of: bool

    @property
    def colour(self) -> str:
        return GAIN if self.stage_ma > 0 else LOSS if self.stage_ma < 0 else REST

    @property
    def arrow(self) -> str:
        return "▲" if self.stage_ma > 0 else "▼" if self.stage_ma < 0 else " "


def cells_of(reading: Reading) -> list[Cell]:
    def entry(key: str, place: int) -> Any:
        values = reading.cells.get(key)
        return _number(values[place]) if isinstance(values, list) and place < len(values) else None

    def estimate(place: int, keys: tuple[str, str], scale: float, places: int, unit: str) -> Estimate | None:
        value, sigma = (entry(key, place) for key in keys)
        return (
            Estimate(value * scale, sigma and sigma * scale, places, unit)
            if scale and value is not None
            else None
        )

    told_ah = (_number(reading.cells.get("told_mah")) or 0) / 1000
    ah_places = 3 if told_ah < 1 else 2 if told_ah < 20 else 1
    warned = re.findall(r"\(cell (\d+)\)", str(reading.status.get("warnings")))
    return [
        Cell(
            number=i + 1,
            mv=mv,
            stage_ma=entry("stage_ma", i) or 0,
            soc=estimate(i, ("soc", "soc_sigma"), 100 / _WHOLE_BP, 1, "%"),
            capacity=estimate(i, ("capacity_bp", "capacity_sigma"), told_ah / _WHOLE_BP, ah_places, "Ah"),
            resistance=estimate(i, ("resistance_pct", "resistance_sigma"), 1, 0, "%"),
            limits=reading.status.get("limiting_cell") == i + 1,
            warned_of=str(i + 1) in warned,
        )
        for i, mv in enumerate(reading.cells.get("cell_mv") or ())
    ]


def _number(value: object) -> float | None:
    return value if isinstance(value, int | float) else None
