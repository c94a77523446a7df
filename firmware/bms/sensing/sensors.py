"""Fills the snapshot, and keeps readings that cannot be true out of it."""

import math
from array import array

from micropython import const

from bms.sensing.current import CurrentSensor
from bms.sensing.kernels import survey, temperatures
from bms.sensing.link import Link
from bms.sensing.monitor import Monitor

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.pack import Pack
    from bms.ports.board import Board
    from bms.settings import Settings

_ZERO_C = const(2732)  # in tenths of a kelvin
_LONG_AGO_MS = const(1 << 28)
# The chip's over-temperature trip points, codes 1 to 11, in counts / 128.
_HEAT_TRIPS = b"\x33\x39\x40\x46\x4c\x51\x56\x5b\x5f\x63\x67"


def _curve(hardware: dict[str, int]) -> array:
    """Tenths of a kelvin at every 128th count of a thermistor channel."""
    low, top = hardware["divider_low_ohm"], hardware["divider_top_ohm"]
    curve = array("H", bytes(2 * 128))
    for i in range(128):
        ohm = max(low * 33046 / (128 * max(i, 0.5) + 2) - low - top, 50)
        curve[i] = round(10 / (1 / 298.15 + math.log(ohm / hardware["ntc_ohm"]) / hardware["ntc_beta"]))
    return curve


class Sensors:
    def __init__(self, config: Any, board: Board, pack: Pack) -> None:
        link = Link(board.spi, board.output("cs"), board.clock)
        self.monitor = Monitor(link, board.input("drdy"), board.clock, config.CHIPS, pack.problems)
        self.current = CurrentSensor(board.analog("current"), config.HARDWARE["current_range_ma"])
        self._short_circuit = board.input("short_circuit")
        self._limits = config.LIMITS
        self._curve = _curve(config.HARDWARE)
        self._temp_dk = array("H", self.monitor.thermistors)
        self._found = array("i", bytes(16))
        self._fitted = 0
        self._unsampled_ms = 0
        self._was_quiet = self._tap_open = False

    def configure(self, settings: Settings) -> None:
        self.current.configure(settings)
        fitted = self._fitted = settings.thermistors
        limits = self._limits
        too_hot = _ZERO_C + 10 * max(limits["charge_max_c"], limits["discharge_max_c"]) + 30
        code = min(1 + sum(self._curve[trip] < too_hot for trip in _HEAT_TRIPS), 11)
        codes = code * (fitted & 1) | code * (fitted & 2) << 3
        self.monitor.protect(limits["overvoltage_mv"], limits["undervoltage_mv"], codes)

    def temp_dc(self) -> list[int | None]:
        """Two for each chip; None where unfitted or failed."""
        return [dk - _ZERO_C if dk else None for dk in self._temp_dk]

    def reads_open(self, channel: int) -> bool:
        """Whether TS1 (0) or TS2 (1) is far colder than any weather, on every chip."""
        counts = self.monitor.thermistors
        return all(counts[i] < 120 for i in range(channel, len(counts), 2))

    def sense(self, pack: Pack, dt_ms: int, keep_voltages: bool) -> None:
        """With `keep_voltages`, a stage's current is in the sense leads: check the scan, keep the last."""
        converting = self.monitor.convert()
        self.current.sense(pack)
        if self._short_circuit():
            pack.problems["short_circuit"] = "input raised"
        pack.sample_ms = 0
        self._unsampled_ms = min(self._unsampled_ms + dt_ms, _LONG_AGO_MS)
        pack.fresh = converting and self.monitor.scan() and self._take_cells(pack, keep_voltages)
        if pack.fresh:
            pack.scanned = True
            pack.age_ms = 0
            self._take_temperatures(pack)
        else:
            pack.age_ms = min(pack.age_ms + dt_ms, _LONG_AGO_MS)

    def _take_cells(self, pack: Pack, keep_voltages: bool) -> bool:
        new, old, found = self.monitor.cell_mv, pack.cell_mv, self._found
        total = survey(new, old, pack.cells, found)
        lowest, highest = new[found[0]], new[found[1]]
        suspect = lowest < 500 or highest > 5000 or highest - lowest > 1500 or self.monitor.mismatch
        if (suspect or new[found[3]] - old[found[3]] > 150) and self._miswired(pack, total):
            return False
        self._tap_open = False
        if keep_voltages:
            return True
        self.monitor.cell_mv, pack.cell_mv = old, new
        pack.lowest_cell, pack.highest_cell = found[0], found[1]
        pack.lowest_mv, pack.highest_mv, pack.total_mv = lowest, highest, total
        pack.sample_ms = min(self._unsampled_ms, 1000)
        self._unsampled_ms = 0
        self._was_quiet = pack.quiet
        return True

    def _miswired(self, pack: Pack, total_mv: int) -> bool:
        tap = self._open_tap(pack, total_mv)
        new = self.monitor.cell_mv
        if tap >= 0:
            self._tap_open = True
            pack.problems["open_tap"] = "tap %d" % tap
            return True
        if self.monitor.mismatch:
            pack.problems["implausible"] = "monitor %d: cells do not add up" % self.monitor.mismatch
            return True
        for cell in self._found[0], self._found[1]:
            if not 500 <= new[cell] <= 5000:
                pack.problems["implausible"] = "cell %d reads %d mV" % (cell + 1, new[cell])
                return True
        return False

    def _open_tap(self, pack: Pack, total_mv: int) -> int:
        """The open tap, 0 being the negative end, or -1. The chip has no test for it."""
        new, old, cells = self.monitor.cell_mv, pack.cell_mv, pack.cells
        low, high, fell, rose = self._found
        # A loose middle tap moves its two cells apart and keeps their sum.
        if abs(low - high) == 1 and new[high] - new[low] > 1500:
            pair_mv = new[high] + new[low]
            if abs(pair_mv - 2 * (total_mv - pair_mv) // (cells - 2)) < 800:
                return max(low, high)
        if abs(fell - rose) == 1 and pack.scanned and (self._tap_open or self._unsampled_ms < 2000):
            jump_mv = 150 if pack.quiet and self._was_quiet else 700
            if min(old[fell] - new[fell], new[rose] - old[rose]) > jump_mv:
                return max(fell, rose)
        # A loose end tap moves one cell, but not the brick.
        chip = self.monitor.mismatch
        cell = low if new[high] + new[low] < 2 * total_mv // cells else high
        if chip == 1 and cell == 0:
            return 0
        if chip == len(self.monitor.chips) and cell == cells - 1:
            return cells
        return -1

    def _take_temperatures(self, pack: Pack) -> None:
        dk, found = self._temp_dk, self._found
        failed = temperatures(self.monitor.thermistors, len(dk), self._fitted, self._curve, dk, found)
        if found[1]:
            pack.coldest_dc = found[0] - _ZERO_C
            pack.hottest_dc = found[1] - _ZERO_C
        if failed >= 0:
            how = "shorted" if self.monitor.thermistors[failed] > 8000 else "open"
            pack.problems["thermistor"] = "monitor %d TS%d %s" % (failed // 2 + 1, failed % 2 + 1, how)
