"""Tesla Model S modules: a ring of UART bridges, each in front of one monitor chip.

Tesla has published nothing. The frames, the thermistors' curve and the fault line are as the public drivers
collin80/TeslaBMS and bjpirt/pyBMS have them, and the OTP is from a dump in hackaday.io's project 10098.
What no driver does is taken not to work.
"""

import math

from evencell.sim.clock import NEVER
from evencell.sim.pack.monitor_chip import BROADCAST
from evencell.sim.pack.monitor_stack import Stack

BAUD = 612_500
BYTE_US = 10e6 / BAUD
OTP = bytes.fromhex("10 80 31 81 08 81 66 FF 15 00 00 00")
NOISE_COUNTS = 0.5  # rms; the steadiest cell of four logged scans. The others scatter more
DIVIDER_LOW_OHM, DIVIDER_TOP_OHM = 1780, 1790

# Assumed: a bridge passes each byte on this long after it has heard it. collin80's driver gives eight bytes
# 2 ms to go round 16 modules, which allows up to 90 us.
BRIDGE_LATENCY_US = 50
_BAUD_TOLERANCE = 0.02  # assumed
_LONGEST_GAP_US = 1000  # assumed: after this, a bridge forgets the start of a frame
_TAKEN = 0x80  # set by the bridge that takes a frame for address 0, so that no later one does
_STEINHART_HART = (7.610373573e-4, 2.728524832e-4, 1.022822735e-7)  # of 1, ln R and its cube, giving 1/K


def thermistor_ohm(kelvin: float) -> float:
    """Cardano's root of the Steinhart-Hart cubic."""
    constant, linear, cubic = _STEINHART_HART
    half = (1 / kelvin - constant) / cubic / 2
    root = math.hypot(half, (linear / cubic / 3) ** 1.5)
    return math.exp((root + half) ** (1 / 3) - (root - half) ** (1 / 3))


class Ring:
    """Every frame goes right round, and a read comes back with its data and CRC behind the header.

    Each chip hears all frames equally late, so here they act as they leave the host.
    """

    def __init__(self, stack: Stack) -> None:
        self.wire_us = 0.0  # in all, from each frame's start to the end of its answer
        self._stack, self._clock = stack, stack.clock
        self._frame = b""
        self._heard_us = self._busy_until_us = 0.0

    def hear(self, data: bytes, baud: float) -> tuple[float, bytes]:
        """The last of these bytes has just left the host.

        Returns when the first byte of the answer will have arrived, and the answer, which has no gaps.
        What is sent before the last answer is back gets lost.
        """
        now_us = self._clock.now_us
        began_us = now_us - len(data) * BYTE_US
        before = self._frame if began_us - self._heard_us < _LONGEST_GAP_US else b""
        self._frame, self._heard_us = b"", now_us
        if abs(baud / BAUD - 1) > _BAUD_TOLERANCE or began_us + BYTE_US < self._busy_until_us or self._cut():
            return now_us, b""
        frame = before + data
        size = 3 + (frame[0] & 1)
        if len(frame) < size:
            self._frame = frame
            return now_us, b""
        answer = self._go_round(frame[:size])
        round_us = len(self._stack.chips) * (BYTE_US + BRIDGE_LATENCY_US)
        first_us = now_us + max(round_us - (size - 1) * BYTE_US, 0)
        self._busy_until_us = first_us + (len(answer) - 1) * BYTE_US
        self.wire_us += self._busy_until_us - began_us
        return first_us, answer

    def _cut(self) -> bool:
        """A bridge lives on its own module's cells."""
        stack = self._stack
        return stack.silent or not stack.chips or NEVER in [chip.awake_us for chip in stack.chips]

    def _go_round(self, frame: bytes) -> bytes:
        """Noise strikes as often before the chips as after them."""
        stack, now_us = self._stack, self._clock.now_us
        share, clean = stack.corrupt_share, frame
        frame = stack.corrupted(frame, 0, share / 2) if share else frame
        share = stack.garbled or (share / (2 - share) if frame == clean else 0)  # of those that are left
        address, writing = frame[0] >> 1, frame[0] & 1
        everyone = writing and address == BROADCAST
        chips = [chip for chip in stack.chips if everyone or chip.address == address]
        answer = frame if writing else frame[:3]
        if chips and not address:
            del chips[1:]
            answer = bytes([frame[0] | _TAKEN]) + answer[1:]
        chips = [chip for chip in chips if now_us >= chip.awake_us]
        if writing:
            stack.deliver(chips, frame)
        elif chips:
            answer += stack.reply(chips[-1], frame[:3])
        return stack.corrupted(answer, 0, share) if share else answer
