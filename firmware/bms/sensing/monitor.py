"""A stack of BQ76PL536A monitors (datasheet SLUSAD3C): scans and recovery."""

from array import array

from micropython import const

from bms.memory import borrow
from bms.sensing.kernels import decode

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

    from bms.sensing.link import Link

_EVERY_CHIP = const(0x3F)
_DEVICE_STATUS = const(0x00)
_ALERT_STATUS = const(0x20)
_FAULT_STATUS = const(0x21)
_ADC_CONVERT = const(0x34)
_SCAN_BYTES = const(19)  # from DEVICE_STATUS to the second thermistor

_ASSIGNED = const(0x80)  # in DEVICE_STATUS
_ALERT = const(0x20)
_NEVER_SET = const(0x10)  # so 0xFF is silence
_UVLO = const(0x04)  # the supply is too low to convert
_TROUBLE = const(0x64)  # FAULT, ALERT, UVLO
_COV = const(0x01)  # in FAULT_STATUS
_CUV = const(0x02)
_BAD_CRC = const(0x04)
_POR = const(0x08)
_ALWAYS_CLEAR = const(0x80)
_DISTRUST = const(0x30)  # I_FAULT, FORCE
_UNSET = const(0x6C)  # ALERT_STATUS: PARITY, ECC_ERR, TSD, SLEEP; the set-up cannot be trusted
_FORCE = const(0x10)  # a plain bit in both: writing a 1 would raise it

_CONVERSION_US = const(540)  # 560 with the ADC powering up, less what the calls around the wait take
_LATE_LOOKS = const(40)  # at DRDY, after that
_LOOK_US = const(20)
_TRIES = const(3)
_SCANS_BEFORE_RESTART = const(7)
_BRICK_SLACK_MV = const(400)  # a sound board has been seen 121 mV off

# The chips' own comparators.
_COV_LOWEST_MV = const(2000)
_COV_STEP_MV = const(50)
_COV_HIGHEST = const(0x3C)
_CUV_LOWEST_MV = const(700)
_CUV_STEP_MV = const(100)
_COV_AFTER_2_0_S = const(0x94)
_CUV_AFTER_3_1_S = const(0x9F)
_HOT_AFTER_2_5_S = const(250)


class Monitor:
    """After a good `scan`, the readings are in `cell_mv` and `thermistors`, unchecked."""

    _steps_a_tick = 30  # of the set-up; each is about two packets

    def __init__(
        self,
        link: Link,
        ready: Callable[[], int],
        clock: Any,
        chips: tuple[int, ...],
        problems: dict[str, str],
    ) -> None:
        self.link = link
        self.chips = chips
        self.cell_mv = array("H", bytes(2 * sum(chips)))
        self.thermistors = array("H", bytes(4 * len(chips)))
        self.mismatch = 0  # address of a chip whose cells do not add up to its brick, or 0
        self.state = "starting"
        self._ready = ready
        self.clock = clock
        self.sleep_us = clock.sleep_us
        self._converting_since = 0
        self._problems = problems
        self._comparators: tuple[int, ...] = ()
        self._failures = self._flags = 0
        self._ready_to_scan = False
        self._bring_up: Any = None  # the module, until the set-up has worked
        self._setup: Iterator[None] | None = None

    def protect(self, overvoltage_mv: int, undervoltage_mv: int, heat_codes: int) -> None:
        """Set the chips' own comparators one tolerance beyond these limits, as a second line."""
        cov = min((overvoltage_mv - _COV_LOWEST_MV - 1) // _COV_STEP_MV + 2, _COV_HIGHEST)
        cuv = max((undervoltage_mv - _CUV_LOWEST_MV) // _CUV_STEP_MV - 1, 0)
        values = (cov, _COV_AFTER_2_0_S, cuv, _CUV_AFTER_3_1_S, heat_codes, _HOT_AFTER_2_5_S)
        if values != self._comparators:
            self._comparators = values
            self._ready_to_scan, self._setup = False, None

    def convert(self) -> bool:
        """Start every chip's conversion. DRDY is also high before any, so only its dip proves a new one."""
        if not self._ready_to_scan:
            self._continue_setup()
            return False
        for _ in range(_TRIES):
            self.link.write(_EVERY_CHIP, _ADC_CONVERT, 1)
            self._converting_since = self.clock.ticks_us()
            if not self._ready():
                if len(self.chips) == 1 or not self._saw_a_bad_packet(len(self.chips)):
                    return True
                self._wait_for_conversion()
            self.link.retries += 1
            self.clear(_EVERY_CHIP, _FAULT_STATUS, _BAD_CRC)
        return self._failed("no conversion: the command is lost")

    def _saw_a_bad_packet(self, address: int) -> bool:
        """A command that was spoiled on its way up the stack still starts the chips below."""
        reply = self.link.read(address, _FAULT_STATUS, 1)
        return reply is not None and reply[3] & (_BAD_CRC | _ALWAYS_CLEAR) == _BAD_CRC

    def scan(self) -> bool:
        """Read the conversion that `convert` started."""
        link, cell_mv, thermistors = self.link, self.cell_mv, self.thermistors  # while the chips convert
        self._flags = self.mismatch = first = chip = 0
        if not self._wait_for_conversion():
            return self._failed("no conversion: DRDY stays low")
        for count in self.chips:
            reply = link.read(chip + 1, _DEVICE_STATUS, _SCAN_BYTES)
            if reply is None or reply[3] & (_ASSIGNED | _NEVER_SET) != _ASSIGNED:
                return self._failed(self.silence(chip + 1))
            excess_mv = decode(reply, cell_mv, thermistors, chip, first, count)
            chip += 1  # noqa: SIM113 - enumerate allocates
            if not -_BRICK_SLACK_MV <= excess_mv <= _BRICK_SLACK_MV:
                self.mismatch = chip
            if reply[3] & _TROUBLE:
                self._flags |= self._read_flags(chip, reply[3])
            first += count
        if self._flags and not self._settle_flags(self._flags):
            return False
        self._failures = 0
        self.state = "ok"
        return True

    def _wait_for_conversion(self) -> bool:
        left_us = _CONVERSION_US - self.clock.ticks_diff(self.clock.ticks_us(), self._converting_since)
        self.sleep_us(left_us if left_us > 0 else 0)
        looks = _LATE_LOOKS
        while looks and not self._ready():
            self.sleep_us(_LOOK_US)
            looks -= 1
        return looks > 0

    def silence(self, address: int) -> str:
        return "no answer from BQ76PL536A monitor %d of %d" % (address, len(self.chips))

    def _failed(self, why: str) -> bool:
        self._failures += 1
        if self.has_unaddressed_chip():
            self._restart("monitor_reset", "a monitor lost its address")
        elif self._failures >= _SCANS_BEFORE_RESTART:
            self._restart("monitor_lost", why)
        return False

    def has_unaddressed_chip(self) -> bool:
        return self.link.holds(0, _DEVICE_STATUS, _ALERT, _ASSIGNED | _ALERT | _NEVER_SET)

    def _restart(self, fault: str, why: str) -> None:
        self._problems[fault] = self.state = why
        self._failures = 0
        self._ready_to_scan, self._setup = False, None

    def _read_flags(self, address: int, status: int) -> int:
        """Report one chip's flags. Returns its ALERT_STATUS << 8 | FAULT_STATUS."""
        reply = self.link.read(address, _ALERT_STATUS, 4)
        if reply is None:
            return _BAD_CRC
        alert, fault = reply[3], reply[4]
        if status & _UVLO:
            fault |= _DISTRUST
        for name, raised in (
            ("chip_overvoltage", fault & _COV),
            ("chip_undervoltage", fault & _CUV),
            ("chip_fault", fault & _DISTRUST),
            ("chip_alert", alert),
        ):
            if raised:
                self._problems[name] = "monitor %d, status %02x alert %02x fault %02x" % (
                    (address, status, alert, reply[4])
                )
        return alert << 8 | fault

    def _settle_flags(self, flags: int) -> bool:
        """Clear what was reported; a lasting cause comes back. Returns whether the scan stands."""
        if flags & (_UNSET << 8 | _POR):
            self._restart("monitor_reset", "a monitor lost its set-up")
            return False
        self.clear(_EVERY_CHIP, _ALERT_STATUS, flags >> 8)
        self.clear(_EVERY_CHIP, _FAULT_STATUS, flags & 0xFF)
        return not flags & (_BAD_CRC | _DISTRUST)  # a chip that saw a bad packet may not have converted

    def clear(self, address: int, register: int, bits: int) -> None:
        if bits:
            self.link.write(address, register, bits & ~_FORCE)
            self.link.write(address, register, 0)

    def _continue_setup(self) -> None:
        self._bring_up = self._bring_up or borrow("bms.sensing.bring_up")
        setup = self._setup = self._setup or self._bring_up.steps(self, self._comparators)
        try:
            for _ in range(self._steps_a_tick):
                next(setup)
        except StopIteration:
            self._ready_to_scan = True
            self._setup = self._bring_up = None
        except OSError as error:
            self._restart("monitor_lost", error.args[0])
