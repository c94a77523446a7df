"""The firmware's estimator wired to plant cells through imperfect sensors, with no other firmware."""

import random

from evencell.config.cellfile import load_cell
from evencell.config.loader import Firmware
from evencell.sim.pack.cells import Cell


class Rig:
    def __init__(
        self, name, capacity_ah, socs, capacities=None, resistances=None, offsets_mv=None, **options
    ):
        count = len(socs)
        self.type = load_cell(name)
        self.capacity_ah = capacity_ah
        self.cells = [
            Cell(self.type, capacity_ah * size, soc, resistance)
            for soc, size, resistance in zip(
                socs, capacities or [1] * count, resistances or [1] * count, strict=True
            )
        ]
        self.offsets_mv = offsets_mv or [0] * count
        self.offset_ma = 0
        self.noise = random.Random(1)
        self.reset(**options)

    def reset(self, saved=None, **options):
        firmware = Firmware()
        self.pack = firmware.load("bms.pack").Pack(len(self.cells))
        self.pack.coldest_dc = self.pack.hottest_dc = 250
        self.estimator = firmware.load("bms.estimation.soc").Estimator(
            self.type.firmware_model(), len(self.cells), round(self.capacity_ah * 1000), **options
        )
        if saved is not None:
            self.estimator.restore(saved)

    def run(self, seconds, current_a=0.0, stage_a=None, tick_s=1.0, fresh=True):
        pack = self.pack
        pack.fresh = fresh
        pack.stage_active = stage_a is not None
        pack.quiet = stage_a is None
        pack.current_ma = round(current_a * 1000) + self.offset_ma
        for _ in range(round(seconds / tick_s)):
            for i, cell in enumerate(self.cells):
                extra_a = stage_a[i] if stage_a else 0
                cell.step(current_a + extra_a, tick_s)
                volts = cell.emf_v + cell.r0_ohm * (current_a + extra_a)
                pack.cell_mv[i] = round(volts * 1000 + self.offsets_mv[i] + self.noise.gauss(0, 0.4))
                pack.stage_ma[i] = round(extra_a * 1000)
            pack.lowest_mv = min(pack.cell_mv)
            self.estimator.update(pack, round(tick_s * 1000))

    @property
    def truth(self):
        return [100 * cell.soc for cell in self.cells]

    @property
    def soc(self):
        return [soc / 100 for soc in self.pack.soc]

    @property
    def sigma(self):
        return [sigma / 100 for sigma in self.pack.soc_sigma]

    @property
    def errors(self):
        return [estimate - truth for estimate, truth in zip(self.soc, self.truth, strict=True)]
