"""The registers of an STM32's CAN controller, after ST's RM0090. The simulator and the emulator share it.

It has the normal mode. No filter is active, so what arrives is acknowledged and dropped.
"""

from collections.abc import Callable

from evencell.sim.parts import can
from evencell.sim.parts.can import CanBus, Controller, Error, Frame

BASES = {1: 0x4000_6400, 2: 0x4000_6800}
SIZE = 0x400
CLOCK_HZ = 42_000_000
MCR, MSR, TSR, IER, ESR, BTR = 0x00, 0x04, 0x08, 0x14, 0x18, 0x1C
MAILBOXES = (0x180, 0x190, 0x1A0)  # each has four words: identifier, length, and the data
INRQ, SLEEP, TXFP, NART, ABOM, RESET = 1 << 0, 1 << 1, 1 << 2, 1 << 4, 1 << 6, 1 << 15  # in MCR
INAK, ERRI = 1 << 0, 1 << 2  # in MSR, whose SLAK is in SLEEP's place
TME0 = 1 << 26  # in TSR
EWGF, EPVF, BOFF = 1 << 0, 1 << 1, 1 << 2  # in ESR, and eight bits higher their enables in IER
ERRIE = 1 << 15
TXRQ = 1 << 0

_RQCP, _TXOK, _TERR, _ABRQ = 1 << 0, 1 << 1, 1 << 3, 1 << 7  # in each mailbox's byte of TSR
_RTR, _IDE = 1 << 1, 1 << 2
_LEC = 7 << 4
_TEST_MODES = 3 << 30  # in BTR
_FIFOS = (0x0C, 0x10)
_FA1R = 0x21C


class BxCan(Controller):
    def __init__(self, bus: CanBus, clock_hz: int = CLOCK_HZ) -> None:
        super().__init__(bus)
        self.clock_hz = clock_hz
        self.on_error: Callable[[], None] = lambda: None  # `interrupting` may have changed
        self._requests = 0
        self.reset()

    def reset(self) -> None:
        self._leave()
        self.waiting.clear()
        self.tec = self.rec = 0
        self.repeats, self.recovers = True, False
        self._registers = {MCR: 0x1_0000 | SLEEP, MSR: SLEEP, TSR: 0, IER: 0, ESR: 0, BTR: 0x0123_0000}

    @property
    def interrupting(self) -> bool:
        """The line of its status change and error interrupt."""
        return bool(self._registers[MSR] & ERRI and self._registers[IER] & ERRIE)

    def read(self, offset: int) -> int:
        value = self._registers.get(offset, 0)
        if offset == TSR:
            free = [mailbox for mailbox in range(3) if mailbox not in self.waiting]
            return value | sum(TME0 << mailbox for mailbox in free) | min(free, default=0) << 24
        return value | self.shown_tec << 16 | self.rec << 24 if offset == ESR else value

    def write(self, offset: int, value: int) -> None:
        registers = self._registers
        if offset == MCR:
            self._control(value)
        elif offset == MSR:
            registers[MSR] &= ~(value & ERRI)
            self.on_error()
        elif offset == TSR:
            self._clear_and_abort(value)
        elif offset == ESR:
            registers[ESR] = registers[ESR] & ~_LEC | value & _LEC
        elif (offset == BTR and value & _TEST_MODES) or (offset == _FA1R and value):
            raise NotImplementedError("CAN's loopback and silent modes, and its filters")
        elif offset & ~15 in MAILBOXES:
            self._load(MAILBOXES.index(offset & ~15), offset, value)
        elif offset not in _FIFOS and (offset != BTR or registers[MSR] & INAK):
            registers[offset] = value

    def _control(self, value: int) -> None:
        if value & RESET:
            return self.reset()
        self._registers[MCR] = value
        self.repeats, self.recovers = not value & NART, bool(value & ABOM)
        self._change_mode()

    def _change_mode(self) -> None:
        """It joins only an idle bus. Going through initialisation ends a bus-off."""
        registers = self._registers
        wanted = INRQ if registers[MCR] & INRQ else registers[MCR] & SLEEP
        if wanted == registers[MSR] & (INAK | SLEEP) or (not wanted and self.bus.stuck):
            return
        registers[MSR] = registers[MSR] & ERRI | wanted
        self._leave()
        if not wanted:
            timing = registers[BTR]
            quanta = 3 + (timing >> 16 & 15) + (timing >> 20 & 7)
            recovers, self.recovers = self.recovers, True
            self._join(self.clock_hz / ((timing & 0x3FF) + 1) / quanta)
            self.recovers = recovers

    def _clear_and_abort(self, value: int) -> None:
        for mailbox in range(3):
            if value >> 8 * mailbox & _RQCP:
                self._registers[TSR] &= ~(0x0F << 8 * mailbox)
            if value >> 8 * mailbox & _ABRQ and mailbox in self.waiting:
                self._registers[TSR] |= _ABRQ << 8 * mailbox
                self._abort(mailbox)

    def _load(self, mailbox: int, offset: int, value: int) -> None:
        """A mailbox is write-protected until it is empty."""
        registers = self._registers
        if mailbox in self.waiting:
            return
        registers[offset] = value
        if offset in MAILBOXES and value & TXRQ:
            length, low, high = (registers.get(offset + at, 0) for at in (4, 8, 12))
            data = b"" if value & _RTR else (high << 32 | low).to_bytes(8, "little")[: length & 15]
            identifier = (value >> 3 | can.EXTENDED if value & _IDE else value >> 21) | can.REMOTE * bool(
                value & _RTR
            )
            self._requests += 1
            registers[TSR] &= ~(0xFF << 8 * mailbox)
            self._request(
                mailbox, Frame(self._requests if registers[MCR] & TXFP else value, identifier, data)
            )

    def bus_changed(self) -> None:
        super().bus_changed()
        self._change_mode()

    def _ended(self, mailbox: int, sent: bool) -> None:
        registers, shift = self._registers, 8 * mailbox
        registers[MAILBOXES[mailbox]] &= ~TXRQ
        registers[TSR] = registers[TSR] & ~(_ABRQ << shift) | (_RQCP | _TXOK * sent) << shift
        if sent:
            registers[ESR] &= ~_LEC

    def _failed(self, mailbox: int, error: Error) -> None:
        self._registers[TSR] |= _TERR << 8 * mailbox
        self._registers[ESR] = self._registers[ESR] & ~_LEC | error << 4

    def _counted(self) -> None:
        registers, worst = self._registers, max(self.tec, self.rec)
        flags = EWGF * (worst >= can.WARNING) | EPVF * (worst >= can.PASSIVE) | BOFF * (worst >= can.BUS_OFF)
        risen, registers[ESR] = flags & ~registers[ESR], registers[ESR] & _LEC | flags
        if risen & registers[IER] >> 8:
            registers[MSR] |= ERRI
            self.on_error()
