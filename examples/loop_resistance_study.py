"""How much does thinner wire slow the half-bridge down? Writes loop_resistance.png."""

import numpy as np
from matplotlib.figure import Figure

import evencell

figure = Figure(layout="constrained")
axes = figure.subplots()

for loop_mohm in 100, 200, 400:
    result = evencell.simulate("half-bridge-4s", {"circuit.loop_mohm": loop_mohm, "duration_s": 3600})
    spread_pct = 100 * np.ptp(result.cells("soc"), axis=1)
    axes.plot(result.trace["time_s"] / 60, spread_pct, label=f"{loop_mohm} mΩ")
    lost_mwh = result.summary["energy_lost_mwh"]
    print(f"{loop_mohm} mOhm: {spread_pct[-1]:.1f} points apart at the end, {lost_mwh} mWh lost")

axes.set(title="Half-bridge (simulated)", xlabel="Time (min)", ylabel="SOC spread (points)", ylim=(0, None))
axes.legend(title="Loop resistance")
figure.savefig("loop_resistance.png")
