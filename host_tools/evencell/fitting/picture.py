"""Draws a fit: the curves that it found, and what it leaves unexplained."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from evencell.config.cellfile import CellType
from evencell.config.cellmodel import RESISTANCES
from evencell.fitting.samples import Samples, unmeasured
from evencell.plotting.style import save
from evencell.terminal import printable


def plot_fit(cell: CellType, logs: Sequence[Samples], misses_v: Sequence[np.ndarray], out: Path) -> None:
    circuit = cell.circuit
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    figure.suptitle(printable(f"{cell.name}\n{cell.caveat}".strip()), parse_math=False)
    axes = figure.subplot_mosaic([["rest", "resistance"], ["miss", "miss"]])
    colours = matplotlib.colormaps["turbo"]
    scale = Normalize(circuit.isotherms[0].celsius - 5, circuit.isotherms[-1].celsius + 5)

    for isotherm in circuit.isotherms:
        colour, tables = colours(scale(isotherm.celsius)), isotherm.tables
        origin = unmeasured(isotherm.celsius, logs)
        style = {"color": colour, "linestyle": "--" if origin else "-", "linewidth": 1 if origin else 1.8}
        for side in (-1, 1) if circuit.hysteresis_rate else (0,):
            offset_v = np.add(tables["shift_v"], np.multiply(side, tables["hysteresis_v"]))
            volts = circuit.ocv_v + np.interp(circuit.ocv_soc, circuit.soc, offset_v)
            axes["rest"].plot(np.multiply(100, circuit.ocv_soc), volts, **style)
        milliohm = 1000 * np.sum([tables[key] for key in RESISTANCES], axis=0)
        label = f"{isotherm.celsius:g} °C" + (f", {origin}" if origin else "")
        axes["resistance"].plot(np.multiply(100, circuit.soc), milliohm, label=label, **style)

    samples, miss_mv = Samples.join(logs), 1000 * np.concatenate(misses_v)
    order = np.random.default_rng(0).permutation(len(miss_mv))  # so that no log hides the others
    dots = axes["miss"].scatter(
        100 * samples.soc[order],
        miss_mv[order],
        2,
        samples.temp_c[order],
        cmap=colours,
        norm=scale,
        linewidths=0,
    )
    reach_mv = 1.5 * float(np.percentile(np.abs(miss_mv), 97)) + 1
    axes["miss"].set(ylim=(-reach_mv, reach_mv), ylabel="Measured minus fitted (mV)")
    figure.colorbar(dots, label="Cell temperature (°C)")
    axes["rest"].set(ylabel="Rest voltage (V)")
    axes["resistance"].margins(y=0.35)
    axes["resistance"].set(ylabel="Settled resistance at low current (mΩ)", ylim=(0, None))
    axes["resistance"].legend(frameon=False, ncols=2)
    for each in axes.values():
        each.set(xlabel="SOC (%)", xlim=(0, 100))
        each.grid(color="#e6e6e6")
        each.set_axisbelow(True)
    save(figure, out, dpi=110)
