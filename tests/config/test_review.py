"""What `build`, `flash` and `sim` say of a profile that is valid, but doubtful."""

import warnings

import pytest

import evencell
from evencell.config import paths, review
from evencell.config.profile import load_profile


@pytest.fixture
def profile(tmp_path):
    def load(text, cells=16, cell="a123-26650"):
        start = f'topology = "passive"\ncell = "{cell}"\ncells = {cells}\ncircuit.bleed_mohm = 33000\n'
        (tmp_path / "mine.toml").write_text(start + text)
        return load_profile(tmp_path / "mine.toml")

    return load


def doubts(profile):
    with warnings.catch_warnings(record=True, action="always") as caught:
        review.warn_of_doubts(profile)
    return "\n".join(str(warning.message) for warning in caught)


def test_no_built_in_profile_or_cell_is_doubtful(profile):
    assert not any(doubts(load_profile(name)) for name in paths.built_in("profile"))
    assert not any(doubts(profile("", cell=name)) for name in paths.built_in("cell"))


def test_the_limits_shown_are_those_in_force(profile):
    text = review.describe_limits(profile("limits.charge_max_ma = 4000\nsettings.full_mv = 3450"))
    for part in "4 A at most and 4 A advised", "50 A at most", "full at 3450", "sets charge_max_ma, full_mv":
        assert part in text


def test_scaled_currents_are_doubted_until_each_is_stated(profile):
    large = "capacity_ah = 280\n"
    assert "state charge_max_ma and discharge_max_ma" in doubts(profile(large))
    assert "state discharge_max_ma under" in doubts(profile(large + "limits.charge_max_mc = 500"))
    assert not doubts(profile(large + "limits.charge_max_mc = 500\nsettings.discharge_max_ma = 200000"))
    assert "0.0776 times" in doubts(profile("capacity_ah = 0.2"))


@pytest.mark.parametrize(
    ("cell", "limits", "named"),
    [
        (
            "a123-26650",
            "full_mv = 4200\novervoltage_mv = 4250",
            "full_mv = 4200, overvoltage_mv = 4250 do not",
        ),
        (
            "ncr18650pf",
            "full_mv = 3600\novervoltage_mv = 3650",
            "full_mv = 3600, overvoltage_mv = 3650 do not",
        ),
        ("ncr18650pf", "undervoltage_mv = 2000", "undervoltage_mv = 2000 does not"),
        ("a123-26650", "empty_mv = 3300", "empty_mv = 3300 does not"),
        ("a123-26650", "full_mv = 3450\nempty_mv = 3000\nundervoltage_mv = 2800", ""),
        ("ncr18650pf", "full_mv = 3950\nempty_mv = 3400\nundervoltage_mv = 3000", ""),
    ],
)
def test_another_chemistrys_voltages_are_doubted_and_a_gentle_window_is_not(profile, cell, limits, named):
    found = doubts(profile(f"[limits]\n{limits}", cell=cell))
    assert named in found and bool(found) == bool(named)


def test_a_monitor_that_a_low_pack_would_stop_gets_a_layout_that_ends_the_warning(profile):
    assert "monitor 2 has 3 cells, which give it 6 V" in doubts(profile("chip_cells = [5, 3]", cells=8))
    assert doubts(profile("chip_cells = [5, 3]", cells=8)).endswith("Set chip_cells = [4, 4]")
    assert not doubts(profile("chip_cells = [4, 4]", cells=8))
    assert "set undervoltage_mv to 2400 or more" in doubts(profile("", cells=7))
    assert "use 6 cells with chip_cells = [6]" in doubts(profile("", cells=7))
    assert not doubts(profile("[limits]\nundervoltage_mv = 2400\nempty_mv = 2500", cells=7))


def test_a_simulation_warns_too_and_shows_that_the_pack_cannot_be_charged():
    pack = {"profile": "passive-16s", "duration_s": 5, "pack": {"voltage_v": [2.35] * 3}}
    with pytest.warns(evencell.EvencellWarning, match="It needs 7.2 V"):
        result = evencell.simulate(pack | {"event": [{"at_s": 0, "current_a": 0.1}]})
    assert "monitor_lost" in result.summary["faults"] and not result.trace["current_a"].any()


def test_a_current_that_the_measured_capacity_allowed_is_brought_inside_the_rating(profile):
    with pytest.warns(UserWarning, match="charge_max_ma = 10310 is over the cell type's limit"):
        assert profile("settings.charge_max_ma = 10310").firmware_settings().charge_max_ma == 10_000
    with pytest.raises(evencell.InputError, match="outside 10 to 10000"):
        profile("settings.charge_max_ma = 11000")
