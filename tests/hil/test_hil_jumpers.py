"""The real gate outputs, looped back to two inputs of a bare board (docs/testing.md has the wires).

The board reads both inputs at once, at irregular moments. The share of readings in each state then gives
on-times, dead time and overlap far more finely than the microsecond between two readings.
"""

import ast
import math

import pytest

from hil_target import jumpers, wait_for

pytestmark = pytest.mark.xdist_group("hil")

_BURST = 20_000  # readings between two renewals of the lease
_MEASURE = """
import array, time, config, machine, micropython
from bms import ports

@micropython.viper
def sample(counts: ptr32, n: int):
    register = ptr32({register})
    before = 1
    dice = counts[5]
    while n:
        state = register[0] >> {bit} & 3
        counts[state] += 1
        counts[4] += state & (before ^ 1) & 1
        before = state
        dice = (dice * 75 + 74) & 0xFFFFF
        wait = dice >> 18
        while wait:
            wait -= 1
        n -= 1
    counts[5] = dice

for name in {inputs}:
    ports.pin(name, machine.Pin.IN, machine.Pin.PULL_DOWN)
spec = config.STAGES[0]
stage = ports.load(spec[0]).Stage(0, spec, config.PINS["trip"])
running, expired, us = array.array("i", [0] * 6), array.array("i", [0] * 6), 0
try:
    stage.start(({hz}, 0, {dead_ns}, (0,), (1,), ()))
    for _ in range({bursts}):
        stage.renew()
        began = time.ticks_us()
        sample(running, {burst})
        us += time.ticks_diff(time.ticks_us(), began)
    time.sleep_ms(500)
    sample(expired, 2000)
finally:
    stage.stop()
print((list(running[:5]), list(expired[:4]), us))
"""


@pytest.fixture(scope="module")
def wired(request):
    option = request.config.option
    if not option.jumpers:
        pytest.skip("needs --jumpers, and the wires in docs/testing.md")
    if not (option.port or option.emulate):
        pytest.skip("the virtual board has no wires; use --port or --emulate")
    target = request.getfixturevalue("target")
    with target.connect() as board:
        status = wait_for(board, lambda status: status["monitor"] != "starting", 10)
    assert status["monitor"] != "ok", "a monitor answers: this test is only for a bare board"
    return target


@pytest.mark.parametrize(("hz", "dead_ns"), [(5000, 200), (20_000, 1000)])
def test_gates_alternate_without_overlap_and_stop_when_not_renewed(wired, request, tmp_path, hz, dead_ns):
    wires, register, bit = jumpers(wired.configuration)
    bursts = 2 if request.config.option.emulate else 50
    script = tmp_path / "measure.py"
    values = {"register": register, "bit": bit, "inputs": tuple(wires.values()), "burst": _BURST}
    script.write_text(_MEASURE.format(hz=hz, dead_ns=dead_ns, bursts=bursts, **values))
    printed = wired.mpremote("run", script, "+", "reset")
    wired.wait_for_port()
    (neither, first, second, both, rises), expired, us = ast.literal_eval(printed.strip())

    readings = bursts * _BURST
    assert first and second, "a gate never went high: check the wires"
    ns_per_reading = 1e9 / hz / readings  # of each period
    measured_hz, measured_dead_ns = 1e6 * rises / us, neither * ns_per_reading / 2
    print(f"{measured_hz:.0f} Hz, dead time {measured_dead_ns:.0f} ns, {both} of {readings} readings overlap")
    assert both == 0
    assert measured_hz == pytest.approx(hz, rel=0.02)
    assert first / second == pytest.approx(1, abs=0.02)
    chance_ns = 4 * math.sqrt(2 * dead_ns / ns_per_reading) * ns_per_reading / 2  # four standard deviations
    assert measured_dead_ns == pytest.approx(dead_ns, abs=chance_ns + 25)  # edges are not instant
    assert expired == [2000, 0, 0, 0]
