"""Every profile on stock MicroPython of both ports, with its real heap, flash and serial line."""

import itertools
import json
import random
import struct

import pytest

from emulator_rig import SMALL, STM32, emulated, flash, inject, need_image
from evencell.config import paths
from evencell.deploy import builder
from evencell.sim.scenario import Event, load_scenario
from evencell.studies.bench import heap
from evencell.studies.bench.probing import ask
from evencell.targets import emulator
from rig import UNEVEN, scenario

PROFILES = paths.built_in("profile")
LEAK = b"""kept, tick = None, app.tick
 def leaky(dt_ms):
  global kept
  for _ in range(40):
   kept = (kept, dt_ms)
  tick(dt_ms)
 app.tick = leaky
 app.run()"""


def running(name, pack=None, change_main=lambda text: text):
    """With a full log."""
    board = emulated(name, pack)
    files = builder.build(board.configuration) | heap.full_log(board.configuration)
    board.install(files | {"main.py": change_main(files["main.py"])})
    board.run_until(lambda: board.plant.outputs["discharge"])
    board.run(0.5)  # for USB to come up
    return board


def flashed(name, profile, tmp_path):
    """A blank board, after `evencell flash`."""
    board = emulated(name, scenario(profile, **UNEVEN[profile]))
    with emulator.serving(board) as port:
        flash(port, name, profile, tmp_path)
    return board


def told_under_load(board):
    """The volts and amperes that the inverter hears, once it draws 40 A."""
    board.timeline.begin(Event(0, {"current_a": -40}))
    board.run(2.2)
    centivolts, deciamperes = struct.unpack_from("<hh", board.timeline.inverter.latest[0x356])
    return centivolts / 100, deciamperes / 10


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("name", ["pico", "nucleo-f413zh", "nucleo-f446re"])
def test_each_profile_flashed_onto_a_blank_board_balances_the_pack(name, profile, tmp_path, monkeypatch):
    monkeypatch.setenv("EVENCELL_TIMEOUT_S", "120" if name == "pico" else "10")
    board = flashed(name, profile, tmp_path)
    board.run_until(lambda: board.plant.balancing, 20)
    board.run(0.3)
    plant = board.plant.now()
    assert plant.stage_a[plant.volts.index(max(plant.volts))] < -0.05
    status = ask(board, "status")
    assert (status["profile"], status["balance"], status["faults"]) == (profile, "balancing", [])
    if board.harness.can:
        assert told_under_load(board) == pytest.approx((sum(plant.volts), -40), abs=0.15)
    assert not plant.violations
    assert ("bms/protection/judge.mpy" in board.files()) == (name not in SMALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "profile"),
    [
        ("pybv11", "tesla-12s"),
        ("nucleo-f446re", "home-16s"),
        ("nucleo-f429zi", "tesla-12s"),
        ("nucleo-f413zh", "tesla-12s"),
    ],
)
def test_the_inverter_is_told_the_truth_through_faults_of_each_bus(name, profile):
    board = running(name, scenario(profile, **UNEVEN[profile]))
    for kind, shown in ("can_unplugged", "no_ack"), ("can_short", "bus_off"):
        inject(board, kind, 1.5)
        board.run(1.5)
        status = ask(board, "status")
        assert status["can_" + shown] and status["discharge_allowed"]
    for kind in "current_sensor", "monitor_silent":
        inject(board, kind, 2)
        board.run_until(lambda: not board.plant.outputs["discharge"], 1.5)
        board.run(0.5)
        assert board.timeline.inverter.allowed()[:2] == (0, 0)
        board.run_until(lambda: board.plant.outputs["discharge"], 20)
    assert told_under_load(board) == pytest.approx((sum(board.plant.volts), -40), abs=0.15)
    assert not board.resets and not board.plant.violations


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("name", STM32)
def test_7_kb_stay_free_through_the_longest_replies_and_build_promises_no_more(name, profile):
    need_image(name)
    measured = heap.measure(load_scenario(profile), lambda _: None, name)
    assert measured["least_free_bytes"] >= max(7000, measured["estimated_least_free_bytes"])


def test_the_estimate_errs_on_the_safe_side_on_the_pico_too():
    need_image("pico")
    measured = heap.measure(load_scenario("charger-5s"), lambda _: None, "pico")
    assert measured["least_free_bytes"] >= measured["estimated_least_free_bytes"]


def test_107_cells_on_the_nucleo_answer_stream_and_store():
    pack = scenario("passive-16s", voltage_v=[3.3] * 107)
    board = running("nucleo-f446re", pack)
    board.run(5)
    ask(board, "stream on")
    assert len(ask(board, "cells")["soc"]) == 107
    assert len(ask(board, "faults")["log"]) == 16
    board.chip.output.clear()
    board.run(5)
    frames = [json.loads(line) for line in board.chip.output.decode().split("\r\n")[1:-1]]
    assert len(frames) >= 4 and not any(frame["dropped"] or frame["overruns"] for frame in frames)
    board.command("reset")
    board.run_until(lambda: board.resets)
    assert (
        max(len(json.loads(data[9:])["soc"]) for name, data in board.files().items() if "state" in name)
        == 107
    )


@pytest.mark.parametrize("profile", ["charger-5s", "flyback-3s"])
def test_the_fullest_builds_outlast_a_crowd_of_commands_and_faults_with_room_to_spare(profile):
    """Small things that stay, such as log entries, must not leave the heap without a gap."""
    ballast = b"import gc;ballast=bytearray(1400)"
    board = running("nucleo-f446re", load_scenario(profile), lambda text: text.replace(b"import gc", ballast))
    ask(board, "stream on")
    chance = random.Random(1)
    for turn in range(120):
        if turn % 6 == 0:
            inject(board, chance.choice(["open_tap", "monitor_reset", "monitor_alert"]), 0.3, tap=2)
        line = chance.choice([*heap.COMMANDS, "balance", f"set recover_s {10 + turn}", "calibrate 9"])
        assert board.command(line)[-1].startswith(("ok", "error: a fault is", "error: needs"))
    assert not board.resets and not board.plant.violations


@pytest.mark.parametrize("name", ["nucleo-f446re", "pybv11"])
def test_a_leak_ends_with_outputs_low_a_restart_and_a_log_entry(name):
    board = running(name, change_main=lambda text: text.replace(b"app.run()", LEAK))
    board.run_until(lambda: not any(board.harness.signals.values()), 20)
    board.run_until(lambda: board.resets, 6)
    board.run_until(lambda: board.plant.outputs["discharge"])
    board.run(0.3)
    log = [(entry["name"], entry["detail"]) for entry in ask(board, "faults")["log"]]
    assert log[-2:] == [("crash", "MemoryError"), ("reset", "out_of_memory")]


@pytest.mark.parametrize("name", STM32)
def test_save_erases_one_small_sector_between_two_scans_and_survives_a_power_cut(name, tmp_path, monkeypatch):
    monkeypatch.setenv("EVENCELL_TIMEOUT_S", "10")
    board = flashed(name, "half-bridge-4s", tmp_path)
    board.run(3)  # the restart is logged
    selects = []
    board.watch(board.configuration.board.roles["cs"], lambda _, time_us: selects.append(time_us / 1e6))
    for full_mv, erases in (4150, 4), (4100, 2):
        before = len(board.erases)
        ask(board, f"set full_mv {full_mv}")
        ask(board, "save")
        assert len(board.erases) - before == erases
    assert max(later - earlier for earlier, later in itertools.pairwise(selects)) < 0.25 + 0.066 + 0.1
    inject(board, "power_cycle")
    board.run(3)
    assert ask(board, "get full_mv")["settings"] == {"full_mv": 4100}
    assert all(b'"full_mv":4100' in board.files()[copy] for copy in ("settings.a", "settings.b"))


@pytest.mark.parametrize("name", STM32)
def test_a_long_paste_is_answered_or_gets_an_error(name):
    board = running(name)
    board.chip.type("".join(f"set recover_s {n}\r" for n in range(1001, 1081)).encode())
    board.run(35)
    said = board.chip.output.decode()
    replies = [int(line.split()[2]) for line in said.split("\r\n") if line.startswith("recover_s")]
    assert replies == list(range(1001, 1001 + len(replies)))
    if board.configuration.board.console == "usb":
        assert len(replies) == 80 and "error" not in said
    else:
        assert len(replies) >= 13 and said.count("error") == said.count("error: input was lost") == 1


@pytest.mark.parametrize("name", STM32)
def test_ctrl_c_leaves_the_repl_in_peace_and_each_reset_is_named(name):
    board = running(name)
    for reset, cause in (board.press_reset, "button"), (lambda: board.command("reset"), "software"):
        count = len(board.resets)
        reset()
        board.run_until(lambda: len(board.resets) > count)  # noqa: B023
        board.run(3)
        assert ask(board, "status")["reset_cause"] == cause
    board.interrupt()
    board.run(40)
    assert board.resets == ["button", "software"]


def test_the_nucleo_protects_within_a_second_of_power_up():
    board = running("nucleo-f446re", load_scenario("charger-5s"))
    assert board.time_s - 0.5 < 1


@pytest.mark.parametrize("name", STM32)
def test_the_lease_stops_the_gates_under_a_real_endless_loop(name):
    """SysTick runs on meanwhile, and on the Nucleo-F429ZI turns off the clock of the DMA that SPI used."""
    hang = "tick = app.tick\n def hang(dt_ms):\n  tick(dt_ms)\n  while app.store.uptime_s == 9: pass\n"
    hang += " app.tick = hang\n "
    board = running(name, change_main=lambda text: _before_run(text, hang))
    board.run_until(lambda: board.time_s > 8 and board.plant.switching)
    selected_s = []
    board.watch(board.configuration.board.roles["cs"], lambda _, time_us: selected_s.append(time_us / 1e6))
    last_on_s = 0
    while not board.resets:
        last_on_s = board.time_s if board.plant.gate_on else last_on_s
        board.run(0.005)
    assert board.resets == ["watchdog"] and last_on_s - selected_s[-2] == pytest.approx(0.3, abs=0.02)


def _before_run(main, lines):
    """`lines` are indented by one space after the first, whatever main.py's own indentation is."""
    indent = main.split(b"app.run()")[0].rpartition(b"\n")[2]
    return main.replace(b"app.run()", lines.encode().replace(b"\n ", b"\n" + indent) + b"app.run()")


@pytest.mark.parametrize("name", STM32)
def test_a_latch_after_another_fault_outlasts_a_power_cut_without_a_battery(name):
    board = running(name)
    inject(board, "open_tap", 0.3, tap=1)
    board.run(9)
    inject(board, "short_circuit", 0.3)
    board.run(3)
    inject(board, "power_cycle")
    board.run(4)
    assert ask(board, "status")["faults"] == ["short_circuit"] and not any(board.plant.outputs.values())


def test_the_nucleo_f413zh_keeps_its_soc_through_a_power_cut_without_erasing_its_filesystem():
    board = running("nucleo-f413zh", scenario("passive-16s", soc_pct=[99.9] * 3))
    board.run(5)
    board.timeline.begin(Event(0, {"current_a": -30}, for_s=50))  # onto the flat middle of the curve
    board.run(130)
    inject(board, "power_cycle")
    board.run(8)
    assert ask(board, "status")["soc"] / 100 == pytest.approx(100 * board.plant.now().cells[0].soc, abs=2)
    assert not board.erases


@pytest.mark.parametrize("name", STM32)
def test_a_stuck_can_bus_at_power_up_keeps_no_pack_off(name):
    pack = scenario("home-16s", soc_pct=[50] * 4, event=[{"at_s": 0, "fault": "can_stuck", "for_s": 4}])
    board = running(name, pack)
    assert ask(board, "status")["can"] in ("no_controller", "bus_off")  # the first from MicroPython 1.28 on
    board.run(10)
    assert ask(board, "status")["can"] == "ok" and not board.resets


@pytest.mark.parametrize("name", ["pico", "nucleo-f413zh", "nucleo-f446re"])
def test_a_crash_is_logged_with_its_place(name):
    board = emulated(name)
    board.install()
    board.run_until(lambda: board.plant.outputs["discharge"])
    board.run(0.5)
    board.interrupt()
    board.execute("app.pack.cell_mv = None\ntry: app.run()\nexcept TypeError: pass")
    detail = board.execute("print(app.store.log[-1][3])").strip()
    legend = builder.plan(board.configuration).legend
    assert " at bms/sensing/sensors.py:" in (legend.decoded(detail) if legend else detail)
