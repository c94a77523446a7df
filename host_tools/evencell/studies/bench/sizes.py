"""Every built-in profile on every built-in board."""

from typing import Any

from evencell.config import paths
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import load_profile
from evencell.deploy import builder, room
from evencell.errors import InputError

LIMIT_BYTES = 56 * 1024  # no longer a target; it stays for programs that read `limit_bytes`


def builds() -> dict[str, dict[str, Any]]:
    return {
        profile: {board: _build(profile, board) for board in paths.built_in("board")}
        for profile in paths.built_in("profile")
    }


def _build(profile: str, board: str) -> dict[str, Any]:
    try:
        configuration = Configuration(load_board(board), load_profile(profile))
        build = builder.plan(configuration)
    except InputError as error:
        return {"refused": str(error)}
    files, heap = build.files, 1024 * configuration.board.heap_kib
    return {
        "bytes": sum(map(len, files.values())),
        "limit_bytes": LIMIT_BYTES,
        "packed": "bms.z" in files,
        "filesystem_needed_bytes": room.space_needed(files, configuration, build.without),
        "filesystem_room_bytes": room.filesystem_room(configuration.board),
        "heap_needed_bytes": heap - build.heap_left,
        "heap_room_bytes": heap,
        "left_out": build.left_out,
    }
