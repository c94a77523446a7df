"""A profile on a board: the `config` module that the firmware imports."""

import hashlib
import re
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Any

from evencell.config import paths
from evencell.config.boardfile import BoardFile
from evencell.config.profile import Profile
from evencell.config.topologies import Stage
from evencell.config.wiring import Wiring

_VERSION = version("evencell")


@dataclass(frozen=True)
class Configuration:
    board: BoardFile
    profile: Profile
    debug: bool = False  # for a small board, a build that is not rewritten

    def __post_init__(self) -> None:
        _ = self.wiring  # refuses clashing and missing pins now

    @cached_property
    def stages(self) -> list[Stage]:
        return self.profile.topology.stages(self.profile.cells)

    @cached_property
    def wiring(self) -> Wiring:
        roles = self.profile.topology.inputs + ("precharge", "load") * self.profile.precharge
        return self.board.wire(self.stages, roles, self.profile.parts)

    @cached_property
    def parts(self) -> dict[str, str]:
        """For each optional part's job, the firmware module that does it."""
        return {job: module for job, (module, _) in self.factories.items()}

    @cached_property
    def factories(self) -> dict[str, tuple[str, str]]:
        """For each such job, that module and the class or function in it."""
        profile, board, found = self.profile, self.board, {}
        if profile.monitor == "tesla":
            found |= {"monitor": "sensing.tesla:TeslaMonitor", "uart": "ports.uart:open_uart"}
        if profile.has_ina228:
            found |= {"current": "sensing.ina228:Ina228", "i2c": "ports.i2c:open_i2c"}
        if profile.inverter:
            found |= {
                "inverter": "inverter.sender:Inverter",
                "dialect": f"inverter.{profile.inverter.protocol}:Dialect",
                "can": "ports.mcp2515:CanBus" if board.port == "rp2" else "ports.bxcan:CanBus",
            }
        if profile.precharge:
            found["precharge"] = "protection.precharge:PrechargingSwitches"
        if profile.rule and re.search(r"\bprint\b", profile.rule.source):
            found["printing"] = "console.printing:redirect"
        if not board.is_small:
            found["pace"] = "roomy_pace:RoomyPace"
        if board.chip.has_spare_flash:
            found |= {
                "journal": "storage.journal:Journal",
                "spare_flash": "ports.stm32_flash:open_spare_flash",
            }
        return {job: (f"bms.{path.partition(':')[0]}", path.partition(":")[2]) for job, path in found.items()}

    @cached_property
    def build_id(self) -> str:
        """It changes with the firmware's source, the user's rule, the configuration and the board's room."""
        board = self.board
        digest = hashlib.sha256(
            repr(
                (self._values(), self.debug and board.is_small, board.heap_kib, board.filesystem_kib)
            ).encode()
        )
        for path in sorted(paths.FIRMWARE.rglob("*.py"), key=lambda path: path.as_posix()):
            digest.update(path.read_text(encoding="utf-8").encode())
        return digest.hexdigest()[:8]

    def values(self) -> dict[str, Any]:
        return {**self._values(), "BUILD": self.build_id}

    def _values(self) -> dict[str, Any]:
        profile, chip = self.profile, self.board.chip
        return {
            "VERSION": _VERSION,
            "BOARD": self.board.name,
            "PORT": self.board.port,
            "PROFILE": profile.name,
            "CELL": profile.cell.name,
            "TOPOLOGY": profile.topology.name,
            "CONTROLLER": profile.controller,
            "CHIPS": profile.chips,
            "CAPACITY_MAH": profile.capacity_mah,
            "MODEL": profile.cell.firmware_model(),
            "LIMITS": profile.limits,
            "SETTINGS": profile.first_settings,
            "HARDWARE": profile.hardware,
            "CIRCUIT": profile.circuit,
            "PINS": self.wiring.pins,
            "OUTPUTS": self.wiring.outputs,
            "STAGES": self.wiring.stages,
            "PARTS": self.factories,
            **({"INVERTER": profile.inverter.firmware_values()} if profile.inverter else {}),
            "SMALL": self.board.is_small,
            "RETAINS": chip.has_backup_sram,
            "LONGEST_STALL_MS": chip.longest_stall_ms,
        }

    def source(self) -> str:
        return "".join(f"{name} = {_literal(value)}\n" for name, value in self.values().items())


def _literal(value: Any) -> str:
    """A keyword costs a board less RAM than a string."""
    if isinstance(value, dict) and value:
        return f"dict({', '.join(f'{key}={item!a}' for key, item in value.items())})"
    return ascii(value)
