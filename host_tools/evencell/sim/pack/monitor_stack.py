"""A stack of BQ76PL536A monitors on SPI: its packets and their CRC, from TI's datasheet SLUSAD3C."""

import functools
import itertools
import random
from collections.abc import Callable

from evencell.sim.clock import Clock
from evencell.sim.pack.monitor_chip import ALERT, BAD_CRC, BLANK_OTP, BROADCAST, FAULT, INPUTS, Chip

_HEADER = 3  # bytes: address and direction, register, and value or count
_LEAST_RELEASE_US = 3  # of chip select, between two packets
_NOISE_SAMPLES = 1009  # a prime, so that each channel gets them all


def _divide(byte: int) -> int:
    """x^8 * byte modulo x^8 + x^2 + x + 1, by long division."""
    rest = byte << 8
    for shift in range(7, -1, -1):
        if rest >> (shift + 8):
            rest ^= 0b1_0000_0111 << shift
    return rest


_REMAINDERS = [_divide(byte) for byte in range(256)]


def crc(data: bytes | bytearray, remainder: int = 0) -> int:
    for byte in data:
        remainder = _REMAINDERS[remainder ^ byte]
    return remainder


_header_crc = functools.lru_cache(maxsize=1024)(crc)


@functools.lru_cache(maxsize=1024)
def _is_good_write(packet: bytes) -> bool:
    return len(packet) == _HEADER + 1 and not crc(packet)


class Stack:
    """The chips behind one chip select, with the faults that a scenario can put on the bus."""

    def __init__(
        self,
        clock: Clock,
        chips: int,
        rng: random.Random,
        offset_v: float,
        otp: bytes = BLANK_OTP,
        noise_counts: float = 0.8,
    ) -> None:
        self.clock = clock
        self.complain: Callable[[str], None] = lambda _: None
        self.before_conversion: Callable[[], None] = lambda: None
        self.before_bleed_change: Callable[[], None] = lambda: None
        self.before_clearing: Callable[[], None] = lambda: None
        noise = [rng.gauss(0.5, noise_counts) for _ in range(_NOISE_SAMPLES)]  # counts, plus half to round
        self.noise, self.most_noise = itertools.cycle(noise), max(map(abs, noise))
        self.ready_us = 0
        self.corrupt_share = 0.0  # of frames
        self.garbled = False  # every reply is corrupt
        self.silent = False
        self.zeros = False  # answers with zeros and a good CRC
        self.frozen = False  # answers, but never converts
        self.chips = [
            Chip(self, otp, [rng.uniform(-offset_v, offset_v) for _ in range(INPUTS)]) for _ in range(chips)
        ]
        self._rng = rng
        self._sent = b""
        self._reply = b""
        self._selected = False
        self._released_us = -_LEAST_RELEASE_US

    def ready(self) -> int:
        """The DRDY pin."""
        return 1 if self.clock.now_us >= self.ready_us and self.chips and not self.silent else 0

    def fault_pin(self) -> int:
        """Any chip raises it. With CRCNOFLT, a bad CRC sets that chip's flag and does not."""
        return self._pin(FAULT)

    def alert_pin(self) -> int:
        return self._pin(ALERT)

    def _pin(self, register: int) -> int:
        self.before_conversion()
        return int(any(chip.raises(register) for chip in self.chips))

    def check_spi(self, mode: int, hz: float) -> None:
        if mode != 1 or not 10e3 <= hz <= 1e6:
            self.complain(f"SPI mode {mode} at {hz:.0f} Hz does not suit the monitor")

    def select(self, selected: bool) -> None:
        if selected == self._selected:
            return
        self._selected = selected
        if selected:
            if self.clock.now_us - self._released_us < _LEAST_RELEASE_US:
                self.complain(f"chip select high for under {_LEAST_RELEASE_US} us")
            self._sent = self._reply = b""
            return
        self._released_us = self.clock.now_us
        if self._sent and self._sent[0] & 1 and not self.silent:
            self._write(
                self.corrupted(self._sent, 1, self.corrupt_share) if self.corrupt_share else self._sent
            )

    def exchange(self, mosi: bytes | bytearray) -> bytes:
        """Any part of a packet."""
        if not self._selected or self.silent or not self.chips:
            return b"\xff" * len(mosi)
        start = len(self._sent)
        sent = self._sent = self._sent + mosi
        end = len(sent)
        if start < _HEADER <= end and not sent[0] & 1:
            self._reply = self._answer(sent[:_HEADER])
        return self._reply[start:end].ljust(end - start, b"\0")

    def _reachable(self) -> list[Chip]:
        """A chip with no address passes nothing upward, and one in reset hears nothing."""
        for chip in self.chips:
            if not chip.address:
                return self.chips[: self.chips.index(chip) + (self.clock.now_us >= chip.awake_us)]
        return self.chips

    def _answer(self, header: bytes) -> bytes:
        address = header[0] >> 1
        for chip in self._reachable():
            if chip.address == address:
                reply, share = b"\0\0\0" + self.reply(chip, header), self.garbled or self.corrupt_share
                return self.corrupted(reply, _HEADER, share) if share else reply
        return b""

    def _write(self, packet: bytes) -> None:
        address = packet[0] >> 1
        self.deliver([chip for chip in self._reachable() if address in (BROADCAST, chip.address)], packet)

    def reply(self, chip: Chip, header: bytes) -> bytes:
        """The data that a read asks for, and the CRC."""
        data = bytes(header[2]) if self.zeros else chip.read(header[1], header[2])
        return b"%b%c" % (data, crc(data, _header_crc(header)))

    def deliver(self, chips: list[Chip], packet: bytes) -> None:
        """A write."""
        good = _is_good_write(packet)
        for chip in chips:
            if good:
                chip.write(packet[1], packet[2])
            else:
                chip.registers[FAULT] |= BAD_CRC

    def corrupted(self, frame: bytes, first: int, share: float) -> bytes:
        """So large a share of frames has one bit flipped, in the byte `first` or a later one."""
        if (share < 1 and self._rng.random() >= share) or len(frame) <= first:
            return frame
        damaged = bytearray(frame)
        damaged[self._rng.randrange(first, len(frame))] ^= 1 << self._rng.randrange(8)
        return bytes(damaged)
