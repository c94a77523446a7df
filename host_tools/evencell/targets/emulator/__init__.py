"""An emulated Pico running stock MicroPython, wired to the simulated plant. See docs/emulator.md."""

from evencell.targets.emulator.chip import missing
from evencell.targets.emulator.pico import EmulatedPico
from evencell.targets.emulator.server import serve, serving

__all__ = ["EmulatedPico", "missing", "serve", "serving"]
