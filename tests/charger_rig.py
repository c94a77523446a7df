"""The charger on a bench, and its waves as the plant would see them without a board between."""

from evencell.config.loader import Firmware
from evencell.config.profile import load_profile
from evencell.config.topologies import TOPOLOGIES
from evencell.sim.pack.converters.charger import Model
from evencell.sim.signals import Pattern

matrix = Firmware().load("bms.charging.matrix")


def charger(bench):
    return bench.runtime.app.controller.report()


def amps(bench):
    return bench.plant.now().converter.charger_a


def model(cells=5, mains_v=0, **circuit):
    made = Model(load_profile("charger-5s").circuit | circuit, cells)
    made.mains_v = mains_v
    return made


def steps(*rows):
    """Rows of (microseconds, "gate gate ...")."""
    made = tuple((us / 1e6, frozenset(gates.split())) for us, gates in rows)
    return Pattern(sum(seconds for seconds, _ in made), made)


def as_pattern(wave, cells=5):
    hz, on_ns, dead_ns, *groups = wave
    names = TOPOLOGIES["charger"].stages(cells)[0].gates
    first, second, held = (" ".join(names[gate] for gate in group) for group in groups)
    on, dead = on_ns / 1000, dead_ns / 1000
    rows = [
        (on, f"{first} {held}"),
        (dead, held),
        (1e6 / hz - on - 2 * dead, f"{second} {held}"),
        (dead, held),
    ]
    return steps(*(row for row in rows if row[0]))


def windows(cells):
    return [(first, last) for first in range(cells) for last in range(first, cells, 2)]


def pairs(cells):
    return [(a, b) for a in windows(cells) for b in windows(cells) if a[1] < b[0] or b[1] < a[0]]
