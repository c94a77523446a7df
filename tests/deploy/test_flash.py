"""`evencell flash`, against the virtual board."""

import dataclasses
import time

import pytest

from evencell import cli
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import load_profile
from evencell.deploy import builder
from evencell.deploy.files import Files, digest
from evencell.deploy.flash import flash
from evencell.deploy.repl import Repl
from evencell.errors import EvencellError
from evencell.link.client import connect
from evencell.sim.mcu.base import OUT
from evencell.targets import micropython
from evencell.targets.pty_port import PtyPort
from evencell.targets.virtual import VirtualBoard

pytestmark = pytest.mark.skipif(bool(micropython.missing()), reason=micropython.missing())
PATIENCE_S = 15


@pytest.fixture(autouse=True)
def in_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EVENCELL_TIMEOUT_S", str(PATIENCE_S))


def virtual(name="pico", **options):
    return VirtualBoard(board=name, speed=10, say=lambda _: None, **options)


def configuration(board="pico", profile="half-bridge-4s"):
    return Configuration(load_board(board), load_profile(profile))


def digests(files):
    return {name: digest(data) for name, data in files.items()}


def command(port, *more, board="pico"):
    return cli.main(["flash", "--board", board, "--profile", "half-bridge-4s", "--port", port, *more])


def run(board, code):
    with Repl(board.port, PATIENCE_S) as repl:
        return repl.run("import os\n" + code)


def survey(board):
    with Repl(board.port, PATIENCE_S) as repl:
        return Files(repl).survey()


def write(name, text):
    return f"with open({name!r}, 'w') as f: f.write({text!r})\n"


def test_another_profile_replaces_the_old_one_and_keeps_what_is_stored(tmp_path):
    wanted = configuration(profile="flyback-3s")
    with virtual() as board:
        with connect(board.port) as console:
            console.set(charge_max_c=40)
            console.save()
        result = flash(wanted, board.port, tmp_path / "kept")
        assert "bms/balancing/half_bridge.mpy" in result.removed
        assert "bms/app.mpy" not in result.written
        assert (result.status["cells"], result.status["monitor"]) == (3, "ok")
        with connect(board.port) as console:
            assert console.get("charge_max_c") == 40
            assert console.faults()["log"][0]["detail"] == "power_on"
        assert survey(board).digests == digests(builder.build(wanted))
    assert not (tmp_path / "kept").exists()


def test_a_virtual_board_gets_the_modules_shunt_and_inverter_that_its_new_profile_needs(tmp_path):
    with virtual(blank=True) as board:
        status = flash(configuration(profile="tesla-12s"), board.port, tmp_path).status
        assert (status["cells"], status["monitor"], status["can"], status["faults"]) == (12, "ok", "ok", [])


def test_users_own_files_are_kept_on_the_host_and_nothing_is_left_to_hide_the_build(tmp_path, capsys):
    own = {"main.py": "print('mine')", "boot.py": "x = 1", "config.py": "y = 2", "bms/app.py": "z = 3"}
    with virtual("nucleo-f446re", blank=True) as board:
        run(board, "os.mkdir('bms')\n" + "".join(write(*item) for item in {**own, "notes": "n"}.items()))
        assert command(board.port, board="nucleo-f446re") == 0
        assert "notes" in run(board, "print(os.listdir())")
        assert survey(board).folders == []
    (folder,) = (tmp_path / "board-backup").iterdir()
    assert {name: (folder / name).read_text() for name in own} == own
    assert f"board-backup/{folder.name}" in capsys.readouterr().out


def test_nothing_changes_if_the_users_files_cannot_be_kept(tmp_path, capsys):
    (tmp_path / "file").touch()
    with virtual(blank=True) as board:
        run(board, write("main.py", "mine = 1"))
        assert command(board.port, "--backup", "file") == 1
        assert survey(board).digests == digests({"main.py": b"mine = 1"})
    assert "--backup" in capsys.readouterr().err


def test_board_of_another_port_is_refused_and_runs_on(capsys):
    with virtual() as board:
        assert command(board.port, board="pybv11") == 2
        time.sleep(0.2)
        with connect(board.port) as console:
            assert console.status()["board"] == "pico"
    assert "needs an STM32F4" in capsys.readouterr().err


def test_old_micropython_is_refused(capsys):
    with virtual(blank=True) as board:
        run(board, "import sys\nsys.implementation.version = (1, 22, 2, '')")
        assert command(board.port) == 1
    assert "MicroPython 1.22.2" in capsys.readouterr().err


def test_full_filesystem_is_refused_before_anything_changes(capsys):
    with virtual("nucleo-f446re", blank=True) as board:
        run(board, write("main.py", "mine = 1") + "with open('log', 'wb') as f: f.write(bytes(30000))")
        assert command(board.port, board="nucleo-f446re") == 1
        assert survey(board).digests == digests({"main.py": b"mine = 1"})
    assert "bytes short" in capsys.readouterr().err


def test_watchdog_of_other_firmware_does_not_break_the_flash(tmp_path):
    theirs = (
        "import machine, time\ndog = machine.WDT(timeout=1000)\nwhile 1:\n dog.feed()\n time.sleep_ms(50)"
    )
    with virtual(blank=True) as board:
        run(board, write("main.py", theirs) + "exec(open('main.py').read().split('while')[0])")
        while not board.simulation.resets:  # into their main.py
            time.sleep(0.05)
        delays = iter([1.2])
        result = flash(configuration(), board.port, tmp_path, show=lambda _: time.sleep(next(delays, 0)))
    assert result.status["profile"] == "half-bridge-4s"


def test_file_damaged_on_its_way_is_caught_and_the_next_flash_mends_it(monkeypatch, tmp_path):
    plain = Files.write

    def damaging(self, name, data, *rest):
        plain(self, name, data[:-1] + b"?" if name == "config.mpy" else data, *rest)

    with virtual() as board:
        with (
            monkeypatch.context() as patch,
            pytest.raises(EvencellError, match=r"config\.mpy is damaged.*again"),
        ):
            patch.setattr(Files, "write", damaging)
            flash(configuration(), board.port, tmp_path / "kept")
        assert "main.py" not in survey(board).digests
        result = flash(configuration(), board.port, tmp_path / "kept")
        assert result.written == ["boot.py", "config.mpy", "main.py"]
    assert not (tmp_path / "kept").exists()


def test_pulled_cable_says_to_flash_again(tmp_path):
    with virtual() as board, pytest.raises(EvencellError, match=r"Check the cable.*`evencell flash` again"):
        flash(configuration(), board.port, tmp_path, show=lambda _: board.close())


def test_silent_device_is_reported(monkeypatch, capsys):
    monkeypatch.setenv("EVENCELL_TIMEOUT_S", "0.2")
    with PtyPort() as port:
        assert command(port.name) == 1
    assert "does not answer" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pico", "nucleo-f446re"])
def test_power_cut_after_any_step_leaves_one_whole_build_or_low_outputs(name, monkeypatch, tmp_path):
    new, plain, images = configuration(name, "flyback-3s"), Repl.run, []

    def run_and_remember(self, code):
        printed = plain(self, code)
        images.append(board.image.read_bytes())
        return printed

    with virtual(name) as board, monkeypatch.context() as patch:
        old = board.simulation.configuration
        patch.setattr(Repl, "run", run_and_remember)
        flash(new, board.port, tmp_path)

    builds = {"old": digests(builder.build(old)), "new": digests(builder.build(new))}
    outcomes = []
    for image in dict.fromkeys(images):
        board = virtual(name, blank=True)
        board.image.write_bytes(image)
        with board:
            with Repl(board.port, PATIENCE_S) as repl:
                repl.soft_reset()  # its Ctrl-C may have cut boot.py short
                found = Files(repl).survey().digests
            if "main.py" in found:
                outcomes.append(next((age for age in builds if builds[age] == found), "mixed"))
                continue
            pins = board.simulation.mcu.pins
            driven_low = {name for name in pins if (pins[name].mode, pins[name].latch) == (OUT, 0)}
            low = any(driven_low >= set(wired.wiring.outputs) for wired in (old, new))
            outcomes.append("low" if low and not any(board.simulation.harness.signals.values()) else "loose")
    assert len(outcomes) >= 5  # before, guarded, emptied, written, and after
    assert outcomes == ["old"] + ["low"] * (len(outcomes) - 2) + ["new"]


def carrying_current(name="pico", profile="half-bridge-4s", **event):
    """A virtual board that runs the built-in profile, under a load."""
    cells = load_profile(profile).cells
    pack = {
        "profile": profile,
        "duration_s": 9,
        "pack": {"soc_pct": [50] * cells},
        "event": [{"at_s": 0, **event}],
    }
    return VirtualBoard(pack, board=name, speed=10, say=lambda _: None)


def test_with_nothing_to_change_the_board_runs_on_and_keeps_its_unsaved_settings(capsys):
    with carrying_current(current_a=-2) as board:
        with connect(board.port) as console:
            console.set(charge_max_c=40)
        assert command(board.port) == 0
        with connect(board.port) as console:
            assert (console.get("charge_max_c"), console.faults()["log"][-1]["detail"]) == (40, "power_on")
        assert board.simulation.resets == [] and board.switches == (1, 1)
    assert "nothing to change, so it runs on" in capsys.readouterr().out


def test_at_a_terminal_it_says_what_is_at_stake_and_takes_no_for_an_answer(monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr("builtins.input", lambda _: "")
    with carrying_current(current_a=-2) as board:
        board.run_until(lambda: board.current_a < -1)
        with connect(board.port) as console:
            console.set(charge_max_c=40)
            running = console.status()["build"]
        assert cli.main(["flash", "--board", "pico", "--profile", "flyback-3s", "--port", board.port]) == 1
        assert board.simulation.resets == [] and board.switches == (1, 1)
    said = "".join(capsys.readouterr())
    assert f"Replacing evencell 0.1.0, half-bridge-4s for pico, build {running}, with build " in said
    assert "opens the pack switches, and the current is -2.0 A" in said and "not saved will be lost" in said


def test_an_inverter_stops_before_the_switches_open(tmp_path):
    with carrying_current(profile="home-16s", current_a=-30, obeys_after_s=2) as board:
        board.run_until(lambda: board.current_a < -25, within_s=60)
        plant, broken_a = board.simulation.plant, []
        switch = plant.set_output
        plant.set_output = lambda role, level: (broken_a.append(plant.now().current_a), switch(role, level))
        other = dataclasses.replace(load_profile("home-16s"), settings={"hold_min": 60})
        said = []
        flash(Configuration(load_board("pico"), other), board.port, tmp_path, said.append)
    assert broken_a[0] == 0 and "The inverter is asked to stop first" in said[1]


def test_a_filesystem_that_is_too_small_as_micropython_made_it_gains_room_and_loses_nothing(tmp_path):
    with virtual("nucleo-f446re", blank=True) as board:
        run(board, "os.mkdir('lib')\n" + write("lib/mine.py", "x = 1") + write("notes", "n" * 3000))
        assert flash(configuration("nucleo-f446re", "flyback-3s"), board.port, tmp_path).status["cells"] == 3
        assert run(board, "print(open('lib/mine.py').read(), len(open('notes').read()))").split()[-2:] == [
            "1",
            "3000",
        ]


def test_a_build_for_a_chip_with_other_memories_is_refused(capsys):
    with virtual("nucleo-f446re", blank=True) as board:
        assert command(board.port, board="nucleo-f413zh") == 2
    assert "is for an STM32F413" in capsys.readouterr().err
