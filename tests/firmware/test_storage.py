import json
import zlib

import pytest

from rig import LEVEL, PORTS

# Format 1, as docs/storage.md gives it. Every later release must read these.
SETTINGS_1 = (
    b'{"format":1,"sequence":7,"cell":"ncr18650pf","settings":{"full_mv":4100,"flyback.pass_limit_s":30}}'
)
STATE_1 = (
    b'{"format":1,"sequence":9,"boot":4,"log":[[3,120,"open_tap","tap 2"]],'
    b'"latched":{"no_effect":"cell 1 does not fall"},'
    b'"pack":["a123-26650",3,2500],"soc":[135987300,135987300,135987300]}'
)


def sealed(body):
    return b"%08x %s" % (zlib.crc32(body), body)


def restart(bench, files=None):
    bench.inject("power_cycle")
    bench.run(0.5)
    if files is not None:
        bench.chassis.files, bench.chassis.backup = dict(files), bytearray(4096)
    bench.run(2)
    return bench


def value(bench, key):
    return bench.ask(f"get {key}")["settings"][key]


@pytest.mark.parametrize("board", PORTS)
def test_only_saved_settings_come_back(make_bench, board):
    bench = make_bench(board=board)
    bench.run_until(lambda: bench.switching)  # the plant complains of any gate that is on during a write
    bench.console("set full_mv 4100")
    assert bench.ask("status")["unsaved"]
    bench.console("save")
    bench.console("set dead_time_ns 500")
    assert bench.log == [("reset", "power_on")]  # the stall is neither an overrun nor a watchdog bite
    restart(bench)
    assert (value(bench, "full_mv"), value(bench, "dead_time_ns")) == (4100, 200)


def test_format_1_is_read_whole(make_bench):
    bench = restart(make_bench(voltage_v=LEVEL), {"settings.b": sealed(SETTINGS_1)})
    assert value(bench, "full_mv") == 4100
    bench = restart(make_bench("flyback-3s"), {"settings.b": sealed(SETTINGS_1)})
    assert value(bench, "pass_limit_s") == 30
    bench = restart(
        make_bench("passive-16s", soc_pct=[83] * 3, capacity_ah=2.5), {"state.a": sealed(STATE_1)}
    )
    assert bench.ask("cells")["soc"] == pytest.approx([8300] * 3, abs=50)
    assert bench.console("faults").split("\n")[:3] == [
        "active: no_effect: cell 1 does not fall (latched)",
        "boot 3 at 120 s: open_tap: tap 2",
        "boot 5 at 0 s: reset: power_on",
    ]


def test_settings_survive_a_reflash_to_another_circuit_and_back(make_bench):
    bench = restart(make_bench(voltage_v=LEVEL), {"settings.a": sealed(SETTINGS_1)})
    bench.console("set frequency_hz 8000 balance_stop_mv 8")
    bench.console("save")
    other = restart(make_bench("hierarchical-8s", voltage_v=LEVEL), bench.chassis.files)
    assert (value(other, "full_mv"), value(other, "frequency_hz")) == (4100, 200_000)
    assert other.switches == (1, 1)
    other.console("save")
    back = restart(make_bench(voltage_v=LEVEL), other.chassis.files)
    assert value(back, "frequency_hz") == 8000


def test_12_power_cut_after_each_byte_of_a_save_leaves_old_or_new_settings(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    old, seen = 4200, set()
    for cut in range(260):  # from a blank board on, each save starting from what the last cut left
        new = 4000 + cut % 150 + (old == 4000 + cut % 150)
        bench.console(f"set full_mv {new} empty_mv {new - 1000}")
        bench.chassis.cut_power_after_bytes = cut
        bench.type("save\r")
        bench.run(0.9)
        bench.chassis.cut_power_after_bytes = None
        settings = bench.runtime.app.settings
        assert (settings.full_mv, settings.empty_mv) in [
            (old, old - 1000 if old < 4200 else 2700),
            (new, new - 1000),
        ]
        assert not bench.runtime.app.store.problem
        seen.add(settings.full_mv == new)
        old = settings.full_mv
    assert seen == {False, True}
    assert len(bench.resets) > 200


def test_12_one_damaged_copy_loses_nothing(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    for full_mv in 4150, 4100:
        bench.console(f"set full_mv {full_mv}")
        bench.console("save")
    files = dict(bench.chassis.files)
    for name in "settings.a", "settings.b":
        assert (
            value(restart(bench, {**files, name: files[name].replace(b"4100", b"4190")}), "full_mv") == 4100
        )


@pytest.mark.parametrize(
    ("copy", "why"),
    [
        (b"\xff" * 80, "both saved copies are damaged"),
        (b"", "both saved copies are damaged"),
        (sealed(SETTINGS_1.replace(b'"format":1', b'"format":2')), "both saved copies are damaged"),
        (sealed(SETTINGS_1.replace(b"ncr18650pf", b"a123-26650")), "saved for cell type a123-26650"),
    ],
)
def test_12_without_valid_settings_outputs_stay_off_until_the_user_saves(make_bench, copy, why):
    bench = restart(make_bench(), {"settings.a": copy, "settings.b": copy})
    bench.console("clear")
    bench.always(lambda: bench.all_off, 20, step_s=0.5)
    assert f"active: settings: {why}" in bench.console("faults")
    assert bench.chassis.files["settings.a"] == copy
    bench.console("save")
    assert restart(bench).switches == (1, 1)


def released_files(**settings):
    """Both copies, as the first release wrote them."""
    body = json.dumps({"cell": "ncr18650pf", "settings": settings, "format": 1, "sequence": 3}).encode()
    return dict.fromkeys(("settings.a", "settings.b"), sealed(body))


def corrections(bench):
    return [detail for name, detail in bench.log if name == "corrected"]


@pytest.mark.parametrize("board", PORTS)
def test_currents_saved_before_the_limits_were_corrected_come_inside_them_and_are_logged_once(
    make_bench, board
):
    files = released_files(charge_max_ma=2997, discharge_max_ma=10189, full_mv=4100)
    bench = restart(make_bench(voltage_v=LEVEL, board=board), files)
    bench.chassis.has_backup_battery = False
    for _ in range(3):
        bench.run(4)
        assert (bench.switches, bench.faults) == ((1, 1), [])
        assert [value(bench, key) for key in ("charge_max_ma", "full_mv")] == [2900, 4100]
        assert corrections(bench) == [
            "charge_max_ma from 2997 to 2900",
            "discharge_max_ma from 10189 to 9999",
        ]
        restart(bench)
    bench.ask("clear")
    assert corrections(restart(bench)) == []
    assert bench.chassis.files["settings.a"] == files["settings.a"]
    bench.ask("save")
    saved = json.loads(bench.chassis.files["settings.a"][9:])["settings"]
    assert saved == {"charge_max_ma": 2900, "discharge_max_ma": 9999, "full_mv": 4100}


@pytest.mark.parametrize(
    ("saved", "expected"),
    [
        # The cell type allows 2500 to 4250 mV, is empty at 2700 and full at 4200, and charges at 0 to 45 C.
        ({"overvoltage_mv": 4350, "full_mv": 4300}, {"overvoltage_mv": 4250, "full_mv": 4200}),
        ({"overvoltage_mv": 4150}, {"overvoltage_mv": 4150, "full_mv": 4120}),
        ({"undervoltage_mv": 2900, "empty_mv": 2600}, {"undervoltage_mv": 2900, "empty_mv": 2950}),
        ({"deep_discharge_mv": 2800}, {"deep_discharge_mv": 2800, "undervoltage_mv": 2850, "empty_mv": 2900}),
        ({"charge_min_c": 40, "charge_max_c": 60}, {"charge_min_c": 35, "charge_max_c": 45}),
        ({"charge_min_c": -20, "charge_max_c": 5}, {"charge_min_c": 0, "charge_max_c": 10}),
        ({"half-bridge.dead_time_ns": 10**6, "precharge_ms": 1}, {"precharge_ms": 200}),
    ],
)
def test_corrected_settings_keep_their_order_and_give_way_only_where_no_room_is_left(
    make_bench, saved, expected
):
    bench = restart(make_bench(voltage_v=LEVEL), released_files(**saved))
    assert {key: value(bench, key) for key in expected} == expected
    changed = {key for key in expected if expected[key] != saved.get(key)}
    assert changed <= {correction.split()[0] for correction in corrections(bench)}
    assert "settings" not in bench.faults
    bench.ask("set balance_auto 0")


def test_the_log_is_bounded_survives_a_reset_and_can_be_cleared(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    for i in range(20):
        bench.inject("open_tap", for_s=0.2, tap=1 + i % 3)
        bench.run(6)
    bench.run(60)
    log = restart(bench).log
    assert len(log) == 16
    assert log[-2:] == [("open_tap", "tap 2"), ("reset", "power_on")]
    bench.console("clear")
    assert restart(bench).log == [("reset", "power_on")]


@pytest.mark.parametrize(("board", "most"), [("pico", 4 + 360 // 60), ("pybv11", 1)])
def test_a_flapping_fault_cannot_wear_out_the_flash(make_bench, board, most):
    bench = make_bench(voltage_v=LEVEL, board=board)
    for _ in range(60):
        bench.inject("open_tap", for_s=0.2, tap=1)
        bench.run(6)
    assert 1 <= bench.chassis.flash_writes <= most


def test_a_reset_loop_does_not_wear_out_stm32s_flash(make_bench):
    bench = make_bench(voltage_v=LEVEL, board="pybv11")
    for _ in range(20):
        bench.inject("hang")
        bench.run(5)
    assert bench.chassis.flash_writes == 0
    assert bench.log[-1] == ("reset", "watchdog")


def test_a_resting_pack_writes_nothing_more(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    bench.run(300)
    assert bench.chassis.flash_writes == 1
    assert json.loads(bench.chassis.files["state.a"][9:])["pack"] == ["ncr18650pf", 4, 2997]


def test_a_full_filesystem_is_reported_and_protection_goes_on(make_bench):
    bench = make_bench(voltage_v=LEVEL)
    bench.chassis.flash_full = True
    assert bench.console("save").startswith("error: cannot write to flash")
    bench.inject("short_circuit")
    bench.run(200)
    assert bench.all_off
    assert [name for name, _ in bench.log] == ["reset", "storage", "short_circuit"]
    bench.console("reset")
    bench.run_until(lambda: bench.resets)


def test_saving_the_same_settings_again_writes_nothing(make_bench):
    bench = make_bench(voltage_v=LEVEL, board="pybv11")
    for _ in range(5):
        bench.console("set full_mv 4100")
        bench.console("save")
    assert bench.chassis.flash_writes == 2


def test_save_does_not_stall_the_loop_while_a_fault_is_about_to_trip(make_bench):
    bench = make_bench(voltage_v=LEVEL, board="pybv11")
    bench.set(current_a=-12)
    bench.run(0.2)
    assert bench.console("save") == "error: a fault is about to trip; try again"
