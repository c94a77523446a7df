"""An emulated Pico running stock MicroPython, wired to the simulated plant. See docs/emulator.md."""

from evencell.sim.emulator.chip import missing
from evencell.sim.emulator.pico import EmulatedPico
from evencell.sim.emulator.server import serve, serving

__all__ = ["EmulatedPico", "missing", "serve", "serving"]
