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
        profile, modules = self.profile, {}
        if profile.monitor == "tesla":
            modules |= {"monitor": "bms.sensing.tesla", "uart": "bms.ports.uart"}
        if profile.has_ina228:
            modules |= {"current": "bms.sensing.ina228", "i2c": "bms.ports.i2c"}
        if profile.inverter:
            modules |= {
                "inverter": "bms.inverter.sender",
                "dialect": f"bms.inverter.{profile.inverter.protocol}",
                "can": "bms.ports.mcp2515" if self.board.port == "rp2" else "bms.ports.bxcan",
            }
        if profile.precharge:
            modules["precharge"] = "bms.protection.precharge"
        if self.board.chip.has_spare_flash:
            modules |= {"journal": "bms.storage.journal", "spare_flash": "bms.ports.stm32_flash"}
        if profile.rule and re.search(r"\bprint\b", profile.rule.source):
            modules["printing"] = "bms.console.printing"
        return modules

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
            "PARTS": self.parts,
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
