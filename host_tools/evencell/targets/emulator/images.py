"""Finds a board's stock MicroPython image, and checks that it is whole and is that board's."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from evencell.config.boardfile import BoardFile, load_board
from evencell.errors import InputError
from evencell.targets.emulator import image_formats

DOWNLOADS = "https://micropython.org/download/"
STM32_FLASH = 0x0800_0000
_FLASH_STARTS = {"rp2": 0x1000_0000, "stm32": STM32_FLASH}
_MOST_FLASH_BYTES = 2 << 20
_MOST_FILE_BYTES = 4 * _MOST_FLASH_BYTES  # a .hex file takes about three bytes for each
_MACHINE = re.compile(rb"(?:\0|; )([\w .-]{2,40}) with (RP2040|STM32\w+)\0")  # as os.uname().machine has it


@dataclass(frozen=True)
class Image:
    path: Path
    flash: bytes  # from its start, and erased where the file has nothing
    board: str
    chip: str

    @property
    def port(self) -> str:
        return "rp2" if self.chip == "RP2040" else "stm32"


def missing(board: BoardFile | str = "pico") -> str:
    """Why this board cannot be emulated unless an image is given, if so."""
    try:
        _default(load_board(board))
    except InputError as error:
        return str(error)
    return ""


def load(board: BoardFile, path: str | Path | None = None) -> Image:
    """Without a path, it is the file that PICO_UF2 names, or the board's in the folder STM32_IMAGES."""
    source = "PICO_UF2: " if path is None and board.port == "rp2" else ""
    path = _default(board) if path is None else Path(path)
    try:
        image = _read(path)
    except OSError as error:
        problem = f"cannot read {path} ({error.strerror})"
    except ValueError as error:
        problem = f"{path} is not a whole MicroPython image: {error}"
    else:
        if _suits(image, board):
            return image
        problem = f"{path} is for the {image.board} with {image.chip}, not for {board.name}"
    raise InputError(f"{source}{problem}; download the board's image from {_page(board)}")


def _page(board: BoardFile) -> str:
    name = board.micropython_board
    return f"{DOWNLOADS}{name}/" if name else DOWNLOADS


def _plain(name: str) -> str:
    """So that "PYBv1.1" is "PYBV11", and "nucleo-f446re" is "NUCLEO_F446RE"."""
    return re.sub(r"[^A-Z0-9]", "", name.upper())


def _suits(image: Image, board: BoardFile) -> bool:
    """A board file that names no MicroPython board takes any image for its port."""
    name = board.micropython_board
    named = not name or _plain(name) == _plain(image.board) or name.encode() + b"\0" in image.flash
    return image.port == board.port and (named or board.port == "rp2")


def _default(board: BoardFile) -> Path:
    if board.port == "rp2":
        if path := os.environ.get("PICO_UF2"):
            return Path(path)
        raise InputError(
            "the emulated Pico needs --image, or PICO_UF2 set to a stock MicroPython image (.uf2)"
            f" from {DOWNLOADS}RPI_PICO/"
        )
    wanted = f"a stock MicroPython image (.dfu or .hex) from {_page(board)}"
    folder = os.environ.get("STM32_IMAGES")
    if not folder:
        raise InputError(f"the emulated {board.name} needs --image, or a folder STM32_IMAGES with {wanted}")
    if not os.path.isdir(folder):
        raise InputError(f"STM32_IMAGES: {folder} is not a folder; name one that holds {wanted}")
    if found := _search(Path(folder), _plain(board.micropython_board or board.name)):
        return found
    if not board.micropython_board:
        raise InputError(f"{board.name} does not say which image it runs: give --image, or micropython_board")
    raise InputError(f"STM32_IMAGES: {folder} has no image for {board.name}; add {wanted}")


def _search(folder: Path, name: str) -> Path | None:
    """By the file's name, or else by its content. The shortest name is the plain variant of a download."""
    paths = [path for path in folder.rglob("*") if path.suffix.lower() in (".dfu", ".hex")]
    paths.sort(key=lambda path: (len(path.name), path.suffix.lower(), path))
    for path in paths:
        if name in _plain(str(path.relative_to(folder))):
            return path
    for path in paths:
        with suppress(OSError, ValueError):
            if _plain(_read(path).board) == name:
                return path
    return None


def _read(path: Path) -> Image:
    with path.open("rb") as file:
        data = file.read(_MOST_FILE_BYTES + 1)
    if len(data) > _MOST_FILE_BYTES:
        raise ValueError("it is too large")
    pieces = image_formats.read(data)
    start = min(pieces, default=0)
    end = max((address + len(piece) for address, piece in pieces.items()), default=0)
    if start not in _FLASH_STARTS.values():
        raise ValueError(f"it loads at {start:#x}, which is not the start of the flash")
    if end - start > _MOST_FLASH_BYTES:
        raise ValueError("it does not fit the flash")
    flash = bytearray(b"\xff" * (end - start))
    for address, piece in pieces.items():
        flash[address - start : address - start + len(piece)] = piece
    machine = _MACHINE.search(flash)
    if not machine or b"MicroPython" not in flash:
        raise ValueError("it holds another program")
    return Image(path, bytes(flash), machine[1].decode(), machine[2].decode())
