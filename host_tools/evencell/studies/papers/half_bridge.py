"""Shang 2019, figures 6 to 9. Its text gives few numbers, and none of its cells' voltages."""

from typing import Any

import numpy as np

from evencell.config.profile import load_profile
from evencell.sim.pack.converters.half_bridge import Bridge
from evencell.sim.result import Result
from evencell.studies.papers import picture
from evencell.studies.papers.picture import Finding, Picture, label
from evencell.studies.papers.runs import Run

_PROFILE = "half-bridge-4s"
_LEAKAGE_UH = {129: 1.59, 170: 1.48, 287: 1.45, 508: 1.2}  # its four transformers, by magnetizing inductance
_USUAL_UH, _USUAL_KHZ = 287, 5
_BEST_UH, _BEST_W, _BEST_PCT = 508, 0.85, 95
_THREE_CELLS_S = 2000
# These are ours.
_KHZ = 2, 5, 10, 20
_VOLTS = [3.9, 3.8, 3.6, 3.5]
_MEAN_V = 3.7


def _bridge(khz: float = _USUAL_KHZ, uh: int = _USUAL_UH) -> Bridge:
    profile = load_profile(_PROFILE)
    ohm, dead_s = profile.circuit["loop_mohm"] / 1e3, profile.firmware_settings().dead_time_ns / 1e9
    return Bridge(1e3 * khz, ohm, uh / 1e6, _LEAKAGE_UH[uh] / 1e6, dead_s=dead_s)


def _drawn_a(bridge: Bridge) -> float:
    return -bridge.currents_a(_VOLTS)[0]


def equation_12_a(bridge: Bridge) -> float:
    """The paper's formula for the current out of cell 1."""
    within_v, between_v = (_VOLTS[0] - _VOLTS[1]) / 2, (_VOLTS[0] + _VOLTS[1]) / 2 - sum(_VOLTS) / 4
    return (within_v + between_v * (1 - 4 * bridge.hz * bridge.leakage_h / bridge.ohm)) / (2 * bridge.ohm)


def _efficiency(bridge: Bridge) -> np.ndarray:
    """Watts delivered and percent, as one pair of cells rises above the other."""
    packs = [[_MEAN_V + v, _MEAN_V + v, _MEAN_V - v, _MEAN_V - v] for v in np.geomspace(0.002, 0.4, 120)]
    return np.array([picture.efficiency(volts, bridge.currents_a(volts)) for volts in packs]).T


def _curves(panels: Any) -> list[Finding]:
    (by_khz, by_uh), (pct_by_khz, pct_by_uh) = panels
    sweep_khz = np.linspace(_KHZ[0], _KHZ[-1], 37)
    for axes, x, bridges, marker in (
        (by_khz, sweep_khz, [_bridge(khz) for khz in sweep_khz], ""),
        (by_uh, list(_LEAKAGE_UH), [_bridge(uh=uh) for uh in _LEAKAGE_UH], "o"),
    ):
        axes.plot(x, [_drawn_a(each) for each in bridges], marker=marker, label="Our model")
        axes.plot(x, [equation_12_a(each) for each in bridges], "k--", label="Paper: its equation 12")
        axes.set_ylim(0, 1)
    label(by_khz, f"Current, with {_USUAL_UH} µH", "Frequency (kHz)", "Out of cell 1 (A)")
    label(by_uh, f"Current, at {_USUAL_KHZ} kHz", "Magnetizing inductance (µH)", "Out of cell 1 (A)")

    khz_curves = {f"{khz} kHz": _efficiency(_bridge(khz)) for khz in _KHZ}
    uh_curves = {f"{uh} µH": _efficiency(_bridge(uh=uh)) for uh in _LEAKAGE_UH}
    for axes, curves in (pct_by_khz, khz_curves), (pct_by_uh, uh_curves):
        for name, curve in curves.items():
            axes.plot(*curve, label=name)
        axes.set(xlim=(0, 4), ylim=(70, 100))
    picture.mark(pct_by_uh, _BEST_W, _BEST_PCT, f"its peak, with {_BEST_UH} µH")
    label(pct_by_khz, f"Efficiency, with {_USUAL_UH} µH", "Power delivered (W)", "Efficiency (%)")
    label(pct_by_uh, f"Efficiency, at {_USUAL_KHZ} kHz", "Power delivered (W)", "Efficiency (%)")

    amps = [_drawn_a(_bridge(uh=uh)) for uh in _LEAKAGE_UH]
    ends = [f"{_drawn_a(_bridge(khz)):.2f} A at {khz} kHz" for khz in (_KHZ[0], _KHZ[-1])]
    peaks = [f"{uh_curves[name][1].max():.1f} % with {name}" for name in ("129 µH", "508 µH")]
    watts, pct = uh_curves[f"{_BEST_UH} µH"]
    return [
        Finding("Current against frequency", "Falls", f"From {ends[0]} to {ends[1]}", "Predicted"),
        Finding(
            "Current with the four transformers",
            "Nearly the same",
            f"{min(amps):.2f} to {max(amps):.2f} A",
            "Predicted",
        ),
        Finding(
            f"Efficiency at {_BEST_W} W, {_USUAL_KHZ} kHz and {_BEST_UH} µH",
            f"{_BEST_PCT} %",
            f"{np.interp(_BEST_W, watts, pct):.1f} %",
            "Fitted",
        ),
        Finding(
            "The best frequency", "5 kHz", max(khz_curves, key=lambda k: khz_curves[k][1].max()), "Fitted"
        ),
        Finding("Peak efficiency against inductance", "Rises", f"From {peaks[0]} to {peaks[1]}", "Predicted"),
        Finding(
            "Power at the peak of efficiency",
            f"{_BEST_W} W",
            f"{watts[pct.argmax()]:.1f} W, at {pct.max():.1f} %",
            "Predicted; disagrees",
        ),
    ]


def _runs(panels: Any, *results: Result) -> list[Finding]:
    titles = "Cell 1 highest", "Cell 2 highest", "Three cells"
    for (volts, amps), title, result in zip(panels.T, titles, results, strict=True):
        picture.cells(volts, result, "v", named=True)
        picture.cells(amps, result, "stage_a")
        label(volts, title, "", "Cell voltage (V)")
        label(amps, "", "Time (min)", "Current into the cell (A)")
    picture.mark_time(panels[0, 2], _THREE_CELLS_S / 60, "balanced")
    three_mv = picture.spread_mv(results[2])
    return [
        *(
            Finding(f"Four cells, {title.lower()}", "They converge", _outcome(result), "Predicted")
            for title, result in zip(titles[:2], results, strict=False)
        ),
        Finding(
            f"Three cells, after {_THREE_CELLS_S} s",
            "Balanced",
            f"From {three_mv[0]:.0f} mV to {three_mv[_THREE_CELLS_S]:.0f} mV",
            "Predicted",
        ),
    ]


def _outcome(result: Result) -> str:
    summary = result.summary
    return (
        f"From {summary['spread_before_mv']:.0f} mV to {summary['spread_after_mv']:.0f} mV"
        f" in {summary['last_balancing_s'] / 60:.0f} min, losing {summary['energy_lost_mwh']:.0f} mWh"
    )


PICTURES = [
    Picture(
        "half-bridge-curves",
        "Coupled half-bridges: current and efficiency, after Shang 2019, figures 6 and 7",
        (2, 2),
        _curves,
        [
            "Predicted: the currents, for cells at 3.9, 3.8, 3.6 and 3.5 V and an assumed loop of 0.1 Ω; and"
            " that efficiency rises with inductance.",
            "Fitted: the core and switching loss, to give 95 % at 0.85 W and to be least at 5 kHz.",
            "We disagree: equation 12 falls too fast above 10 kHz, where ngspice agrees with our model. Our"
            " efficiency peaks at a higher power.",
        ],
    ),
    Picture(
        "half-bridge-runs",
        "Coupled half-bridges: balancing at rest, after Shang 2019, figures 8 and 9",
        (2, 3),
        _runs,
        [
            "Predicted, with the firmware on 1.1 Ah cells. Nothing is fitted to these runs. The paper's text"
            " gives neither its starting voltages nor how near counts as balanced, so only the shapes can be"
            " compared."
        ],
        [
            Run("half-bridge", _PROFILE),
            Run("half-bridge-swapped", _PROFILE, {"pack.voltage_v": [3.8, 3.9, 3.6, 3.5]}),
            Run("half-bridge-three", _PROFILE, {"pack.voltage_v": [3.7, 3.6, 3.5], "duration_s": 3600}),
        ],
    ),
]
