"""A bare Pico: the stock MicroPython image in rp2040py, with a USB serial line, run step by step."""

import operator
from collections.abc import Callable
from typing import Any

from littlefs import LittleFS, UserContext
from rp2040py.device.bootrom import BOOTROM_B1
from rp2040py.execute_batch import execute_batch
from rp2040py.peripherals.vreg_and_chip_reset import HAD_POR, HAD_RUN
from rp2040py.rp2040 import RP2040
from rp2040py.usb.cdc import USBCDC

from evencell.config.boardfile import load_board
from evencell.errors import EvencellError
from evencell.targets.emulator import images
from evencell.targets.emulator.images import missing as missing

DOWNLOAD = images.DOWNLOADS + "RPI_PICO/"
_FLASH_BYTES = 2 << 20
_FILESYSTEM_BYTES = 1408 << 10  # the end of the flash
_WATCHDOG_CTRL = 0
_USB_FRAME = 0x48
_RESET_FLAGS = {"power_on": HAD_POR, "button": HAD_RUN}


def _littlefs(context: UserContext) -> LittleFS:
    return LittleFS(
        context, mount=False, block_size=4096, block_count=_FILESYSTEM_BYTES // 4096, prog_size=256
    )


class _Silence:
    def debug(self, *_: str) -> None:
        pass

    info = warning = error = debug


class Chip:
    """`rp2040`, `clock` and `stopped` are what rp2040py's inner loop asks of its owner."""

    def __init__(self, image: images.Image | None = None) -> None:
        image = image or images.load(load_board("pico"))
        self.rp2040: Any = RP2040()
        self.clock = self.rp2040.clock
        self.stopped = False
        self.output = bytearray()  # from the board's console; the caller empties it
        self.on_reset: Callable[[str], None] = lambda _: None
        self.rp2040.logger = _Silence()
        self.rp2040.load_bootrom(BOOTROM_B1)
        self.rp2040.flash[:_FLASH_BYTES] = bytearray(image.flash.ljust(_FLASH_BYTES, b"\xff"))
        self.rp2040.on_break = lambda _: self._halt("panic")
        self.rp2040.watchdog.on_watchdog_trigger = lambda: self._halt("watchdog")
        self._cause = ""
        self._pause = self.clock.create_alarm(self.pause)
        self.rp2040.core.bl_taken = operator.is_  # a hook on every call; any C function of two will do
        self._pio, self._was_waiting = self.rp2040.pio, False
        self._first_step = self.clock.create_alarm(self._show_pio)
        sio = self.rp2040.sio
        self._divider, sio.update_hardware_divider = sio.update_hardware_divider, self._divide

        # rp2040py answers each USB read at once, even with nothing, which would keep the guest busy.
        self._usb = self.rp2040.usb_ctrl
        self._cdc: Any = USBCDC(self._usb)
        self._cdc.on_serial_data = self.output.extend
        self._control_read, self._usb.on_endpoint_read = self._usb.on_endpoint_read, self._endpoint_read
        self._usb_register, self._usb.read_uint32 = self._usb.read_uint32, self._read_usb
        self._input = bytearray()
        self._asked: tuple[int, int] | None = None
        self.rp2040.leave_reset()

    @property
    def now_us(self) -> float:
        return self.clock.nanos / 1000

    @property
    def unread(self) -> int:
        """How much of what was typed the board has yet to take."""
        return len(self._input)

    def type(self, data: bytes) -> None:
        self._input += data
        self._deliver()

    def pause(self) -> None:
        """From a callback: make `run` return after this instruction."""
        self.stopped = True

    def run(self, us: float) -> None:
        """For this long at most, and for no more than a few milliseconds of the host's time."""
        self.stopped = False
        self._pause.schedule(max(us * 1000, 1))
        self._hide_pio()
        execute_batch(self, 1)  # pyright: ignore[reportArgumentType]
        self._act_on_halt()

    def idle(self, us: float) -> None:
        """Let up to a millisecond pass with the CPU stuck. The watchdog still counts."""
        self.clock.tick(min(us, 1000) * 1000)
        self._act_on_halt()

    def _act_on_halt(self) -> None:
        cause, self._cause = self._cause, ""
        if cause == "panic":
            raise EvencellError(f"the emulated Pico stopped at a breakpoint, {self.rp2040.core.pc:#x}")
        if cause:
            self.reset(cause)

    def reset(self, cause: str) -> None:
        """The cause is "watchdog", which machine.reset() uses too, "power_on" or "button"."""
        chip = self.rp2040
        chip.enter_reset(from_watchdog=cause == "watchdog")
        chip.watchdog.write_uint32(_WATCHDOG_CTRL, 0)  # rp2040py would leave it running
        if cause in _RESET_FLAGS:
            chip.watchdog.reset()
            chip.vreg_and_chip_reset.record_reset_cause(_RESET_FLAGS[cause])
        self._input.clear()
        self._asked = None
        self.on_reset(cause)
        chip.leave_reset()

    def load_files(self, files: dict[str, bytes]) -> None:
        """Replace the filesystem. Reset the chip afterwards, unless it has yet to run."""
        context = UserContext(_FILESYSTEM_BYTES)
        filesystem = _littlefs(context)
        filesystem.format()
        filesystem.mount()
        for name, data in files.items():
            if "/" in name:
                filesystem.makedirs(name.rpartition("/")[0], exist_ok=True)
            with filesystem.open(name, "wb") as file:
                file.write(data)
        self.rp2040.flash[_FLASH_BYTES - _FILESYSTEM_BYTES : _FLASH_BYTES] = bytearray(context.buffer)

    def files(self) -> dict[str, bytes]:
        """What the filesystem holds, by path."""
        image = bytearray(self.rp2040.flash[_FLASH_BYTES - _FILESYSTEM_BYTES : _FLASH_BYTES])
        filesystem = _littlefs(UserContext(buffer=image))
        filesystem.mount()
        found = {}
        for folder, _, names in filesystem.walk("/"):
            for path in (f"{folder}/{name}".lstrip("/") for name in names):
                with filesystem.open(path, "rb") as file:
                    found[path] = file.read()
        return found

    def _hide_pio(self) -> None:
        """The inner loop looks at each PIO block after each instruction, a quarter of its time.

        It takes the list once, so give it none, and put them back in an idle first step.
        """
        self._was_waiting, self.rp2040.core.waiting = self.rp2040.core.waiting, True
        self.rp2040.pio = ()
        self._first_step.schedule(0)

    def _show_pio(self) -> None:
        self.rp2040.pio = self._pio
        self.rp2040.core.waiting &= self._was_waiting

    def _divide(self, signed: bool) -> None:
        """rp2040py adds the divider's time to the CPU's cycles, which hold the guest's wait for it too."""
        cycles = self.rp2040.core.cycles
        self._divider(signed)
        self.rp2040.core.cycles = cycles

    def _halt(self, cause: str) -> None:
        self._cause = cause
        self.pause()

    def _read_usb(self, offset: int) -> int:
        """A host starts a frame every millisecond, which rp2040py does not count."""
        return int(self.now_us // 1000) & 0x7FF if offset == _USB_FRAME else self._usb_register(offset)

    def _endpoint_read(self, endpoint: int, size: int) -> None:
        if endpoint:
            self._asked = (endpoint, size)
            self._deliver()
        else:
            self._control_read(endpoint, size)

    def _deliver(self) -> None:
        if self._asked and self._input:
            (endpoint, size), self._asked = self._asked, None
            self._usb.endpoint_read_done(endpoint, self._input[:size])
            del self._input[:size]
