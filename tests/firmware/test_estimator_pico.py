"""The estimator in single precision, on stock MicroPython in an emulated RP2040."""

import json
import re

import numpy as np
import pytest

from evencell.config import paths
from evencell.config.cellfile import load_cell
from evencell.deploy.builder import compile_source
from evencell.fitting.replay import replay
from evencell.logs import read_log
from evencell.targets.emulator.chip import Chip, missing
from shared_data import shared

pytestmark = pytest.mark.skipif(bool(missing()), reason=missing())
IMPORTS = "import json\nfrom bms.pack import Pack\nfrom bms.estimation.soc import Estimator\n"


def on_pico(script):
    """Boot a board that holds the estimator, run the script there, and return the JSON that it prints."""
    files = {"script.mpy": compile_source(IMPORTS + script, "script.py")}
    for source in [paths.FIRMWARE / "bms/pack.py", *paths.FIRMWARE.glob("bms/estimation/*.py")]:
        name, data = source.relative_to(paths.FIRMWARE).as_posix(), source.read_bytes()
        if source.name != "kernels.py":
            name, data = name[:-2] + "mpy", compile_source(data.decode(), source.name)
        files[name] = data
    chip = Chip()
    chip.load_files(files)
    chip.type(b"import script\r")
    while not (reply := re.search(rb"import script\r\n(.*)>>> ", chip.output, re.DOTALL)):
        assert chip.now_us < 20e6, chip.output
        chip.run(10_000)
    assert b"Traceback" not in reply[1], reply[1].decode()
    return json.loads(reply[1])


def test_the_pico_agrees_with_the_host_and_counts_a_tiny_load():
    cell = load_cell("ncr18650pf")
    log = read_log(shared("cells/pan_0c_nn.csv"))
    excerpt = {name: values[2000:2120:2] for name, values in log.columns.items()}
    scaled = [
        np.round(excerpt[name] * k).astype(int).tolist()
        for name, k in (("current_a", 1000), ("voltage_v", 1000), ("temp_c", 10))
    ]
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
