"""The steps of a flash, in an order that is safe to cut anywhere.

main.py goes first and comes back last, so nothing runs in between. Meanwhile boot.py is a guard that holds
the outputs low.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from evencell.config import chips
from evencell.config.configuration import Configuration
from evencell.deploy import builder, fat, handover, room, scripts
from evencell.deploy.files import Files, Survey, digest, parse
from evencell.deploy.repl import BoardError, Repl
from evencell.errors import EvencellError, InputError
from evencell.link import client
from evencell.link.serialport import LinkError, follow
from evencell.output import write_bytes

_CHIPS = {"rp2": "RP2040", "stm32": "STM32F4"}
_OLDEST = (1, 25)
_MPY_FORMAT = 6
_RESTART_S = 0.3


@dataclass(frozen=True)
class Result:
    port: str  # after the restart, which can change it
    machine: str
    files: int
    written: list[str]
    removed: list[str]
    status: dict[str, Any]


def flash(
    configuration: Configuration,
    port: str,
    backups: Path,
    say: Callable[[str], None] = print,
    show: Callable[[float], None] = lambda _: None,
    debug: bool = False,
    agree: Callable[[], bool] = lambda: True,
) -> Result:
    """The user's own files are copied to a new folder in `backups`. `show` is given the share done.

    A board that runs this very build runs on. Otherwise `agree` is asked after a warning.
    """
    timeout_s = client.timeout_from(None)
    plan = builder.plan(configuration, debug)
    build = plan.files
    current_port = follow(port)
    status = handover.take_over(port, timeout_s, plan, say, agree)
    if status:
        return Result(port, "nothing to change, so it runs on", len(build), [], [], status)
    with Repl(port, timeout_s) as repl:
        try:
            machine = _check_board(repl, configuration)
            repl.soft_reset()
            files = Files(repl)
            before = files.survey()
            lacking = room.space_needed(build, configuration, plan.without) - before.room
            _check_room(lacking - fat.GAIN_BYTES if lacking > 0 and files.root_changes() else lacking)
            _back_up(files, build, before, backups, say)
        except (EvencellError, OSError) as error:
            if not isinstance(error, LinkError):  # nothing has changed, so let it run again
                with suppress(LinkError):
                    repl.restart()
            if isinstance(error, BoardError):
                raise EvencellError(f"{port}: cannot read the board's files ({error}). {_ERASE}") from None
            raise
        written = [name for name in build if before.digests.get(name) != digest(build[name])]
        removed = [name for name in before.digests if name not in build]
        try:
            if written or removed or set(before.folders) != set(_folders(build)):
                _install(files, plan, before, configuration, show, lacking > 0)
        except EvencellError as error:
            raise EvencellError(f"{_cause(error)}. {_UNFINISHED}") from None
        except KeyboardInterrupt:
            raise EvencellError(f"interrupted. {_UNFINISHED}") from None
        show(1)
        repl.restart()
    port, status = _confirm(current_port, timeout_s)
    return Result(port, machine, len(build), written, removed, status)


_UNFINISHED = "The flash did not finish, so the board protects nothing. Run `evencell flash` again"
_ERASE = "Try again; if it persists, erase the board's flash and install MicroPython afresh"


def _cause(error: EvencellError) -> str:
    if not isinstance(error, BoardError):
        return str(error)
    if "ENOSPC" in str(error) or str(error).endswith(": 28"):
        return "the board's filesystem is full: see `mpremote ls`, and free some with `mpremote rm`"
    return f"the board reported {error}"


def _check_board(repl: Repl, configuration: Configuration) -> str:
    machine, version, mpy_format = parse(repl.run(scripts.IDENTIFY).strip().rpartition("\n")[2])
    board, release = configuration.board, ".".join(map(str, version))
    if version < _OLDEST or mpy_format != _MPY_FORMAT:
        raise EvencellError(
            f"{repl.port} runs MicroPython {release} (.mpy format {mpy_format}), but evencell needs 1.25 or"
            f" later with format {_MPY_FORMAT}. Install that from micropython.org/download"
        )
    if _CHIPS[board.port] not in machine:
        raise InputError(
            f"{repl.port} is a {machine}, but --board {board.name} needs an {_CHIPS[board.port]}"
            f" (the {board.port} port). Check --board and --port"
        )
    found = chips.guessed(board.port, machine)
    if found.has_backup_sram != board.chip.has_backup_sram:  # the two kinds keep their state in other ways
        raise InputError(f"{repl.port} is a {machine}, but --board {board.name} is for an {board.chip.name}")
    return f"{machine}, MicroPython {release}"


def _check_room(lacking: int) -> None:
    if lacking > 0:
        raise EvencellError(
            f"the board's filesystem is {lacking} bytes short, so nothing was changed. List its other files"
            " with `mpremote ls`, and remove some with `mpremote rm`"
        )


def _back_up(
    files: Files, build: dict[str, bytes], before: Survey, backups: Path, say: Callable[[str], None]
) -> None:
    """Copy what is about to go and is not evencell's."""
    differing = [
        name for name, found in before.digests.items() if name not in build or found != digest(build[name])
    ]
    boot = files.read("boot.py") if "boot.py" in differing else b""
    guarded = boot.startswith(scripts.GUARD_MARK)
    flashed_before = guarded or bool(before.digests.keys() & {"bms.z", "bms/app.mpy"})

    def ours(name: str) -> bool:
        if name in builder.SCRIPTS:  # even evencell's may have been edited
            return guarded and name == "boot.py"
        return name in (scripts.TEMPORARY, scripts.GAP) or (flashed_before and builder.is_build_file(name))

    own = {name: files.read(name) for name in differing if not ours(name)}
    if not own:
        return
    for name, data in own.items():
        if digest(data) != before.digests[name] or ".." in PurePosixPath(name).parts or "\\" in name:
            raise EvencellError(f"cannot copy {name} from the board, so nothing was changed. Check the cable")
    folder = stem = backups / time.strftime("%Y%m%d-%H%M%S")
    copies = 1
    while folder.exists():
        copies += 1
        folder = stem.with_name(f"{stem.name}-{copies}")
    try:
        for name, data in own.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            write_bytes(folder / name, data)
    except OSError as error:
        raise EvencellError(
            f"cannot keep the board's {', '.join(own)} in {backups} ({error.strerror}), so nothing was"
            " changed. Choose another folder with --backup"
        ) from None
    say(f"Not from this build, so kept in {folder}: {', '.join(sorted(own))}")


def _folders(build: dict[str, bytes]) -> list[str]:
    return sorted({str(parent) for name in build for parent in PurePosixPath(name).parents if parent.name})


def _install(
    files: Files,
    plan: builder.Build,
    before: Survey,
    configuration: Configuration,
    show: Callable[[float], None],
    shrink_root: bool,
) -> None:
    guard, build = scripts.guard(configuration), plan.files
    body = {name: data for name, data in build.items() if name not in builder.SCRIPTS}
    kept = {name for name, data in body.items() if before.digests.get(name) == digest(data)}
    total = len(guard) + sum(len(data) for name, data in build.items() if name not in kept)
    done = 0

    def sent(count: int) -> None:
        nonlocal done
        done += count
        show(done / total)

    with files.together():
        files.each("remove", before.digests.keys() & {"main.py"})
        files.replace("boot.py", guard, sent)
    with files.together():
        # All that is to go goes first: a small filesystem cannot hold two builds.
        files.each("remove", sorted(before.digests.keys() - {*kept, *builder.SCRIPTS, scripts.TEMPORARY}))
        folders = _folders(build)
        files.each("rmdir", [name for name in before.folders if name not in folders])
    if shrink_root:
        files.shrink_root()
    with files.together():
        if configuration.board.filesystem == "fat":
            files.hold_gap(room.stored_bytes(configuration, plan.without) - before.stored)
        files.each("mkdir", [name for name in folders if name not in before.folders])
        for name, data in body.items():
            if name not in kept:
                files.write(name, data, sent)
    found = files.survey().digests
    if damaged := [name for name, data in body.items() if found.get(name) != digest(data)]:
        raise EvencellError(f"the board's copy of {', '.join(damaged)} is damaged. Check the cable")
    with files.together():
        files.hold_gap(0)
        for name in "boot.py", "main.py":
            files.replace(name, build[name], sent)


def _confirm(current_port: Callable[[], str], timeout_s: float) -> tuple[str, dict[str, Any]]:
    """A USB port vanishes while its board restarts."""
    deadline = time.monotonic() + 5 * timeout_s
    while True:
        time.sleep(_RESTART_S)
        try:
            with client.connect(current_port(), timeout_s) as board:
                while (status := board.status())["monitor"] == "starting" and status["uptime_s"] < 5:
                    time.sleep(0.1)
                return board.port, status
        except LinkError as error:
            if "MicroPython prompt" in str(error):
                raise EvencellError(
                    "the files are verified, but the firmware stopped as it started. To see why, run "
                    f"`mpremote connect {current_port()} repl` and press Ctrl-D"
                ) from None
            if time.monotonic() > deadline:
                raise LinkError(f"the files are verified, but after the restart: {error}") from None
