"""The board under test: the user's (--port), an emulated one (--emulate), or else the virtual board.

It is flashed once and shared, so this file overrides the plugin's evencell_port and evencell_pack.
"""

import time
from contextlib import contextmanager, nullcontext
from pathlib import Path

import pytest

from emulator_rig import need_image
from evencell import LinkError, VirtualBoard, connect
from evencell.config.boardfile import load_board
from evencell.deploy import builder
from evencell.deploy.files import STORED, Files
from evencell.deploy.repl import Repl
from evencell.targets import micropython
from hil_target import PROFILE, Target, emulate_jumpers

VIRTUAL_TIMEOUT_S = 10
EMULATED_TIMEOUT_S = {"rp2": 120, "stm32": 30}  # with room for a busy host
OPEN_JOURNAL = """import config, json
from bms.ports.board import Board
from bms.storage.journal import Journal
journal = Journal(Board(config), "state")
state = journal.load()
"""


@contextmanager
def _emulated(name, jumpers):
    from evencell.targets import emulator

    need_image(name)
    board = emulator.emulate(PROFILE, monitors=not jumpers, board=name)
    if isinstance(board, emulator.EmulatedPico):  # the flash tests send the rest; all of it takes minutes
        files = builder.build(board.configuration).items()
        board.install({path: data for path, data in files if "bms/" in path and "half_bridge" not in path})
    if jumpers:
        emulate_jumpers(board)
    with emulator.serving(board) as port:
        yield port
    assert board.plant.violations == []


@contextmanager
def _virtual(board):
    if micropython.missing():
        pytest.skip(micropython.missing())
    with VirtualBoard(PROFILE, board, speed=10, blank=True) as running:
        yield running
        assert running.failures == []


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
        state = repl.run(OPEN_JOURNAL + "print(json.dumps(state))").strip() if _has_journal(files) else "null"
        folder = target.backups / time.strftime("stored-%Y%m%d-%H%M%S")  # in case this process is killed
        for name, data in (stored | ({} if state == "null" else {"journal.json": state.encode()})).items():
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
            if state != "null":
                repl.run(f"{OPEN_JOURNAL}list(journal.write_in_steps(journal.encode(json.loads({state!r}))))")
            repl.restart()


def _has_journal(files):
    return "bms/storage/journal.mpy" in files.survey().digests


def _stored_names(repl):
    return [name for name in repl.run("for n in os.listdir():print(n)").split() if name in STORED]


@pytest.fixture(scope="package")
def virtual_board(request):
    """None if the board is real or emulated."""
    option = request.config.option
    with nullcontext() if option.port or option.emulate else _virtual(option.board) as running:
        yield running


@pytest.fixture(scope="package")
def target(request, tmp_path_factory, virtual_board):
    """Flashed with PROFILE."""
    option = request.config.option
    with pytest.MonkeyPatch.context() as patch:
        if option.port:
            target = Target(option.port, option.board, Path("board-backup"))
            with _borrowed(target):
                target.flash()
                yield target
            return
        timeout_s = EMULATED_TIMEOUT_S[load_board(option.board).port] if option.emulate else VIRTUAL_TIMEOUT_S
        patch.setenv("EVENCELL_TIMEOUT_S", str(timeout_s))
        with (
            nullcontext(virtual_board.port)
            if virtual_board
            else _emulated(option.board, option.jumpers) as port
        ):
            target = Target(port, option.board, tmp_path_factory.mktemp("backups"))
            target.flash()
            yield target


@pytest.fixture
def evencell_port(target):
    target.connect().close()  # the last test may have left it restarting
    return target.port


@pytest.fixture
def evencell_pack(virtual_board):
    return virtual_board or pytest.skip("this test changes the pack, which only the virtual board allows")


@pytest.fixture
def board(evencell_board):
    """The console of the running firmware."""
    return evencell_board
