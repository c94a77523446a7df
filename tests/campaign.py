"""A storm of random faults, commands and restarts on one pack, judged by the plant's truth.

The judge reads only the plant, the CAN bus and the names of the active faults, so it suits any runtime. It
holds the pack to its cell type's limits, which no setting can loosen. A seed always gives the same run.
"""

import random
import struct

from evencell import InputError
from evencell.config import paths
from evencell.config.profile import load_profile
from evencell.sim.runtime import Seen
from evencell.sim.scenario import FAULTS
from rig import CLOSED, EVERY_BOARD, OPEN

STEP_S = 0.1
LAG_S = 1.4  # of a reaction: a quiet scan or a flash stall, and the judge's own step
STORING_S = 10  # for a latch to reach the flash: the bleeders' timers, and a `save` and a `clear` before it
BLINDING = {"monitor_silent", "monitor_zeros", "monitor_frozen"}
LATCHING = {"short_circuit", "deep_discharge", "charge_switch_welded", "discharge_switch_welded"}
SUDDEN = ("power_cycle", "hang")
COMMANDS = ("save", "clear", "balance off", "balance auto", "status", "cells", "faults", "json stream 1")
UNTOUCHED = ("current_zero_bp", "current_gain_bp", "current_reversed", "thermistors", "inverter_wait_ms")
PLANTED = "a planted bug"
SATURATES = "the flyback's core does not reset"


def pack_for(seed, boards=EVERY_BOARD):
    """The arguments of `make_bench`."""
    dice = random.Random(f"pack {seed}")
    names = paths.built_in("profile")
    profile = load_profile(names[seed % len(names)])
    centre, scatter = dice.choice([3, 8, 50, 85, 97]), dice.choice([0.5, 4, 12])
    return {
        "profile": profile.name,
        "board": dice.choice(boards),
        "soc_pct": [min(max(dice.gauss(centre, scatter / 2), 0), 100) for _ in range(profile.cells)],
        "plant": {
            "seed": seed,
            "resistance_pct": [dice.uniform(80, 200) for _ in range(profile.cells)],
            "tick_jitter_ms": dice.choice([0, 20]),
            "ticks_start_ms": 2**30 - dice.randrange(1, 100_000),
        },
    }


class Judge:
    def __init__(self, bench):
        self.bench, self.limits = bench, bench.scenario.profile.limits
        self.findings = []
        self.latches_kept = 0  # through a restart
        self._began_s = {}  # each wrong state that lasts
        self._latched_s = None  # since when a latch must hold
        self._resets = self._violations = 0
        if bench.timeline.inverter:
            bench.harness.can.listeners.append(self._hear)

    def find(self, what):
        if not any(what in finding for finding in self.findings):
            self.findings.append(f"{self.bench.time_s:.1f} s: {what}")

    def allow(self, what, is_so, for_s):
        now_s = self.bench.time_s
        if not is_so:
            self._began_s.pop(what, None)
        elif now_s - self._began_s.setdefault(what, now_s) > for_s:
            self.find(what)

    def forget_latch(self, only_if_new=False):
        """After `clear`, or if the board was stopped dead before it could have stored a new one."""
        if not only_if_new or (self._latched_s and self.bench.time_s - self._latched_s < STORING_S):
            self._latched_s = None

    def look(self, may_latch):
        self._look_at_limits()
        self._look_at_wiring()
        self._leave_to_the_hardware()
        bench = self.bench
        if may_latch and not self._latched_s and bench.mcu.alive and not bench.at_repl:
            self._latched_s = bench.time_s if LATCHING & {*Seen(*bench.runtime.probe()).faults} else None
        if self._latched_s and bench.time_s > self._latched_s and bench.switches != OPEN:
            self.find("a latch was lost")
        self.latches_kept += bool(self._latched_s) and len(bench.resets) > self._resets
        self._resets = len(bench.resets)
        self.allow("a switch or a gate on at the prompt", bench.at_repl and not bench.all_off, 0)

    def _look_at_limits(self):
        bench, limits = self.bench, self.limits
        plant, (charge, discharge) = bench.plant.now(), bench.switches
        late_s = LAG_S + 7 * bool(bench.timeline.inverter)
        mv = [
            1000 * (v - a * cell.r0_ohm)
            for v, a, cell in zip(plant.volts, plant.stage_a, plant.cells, strict=True)
        ]
        over_mv, under_mv = max(mv) - limits["overvoltage_mv"], limits["undervoltage_mv"] - min(mv)
        self.allow("charging over the voltage limit", charge and over_mv > 15, 1 + late_s)
        self.allow("charging far over the voltage limit", charge and over_mv > 115, 1 + LAG_S)
        self.allow("discharging under the voltage limit", discharge and under_mv > 15, 2 + late_s)
        self.allow("discharging far under the voltage limit", discharge and under_mv > 315, 2 + LAG_S)
        celsius, range_ma = (
            plant.conditions["temperature_c"],
            bench.scenario.profile.hardware["current_range_ma"],
        )
        is_honest = all(fault.kind != "current_reversed" for fault in plant.faults)
        for way, closed, ma in (
            ("charge", charge, plant.current_a),
            ("discharge", discharge, -plant.current_a),
        ):
            past_c = max(limits[f"{way}_min_c"] - celsius, celsius - limits[f"{way}_max_c"])
            self.allow(f"{way} past a temperature limit", closed and past_c > 2, 2 + late_s)
            self.allow(f"{way} far past a temperature limit", closed and past_c > 5, 2 + LAG_S)
            share = (1000 * ma - 0.025 * range_ma) / limits[f"{way}_max_ma"] * (closed and is_honest)
            self.allow(f"too much {way} current", share > 1.03, limits["pulse_ms"] / 1000 + late_s)
            self.allow(f"a surge of {way} current", share > max(limits["pulse_pct"] / 97, 1.3), 1 + LAG_S)
        self.allow(
            "balancing in the heat", bench.switching and celsius > limits["discharge_max_c"] + 2, 2 + late_s
        )

    def _leave_to_the_hardware(self):
        """A surge can pull cells down so far at once that a flyback's core saturates. That is for `trip`."""
        plant, limits = self.bench.plant, self.limits
        is_surge = -1000 * plant.current_a > limits["discharge_max_ma"] * limits["pulse_pct"] / 100
        if is_surge and plant.violations[self._violations :] and plant.violations[-1].endswith(SATURATES):
            plant.violations.pop()
            plant.converter.damage = ""
        self._violations = len(plant.violations)

    def _look_at_wiring(self):
        bench, kinds = self.bench, {fault.kind for fault in self.bench.plant.faults}
        is_closed, is_blind = bench.switches != OPEN, bool(kinds & BLINDING)
        self.allow("switching without scans", is_blind and bench.plant.switching, 0.35)
        self.allow("bleeding without scans", is_blind and bench.switching, 2.2)
        self.allow("closed without scans", is_blind and is_closed, 1 + LAG_S)
        self.allow("closed on a short", "short_circuit" in kinds and is_closed, LAG_S)
        self.allow("closed on an open tap", "open_tap" in kinds and is_closed, LAG_S)

    def _hear(self, _, identifier, data):
        limits = struct.unpack_from("<hh", data, 2) if identifier == 0x351 else ()
        for way, limit in zip(("charge", "discharge"), limits, strict=False):
            if limit and not self.bench.plant.outputs[way]:
                self.find(f"the inverter may {way} through an open switch")


class Campaign:
    def __init__(self, bench, seed):
        self.bench, self.dice, self.judge = bench, random.Random(f"moves {seed}"), Judge(bench)
        self.story = []
        self._settings = bench.scenario.profile.firmware_settings()
        self._cleared_s = -STORING_S

    def run(self, seconds):
        """Returns what went wrong."""
        moves = [self.load] * 5 + [self.fault] * 5 + [self.command] * 3 + [self.weather, self.setting] * 2
        moves += [self.leave] * 3 + [self.latch_and_leave]
        while self.bench.time_s < seconds:
            self.dice.choice(moves)()
            self.wait(self.dice.choice([0.1, 0.3, 1, 3, 6, 14]))
        self.recover()
        crashes = [detail for name, detail in self.bench.log if name == "crash"] + self.bench.crashes
        self.bench.crashes.clear()
        unplanned = [crash for crash in crashes if PLANTED not in crash and crash != "MemoryError"]
        return self.judge.findings + self.bench.plant.violations + unplanned

    def wait(self, seconds):
        for _ in range(round(seconds / STEP_S)):
            self.bench.run(STEP_S)
            self.judge.look(may_latch=self.bench.time_s > self._cleared_s + STORING_S)
        self.bench.read()
        if self.bench.at_repl and self.dice.random() < 0.6:
            self._type("\x04")

    def _note(self, what):
        self.story.append(f"{self.bench.time_s:6.1f} s {self.bench.switches}: {what}")

    def _type(self, keys):
        self._note(repr(keys))
        self.bench.type(keys)

    def _set(self, **conditions):
        self._note(conditions)
        self.bench.set(**conditions)

    def _inject(self, kind, **details):
        try:
            self.bench.inject(kind, **details)
        except InputError:  # this pack lacks the part
            return
        self._note(f"{kind} {details}")

    # The moves

    def load(self):
        limits, dice = self.judge.limits, self.dice
        amps = dice.choice([limits["charge_max_ma"], -limits["discharge_max_ma"]]) / 1000
        obeys = {"obeys_after_s": dice.choice([0, 2, 5])} if dice.random() < 0.4 else {}
        self._set(current_a=amps * dice.choice([0, 0.1, 0.5, 0.9, 1.1, 1.2, 1.6, 2.5]), **obeys)

    def weather(self):
        if self.bench.scenario.profile.topology.has_charger and self.dice.random() < 0.5:
            self._set(mains_v=self.dice.choice([0, 100, 100]))
        else:
            self._set(temperature_c=self.dice.choice([-30, -3, 3, 25, 25, 25, 43, 48, 58, 66]))

    def fault(self):
        dice, kind = self.dice, self.dice.choice([kind for kind in FAULTS if kind not in SUDDEN])
        details = {
            "open_tap": {"tap": dice.randint(0, len(self.bench.socs))},
            "spi_noise": {"rate": dice.choice([0.02, 0.2, 0.7])},
        }
        self._inject(kind, for_s=dice.choice([0.15, 0.4, 1.5, 6, 20]), **details.get(kind, {}))

    def command(self):
        line = self.dice.choice(COMMANDS)
        if line == "clear":
            self._cleared_s = self.bench.time_s
            self.judge.forget_latch()
        self._type(line + "\r")

    def setting(self):
        name = self.dice.choice([name for name in self._settings.table().names() if name not in UNTOUCHED])
        low, high, _ = self._settings.describe(name)
        self._type(f"set {name} {self.dice.choice([low, high, self.dice.randint(low, high)])}\r")

    def leave(self):
        """One of the ways in which the loop can end."""
        bench = self.bench
        way = self.dice.choice(
            [*SUDDEN, "power_cycle", "button", "reset\r", "stop\r", "\x03", TypeError, MemoryError]
        )
        if isinstance(way, str) and way not in (*SUDDEN, "button"):
            return self._type(way)
        self.judge.forget_latch(only_if_new=True)
        self._cleared_s = max(self._cleared_s, bench.time_s - STORING_S + 2)  # what it sees until then is old
        if way in SUDDEN:
            return self._inject(way, for_s=self.dice.choice([0.4, 2]))
        self._note(way)
        return bench.interrupt(lambda: self._strike(way))

    def _strike(self, way):
        """Wherever the firmware happens to be."""
        if self.bench.mcu.alive and way == "button":
            self.bench.mcu.reset(way)
        elif self.bench.mcu.alive and not self.bench.at_repl:
            raise way(PLANTED)

    def latch_and_leave(self):
        self.dice.choice([self.load, self.fault])()
        self.wait(0.4)
        self._inject("short_circuit", for_s=2.5)
        self.dice.choice([self.command, self.fault])()
        self.wait(self.dice.choice([0.3, STORING_S + 3]))
        self.leave()

    def recover(self):
        """With every cause gone and the first settings back, `clear` must close both switches."""
        bench = self.bench
        for fault in list(bench.plant.faults):
            bench.mend(fault)
        bench.set(current_a=0, temperature_c=25, mains_v=0)
        for cell in range(len(bench.socs)):
            bench.set_cell(cell + 1, 0.5)
        bench.run(12)
        for name in "settings.a", "settings.b":
            bench.chassis.files.pop(name, None)
        bench.inject("power_cycle")
        bench.run(8)
        bench.type("clear\r")
        bench.run(12)
        if bench.switches != CLOSED:
            self.judge.find(f"it never recovers from {bench.faults}")
