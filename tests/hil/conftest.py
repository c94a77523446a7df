"""The board under test: the user's (--port), the emulated Pico (--emulate), or else the virtual board."""

import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from evencell.deploy import builder
from evencell.deploy.files import STORED, Files
from evencell.deploy.repl import Repl
from evencell.link.client import connect
from evencell.link.serialport import LinkError
from evencell.sim.scenario import load_scenario
from evencell.targets import micropython, virtual
from hil_target import PROFILE, Target, emulate_jumpers

EMULATED_TIMEOUT_S = 120


@contextmanager
def _emulated(jumpers):
    from evencell.targets import emulator

    if emulator.missing():
        pytest.skip(emulator.missing())
    pico = emulator.EmulatedPico(load_scenario(PROFILE), monitors=not jumpers)
    build = builder.build(pico.configuration)  # the flash tests send the rest; all of it takes minutes
    pico.install(
        {name: data for name, data in build.items() if name.startswith("bms/") and "half_bridge" not in name}
    )
    if jumpers:
        emulate_jumpers(pico)
    with emulator.serving(pico) as port:
        yield port
    assert pico.plant.violations == []


@contextmanager
def _virtual(board):
    if micropython.missing():
        pytest.skip(micropython.missing())
    with virtual.VirtualBoard(PROFILE, board, speed=10, blank=True) as running:
        yield running.port
        assert running.simulation.plant.violations == []


@contextmanager
def _borrowed(target):
    """A user's board starts the tests on default settings, and gets its own back."""
    try:
        with connect(target.port) as board:
            status = board.status()
        if status["monitor"] == "ok" and status["profile"] != PROFILE:
            pytest.fail(f"this board is wired to a pack as {status['profile']}; these tests flash {PROFILE}")
    except LinkError:
        pass  # it has no evencell yet, or the next step says what is wrong
    with Repl(target.port, target.timeout_s) as repl:
        repl.soft_reset()
        files = Files(repl)
        stored = {name: files.read(name) for name in _stored_names(repl)}
        folder = target.backups / time.strftime("stored-%Y%m%d-%H%M%S")  # in case this process is killed
        for name, data in stored.items():
            folder.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)
        files.each("remove", stored)
        repl.restart()
    try:
        target.wait_for_port()
        yield
    finally:
        target.wait_for_port()
        with Repl(target.port, target.timeout_s) as repl:
            repl.soft_reset()
            files = Files(repl)
            files.each("remove", _stored_names(repl))
            for name, data in stored.items():
                files.replace(name, data, lambda _: None)
            repl.restart()


def _stored_names(repl):
    return [name for name in repl.run("for n in os.listdir():print(n)").split() if name in STORED]


@pytest.fixture(scope="package")
def target(request, tmp_path_factory):
    """Flashed with PROFILE."""
    option = request.config.option
    with pytest.MonkeyPatch.context() as patch:
        if option.port:
            target = Target(option.port, option.board, Path("board-backup"))
            with _borrowed(target):
                target.flash()
                yield target
            return
        patch.setenv("EVENCELL_TIMEOUT_S", str(EMULATED_TIMEOUT_S if option.emulate else 10))
        with _emulated(option.jumpers) if option.emulate else _virtual(option.board) as port:
            target = Target(port, option.board, tmp_path_factory.mktemp("backups"))
            target.flash()
            yield target


@pytest.fixture
def board(target):
    """The console of the running firmware."""
    with target.connect() as board:
        yield board
