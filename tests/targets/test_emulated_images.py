"""Finding and reading images, and the emulated STM32 on small programs. None of this needs MicroPython."""

import dataclasses
import signal
import struct

import pytest

from evencell import cli
from evencell.config import paths
from evencell.config.boardfile import load_board
from evencell.errors import EvencellError, InputError
from evencell.targets import emulator
from evencell.targets.emulator import images
from made_images import FLASH, NUCLEO, dfu, intel_hex, program
from rig import scenario

GOOD = program()


@pytest.fixture(autouse=True)
def in_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("STM32_IMAGES", raising=False)


def saved(tmp_path, content, name="image"):
    (tmp_path / name).write_bytes(content)
    return tmp_path / name


def running(tmp_path, code=b"\xfe\xe7"):
    return emulator.emulate(scenario(), board="pybv11", image=saved(tmp_path, dfu(program(code=code))))


def stores(*pairs):
    """Thumb code that writes each value to its address in four instructions, and then spins."""
    code = b""
    for address, value in pairs:  # ldr r0, [pc, #4]; ldr r1, [pc, #8]; str r1, [r0]; b past the two words
        code += bytes.fromhex("0148 0249 0160 03e0") + struct.pack("<II", address, value)
    return code + b"\xfe\xe7"


@pytest.mark.parametrize(
    "encode", [dfu, intel_hex, lambda data: intel_hex(data).decode().lower().encode("utf-16")]
)
def test_an_image_is_read_whatever_its_file_is_called(encode, tmp_path):
    image = images.load(load_board("pybv11"), saved(tmp_path, encode(GOOD)))
    assert (image.flash, image.board, image.chip) == (GOOD, "PYBv1.1", "STM32F405RG")


REFUSED = {
    "cannot read": None,
    "it is empty": b"",
    "not in the .uf2, .dfu or .hex format": b"<html>",
    "it is cut short": dfu(GOOD)[:400],
    "cut short;": intel_hex(GOOD)[:400],
    "is cut short": b"DfuSe",
    "its checksum is wrong": dfu(GOOD).replace(b"usb", b"USB"),
    "line 2 has invalid checksum": intel_hex(GOOD).replace(b":100000000010", b":100000000011"),
    "it loads at 0x8020000": dfu(GOOD, FLASH + 0x2_0000),
    "another program": intel_hex(GOOD[:200]),
    "is for the NUCLEO-F446RE with STM32F446xx, not for pybv11": dfu(program(NUCLEO)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_image_is_refused_with_the_cause_and_the_download_page(cause, tmp_path, capsys):
    if REFUSED[cause] is not None:
        saved(tmp_path, REFUSED[cause], "mine.dfu")
    assert cli.main(["board", "--emulate", "--board", "pybv11", "--image", "mine.dfu"]) == 2
    said = capsys.readouterr().err
    assert [
        part for part in ("mine.dfu", cause, "micropython.org/download/PYBV11/") if part not in said
    ] == []


def test_a_pico_refuses_an_stm32_image(tmp_path):
    with pytest.raises(InputError, match=r"is for the PYBv1\.1 .* not for pico.*RPI_PICO"):
        emulator.emulate(scenario(), board="pico", image=saved(tmp_path, dfu(GOOD)))


def test_an_image_without_emulate_is_refused(capsys):
    assert cli.main(["board", "--image", "mine.dfu"]) == 2
    assert "add --emulate" in capsys.readouterr().err


def test_the_folder_gives_each_board_its_plain_image_by_name_or_by_content(tmp_path, monkeypatch):
    assert "STM32_IMAGES" in emulator.missing("pybv11")
    monkeypatch.setenv("STM32_IMAGES", str(tmp_path))
    saved(tmp_path, b"", "PYBV11-DP-20250415-v1.25.0.dfu")
    by_name = saved(tmp_path, dfu(GOOD), "PYBV11-20250415-v1.25.0.dfu")
    by_content = saved(tmp_path, intel_hex(program(NUCLEO)), "firmware.HEX")
    assert images.load(load_board("pybv11")).path == by_name
    assert images.load(load_board("nucleo-f446re")).path == by_content
    assert "no image for nucleo-f429zi" in emulator.missing("nucleo-f429zi")


def test_a_board_file_that_names_no_image_takes_any_that_the_emulator_can_run(tmp_path, monkeypatch):
    text = paths.find("board", "nucleo-f446re").read_bytes().replace(b"micropython_board", b"#")
    mine = str(saved(tmp_path, text, "mine.toml"))
    monkeypatch.setenv("STM32_IMAGES", str(tmp_path))
    assert "give --image, or micropython_board" in emulator.missing(mine)
    board = emulator.emulate(scenario(), board=mine, image=saved(tmp_path, dfu(GOOD)))
    assert board.configuration.board.name == "mine"
    with pytest.raises(InputError, match="is for an STM32H743; the emulator has STM32F405"):
        emulator.emulate(scenario(), board=mine, image=saved(tmp_path, dfu(program("Big with STM32H743"))))


def test_a_usb_console_needs_an_image_with_usb(tmp_path):
    mine = dataclasses.replace(load_board("nucleo-f446re"), console="usb")
    image = saved(tmp_path, dfu(program(NUCLEO).replace(b"usb_mode", b"")))
    with pytest.raises(InputError, match="has no USB"):
        emulator.emulate(scenario(), board=mine, image=image)


def test_installed_files_come_back_and_too_many_are_refused(tmp_path):
    board = running(tmp_path)
    files = {"main.py": b"", "bms/balancing/a_long_name.mpy": bytes(range(256)) * 9}
    assert board.files() == {}
    board.install(files)
    assert board.files() == files
    with pytest.raises(InputError, match=r"112 KiB.*full at big"):
        board.install({"big": bytes(120_000)})


def test_edges_are_timed_to_the_instruction(tmp_path):
    """RM0090: GPIOA's clock, PA1 as an output, and then BSRR."""
    high, low = (0x4002_0018, 1 << 1), (0x4002_0018, 1 << 17)
    board = running(tmp_path, stores((0x4002_3830, 1), (0x4002_0000, 1 << 2), high, high, low))
    edges = []
    board.watch("PA1", lambda level, time_us: edges.append((level, time_us)))
    board.run(0.001)
    assert [level for level, _ in edges] == [1, 0]
    assert edges[1][1] - edges[0][1] == pytest.approx(8 * 1.5 / 168)
    with pytest.raises(InputError, match="no pin 'GP25'"):
        board.watch("GP25", print)


def test_a_port_without_its_clock_ignores_writes(tmp_path):
    board = running(tmp_path, stores((0x4002_0000, 1 << 2), (0x4002_0018, 1 << 1)))
    board.run(0.001)
    assert board.chip.pins.driven("A1") is None


def test_a_sleeping_cpu_is_not_awake_and_its_watchdog_bites_after_512_ms(tmp_path):
    """RM0090's table of time-outs, for the values at reset."""
    board = running(tmp_path, stores((0x4000_3000, 0xCCCC))[:-2] + b"\x30\xbf")
    board.run_until(lambda: board.resets, 1)
    assert (board.resets, board.time_s) == (["watchdog"], pytest.approx(0.512, abs=1e-5))
    assert board.awake_us < 1


def test_ctrl_c_stops_a_run_but_not_the_instruction_that_it_falls_in(tmp_path):
    board = running(tmp_path, stores((0x4002_3830, 1), (0x4002_0000, 1 << 2), (0x4002_0018, 1 << 1)))
    heard = []
    board.watch("PA1", lambda level, _: (signal.raise_signal(signal.SIGINT), heard.append(level)))
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            board.run(10)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert heard == [1] and board.time_s < 0.1


@pytest.mark.parametrize(
    ("address", "message"), [(0x4002_8000, "does not model this: .* 0x40028000"), (0x6000_0000, "hard fault")]
)
def test_a_write_to_nothing_that_is_modelled_is_an_error(address, message, tmp_path):
    with pytest.raises(EvencellError, match=message):
        running(tmp_path, stores((address, 1))).run(0.001)
