"""Script a board's console. This one is virtual, so the script can also heat its pack."""

import evencell

with evencell.VirtualBoard("half-bridge-4s", speed=10) as pack, evencell.connect(pack.port) as board:
    pack.run_until(lambda: board.status()["charge_allowed"])
    print("cells:", board.cells()["cell_mv"], "mV")

    pack.set(temperature_c=50)
    took_s = pack.run_until(lambda: not board.status()["charge_allowed"])
    print(f"at 50 C, charging stopped within {took_s:.1f} s:", *board.status()["faults"])
