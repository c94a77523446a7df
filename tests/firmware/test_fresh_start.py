"""No stage starts in a tick whose scan has failed, though one such scan is too few to stop a running one."""

import pytest

from evencell.sim.scenario import Fault
from rig import PLUGGED, PORTS, UNEVEN

CIRCUITS = {
    "bleeding": ("passive-16s", {"voltage_v": [3.55, 3.42] * 2}),
    "half-bridge": ("half-bridge-4s", {}),
    "hierarchical": ("hierarchical-8s", UNEVEN["hierarchical-8s"]),
    "flyback": ("flyback-3s", UNEVEN["flyback-3s"]),
    "equalizing": ("charger-5s", UNEVEN["charger-5s"]),
    "charging": ("charger-5s", {"voltage_v": [3.6] * 5, "event": PLUGGED}),
}


class Ticks:
    """Counts the ticks, notes those in which the plant sees a start, and silences the monitor for one scan.

    The monitor answers again straight after that scan, or a command to bleed could not reach it.
    """

    def __init__(self, bench, silent_in=None):
        self.count, self.starts = 0, []
        plant, app = bench.plant, bench.runtime.app
        real_tick, real_scan = app.tick, app.scan

        def running():
            waves = {(i, pattern.steps) for i, pattern in enumerate(plant.patterns) if pattern.gates}
            return waves | {chip.bleeding for chip in plant.stack.chips if chip.bleeding}

        def scan(*args):
            self._running = running()
            fault = Fault("monitor_silent")
            if self.count == silent_in:
                plant.set_fault(fault, True)
            real_scan(*args)
            if self.count == silent_in:
                plant.set_fault(fault, False)

        def tick(dt_ms):
            real_tick(dt_ms)
            if running() - self._running:
                self.starts.append(self.count)
            self.count += 1

        app.tick, app.scan = tick, scan


@pytest.mark.parametrize("board", PORTS)
@pytest.mark.parametrize("circuit", CIRCUITS)
def test_a_stage_that_is_due_to_start_waits_for_a_scan_that_succeeds(make_bench, circuit, board):
    profile, keys = CIRCUITS[circuit]

    def starts(count, silent_in=None):
        bench = make_bench(profile, board=board, **keys)
        ticks = Ticks(bench, silent_in)
        bench.run_until(lambda: len(ticks.starts) >= count, step_s=0.5)
        return ticks.starts[:count]

    undisturbed = starts(3)  # the first start, and two after a pause or with a new on-time
    for place, due in enumerate(undisturbed):
        *before, delayed = starts(place + 1, silent_in=due)
        assert before == undisturbed[:place]
        assert due < delayed <= due + 11
