"""Tesla Model S modules: the same monitors, each behind a bridge on a ring of UARTs.

Every packet comes back round the ring, a read's with the chip's answer after it. There is no DRDY.
"""

from array import array
from binascii import crc32

from micropython import const

from bms.memory import part
from bms.sensing.link import Link
from bms.sensing.monitor import Monitor

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from bms.pack import Pack

_HEADER = const(3)
_ADDRESS_AND_WRITE = const(0x7F)  # the bridge of a module with no address sets the other bit
_SILENCE = const(0xFF)  # what an SPI bus reads when nobody answers
_TIME_OUTS_A_TICK = const(6)
_STRAY_READS = const(16)  # enough to empty the UART's buffer, and a limit while noise fills it

_FAULT_STATUS = const(0x21)
_FORCE = const(0x10)
_ADC_CONVERT = const(0x34)
_SCAN_REPLY = const(23)
_CONVERSION_US = const(900)  # 560, and the last bridge's time to pass the command on
_FAULT_LINE_US = const(500)  # through an isolator and a long wire
_MOST_REPEATS = const(10)  # scans; a real chip's noise moves some result in nearly every one


class Ring:
    """Takes the place of the SPI bus and of DRDY."""

    def __init__(self, uart: Any, clock: Any, modules: int) -> None:
        self.frozen = 0  # the address of a module whose results have stopped changing
        self.patience = _TIME_OUTS_A_TICK  # with none left, it only sends
        self._uart = uart
        self._clock = clock
        self._echo = bytearray(4)
        self._converting_since: int | None = None
        self._fingerprints = array("I", bytes(4 * modules))
        self._repeats = bytearray(modules)

    def write(self, sent: bytearray) -> None:
        if self._exchange(sent, len(sent), self._echo) and sent[1] == _ADC_CONVERT:
            self._converting_since = self._clock.ticks_us()

    def write_readinto(self, sent: bytearray, reply: bytearray) -> None:
        if not self._exchange(sent, _HEADER, reply):
            for i in range(len(reply)):
                reply[i] = _SILENCE
        elif len(reply) == _SCAN_REPLY:
            self._count_repeats((sent[0] >> 1) - 1, crc32(reply[_HEADER + 1 : -1]))

    def ready(self) -> bool:
        """False for as long as a conversion takes, once its command has come back whole."""
        clock, since = self._clock, self._converting_since
        if since is not None and not 0 <= clock.ticks_diff(clock.ticks_us(), since) < _CONVERSION_US:
            self._converting_since = None
        return self._converting_since is None

    def _exchange(self, sent: bytearray, count: int, reply: bytearray) -> bool:
        """Send `count` bytes. Returns whether `reply` was filled, and begins with them."""
        uart = self._uart
        for _ in range(_STRAY_READS):
            waiting = uart.any()
            if not waiting:
                break
            uart.readinto(reply, min(waiting, len(reply)))
        uart.write(sent, count)
        if self.patience <= 0:
            return False
        if uart.readinto(reply) != len(reply):
            self.patience -= 1
            return False
        reply[0] &= _ADDRESS_AND_WRITE
        for i in range(count):  # noqa: SIM110 - a generator allocates
            if reply[i] != sent[i]:
                return False
        return True

    def _count_repeats(self, module: int, fingerprint: int) -> None:
        same = fingerprint == self._fingerprints[module]
        self._fingerprints[module] = fingerprint
        self._repeats[module] = min(self._repeats[module] + 1, _MOST_REPEATS) if same else 0
        if self._repeats[module] == _MOST_REPEATS:
            self.frozen = module + 1


class TeslaMonitor(Monitor):
    _steps_a_tick = 16  # packets are slower here

    def __init__(self, config: Any, clock: Any, pack: Pack) -> None:
        uart, self._fault_line = part(config, "uart")(config.PINS)
        self._ring = ring = Ring(uart, clock, len(config.CHIPS))
        self._warnings = pack.warnings
        super().__init__(Link(ring, bool, clock), ring.ready, clock, config.CHIPS, pack.problems)

    def convert(self) -> bool:
        self._ring.patience = _TIME_OUTS_A_TICK
        return super().convert()

    def scan(self) -> bool:
        if self.state != "ok":
            self._test_fault_line()
        line_is_low = not self._fault_line()  # flags latch, so the scan that follows must find the cause
        self._ring.frozen = 0
        if not super().scan():
            return False
        if self._ring.frozen:
            self._restart("monitor_lost", "no conversion: module %d repeats its results" % self._ring.frozen)
            return False
        if line_is_low and not self._flags:
            self._problems["chip_fault"] = "the fault line is low, and no module has a flag"
        return True

    def _test_fault_line(self) -> None:
        """The furthest module pulls it low."""
        last = len(self.chips)
        self.link.write(last, _FAULT_STATUS, _FORCE)
        self.sleep_us(_FAULT_LINE_US)
        if self._fault_line():
            self._warnings["fault_line"] = "module %d cannot pull it low" % last
        else:
            self._warnings.pop("fault_line", None)
        self.link.write(last, _FAULT_STATUS, 0)
        self.sleep_us(_FAULT_LINE_US)
