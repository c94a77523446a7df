"""The parts of a switched circuit. Each has two terminals, and its current counts from `a` to `b`."""

import math
from dataclasses import dataclass

from evencell.sim.pack.converters import BODY_DIODE_V

_OFF_OHM = 1e6  # of an open switch and a blocking diode
_THERMAL_V = 0.025865  # kT/q at SPICE's 27 C
_SATURATION_A = 1e-20  # so small that a diode's drop changes by only 5 % for each decade of current
# A diode's slope resistance is this share of its drop over its current.
DIODE_SLOPE = 1 / -math.log(_SATURATION_A)
CAPACITOR = """\
* An ideal capacitor, whose charge is kept on a grounded node. A large one that floats stalls SPICE
* at a switching edge, by rounding.
.subckt capacitor a b farad=1 start=0
Eout a sense held 0 1
Vsense sense b 0
Fin 0 held Vsense 1
Cheld held 0 {farad} ic={start}
.ends"""


def _capacitor(name: str, a: str, b: str, farad: float, start_v: float) -> str:
    return f"X{name} {a} {b} capacitor farad={farad:.6g} start={start_v:.10g}"


def _diode(name: str, anode: str, cathode: str, drop_v: float) -> list[str]:
    emission = drop_v * DIODE_SLOPE / _THERMAL_V
    return [f"D{name} {anode} {cathode} d{name}", f".model d{name} D(IS={_SATURATION_A} N={emission:.4f})"]


@dataclass(frozen=True)
class Part:
    name: str
    role: str  # parts with one role share a line of the printed table
    a: str
    b: str

    @property
    def current(self) -> str:
        """The name of its current in SPICE."""
        return f"i(V{self.name})"

    def lines(self, start: float) -> list[str]:
        """`start` is a coil's first current, or a capacitor's first voltage."""
        inner = f"{self.name}_a"
        return [f"V{self.name} {self.a} {inner} 0", *self._behind_ammeter(inner, start)]

    def _behind_ammeter(self, a: str, start: float) -> list[str]:
        raise NotImplementedError


@dataclass(frozen=True)
class Resistor(Part):
    ohm: float

    def _behind_ammeter(self, a: str, start: float) -> list[str]:
        return [f"R{self.name} {a} {self.b} {self.ohm:.6g}"]


@dataclass(frozen=True)
class Capacitor(Part):
    farad: float

    def _behind_ammeter(self, a: str, start: float) -> list[str]:
        return [_capacitor(self.name, a, self.b, self.farad, start)]


@dataclass(frozen=True)
class Cell(Part):
    """`a` is the positive pole. Its current is measured outside the capacitor across it, if it has one."""

    volts: float
    ohm: float
    farad: float = 0.0

    def _behind_ammeter(self, a: str, start: float) -> list[str]:
        name = self.name
        lines = [
            f"R{name} {a} {name}_emf {self.ohm:.6g}",
            f"V{name}_emf {name}_emf {self.b} {self.volts:.7g}",
        ]
        return lines + [_capacitor(name, a, self.b, self.farad, start)] * bool(self.farad)


@dataclass(frozen=True)
class Mains(Part):
    """Time 0 is a rising zero crossing."""

    rms_v: float
    hz: float

    def _behind_ammeter(self, a: str, start: float) -> list[str]:
        return [f"V{self.name}_sine {a} {self.b} SIN(0 {math.sqrt(2) * self.rms_v:.6g} {self.hz:.6g})"]


@dataclass(frozen=True)
class Diode(Part):
    """`a` is the anode."""

    drop_v: float  # at 1 A

    def _behind_ammeter(self, a: str, start: float) -> list[str]:
        return [*_diode(self.name, a, self.b, self.drop_v), f"R{self.name} {a} {self.b} {_OFF_OHM:g}"]


@dataclass(frozen=True)
class Clamp(Part):
    """Two Zener diodes, back to back."""

    volts: float

    def _behind_ammeter(self, a: str, start: float) -> list[str]:
        name, zener = self.name, f"{self.name}_zener"
        return [
            f"D{name}_up {name}_mid {a} {zener}",
            f"D{name}_down {name}_mid {self.b} {zener}",
            f"R{name} {name}_mid {self.b} {_OFF_OHM:g}",
            f".model {zener} D(BV={self.volts:.6g} IBV=1 IS=1e-12 RS=1m)",
        ]


@dataclass(frozen=True)
class Switch(Part):
    """Blocks both ways, as two MOSFETs back to back on one gate do."""

    gate: str
    ohm: float

    def _behind_ammeter(self, a: str, start: float) -> list[str]:
        return [
            f"S{self.name} {a} {self.b} gate_{self.gate} 0 s{self.name}",
            f".model s{self.name} SW(VT=0.5 RON={self.ohm:.6g} ROFF={_OFF_OHM:g})",
        ]


@dataclass(frozen=True)
class Mosfet(Switch):
    """`a` is the drain. It switches in no time, and has a body diode but no capacitance."""

    def _behind_ammeter(self, a: str, start: float) -> list[str]:
        body = _diode(self.name, self.b, a, BODY_DIODE_V)
        return super()._behind_ammeter(a, start) + body


@dataclass(frozen=True)
class Core:
    name: str
    henry: float  # of a winding whose `turns` is 1


@dataclass(frozen=True)
class Coil(Part):
    """An inductor; or a winding, whose dot is at `a` and whose `henry` is only its leakage."""

    henry: float
    ohm: float
    core: Core | None = None
    turns: float = 1.0
    across_ohm: float = math.inf  # gives SPICE a voltage to find while every path is open

    @property
    def current(self) -> str:
        return f"i(L{self.name})"

    def mutual_h(self, other: "Coil") -> float:
        """With itself, this is its whole inductance."""
        shared = self.core.henry * self.turns * other.turns if self.core and self.core == other.core else 0
        return shared + self.henry * (other is self)

    def lines(self, start: float) -> list[str]:
        name = self.name
        return [
            f"L{name} {self.a} {name}_r {self.mutual_h(self):.10g} ic={start:.10g}",
            f"R{name} {name}_r {self.b} {self.ohm:.6g}",
        ] + [f"R{name}_across {self.a} {self.b} {self.across_ohm:g}"] * math.isfinite(self.across_ohm)
