"""Peng 2021, figures 13 to 15 and 17 to 19."""

from typing import Any

import numpy as np

from evencell.config.profile import Profile, load_profile
from evencell.plotting.style import BLUE, ORANGE
from evencell.sim.pack.converters.hierarchical import leg_a, modules_a
from evencell.sim.result import Result
from evencell.studies.papers import picture
from evencell.studies.papers.picture import Finding, Picture, label
from evencell.studies.papers.runs import Run

_PROFILE = "hierarchical-8s"
_PEAK_PCT = {"cell": 92.83, "pair": 93.82}  # of each kind of leg
_ANALYSED_OHM = 0.1  # a leg's loop in the paper's analysis
_PEAK_A = 3
_END_MIN, _END_CELLS_MV, _END_MODULES_MV = 223, 48, 51
_CHARGE_A, _THEN_CHARGE_A, _DISCHARGE_A = 0.1, 0.15, 0.15
# These are ours.
_CELL_V = 3.6
_SIDE = {"cell": 1, "pair": 2}  # cells on each side of a leg
_WIDEST_V = 1.0  # between a leg's sides
_LOADED_S = 4 * 3600


def _leg(profile: Profile, kind: str, ohm: float) -> np.ndarray:
    """The difference in volts, the amperes and watts into the lower side, and the efficiency."""
    settings, rows = profile.firmware_settings(), []
    timing = settings.frequency_hz, 0.5, settings.dead_time_ns / 1e9
    for difference_v in np.linspace(0.01, _WIDEST_V, 199):
        volts = [_SIDE[kind] * _CELL_V + sign * difference_v / 2 for sign in (1, -1)]
        *amps, _ = leg_a(volts[0], volts[1], profile.circuit[f"{kind}_leg_uh"] / 1e6, ohm, *timing)
        rows.append((difference_v, amps[1], *picture.efficiency(volts, amps)))
    return np.array(rows).T


def _module_stage(profile: Profile) -> np.ndarray:
    """The lower module's volts, the amperes that it is fed, and the efficiency. The string's volts hold."""
    circuit, string_v, rows = profile.circuit, 8 * _CELL_V, []
    parts = circuit["magnetizing_uh"] / 1e6, circuit["leakage_nh"] / 1e9, circuit["multiplier_mohm"] / 1e3
    for low_v in np.linspace(4, string_v / 2 - 0.5, 40):
        fed, supply_a = modules_a([low_v, string_v - low_v], profile.firmware_settings().frequency_hz, *parts)
        rows.append((low_v, fed[0], 100 * fed[0] * low_v / (supply_a * string_v)))
    return np.array(rows).T


def _curves(panels: Any) -> list[Finding]:
    (leg_pct, leg_amps), (module_pct, module_amps) = panels
    profile, findings = load_profile(_PROFILE), []
    ohms = {profile.circuit["leg_mohm"] / 1e3: "-", _ANALYSED_OHM: "-."}
    for (kind, paper_pct), colour, dashes in zip(_PEAK_PCT.items(), (BLUE, ORANGE), ("--", ":"), strict=True):
        peaks = []
        for ohm, line in ohms.items():
            volts, amps, watts, pct = _leg(profile, kind, ohm)
            leg_pct.plot(watts, pct, line, color=colour)
            leg_amps.plot(volts, amps, line, color=colour, label=f"{kind.capitalize()} leg, {ohm:g} Ω")
            peaks.append(f"{pct.max():.1f} % with {ohm:g} Ω")
        picture.mark_level(leg_pct, paper_pct, f"a {kind} leg's peak, {paper_pct} %", dashes)
        findings.append(
            Finding(f"A {kind} leg's peak efficiency", f"{paper_pct} %", "; ".join(peaks), "Predicted")
        )
    leg_pct.set(xlim=(0, 5), ylim=(70, 100))
    label(leg_pct, "The legs' efficiency (lines as on the right)", "Power delivered (W)", "Efficiency (%)")
    label(leg_amps, "The legs' current", "Difference between the sides (V)", "Into the lower side (A)")

    volts, amps, pct = _module_stage(profile)
    module_pct.plot(volts, pct)
    module_amps.plot(volts, amps)
    label(module_pct, "The module stage's efficiency", "The module's voltage (V)", "Efficiency (%)")
    label(module_amps, "The module stage's current", "The module's voltage (V)", "Into the module (A)")
    ours = f"From {pct[0]:.0f} % and {amps[0]:.2f} A at {volts[0]:.0f} V"
    ours += f" to {pct[-1]:.0f} % and {amps[-1]:.2f} A at {volts[-1]:.0f} V"
    paper = "Efficiency rises, and current falls"
    return [*findings, Finding("The module stage against its output voltage", paper, ours, "Predicted")]


def _modules_mv(result: Result) -> np.ndarray:
    volts = result.cells("v")
    return picture.steady(1000 * abs(volts[:, :4].sum(axis=1) - volts[:, 4:].sum(axis=1)))


def _runs(panels: Any, *results: Result) -> list[Finding]:
    titles = (
        "At rest",
        f"Charging at {_CHARGE_A} A, then {_THEN_CHARGE_A} A",
        f"Discharging at {_DISCHARGE_A} A",
    )
    for (volts, spreads), title, result in zip(panels.T, titles, results, strict=True):
        first = result is results[0]
        picture.cells(volts, result, "v", named=first)
        for name, mv in ("Cells", picture.spread_mv(result)), ("Modules", _modules_mv(result)):
            spreads.semilogy(picture.minutes(result), mv, label=name if first else None)
        spreads.set_yticks([10, 100, 1000], ["10", "100", "1000"])
        spreads.set_ylim(3, 1500)
        label(volts, title, "", "Cell voltage (V)")
        label(spreads, "", "Time (min)", "Highest less lowest (mV)")
    panels[0, 0].legend(ncols=2)
    picture.mark(panels[1, 0], _END_MIN, _END_CELLS_MV, f"cells, {_END_CELLS_MV} mV")
    picture.mark(panels[1, 0], _END_MIN, _END_MODULES_MV, f"modules, {_END_MODULES_MV} mV", "s")

    rest, summary = results[0], results[0].summary
    within_min = (np.flatnonzero(picture.spread_mv(rest) > _END_CELLS_MV)[-1] + 1) / 60
    modules_mv = _modules_mv(rest)[60 * _END_MIN]
    end = f"Stops after {summary['last_balancing_s'] / 60:.0f} min;"
    end += f" {summary['spread_after_mv']:.0f} mV half an hour later"
    return [
        Finding(
            f"At rest, from 770 mV to {_END_CELLS_MV} mV",
            f"{_END_MIN} min",
            f"{within_min:.0f} min",
            "Fitted",
        ),
        Finding(
            f"The modules' difference after {_END_MIN} min",
            f"{_END_MODULES_MV} mV",
            f"{modules_mv:.0f} mV",
            "Predicted; disagrees",
        ),
        Finding("Peak current", f"{_PEAK_A} A", f"{summary['peak_current_a']:.1f} A", "Predicted; disagrees"),
        Finding("The end of the run", "Switched off", end, "Ours only"),
        *(
            Finding(
                title,
                "The cells converge",
                f"To {result.summary['spread_after_mv']:.0f} mV in {_LOADED_S // 60} min",
                "Predicted",
            )
            for title, result in zip(titles[1:], results[1:], strict=True)
        ),
    ]


def _loaded(name: str, *amps: float) -> Run:
    events = [{"at_s": i * _LOADED_S // len(amps), "current_a": each} for i, each in enumerate(amps)]
    return Run(name, _PROFILE, {"duration_s": _LOADED_S, "end_after_idle_s": None, "event": events})


PICTURES = [
    Picture(
        "hierarchical-curves",
        "Hierarchical equalizer: efficiency and current, after Peng 2021, figures 13 to 15",
        (2, 2),
        _curves,
        [
            "Predicted, for 3.6 V cells at 200 kHz, with conduction and diode losses but no core or switching"
            " loss. Nothing is fitted to an efficiency.",
            "Fitted elsewhere: the profile's 0.3 Ω in each leg, to the paper's balancing time. The paper's"
            " own analysis takes 0.1 Ω. The flat stretches are the dead time's toll.",
        ],
    ),
    Picture(
        "hierarchical-runs",
        "Hierarchical equalizer: eight cells, after Peng 2021, figures 17 to 19",
        (2, 3),
        _runs,
        [
            "Fitted: each leg's 0.3 Ω, to the paper's time at rest. Predicted: the other two runs, for which"
            " we reuse its starting voltages, because its text gives no others.",
            "We disagree: our modules come closer than the paper's, and our peak current is about half"
            " of its 3 A.",
        ],
        [
            Run("hierarchical", _PROFILE),
            _loaded("hierarchical-charging", _CHARGE_A, _THEN_CHARGE_A),
            _loaded("hierarchical-discharging", -_DISCHARGE_A),
        ],
    ),
]
