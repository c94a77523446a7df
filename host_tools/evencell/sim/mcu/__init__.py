"""Simulated MicroPython peripherals, as strict as the real ports."""
