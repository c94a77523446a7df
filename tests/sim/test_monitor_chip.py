"""The monitor's model at the ends of its datasheet: a low supply, and what raises its FAULT pin."""

import random

import pytest

from evencell.sim.clock import Clock
from evencell.sim.pack.monitor_stack import Stack, crc

QUIET_OTP = bytes.fromhex("0C 00 80 00 80 00 00 00 00 00 00 00")  # three cells, comparators off


class Bus:
    """One chip on three cells, addressed and with its flags cleared."""

    def __init__(self):
        self.stack = Stack(Clock(), 1, random.Random(1), 0, QUIET_OTP)
        self.supply(9.0)
        self.write(0x3B, 1, address=0)
        for register in 0x20, 0x21:
            self.write(register, 0xEF)
            self.write(register, 0)

    def supply(self, volts):
        self.stack.chips[0].show([volts / 3] * 3 + [0] * 3, volts, [0.1, 0.1])

    def packet(self, data):
        self.stack.clock.advance(1000)
        self.stack.select(True)
        reply = self.stack.exchange(data)
        self.stack.select(False)
        return reply

    def write(self, register, value, address=1, damage=0):
        data = bytes([address << 1 | 1, register, value])
        self.packet(data + bytes([crc(data) ^ damage]))

    def set(self, register, value):
        self.write(0x3A, 0x35)
        self.write(register, value)

    def read(self, register, count=1, address=1):
        return int.from_bytes(self.packet(bytes([address << 1, register, count, *[0] * (count + 1)]))[3:-1])

    def converted_v(self):
        self.write(0x34, 1)
        return self.read(0x03, 2) * 6.25 / 16383


@pytest.mark.parametrize(("io_config", "pin"), [(0x00, 1), (0x80, 0)])
def test_a_bad_crc_sets_its_flag_and_raises_the_pin_only_without_crcnoflt(io_config, pin):
    bus = Bus()
    bus.set(0x41, io_config)
    assert (bus.stack.fault_pin(), bus.stack.alert_pin()) == (0, 0)
    bus.write(0x33, 5, damage=1)
    assert (bus.read(0x21), bus.stack.fault_pin(), bus.read(0x00) >> 6 & 1) == (0x04, pin, pin)
    bus.write(0x21, 0x10)  # FORCE
    assert (bus.stack.fault_pin(), bus.stack.alert_pin()) == (1, 0)


def test_under_its_supply_it_answers_but_neither_converts_nor_compares_nor_bleeds():
    bus = Bus()
    bus.set(0x44, 0x12)  # undervoltage at 2.5 V, at once
    bus.write(0x33, 60)
    bus.write(0x32, 1)
    assert bus.stack.chips[0].bleeding and bus.converted_v() == pytest.approx(3, abs=0.002)
    bus.supply(7.1)
    bus.write(0x32, 1)
    assert bus.read(0x00) & 0x04 and bus.converted_v() == pytest.approx(3, abs=0.002)
    assert (bus.stack.chips[0].bleeding, bus.read(0x32), bus.stack.fault_pin()) == (0, 0, 0)
    bus.supply(7.23)
    assert not bus.read(0x00) & 0x04 and bus.converted_v() == pytest.approx(2.41, abs=0.002)
    assert bus.stack.fault_pin()


def test_lower_still_it_falls_silent_and_comes_back_reset():
    bus = Bus()
    bus.supply(4.9)
    assert bus.read(0x00) == bus.read(0x00, address=0) == 0
    bus.supply(9.0)
    bus.stack.clock.advance(70_000)
    assert (bus.read(0x00), bus.read(0x00, address=0)) == (0, 0x61)
