"""What each chip's pins can do, and which pins MicroPython's stock images give to each bus."""

BusPins = dict[str, list[str]]  # for each of a bus's signals, the pins that can carry it

ANALOG = {
    "rp2": ["GP26", "GP27", "GP28", "GP29"],
    "stm32": [f"PA{i}" for i in range(8)] + ["PB0", "PB1"] + [f"PC{i}" for i in range(6)],
}
# The firmware has channel 3 repeat channel 2, so its pins serve as well.
TIM8_OUTPUTS = {
    "CH1": ["PC6"],
    "CH1N": ["PA7", "PA5"],
    "CH2": ["PC7", "PC8"],
    "CH2N": ["PB0", "PB14", "PB1", "PB15"],
}
TIM8_BREAK = ["PA6"]

SIGNALS = {"SPI": ("miso", "sck", "mosi"), "UART": ("tx", "rx"), "I2C": ("scl", "sda"), "CAN": ("tx", "rx")}
# By bus number, in the order of SIGNALS. From each board's mpconfigboard.h in MicroPython 1.25.
_PYBOARD = {
    "SPI": {1: "PA6 PA5 PA7", 2: "PB14 PB13 PB15"},
    "UART": {1: "PB6 PB7", 2: "PA2 PA3", 3: "PB10 PB11", 4: "PA0 PA1", 6: "PC6 PC7"},
    "I2C": {1: "PB6 PB7", 2: "PB10 PB11"},
    "CAN": {1: "PB9 PB8", 2: "PB13 PB12"},
}
_STM32 = {
    "PYBV11": _PYBOARD,
    "NUCLEO_F446RE": {
        "SPI": _PYBOARD["SPI"],
        "UART": {1: "PB6 PB7", 3: "PB10 PC5", 4: "PA0 PA1", 6: "PC6 PC7"},
        "I2C": {1: "PB8 PB9", 2: "PB10 PB3", 3: "PA8 PC9"},
        "CAN": {1: "PB9 PB8", 2: "PB6 PB5"},
    },
    "NUCLEO_F429ZI": {
        "SPI": {1: "PB4 PB3 PB5", 4: "PE5 PE2 PE6", 5: "PF8 PF7 PF9"},
        "UART": {1: "PA9 PA10", 2: "PD5 PD6", 4: "PA0 PC11", 5: "PC12 PD2"},
        "I2C": {1: "PB8 PB9", 2: "PB10 PB11", 3: "PA8 PC9"},
        "CAN": _PYBOARD["CAN"],
    },
    "NUCLEO_F413ZH": {
        "SPI": {
            1: "PA6 PA5 PA7",
            2: "PC2 PC7 PC3",
            3: "PC11 PC10 PB5",
            4: "PE5 PB13 PE6",
            5: "PE13 PE12 PE14",
        },
        "UART": {1: "PB6 PB3", 2: "PD5 PD6", 4: "PD1 PD0", 5: "PC12 PD2", 6: "PG14 PG9"},
        "I2C": {1: "PB8 PB9", 2: "PF1 PF0", 3: "PA8 PC9"},
        "CAN": {1: "PG1 PG0", 2: "PG12 PG11"},
    },
}
# The RP2040 repeats each bus's signals along its pins: the period, a signal's place in it, and the pin's bus.
_RP2 = {
    "SPI": (4, (0, 2, 3), lambda pin: pin >> 3 & 1),
    "UART": (4, (0, 1), lambda pin: (pin + 4) >> 3 & 1),
    "I2C": (2, (1, 0), lambda pin: pin >> 1 & 1),
}


def buses(kind: str, port: str, micropython_board: str) -> dict[int, BusPins]:
    """By their numbers. `kind` is SPI, UART, I2C or CAN. An unknown STM32 board may have any known one's."""
    if port == "stm32":
        found: dict[int, BusPins] = {}
        for board in [_STM32[micropython_board]] if micropython_board in _STM32 else _STM32.values():
            for number, pins in board[kind].items():
                able = found.setdefault(number, {signal: [] for signal in SIGNALS[kind]})
                for signal, pin in zip(SIGNALS[kind], pins.split(), strict=True):
                    able[signal] += [pin] * (pin not in able[signal])
        return found
    period, places, bus_of = _RP2[kind]
    return {
        number: {
            signal: [f"GP{pin}" for pin in range(place, 30, period) if bus_of(pin) == number]
            for signal, place in zip(SIGNALS[kind], places, strict=True)
        }
        for number in (0, 1)
    }
