"""Fills the snapshot, and keeps readings that cannot be true out of it."""

import math
from array import array

from micropython import const

from bms.memory import part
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
_HEAT_TRIPS = const(b"\x33\x39\x40\x46\x4c\x51\x56\x5b\x5f\x63\x67")
_HEAT_MARGIN_DC = const(30)  # above the cell type's limit, so that the firmware acts first
_TS_FULL_SCALE = const(33046)  # counts at a ratio of one (datasheet)
_TS_OPEN = const(120)  # counts, as in the kernel
_TS_MIDDLE = const(8000)
_LONGEST_SAMPLE_MS = const(1000)  # that one scan may stand for

_LEAST_MV = const(500)  # that a cell can really have
_MOST_MV = const(5000)
_OPEN_TAP_MV = const(1500)  # between its two cells; a real pack showed 2300
_PAIR_SLACK_MV = const(800)  # between their sum and two ordinary cells'
_QUIET_JUMP_MV = const(150)  # of two neighbours in opposite directions, between quiet scans
_BUSY_JUMP_MV = const(700)  # the same with a stage's current in the sense leads
_RECENT_MS = const(2000)  # an older scan is no basis for a jump

_LOWEST = const(0)  # what the kernel `survey` finds
_HIGHEST = const(1)
_FELL_MOST = const(2)
_ROSE_MOST = const(3)


def _set_up_curve(hardware: dict[str, int]) -> array:
    """Tenths of a kelvin at every 128th count of a thermistor channel."""
    low, top = hardware["divider_low_ohm"], hardware["divider_top_ohm"]
    curve = array("H", bytes(2 * 128))
    for i in range(128):
        ohm = max(low * _TS_FULL_SCALE / (128 * max(i, 0.5) + 2) - low - top, 50)
        curve[i] = round(10 / (1 / 298.15 + math.log(ohm / hardware["ntc_ohm"]) / hardware["ntc_beta"]))
    return curve


class Sensors:
    def __init__(self, config: Any, board: Board, pack: Pack) -> None:
        clock = board.clock
        if monitor := part(config, "monitor"):
            self.monitor: Monitor = monitor(config, clock, pack)
        else:
            link = Link(board.spi, board.output("cs"), clock)
            self.monitor = Monitor(link, board.input("drdy"), clock, config.CHIPS, pack.problems)
        if current := part(config, "current"):
            self.current: CurrentSensor = current(config, clock)
        else:
            self.current = CurrentSensor(board.analog("current"), config.HARDWARE["current_range_ma"])
        self._short_circuit = board.input("short_circuit")
        self._curve = _set_up_curve(config.HARDWARE)
        hottest_c = max(config.LIMITS["charge_max_c"], config.LIMITS["discharge_max_c"])
        too_hot_dk = _ZERO_C + 10 * hottest_c + _HEAT_MARGIN_DC
        self._heat_code = 1 + sum([self._curve[trip] < too_hot_dk for trip in _HEAT_TRIPS[:-1]])
        self._temp_dk = array("H", self.monitor.thermistors)
        self._found = array("i", bytes(16))
        self._fitted = 0
        self._unsampled_ms = 0
        self._was_quiet = self._tap_open = False

    def configure(self, settings: Settings) -> None:
        self.current.configure(settings)
        fitted = self._fitted = settings.thermistors
        limits, code = settings.limits, self._heat_code
        codes = code * (fitted & 1) | code * (fitted & 2) << 3
        self.monitor.protect(limits["overvoltage_mv"], limits["undervoltage_mv"], codes)

    def temp_dc(self, first: int = 0, end: int | None = None) -> list[int | None]:
        """Two for each chip; None where unfitted or failed."""
        return [dk - _ZERO_C if dk else None for dk in self._temp_dk[first:end]]

    def reads_open(self, channel: int) -> bool:
        """Whether TS1 (0) or TS2 (1) is far colder than any weather, on every chip."""
        counts = self.monitor.thermistors
        return all(counts[i] < _TS_OPEN for i in range(channel, len(counts), 2))

    def sense(self, pack: Pack, dt_ms: int, keep_voltages: bool) -> None:
        """With `keep_voltages`, a stage's current is in the sense leads: check the scan, keep the last."""
        monitor = self.monitor
        converting = monitor.convert()
        self.current.sense(pack, dt_ms)
        if self._short_circuit():
            pack.problems["short_circuit"] = "input raised"
        pack.sample_ms = 0
        self._unsampled_ms = min(self._unsampled_ms + dt_ms, _LONG_AGO_MS)
        pack.fresh = fresh = converting and monitor.scan() and self._take_cells(pack, keep_voltages)
        if fresh:
            pack.scanned = True
            pack.age_ms = 0
            self._take_temperatures(pack)
        else:
            pack.age_ms = min(pack.age_ms + dt_ms, _LONG_AGO_MS)

    def _take_cells(self, pack: Pack, keep_voltages: bool) -> bool:
        """Returns whether the scan can be true."""
        monitor, found = self.monitor, self._found
        new, old = monitor.cell_mv, pack.cell_mv
        total_mv = survey(new, old, pack.cells, found)
        low, high, rose = found[_LOWEST], found[_HIGHEST], found[_ROSE_MOST]
        lowest_mv, highest_mv = new[low], new[high]
        if (  # a quick look, which nearly every scan passes
            lowest_mv < _LEAST_MV
            or highest_mv > _MOST_MV
            or highest_mv - lowest_mv > _OPEN_TAP_MV
            or monitor.mismatch
            or new[rose] - old[rose] > _QUIET_JUMP_MV
        ):
            fault, detail = self._wiring_problem(pack, total_mv)
            if fault:
                pack.problems[fault] = detail
                self._tap_open |= fault == "open_tap"
                return False
        self._tap_open = False
        if not keep_voltages:
            monitor.cell_mv, pack.cell_mv = old, new
            pack.lowest_cell, pack.lowest_mv = low, lowest_mv
            pack.highest_cell, pack.highest_mv = high, highest_mv
            pack.total_mv = total_mv
            pack.sample_ms = min(self._unsampled_ms, _LONGEST_SAMPLE_MS)
            self._unsampled_ms = 0
            self._was_quiet = pack.quiet
        return True

    def _wiring_problem(self, pack: Pack, total_mv: int) -> tuple[str, str]:
        """A fault's name and detail, or two empty strings."""
        tap = self._open_tap(pack, total_mv)
        new = self.monitor.cell_mv
        if tap >= 0:
            return "open_tap", "tap %d" % tap
        if self.monitor.mismatch:
            return "implausible", "monitor %d: cells do not add up" % self.monitor.mismatch
        for cell in self._found[_LOWEST], self._found[_HIGHEST]:
            if not _LEAST_MV <= new[cell] <= _MOST_MV:
                return "implausible", "cell %d reads %d mV" % (cell + 1, new[cell])
        return "", ""

    def _open_tap(self, pack: Pack, total_mv: int) -> int:
        """The open tap, 0 being the negative end, or -1. The chip has no test for it."""
        new, old, cells = self.monitor.cell_mv, pack.cell_mv, pack.cells
        low, high, fell, rose = self._found
        # A loose middle tap moves its two cells apart and keeps their sum.
        if abs(low - high) == 1 and new[high] - new[low] > _OPEN_TAP_MV:
            pair_mv = new[high] + new[low]
            if abs(pair_mv - 2 * (total_mv - pair_mv) // (cells - 2)) < _PAIR_SLACK_MV:
                return max(low, high)
        if abs(fell - rose) == 1 and pack.scanned and (self._tap_open or self._unsampled_ms < _RECENT_MS):
            jump_mv = _QUIET_JUMP_MV if pack.quiet and self._was_quiet else _BUSY_JUMP_MV
            apart = new[rose] - new[fell] > old[fell] - old[rose]  # or else an unnoticed tap has been mended
            if apart and min(old[fell] - new[fell], new[rose] - old[rose]) > jump_mv:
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
            how = "shorted" if self.monitor.thermistors[failed] > _TS_MIDDLE else "open"
            pack.problems["thermistor"] = "monitor %d TS%d %s" % (failed // 2 + 1, failed % 2 + 1, how)
