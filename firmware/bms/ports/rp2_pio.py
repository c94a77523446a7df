"""RP2040: a wave made by PIO, one state machine for each bank of gates."""

import time

import machine
from machine import Pin
from micropython import const
from rp2 import PIO, StateMachine, asm_pio

from bms import ports

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    # asm_pio supplies these names while it runs the program's body.
    isr = osr = x = y = null = pins = pin = noblock = x_dec = y_dec = not_y = Any
    label: Any = ...
    jmp = mov = out = set = pull = push = invert = wrap = wrap_target = label

_LEASE_MS = const(300)
_FIRST_OVERHEAD = const(8)  # cycles of each phase that lie outside its counting loop
_SECOND_OVERHEAD = const(14)
_DEAD_OVERHEAD = const(2)
_PIO0_CTRL_SET = const(0x50202000)
_PULL = const(0x80A0)
_MOV_ISR_OSR = const(0xA0C7)
_MOV_X_OSR = const(0xA027)
_MOV_Y_OSR = const(0xA047)


# ISR holds the two on-times, 16 bits each. X holds the dead time (10 bits) over the lease: the periods left.
# Y starts with the on-time of the very first pulse.
# A word in the FIFO replaces X. The lease running out, or the trip pin, ends at "halt" with both gates low.
@asm_pio(set_init=PIO.OUT_LOW, out_init=PIO.OUT_LOW)
def _program() -> None:
    set(pins, 1)[2]
    jmp("first")

    wrap_target()
    set(pins, 1)[1]
    mov(osr, isr)
    out(y, 16)
    label("first")
    jmp(pin, "halt")
    jmp(y_dec, "first")
    mov(osr, x)
    out(y, 10)
    set(pins, 0)
    label("first_dead")
    jmp(y_dec, "first_dead")

    mov(pins, invert(null))
    mov(osr, isr)
    out(null, 16)
    out(y, 16)
    label("second")
    jmp(pin, "halt")
    jmp(y_dec, "second")
    pull(noblock)  # an empty FIFO gives X back
    mov(x, osr)
    out(null, 10)
    out(y, 22)
    jmp(not_y, "halt")
    jmp(x_dec, "renewed")
    label("renewed")
    mov(osr, x)
    out(y, 10)
    mov(pins, null)
    label("second_dead")
    jmp(y_dec, "second_dead")
    wrap()

    label("halt")
    set(pins, 0)[2]  # the delay keeps the last pulse as long as the others
    mov(pins, null)
    push(noblock)  # tells Python
    label("halted")
    jmp("halted")


del asm_pio  # so that the assembler can be freed


class Stage:
    def __init__(self, index: int, spec: tuple, trip: int) -> None:
        self._index = index
        self._gates = [Pin(number) for number in spec[1]]
        self._trip = ports.pin(trip, Pin.IN, Pin.PULL_DOWN)
        self._machines: list[StateMachine] = []
        self._used: tuple[int, ...] = ()
        self._lease = self._period_us = 0

    def start(self, wave: tuple) -> None:
        hz, on_ns, dead_ns, first, second, held = wave
        if self._trip():
            return
        clock = machine.freq()
        mhz = (clock + 999_999) // 1_000_000
        period = clock // hz
        dead = max((dead_ns * mhz + 999) // 1000, _DEAD_OVERHEAD)
        on = on_ns * (clock // 1_000_000) // 1000 if on_ns else (period + 2) // 2 - dead
        on = max(on, _FIRST_OVERHEAD) & ~1  # each turn of a counting loop takes two cycles
        rest = period - 2 * dead - on if on_ns else on
        if rest < _SECOND_OVERHEAD or max(on, rest) >= 1 << 17:
            raise ValueError("wave does not fit its period")
        times = (on - _FIRST_OVERHEAD) // 2 << 16 | (rest - _SECOND_OVERHEAD) // 2
        self._lease = (dead - _DEAD_OVERHEAD) << 22 | hz * _LEASE_MS // 1000
        self._period_us = 1_000_000 // hz + 1
        self._used = first + second + held

        gates = self._gates
        if second and len(gates) == 2:  # a bridge: from rest, a whole pulse would give twice the steady flux
            on = max(on // 2 + 1, _FIRST_OVERHEAD)
        opening = (on - _FIRST_OVERHEAD) // 2
        for gate in held:
            gates[gate](1)
        for i, gate in enumerate(first):
            other: Any = gates[second[i]] if second else None
            sm = StateMachine(
                self._index + i, _program, set_base=gates[gate], out_base=other, jmp_pin=self._trip
            )
            for word, move in (opening, _MOV_Y_OSR), (times, _MOV_ISR_OSR), (self._lease, _MOV_X_OSR):
                sm.put(word)
                sm.exec(_PULL)
                sm.exec(move)
            self._machines.append(sm)
        machine.mem32[_PIO0_CTRL_SET] = ((1 << len(first)) - 1) << self._index  # all in the same cycle

    def renew(self) -> bool:
        """False if the hardware has stopped."""
        for sm in self._machines:
            if sm.rx_fifo():
                return False
            if not sm.tx_fifo():
                sm.put(self._lease)
        return bool(self._machines)

    def stop(self) -> None:
        """At the end of a period. Returns when the core has reset."""
        for sm in self._machines:
            sm.put(0)
        # A renewal may be ahead in the FIFO, and then a bridge's flux needs a quarter period to go.
        time.sleep_us(5 * self._period_us // 2)
        for gate in self._used:
            ports.low(self._gates[gate])
        while self._machines:
            self._machines.pop().active(0)
