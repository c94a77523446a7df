"""On a small board, frees the code that only ran at the start: what is listed here, or named `_set_up...`."""

import sys

from micropython import const

from bms.memory import forget

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

_ONLY_AT_START = const(
    (
        "__init__",
        "analog",
        "boot",
        "connect",
        "console_uart",
        "decoded",
        "input",
        "load",
        "module_named",
        "open_uart",
        "output",
        "part",
        "read_file",
        "reset_cause",
        "restore",
        "retained",
        "spi",
        "spread_settings",
        "stages",
        "take_if_newest",
    )
)
_NEVER_FORGOTTEN = const("bms.ports.rp2_")  # PIO has no room for a second copy of its program
_USERS_RULE = const("bms.rule_")
_MADE_LATER = const(("Fault",))  # the classes that get instances while the loop runs


def drop() -> None:
    """It forgets the modules too, so that code at the REPL imports whole ones."""
    if sys.modules.pop("config").CONTROLLER.startswith(_USERS_RULE):  # it may use anything at any time
        return
    if hasattr(sys.modules.get("rp2"), "__file__"):  # its PIO assembler
        del sys.modules["rp2"]
    for name, module in sorted(sys.modules.items())[::-1]:  # each before its package
        if name.startswith("bms.") and name != "bms.ports" and not name.startswith(_NEVER_FORGOTTEN):
            for owner in [module] + [value for value in module.__dict__.values() if _is_part(value, name)]:
                _strip(owner)
            forget(name)


def _is_part(value: Any, module_name: str) -> bool:
    own = isinstance(value, type) and getattr(value, "__module__", module_name) == module_name
    return own and value.__name__ not in _MADE_LATER


def _strip(owner: Any) -> None:
    for name in list(owner.__dict__):
        if name in _ONLY_AT_START or name.startswith("_set_up"):
            delattr(owner, name)
