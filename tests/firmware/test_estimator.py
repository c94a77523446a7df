"""The estimator against the plant's cells, through sensors with offsets and noise."""

import pytest

from estimator_rig import Rig

NCA, LFP = "ncr18650pf", "a123-26650"


def spread(values):
    return max(values) - min(values)


def assert_honest(rig):
    assert all(abs(error) <= 2 * sigma for error, sigma in zip(rig.errors, rig.sigma, strict=True))


def lfp_at_83_percent():
    rig = Rig(LFP, 10, [1.0, 1.0])
    rig.run(60)
    rig.run(612, -10)
    return rig


def test_nothing_is_ready_before_a_usable_scan():
    rig = Rig(NCA, 3, [0.5] * 3)
    rig.run(30, fresh=False)
    assert not rig.pack.soc_ready
    assert rig.estimator.saved() == []
    rig.run(0.2, tick_s=0.1)
    assert rig.pack.soc_ready
    assert rig.soc == pytest.approx([50] * 3, abs=1)


def test_waking_under_load_finds_the_soc():
    rig = Rig(NCA, 3, [0.9], resistances=[1.1])
    rig.run(900, -3)
    rig.reset()
    rig.run(600, -3)
    assert abs(rig.errors[0]) < 2
    assert_honest(rig)


@pytest.mark.parametrize(
    ("capacity_ah", "current_a"), [(0.1, -0.1), (1000, -1000), (1000, 1000), (100, -0.02)]
)
def test_any_current_is_counted_without_voltages(capacity_ah, current_a):
    rig = Rig(LFP, capacity_ah, [0.55])
    rig.run(1)
    before = rig.errors[0]
    if abs(current_a) < capacity_ah / 100:
        rig.run(86400, current_a, tick_s=10, fresh=False)
        assert rig.truth[0] == pytest.approx(54.52)
    else:
        rig.run(900, current_a, tick_s=0.1, fresh=False)
        rig.run(20, fresh=False)
    assert rig.errors[0] == pytest.approx(before, abs=0.015)


def test_balancing_current_is_counted_for_its_own_cell_and_its_readings_are_not_used():
    rig = Rig(NCA, 5, [0.6] * 3)
    rig.run(5, tick_s=0.1)
    before = rig.errors
    rig.offsets_mv = [-120, 60, 60]  # the drop in the sense leads
    rig.run(300, stage_a=[-3, 1, 1])
    rig.run(20, fresh=False)
    assert rig.truth == pytest.approx([55, 61.67, 61.67], abs=0.01)
    assert rig.errors == pytest.approx(before, abs=0.05)


@pytest.mark.parametrize("pause_every_s", [3, 20])
def test_short_pauses_reach_every_cell_of_a_large_pack(pause_every_s):
    rig = Rig(NCA, 5, [0.5] * 192)
    rig.run(15, tick_s=0.1)
    pack = rig.pack
    for i in range(192):
        pack.cell_mv[i] += 40
    before = rig.soc
    for tick in range(1400):
        pack.quiet = tick % (10 * pause_every_s) == 0
        rig.estimator.update(pack, 100)
    assert all(now > then + 0.5 for now, then in zip(rig.soc, before, strict=True))


@pytest.mark.parametrize("resistances", [[1.05, 1, 0.95], [0.95, 1, 1.05]])
@pytest.mark.parametrize(
    ("capacity_ah", "socs", "current_a", "seconds"),
    [(10, [0.72, 0.73, 0.75], 3.35, 1200), (5, [0.10, 0.12, 0.15], 10, 800)],
)
def test_differences_between_cells_are_known_better_than_their_soc(
    capacity_ah, socs, current_a, seconds, resistances
):
    rig = Rig(NCA, capacity_ah, socs, resistances=resistances, offsets_mv=[1, -1, 0])
    rig.run(3, tick_s=0.1)
    rig.run(seconds, current_a)
    assert spread(rig.errors) < min(0.4, 2.5 * rig.pack.soc_difference_sigma / 100)
    assert rig.pack.soc_difference_sigma < 25


def test_a_balanced_lfp_pack_shows_no_difference_beyond_its_uncertainty():
    rig = Rig(LFP, 10, [1.0] * 4, [1.025, 0.975, 1, 1], [0.7, 1.3, 1, 1.2], [5, -5, 0, -5])
    rig.offset_ma = 30
    rig.run(60)
    for current_a in [-5] * 7 + ([5] * 5 + [-5] * 5) * 3:
        rig.run(720, current_a, tick_s=8)
        assert spread(rig.soc) < rig.pack.soc_difference_sigma / 100


def partial_cycles(name):
    """Three days between 50 and 67 % with a sensor offset that, counted, would add 58 points."""
    rig = Rig(name, 2.5, [1.0])
    rig.offset_ma = 20
    rig.run(60)
    at_full = rig.sigma[0]
    rig.run(2400, -1.25, tick_s=10)
    for _ in range(6):
        for current_a in (-1.25, 1.25):
            rig.run(1200, current_a, tick_s=10)
            rig.run(20400, tick_s=60)
            assert_honest(rig)
    return rig, at_full


def test_rests_correct_the_drift_from_a_sensor_offset():
    rig, _ = partial_cycles(NCA)
    assert abs(rig.errors[0]) < 0.5


def test_lfp_grows_uncertain_on_its_plateau_and_is_corrected_at_full():
    rig, sigma_at_full = partial_cycles(LFP)
    assert rig.sigma[0] > 3 * sigma_at_full
    cell, current_a = rig.cells[0], 1.25
    while current_a > 0.1:
        current_a = min(1.25, (3.6 - cell.emf_v) / cell.r0_ohm)
        rig.run(0.25, current_a, tick_s=0.25)
    assert abs(rig.errors[0]) < 0.5
    assert rig.sigma[0] < 0.5


@pytest.mark.parametrize(("name", "full_mv"), [(NCA, 4200), (LFP, 3600)])
def test_full_is_reached_after_a_dwell_never_passed_and_left_on_discharge(name, full_mv):
    rig = Rig(name, 100, [0.9])
    rig.reset([9000 * 16384 + 50])
    rig.run(60)
    pack = rig.pack
    pack.cell_mv[0] = full_mv
    seen = []
    for second in range(600):
        pack.current_ma = 300 if second // 7 % 2 else -500
        rig.estimator.update(pack, 1000)
        seen.append(pack.soc[0])
    assert seen[5] < 9950
    assert max(seen) == 10000
    assert min(seen[35:]) >= 9999
    rig.cells[0].soc = 1.0
    rig.run(180, -20)
    assert rig.soc[0] == pytest.approx(99, abs=0.2)


@pytest.mark.parametrize("rest_s", [1, 3600])
def test_lfp_soc_returns_after_a_reset(rest_s):
    rig = lfp_at_83_percent()
    saved, saved_sigma = rig.estimator.saved(), max(rig.sigma)
    rig.run(rest_s)
    rig.reset(saved)
    assert rig.estimator.saved() == saved  # an early save loses nothing
    rig.run(60)
    assert rig.soc == pytest.approx([83, 83], abs=0.3)
    assert max(rig.sigma) < saved_sigma + 0.3 < 3


@pytest.mark.parametrize(("other_soc", "seconds"), [(0.15, 2), (0.5, 15), (1.0, 2)])
def test_a_saved_soc_that_the_voltage_rules_out_is_dropped(other_soc, seconds):
    rig = Rig(LFP, 10, [other_soc, 0.83])
    rig.reset(lfp_at_83_percent().estimator.saved())
    rig.run(seconds)
    assert rig.soc == [pytest.approx(100 * other_soc, abs=6), pytest.approx(83, abs=0.3)]
    assert_honest(rig)


def test_the_stored_format_is_soc_and_sigma_in_one_integer():
    rig = Rig(LFP, 10, [0.83])
    rig.reset([8300 * 16384 + 150])
    rig.run(1)
    assert rig.soc == [83]
    assert rig.estimator.saved() == [8300 * 16384 + rig.pack.soc_sigma[0]]


@pytest.mark.parametrize("saved", [[], [1, 2], [-1], [10001 * 16384], ["83"], [None]])
def test_saved_values_that_do_not_fit_are_ignored(saved):
    rig = Rig(LFP, 10, [0.55])
    rig.reset(saved)
    rig.run(1)
    assert rig.sigma[0] > 20


def test_a_stage_that_is_asked_for_but_never_starts_does_not_hold_up_the_estimates():
    rig = Rig(NCA, 3, [0.8] * 8)
    rig.run(10, tick_s=0.1)
    rig.run(360, -3, stage_a=[0] * 8, tick_s=0.1, pauses=True)  # every scan is quiet, as in a pause
    assert rig.soc == pytest.approx([70] * 8, abs=1)


@pytest.mark.parametrize("name", [NCA, LFP])
def test_wild_readings_keep_the_estimate_in_range_and_it_recovers(name):
    rig = Rig(name, 3, [0.3])
    pack, pick = rig.pack, rig.noise.choice
    pack.fresh = True
    for _ in range(3000):
        pack.cell_mv[0] = pick([0, 2000, 3300, 4200, 6000])
        pack.current_ma = pick([0, 0, 5000, -5000, 1_000_000, -1_000_000])
        pack.coldest_dc = pack.hottest_dc = pick([-550, 250, 1250])
        rig.estimator.update(pack, pick([0, 100, 1000, 8000]))
        assert pack.soc[0] <= 10000
        assert 0 < pack.soc_sigma[0] <= 5000
    pack.coldest_dc = pack.hottest_dc = 250
    rig.run(86400, tick_s=30)
    assert abs(rig.errors[0]) < (15 if name == LFP else 10)  # no rest tells the side of the hysteresis
