"""Tesla modules over their UART ring."""

from types import SimpleNamespace

import pytest

from evencell.config.loader import Firmware
from rig import BOARDS, PORTS
from shared_data import monitor_captures


@pytest.fixture
def modules(make_bench):
    def make(count=2, **keys):
        return make_bench("tesla-12s", **{"soc_pct": [60] * 6 * count, **keys})

    return make


class Tape:
    """A UART that records what is sent, and answers it with one captured frame."""

    def __init__(self, reply):
        self.reply = reply
        firmware, clock = Firmware(), SimpleNamespace(sleep_us=int, ticks_us=int)
        ring = firmware.load("bms.sensing.tesla").Ring(self, clock, 1)
        self.link = firmware.load("bms.sensing.link").Link(ring, bool, clock)

    def any(self):
        return 0

    def write(self, data, count):
        self.sent = bytes(data[:count])

    def readinto(self, into):
        count = min(len(into), len(self.reply))
        into[:count] = self.reply[:count]
        return count or None


def test_the_link_sends_and_takes_the_frames_that_real_modules_did():
    frames = {each["id"]: bytes.fromhex(each["hex"]) for each in monitor_captures().values()}
    for name in "reset", "set_address", "balance_off", "adc_select", "ts_on", "convert":
        tape = Tape(frames[name])
        tape.link.write(frames[name][0] >> 1, *frames[name][1:3])
        assert tape.sent == frames[name]
    tape = Tape(frames["status_unaddressed"])
    assert tape.link.holds(0, 0, 0x61) and tape.sent == bytes([0, 0, 1])
    for length in range(len(frames["status_unaddressed"])):
        assert not Tape(frames["status_unaddressed"][:length]).link.holds(0, 0, 0x61)


@pytest.mark.parametrize("board", BOARDS)
def test_modules_are_addressed_and_read_in_their_order(modules, board):
    bench = modules(soc_pct=list(range(50, 62)), board=board)
    assert bench.ask("cells")["cell_mv"] == pytest.approx([1000 * v for v in bench.volts], abs=3)
    status = bench.ask("status")
    assert (status["monitor"], status["faults"], status["warnings"], bench.switches) == ("ok", [], [], (1, 1))


@pytest.mark.parametrize(("celsius", "within"), [(-15, 1), (0, 0.5), (25, 0.5), (44, 0.6)])
def test_their_thermistors_read_true(modules, celsius, within):
    bench = modules(1, event=[{"at_s": 0, "temperature_c": celsius}])
    assert bench.ask("cells")["temp_dc"] == pytest.approx([10 * celsius] * 2, abs=10 * within)


def test_the_modules_comparators_guard_our_limits_and_not_teslas_wider_ones(modules):
    bench = modules()
    bench.set_cell(9, 1.025)
    assert 4.3 < bench.volts[8] < 4.44  # under the 4.45 V in the modules' OTP
    bench.run(3)
    assert bench.faults == ["overvoltage", "chip_overvoltage"]
    assert bench.switches == (0, 1)


def test_the_fuller_module_is_bled(modules):
    bench = modules(soc_pct=[88] * 6 + [93] * 6)
    bench.run_until(lambda: bench.switching, 30)
    assert bench.plant.now().bleeding == list(range(6, 12))
    bench.inject("monitor_silent")
    assert bench.run_until(lambda: not bench.switching, 5) < 2.5


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "monitor_silent"},
        {"kind": "monitor_zeros"},
        {"kind": "monitor_frozen"},
        {"kind": "monitor_fault", "chip": 2},
        {"kind": "spi_noise", "rate": 1},
        {"kind": "fault_line_low"},
    ],
    ids=lambda fault: fault["kind"],
)
def test_a_link_fault_stops_everything_within_three_seconds_and_until_it_is_mended(modules, fault, board):
    bench = modules(soc_pct=[88] * 6 + [93] * 6, board=board)
    bench.run_until(lambda: bench.switching, 30)
    bench.inject(**fault)
    bench.run(3)
    bench.always(lambda: bench.all_off, 8)
    bench.mend(fault["kind"])
    bench.run_until(lambda: bench.switches == (1, 1), 30)
    assert bench.ask("status")["overruns"] == 0


@pytest.mark.parametrize("chip", [1, 2, 3])
def test_a_module_that_was_reset_gets_its_place_again(modules, chip):
    bench = modules(soc_pct=[50] * 6 + [55] * 6 + [60] * 6)
    bench.inject("monitor_reset", chip=chip)
    bench.run_until(lambda: bench.all_off, 1)
    bench.run_until(lambda: bench.switches == (1, 1), 5)
    assert bench.ask("cells")["cell_mv"] == pytest.approx([1000 * v for v in bench.volts], abs=3)


def test_a_little_noise_costs_only_retries(modules):
    bench = modules()
    bench.inject("spi_noise", rate=0.002)
    bench.always(lambda: bench.switches == (1, 1), 30)
    assert bench.ask("status")["retries"] > 0


def test_a_fault_line_that_is_not_connected_is_a_warning(modules):
    bench = modules(event=[{"at_s": 0, "fault": "fault_line_open"}])
    status = bench.ask("status")
    assert (status["warnings"], status["faults"]) == (["fault_line"], [])


def test_sixteen_modules_that_all_bleed_keep_the_tick(make_bench):
    socs = [88] + [93] * 95
    bench = make_bench("passive-16s", soc_pct=socs, cell="ncr18650pf", hardware={"monitor": "tesla"})
    assert bench.switches == (1, 1)
    bench.run_until(lambda: bench.switching, 40, 0.25)
    bench.run(3)
    status = bench.ask("status")
    assert (status["overruns"], status["faults"]) == (0, [])
