"""Makes the files for a board's filesystem: only the modules that the profile needs, compiled."""

import ast
import functools
from dataclasses import dataclass
from pathlib import Path

from evencell.config import paths
from evencell.config.configuration import Configuration
from evencell.config.rule import Rule
from evencell.deploy import archive, linker, modules
from evencell.deploy.compiler import compile_source, stripped, without_boilerplate
from evencell.deploy.room import filesystem_room, heap_needed, space_needed
from evencell.deploy.shorten import names_in, shortened
from evencell.errors import EvencellError, InputError

SCRIPTS = ("boot.py", "main.py")
SPARE_HEAP_BYTES = 12_000  # below this, a build gives up names for room
_LEAST_HEAP_BYTES = 5500  # for loading a module, and for gaps; with 3000, an emulated Nucleo ran out
_ROOMY_KIB = 128
# What code at the REPL, and the host's probes, reach through `app`.
_ALWAYS_NAMED = names_in("""
app.board, app.console.each_second, app.console.period_s, app.console.terminal.busy, app.controller, app.drive
app.estimator, app.pack.soc_ready, app.scan, app.sensors, app.store.log, app.store.record, app.tick
""")


@dataclass(frozen=True)
class Build:
    files: dict[str, bytes]  # by their path on the board
    heap_left: int  # estimated, at the worst moment
    left_out: tuple[str, ...]  # to fit the board


def plan(configuration: Configuration, debug: bool = False) -> Build:
    """Refuses a build that the board cannot hold."""
    board, cells, left_out = configuration.board, configuration.profile.cells, []
    heap = 1024 * board.heap_kib
    files = compiled(configuration, debug)
    if heap - heap_needed(files, cells) < SPARE_HEAP_BYTES and not debug:
        files = compiled(configuration, tight=True)
        left_out.append("the names of the firmware's inner attributes and methods")
    needed = heap_needed(files, cells)
    if heap - needed < _LEAST_HEAP_BYTES:
        raise InputError(
            f"{cells} cells{' and --debug' * debug} need about {(needed + _LEAST_HEAP_BYTES) // 1024 + 1} KiB"
            f" of heap, but {board.name} has {board.heap_kib} KiB"
        )
    room = filesystem_room(board)
    if space_needed(files, configuration) > room:
        files = _packed(files)
    if (space := space_needed(files, configuration)) > room:
        raise InputError(f"the build and its stored data need {space} bytes, but {board.name} has {room}")
    return Build(dict(sorted(files.items())), heap - needed, tuple(left_out))


def build(configuration: Configuration, debug: bool = False) -> dict[str, bytes]:
    """File contents by their path on the board."""
    return plan(configuration, debug).files


def compiled(configuration: Configuration, debug: bool = False, tight: bool = False) -> dict[str, bytes]:
    """The build before any packing.

    With `debug`, modules stay apart and keep their names and lines. `tight` shortens public members too.
    """
    stages = [spec[0] for spec in configuration.wiring.stages]
    rule, built_in = configuration.profile.rule, configuration.profile.topology.controller
    rule_files = {_path_of(rule.module): _compiled_rule(rule)} if rule else {}
    wanted = modules.imports(ast.parse(rule.source), nested=True) if rule else [built_in]
    core = modules.needed_by(["bms.app", "bms.ports.board", *wanted])
    apart = modules.needed_by(f"bms.ports.{name}" for name in [configuration.board.port, *stages])
    viper = [name for name, source in core.items() if source.name == "kernels.py"]
    linkable = modules.needed_by(["bms.app", "bms.ports.board", built_in]).keys() - {*apart, *viper}
    cramped = min(configuration.board.heap_kib, configuration.board.filesystem_kib) < _ROOMY_KIB
    linked = {name: linker.unit_of(name, cramped) for name in core if name in linkable and not debug}
    named = _ALWAYS_NAMED | names_in(rule.source if rule else "")

    def small(source: Path) -> str:
        return without_boilerplate(shortened(source, named, tight))

    files = {name: stripped(paths.FIRMWARE / name) for name in SCRIPTS} | rule_files
    files["config.mpy"] = compile_source(configuration.source(), "config.py", False)
    for name, source in (apart | core | modules.borrowed()).items():
        if name in viper:
            data = stripped(source)
        elif debug:
            data = compile_source(source.read_text(encoding="utf-8"), source.name)
        else:
            data = compile_source(
                linker.stand_in(viper, linked[name]) if name in linked else small(source), "bms", False
            )
        files[modules.path_on_board(source)] = data
    for unit in dict.fromkeys(linked.values()):
        sources = tuple((name, small(core[name])) for name in linked if linked[name] == unit)
        files[_path_of(unit)] = _linked(sources)
    return files


def _path_of(module: str) -> str:
    return module.replace(".", "/") + ".mpy"


def _compiled_rule(rule: Rule) -> bytes:
    try:
        return compile_source(rule.source, rule.path.name)
    except EvencellError as error:
        raise rule.mistake(f"{error}, which MicroPython does not take") from None


@functools.cache
def _linked(sources: tuple[tuple[str, str], ...]) -> bytes:
    return compile_source(linker.link(dict(sources)), "bms", False)


def _packed(files: dict[str, bytes]) -> dict[str, bytes]:
    """The `bms` package as one archive, and the module that imports from it."""
    package = {name: data for name, data in files.items() if name.startswith("bms/")}
    unpack = without_boilerplate((paths.FIRMWARE / "unpack.py").read_text(encoding="utf-8"))
    return {name: data for name, data in files.items() if name not in package} | {
        "bms.z": archive.packed(
            package, {files[modules.path_on_board(s)] for s in modules.borrowed().values()}
        ),
        "bms.mpy": compile_source(unpack, "bms", False),
    }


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
        (out / name).write_bytes(files[name])
