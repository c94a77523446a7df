"""Zhan 2021, figures 8 and 11 to 13. Its text gives neither the cells' type nor the charging current."""

from typing import Any

import numpy as np

from evencell.sim.pack import power_factor
from evencell.sim.pack.converters.charger import Model, operation
from evencell.sim.result import Result
from evencell.sim.scenario import load_scenario
from evencell.studies.papers import picture
from evencell.studies.papers.picture import Finding, Picture, label
from evencell.studies.papers.runs import Run
from evencell.studies.spice import point

_SCENARIO = "charger-5s"
_MAINS_V = 100, 230  # its prototype's, and its simulation's
_THRESHOLD_V, _FOUR_PASS_MIN, _FIVE_END_MIN, _FIVE_END_MV = 3.7, 160, 228, 100
_ONE_CELL_V = {0: 3.55, 72: 3.85, 192: 3.9}  # by minutes: the start, the end of CC, and the end of CV
_MEETING_V = {3: 3.53, 2: 3.40}  # of cell 1 and the cell with this number
# These are ours.
_FIVE_MA, _ONE_MA = 540, 785  # fitted: to the end of the one run, and to the end of the other's CC
_BURSTS_S = 91  # longer than a burst of equalizing and its rest
_SWEEP_MA = 100, 150, 250, 400, 700, 1000, 1500
_FLOWING_A = 0.02


def _end_min(result: Result) -> float:
    return np.flatnonzero(result.columns["current_a"] > _FLOWING_A)[-1] / 60


def _bypass_min(result: Result) -> float:
    """When a cell is first left out while others charge."""
    flowing = result.cells("stage_a") > _FLOWING_A
    return (flowing.any(axis=1) & ~flowing.all(axis=1)).argmax() / 60


def _charging(panels: Any, five: Result, one: Result, full: Result) -> list[Finding]:
    titles = f"Five cells at {_FIVE_MA} mA", f"One cell at {_ONE_MA} mA", "The scenario charger-5s, to 4.2 V"
    for (volts, amps), title, result in zip(panels.T, titles, (five, one, full), strict=True):
        picture.cells(volts, result, "v", named=result is full)
        picture.cells(amps, result, "stage_a")
        label(volts, title, "", "Cell voltage (V)")
        label(amps, "", "Time (min)", "Current into the cell (A)")
        amps.sharex(volts)
    picture.mark(panels[0, 0], _FOUR_PASS_MIN, _THRESHOLD_V, "four are bypassed")
    picture.mark_time(panels[0, 0], _FIVE_END_MIN, "the end")
    picture.mark(panels[0, 1], list(_ONE_CELL_V), list(_ONE_CELL_V.values()), "start; ends of CC and CV")

    _, (cc_min, cc_v), (cv_min, _) = _ONE_CELL_V.items()
    one_cc_min = (one.columns["cell1_v"] > cc_v).argmax() / 60
    return [
        Finding(
            "The charge of five cells ends", f"{_FIVE_END_MIN} min", f"{_end_min(five):.0f} min", "Fitted"
        ),
        Finding(
            f"Its first cell is bypassed, at {_THRESHOLD_V} V",
            f"{_FOUR_PASS_MIN} min, with three others",
            f"{_bypass_min(five):.0f} min",
            "Predicted; disagrees",
        ),
        Finding(
            "Its final spread",
            f"About {_FIVE_END_MV} mV",
            f"{five.summary['spread_after_mv']:.0f} mV",
            "Predicted; disagrees",
        ),
        Finding(f"One cell's CC, from 3.55 to {cc_v} V", f"{cc_min} min", f"{one_cc_min:.0f} min", "Fitted"),
        Finding(
            "Its CV, to 3.9 V",
            f"About {cv_min - cc_min} min",
            f"{_end_min(one) - one_cc_min:.0f} min",
            "Predicted; disagrees",
        ),
        Finding(
            "A full charge at 1.5 A",
            "Not given",
            f"{_end_min(full):.0f} min; a cell reaches {full.cells('v').max():.3f} V, and they rest"
            f" {full.summary['spread_after_mv']:.0f} mV apart",
            "Ours only",
        ),
    ]


def _supply(mains_v: int, charge_ma: int) -> tuple[power_factor.Supply, float, Any]:
    """The circuit, its period and its on-time, as the firmware sets them for this current."""
    changes = {"event[1].mains_v": mains_v, "settings.charge_ma": charge_ma, "pack.voltage_v": [3.7] * 5}
    moment = point.find(load_scenario(_SCENARIO, changes))
    window = operation(moment.patterns[0]).sink
    assert window and isinstance(moment.converter, Model)
    supply = moment.converter.supply(sum(moment.volts[i] for i in window.cells))
    return supply, moment.period_s, lambda _: moment.patterns[0].on_time_s("S1")


def _mains(panels: Any) -> list[Finding]:
    (*waves, by_power), findings = panels[0], []
    for axes, mains_v, colour in zip(waves, _MAINS_V, ("C0", "C1"), strict=True):
        supplies = [_supply(mains_v, ma) for ma in _SWEEP_MA]
        lines = [power_factor.measure(*supply) for supply in supplies]
        watts, factors = zip(*(line[:2] for line in lines), strict=True)
        by_power.plot(watts, factors, "o-", markersize=3, color=colour, label=f"{mains_v} V")
        times, _, volts, amps, _ = power_factor.waveform(*supplies[-1], cycles=1)
        times_ms = 1e3 * (times - times[0])
        axes.plot(times_ms, amps, color=colour, linewidth=0.6, label="Mains current")
        axes.plot(times_ms, volts * watts[-1] / mains_v**2, color="0.4", label="A resistor's, at that power")
        axes.set_ylim(-0.65, 0.85)
        window = "five cells" if mains_v == _MAINS_V[0] else "one cell"
        label(axes, f"{mains_v} V, 1.5 A into {window}", "Time (ms)", "Current (A)")
        most, least = lines[-1], lines[1]
        ours = f"{most.power_factor:.3f} at {most.watts:.0f} W, with {100 * most.thd:.1f} % of distortion;"
        ours += f" {least.power_factor:.2f} at {least.watts:.1f} W"
        findings.append(
            Finding(f"Power factor at {mains_v} V, into {window}", "Not given", ours, "Ours only")
        )
    label(by_power, "From 0.1 to 1.5 A", "Power from the mains (W)", "Power factor")
    return findings


def _equalizing(panels: Any, *results: Result) -> list[Finding]:
    findings = []
    for axes, (sink, meeting_v), result in zip(panels[0], _MEETING_V.items(), results, strict=True):
        for i, volts in enumerate(result.cells("v").T):
            axes.plot(picture.minutes(result), volts, color=f"C{i}", alpha=0.15, linewidth=0.6)
            median = picture.steady(volts, _BURSTS_S)
            axes.plot(picture.minutes(result), median, color=f"C{i}", label=f"Cell {i + 1}", zorder=3)
        picture.mark_level(axes, meeting_v, f"they meet at {meeting_v:.2f} V")
        label(axes, f"Cell 1 into cell {sink}", "Time (min)", "Cell voltage (V)")
        axes.legend(ncols=2, loc="upper right")
        pair = [0, sink - 1]
        first_v, last_v = result.cells("v")[[0, -1]][:, pair]
        amps = result.cells("stage_a")
        share = amps[amps > 0].sum() / -amps[amps < 0].sum()
        ours = f"{picture.listed(last_v, 3)} V, after {result.summary['last_balancing_s'] / 60:.0f} min;"
        findings.append(
            Finding(
                f"Cells 1 and {sink} meet, from {picture.listed(first_v, 2)} V",
                f"{meeting_v:.2f} V",
                f"{ours} {100 * share:.0f} % of the charge arrives",
                "Predicted" if abs(last_v.mean() - meeting_v) < 0.03 else "Predicted; disagrees",
            )
        )
    return findings


def _charge(name: str, ma: int, full_mv: int, minutes: int, **more: Any) -> Run:
    changes = {"settings.charge_ma": ma, "settings.full_mv": full_mv, "duration_s": 60 * minutes}
    return Run(name, _SCENARIO, changes | more)


PICTURES = [
    Picture(
        "charger-charging",
        "Charger-equalizer: constant current, then constant voltage, after Zhan 2021, figure 11",
        (2, 3),
        _charging,
        [
            "Fitted: the two currents, to the end of the left run and to the end of the middle run's CC."
            " Assumed: 3 Ah cells, and 3.75 V for a full cell on the left. Predicted: the rest.",
            "We disagree: our firmware bypasses each cell as it arrives, so the first goes sooner and the"
            " five end far closer together. Our CV is shorter, because it ends at C/20.",
        ],
        [
            _charge("charger-five", _FIVE_MA, 3750, 260),
            _charge("charger-one", _ONE_MA, 3900, 130, **{"pack.voltage_v": [3.55] + [3.9] * 4}),
            Run("charger", _SCENARIO),
        ],
    ),
    Picture(
        "charger-mains",
        "Charger-equalizer: the mains current, after Zhan 2021, figure 8",
        (1, 3),
        _mains,
        [
            "Predicted, with the firmware's on-time, 3.7 V cells and an assumed filter of 10 mH and 680 nF."
            " The paper's text claims a corrected power factor, but gives no number.",
            "We disagree at 230 V: the paper simulates five cells there, but its 40 V switches allow only"
            " one, and at so little power the filter's capacitor spoils the power factor.",
        ],
    ),
    Picture(
        "charger-equalizing",
        "Charger-equalizer: equalizing without the mains, after Zhan 2021, figures 12 and 13",
        (1, 2),
        _equalizing,
        [
            "Predicted, with the firmware on 1.1 Ah cells. The paper gives no times, and no voltages for the"
            " other three cells. Near the end the firmware works in bursts: the pale lines show those, and"
            " the dark ones a running median.",
            "We disagree on the right: our cell holds little charge under 3.4 V, so the low one rises quickly"
            " and they meet higher.",
        ],
        [Run(f"charger-b1-b{sink}", f"{_SCENARIO}-b1-b{sink}") for sink in _MEETING_V],
    ),
]
