"""Who may import whom."""

import ast

from evencell import paths

HOST = paths.FIRMWARE.parent / "host_tools" / "evencell"
HARDWARE = {"machine", "rp2", "pyb", "stm", "uctypes", "select", "time", "os"}
STOCK = HARDWARE | {
    "array",
    "binascii",
    "deflate",
    "gc",
    "io",
    "json",
    "math",
    "micropython",
    "struct",
    "sys",
    "vfs",
}
PLANT = ["plant.py", "cells.py", "monitor_chip.py", "signals.py", "harness.py", "converters", "mcu"]


def sources(*roots):
    found = [path for root in roots for path in ([root] if root.is_file() else root.rglob("*.py"))]
    assert found
    return found


def imports(path):
    """What the file imports when it runs."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [
        n for n in tree.body if not (isinstance(n, ast.If) and ast.unparse(n.test) == "TYPE_CHECKING")
    ]
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return names


def roots(path):
    return {name.partition(".")[0] for name in imports(path)}


def test_the_firmware_needs_only_stock_micropython():
    for path in sources(paths.FIRMWARE):
        assert roots(path) <= STOCK | {"bms", "config"}, path


def test_only_ports_touch_hardware():
    for path in sources(paths.FIRMWARE / "bms"):
        if path.parent.name != "ports":
            assert not roots(path) & HARDWARE, path
            assert not any(name.startswith("bms.ports") for name in imports(path)), path


def test_nothing_reaches_back_along_the_flow_of_data():
    order = ["sensing", "estimation", "protection", "balancing", "charging", "console"]
    for place, layer in enumerate(order):
        later = tuple(f"bms.{name}" for name in [*order[place + 1 :], "app", "drive"])
        for path in sources(paths.FIRMWARE / "bms" / layer):
            assert not any(name.startswith(later) for name in imports(path)), path


def test_the_plant_imports_no_firmware_logic():
    for path in sources(*(HOST / "sim" / name for name in PLANT)):
        for name in imports(path):
            assert not name.startswith(("bms", "evencell.sim.runtime", "evencell.sim.guest.probe")), path
            assert name != "evencell.loader.Firmware", path
