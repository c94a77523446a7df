"""The command `files`, by which `evencell flash` checks a build without stopping it. Loaded only for that."""

import os
from binascii import crc32

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator

    from bms.console.commands import Console
    from bms.console.terminal import Pieces

_OURS = const(("bms", "boot", "config", "main"))  # with any ending, since one file can hide another
_FOLDER = const(0x4000)
_PIECE_BYTES = const(256)  # that a small heap has a gap for
_STEP_BYTES = const(4096)  # a few milliseconds' work


def do_files(console: Console) -> Pieces:
    """Each file's CRC-32 and name. It works in steps, so that the ticks keep their period."""
    yield '{"type":"files","files":{' if console.as_json else ""
    comma = ""
    try:
        for name in _names(""):
            crc = 0
            with open(name, "rb") as file:
                while piece := file.read(_PIECE_BYTES):
                    crc = crc32(piece, crc)
                    if not file.tell() % _STEP_BYTES:
                        yield ""
            yield '%s"%s":"%08x"' % (comma, name, crc) if console.as_json else "%08x %s\r\n" % (crc, name)
            comma = ","
    except OSError:
        yield "\r\n"
        raise ValueError("cannot read the files")
    yield "}}\r\n" if console.as_json else ""


def _names(folder: str) -> Iterator[str]:
    for entry in os.ilistdir(folder):
        name = folder + "/" + entry[0] if folder else entry[0]
        if folder or name.split(".")[0] in _OURS:
            yield from _names(name) if entry[1] == _FOLDER else (name,)
