"""Random packs, faults, resets and typing, judged on the plant's side alone."""

import itertools

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from evencell import Bench
from evencell.sim.pack.cells import soc_at_rest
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
# The place of each one's switch, and the sign of its current.
WELDS = {"charge_switch_welded": (0, 1), "discharge_switch_welded": (1, -1)}
PASSING = ("open_tap", "monitor_silent", "monitor_reset", "thermistor_open", "power_cycle", "hang")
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
def packs(draw, levels=((1, 1), (50, 15), (70, 5), (96, 4), (99.5, 0.5)), most_cells=20):
    profile = draw(st.sampled_from(sorted(CELLS)))
    centre, width = draw(st.sampled_from(levels))
    cells = draw(CELLS[profile].filter(lambda count: count <= most_cells))
    capacity_ah = draw(st.sampled_from([1.1, 3, 20]))

    def each(low, high):
        return draw(st.lists(st.floats(low, high), min_size=cells, max_size=cells))

    flaws = {
        "seed": draw(st.integers(0, 99)),
        "ticks_start_ms": 2**30 - draw(st.integers(1, 40_000)),
        "tick_jitter_ms": draw(st.sampled_from([0, 2, 20])),
        "capacity_ah": each(0.7 * capacity_ah, 1.05 * capacity_ah),
        "resistance_pct": each(80, 200),
        "warmer_c": each(0, 8),
        "current_offset_ma": capacity_ah * draw(st.integers(-10, 10)),
    }
    return profile, {
        "soc_pct": each(centre - width, centre + width),
        "cell": draw(st.sampled_from(sorted(LIMITS_V))),
        "capacity_ah": capacity_ah,
        "board": draw(st.sampled_from(BOARDS)),
        "plant": flaws,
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


def examples(count):
    return settings(
        max_examples=count,
        deadline=None,
        derandomize=True,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


@pytest.mark.filterwarnings("ignore:.*mains_v does nothing")
@examples(120)
@given(packs(), st.lists(st.tuples(actions, st.integers(1, 50)), min_size=3, max_size=10))
def test_nothing_harms_the_pack(pack, script):
    profile, keys = pack
    low_v, high_v = LIMITS_V[keys["cell"]]
    with Bench(scenario(profile, **keys)) as bench:
        bench.run(4)
        plant = bench.plant
        blind_s = harmed_s = leaked_s = 0
        for (kind, value), steps in script:
            perform(bench, kind, value, keys["capacity_ah"])
            for _ in range(steps):
                writes = bench.chassis.flash_writes
                bench.run(STEP_S)
                plant.now()
                amps = [plant.current_a + stage_a for stage_a in plant.stage_a]
                leaking = any(
                    fault.kind in WELDS
                    and not bench.switches[WELDS[fault.kind][0]]
                    and plant.current_a * WELDS[fault.kind][1] > 0.2 * keys["capacity_ah"]
                    for fault in plant.faults
                )
                # Nothing can stop the current through a weld.
                harmed = not any(fault.kind in WELDS for fault in plant.faults) and any(
                    (v > high_v + 0.01 and a > 0.01) or (v < low_v - 0.01 and a < -0.01)
                    for v, a in zip(plant.volts, amps, strict=True)
                )
                blind = any(fault.kind in BLINDING for fault in plant.faults)
                # The loop stands still during a flash write, as docs/protection.md warns.
                stall_s = (bench.chassis.flash_writes - writes) * bench.mcu.FLASH_STALL_US / 1e6
                harmed_s = harmed_s + STEP_S - stall_s if harmed else min(harmed_s, 0)
                blind_s = blind_s + STEP_S - stall_s if blind and not bench.all_off else min(blind_s, 0)
                leaked_s = leaked_s + STEP_S - stall_s if leaking and not bench.all_off else min(leaked_s, 0)
                assert leaked_s <= 5, "something stayed on beside a welded switch"
                assert harmed_s <= 3.2, "a cell was driven past a limit"
                assert blind_s <= 3, "something stayed on without a valid scan"
        assert plant.violations == []
        assert bench.crashes == []


AT_AN_END = ((1, 1), (12, 5), (93, 3), (99.5, 0.5))
# With three cells, a monitor can lose its supply before they reach their limit; `build` warns of that.
small_packs = packs(AT_AN_END, most_cells=5).filter(lambda pack: len(pack[1]["soc_pct"]) > 3)


def never_chatters(pack, rate_c, celsius, fault):
    profile, keys = pack
    with Bench(scenario(profile, event=[{"at_s": 0, "temperature_c": celsius}], **keys)) as bench:
        if fault:
            bench.apply(Event(0, fault=Fault(fault, rate=0.6 * (fault == "spi_noise"))))
        bench.set(current_a=rate_c * keys["capacity_ah"])
        seen = []
        bench.always(lambda: seen.append(bench.switches) or True, 400, step_s=0.25)
        for closed in zip(*seen, strict=True):
            assert sum(before > now for before, now in itertools.pairwise(closed)) <= 8
        assert bench.failures == []


def can_be_brought_back(pack, low_v, abuse):
    """By a charger that obeys, and with nobody at the console."""
    profile, keys = pack
    with Bench(scenario(profile, **keys)) as bench:
        if low_v and max(keys["soc_pct"]) < 20:
            bench.set_cell(2, soc_at_rest(bench.scenario.profile.cell, low_v))
            bench.inject("power_cycle")
        for rate_c, celsius, fault, seconds in abuse:
            bench.set(current_a=rate_c * keys["capacity_ah"], temperature_c=celsius)
            bench.apply(Event(0, fault=Fault(fault, tap=1), for_s=2))
            bench.run(seconds)
        bench.set(current_a=0.5 * keys["capacity_ah"], obeys_after_s=2, temperature_c=20)
        bench.run(10)
        bench.run_until(
            lambda: bench.switches[1] and (bench.switches[0] or max(bench.socs) > 0.9), 2400, step_s=2
        )
        assert bench.failures == []


steady_use = (
    small_packs,
    st.sampled_from([-5, -3, -2, -1, -0.3, 0.3, 0.9, 1.3, 3]),
    st.sampled_from([-15, 2, 11, 25, 44]),
    st.sampled_from([None, None, None, "current_reversed", "spi_noise", *WELDS]),
)
hard_lives = (
    small_packs,
    st.sampled_from([None, 1.7, 2.2]),
    st.lists(
        st.tuples(
            st.floats(-3, 0.9), st.floats(-25, 50), st.sampled_from(PASSING), st.sampled_from([5, 40, 150])
        ),
        min_size=1,
        max_size=3,
    ),
)


@pytest.mark.parametrize("count", [4, pytest.param(30, marks=pytest.mark.slow)])
def test_no_switch_chatters(count):
    examples(count)(given(*steady_use)(never_chatters))()


@pytest.mark.parametrize("count", [4, pytest.param(30, marks=pytest.mark.slow)])
def test_a_pack_that_is_safe_to_charge_can_always_be_brought_back(count):
    examples(count)(given(*hard_lives)(can_be_brought_back))()
