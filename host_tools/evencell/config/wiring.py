"""Gives each signal of a profile its pin on a board."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from evencell.config.topologies import Stage

if TYPE_CHECKING:
    from evencell.config.boardfile import BoardFile

ALWAYS = ("sck", "mosi", "miso", "cs", "drdy", "charge", "discharge", "current", "enable")
BUSES = ("spi", "uart", "i2c", "can")  # among a wiring's pins, these are the numbers of buses
_REPLACED = {"tesla": ("spi", "sck", "mosi", "miso", "cs", "drdy"), "ina228": ("current",)}

PinId = int | str  # as the firmware names a pin: 18 for GP18, "B13" for PB13


@dataclass(frozen=True)
class Wiring:
    """The pins that one circuit uses on one board, as the firmware's config holds them."""

    pins: dict[str, PinId]
    outputs: tuple[PinId, ...]  # driven low at boot, gate enable first
    stages: tuple[tuple[Any, ...], ...]
    uses: dict[str, str]  # pin name: what for


def wire(
    board: "BoardFile", stages: list[Stage], extra_roles: tuple[str, ...], parts: tuple[str, ...]
) -> Wiring:
    """Refuses a pin that is missing, or that two signals would share."""
    roles = ["spi", *ALWAYS, *extra_roles] + ["trip"] * bool(stages)
    roles += ["short_circuit"] * ("short_circuit" in board.roles)
    header = _Header(board)
    for name in parts:
        roles = [role for role in roles if role not in _REPLACED.get(name, ())] + header.add_part(name)
    pins = {role: header.pin_for(role) for role in roles}
    if "can_cs" in pins and pins["can"] == pins.get("spi"):
        board.table.fail("can.can", f"SPI{board.spi} is the monitors'; give the MCP2515 the other bus")
    specs = tuple(_stage_spec(header, index, stage) for index, stage in enumerate(stages))
    switches = [pins[role] for role in ("enable", "charge", "discharge", "precharge") if role in pins]
    return Wiring(pins, (*switches, *header.gates), specs, header.uses)


class _Header:
    """A board's pins, as they are handed out."""

    def __init__(self, board: "BoardFile") -> None:
        self.port = board.port
        self.uses: dict[str, str] = {}
        self.gates: list[PinId] = []
        self._board = board
        self._buses = {"spi": board.spi}
        self._roles = {role: (role, name) for role, name in board.roles.items()}  # the file's key, the pin
        self._pools = {key: list(enumerate(names, 1)) for key, names in board.lists.items()}

    def add_part(self, name: str) -> list[str]:
        """Returns the roles that it brings."""
        if name not in self._board.parts:
            self._board.table.fail(name, "missing, and this profile needs it; copy it from a built-in board")
        part = self._board.parts[name]
        pins = part.roles | part.moved
        self._buses |= part.bus
        self._roles |= {role: (f"{name}.{role}", pin) for role, pin in pins.items()}
        if "address" in self._pools:
            self._pools["address"] = [each for each in self._pools["address"] if each[1] not in pins.values()]
        return [*part.bus, *part.roles]

    def pin_for(self, role: str) -> PinId:
        if role in self._buses:
            return self._buses[role]
        if role not in self._roles:
            self._board.table.fail(role, "missing, and this profile needs it")
        return self._claim(*self._roles[role], role)

    def take(self, key: str, use: str, place: int | None = None) -> PinId:
        """From one of the file's lists: the pin at this place, or else the next."""
        pool = self._pools[key]
        if len(pool) <= (place or 0):
            self._board.table.fail(
                key, f"has only {len(self._board.lists[key])} pins; none is left for {use}"
            )
        number, name = pool.pop(0) if place is None else pool[place]
        self.gates.append(self._claim(f"{key}[{number}]", name, use))
        return self.gates[-1]

    def _claim(self, key: str, name: str, use: str) -> PinId:
        if name in self.uses:
            self._board.table.fail(key, f"{name} is already used for {self.uses[name]}")
        self.uses[name] = use
        return self._board.pin_id(name)


def _stage_spec(header: _Header, index: int, stage: Stage) -> tuple[Any, ...]:
    """The name of the firmware's driver for it, and that driver's pins."""
    take = header.take
    if header.port == "rp2":
        return "rp2_pio", tuple(take("gates", f"gate {gate}") for gate in stage.gates)
    if not stage.banks:
        pair = [take("timer", f"gate {gate}", 2 * index + i) for i, gate in enumerate(stage.gates)]
        return "stm32_timer", (None, None) * index + tuple(pair)
    phases = ("first", "second") if stage.two_phase else ("first",)
    timer = [take("timer", f"{phase} phase", i) for i, phase in enumerate(phases)]
    banked = {gate for bank in stage.banks for gate in bank}
    timer += [take("timer", f"gate {gate}", 2) for i, gate in enumerate(stage.gates) if i not in banked]
    banks = []
    for bank in stage.banks:
        label = f"{stage.gates[bank[0]]}-{stage.gates[bank[-1]]}"
        bits = range((len(bank) - 1).bit_length())
        sides = [tuple(take("address", f"{label} {phase} A{bit}") for bit in bits) for phase in phases]
        banks.append((bank, sides[0], sides[1] if stage.two_phase else ()))
    return "stm32_select", tuple(timer), tuple(banks)
