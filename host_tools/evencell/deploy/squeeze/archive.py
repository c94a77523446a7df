"""Packs the `bms` package into one file for a small filesystem. firmware/unpack.py has the format."""

import zlib

from evencell.config import paths
from evencell.deploy import modules
from evencell.deploy.compiler import compile_source
from evencell.deploy.squeeze.shorten import shorten_locals
from evencell.deploy.syntax import as_text, bare_tree

_PLAIN = 0  # in place of a window's size
_SMALLEST_WINDOW, _LARGEST_WINDOW = 10, 13  # in bits
_ENTRY_BYTES = 7
_PACKED_CONFIG = (
    "from bms.config import *\ndel __import__('bms').config, __import__('sys').modules['bms.config']"
)


def packed_build(files: dict[str, bytes]) -> dict[str, bytes]:
    """The `bms` package and the configuration as one archive, and the module that imports from it."""
    package = {name: data for name, data in files.items() if name.startswith("bms/")}
    package["bms/config.mpy"] = files["config.mpy"]
    unpack = bare_tree(modules.text_of(paths.FIRMWARE / "unpack.py"))
    shorten_locals(unpack)
    return {name: data for name, data in files.items() if name not in package} | {
        "bms.z": packed(package, set(filter(modules.stays_in_flash, package))),
        "bms.mpy": compile_source(as_text(unpack), "bms", False),
        "config.mpy": compile_source(_PACKED_CONFIG, "bms", False),
    }


def packed(files: dict[str, bytes], borrowed: set[str]) -> bytes:
    """`borrowed` are loaded while the firmware runs. They stay plain, for want of a gap to unpack in."""
    late = {files[name] for name in borrowed}
    contents = {name.removeprefix("bms"): data for name, data in files.items()}
    folders = sorted({name.rpartition("/")[0] for name in contents} - {""})
    streams_start = 2 + _ENTRY_BYTES * (len(contents) + len(folders))
    places: dict[bytes, int] = {}
    streams = b""
    for data in dict.fromkeys(contents.values()):
        places[data] = streams_start + len(streams)
        bits = min(max(len(data).bit_length(), _SMALLEST_WINDOW), _LARGEST_WINDOW)
        streams += bytes([_PLAIN]) + data if data in late else bytes([bits]) + deflated(data, bits)
    entries = dict.fromkeys(folders, 0) | {name: places[data] for name, data in contents.items()}
    index = b"".join(zlib.crc32(name.encode()).to_bytes(4) + at.to_bytes(3) for name, at in entries.items())
    return len(index).to_bytes(2) + index + streams


def deflated(data: bytes, bits: int) -> bytes:
    """A raw DEFLATE stream whose window has this many bits."""
    return zlib.compress(data, 9, -bits)
