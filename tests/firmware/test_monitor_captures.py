"""The driver and the chip model, each against frames logged from real BQ76PL536A chips."""

import random
from array import array
from types import SimpleNamespace

import pytest

from evencell.config.loader import Firmware
from evencell.sim.clock import Clock
from evencell.sim.pack.monitor_stack import Stack, crc
from shared_data import monitor_captures

TESLA_OTP = bytes.fromhex("10 80 31 81 08 81 66 FF 15 00 00 00")


@pytest.fixture
def frames():
    return {
        f["id"]: SimpleNamespace(**f, raw=bytes.fromhex(f["chip_frame"])) for f in monitor_captures().values()
    }


class Tape:
    """An SPI bus that records what is sent and plays back one reply."""

    def __init__(self, reply=b""):
        self.reply = reply

    def write(self, data):
        self.sent = bytes(data)

    def write_readinto(self, data, into):
        self.write(data)
        into[:] = self.reply

    def link(self):
        return Firmware().load("bms.sensing.link").Link(self, lambda _: None, SimpleNamespace(sleep_us=int))


class Bus:
    """One modelled chip, as on a Tesla module."""

    def __init__(self, cell_v, brick_v=21.0, ratios=(0.1, 0.1)):
        self.clock = Clock()
        self.stack = Stack(self.clock, 1, random.Random(1), 0, TESLA_OTP)
        self.stack.noise = iter(lambda: 0.5, None)
        self.stack.chips[0].show(cell_v, brick_v + 0.03, list(ratios))

    def send(self, packet, then_ms=1):
        self.stack.select(True)
        reply = self.stack.exchange(packet)
        self.stack.select(False)
        self.clock.advance(1000 * then_ms)
        return reply

    def write(self, *packet):
        self.send(bytes([*packet, crc(bytes(packet))]))

    def repeat(self, frame):
        """The read that this frame came from, in the form of the capture."""
        return frame.raw[:3] + self.send(frame.raw[:3] + bytes(frame.raw[2] + 1))[3:]


def test_the_driver_writes_the_bytes_that_real_chips_accepted(frames):
    writes = [frame for frame in frames.values() if frame.direction == "write"]
    assert len(writes) == 11
    for frame in writes:
        tape = Tape()
        tape.link().write(frame.expected["address"], frame.expected["register"], frame.expected["value"])
        assert tape.sent == frame.raw, frame.id


def test_the_driver_accepts_each_real_crc_and_refuses_any_flipped_bit(frames):
    link = Firmware().load("bms.sensing.link")
    reads = [frame.raw for frame in frames.values() if getattr(frame, "crc_made_by", "") == "chip"]
    assert len(reads) == 8
    for raw in reads:
        assert link.crc8(link._CRC, raw, b"\xaa\x55\xff" + raw[3:], len(raw)) == 0  # filler does not count
        for bit in range(24, 8 * len(raw)):
            flipped = (int.from_bytes(raw, "little") ^ 1 << bit).to_bytes(len(raw), "little")
            assert link.crc8(link._CRC, raw, flipped, len(raw))


def test_the_driver_reads_a_real_status_reply(frames):
    raw = frames["status_unaddressed"].raw
    tape = Tape(bytes(3) + raw[3:])
    assert tape.link().read(0, 0, 1)[3] == 0x61
    assert tape.sent == raw[:3] + bytes(2)


@pytest.mark.parametrize("name", ["dump_in_service", "measure_1", "measure_2", "measure_3", "measure_4"])
def test_the_driver_decodes_real_readings(frames, name):
    frame = frames[name]
    reply = bytes(3 + frame.expected["register"]) + frame.raw[3:]
    cell_mv, counts = array("H", bytes(12)), array("H", bytes(4))
    excess_mv = Firmware().load("bms.sensing.kernels").decode(reply, cell_mv, counts, 0, 0, 6)
    assert list(cell_mv) == pytest.approx(frame.expected["cell_mV"], abs=0.6)
    assert excess_mv + sum(cell_mv) == pytest.approx(frame.expected["brick_mV"], abs=0.6)
    assert list(counts) == frame.expected["ts_raw"]


def test_the_model_powers_up_as_a_real_chip_did(frames):
    bus = Bus([0, 0, 0, 0, 5, 5])
    bus.clock.advance(1_000_000)
    assert bus.repeat(frames["dump_after_power_up"]) == frames["dump_after_power_up"].raw
    assert bus.repeat(frames["status_unaddressed"]) == frames["status_unaddressed"].raw


def test_the_model_gives_a_real_chips_dump_in_service(frames):
    frame = frames["dump_in_service"]
    expected = frame.expected
    ratios = (expected["ts_raw"][0] + 2) / 33046, (expected["ts_raw"][1] + 9) / 33068
    bus = Bus([mv / 1000 for mv in expected["cell_mV"]], expected["brick_mV"] / 1000, ratios)
    bus.write(0x01, 0x3B, 0x0F)
    for name in "alert_ones", "alert_zero", "fault_ones", "fault_zero":
        bus.send(frames[name].raw)
    for register, value in (0x30, 0x3D), (0x31, 0x03), (0x34, 0x01):
        bus.write(0x1F, register, value)
    assert bus.repeat(frame) == frame.raw


def test_the_model_follows_a_real_log_from_reset_to_a_returning_fault(frames):
    expected = frames["measure_1"].expected
    ratios = (expected["ts_raw"][0] + 2) / 33046, (expected["ts_raw"][1] + 9) / 33068
    bus = Bus([mv / 1000 for mv in expected["cell_mV"]], expected["brick_mV"] / 1000, ratios)
    bus.send(frames["reset"].raw, then_ms=500)
    bus.send(frames["set_address"].raw)
    assert bus.repeat(frames["spi_cell1_zero"]) == frames["spi_cell1_zero"].raw
    for name in "alert_ones", "alert_zero", "fault_ones", "fault_zero":
        bus.send(frames[name].raw)
    assert bus.repeat(frames["flags_just_cleared"])[:-1] == frames["flags_just_cleared"].raw
    bus.clock.advance(1_000_000)
    assert bus.repeat(frames["flags_retripped"])[:-1] == frames["flags_retripped"].raw
    for name in "balance_off", "adc_select", "ts_on", "convert":
        bus.send(frames[name].raw)
    assert bus.repeat(frames["measure_1"]) == frames["measure_1"].raw


def test_the_model_drops_a_bad_write_and_a_locked_one():
    bus = Bus([3.7] * 6)
    registers = bus.stack.chips[0].registers
    bus.send(bytes.fromhex("01 3B 81 8A"))
    assert (bus.stack.chips[0].address, registers[0x21] & 4) == (0, 4)
    bus.write(0x01, 0x42, 0x2D)
    assert registers[0x42] == 0x31
    bus.write(0x01, 0x3A, 0x35)
    bus.write(0x01, 0x42, 0x2D)
    bus.write(0x01, 0x44, 0x12)  # the unlock is used up
    assert (registers[0x42], registers[0x44]) == (0x2D, 0x08)
