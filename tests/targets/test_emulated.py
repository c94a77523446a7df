"""The firmware on stock MicroPython in an emulated Pico. A boot takes some 40 s, so each does much."""

import dataclasses
import functools

import numpy as np
import pytest

from emulator_rig import flash, inject
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.deploy import builder
from evencell.errors import EvencellError, InputError
from evencell.sim import trace
from evencell.sim.scenario import load_scenario
from evencell.sim.simulation import Simulation
from evencell.studies.bench.probing import ask
from evencell.targets import emulator
from evencell.targets.lockstep import Lockstep
from rig import scenario

needs_image = pytest.mark.skipif(bool(emulator.missing()), reason=emulator.missing())


def booted(pack, monitors=True, files=None):
    pico = emulator.EmulatedPico(pack, monitors)
    pico.install(files)
    return pico


def all_low(pico):
    return not any(pico.harness.signals.values())


def test_without_an_image_the_error_says_where_to_get_one(monkeypatch):
    monkeypatch.delenv("PICO_UF2", raising=False)
    with pytest.raises(InputError, match=r"micropython\.org/download"), emulator.serve("half-bridge-4s"):
        pass


@pytest.mark.parametrize("content", [None, b"", b"<html>", b"UF2\n" + bytes(20) + b"\1" + bytes(487)])
def test_a_file_that_is_not_an_image_is_refused(content, monkeypatch, tmp_path):
    if content is not None:
        (tmp_path / "pico.uf2").write_bytes(content)
    monkeypatch.setenv("PICO_UF2", str(tmp_path / "pico.uf2"))
    with pytest.raises(InputError, match=r"pico\.uf2.*download"):
        emulator.EmulatedPico(scenario())


@needs_image
def test_a_blank_picos_spare_pins_can_be_watched_and_driven_and_its_reset_pressed():
    pico, edges = emulator.emulate(scenario()), []
    pico.watch("GP25", lambda level, time_us: edges.append((level, time_us)))
    pico.connect("GP3", lambda: 1)
    pico.run(0.3)
    pico.interrupt()
    pico.execute("import machine,time\nled=machine.Pin(25,machine.Pin.OUT,value=0)")
    awake_us = pico.awake_us
    assert pico.execute("led(1);time.sleep_ms(50);led(0);print(machine.Pin(3,0)())").strip() == "1"
    assert [level for level, _ in edges] == [1, 0]
    assert edges[1][1] - edges[0][1] == pytest.approx(50_000, abs=1000)
    assert 0 < pico.awake_us - awake_us < 25_000
    pico.press_reset()
    pico.run(0.3)
    pico.interrupt()
    assert pico.execute("print('led' in globals())").strip() == "False"
    assert pico.resets == ["button"]


@needs_image
def test_a_pico_that_never_sleeps_is_awake_for_just_the_time_that_passes():
    pico = emulator.emulate(scenario())
    pico.run(0.3)
    pico.interrupt()
    pico.chip.type(b"n = 1\nwhile True: n = n * 5 % 1009\x04")  # which keeps the hardware divider busy
    pico.run(0.02)
    time_s, awake_us = pico.time_s, pico.awake_us
    pico.run(0.02)
    assert pico.awake_us - awake_us == pytest.approx(1e6 * (pico.time_s - time_s), rel=0.001)


@needs_image
@pytest.mark.xdist_group("emulated-life")
def test_a_pico_measures_balances_trips_hangs_restarts_and_stops():
    pico = booted(scenario())
    plant = pico.plant
    pico.run_until(lambda: plant.outputs["discharge"])
    assert [chip.address for chip in plant.stack.chips] == [1]
    assert ask(pico, "cells")["cell_mv"] == pytest.approx([3900, 3800, 3600, 3500], abs=3)
    ask(pico, "set frequency_hz 8000")
    ask(pico, "save")

    pico.run_until(lambda: plant.switching)
    (pattern,) = plant.patterns
    assert pattern.period_s == pytest.approx(1 / 8000, rel=1e-3)
    assert pattern.gaps_s() == pytest.approx([200e-9, 200e-9])
    assert plant.now().stage_a[0] < -0.3 and plant.stage_a[3] > 0.3

    inject(pico, "hang")  # the lease stops the gates, and then the watchdog bites
    pico.run(0.19)
    assert plant.switching
    pico.run(0.12)
    assert not plant.gate_on and not pico.resets
    pico.run(0.15)
    assert pico.resets == ["watchdog"] and all_low(pico)

    pico.run_until(lambda: plant.outputs["discharge"])
    assert ask(pico, "status")["reset_cause"] == "watchdog"
    assert ask(pico, "get frequency_hz")["settings"] == {"frequency_hz": 8000}

    pico.interrupt()
    pico.run(2)
    assert all_low(pico) and pico.resets == ["watchdog"]  # the REPL is left in peace
    pico.execute("app.board.stages[0].start((5000, 0, 200, (0,), (1,), ()))")
    assert plant.switching
    inject(pico, "stage_trip", 0.001)
    pico.run(0.002)
    assert all_low(pico)
    assert pico.execute("print(app.board.stages[0].renew())").strip() == "False"

    pico.execute("app.board.output('charge')(1)")
    pico.chip.type(b"\x04")
    pico.read_until(b"to exit\r\n>")  # a soft reset, and boot.py
    assert all_low(pico)
    assert pico.execute("from bms.ports import rp2; print(rp2.reset_cause())").strip() == "soft_reset"
    assert {"settings.a", "settings.b"} <= set(pico.chip.files())
    assert not plant.violations


@needs_image
@pytest.mark.xdist_group("emulated-bare")
def test_a_bare_pico_names_the_missing_monitor_and_runs_in_lockstep_with_its_pins_low():
    pack = scenario("hierarchical-8s", 1, voltage_v=[3.9, 3.8, 3.6, 3.5] * 2)
    pico = booted(pack, monitors=False)
    pico.run_until(lambda: pico.wiring.spi.wire_us)
    pico.run(0.2)
    assert "no answer from BQ76PL536A monitor 1" in ask(pico, "status")["monitor"]

    with emulator.serving(pico) as port, Simulation(pack, functools.partial(Lockstep, port)) as simulation:
        result = trace.record(simulation)
    pico.run_until(lambda: pico.resets)
    assert not pico.wiring.ever_high
    assert not any(name.startswith(("settings", "lockstep")) for name in pico.chip.files())
    with Simulation(pack) as simulation:
        expected = trace.record(simulation)
    assert result.columns["discharge_allowed"].all()
    for name, column in expected.columns.items():
        np.testing.assert_allclose(result.columns[name], column, atol=1e-3, err_msg=name)


@needs_image
@pytest.mark.xdist_group("emulated-flash")
def test_evencell_flash_finishes_a_build_which_then_refuses_lockstep(monkeypatch, capsys, tmp_path):
    """tests/hil --emulate flashes a blank one, which takes minutes."""
    monkeypatch.setenv("EVENCELL_TIMEOUT_S", "90")
    pack = load_scenario("flyback-3s")
    build = builder.build(Configuration(load_board("pico"), pack.profile))
    absent = ("boot.py", "main.py", "bms/balancing/flyback.mpy")
    pico = booted(pack, files={name: data for name, data in build.items() if name not in absent})
    with emulator.serving(pico) as port:
        flash(port, "pico", "flyback-3s", tmp_path)
        with pytest.raises(EvencellError, match="sees a battery monitor"):
            Simulation(pack, functools.partial(Lockstep, port))
    assert "flyback-3s for pico" in capsys.readouterr().out
    assert build.items() <= pico.chip.files().items()


@needs_image
def test_the_packed_build_imports_compiled_and_source_modules():
    small = dataclasses.replace(load_board("pico"), filesystem="fat", filesystem_kib=64)
    files = builder.build(Configuration(small, scenario().profile))
    assert "bms.z" in files
    pico = booted(scenario(), files=files | {"main.py": b""})
    pico.run(0.3)  # boot.py
    pico.interrupt()
    code = "import bms.estimation.kernels as k; print(ports.load('rp2').WATCHDOG_MS, k.__file__)"
    assert pico.execute(code).split() == ["450", "/packed/estimation/kernels.py"]
