"""The same few lines on the simulated peripherals and on stock MicroPython's drivers, which must agree."""

import ast
import builtins
from contextlib import contextmanager

import pytest

from emulator_rig import need_image
from evencell.errors import InputError
from evencell.sim.scenario import Fault, load_scenario
from evencell.sim.simulation import Simulation
from evencell.targets import emulator
from evencell.targets.lockstep import Lockstep

BOARDS = ["pico", "pybv11", "nucleo-f446re", "nucleo-f429zi", "nucleo-f413zh"]
PACK = {"profile": "tesla-12s", "duration_s": 60, "pack": {"voltage_v": [3.7] * 12}}
PRELUDE = """from machine import Pin, UART, I2C, SPI, mem32
from time import sleep_ms, sleep_us, ticks_us, ticks_diff
pins = {pins}
def pin(role, *args):
    name = pins[role]
    return Pin(name if isinstance(name, int) else getattr(Pin.cpu, name), *args)
def named(*roles):
    return dict([(role.split("_")[-1], pin(role)) for role in roles if isinstance(pins[role], int)])
def timed(action, *args):
    began = ticks_us()
    try:
        result = action(*args)
    except OSError as error:
        result = -error.args[0]
    return result, ticks_diff(ticks_us(), began)
"""


class Simulated:
    reads_twice = True  # when a UART falls silent, as MicroPython 1.25 does

    def __init__(self, name):
        simulation = Simulation(load_scenario(PACK), board=name)
        self.plant, self.harness = simulation.plant, simulation.harness
        modules = simulation.mcu.modules()
        self._names = {"__builtins__": vars(builtins) | {"__import__": lambda name, *_: modules[name]}}

    def do(self, code):
        exec(code, self._names)

    def value(self, expression):
        return eval(expression, self._names)


class Emulated:
    def __init__(self, name):
        need_image(name)
        board = emulator.emulate(load_scenario(PACK), board=name)
        board.run(0.5)  # for USB to come up
        board.interrupt()
        self.plant, self.harness, self.do = board.plant, board.harness, board.execute
        self.reads_twice = self.value("__import__('sys').implementation.version") < (1, 27)

    def value(self, expression):
        return ast.literal_eval(self.do(f"print(repr(({expression})))"))


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(
            (kind, name), id=f"{kind.__name__}-{name}", marks=[pytest.mark.slow] * (kind is Emulated)
        )
        for kind in (Simulated, Emulated)
        for name in BOARDS
    ],
)
def board(request):
    kind, name = request.param
    board = kind(name)
    board.is_pico = name == "pico"
    board.do(PRELUDE.format(pins=board.harness.pins))
    yield board
    assert not board.plant.violations


@contextmanager
def fault(board, kind):
    board.plant.set_fault(Fault(kind), True)
    yield
    board.plant.set_fault(Fault(kind), False)


def test_the_uart_reaches_the_ring_and_waits_out_its_time_outs(board):
    board.do("""uart = UART(pins["uart"], 612500, timeout=5, timeout_char=3, **named("tx", "rx"))
reply = bytearray(400)
def ask(frame, count):
    uart.write(frame + b"spare", len(frame))
    return uart.readinto(reply, count)
""")
    count, us = board.value(r"timed(ask, b'\0\0\1', 5)")
    assert (count, board.value("bytes(reply[:5])").hex()) == (5, "8000016135") and 200 < us < 600
    count, us = board.value(r"timed(ask, b'\2\0\1', 5)")
    again_us = (6000 if board.is_pico else 5000) * board.reads_twice
    assert count == 3 and abs(us - again_us - (3700 if board.is_pico else 2700)) < 900
    with fault(board, "monitor_silent"):
        count, us = board.value(r"timed(ask, b'\0\0\1', 5)")
    assert count is None and abs(us - (5700 if board.is_pico else 4700)) < 800

    board.do(r"for _ in range(2): uart.write(b'\0\0\xc8'); sleep_ms(5)")
    assert board.value("uart.readinto(reply), uart.any()") == (288 if board.is_pico else 65, 0)
    board.do("uart = UART(pins['uart'], 576000, timeout=2, **named('tx', 'rx'))")
    assert board.value(r"ask(b'\0\0\1', 5)") is None


def test_the_fault_line_is_high_only_with_its_pull_up_and_no_chip_in_fault(board):
    read = "pin('fault', Pin.IN, Pin.PULL_UP)()"
    assert board.value(read) == 0  # the chips flag their power-on reset
    with fault(board, "fault_line_open"):
        assert board.value(f"{read}, pin('fault', Pin.IN, Pin.PULL_DOWN)()") == (1, 0)
    board.do(r"""uart = UART(pins["uart"], 612500, **named("tx", "rx"))
for frame in b"\x7f\x21\xff\x68", b"\x7f\x21\x00\x9b": uart.write(frame); sleep_us(1000)""")
    assert board.value(read) == 1
    with fault(board, "fault_line_low"):
        assert board.value(read) == 0


def test_i2c_reads_the_current_and_names_a_missing_chip(board):
    board.do("""i2c = I2C(pins["i2c"], freq=100000, timeout=5000, **named("scl", "sda"))
def read(register, count):
    data = bytearray(count)
    i2c.readfrom_mem_into(64, register, data)
    return bytes(data)
""")
    board.plant.set_output("charge", 1)
    board.plant.set_condition("current_a", 50)
    board.do(r"i2c.writeto_mem(64, 1, b'\xa0\x03'); sleep_ms(8)")
    assert board.value("read(0x3E, 2), read(0x3E, 1), read(1, 2)") == (b"TI", b"T", b"\xa0\x03")
    assert (int.from_bytes(board.value("read(7, 3)")) >> 4) * 312.5e-9 / 100e-6 == pytest.approx(50, abs=0.1)
    charge, us = board.value("timed(read, 10, 5)")
    assert int.from_bytes(charge) > 0 and 8 * 90 < us < 1100
    with fault(board, "current_sensor"):
        error, us = board.value("timed(read, 7, 3)")
    assert error == (-5 if board.is_pico else -19) and us < 1000
    assert board.value("read(0x3F, 2)") == b"\x22\x81"
    board.plant.set_condition("current_a", 0)


def test_can_frames_reach_the_bus_and_a_lone_controller_counts_to_128(board):
    heard = []
    board.harness.can.listeners.append(lambda _, *frame: heard.append(frame))
    board.do(MCP2515 if board.is_pico else BXCAN)
    board.do("send(b'PYLON   '); sleep_ms(1)")
    assert heard == [(0x35E, b"PYLON   ")] and board.value("errors()") == (0, 0)
    with fault(board, "can_unplugged"):
        board.do("send(b'stale'); sleep_ms(10)")
        assert board.value("errors()") == (128, 1)
        if not board.is_pico:
            assert board.value("[timed(send, b'')[0] for _ in range(3)]") == [None, None, -16]
            assert board.value("can.state(), can.info()") == (3, [128, 0, 1, 1, 0, 3, 0, 0])
        board.do("abort(); sleep_ms(1)")
        assert board.value("errors()") == (128, 0)
    with fault(board, "can_short"):
        board.do("send(b'late'); sleep_ms(10)")
        assert board.is_pico or board.value("can.info()[4]") >= 2
    board.do("sleep_ms(6)")
    assert heard[1:] == [(0x35E, b"late")] and board.value("errors()[1]") == 0


MCP2515 = """cs = pin("can_cs", Pin.OUT)
cs(1)
spi = SPI(pins["can"], 4000000, polarity=0, phase=0, **named("can_sck", "can_mosi", "can_miso"))
def packet(*data):
    reply = bytearray(len(data))
    cs(0); spi.write_readinto(bytes(data), reply); cs(1)
    return reply[-1]
packet(0xC0); sleep_us(20); packet(2, 0x28, 0x01, 0x91, 0x00); packet(2, 0x0F, 0)
def send(data): packet(2, 0x31, 0x6B, 0xC0, 0, 0, len(data), *data); packet(0x81)
def abort(): packet(5, 0x30, 8, 0)
def errors(): return packet(3, 0x1C, 0), packet(3, 0x30, 0) >> 3 & 1
"""
BXCAN = """from pyb import CAN
can = CAN(pins["can"], CAN.NORMAL, baudrate=500000, auto_restart=True)
def send(data): can.send(data, 0x35E, timeout=0)
def abort(): mem32[0x40006008 + 0x400 * pins["can"]] = 0x808080
def errors(): return can.info()[0], can.info()[5]
"""


def test_lockstep_refuses_a_profile_with_such_parts_before_it_touches_the_board():
    simulation = Simulation(load_scenario(PACK))
    with pytest.raises(InputError, match="lockstep has no Tesla modules"):
        Lockstep("no-such-port", simulation.configuration)
