"""What goes out on the CAN bus, and what happens when it cannot."""

import re

import numpy as np
import pytest

from inverter_rig import Analyser, dbc
from rig import BOARDS, PORTS
from shared_data import shared

FRAMES = {
    "pylontech": ["Limits", "State", "Readings", "PylontechFlags", "PylontechRequests", "Maker"],
    "victron": ["Limits", "State", "Readings", "VictronAlarms", "VictronExtremes", "Maker"],
}


@pytest.fixture
def home(make_bench):
    def make(cells=4, **keys):
        bench = make_bench("home-16s", **{"soc_pct": [60] * cells, **keys})
        return bench, Analyser(bench)

    return make


def test_the_dbc_reads_the_frames_of_real_batteries_as_their_publishers_do():
    sheet = shared("reference/inverter-can.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\| ([1-4]) \| (\w{3}) \| ([0-9A-F ]+) \| (.*) \|$", sheet)
    assert len(rows) == 18
    for _, identifier, data, meaning in rows:
        signals = dbc().decode_message(int(identifier, 16), bytes.fromhex(data), allow_truncated=True)
        if identifier == "35E":
            assert bytes(signals.values()).decode().strip() == meaning
        elif identifier == "35C":
            assert signals == {"MayCharge": 1, "MayDischarge": 1, "ChargeNow": 0}
        else:
            stated = [float(number) for number in re.findall(r"-?[\d.]*\d", meaning)]
            if identifier == "359":
                stated = [0] * 16 + [*stated, int.from_bytes(b"PN", "little")]
            assert list(signals.values()) == pytest.approx(stated), (identifier, meaning)


@pytest.mark.parametrize("board", BOARDS[:2])
@pytest.mark.parametrize("protocol", FRAMES)
def test_every_frame_goes_out_each_second_and_tells_the_truth(home, protocol, board):
    bench, bus = home(16, board=board, inverter={"protocol": protocol}, plant={"tick_jitter_ms": 2})
    bench.set(current_a=-37.5, temperature_c=31)
    bench.run(12)
    for name in FRAMES[protocol]:
        gaps_s = np.diff([time_s for time_s, _ in bus.history(name)])
        assert len(gaps_s) >= 10 and gaps_s == pytest.approx(1, abs=0.02), name
    status, limits = bench.ask("status"), bus["Limits"]
    assert bus["Readings"] == {
        "Voltage": pytest.approx(sum(bench.volts), abs=0.03),
        "Current": pytest.approx(-37.5, abs=0.15),
        "Temperature": pytest.approx(31, abs=0.3),
    }
    assert bus["State"] == {"SOC": round(status["pack_soc"] / 100), "SOH": 100}
    assert limits["ChargeVoltage"] == pytest.approx(16 * 3.5, abs=0.11)
    assert limits["DischargeVoltage"] == pytest.approx(16 * 2.9)
    assert bus.currents == pytest.approx((139.8, 139.8), abs=0.2)
    assert (status["can"], status["inverter_stage"], status["warnings"]) == ("ok", "charging", [])
    if protocol == "pylontech":
        assert bytes(bus["Maker"].values()) == b"PYLON   "
        assert (bus.raised("PylontechFlags"), bus.raised("PylontechRequests")) == (
            set(),
            {"MayCharge", "MayDischarge"},
        )
    else:
        assert set(map(str, bus["VictronAlarms"].values())) == {"clear", "unsupported"}
        assert list(bus["VictronExtremes"].values()) == pytest.approx(
            [status["lowest_mv"], status["highest_mv"], 304, 304], abs=2
        )


@pytest.mark.parametrize(
    ("cause", "pylontech", "victron", "stopped"),
    [
        (lambda b: b.set_cell(2, 1.01), {"HighVoltage"}, {"HighVoltage"}, (True, False)),
        (lambda b: b.set_cell(2, -0.003), {"LowVoltage"}, {"LowVoltage"}, (False, True)),
        (lambda b: b.set(temperature_c=56), {"Hot"}, {"Hot", "ChargeHot"}, (True, True)),
        (lambda b: b.set(temperature_c=-5), {"Cold"}, {"ChargeCold"}, (True, False)),
        (lambda b: b.set(current_a=-320), {"DischargeCurrent"}, {"DischargeCurrent"}, (False, True)),
        (lambda b: b.set(current_a=320), {"ChargeCurrent"}, {"ChargeCurrent"}, (True, False)),
        (lambda b: b.inject("short_circuit"), {"System", "SystemOther"}, {"Internal"}, (True, True)),
    ],
)
def test_each_fault_raises_its_own_alarm_and_stops_its_own_direction(
    home, cause, pylontech, victron, stopped
):
    for protocol, prefix, wanted in ("pylontech", "Trip", pylontech), ("victron", "Alarm", victron):
        bench, bus = home(inverter={"protocol": protocol})
        cause(bench)
        bench.run(4)
        assert {flag for flag in bus.raised(FRAMES[protocol][3]) if flag.startswith(prefix)} == {
            prefix + flag for flag in wanted
        }
        assert tuple(amps == 0 for amps in bus.currents) == stopped
        assert bus["Limits"]["ChargeVoltage"] > 4 * 2.5


def test_a_pack_near_a_limit_warns(home):
    bench, bus = home()
    bench.set(temperature_c=2)
    bench.run(3)
    assert bus.raised("PylontechFlags") == {"WarnCold"}


def test_a_pack_that_is_too_low_to_give_asks_to_be_charged(home):
    bench, bus = home()
    bench.set_cell(1, -0.003)
    bench.run(4)
    assert bus.raised("PylontechRequests") == {"MayCharge", "ChargeNow"}


def test_stale_data_sends_zero(home):
    bench, bus = home()
    bench.inject("monitor_silent")
    assert bench.run_until(lambda: bus.currents == (0, 0), 3) < 1.2
    bench.run(2)
    assert bus["Limits"]["ChargeVoltage"] == pytest.approx(4 * 3.384, abs=0.06)


def test_a_pack_that_was_never_measured_sends_zero_and_no_readings(home):
    bench, bus = home(event=[{"at_s": 0, "fault": "monitor_silent", "for_s": 60}])
    bench.run(5)
    assert bus.currents == (0, 0)
    assert bus.history("State") == bus.history("Readings") == []


def test_nothing_may_be_drawn_while_the_load_is_being_precharged(home):
    bench, bus = home(event=[{"at_s": 0, "fault": "load_short", "for_s": 60}])
    bench.run(15)
    assert {limits["DischargeCurrent"] for _, limits in bus.history("Limits")} == {0}


def test_brands_that_ignore_a_plain_zero_are_stopped_in_their_own_way(home):
    seen = {}
    for brand in "generic", "deye", "sofar":
        bench, bus = home(inverter={"brand": brand}, event=[{"at_s": 0, "temperature_c": -5}])
        bench.run(3)
        seen[brand] = bus["Limits"]["ChargeCurrent"], bus["Limits"]["ChargeVoltage"]
    assert seen["generic"] == pytest.approx((0, 14.0), abs=0.01)
    assert seen["deye"] == pytest.approx((0, sum(bench.volts)), abs=0.06)
    assert seen["sofar"] == pytest.approx((0.1, 14.0), abs=0.01)


@pytest.mark.parametrize(
    ("board", "fault", "shown"),
    [(board, "can_unplugged", "no_ack") for board in BOARDS]
    + [(board, fault, "bus_off") for board in PORTS for fault in ("can_short", "can_stuck")]
    + [("pico", "can_controller_silent", "no_controller")],
)
@pytest.mark.parametrize("from_power_up", [False, True])
def test_a_broken_bus_is_counted_shown_and_recovered_from(home, board, fault, shown, from_power_up):
    bench, bus = home(board=board, event=[{"at_s": 0 if from_power_up else 1, "fault": fault, "for_s": 8}])
    bench.run(7)
    status = bench.ask("status")
    if (board, fault, from_power_up) == (
        "pybv11",
        "can_stuck",
        True,
    ):  # MicroPython 1.28 then refuses to start it
        shown = "no_controller"
    assert (status["can"], status["warnings"], status["faults"]) == (shown, ["inverter_link"], [])
    assert 5 <= status["can_" + shown] <= 11
    assert status["worst_tick_ms"] < (
        90 if board.startswith("nucleo") else 10 + 11 * (fault == "can_stuck")
    ) and bench.switches == (1, 1)
    bench.run(6)
    status = bench.ask("status")
    assert (status["can"], status["warnings"]) == ("ok", [])
    assert bus.inverter.allowed()[0] > 100_000


@pytest.mark.parametrize("board", PORTS)
def test_limits_that_could_not_be_sent_do_not_go_out_late(home, board):
    bench, bus = home(board=board)
    bench.inject("can_unplugged", for_s=5.5)
    bench.run(2)
    bench.set(temperature_c=-5)
    bench.run(6)
    assert {limits["ChargeCurrent"] for time_s, limits in bus.history("Limits") if time_s > 1} == {0}


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize("ticks", range(10))
def test_nor_do_they_after_the_firmware_has_stopped(home, board, ticks):
    bench, bus = home(board=board)
    bench.inject("can_unplugged", for_s=3)
    bench.run(1 + ticks / 10)
    bench.type("\x03")
    bench.run(8)
    assert bench.at_repl and [time_s for time_s, _ in bus.history("Limits") if time_s > 1] == []


@pytest.mark.parametrize("crystal_mhz", [8, 12, 16, 20])
def test_an_mcp2515_with_any_crystal_is_set_up_again_after_its_own_reset(home, crystal_mhz):
    bench, bus = home(inverter={"crystal_mhz": crystal_mhz})
    bench.inject("can_controller_reset")
    bench.run(4)
    assert len(bus.history("Limits")) >= 3 and bench.ask("status")["can"] == "ok"


@pytest.mark.parametrize("board", PORTS)
def test_nothing_that_arrives_changes_a_limit(home, board):
    bench, bus = home(board=board)
    bench.run(2)
    before, settings, noise = bus["Limits"], bench.ask("get"), np.random.default_rng(1)
    for identifier in range(0x300, 0x380):
        assert bench.harness.can.send(identifier, b"\xff\x7f" * 4 if identifier == 0x351 else noise.bytes(8))
        bench.run(0.02)
    bench.run(2)
    assert (bus["Limits"], bench.ask("get")) == (before, settings)
