"""A test suite for a pack of your own. Installing evencell gives pytest these fixtures.

pytest examples/test_my_pack.py
pytest examples/test_my_pack.py --evencell-port=/dev/ttyACM0
"""

import pytest

import evencell


@pytest.fixture
def evencell_scenario() -> dict:
    """A built-in's name or a file's path would do as well."""
    return {
        "profile": "half-bridge-4s",
        "duration_s": 600,
        "pack": {"voltage_v": [3.9, 3.8, 3.7, 3.7], "capacity_ah": 2.5},
        "settings": {"charge_max_c": 40},
    }


def test_the_highest_cell_gives_to_the_lowest(evencell_bench: evencell.Bench) -> None:
    before = evencell_bench.socs
    evencell_bench.run(30)
    after = evencell_bench.socs
    assert after[0] < before[0]
    assert after[3] > before[3]


def test_a_loose_tap_turns_everything_off_until_it_is_mended(evencell_bench: evencell.Bench) -> None:
    bench = evencell_bench
    bench.run_until(lambda: bench.switching)
    loose = bench.inject("open_tap", tap=2)
    bench.run_until(lambda: bench.all_off, within_s=3)
    bench.always(lambda: bench.all_off, for_s=5)
    assert "open_tap" in bench.faults
    bench.mend(loose)
    bench.run_until(lambda: bench.switches == (1, 1), within_s=60)


def test_the_board_refuses_a_limit_that_no_cell_survives(evencell_board: evencell.Connection) -> None:
    with pytest.raises(evencell.CommandError):
        evencell_board.set(overvoltage_mv=5500)


def test_a_warm_pack_may_not_charge(
    evencell_pack: evencell.VirtualBoard, evencell_board: evencell.Connection
) -> None:
    """A real board's pack cannot be heated from here, so there this test is skipped."""
    evencell_pack.run_until(lambda: evencell_board.status()["charge_allowed"])
    evencell_pack.set(temperature_c=43)
    evencell_pack.run_until(lambda: not evencell_board.status()["charge_allowed"])
    assert evencell_board.status()["discharge_allowed"]
