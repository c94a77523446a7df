"""The package works away from the checkout, with its firmware, boards, examples and manual."""

import importlib.metadata
import importlib.util
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SCENARIO = 'profile = "half-bridge-4s"\nduration_s = 10\n[pack]\nvoltage_v = [3.9, 3.8, 3.6, 3.5]\n'
USE = """
import sys
from evencell import cli, paths
from evencell.sim import micropython
assert paths.FIRMWARE.is_relative_to(sys.argv[1]), paths.FIRMWARE
target = "cpython" if micropython.missing() else "micropython"
sys.exit(
    cli.main(["sim", "short.toml", "--out", "run", "--target", target])
    or cli.main(["init", "examples"])
    or cli.main(["build", "--board", "pico", "--profile", "examples/my_rule_pack.toml", "--out", "built"])
    or cli.main(["--help"])
)
"""


def pip(*words):
    isolation = ["--no-build-isolation"] if importlib.util.find_spec("hatchling") else []
    command = [sys.executable, "-m", "pip", *map(str, words), "--no-deps", "--disable-pip-version-check"]
    done = subprocess.run(command + isolation, capture_output=True, text=True, check=False)
    if done.returncode and "No matching distribution found for hatchling" in done.stderr:
        pytest.skip("hatchling is not installed, and pip cannot fetch it")
    assert done.returncode == 0, done.stderr


def from_wheel(folder):
    pip("wheel", ROOT, "--wheel-dir", folder)
    return next(folder.glob("evencell-*.whl"))


def from_git(_folder):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_installed_package_simulates_and_builds(source, tmp_path):
    site = tmp_path.resolve() / "site"
    pip("install", source(tmp_path), "--target", site, "--no-compile")
    (tmp_path / "short.toml").write_text(SCENARIO)
    environment = {**os.environ, "PYTHONPATH": str(site)}
    command = [sys.executable, "-c", USE, site]
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    readme = Path(re.search(r"manual: +(.*README\.md)", printed)[1])
    assert readme.is_relative_to(site)
    for page in readme, *(readme.parent / "docs").rglob("*.md"):
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["balancing_s"] > 0
    assert (tmp_path / "built" / "bms" / "app.mpy").read_bytes().startswith(b"M\x06")
    assert (site / "bin" / "evencell").is_file()
    assert (site / "evencell" / "py.typed").is_file()
    declared = next(importlib.metadata.distributions(path=[str(site)])).entry_points
    assert [entry.value for entry in declared.select(group="pytest11")] == ["evencell.pytest_plugin"]
