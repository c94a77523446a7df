"""Imports the unmodified firmware under CPython, each time into a namespace of its own.

    soc = Firmware().load("bms.estimation.soc")

The firmware sees only the modules that MicroPython has. Hardware modules are whatever the caller passes in.
"""

import __future__

import builtins
import functools
import importlib
from collections.abc import Callable
from pathlib import Path
from types import CodeType, ModuleType, SimpleNamespace
from typing import Any

from evencell.config import paths

_SHARED_WITH_CPYTHON = {"array", "binascii", "collections", "errno", "io", "json", "math", "struct"}


def _same(value: Any) -> Any:
    return value


def _ptr16(buffer: Any) -> Any:
    return memoryview(buffer).cast("H") if isinstance(buffer, bytes) else buffer


def micropython_module(**extra: Callable[..., Any]) -> SimpleNamespace:
    return SimpleNamespace(const=_same, viper=_same, native=_same, **extra)


@functools.cache
def _compiled(path: Path) -> CodeType:
    return _compiled_text(path.read_text(encoding="utf-8"), str(path))


def _compiled_text(source: str, name: str) -> CodeType:
    flags = __future__.annotations.compiler_flag  # MicroPython does not evaluate annotations either
    return compile(source, name, "exec", flags, dont_inherit=True)


class Firmware:
    def __init__(self, modules: dict[str, Any] | None = None, **extra_builtins: Any) -> None:
        self.modules: dict[str, Any] = {"micropython": micropython_module(), **(modules or {})}
        self.modules.setdefault("sys", SimpleNamespace()).modules = self.modules
        self._added: dict[str, tuple[str, str]] = {}
        viper = {"ptr8": _same, "ptr16": _ptr16, "ptr32": _same, "uint": int}
        self._builtins = {**vars(builtins), **viper, **extra_builtins, "__import__": self._import}
        self.main: dict[str, Any] = {"__name__": "__main__", "__builtins__": self._builtins}

    def add(self, sources: dict[str, tuple[str, str]]) -> None:
        """More modules to find, by name: each one's text, and the file that tracebacks name."""
        self._added |= sources

    def load(self, name: str) -> Any:
        if name not in self.modules:
            self._create(name)
        return self.modules[name]

    def run(self, script: str) -> None:
        """Run boot.py or main.py as the board does."""
        exec(_compiled(paths.FIRMWARE / script), self.main)

    def _create(self, name: str) -> None:
        if name in _SHARED_WITH_CPYTHON:
            self.modules[name] = importlib.import_module(name)
            return
        parent, _, leaf = name.rpartition(".")
        base = paths.FIRMWARE.joinpath(*name.split("."))
        source = base / "__init__.py" if base.is_dir() else base.with_suffix(".py")
        if not (base.is_dir() or source.is_file() or name in self._added):
            raise ImportError(f"no module named '{name}'")
        package = self.load(parent) if parent else None
        if name in self.modules:  # its package imported it
            return
        module = self.modules[name] = ModuleType(name)
        vars(module)["__builtins__"] = self._builtins
        if base.is_dir():
            module.__path__ = [str(base)]
        try:
            if name in self._added:
                exec(_compiled_text(*self._added[name]), vars(module))
            elif source.is_file():
                exec(_compiled(source), vars(module))
        except BaseException:
            del self.modules[name]
            raise
        if package:
            setattr(package, leaf, module)

    def _import(
        self, name: str, _globals: Any = None, _locals: Any = None, names: Any = (), _level: int = 0
    ) -> Any:
        module = self.load(name)
        if not names:
            return self.modules[name.partition(".")[0]]
        for leaf in names:
            if not hasattr(module, leaf):
                self.load(f"{name}.{leaf}")
        return module
