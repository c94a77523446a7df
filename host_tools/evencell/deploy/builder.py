"""Makes the files for a board's filesystem: only the modules that the profile needs, compiled."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from evencell.config import paths
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.rule import Rule
from evencell.deploy import modules, portable, room, squeeze
from evencell.deploy.compiler import compile_source, stripped
from evencell.deploy.modules import SCRIPTS
from evencell.deploy.room import filesystem_room, space_needed
from evencell.deploy.syntax import bare_tree
from evencell.errors import EvencellError, InputError
from evencell.output import write_bytes

__all__ = ["SCRIPTS", "compile_source", "filesystem_room", "space_needed", "stripped"]  # released from here

SPARE_HEAP_BYTES = 12_000  # below this, a build is rewritten
FLOOR_HEAP_BYTES = 7000  # below this, it gives up its optional modules
_LEAST_HEAP_BYTES = 5500  # for loading a module, and for gaps; with 3000, an emulated Nucleo ran out


@dataclass(frozen=True)
class Build:
    files: dict[str, bytes]  # by their path on the board
    heap_left: int  # estimated, at the worst moment
    left_out: tuple[str, ...]  # to fit the board
    without: tuple[str, ...] = ()  # the optional modules among that
    identity: str = ""  # what `status` shows as `build`
    legend: squeeze.Legend | None = None  # of a build that was rewritten


def plan(configuration: Configuration, debug: bool = False) -> Build:
    """Gives up as little as it can, and refuses a build that the board cannot hold."""
    configuration = dataclasses.replace(configuration, debug=debug)
    try:
        return _fitted(configuration)
    except squeeze.Misfit as error:
        raise InputError(f"{error}{_roomier(configuration)}") from None


def _fitted(configuration: Configuration) -> Build:
    board, cells, debug = configuration.board, configuration.profile.cells, configuration.debug
    heap, most_space = 1024 * board.heap_kib, filesystem_room(board)
    optional = modules.optional(modules.select(configuration).paths)
    attempts = _attempts(debug, tuple(optional))
    while True:
        tight, without = attempts.pop(0)
        files, legend = _compiled(configuration, tight, without)
        left = heap - heap_needed(files, cells, without)
        if attempts and left < (FLOOR_HEAP_BYTES if tight or debug else SPARE_HEAP_BYTES):
            continue
        if space_needed(files, configuration, without) > most_space:
            files = squeeze.packed(files)
        space = space_needed(files, configuration, without)
        if space <= most_space or not attempts:
            break
    if left < _LEAST_HEAP_BYTES:
        needed_kib = (heap - left + _LEAST_HEAP_BYTES) // 1024 + 1
        raise squeeze.Misfit(
            f"{cells} cells{' and --debug' * debug} need about {needed_kib} KiB"
            f" of heap, but {board.name} has {board.heap_kib} KiB"
        )
    if space > most_space:
        raise squeeze.Misfit(
            f"the build and its stored data need {space} bytes, but {board.name} has {most_space}"
        )
    left_out = (
        *["line numbers, and the names of the firmware's inner attributes and methods"] * tight,
        *(optional[name] for name in without),
    )
    return Build(dict(sorted(files.items())), left, left_out, without, configuration.build_id, legend)


def _attempts(debug: bool, optional: tuple[str, ...]) -> list[tuple[bool, tuple[str, ...]]]:
    """Whether to rewrite, and what to leave out, from the fullest build to the leanest."""
    tight = not debug
    return [(False, ())] * tight + [(tight, optional[:count]) for count in range(len(optional) + 1)]


def _roomier(configuration: Configuration) -> str:
    """Names the built-in boards that take this profile as it is written."""
    able = []
    for board in (board for board in map(load_board, paths.built_in("board")) if not board.is_small):
        try:
            _fitted(Configuration(board, configuration.profile, debug=True))
        except InputError:
            continue
        able.append(board.name)
    return f". It fits {' and '.join(able)}" if able else ""


def build(configuration: Configuration, debug: bool = False) -> dict[str, bytes]:
    """File contents by their path on the board."""
    return plan(configuration, debug).files


def compiled(
    configuration: Configuration, debug: bool = False, tight: bool = False, without: tuple[str, ...] = ()
) -> dict[str, bytes]:
    """The build before any packing. `tight` rewrites it; `without` are the optional modules to leave out."""
    return _compiled(dataclasses.replace(configuration, debug=debug), tight and not debug, without)[0]


def _compiled(
    configuration: Configuration, tight: bool, without: tuple[str, ...]
) -> tuple[dict[str, bytes], squeeze.Legend | None]:
    selection, rule = modules.select(configuration, without), configuration.profile.rule
    files = {"config.mpy": compile_source(configuration.source(), "config.py", False)}
    if rule:
        files[rule.module.replace(".", "/") + ".mpy"] = _compiled_rule(rule)
    if tight:
        return squeeze.rewritten(configuration, selection, files)
    files |= {name: modules.text_of(paths.FIRMWARE / name).encode() for name in SCRIPTS}
    for name, text in selection.texts.items():
        place, source = selection.place(name), selection.paths[name].relative_to(paths.FIRMWARE)
        files[place] = text.encode() if place.endswith(".py") else compile_source(text, source.as_posix())
    return files, None


def _compiled_rule(rule: Rule) -> bytes:
    try:
        made = compile_source(rule.source, rule.path.name)
    except EvencellError as error:
        raise rule.mistake(f"{error}, which MicroPython does not take") from None
    portable.check(rule, bare_tree(rule.source))
    return made


def heap_needed(files: dict[str, bytes], cells: int, without: Collection[str] = ()) -> int:
    """At the worst moment of any reply, with a full log. `files` are not packed; `without` were left out."""
    code = squeeze.code_bytes(files) if squeeze.is_rewritten(files) else room.code_bytes(files)
    return code + room.cell_bytes(cells, without)


def is_build_file(name: str) -> bool:
    """Whether some build could have made the file with this path."""
    in_package = name.startswith("bms/") and name.endswith((".mpy", "/kernels.py"))
    return in_package or name in (*SCRIPTS, "config.mpy", "bms.mpy", "bms.z")


def write(files: dict[str, bytes], out: Path) -> None:
    """Leave exactly these files in `out`. Only what an earlier build could have left is deleted."""
    present = [path for path in out.rglob("*") if not path.is_dir()]
    for path in present:
        name = path.relative_to(out).as_posix()
        if not is_build_file(name) or not (out / "config.mpy").is_file():
            raise InputError(f"{out} holds {name}, which is not from a build; choose an empty folder")
    for path in present:
        path.unlink()
    for folder in sorted(out.rglob("*"), reverse=True):
        folder.rmdir()
    for name in sorted(files, key=lambda name: name != "config.mpy"):
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        write_bytes(out / name, files[name])
