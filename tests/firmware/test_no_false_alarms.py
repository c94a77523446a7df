"""Ordinary use of a mismatched pack, seen through imperfect sensors, raises no fault that is not due."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import evencell
from evencell.config.loader import Firmware
from rig import scenario
from shared_data import shared

CAPACITY_MAH = {"pan": 2997, "lfp": 2578, "hg2": 2781, "leaf": 31000}


def mismatched(capacity_ah, offset_ma):
    return {
        "capacity_ah": [share * capacity_ah for share in (0.97, 0.85, 1.0, 0.93)],
        "resistance_pct": [100, 160, 90, 115],
        "link_mohm": [0, 0, 6 / capacity_ah, 0],
        "leak_ma": [0, 0, 0, capacity_ah / 3],
        "warmer_c": [0, 6, 2, 0],
        "cell_offset_mv": 4,
        "current_offset_ma": offset_ma,
        "tick_jitter_ms": 2,
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("profile", "cell", "log", "capacity_ah"),
    [
        ("half-bridge-4s", "ncr18650pf", "pan_25c_cycle1.csv", 6),
        ("passive-16s", "a123-26650", "lfp_25c_udds.csv", 6),
    ],
)
def test_a_measured_drive_cycle(profile, cell, log, capacity_ah):
    """The logs drive one cell beyond its datasheet, so the pack is larger."""
    events = [{"at_s": 5, "current_log": str(shared(f"cells/{log}"))}]
    keys = {"cell": cell, "capacity_ah": capacity_ah, "plant": mismatched(capacity_ah, -40), "event": events}
    result = evencell.simulate(scenario(profile, 7200, soc_pct=[85, 88, 84, 86], **keys))
    assert np.ptp(result.trace["current_a"]) > 20
    assert result.summary["faults"] == []


@pytest.mark.slow
def test_a_day_of_solar_cycling():
    """A house draws all day and a kettle now and then. Clouds pass over the panels, which fill the pack."""
    chance, events = np.random.default_rng(1), []
    for at_s in range(0, 86_400, 120):
        sun = max(math.sin(math.pi * (at_s / 3600 - 6) / 12), 0)
        amps = 32 * sun * chance.choice([1, 1, 1, 0.3]) - 2.5 - 40 * (chance.random() < 0.03)
        celsius = round(12 + 14 * sun)
        events.append({"at_s": at_s, "current_a": float(amps), "obeys_after_s": 3, "temperature_c": celsius})
    keys = {"capacity_ah": 100, "hardware": {"current_range_ma": 250_000}, "plant": mismatched(100, 400)}
    result = evencell.simulate(
        scenario("passive-16s", 86_400, soc_pct=[45, 42, 47, 44], event=events, **keys)
    )
    assert result.cells("soc").max() > 0.98
    assert result.summary["faults"] == []


@pytest.mark.parametrize(
    ("profile", "cell", "cell_v", "offset_ma"),
    [("half-bridge-4s", "ncr18650pf", 4.18, 30), ("passive-16s", "a123-26650", 3.55, -60)],
)
def test_a_plain_cc_cv_charger_that_ignores_the_allowed_current(profile, cell, cell_v, offset_ma):
    """It cannot see the cells, so the fullest of them may pass its limit. Nothing else is due."""
    events = [{"at_s": 5, "current_a": 2.5, "charge_v": 4 * cell_v}]
    keys = {"cell": cell, "capacity_ah": 3, "plant": mismatched(3, offset_ma), "event": events}
    result = evencell.simulate(scenario(profile, 2000, soc_pct=[70, 68, 71, 70], **keys))
    over = result.cells("v").max(axis=1) > result.summary["limits"]["overvoltage_mv"] / 1000 - 0.01
    faulty = result.trace["faults"] != ""
    assert set(result.summary["faults"]) <= {"overvoltage"}
    assert not faulty[: np.argmax(over) if over.any() else None].any()
    assert np.any(result.trace["current_a"] > result.trace["charge_limit_a"] + 0.5)
    assert result.cells("soc").max() > 0.95


def contradicted_s(log, sign):
    """The firmware's check on the sensor's sign, over a real cell's voltage and current."""
    time_s, amps, volts = np.loadtxt(log, delimiter=",", skiprows=1, usecols=(0, 1, 2), unpack=True)
    rows = np.searchsorted(time_s, np.arange(time_s[0], min(time_s[-1], time_s[0] + 20_000)))
    capacity_mah = CAPACITY_MAH[log.name.split("_")[0]]
    polarity = Firmware().load("bms.protection.polarity").Polarity(capacity_mah)
    pack = SimpleNamespace(cells=3, lowest_mv=0, highest_mv=0, stage_active=False)
    for second, (current_a, cell_v) in enumerate(zip(amps[rows].tolist(), volts[rows].tolist(), strict=True)):
        pack.total_mv = round(1000 * cell_v)
        polarity.look(pack, round(1000 * sign * current_a) + 20, capacity_mah // 45)
        if polarity.contradicted:
            return second
    return None


def test_measured_logs_contradict_only_a_reversed_sensor():
    logs = [log for log in shared("cells").rglob("*.csv") if log.name.split("_")[0] in CAPACITY_MAH]
    assert len(logs) > 60
    assert [log.name for log in logs if contradicted_s(log, 1) is not None] == []
    driven = [log for log in logs if any(kind in log.name for kind in ("_cycle", "_nn", "_mixed"))]
    assert [log.name for log in driven if contradicted_s(log, -1) is None] == []
