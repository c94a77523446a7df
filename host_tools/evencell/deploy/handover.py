"""Before a flash: asks the running firmware what it is doing, and stops it in good order if it must stop."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from evencell.deploy.builder import Build
from evencell.deploy.files import CLAIMED
from evencell.errors import EvencellError
from evencell.link import client
from evencell.link.serialport import open_port

Status = dict[str, Any]

_LEAVE_RAW_REPL = b"\x02\r"  # to a running evencell, it is a line of noise


def take_over(
    port: str, timeout_s: float, build: Build, say: Callable[[str], None], agree: Callable[[], bool]
) -> Status | None:
    """Returns the board's status if it runs this build and has its files, and so was left running."""
    try:
        with open_port(port) as link:  # the raw REPL is silent, and would cost a time-out
            link.write(_LEAVE_RAW_REPL)
        board = client.connect(port, timeout_s)
    except (client.LinkError, OSError):
        return None  # it has no running evencell, or else the next step says what is wrong
    with board:
        status = board.status()
        is_same = status.get("build") == build.identity
        if is_same and _holds(board, build.files):
            return status
        changed = ", whose files have changed" if is_same else ""
        say(f"Replacing {describe(status)}{changed}, with build {build.identity}")
        losses = _losses(status)
        for loss in losses:
            say(f"warning: {loss}")
        if losses and not agree():
            raise EvencellError("nothing was changed, and the board runs on")
        with suppress(client.CommandError, client.LinkError):  # Ctrl-C follows in any case
            board.command("stop")
    return None


def _holds(board: client.Connection, files: dict[str, bytes]) -> bool:
    try:
        found = board.request("files")["files"]
    except (client.CommandError, client.LinkError):
        return False
    ours = {name: crc for name, crc in found.items() if name.partition("/")[0] in CLAIMED}
    return ours == {name: f"{zlib.crc32(data):08x}" for name, data in files.items()}


def describe(status: Status) -> str:
    build = f", build {status['build']}" if "build" in status else ""
    return f"evencell {status['version']}, {status['profile']} for {status['board']}{build}"


def _losses(status: Status) -> list[str]:
    found = []
    if status["charge_allowed"] or status["discharge_allowed"]:
        found.append(
            f"flashing opens the pack switches, and the current is {status['current_ma'] / 1000:.1f} A"
        )
        if "can" in status:
            able = "build" in status and status["can"] == "ok"
            found[-1] += (
                ". The inverter is asked to stop first" if able else ". Stop the inverter yourself first"
            )
    if status["unsaved"]:
        found.append(
            "settings that were changed and not saved will be lost. `save` in the console keeps them"
        )
    return found
