"""The simulated ring of Tesla modules, against frames logged from real ones and the public drivers' waits."""

import math
import random

import pytest

from evencell.sim.clock import Clock
from evencell.sim.pack.monitor_stack import Stack, crc
from evencell.sim.parts import tesla
from shared_data import monitor_captures


class Modules:
    def __init__(self, count=1):
        self.clock = Clock()
        self.stack = Stack(self.clock, count, random.Random(1), 0, tesla.OTP, tesla.NOISE_COUNTS)
        self.ring = tesla.Ring(self.stack)
        for chip in self.stack.chips:
            chip.show([3.7] * 6, 22.2, [0.13, 0.13])

    def send(self, *frame, baud=612_500, after_us=10_000):
        self.clock.advance(after_us)
        first_us, answer = self.ring.hear(bytes(frame), baud)
        self.took_us = first_us + (len(answer) - 1) * tesla.BYTE_US - self.clock.now_us
        return answer

    def write(self, address, register, value, **keys):
        frame = bytes([address << 1 | 1, register, value])
        return self.send(*frame, crc(frame), **keys)

    def numbered(self):
        for number in range(1, len(self.stack.chips) + 1):
            self.write(0, 0x3B, 0x80 | number)
        return self

    @property
    def addresses(self):
        return [chip.address for chip in self.stack.chips]


@pytest.fixture
def captured():
    return {
        frame["id"]: frame | {"bytes": bytes.fromhex(frame["hex"])} for frame in monitor_captures().values()
    }


def test_a_logged_session_with_a_real_module_plays_back_byte_for_byte(captured):
    modules, scan = Modules(), captured["measure_1"]["expected"]
    first, second = scan["ts_raw"]
    modules.stack.noise = iter(lambda: 0.5, None)
    volts = [raw * 6.25 / 16383 for raw in scan["cell_raw"]]
    ratios = [(first + 2) / 33046, (second + 9) / 33068]
    modules.stack.chips[0].show(volts, scan["brick_mV"] / 1000 + 0.03, ratios)

    def replay(*names):
        for frame in map(captured.get, names):
            logged = frame["bytes"]
            asked = bytes.fromhex(frame["chip_frame"])[: 4 if frame["direction"] == "write" else 3]
            assert modules.send(*asked, after_us=3000)[: len(logged)] == logged, frame["id"]

    replay("reset", "status_unaddressed")
    assert modules.send(*captured["set_address"]["bytes"]) == b"\x81" + captured["set_address"]["bytes"][1:]
    assert modules.send(0, 0, 1) == bytes([0, 0, 1])
    replay("alert_ones", "alert_zero", "fault_ones", "fault_zero", "balance_off", "flags_just_cleared")
    replay("adc_select", "ts_on", "convert", "measure_1")
    modules.clock.advance(1_000_000)
    replay("flags_retripped")
    assert modules.stack.fault_pin()


def test_a_module_wakes_with_the_logged_registers(captured):
    modules = Modules()
    modules.stack.chips[0].show([0, 0, 0, 0, 6, 6], 12, [0, 0])
    assert modules.send(0, 0, 0x4C, after_us=200_000) == captured["dump_after_power_up"]["bytes"]


def test_the_thermistor_reads_as_the_logging_driver_printed(captured):
    frame = captured["measure_1"]
    ohm = tesla.thermistor_ohm(frame["decoded_by_source"]["temp1_C"] + 273.15)
    ratio = tesla.DIVIDER_LOW_OHM / (tesla.DIVIDER_LOW_OHM + tesla.DIVIDER_TOP_OHM + ohm)
    assert ratio * 33046 - 2 == pytest.approx(frame["expected"]["ts_raw"][0], abs=0.2)


def test_readings_scatter_no_more_than_the_steadiest_logged_cells(captured):
    def scatter(readings):
        return math.dist(readings[1:], readings[:-1]) / math.sqrt(len(readings) - 1)

    modules = Modules().numbered()
    ours = []
    for _ in range(300):
        modules.write(1, 0x34, 1)
        ours.append(int.from_bytes(modules.send(2, 3, 2)[3:5]))
    logged = [[captured[f"measure_{n}"]["expected"]["cell_raw"][i] for n in (1, 2, 3, 4)] for i in (0, 4)]
    assert 0 < scatter(ours) < sum(map(scatter, logged)) / 2


def test_only_the_first_module_without_an_address_takes_one_but_a_broadcast_reaches_all():
    modules = Modules(3)
    modules.write(0, 0x3B, 0x81)
    assert modules.addresses == [1, 0, 0]
    modules.write(0x3F, 0x33, 7)
    assert [chip.registers[0x33] for chip in modules.stack.chips] == [7, 7, 7]
    assert modules.send(4, 0, 1) == bytes([4, 0, 1])


def test_sixteen_modules_answer_within_the_waits_of_collin80s_driver():
    modules = Modules(16).numbered()
    assert len(modules.send(32, 0x20, 4)) == 8 and 16 * tesla.BYTE_US < modules.took_us < 2000
    assert len(modules.send(32, 1, 18)) == 22 and modules.took_us < 6000


def test_a_frame_at_a_wrong_rate_or_on_the_heels_of_another_is_lost():
    modules = Modules(2)
    assert modules.write(0, 0x3B, 0x81, baud=576_000) == b""
    assert modules.send(0, 0, 18, baud=617_647)  # what that driver uses
    assert modules.write(0, 0x3B, 0x81, after_us=100) == b""
    assert modules.addresses == [0, 0]


def test_a_frame_may_come_in_pieces_but_a_stale_piece_is_forgotten():
    modules = Modules().numbered()
    assert modules.send(3, 0x33) == modules.send(2, 0x3B) == b""
    assert modules.send(1, after_us=100)[:4] == bytes([2, 0x3B, 1, 0x81])


def test_a_flat_module_or_a_pulled_plug_cuts_the_whole_ring():
    modules = Modules(2).numbered()
    modules.stack.silent = True
    assert modules.send(2, 0, 1) == b""
    modules.stack.silent = False
    assert modules.send(2, 0, 1)
    modules.stack.chips[1].show([0.5] * 6, 3, [0, 0])
    assert modules.send(2, 0, 1) == b""


def test_noise_damages_about_its_share_of_frames():
    modules = Modules().numbered()
    clean = modules.send(2, 0x40, 8)
    modules.stack.corrupt_share = 0.2
    assert sum(modules.send(2, 0x40, 8) != clean for _ in range(1000)) == pytest.approx(200, abs=40)
    modules.stack.corrupt_share = 1
    assert clean not in [modules.send(2, 0x40, 8) for _ in range(100)]
