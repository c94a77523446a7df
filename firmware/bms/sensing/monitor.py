"""A stack of BQ76PL536A monitors (datasheet SLUSAD3C): addressing, set-up, scans and recovery."""

from array import array

from micropython import const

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
_ADDRESS_CONTROL = const(0x3B)
_RESET = const(0x3C)

_ASSIGNED = const(0x80)  # in DEVICE_STATUS and ADDRESS_CONTROL
_TROUBLE = const(0x64)  # DEVICE_STATUS: FAULT, ALERT, UVLO
_COV = const(0x01)  # in FAULT_STATUS
_CUV = const(0x02)
_BAD_CRC = const(0x04)
_POR = const(0x08)
_DISTRUST = const(0x30)  # I_FAULT, FORCE
_UNSET = const(0x6C)  # ALERT_STATUS: PARITY, ECC_ERR, TSD, SLEEP; the set-up cannot be trusted
_FORCE = const(0x10)  # a plain bit in both: writing a 1 would raise it

_CONVERSION_US = const(560)  # with the ADC powering up
_STEPS_A_TICK = const(30)  # of the set-up; each is about two packets
_SCANS_BEFORE_RESTART = const(7)
_BRICK_SLACK_MV = const(400)  # a sound board has been seen 121 mV off


class Monitor:
    """After a good `scan`, the readings are in `cell_mv` and `thermistors`, unchecked."""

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
        self._clock = clock
        self._sleep_us = clock.sleep_us
        self._converting_since = 0
        self._problems = problems
        self._comparators: tuple[int, ...] = ()
        self._failures = 0
        self._setup: Iterator[None] | None = self._bring_up()

    def protect(self, overvoltage_mv: int, undervoltage_mv: int, heat_codes: int) -> None:
        """Set the chips' own comparators one tolerance beyond these limits, as a second line."""
        cov = min((overvoltage_mv + 99 - 2000) // 50, 0x3C)
        cuv = max((undervoltage_mv - 100 - 700) // 100, 0)
        values = (cov, 0x94, cuv, 0x9F, heat_codes, 250)  # delays: 2.0, 3.1 and 2.5 s
        if values != self._comparators:
            self._comparators = values
            self._setup = self._bring_up()

    def convert(self) -> bool:
        """Start every chip's conversion. DRDY is also high before any, so only its dip proves a new one."""
        if self._setup:
            self._continue_setup(self._setup)
            return False
        for _ in range(3):
            self.link.write(_EVERY_CHIP, _ADC_CONVERT, 1)
            if not self._ready():
                self._converting_since = self._clock.ticks_us()
                return True
            self.link.retries += 1
            self._clear(_EVERY_CHIP, _FAULT_STATUS, _BAD_CRC)
        return self._failed("no conversion: DRDY stays high")

    def scan(self) -> bool:
        """Read the conversion that `convert` started."""
        clock = self._clock
        self._sleep_us(max(_CONVERSION_US - clock.ticks_diff(clock.ticks_us(), self._converting_since), 0))
        waits = 20
        while not self._ready():
            waits -= 1
            if not waits:
                return self._failed("no conversion: DRDY stays low")
            self._sleep_us(40)
        link = self.link  # not link.read: a bound method would be allocated
        first = flags = self.mismatch = address = 0
        for count in self.chips:
            address += 1  # noqa: SIM113 - enumerate allocates
            reply = link.read(address, _DEVICE_STATUS, 19)
            if reply is None or reply[3] & 0x90 != _ASSIGNED:  # bit 4 is never set: 0xFF is silence
                return self._failed(self._silent(address))
            if (
                abs(decode(reply, self.cell_mv, self.thermistors, address - 1, first, count))
                > _BRICK_SLACK_MV
            ):
                self.mismatch = address
            if reply[3] & _TROUBLE:
                flags |= self._read_flags(address, reply[3])
            first += count
        if flags and not self._settle_flags(flags):
            return False
        self._failures = 0
        self.state = "ok"
        return True

    def _silent(self, address: int) -> str:
        return "no answer from BQ76PL536A monitor %d of %d" % (address, len(self.chips))

    def _failed(self, why: str) -> bool:
        self._failures += 1
        if self._has_unaddressed_chip():
            self._restart("monitor_reset", "a monitor lost its address")
        elif self._failures >= _SCANS_BEFORE_RESTART:
            self._restart("monitor_lost", why)
        return False

    def _has_unaddressed_chip(self) -> bool:
        return self.link.holds(0, _DEVICE_STATUS, 0x20, 0xB0)  # no address, so ALERT is up

    def _restart(self, fault: str, why: str) -> None:
        self._problems[fault] = self.state = why
        self._failures = 0
        self._setup = self._bring_up()

    def _read_flags(self, address: int, status: int) -> int:
        """Report one chip's flags. Returns its ALERT_STATUS << 8 | FAULT_STATUS."""
        reply = self.link.read(address, _ALERT_STATUS, 4)
        if reply is None:
            return _BAD_CRC
        alert, fault = reply[3], reply[4]
        if status & 0x04:
            fault |= _DISTRUST  # supply too low to convert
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
        self._clear(_EVERY_CHIP, _ALERT_STATUS, flags >> 8)
        self._clear(_EVERY_CHIP, _FAULT_STATUS, flags & 0xFF)
        return not flags & (_BAD_CRC | _DISTRUST)  # a chip that saw a bad packet may not have converted

    def _clear(self, address: int, register: int, bits: int) -> None:
        if bits:
            self.link.write(address, register, bits & ~_FORCE)
            self.link.write(address, register, 0)

    def _continue_setup(self, setup: Iterator[None]) -> None:
        try:
            for _ in range(_STEPS_A_TICK):
                next(setup)
        except StopIteration:
            self._setup = None
        except OSError as error:
            self._restart("monitor_lost", error.args[0])

    def _bring_up(self) -> Iterator[None]:
        """A generator, so that a tall stack's set-up is spread over ticks."""
        for height in range(1, len(self.chips) + 1):  # a reset stops at the first chip with no address
            self.link.write(_EVERY_CHIP, _RESET, 0xA5)
            self._sleep_us(1000)
            for address in range(1, height + 1):
                self._assign(address)
                yield
        retries = self.link.retries
        if self._has_unaddressed_chip():
            raise OSError("more monitors than the profile's %d" % len(self.chips))
        self.link.retries = retries  # silence was the right answer
        for address, count in enumerate(self.chips, 1):
            # ADC: cells, brick and thermistors. Dividers on. Bleed timer 2 s. Brick on GPAI. CRC on.
            values = [(0x30, 0x37 + count), (0x31, 3), (0x33, 2), (0x40, 0x10 | (6 - count) << 2), (0x41, 0)]
            for register, value in values + list(enumerate(self._comparators, 0x42)):
                if not self.link.set(address, register, value, 0xDF if register == 0x31 else 0xFF):
                    raise OSError("monitor %d does not keep register %02x" % (address, register))
                yield
            for register, bits in (_ALERT_STATUS, 0xEF), (_FAULT_STATUS, 0x2F):
                for _ in range(3):
                    self._clear(address, register, bits)
                    if self.link.holds(address, register, 0):
                        break
                yield

    def _assign(self, address: int) -> None:
        for _ in range(3):
            self.link.write(0, _ADDRESS_CONTROL, _ASSIGNED | address)
            if self.link.holds(address, _ADDRESS_CONTROL, _ASSIGNED | address):
                return
        raise OSError(self._silent(address))
