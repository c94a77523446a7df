"""Former names of modules and classes. Importing one gives the very object that has the present name."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# Former name: present name, both below `evencell`. What a package holds moves with it, and "module:Name"
# is a member that was renamed or went to another module. The longest match counts.
MOVED = {
    "bench": "studies.bench",
    "bench.rp2040": "studies.bench.timing",
    "boardfile": "config.boardfile",
    "boardfile:Board": "config.boardfile:BoardFile",
    "builder": "deploy.builder",
    "cellfile": "config.cellfile",
    "client": "link.client",
    "client:Board": "link.client:Connection",
    "comparison": "studies.comparison",
    "configuration": "config.configuration",
    "dashboard": "link.dashboard",
    **{
        f"deploy.{name}": f"deploy.squeeze.{name}"
        for name in ("archive", "inline", "linker", "mpy", "seldom", "shorten", "shrink")
    },
    "deploy.deflate": "deploy.squeeze.archive",
    "flashing": "deploy",
    "loader": "config.loader",
    "paths": "config.paths",
    "profile": "config.profile",
    "recorder": "link.telemetry_log",
    "replay": "fitting.replay",
    "serialport": "link.serialport",
    "settingsfile": "link.settingsfile",
    "shorten": "deploy.squeeze.shorten",
    "sim.cells": "sim.pack.cells",
    "sim.converters": "sim.pack.converters",
    "sim.emulator": "targets.emulator",
    "sim.lockstep": "targets.lockstep",
    "sim.lockstep_line": "targets.lockstep_line",
    "sim.micropython": "targets.micropython",
    "sim.monitor_chip": "sim.pack.monitor_chip",
    "sim.monitor_chip:Stack": "sim.pack.monitor_stack:Stack",
    "sim.monitor_chip:crc": "sim.pack.monitor_stack:crc",
    "sim.pio_emulation": "studies.pio_emulation",
    "sim.plant": "sim.pack.plant",
    "sim.power_factor": "sim.pack.power_factor",
    "sim.pty_port": "targets.pty_port",
    "sim.recorder": "sim.trace",
    "sim.recorder:OUTPUTS": "sim.result:OUTPUTS",
    "sim.remote": "targets.chip_server",
    "sim.virtual": "targets.virtual",
    "sim.virtual_interpreter": "targets.virtual_interpreter",
    "sim.virtual_rewire": "targets.virtual_rewire",
    "targets.emulator.stm32.fat": "deploy.fat",
    "tomlfile": "config.tomlfile",
    "topologies": "config.topologies",
    "waveforms": "studies.waveforms",
}
_PACKAGE = "evencell."


def present_name(former: str) -> str | None:
    """Of a module, or None if it has not moved."""
    parts = former.removeprefix(_PACKAGE).split(".") if former.startswith(_PACKAGE) else []
    for length in range(len(parts), 0, -1):
        if moved := MOVED.get(".".join(parts[:length])):
            return _PACKAGE + ".".join([moved, *parts[length:]])
    return None


class _Importer:
    def find_spec(self, name: str, _path: object = None, _target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if present_name(name) else None  # pyright: ignore[reportArgumentType]

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        """`import` returns whatever is in sys.modules afterwards."""
        former = placeholder.__name__
        module = sys.modules[former] = importlib.import_module(str(present_name(former)))
        for key, present in MOVED.items():
            owner, _, member = key.partition(":")
            if member and _PACKAGE + owner == former:
                home, _, name = present.partition(":")
                setattr(module, member, getattr(importlib.import_module(_PACKAGE + home), name))


def install() -> None:
    sys.meta_path.insert(0, _Importer())
