"""The estimator in single precision, on stock MicroPython in an emulated RP2040."""

import asyncio
import json
import os

import numpy as np
import pytest
from shared_data import shared

from evencell import paths
from evencell.builder import compile_source
from evencell.cellfile import load_cell
from evencell.logs import read_log
from evencell.replay import replay

PICO_UF2 = os.environ.get("PICO_UF2")
pytestmark = pytest.mark.skipif(not PICO_UF2, reason="set PICO_UF2 to a stock MicroPython image for the Pico")


def stop_empty_usb_packets(device):
    """The emulator answers every read at once, even with nothing to send, which keeps the guest busy."""
    usb, held = device.mcu.usb_ctrl, []
    answer = usb.on_endpoint_read

    def poll():
        if held and device.cdc.tx_fifo.item_count:
            answer(*held.pop(0))
        alarm.schedule(1_000_000)

    usb.on_endpoint_read = lambda endpoint, size: held.append((endpoint, size)) if endpoint else answer(0, size)
    alarm = device.simulator.clock.create_alarm(poll)
    poll()


def on_pico(script):
    """Copy the estimator to a new board, run the script there, and return the JSON that it prints."""
    from rp2040py.boards import BOARDS, resolve_firmware
    from rp2040py.device import MicroPythonDevice

    steps = ["import os; os.mkdir('bms'); os.mkdir('bms/estimation')"]
    for source in [paths.FIRMWARE / "bms/pack.py", *paths.FIRMWARE.glob("bms/estimation/*.py")]:
        name, data = source.relative_to(paths.FIRMWARE).as_posix(), source.read_bytes()
        if source.name != "kernels.py":
            name, data = name[:-2] + "mpy", compile_source(data.decode(), source.name)
        steps.append(f"with open({name!r}, 'wb') as f: f.write({data!r})")
    steps.append("import json\nfrom bms.pack import Pack\nfrom bms.estimation.soc import Estimator")

    async def run():
        async with MicroPythonDevice(board=resolve_firmware(BOARDS["pico"], "micropython", PICO_UF2)) as device:
            stop_empty_usb_packets(device)
            for step in [*steps, script]:
                output, errors = await device.aexec(step, timeout=120)
                assert not errors, errors.decode()
            return json.loads(output)

    return asyncio.run(run())


def test_the_pico_agrees_with_the_host_and_counts_a_tiny_load():
    cell = load_cell("ncr18650pf")
    log = read_log(shared("cells/pan_0c_nn.csv"))
    excerpt = {name: values[2000:2120:2] for name, values in log.columns.items()}
    scaled = [np.round(excerpt[name] * k).astype(int).tolist() for name, k in (("current_a", 1000), ("voltage_v", 1000), ("temp_c", 10))]
    results, counted = on_pico(f"""
model = {cell.firmware_model()!r}
pack = Pack(1)
pack.fresh = True
estimator = Estimator(model, 1, 2997)
results = []
for pack.current_ma, pack.cell_mv[0], pack.coldest_dc in zip(*{scaled!r}):
    pack.hottest_dc = pack.coldest_dc
    estimator.update(pack, 2000)
    results.append((pack.soc[0], pack.soc_sigma[0]))

estimator = Estimator(model, 1, 100000)
pack.current_ma = -20
estimator.update(pack, 100)
first = pack.soc[0]
pack.fresh = False
for _ in range(20):
    estimator.update(pack, 180000)
print(json.dumps([results, pack.soc[0] - first]))
""")
    assert np.abs(np.array(results).T / 10_000 - replay(excerpt, cell)).max() <= 0.0002
    assert counted == -2  # 20 mAh of 100 Ah, in 0.01 %
