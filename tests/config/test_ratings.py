"""The charger's parts are checked against a step of the mains, and against their own clamps."""

import warnings

import pytest

import evencell
from evencell.api.run import mains_of
from evencell.config import review
from rig import scenario

STEP = [{"at_s": 0, "mains_v": 100}, {"at_s": 6, "mains_v": 230}]


def charger(events=(), cells=5, **circuit):
    return scenario("charger-5s", 7, soc_pct=[70] * cells, event=list(events), circuit=circuit)


def warned(pack):
    """As `sim` warns of a scenario with events, and as `build` does otherwise."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        review.warn_of_circuit(pack.profile, "mine", mains_of(pack) if pack.events else None)
    return "\n".join(str(warning.message) for warning in caught)


def test_a_step_to_230_v_is_foretold_with_the_parts_that_then_survive_it():
    # 325.3 V / 11 + 5 * 4.25 V = 50.8 V, and (40 V - 21.25 V) * 11 = 206 V.
    with pytest.warns(evencell.EvencellWarning) as caught:
        assert evencell.simulate(charger(STEP)).summary["violations"]
    said = "\n".join(str(warning.message) for warning in caught)
    for part in "from 100 to 230 V", "blocks 50.8 V", "cut-out", "reaches 206 V", "rated for 51 V":
        assert part in said
    with warnings.catch_warnings(action="error"):
        assert not evencell.simulate(charger(STEP, switch_v=51)).summary["violations"]


def test_build_allows_for_any_mains_and_names_a_clamp_that_protects_nothing(command, tmp_path):
    command("init profile mine.toml --from charger-5s")
    profile = tmp_path / "mine.toml"
    profile.write_text(profile.read_text().replace("clamp_v = 33", "clamp_v = 120"))
    said = command("build --board pico --profile mine.toml")
    assert "from 85 to 253 V" in said and "clamp_v = 120 does not protect" in said


@pytest.mark.parametrize(
    ("pack", "words"),
    [
        ({"cells": 3}, "blocks 45.3 V"),  # 357.8 V / 11 + 12.75 V
        ({"cells": 3, "turns": 14}, ""),  # 38.3 V
        ({"cells": 9}, "or switches rated for 71 V"),  # which would let it charge all nine
        ({"cells": 9, "switch_v": 80, "clamp_v": 45}, ""),
        ({"switch_v": 60, "clamp_v": 30}, "reaches 330 V, or clamps of 33 V or more"),  # 357.8 V / 11
        ({"switch_v": 60, "clamp_v": 58}, "clamps of at most 57 V"),  # ngspice: up to 2.1 V over the clamp
        ({"switch_v": 60, "clamp_v": 57}, ""),
    ],
)
def test_only_parts_that_fall_short_are_warned_of(pack, words):
    said = warned(charger(**pack))
    assert words in said and bool(said) == bool(words)


@pytest.mark.parametrize(
    ("volts", "then", "harmful"),
    [
        (100, [{"mains_v": 120}], False),
        (100, [{"mains_v": 160, "for_s": 0.01}], True),
        (230, [{"mains_v": 100}], False),
        (230, [{"mains_v": 100, "for_s": 3}], False),  # the firmware remembers the crest through a sag
        (100, [{"mains_v": 0}, {"at_s": 8, "mains_v": 230}], False),
        (100, [{"mains_v": 0}, {"at_s": 5.02, "mains_v": 230}], True),  # a transfer switch
        (100, [{"mains_v": 0, "for_s": 1}, {"at_s": 20, "mains_v": 230}], True),
    ],
)
def test_a_scenario_is_warned_only_of_a_rise_that_meets_too_long_a_window(volts, then, harmful):
    events = [{"at_s": 0, "mains_v": volts}, *({"at_s": 5} | event for event in then)]
    assert ("the mains steps" in warned(charger(events))) == harmful
