"""`pyb.CAN`, doing to the controller's registers what MicroPython's stm32 port does."""

import functools
import itertools
from typing import TYPE_CHECKING, Any

from evencell.sim.mcu import bxcan
from evencell.sim.mcu.bxcan import BOFF, EPVF, ESR, EWGF, MCR, MSR, TME0, TSR, BxCan

if TYPE_CHECKING:
    from evencell.sim.mcu.stm32 import Stm32

_EBUSY = 16
_JOIN_US, _JOIN_TIMEOUT_US = 22, 11_000  # eleven idle bits, and when ST's driver gives up
_INFO_ITEMS = 8


@functools.cache
def _bit_timing(clock_hz: int, baudrate: int, sample_point: int) -> tuple[int, int, int]:
    """The first prescaler and segments within 0.1 % of the rate and 0.5 % of the sample point."""
    for prescaler, first, second in itertools.product(range(1, 1024), range(1, 16), range(1, 8)):
        quanta = 1 + first + second
        on_rate = abs(baudrate - clock_hz // (prescaler * quanta)) < baudrate // 1000
        if on_rate and abs(10 * sample_point - 1000 * (1 + first) // quanta) < 5:
            return prescaler, first, second
    raise ValueError(f"couldn't match baudrate {baudrate} and sample point {sample_point}")


class Can:
    def __init__(self, mcu: "Stm32", controller: BxCan) -> None:
        self.controller = controller
        self.enabled = False
        self._mcu = mcu
        self._entered = [0, 0, 0]  # how often: the warning state, the passive state and bus-off
        controller.on_error = self._interrupt

    def init(
        self,
        mode: int,
        prescaler: int = 100,
        *,
        sjw: int = 1,
        bs1: int = 6,
        bs2: int = 8,
        auto_restart: bool = False,
        baudrate: int = 0,
        sample_point: int = 75,
    ) -> None:
        self._mcu.check_alive()
        if baudrate:
            prescaler, bs1, bs2 = _bit_timing(self.controller.clock_hz, baudrate, sample_point)
        write = self.controller.write
        write(MCR, bxcan.INRQ)
        write(
            bxcan.BTR,
            mode << 4 | (sjw - 1 & 3) << 24 | (bs2 - 1 & 7) << 20 | (bs1 - 1 & 15) << 16 | prescaler - 1,
        )
        write(MCR, bxcan.ABOM * bool(auto_restart))
        if self.controller.read(MSR) & bxcan.INAK:  # 1.25 goes on regardless; 1.28 is the stricter
            self._mcu.advance(_JOIN_TIMEOUT_US)
            raise ValueError("CAN init failure")
        self._mcu.advance(_JOIN_US)
        write(bxcan.IER, bxcan.ERRIE | (EWGF | EPVF | BOFF) << 8)
        self.enabled, self._entered = True, [0, 0, 0]

    def deinit(self) -> None:
        self.controller.reset()
        self.enabled = False

    def send(self, data: Any, id: int, *, timeout: int = 0) -> None:
        self._mcu.check_alive()
        if timeout:
            raise NotImplementedError("the firmware must not wait for the CAN bus")
        if len(data) > 8:
            raise ValueError("CAN data field too long")
        status = self.controller.read(TSR) if self.enabled else 0
        free = [at for number, at in enumerate(bxcan.MAILBOXES) if status & TME0 << number]
        if not free:
            raise OSError(_EBUSY)
        payload = int.from_bytes(data, "little")
        words = {4: len(data), 8: payload & 0xFFFFFFFF, 12: payload >> 32, 0: (id & 0x7FF) << 21 | bxcan.TXRQ}
        for offset, word in words.items():
            self.controller.write(free[0] + offset, word)

    def state(self) -> int:
        return CanClass.ERROR_ACTIVE + self._severity() if self.enabled else CanClass.STOPPED

    def info(self, items: list[int] | None = None) -> list[int]:
        items = [0] * _INFO_ITEMS if items is None else items
        if not isinstance(items, list):
            raise TypeError
        if len(items) < _INFO_ITEMS:
            raise ValueError
        errors = self.controller.read(ESR)
        items[:_INFO_ITEMS] = (
            errors >> 16 & 255,
            errors >> 24,
            *self._entered,
            len(self.controller.waiting),
            0,
            0,
        )
        return items

    def _severity(self) -> int:
        return (self.controller.read(ESR) & (EWGF | EPVF | BOFF)).bit_length()

    def _interrupt(self) -> None:
        if self.controller.interrupting:
            self.controller.write(MSR, bxcan.ERRI)
            state = self._severity() - 1
            self._entered[state] = self._entered[state] + 1 & 0xFFFF


class CanClass:
    NORMAL = 0
    STOPPED, ERROR_ACTIVE, ERROR_WARNING, ERROR_PASSIVE, BUS_OFF = range(5)

    def __init__(self, mcu: "Stm32") -> None:
        self.made: dict[int, Can] = {}
        self._mcu = mcu

    def __call__(self, number: int, *args: Any, **options: Any) -> Can:
        if number not in bxcan.BASES:
            raise ValueError(f"CAN({number}) doesn't exist")
        if number not in self.made:
            wired = self._mcu.is_wired("can", number)
            self.made[number] = Can(self._mcu, self._mcu.harness.bxcan(number, wired))
        if args:
            self.made[number].deinit()
            self.made[number].init(*args, **options)
        return self.made[number]

    def controller_at(self, address: int) -> BxCan | None:
        """The one that has a register there, if its clock is on."""
        for number, can in self.made.items():
            if can.enabled and 0 <= address - bxcan.BASES[number] < bxcan.SIZE:
                return can.controller
        return None
