"""Random packs, faults, resets and typing, judged on the plant's side alone."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from evencell import Bench
from evencell.sim.scenario import FAULTS, Event, Fault
from rig import BOARDS, scenario

CELLS = {
    "half-bridge-4s": st.integers(3, 12),
    "hierarchical-8s": st.sampled_from([4, 8, 12]),
    "flyback-3s": st.integers(3, 12),
    "passive-16s": st.integers(3, 20),
    "charger-5s": st.sampled_from([3, 5]),
}
LIMITS_V = {"ncr18650pf": (2.5, 4.25), "a123-26650": (2.0, 3.65)}
BLINDING = ("open_tap", "monitor_silent", "monitor_zeros", "monitor_frozen")
STEP_S = 0.1
WORDS = [
    *("set", "get", "save", "clear", "reset", "balance", "charge", "stream", "status", "cells", "faults"),
    *("calibrate", "json", "auto", "off", "on", "0", "-1", "99999"),
]
KEYS = [
    "frequency_hz",
    "dead_time_ns",
    "overvoltage_mv",
    "undervoltage_mv",
    "thermistors",
    "peak_limit_ma",
    "on_limit_us",
]

typing = st.one_of(
    st.binary(max_size=60),
    st.lists(st.sampled_from(WORDS), max_size=3).map(lambda words: " ".join(words).encode() + b"\r"),
    st.builds("set {} {}\r".format, st.sampled_from(KEYS), st.integers(0, 300) | st.integers(0, 30000)).map(
        str.encode
    ),
    st.sampled_from([b"save\r", b"clear\r", b"reset\r", b"\r\x03", b"\x04"]),
)
actions = st.one_of(
    st.tuples(st.just("type"), typing),
    st.tuples(st.just("current"), st.floats(-5, 1.5)),
    st.tuples(st.just("temperature_c"), st.floats(-30, 75)),
    st.tuples(st.just("mains_v"), st.sampled_from([0, 60, 100, 230])),
    st.tuples(st.just("fault"), st.tuples(st.sampled_from(FAULTS), st.integers(0, 20), st.floats(0.05, 6))),
)


@st.composite
def packs(draw):
    profile = draw(st.sampled_from(sorted(CELLS)))
    centre, width = draw(st.sampled_from([(1, 1), (50, 15), (70, 5), (96, 4), (99.5, 0.5)]))
    cells = draw(CELLS[profile])
    return profile, {
        "soc_pct": draw(st.lists(st.floats(centre - width, centre + width), min_size=cells, max_size=cells)),
        "cell": draw(st.sampled_from(sorted(LIMITS_V))),
        "capacity_ah": draw(st.sampled_from([1.1, 3, 20])),
        "board": draw(st.sampled_from(BOARDS)),
        "plant": {"seed": draw(st.integers(0, 99)), "ticks_start_ms": 2**30 - draw(st.integers(1, 40_000))},
    }


def perform(bench, kind, value, capacity_ah):
    if kind == "type":
        bench.type(value)
    elif kind == "current":
        bench.set(current_a=value * capacity_ah)
    elif kind == "fault":
        name, number, seconds = value
        fault = Fault(
            name, tap=number % (len(bench.plant.cells) + 1), rate=number / 20 * (name == "spi_noise")
        )
        bench.apply(Event(0, fault=fault, for_s=seconds))
    else:
        bench.set(**{kind: value})


@pytest.mark.filterwarnings("ignore:.*mains_v does nothing")
@settings(
    max_examples=120, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
@given(packs(), st.lists(st.tuples(actions, st.integers(1, 50)), min_size=3, max_size=10))
def test_nothing_harms_the_pack(pack, script):
    profile, keys = pack
    low_v, high_v = LIMITS_V[keys["cell"]]
    with Bench(scenario(profile, **keys)) as bench:
        bench.run(4)
        plant = bench.plant
        blind_s = harmed_s = 0
        for (kind, value), steps in script:
            perform(bench, kind, value, keys["capacity_ah"])
            for _ in range(steps):
                writes = bench.chassis.flash_writes
                bench.run(STEP_S)
                plant.now()
                amps = [plant.current_a + stage_a for stage_a in plant.stage_a]
                harmed = any(
                    (v > high_v + 0.01 and a > 0.01) or (v < low_v - 0.01 and a < -0.01)
                    for v, a in zip(plant.volts, amps, strict=True)
                )
                blind = any(fault.kind in BLINDING for fault in plant.faults)
                # The loop stands still during a flash write, as docs/protection.md warns.
                stall_s = (bench.chassis.flash_writes - writes) * bench.mcu.FLASH_STALL_US / 1e6
                harmed_s = harmed_s + STEP_S - stall_s if harmed else min(harmed_s, 0)
                blind_s = blind_s + STEP_S - stall_s if blind and not bench.all_off else min(blind_s, 0)
                assert harmed_s <= 3.2, "a cell was driven past a limit"
                assert blind_s <= 3, "something stayed on without a valid scan"
        assert plant.violations == []
        assert bench.crashes == []
