"""Where the firmware, the built-in data files and the manual are, in a checkout or an installed package."""

import os
from collections.abc import Iterable
from pathlib import Path

from evencell.errors import EvencellError, InputError

_PACKAGE = Path(__file__).resolve().parents[1]
_ROOT = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parents[1]

FIRMWARE = _ROOT / "firmware"
BOARDS = _ROOT / "boards"
EXAMPLES = _ROOT / "examples"
README = _ROOT / "README.md"
_FOLDERS = {
    "board": BOARDS,
    "cell": BOARDS / "cells",
    "profile": BOARDS / "profiles",
    "scenario": BOARDS / "scenarios",
}


def built_in(kind: str) -> list[str]:
    """Names of the built-in boards, cells, profiles or scenarios."""
    return sorted(path.stem for path in _FOLDERS[kind].glob("*.toml"))


def find(kind: str, name: str | Path, beside: Path | None = None) -> Path:
    """The file for a built-in name or a user's path. A relative path starts at `beside`, if given."""
    if str(name) in built_in(kind):
        return _FOLDERS[kind] / f"{name}.toml"
    # pathlib's own methods would raise for an unknown user or a name that is too long.
    path = Path(os.path.expanduser(name))
    for candidate in ([beside / path] if beside else []) + [path]:
        if os.path.isfile(candidate):
            return candidate
    other = next((f" (that is a {other})" for other in _FOLDERS if str(name) in built_in(other)), "")
    raise InputError(f"no {kind} '{name}'{other}: give a TOML file or one of {', '.join(built_in(kind))}")


def check_folder(folder: Path) -> None:
    """Stop before long work whose results could not be written there. Nothing is made yet."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, but the results need a folder there")
    if not os.access(nearest, os.W_OK):
        raise EvencellError(f"{nearest}: no permission to write there")


def refuse_overwrite(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Stop before a command writes over a file that it reads."""
    sources = [path for path in inputs if path.exists()]
    for output in outputs:
        if output.exists() and any(output.samefile(source) for source in sources):
            raise InputError(f"{output} is an input of this command; choose another output")
