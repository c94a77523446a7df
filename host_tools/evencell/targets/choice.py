"""Finds what runs the firmware for a target's name."""

import functools
import os
import re
from collections.abc import Callable

from evencell.config.configuration import Configuration
from evencell.errors import InputError
from evencell.sim.runtime import CPython, Runtime

RuntimeMaker = Callable[[Configuration], Runtime]
Target = str | RuntimeMaker  # "cpython", "micropython" or a serial port


def runtime_for(target: Target) -> RuntimeMaker:
    if callable(target):
        return target
    if target == "cpython":
        return CPython
    if target == "micropython":
        from evencell.targets.micropython import MicroPython

        return MicroPython
    port = str(target)
    if "://" not in port and not os.path.exists(port) and not re.fullmatch(r"(?i)(\\\\\.\\)?COM\d+", port):
        raise InputError(f"the target must be cpython, micropython or a serial port; there is no port {port}")
    from evencell.targets.lockstep import Lockstep

    return functools.partial(Lockstep, port)
