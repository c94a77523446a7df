"""The Nucleo-F413ZH keeps its state in a journal in spare flash sectors."""

import pytest

from evencell.config import loader, paths
from rig import LEVEL, OPEN

F413 = "nucleo-f413zh"
SECTOR_BYTES, RATED_ERASES, YEAR_S = 128 * 1024, 10_000, 365 * 86400


def write(bench, mark):
    """Store a state that can be told from the others. Returns its error, or None if the power went first."""
    store, resets = bench.runtime.app.store, len(bench.resets)
    store.record("crash", mark)
    outcome = store.begin_saving_state()
    bench.run_until(lambda: outcome or len(bench.resets) > resets)
    return outcome[0] if len(bench.resets) == resets else None


def last_mark(bench):
    bench.inject("power_cycle")
    bench.run(4)
    return [detail for name, detail in bench.log if name == "crash"][-1]


def shrink_sectors(monkeypatch):
    """So that the journal comes round in a few writes."""
    source = (paths.FIRMWARE / "bms" / "ports" / "stm32_flash.py").read_text(encoding="utf-8")
    source = source.replace("sector * self.sector_bytes", f"sector * {SECTOR_BYTES}").replace(
        "128 * 1024", "2048"
    )
    init = loader.Firmware.__init__

    def smaller(firmware, *args, **options):
        init(firmware, *args, **options)
        firmware.add({"bms.ports.stm32_flash": (source, "stm32_flash.py")})

    monkeypatch.setattr(loader.Firmware, "__init__", smaller)


def test_the_soc_of_a_flat_curve_outlasts_a_power_cut(make_bench):
    bench = make_bench("passive-16s", soc_pct=[99.9] * 3, board=F413)
    bench.run(5)
    bench.set(current_a=-10, for_s=200)
    bench.run(270)
    bench.inject("power_cycle")
    bench.run(8)
    assert bench.ask("status")["soc"] / 100 == pytest.approx(100 * bench.socs[0], abs=1)
    assert 100 * bench.socs[0] < 80 and not bench.chassis.files


def test_a_power_cut_at_any_byte_leaves_the_old_state_or_the_new_as_the_journal_goes_round(
    make_bench, monkeypatch
):
    shrink_sectors(monkeypatch)
    bench = make_bench(voltage_v=LEVEL, board=F413)
    write(bench, "0")
    kept = "0"
    for turn, cut in enumerate([0, 1, 2, 3, 4, 5, 40, 41, 100, 5000] * 3, 1):
        bench.chassis.cut_power_after_bytes = cut
        is_whole = write(bench, str(turn)) == ""
        bench.chassis.cut_power_after_bytes = None
        kept = str(turn) if is_whole else kept
        assert (is_whole, last_mark(bench)) == (cut == 5000, kept)
    assert bench.chassis.spare_flash.erases > 8


def test_a_power_cut_during_an_erase_loses_nothing_that_was_stored(make_bench, monkeypatch):
    shrink_sectors(monkeypatch)
    bench = make_bench(voltage_v=LEVEL, board=F413)
    for turn in range(20):
        write(bench, f"{turn:064}")
    erases = bench.chassis.spare_flash.erases
    bench.runtime.app.store.begin_saving_state()
    bench.run(0.7)  # each entry now needs a sector, whose erase takes a second
    assert bench.chassis.spare_flash.erases == erases
    assert int(last_mark(bench)) == 19


def test_a_latch_never_waits_for_the_erase_of_its_own_sector(make_bench, monkeypatch):
    shrink_sectors(monkeypatch)
    bench = make_bench(voltage_v=LEVEL, board=F413)
    for turn in range(20):
        write(bench, f"{turn:064}")
    bench.inject("short_circuit", for_s=0.15)
    bench.run(0.4)  # each entry now needs a sector, whose erase takes a second
    bench.inject("power_cycle")
    bench.run(4)
    assert bench.faults == ["short_circuit"]


def test_worn_flash_is_logged_and_the_last_good_state_is_never_erased(make_bench):
    bench = make_bench(voltage_v=LEVEL, board=F413)
    bench.inject("short_circuit", for_s=0.2)
    bench.run(3)
    bench.chassis.flash_full = True
    assert {write(bench, "lost") for _ in range(6)} == {"cannot write to flash: the journal's flash is worn"}
    bench.inject("power_cycle")
    bench.run(3)
    assert (bench.faults, bench.switches) == (["short_circuit"], OPEN)


def test_a_state_that_never_stops_changing_takes_twenty_years_to_wear_the_flash_out(make_bench):
    bench = make_bench(voltage_v=LEVEL, board=F413)
    store, flash = bench.runtime.app.store, bench.chassis.spare_flash
    each_second = store.each_second

    def a_hundred_seconds():
        for _ in range(100):
            store.record("crash", "x" * 64)
            each_second()

    def written():
        return len(flash.data.rstrip(b"\xff"))

    store.each_second = a_hundred_seconds
    bench.run(20)  # for the first burst
    before = written()
    bench.run(60)
    years = 4 * SECTOR_BYTES * RATED_ERASES / ((written() - before) / (60 * 100)) / YEAR_S
    assert 20 < years < 30
