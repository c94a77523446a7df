"""Battery-management firmware with active cell balancing, and its simulator. docs/python.md is the guide.

    result = evencell.simulate("half-bridge-4s")
    print(result.summary["spread_after_mv"])
    result.plot("run.png")

Each name is imported when it is first used, so that `import evencell` is quick. PYTEST_DONT_REWRITE keeps
pytest from warning a program that imports this package before it starts pytest.
"""

import importlib
from typing import TYPE_CHECKING

from evencell import _moved

if TYPE_CHECKING:
    from evencell.api.bench import Bench
    from evencell.api.run import simulate
    from evencell.errors import EvencellError, EvencellWarning, InputError
    from evencell.link.client import CommandError, Connection, LinkError, connect
    from evencell.sim.result import Interrupted, Result
    from evencell.targets.virtual import VirtualBoard

__all__ = [
    "Bench",
    "CommandError",
    "Connection",
    "EvencellError",
    "EvencellWarning",
    "InputError",
    "Interrupted",
    "LinkError",
    "Result",
    "VirtualBoard",
    "connect",
    "simulate",
]
_HOMES = {
    "api.bench": ("Bench",),
    "api.run": ("simulate",),
    "errors": ("EvencellError", "EvencellWarning", "InputError"),
    "link.client": ("CommandError", "Connection", "LinkError", "connect"),
    "sim.result": ("Interrupted", "Result"),
    "targets.virtual": ("VirtualBoard",),
}

if not TYPE_CHECKING:  # so that a type checker still refuses a misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"evencell.{module}"), name)
        raise AttributeError(f"module 'evencell' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return [*globals(), *__all__]


_moved.install()
