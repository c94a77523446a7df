"""A board with room gets the source as it is, and every build says which one it is."""

import dataclasses
import subprocess

import mpy_cross
import pytest

from evencell.config import paths
from evencell.config.boardfile import load_board
from evencell.config.configuration import Configuration
from evencell.config.profile import load_profile
from evencell.deploy import builder
from evencell.errors import InputError
from rig import scenario

ROOMY = ["pico", "nucleo-f413zh"]
# The most optional modules that each released pair has had to do without.
RELEASED = {
    "pybv11": {"charger-5s": 1, "home-16s": 1, "tesla-12s": 1, "others": 0},
    "nucleo-f446re": {"charger-5s": 2, "home-16s": 2, "tesla-12s": 2, "others": 1},
    "nucleo-f429zi": {"charger-5s": 2, "home-16s": 2, "tesla-12s": 2, "others": 1},
}


def plan(board, profile="half-bridge-4s", **options):
    return builder.plan(Configuration(load_board(board), load_profile(profile)), **options)


@pytest.mark.parametrize("board", ROOMY)
def test_each_file_is_what_mpy_cross_makes_of_one_source_file(board, tmp_path):
    files = plan(board, "tesla-12s").files
    del files["config.mpy"]
    assert {"bms/protection/judge.mpy", "bms/estimation/learning.mpy"} < files.keys()
    for name, data in files.items():
        source = name.replace(".mpy", ".py")
        if name.endswith(".mpy"):
            made = mpy_cross.run(
                "-o", str(tmp_path / "out"), source, cwd=paths.FIRMWARE, stderr=subprocess.PIPE
            )
            assert not made.communicate()[1] and data == (tmp_path / "out").read_bytes(), name
        else:  # the scripts, and the viper code that each CPU compiles for itself
            assert data.decode() == (paths.FIRMWARE / source).read_text(encoding="utf-8")


@pytest.mark.parametrize("board", ROOMY)
def test_every_profile_fits_a_roomy_board_whole(board):
    for profile in paths.built_in("profile"):
        build = plan(board, profile)
        assert (build.left_out, build.legend) == ((), None), profile


@pytest.mark.slow
@pytest.mark.parametrize("profile", paths.built_in("profile"))
def test_every_released_pair_still_builds_with_its_estimator_and_7_kb_to_spare(profile):
    for board, most in RELEASED.items():
        build = plan(board, profile)
        assert len(build.without) <= most.get(profile, most["others"]) and build.heap_left >= 7000, board


def test_a_build_that_is_too_large_names_the_boards_that_take_it():
    with pytest.raises(InputError, match=r"but nucleo-f446re has 90 KiB\. It fits nucleo-f413zh and pico"):
        plan("nucleo-f446re", debug=True)


def test_the_builds_identity_changes_with_the_profile_the_board_and_the_source(
    make_bench, monkeypatch, tmp_path
):
    bench = make_bench()
    first = bench.configuration
    assert (
        bench.ask("status")["build"]
        == builder.plan(first).identity
        == builder.plan(first, debug=True).identity
    )
    others = [
        Configuration(first.board, scenario(settings={"full_mv": 4100}).profile),
        Configuration(load_board("nucleo-f413zh"), first.profile),
    ]
    identities = {each.build_id for each in (first, *others)}
    (tmp_path / "main.py").write_text("pass")
    monkeypatch.setattr(paths, "FIRMWARE", tmp_path)
    assert len(identities | {dataclasses.replace(first).build_id}) == 4
