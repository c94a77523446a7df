"""Who may import whom."""

import ast

from evencell import _moved
from evencell.config import paths

HOST = paths.FIRMWARE.parent / "host_tools" / "evencell"
HARDWARE = {"machine", "rp2", "pyb", "stm", "uctypes", "select", "time", "os"}
STOCK = HARDWARE | {
    "array",
    "binascii",
    "collections",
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
PLANT = ["pack", "parts", "signals.py", "harness.py", "mcu"]
# A part of the host package may import only from the lines below its own.
HOST_LAYERS = [
    {"__main__", "pytest_plugin"},
    {"cli"},
    {"commands"},
    {"studies"},
    {"api"},
    {"targets"},
    {"deploy"},
    {"sim"},
    {"link"},
    {"fitting"},
    {"config", "logs"},
    {"plotting"},
    {"errors", "output", "terminal", "reasons", "_moved"},
]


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
            assert name != "evencell.config.loader.Firmware", path


def test_each_part_of_the_host_package_imports_only_from_those_below_it():
    depth = {part: place for place, layer in enumerate(HOST_LAYERS) for part in layer}
    for path in sources(HOST):
        own = path.relative_to(HOST).parts[0].removesuffix(".py")
        for name in imports(path):
            if name.startswith("evencell.") and own != "__init__":
                used = name.split(".")[1]
                assert used == own or depth[used] > depth[own], f"{path} imports {name}"


def test_only_the_builder_imports_the_small_boards_rewriting():
    users = [
        path.name
        for path in sources(HOST)
        if any(".deploy.squeeze" in name for name in imports(path)) and path.parent.name != "squeeze"
    ]
    assert users == ["builder.py"]


def test_the_project_itself_uses_no_former_name():
    for path in sources(HOST, HOST.parents[1] / "tests"):
        assert [name for name in imports(path) if _moved.present_name(name)] == [], path
