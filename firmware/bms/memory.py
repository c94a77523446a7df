"""Keeps rarely used code in flash. Stock MicroPython holds every imported module whole in RAM."""

import sys

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any


def module_named(name: str) -> Any:
    """One that the configuration chooses. It stays in RAM."""
    __import__(name)
    return sys.modules[name]


def part(config: Any, job: str, otherwise: Any = None) -> Any:
    """The class or function that the configuration names for a job. Only builds that use it hold it."""
    module, name = config.PARTS.get(job, ("", ""))
    return getattr(module_named(module), name) if module else otherwise


def borrow(name: str) -> Any:
    """Import a module that lasts only as long as the caller holds it. The build finds it by this name.

    Such a module imports none of the firmware's, which may be forgotten by then (bms.set_up_code).
    """
    try:
        __import__(name)
    except ImportError:  # that is how MicroPython reports a MemoryError while it looks in an archive
        raise MemoryError(name)
    return forget(name)


def forget(name: str) -> Any:
    """The next import of this module loads it afresh."""
    package, leaf = name.rsplit(".", 1)
    delattr(sys.modules[package], leaf)
    return sys.modules.pop(name)
