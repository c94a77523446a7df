"""The manual's tables say what the code and data say."""

import re
from pathlib import Path

from evencell.config import paths
from evencell.config.boardfile import load_board
from evencell.config.loader import Firmware
from evencell.config.profile import HARDWARE, load_profile
from evencell.sim.scenario import FAULTS

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_every_setting_is_listed_as_it_is_declared():
    for profile in paths.built_in("profile"):
        for name, *numbers, _ in load_profile(profile).firmware_settings().rows:
            default, low, high = ("cell type" if number == -1000 else number for number in numbers)
            assert f"| `{name}` | {default} | {low} to {high} | " in page("console.md")


def test_every_fault_is_listed_with_its_delay_and_dwell():
    for name, _, delay_ms, dwell_ms, *_ in Firmware().load("bms.protection.table").TABLE:
        assert re.search(
            rf"\n\| `{name}` \|[^|]+\| {delay_ms / 1000:g} \| {dwell_ms / 1000:g} \|", page("protection.md")
        ), name


def test_every_scenario_fault_and_hardware_key_is_listed():
    assert [kind for kind in FAULTS if f"`{kind}`" not in page("simulator.md")] == []
    assert [key for key in HARDWARE if f"`{key}`" not in page("files.md")] == []


def test_the_pin_table_matches_the_board_files():
    def row(first, text):
        return next(line for line in text.splitlines() if line.startswith(f"| {first} |"))

    wiring = page("wiring.md")
    for board in map(load_board, paths.built_in("board")):
        column = row("Role", wiring).split("|").index(f" `{board.name}` ")
        for role, pin in board.roles.items():
            assert row(f"`{role}`", wiring).split("|")[column].split()[0] == pin
        for role, pin in (each for part in board.parts.values() for each in part.roles.items()):
            line = next(line for line in wiring.splitlines() if f" | `{role}` | " in line)
            assert line.split("|")[column].strip() == pin
        assert ", ".join(board.lists.get("address", [])) in wiring
        busy = row(f"`{board.name}`", wiring.partition("## Pins that are busy at boot")[2])
        assert set(re.findall(r"\b(?:GP|P[A-H])\d+", busy)) == {p for b in board.boot_pins for p in b.pins}


def anchors(path):
    """As GitHub makes them from a page's headings."""
    text = re.sub(r"(?ms)^ *```.*?^ *```", "", path.read_text(encoding="utf-8"))
    headings = re.findall(r"(?m)^#+ (.*)", text)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_links_between_pages_lead_somewhere():
    for path in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", path.read_text(encoding="utf-8")):
            target = path.parent / name if name else path
            assert target.exists(), f"{path.name}: {name}"
            assert not anchor or anchor in anchors(target), f"{path.name}: {name}#{anchor}"


def test_the_pages_that_files_and_messages_name_exist():
    for pattern in "boards/**/*.toml", "examples/*.*", "firmware/**/*.py", "host_tools/**/*.py":
        for path in ROOT.glob(pattern):
            for name in re.findall(r"\bdocs/[\w/-]+\.md", path.read_text(encoding="utf-8")):
                assert (ROOT / name).is_file(), f"{path.name}: {name}"
