"""Energies 2017, 10, 1482: figures 13, 15 and 17, and table 1."""

import math
from typing import Any

import numpy as np

from evencell.sim.pack.converters.flyback import cycle
from evencell.sim.result import Result
from evencell.sim.scenario import load_scenario
from evencell.studies.papers import picture
from evencell.studies.papers.picture import Finding, Picture, label
from evencell.studies.papers.runs import Run
from evencell.studies.spice import point

_SCENARIO = "flyback-3s"
_CURRENT_A, _EFFICIENCY_PCT = 1.8, 89.38
# Table 1: each cell's SOC in percent, by minutes.
BALANCED_PCT = {0: (72, 73, 75), 20: (83.4, 83.4, 83.5), 30: (89, 89, 89)}
UNBALANCED_PCT = {0: (72, 73, 75), 20: (83.3, 84.3, 86.3), 30: (88.7, 89.7, 91.7)}
_JUDGED_MIN = 20
_FAST_BALANCED_S = 800  # in its simulation
_SMALL_SNUBBER_NF = 1000  # ours, for comparison


def equation_23_pct(start: Any, balanced: Any, unbalanced: Any) -> float:
    """The paper's efficiency: the SOC that equal cells gain with balancing, over that without."""
    return 100 * (sum(balanced) - sum(start)) / (sum(unbalanced) - sum(start))


def _operate(moment: point.Point, hz: float, on_s: float, **parts: float) -> tuple[float, float, float]:
    """The last cell's mean amperes, the watts returned and the efficiency; NaN if the core cannot reset."""
    volts, ohms = moment.volts, moment.ohms
    circuit: dict[str, Any] = moment.profile.circuit | parts
    result = cycle(circuit, volts[-1], sum(volts), len(volts), hz, on_s, ohms[-1], sum(ohms))
    if result.busy_s * hz > 1:
        return math.nan, math.nan, math.nan
    returned_w = result.returned_a * sum(volts)
    return result.drawn_a, returned_w, 100 * returned_w / (result.drawn_a * volts[-1])


def _curves(panels: Any) -> list[Finding]:
    moment = point.find(load_scenario(_SCENARIO))
    hz, on_s, circuit = 1 / moment.period_s, moment.first_pulse_s, moment.profile.circuit
    uh = circuit["magnetizing_uh"]
    on_times_s, inductances_uh = np.linspace(0.3, 1.15, 60) * on_s, np.linspace(0.6, 3, 60) * uh
    speeds = np.geomspace(1, 10, 60)  # the inductance shrinks with the period, so the peak stays
    sweeps = [(hz, each, uh) for each in on_times_s], [(hz, on_s, each) for each in inductances_uh]
    sweeps += ([(hz * speed, on_s / speed, uh / speed) for speed in speeds],)
    drawn_a, returned_w, pct = _operate(moment, hz, on_s)
    for nf, whose in (circuit["snubber_nf"], "the paper's"), (_SMALL_SNUBBER_NF, "a smaller one"):
        for (top, bottom), x, sweep in zip(
            panels.T, (None, inductances_uh, speeds * hz / 1e3), sweeps, strict=True
        ):
            amps, watts, pcts = np.array(
                [_operate(moment, f, t, magnetizing_uh=each, snubber_nf=nf) for f, t, each in sweep]
            ).T
            top.plot(watts if x is None else x, amps, label=f"Snubber of {nf / 1e3:g} µF, {whose}")
            bottom.plot(watts if x is None else x, pcts)
    for (top, bottom), x, title, name in zip(
        panels.T,
        (returned_w, uh, hz / 1e3),
        ("The on-time varies", "The inductance varies", "The frequency varies, at one peak current"),
        ("Power returned to the pack (W)", "Magnetizing inductance (µH)", "Frequency (kHz)"),
        strict=True,
    ):
        top.plot(x, drawn_a, "o", color="C0", label="The firmware's choice")
        bottom.plot(x, pct, "o", color="C0")
        picture.mark_level(top, _CURRENT_A, f"{_CURRENT_A} A")
        picture.mark_level(bottom, _EFFICIENCY_PCT, "89 %, by another definition")
        label(top, title, "", "Mean current drawn (A)")
        label(bottom, "", name, "Converter's efficiency (%)")
        top.set_ylim(0, 3.6)
        bottom.set_ylim(20, 100)
        bottom.sharex(top)
    for axes in panels[:, 1:].flat:
        axes.legend(handles=[])
    small_pct = _operate(moment, hz, on_s, snubber_nf=_SMALL_SNUBBER_NF)[2]
    ours = f"{pct:.0f} %; {small_pct:.0f} % with a snubber of {_SMALL_SNUBBER_NF / 1e3:g} µF"
    return [
        Finding("Mean current drawn from the source", f"About {_CURRENT_A} A", f"{drawn_a:.1f} A", "Fitted"),
        Finding("Power returned over power drawn", "Not given", ours, "Ours only"),
    ]


def _runs(panels: Any, slow: Result, slow_off: Result, fast: Result, fast_off: Result) -> list[Finding]:
    for (socs, amps), title, on, off in zip(
        panels.T,
        ("Its experiment: 10 Ah at 3.35 A", "Its simulation: 5 Ah at 10 A"),
        (slow, fast),
        (slow_off, fast_off),
        strict=True,
    ):
        lines = socs.plot(picture.minutes(off), 100 * off.cells("soc"), color="0.7", linewidth=0.8)
        lines[0].set_label("Without balancing")
        picture.cells(socs, on, "soc", 100, named=True)
        picture.cells(amps, on, "stage_a")
        label(socs, title, "", "True SOC (%)")
        label(amps, "", "Time (min)", "Net balancing current in (A)")
    for table, text, marker in (BALANCED_PCT, "with", "*"), (UNBALANCED_PCT, "without", "s"):
        times = np.repeat(list(table), 3)
        picture.mark(panels[0, 0], times, np.ravel(list(table.values())), f"{text} balancing", marker)
    picture.mark_time(panels[0, 1], _FAST_BALANCED_S / 60, "balanced")

    start, balanced = 100 * slow.cells("soc")[[0, 60 * _JUDGED_MIN]]
    unbalanced = 100 * slow_off.cells("soc")[60 * _JUDGED_MIN]
    return [
        Finding(
            f"SOC after {_JUDGED_MIN} min without balancing, from 72, 73 and 75 %",
            f"{picture.listed(UNBALANCED_PCT[_JUDGED_MIN], 1)} %",
            f"{picture.listed(unbalanced, 1)} %",
            "Fitted",
        ),
        Finding(
            "The same with balancing",
            f"{picture.listed(BALANCED_PCT[_JUDGED_MIN], 1)} %",
            f"{picture.listed(balanced, 1)} %",
            "Predicted; disagrees",
        ),
        Finding(
            "Efficiency by its equation 23",
            f"{_EFFICIENCY_PCT} %",
            f"{equation_23_pct(start, balanced, unbalanced):.1f} %",
            "Predicted; disagrees",
        ),
        Finding(
            f"SOC after {_FAST_BALANCED_S} s at 10 A, from 10, 12 and 15 %",
            "Balanced",
            f"{picture.listed(100 * fast.cells('soc')[_FAST_BALANCED_S], 1)} %",
            "Predicted",
        ),
    ]


PICTURES = [
    Picture(
        "flyback-curves",
        "Flyback: current and efficiency, beside those of Energies 2017, 10, 1482",
        (2, 3),
        _curves,
        [
            "Fitted: the paper gives no frequency or inductance, so 2 kHz and 82 µH were chosen to draw about"
            " its 1.8 A. Predicted: the rest. A line ends where the core no longer resets.",
            "We disagree: its 89 % compares the charge that the pack gains with and without balancing, and is"
            " not a converter's efficiency. With its snubber and real diodes, our converter stays well below"
            " that.",
        ],
    ),
    Picture(
        "flyback-runs",
        "Flyback: balancing while charging, after Energies 2017, 10, 1482, figures 13 and 17",
        (2, 2),
        _runs,
        [
            "Fitted: the experiment's 3.35 A, which its table needs, although its text says 5 A. Predicted:"
            " the rest. Our cell would reach its voltage limit before the end of the 10 A run.",
            "We disagree: the paper's balanced cells end hardly above its lowest unbalanced one, as if the"
            " charge that was moved had been lost. Ours end nearly a point higher.",
        ],
        [Run(f"flyback{end}", f"{_SCENARIO}{end}") for end in ("", "-unbalanced", "-2c", "-2c-unbalanced")],
    ),
]
