"""Settings and circuit values with which a controller cannot work, found by asking that controller."""

import math
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any

from evencell import reasons
from evencell.config import ratings
from evencell.config.loader import Firmware
from evencell.config.profile import Profile

STARTS_ABOVE_MIN_V = 5  # the charger starts this far above mains_min_v


class _Unwired:
    """A profile's controller, with nothing attached. It asks what the console's `set` asks."""

    def __init__(self, profile: Profile) -> None:
        firmware = Firmware()
        kind = profile.controller_class(firmware)
        self.settings, self.circuit = profile.firmware_settings(), SimpleNamespace(**profile.circuit)
        config = SimpleNamespace(STAGES=(), CIRCUIT=vars(self.circuit), CAPACITY_MAH=profile.capacity_mah)
        # A rule's own start may need a whole board, and `misfit` needs none.
        self.controller = kind.__new__(kind)
        firmware.load("bms.balancing.balancer").Balancer.__init__(
            self.controller, config, self.settings, None
        )
        self.trial = firmware.load("bms.console.setting_commands").Trial(
            self.controller, self.settings, profile.cells
        )
        self._profile = profile

    def describe(self, work: str, dead_end: Callable[[], str]) -> str:
        reason = dead_end()
        if not reason:
            return ""
        self.trial.dead_end = dead_end
        settings, table = self.settings, self.settings.table()
        ways = [self._way_out(settings, name, _bounds(table, settings, name)) for name in table.names()]
        ways += [
            way and f"circuit.{way}"
            for name, bounds in self._profile.topology.parameters.items()
            for way in [self._way_out(self.circuit, name, bounds)]
        ]
        found = ", ".join(filter(None, ways))
        advice = f"Any one of these would do: {found}" if found else "No single value can mend that"
        return f"it will not {work}: {reasons.explained(reason)} {advice}"

    def _way_out(self, owner: Any, name: str, bounds: tuple[int, int]) -> str:
        return self.trial.way_out(owner, name, bounds).removeprefix("; needs ")

    def longest_window(self, mains_v: float) -> int:
        """That the charger's firmware would charge."""
        cells, winding_mv = self._profile.cells, int(1000 * math.sqrt(2) * mains_v / self.circuit.turns)
        most = min(self.controller._rated(SimpleNamespace(cells=cells), winding_mv, 1), cells)
        return most and most - 1 | 1

    def wasted_pulse(self) -> str:
        """The charger's equalizer then runs, but only as a resistor would."""
        circuit, settings = self.circuit, self.settings
        clamped_ma = circuit.clamp_v * settings.dead_time_ns * circuit.turns**2 / circuit.magnetizing_uh
        return "the clamp takes the whole pulse" if clamped_ma >= settings.peak_limit_ma else ""


def _bounds(table: Any, settings: Any, name: str) -> tuple[int, int]:
    """Within which this setting can change alone."""
    low, high, _ = table.describe(name)
    lows = [getattr(settings, lower) + gap for lower, higher, gap in table.order if higher == name]
    highs = [getattr(settings, higher) - gap for lower, higher, gap in table.order if lower == name]
    return max([low, *lows]), min([high, *highs])


def describe(profile: Profile, mains_v: Iterable[float] | None = None) -> list[str]:
    """`mains_v` are the voltages that a charger will meet, in order; by default, its lowest and highest."""
    try:
        return _describe(profile, mains_v)
    except Exception:
        if not profile.rule:
            raise
        return []  # a rule may need more than it gets here; running it reports its mistakes by line


def _describe(profile: Profile, mains_v: Iterable[float] | None) -> list[str]:
    unwired = _Unwired(profile)
    found = [unwired.describe("balance", unwired.trial.dead_end)]
    if profile.topology.has_charger and unwired.settings.has("mains_min_v"):
        found.append(unwired.describe("feed any cell while it equalizes", unwired.wasted_pulse))
        least_v = unwired.settings.mains_min_v + STARTS_ABOVE_MIN_V
        mains_v = [least_v, ratings.HIGHEST_MAINS_V] if mains_v is None else list(mains_v)
        met_v = [volts for volts in mains_v if volts >= least_v]
        if met_v:
            volts = min(met_v)
            work = f"charge from {volts:g} V"
            found.append(
                unwired.describe(work, lambda: "" if unwired.longest_window(volts) else "over switch rating")
            )
            found.append(ratings.idle_winding(profile, unwired.longest_window(volts)))
            found.append(ratings.mains_step(profile, mains_v, unwired.longest_window))
    return list(filter(None, found))
