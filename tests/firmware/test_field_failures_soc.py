"""Field failures 29 to 32: ways in which a pack's SOC has misled its owner, each on the whole firmware."""

import numpy as np
import pytest


def pack_of(bench):
    return bench.runtime.app.pack


def errors(bench):
    """Each cell's, in points."""
    return np.array(pack_of(bench).soc) / 100 - 100 * np.array(bench.socs)


def assert_honest(bench):
    assert np.all(np.abs(errors(bench)) <= 2 * np.array(pack_of(bench).soc_sigma) / 100)


def pack_soc_until_a_switch_opens(bench, current_a):
    bench.run_until(lambda: bench.switches == (1, 1))
    bench.set(current_a=current_a)
    bench.run(1)
    shown = []
    while bench.switches == (1, 1):
        shown.append(pack_of(bench).pack_soc)
        bench.run(1)
    bench.set(current_a=0)
    return np.array([*shown, pack_of(bench).pack_soc])


def test_29_lfp_that_is_charged_to_a_lower_setting_is_full_there(make_bench):
    bench = make_bench(
        "passive-16s",
        soc_pct=[93] * 3,
        capacity_ah=100,
        hardware={"current_range_ma": 250_000},
        settings={"full_mv": 3450},
    )
    for current_a, seconds in (0, 20), (20, 900), (5, 780), (1, 400), (0, 100):
        bench.set(current_a=current_a)
        bench.run(seconds)
    assert pack_of(bench).pack_soc == 10_000
    assert np.abs(errors(bench)).max() < 1


def test_29_cells_kept_at_a_lower_voltage_are_full_for_the_pack_but_keep_their_own_soc(make_bench):
    bench = make_bench("passive-16s", cell="ncr18650pf", voltage_v=[4.0] * 3, settings={"full_mv": 4000})
    bench.run(90)
    assert pack_of(bench).pack_soc == 10_000
    assert max(bench.socs) < 0.86
    assert np.abs(errors(bench)).max() < 1


@pytest.mark.parametrize("rest_s", [10, 40, 120])
def test_30_a_reset_after_a_heavy_load_keeps_the_soc_of_lfp(make_bench, rest_s):
    bench = make_bench("passive-16s", soc_pct=[99.8] * 3, capacity_ah=2.5)
    for current_a, seconds in (0, 15), (-12.5, 288), (0, rest_s):
        bench.set(current_a=current_a)
        bench.run(seconds)
    bench.inject("power_cycle")
    bench.run(5)
    assert bench.socs[0] == pytest.approx(0.6, abs=0.01)
    bench.always(lambda: np.abs(errors(bench)).max() < 3, 140, step_s=1)


def test_31_a_new_lfp_pack_rises_to_full_with_its_leading_cell(make_bench):
    bench = make_bench(
        "passive-16s", soc_pct=[93, 96, 93, 91], capacity_ah=280, hardware={"current_range_ma": 500_000}
    )
    bench.run(10)
    shown = pack_soc_until_a_switch_opens(bench, 60)
    assert np.diff(shown).min() >= 0
    bench.run(60)
    assert pack_of(bench).pack_soc == 10_000
    assert np.abs(errors(bench)).max() < 6
    assert_honest(bench)


@pytest.mark.parametrize("cell", ["ncr18650pf", "a123-26650"])
def test_32_an_aged_pack_reads_empty_at_its_cut_off_and_has_learned_its_capacity(make_bench, cell):
    bench = make_bench(
        "passive-16s", cell=cell, soc_pct=[99.7] * 3, capacity_ah=3, plant={"capacity_ah": 2.25}
    )
    bench.run(10)
    shown = pack_soc_until_a_switch_opens(bench, -3)
    assert np.diff(shown).max() <= 0
    assert shown[-1] == 0
    bench.run(60)
    assert pack_of(bench).pack_soc == 0
    assert np.abs(errors(bench)).max() < 2
    assert_honest(bench)
    assert list(pack_of(bench).capacity_bp) == pytest.approx([7500] * 3, rel=0.05)
    assert "model_misfit" not in pack_of(bench).warnings
