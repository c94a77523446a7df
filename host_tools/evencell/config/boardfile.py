"""Board files: which pin has which role, checked against what the chip's pins can do."""

import multiprocessing
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from evencell.config import bootpins, chips, paths, pinfunctions, tomlfile
from evencell.config.topologies import Stage
from evencell.config.wiring import ALWAYS, PinId, Wiring, wire
from evencell.terminal import printable

_ROLES = (*ALWAYS, "short_circuit", "trip", "precharge", "load", "zero_cross", "mains", "primary")
_ANALOG = ("current", "load", "mains", "primary")
_MOVABLE = ("cs", "drdy", "charge", "discharge", "enable", "short_circuit", "precharge", "zero_cross")
_LISTS = {"rp2": ("gates",), "stm32": ("timer", "address")}
_NAME = {"rp2": r"GP([12]?\d)", "stm32": r"P([A-H](?:1[0-5]|\d))"}


class _Bus(NamedTuple):
    key: str  # has its number
    kind: str
    prefix: str = ""  # of its signals' roles
    plain: tuple[str, ...] = ()  # the roles beside it that any pin can have


_MONITORS_BUS = _Bus("spi", "SPI")
_PARTS_BUSES = {
    port: {"tesla": _Bus("uart", "UART", plain=("fault",)), "ina228": _Bus("i2c", "I2C"), "can": can}
    for port, can in (("rp2", _Bus("can", "SPI", "can_", ("can_cs",))), ("stm32", _Bus("can", "CAN", "can_")))
}

_ROOMY_HEAP_KIB = 160  # enough for any profile, with the firmware as it is written

_SIMILAR_HEADER = 0.7  # the share of pins in common; our two 64-pin STM32 boards have 0.56
_SIMILAR_HEAP = 0.1
_ENOUGH_LIKENESS = 3  # a similar header and one more trait, or the three others

_warned: set[tuple[Path, str]] = set()


@dataclass(frozen=True)
class PartPins:
    """A table such as [pins.can]. It holds only for profiles that have the part."""

    bus: dict[str, int]
    roles: dict[str, str]  # the part's own
    moved: dict[str, str]  # other roles, to pins where they are out of its way


@dataclass(frozen=True)
class BoardFile:
    name: str
    port: str
    console: str
    filesystem: str
    filesystem_kib: int
    heap_kib: int
    header: list[str]
    spi: int
    roles: dict[str, str]
    lists: dict[str, list[str]]
    table: tomlfile.Table  # [pins], for complaints
    micropython_board: str = ""  # MicroPython's name for it, such as "PYBV11"; empty if the file has none
    boot_pins: tuple[bootpins.BootPins, ...] | None = None  # None if the file does not say
    parts: dict[str, PartPins] = field(default_factory=dict)
    chip_name: str = ""  # empty if the file does not say
    backup_battery: bool = False  # on an STM32's VBAT

    @property
    def chip(self) -> chips.Chip:
        return chips.guessed(self.port, self.chip_name or self.micropython_board)

    @property
    def is_small(self) -> bool:
        return self.heap_kib < _ROOMY_HEAP_KIB

    def pin_id(self, name: str) -> PinId:
        return int(name[2:]) if self.port == "rp2" else name[1:]

    def wire(self, stages: list[Stage], extra_roles: tuple[str, ...], parts: tuple[str, ...] = ()) -> Wiring:
        return wire(self, stages, extra_roles, parts)


def load_board(name: str | Path | BoardFile, beside: Path | None = None) -> BoardFile:
    if isinstance(name, BoardFile):
        return name
    board = _read(paths.find("board", name, beside))
    _check_functions(board)
    if board.boot_pins is None:
        _warn_of_boot_pins(board)
    else:
        for key, objection in _objections(board, board.boot_pins):
            board.table.fail(key, objection)
    return board


def _read(path: Path) -> BoardFile:
    file = tomlfile.read(path)
    file.check_kind("board")
    file.check_format(1)
    port = file.text("port", choices=_LISTS)
    header = _names(file, "header", port, None)
    pins = file.table("pins")
    board = BoardFile(
        name=path.stem,
        port=port,
        console=file.text("console", choices=("usb", "uart")),
        filesystem=file.text("filesystem", choices=("littlefs", "fat")),
        filesystem_kib=file.integer("filesystem_kib", 24, 2**20),
        heap_kib=file.integer("heap_kib", 16, 2**16),
        header=header,
        spi=pins.integer("spi", 0, 6),
        roles=_roles(pins, [role for role in _ROLES if role in pins], port, header),
        lists={key: _names(pins, key, port, header) for key in _LISTS[port]},
        table=pins,
        micropython_board=file.text("micropython_board", ""),
        boot_pins=_boot_pins(file, port),
        parts={
            part: _part_pins(pins.table(part), bus, port, header)
            for part, bus in _PARTS_BUSES[port].items()
            if part in pins
        },
        chip_name=file.text("chip", "", ["", *(chip.name for chip in chips.CHIPS[port])]),
        backup_battery=file.flag("backup_battery", False),
    )
    pins.finish()
    file.finish()
    return board


def _roles(table: tomlfile.Table, roles: list[str], port: str, header: list[str]) -> dict[str, str]:
    for role in roles:
        _check_name(table, role, table.text(role), port, header)
    return {role: table.text(role) for role in roles}


def _part_pins(table: tomlfile.Table, bus: _Bus, port: str, header: list[str]) -> PartPins:
    own = [*(bus.prefix + signal for signal in pinfunctions.SIGNALS[bus.kind]), *bus.plain]
    part = PartPins(
        {bus.key: table.integer(bus.key, 0, 8)},
        _roles(table, own, port, header),
        _roles(table, [role for role in _MOVABLE if role in table], port, header),
    )
    table.finish()
    return part


def _boot_pins(file: tomlfile.Table, port: str) -> tuple[bootpins.BootPins, ...] | None:
    if "boot_pins" not in file:
        return None
    found = []
    for row in file.tables("boot_pins"):
        names, state = _names(row, "pins", port, None), row.text("state", choices=bootpins.STATES)
        found.append(bootpins.BootPins(tuple(names), state, row.text("cause")))
        row.finish()
    return tuple(found)


def _objections(board: BoardFile, known: tuple[bootpins.BootPins, ...]) -> list[tuple[str, str]]:
    """The keys of [pins] whose role would be upset, each with the first reason."""
    facts = [*known, *bootpins.of_any_board(board.port, board.console)]
    uses = [(role, role, pin) for role, pin in board.roles.items()]
    uses += [
        (f"{key}[{n}]", key, pin) for key, names in board.lists.items() for n, pin in enumerate(names, 1)
    ]
    for name, part in board.parts.items():
        uses += [(f"{name}.{role}", role, pin) for role, pin in (part.roles | part.moved).items()]
    found = []
    for key, role, pin in uses:
        found += [(key, objection) for fact in facts if (objection := fact.objection(pin, role))][:1]
    return found


def _warn_of_boot_pins(board: BoardFile) -> None:
    """For a file without `boot_pins`. A command may load it many times, and its workers load it again."""
    original, path = _original(board), board.table.path
    guess = f"; the board looks like {original.name}" if original else ""
    for key, objection in _objections(board, (original.boot_pins or ()) if original else ()):
        message = f"warning: {path}: pins.{key}: {objection}{guess}"
        if (path.resolve(), message) not in _warned and multiprocessing.parent_process() is None:
            _warned.add((path.resolve(), message))
            print(printable(message), file=sys.stderr)


def _original(board: BoardFile) -> BoardFile | None:
    """The built-in board that a file describes, whatever it is called now."""

    def likeness(ours: BoardFile) -> int:
        if board.micropython_board:
            return _ENOUGH_LIKENESS * (board.micropython_board == ours.micropython_board)
        shared = len({*board.header} & {*ours.header}) / len({*board.header, *ours.header})
        return (
            2 * (shared >= _SIMILAR_HEADER)
            + (board.console == ours.console)
            + (board.filesystem_kib == ours.filesystem_kib)
            + (abs(board.heap_kib / ours.heap_kib - 1) <= _SIMILAR_HEAP)
        )

    built_in = [_read(paths.find("board", name)) for name in paths.built_in("board")]
    best = max((ours for ours in built_in if ours.port == board.port), key=likeness)
    return best if likeness(best) >= _ENOUGH_LIKENESS else None


def _names(table: tomlfile.Table, key: str, port: str, header: list[str] | None) -> list[str]:
    names = table.value(key)
    if not isinstance(names, list):
        table.fail(key, "must be a list of pin names")
    for number, name in enumerate(names, 1):
        _check_name(table, f"{key}[{number}]", name, port, header)
    return names


def _check_name(table: tomlfile.Table, key: str, name: Any, port: str, header: list[str] | None) -> None:
    if not isinstance(name, str) or not re.fullmatch(_NAME[port], name):
        table.fail(key, f"{name!r} is not a pin of this chip, such as {pinfunctions.ANALOG[port][0]}")
    if header is not None and name not in header:
        table.fail(key, f"{name} is not among this board's header pins")


def _check_functions(board: BoardFile) -> None:
    def require(key: str, pin: str | None, able: list[str], function: str) -> None:
        if pin is not None and pin not in able:
            board.table.fail(key, f"{pin} cannot be {function}; use {' or '.join(able)}")

    def require_bus(bus: _Bus, number: int, roles: dict[str, str], table: str = "") -> None:
        buses = pinfunctions.buses(bus.kind, board.port, board.micropython_board)
        if number not in buses:
            numbers = " or ".join(map(str, buses))
            board.table.fail(table + bus.key, f"this board has no {bus.kind}{number}; use {numbers}")
        for signal, able in buses[number].items():
            role = bus.prefix + signal
            require(table + role, roles.get(role), able, f"{signal.upper()} of {bus.kind}{number}")

    for role in _ANALOG:
        require(role, board.roles.get(role), pinfunctions.ANALOG[board.port], "an analog input")
    require_bus(_MONITORS_BUS, board.spi, board.roles)
    for name, part in board.parts.items():
        bus = _PARTS_BUSES[board.port][name]
        require_bus(bus, part.bus[bus.key], part.roles, f"{name}.")
    if board.port == "stm32":
        require("trip", board.roles.get("trip"), pinfunctions.TIM8_BREAK, "TIM8's break input")
        outputs = zip(board.lists["timer"], pinfunctions.TIM8_OUTPUTS.items(), strict=False)
        for number, (pin, (channel, able)) in enumerate(outputs, 1):
            require(f"timer[{number}]", pin, able, f"TIM8 {channel}")
