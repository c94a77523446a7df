"""The pins that MicroPython 1.25 fixes for each bus of a board, from its mpconfigboard.h.

config/pinfunctions.py checks board files with a table of its own, so that a mistake in either one shows.
"""

ROLES = {"uart": ("tx", "rx"), "i2c": ("scl", "sda"), "can": ("can_tx", "can_rx")}
PINS = {
    "PYBV11": {
        "uart": {1: "B6 B7", 2: "A2 A3", 3: "B10 B11", 4: "A0 A1", 6: "C6 C7"},
        "i2c": {1: "B6 B7", 2: "B10 B11"},
        "can": {1: "B9 B8", 2: "B13 B12"},
    },
    "NUCLEO_F446RE": {
        "uart": {1: "B6 B7", 2: "A2 A3", 3: "B10 C5", 4: "A0 A1", 6: "C6 C7"},
        "i2c": {1: "B8 B9", 2: "B10 B3", 3: "A8 C9"},
        "can": {1: "B9 B8", 2: "B6 B5"},
    },
    "NUCLEO_F429ZI": {
        "uart": {1: "A9 A10", 2: "D5 D6", 3: "D8 D9", 4: "A0 C11", 5: "C12 D2"},
        "i2c": {1: "B8 B9", 2: "B10 B11", 3: "A8 C9"},
        "can": {1: "B9 B8", 2: "B13 B12"},
    },
    "NUCLEO_F413ZH": {
        "uart": {1: "B6 B3", 2: "D5 D6", 3: "D8 D9", 4: "D1 D0", 5: "C12 D2", 6: "G14 G9"},
        "i2c": {1: "B8 B9", 2: "F1 F0", 3: "A8 C9"},
        "can": {1: "G1 G0", 2: "G12 G11"},
    },
}
