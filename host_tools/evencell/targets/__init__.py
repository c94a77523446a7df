"""Other places for the firmware to run: unix MicroPython, lockstep, the virtual board, emulated chips."""
