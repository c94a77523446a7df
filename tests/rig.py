"""A simulated pack with the firmware running on it, for tests that read as stories."""

import json
from pathlib import Path

from evencell.config import tomlfile
from evencell.sim.runtime import CPython
from evencell.sim.scenario import Event, Fault, parse
from evencell.sim.simulation import Simulation

BOARDS = ["pico", "pybv11", "nucleo-f446re"]
PORTS = ["pico", "pybv11"]
MISMATCHED = [3.9, 3.8, 3.6, 3.5]
_PACK_KEYS = ("voltage_v", "soc_pct", "cell", "capacity_ah")


def scenario(profile="half-bridge-4s", duration_s=60, **keys):
    """Keys of [pack] and of the top level alike, as keywords."""
    pack = {key: keys.pop(key) for key in _PACK_KEYS if key in keys}
    if "soc_pct" not in pack:
        pack.setdefault("voltage_v", MISMATCHED)
    data = {"profile": profile, "duration_s": duration_s, "pack": pack, **keys}
    return parse(tomlfile.Table(data, Path("test.toml")))


class Bench(Simulation):
    def __init__(self, *args, runtime=CPython, **keys):
        super().__init__(scenario(*args, **keys), runtime)
        self.run_to(0)

    def run(self, seconds):
        self.run_to(self.time_s + seconds)

    def run_until(self, condition, within_s=30, step_s=0.05):
        """Returns how long it took."""
        began = self.time_s
        while not condition():
            assert self.time_s - began < within_s, f"not within {within_s} s"
            self.run(step_s)
        return self.time_s - began

    def always(self, condition, for_s, step_s=0.05):
        end = self.time_s + for_s
        while self.time_s < end:
            self.run(step_s)
            assert condition(), f"at {self.time_s:.2f} s"

    def set(self, **conditions):
        self.apply(Event(0, conditions))

    def inject(self, kind, for_s=None, **details):
        fault = Fault(kind, **details)
        self.apply(Event(0, fault=fault, for_s=for_s))
        return fault

    def mend(self, fault):
        self.plant.set_fault(fault, False)

    def set_cell(self, number, soc):
        self.plant.now()
        self.plant.cells[number - 1].soc = soc

    # The plant's side

    @property
    def switching(self):
        return any(pattern.period_s for pattern in self.plant.patterns) or self._bleeding

    @property
    def gates_low(self):
        gates = any(pattern.gates for pattern in self.plant.patterns)
        return not (gates or self._bleeding or self.plant.outputs["enable"])

    @property
    def _bleeding(self):
        return any(chip.bleeding for chip in self.plant.stack.chips)

    @property
    def switches(self):
        """(charge, discharge)"""
        return self.plant.outputs["charge"], self.plant.outputs["discharge"]

    @property
    def all_off(self):
        return self.gates_low and self.switches == (0, 0)

    @property
    def volts(self):
        return self.plant.now().volts

    @property
    def spread_mv(self):
        return 1000 * (max(self.volts) - min(self.volts))

    @property
    def socs(self):
        return [cell.soc for cell in self.plant.now().cells]

    # The console's side

    def type(self, data):
        self.chassis.serial.received.extend(data.encode() if isinstance(data, str) else data)

    def read(self):
        return self.chassis.serial.take().decode()

    def console(self, line):
        """The reply, without the echo."""
        self.read()
        self.type(line + "\r")
        lines = [""]
        began = self.time_s
        while len(lines) < 3 or not (lines[-2] == "ok" or lines[-2].startswith("error: ")):
            assert self.time_s - began < 20, f"no reply to {line}: {lines}"
            self.run(0.1)
            lines = ("\r\n".join(lines) + self.read()).split("\r\n")
        return "\n".join(lines[1:-1])

    def ask(self, line):
        *_, reply, last = ["", *self.console("json " + line).split("\n")]
        assert last == "ok", last
        return json.loads(reply)

    @property
    def faults(self):
        return self.ask("status")["faults"]

    @property
    def log(self):
        return [(entry["name"], entry["detail"]) for entry in self.ask("faults")["log"]]
