"""Stock MicroPython in the emulated STM32 boards: first its peripherals at the REPL, then the firmware."""

import ast
import dataclasses
import itertools

import pytest

from emulator_rig import STM32, emulated, flash, inject
from evencell.deploy import builder
from evencell.deploy.files import Files
from evencell.deploy.repl import Repl
from evencell.errors import EvencellError
from evencell.sim.scenario import load_scenario
from evencell.studies.bench.probing import ask
from evencell.targets import emulator
from evencell.targets.emulator import images
from rig import scenario

BACKUP_ON = "from machine import mem32 as m\nm[0x40007000]|=256;m[0x40023830]|=1<<18;m[0x40007004]|=512\n"
COUNT_INPUT = """import select,sys,time
time.sleep_ms(200);n=0
while select.select([sys.stdin],[],[],0)[0]:n+=len(sys.stdin.buffer.read(1))
print(n)"""


def prompt(board):
    """After a reset."""
    board.read_until(b">>> ")
    board.interrupt()
    return board


def value(board, code):
    return ast.literal_eval(board.execute(code))


@pytest.mark.parametrize("name", STM32)
def test_the_filesystem_is_the_one_that_micropython_would_make(name):
    board = emulated(name)
    board.install({"lib/a_long_name.py": b"answer = 42"})
    assert value(prompt(board), "import a_long_name\nprint(a_long_name.answer)") == 42
    size = "print(os.statvfs('/flash')[:3])"
    ours = value(board, "import os,pyb,vfs\n" + size)
    format_anew = "vfs.umount('/flash');d=pyb.Flash(start=0);vfs.VfsFat.mkfs(d);vfs.mount(d,'/flash')\n"
    assert value(board, format_anew + size) == ours
    board.execute("with open('/flash/note.txt','w') as f:f.write('kept')")
    assert board.files() == {"note.txt": b"kept"}


def test_the_dfu_and_the_hex_of_a_download_hold_the_same():
    board = emulated("pybv11").configuration.board
    first = images.load(board)
    if not first.path.with_suffix(".hex").exists() or first.path.suffix == ".hex":
        pytest.skip("needs both the .dfu and the .hex")
    second = images.load(board, first.path.with_suffix(".hex"))
    assert first.flash[0x2_0000:].rstrip(b"\xff\0") == second.flash[0x2_0000:].rstrip(b"\xff\0")


def test_the_guests_clocks_agree_with_the_emulators_and_sleep_is_not_counted_as_work():
    board = prompt(emulated("pybv11"))
    edges = []
    board.watch("PA0", lambda _, time_us: edges.append(time_us))
    board.execute("import machine,pyb,time\np=machine.Pin('A0',machine.Pin.OUT)")
    awake_us = board.awake_us
    board.execute("p(1);time.sleep_us(5000);p(0);time.sleep_ms(300);p(1)")
    assert [b - a for a, b in itertools.pairwise(edges)] == [
        pytest.approx(5000, abs=70),
        pytest.approx(300_000, abs=1000),
    ]
    assert 5000 < board.awake_us - awake_us < 10_000
    board.execute("pyb.Timer(7,freq=100,callback=lambda _:p(not p()))")
    board.run(0.1)
    assert edges[-1] - edges[-6] == pytest.approx(50_000, abs=5)


def test_ticks_never_run_backwards_across_an_interrupt():
    code = "import time\nworst=0;a=time.ticks_us()\n"
    code += "for _ in range(20000):\n b=time.ticks_us();worst=max(worst,abs(b-a));a=b\nprint(worst)"
    assert value(prompt(emulated("pybv11")), code) < 100


def test_new_machine_code_at_an_old_address_is_the_code_that_runs():
    board, seen = prompt(emulated("pybv11")), []
    for number in range(4):
        seen.append(value(board, f"@micropython.viper\ndef f()->int:return {number}\nprint((f(),id(f)))"))
        board.chip.type(b"\x04")
        board.read_until(b"to exit\r\n>")
    assert [result for result, _ in seen] == [0, 1, 2, 3]
    assert seen[-1][1] == seen[-2][1]


def test_each_reset_has_its_cause_and_only_losing_power_loses_the_backup_ram():
    board = prompt(emulated("nucleo-f446re"))
    look = BACKUP_ON + "import machine\nprint((machine.reset_cause(),m[0x40024000]==1234));m[0x40024000]=1234"
    power_on, hard, watchdog = value(
        board, "from machine import *\nprint((PWRON_RESET,HARD_RESET,WDT_RESET))"
    )
    assert value(board, look) == (power_on, False)
    board.press_reset()
    assert value(prompt(board), look) == (hard, True)
    board.chip.type(b"machine.reset()\x04")
    assert value(prompt(board), look) == (hard, True)  # the port cannot tell these two apart
    board.execute("machine.WDT(timeout=200).feed()")
    board.run(0.19)
    assert board.resets == ["button", "software"]
    assert value(prompt(board), look) == (watchdog, True)
    inject(board, "power_cycle", 0.1)
    assert value(prompt(board), look) == (power_on, False)
    board.chip.backup_battery = True
    inject(board, "power_cycle", 0.1)
    assert value(prompt(board), look) == (power_on, True)


def test_a_longer_watchdog_time_out_starts_only_with_a_feed():
    board = prompt(emulated("nucleo-f446re"))
    board.execute("from machine import WDT\nWDT(timeout=200).feed();WDT(timeout=30000)")
    board.run(0.21)
    assert board.resets == ["watchdog"]


def test_the_uart_takes_87_us_a_byte_and_keeps_260_of_a_long_paste():
    board = prompt(emulated("nucleo-f446re"))
    code = "import time\nt=time.ticks_us();print(end=' '*1000);print(time.ticks_us()-t)"
    assert int(board.execute(code)) == pytest.approx(1000 * 10 / 115200 * 1e6, rel=0.02)
    assert value(board, COUNT_INPUT + "\x04" + "x" * 400) == 260
    assert board.lost_input == 401 - 260  # with the Ctrl-D that `execute` adds


def test_usb_keeps_1023_of_a_long_paste():
    """The port's REPL has no flow control, and a ring of 1024."""
    assert value(prompt(emulated("pybv11")), COUNT_INPUT + "\x04" + "x" * 3000) == 1023


@pytest.mark.parametrize(("block", "sector", "seconds"), [(40, 2, 0.25 + 0.066), (100, 4, 0.55 + 0.262)])
def test_rewriting_a_sector_stalls_the_cpu_for_its_erase_and_16_us_a_word(block, sector, seconds):
    board = prompt(emulated("pybv11"))
    code = f"import pyb,time\nd=pyb.Flash(start=0);t=time.ticks_ms();d.writeblocks({block},bytes(512))\n"
    counted_ms = value(board, code + "d.ioctl(3,0);print(time.ticks_ms()-t)")
    assert [erase.sector for erase in board.erases] == [sector]
    assert [stall.seconds for stall in board.stalls] == [pytest.approx(seconds, rel=0.03)]
    assert counted_ms < 1000 * seconds - 240  # SysTick's interrupts are lost during the erase


def test_the_mains_half_cycle_is_timed_within_a_few_microseconds():
    board = prompt(emulated("pybv11", load_scenario("charger-5s")))
    board.plant.set_condition("mains_v", 100)
    board.plant.set_condition("mains_hz", 60)
    code = "from machine import *\np=Pin('B1',Pin.IN);time_pulse_us(p,0)\n"
    high_us, low_us = value(board, code + "print((time_pulse_us(p,1),time_pulse_us(p,0)))")
    assert high_us + low_us == pytest.approx(1e6 / 60, abs=20)


def test_an_empty_i2c_bus_is_silent_and_a_mode_that_is_not_modelled_is_named():
    board = prompt(emulated("pybv11"))
    assert value(board, "import machine\nprint(machine.I2C(1).scan())") == []
    with pytest.raises(EvencellError, match="does not model this: CAN's loopback"):
        board.execute("from pyb import CAN\nCAN(1, CAN.LOOPBACK)")


@pytest.mark.parametrize("name", STM32)
def test_a_board_measures_balances_hangs_restarts_and_trips(name):
    board = emulated(name)
    board.install()
    plant = board.plant
    board.run_until(lambda: plant.outputs["discharge"])
    assert ask(board, "cells")["cell_mv"] == pytest.approx([3900, 3800, 3600, 3500], abs=3)
    plant.set_condition("current_a", -1.0)
    board.run(1)
    assert ask(board, "status")["current_ma"] == pytest.approx(-1000, abs=30)
    plant.set_condition("current_a", 0.0)

    board.run_until(lambda: plant.switching, 30)
    (pattern,) = plant.patterns
    assert pattern.period_s == pytest.approx(1 / 5000, rel=1e-3)
    cycle_s = 1 / board.configuration.board.chip.hz  # the dead time is rounded up to those
    assert pattern.gaps_s() == pytest.approx([200e-9 + cycle_s / 2] * 2, abs=cycle_s / 2)
    assert plant.now().stage_a[0] < -0.3 and plant.stage_a[3] > 0.3

    inject(board, "hang")  # the lease stops the gates, and then the watchdog bites
    board.run(0.19)
    assert plant.switching
    board.run(0.12)
    assert not plant.gate_on and not board.resets
    board.run_until(lambda: board.resets, 1)
    assert board.resets == ["watchdog"] and not any(board.harness.signals.values())

    board.run_until(lambda: plant.switching, 30)
    assert ask(board, "status")["reset_cause"] == "watchdog"
    board.run_until(lambda: plant.switching)
    inject(board, "stage_trip", 0.001)
    assert not plant.switching
    board.run(0.002)
    assert not plant.switching
    assert not plant.violations


@pytest.mark.parametrize("profile", ["passive-16s", "hierarchical-8s", "flyback-3s", "charger-5s"])
def test_each_other_circuit_moves_charge_on_a_pyboard(profile):
    pack = scenario(profile, voltage_v=[3.5] + [3.4] * 15) if "passive" in profile else load_scenario(profile)
    mains = tuple(event for event in pack.events if "mains_v" in event.conditions)
    board = emulated("pybv11", dataclasses.replace(pack, events=mains))
    board.install()
    board.run_until(lambda: max(map(abs, board.plant.now().stage_a)) > 0.02, 40)
    board.run(2)
    status = ask(board, "status")
    assert (status["profile"], status["monitor"], status["faults"]) == (profile, "ok", [])
    assert not board.plant.violations and not board.resets


@pytest.mark.parametrize("name", STM32)
def test_evencell_flash_fills_a_new_board_with_few_erases(name, monkeypatch, capsys, tmp_path):
    monkeypatch.setenv("EVENCELL_TIMEOUT_S", "15")  # the host may be busy with other tests
    board = emulated(name)
    with emulator.serving(board) as port:
        flash(port, name, "half-bridge-4s", tmp_path)
    assert f"half-bridge-4s for {name}" in capsys.readouterr().out
    assert builder.build(board.configuration).items() <= board.files().items()
    assert len(board.erases) < 25  # written one at a time, each file costs about three
    assert board.resets == ["software"] and not board.plant.violations


def test_files_written_together_are_on_the_flash_at_the_end_and_absent_if_that_never_comes():
    board = emulated("nucleo-f446re")
    board.install({"old.txt": b"old"})
    with emulator.serving(board) as port, Repl(port, 15) as repl:
        files = Files(repl)
        with pytest.raises(KeyboardInterrupt), files.together():
            files.each("remove", ["old.txt"])
            files.write("lost.txt", bytes(5000), lambda _: None)
            raise KeyboardInterrupt
        repl.soft_reset()
        Files(repl).write("big.bin", bytes(range(250)) * 160, lambda _: None)  # more than waits in RAM
    assert board.files() == {"old.txt": b"old", "big.bin": bytes(range(250)) * 160}
    assert board.lost_input == 0
