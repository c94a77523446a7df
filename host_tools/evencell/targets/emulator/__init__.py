"""Emulated chips running stock MicroPython, wired to the simulated plant. See docs/emulator.md."""

from evencell.targets.emulator.base import EmulatedBoard
from evencell.targets.emulator.images import missing
from evencell.targets.emulator.pico import EmulatedPico
from evencell.targets.emulator.server import emulate, serve, serving
from evencell.targets.emulator.stm32.board import EmulatedStm32

__all__ = ["EmulatedBoard", "EmulatedPico", "EmulatedStm32", "emulate", "missing", "serve", "serving"]
