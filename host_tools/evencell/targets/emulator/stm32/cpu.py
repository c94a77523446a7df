"""The Cortex-M4 core on unicorn, and the chip's time, which is counted in its cycles."""

import ctypes
import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import unicorn
from unicorn import arm_const as arm
from unicorn.unicorn_py3.unicorn import Uc, UcError, uclib

from evencell.errors import EvencellError

HZ = 168_000_000  # of most boards
CYCLES_PER_US = HZ // 1_000_000
CYCLES_PER_INSTRUCTION = 1.5  # assumed: most take one, loads two, and taken branches two to four
PAGE = 1024

_OWN_CODE = 0x1FFF_0000  # where the real chip has its boot loader
_SPIN, _HANDLER_RETURN = _OWN_CODE, _OWN_CODE + 2
_BRANCH_TO_SELF, _WAIT_FOR_INTERRUPT = b"\xfe\xe7", b"\x30\xbf"
_NOWHERE = 0xFFFF_FFFE
_THUMB = 1
_XPSR_THUMB = 1 << 24
_FRAME_BYTES = 104  # what an exception stacks, with the floating-point registers
_ENGINE_WORDS = 512  # the counter is within this much of the start of unicorn's state

Action = Callable[[], None]


@contextmanager
def ctrl_c_deferred() -> Iterator[None]:
    """Python would raise KeyboardInterrupt as unicorn enters a callback, where it is printed and lost."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heard: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if heard:
            signal.raise_signal(signal.SIGINT)


class Cpu:
    """Time passes by instructions, stalls and sleep. An alarm's action is also its name."""

    def __init__(self, hz: int = HZ) -> None:
        self.hz, self.cycles_per_us = hz, hz // 1_000_000
        self.engine: Any = Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        self.engine.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
        self.engine.mem_map(_OWN_CODE, PAGE, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
        self.engine.mem_write(_OWN_CODE, _BRANCH_TO_SELF + _WAIT_FOR_INTERRUPT)
        self.pc = 0
        self.asleep = False
        self.slept = 0  # cycles in all
        self.stalled_until = 0
        self.next_alarm: float = math.inf  # none is due before this
        self._handle = self.engine._uch
        self._word = ctypes.c_uint32()
        self._word_address = ctypes.byref(self._word)
        self._executed, self._allowed = self._find_counter()
        self._at_reset = self.engine.context_save()
        self._contexts: list[Any] = []  # one for each depth of handler, reused
        self._interrupted: list[int] = []  # where each running handler returns to
        self._alarms: dict[Action, int] = {}
        self._error: BaseException | None = None
        self._past = 0  # cycles, apart from those of the running slice's instructions

    def _find_counter(self) -> tuple[ctypes.c_size_t, ctypes.c_size_t]:
        """Unicorn counts instructions to honour `count`, but has no call that reads or moves the count.

        So run a known number, and find the counter and its limit side by side in the engine's state.
        """
        known, size = 54_321, ctypes.sizeof(ctypes.c_size_t)
        self.engine.emu_start(_SPIN | _THUMB, _NOWHERE, count=known)
        for address in range(self._handle.value, self._handle.value + size * _ENGINE_WORDS, size):
            counter, limit = (ctypes.c_size_t.from_address(at) for at in (address, address + size))
            if (counter.value, limit.value) == (known + 1, known):
                counter.value = 0
                return counter, limit
        raise EvencellError(
            "cannot count instructions with this unicorn; install the version that evencell asks for"
        )

    # Time

    @property
    def now(self) -> int:
        """Exact to the instruction, also inside a peripheral's read or write."""
        return self._past + int(self._executed.value * CYCLES_PER_INSTRUCTION)

    def at(self, cycle: int, action: Action) -> None:
        self._alarms[action] = cycle
        if cycle < self.next_alarm:
            self.next_alarm = cycle
            self._stop_by(cycle)

    def cancel(self, action: Action) -> None:
        self._alarms.pop(action, None)

    def ring_alarms(self) -> None:
        alarms, now = self._alarms, self.now
        while alarms and alarms[action := min(alarms, key=alarms.__getitem__)] <= now:
            del alarms[action]
            action()
        self.next_alarm = min(alarms.values(), default=math.inf)

    def pass_time(self, until: int) -> None:
        """Between slices."""
        if self.asleep:
            self.slept += until - self._past
        self._past = until

    def stall(self, cycles: int) -> None:
        """Nothing runs for this long, not even a handler. Peripherals carry on."""
        self.stalled_until = self.now + cycles
        self.skip_to(self.stalled_until)
        if self.now < self.stalled_until:
            self.end_slice()

    def skip_to(self, cycle: float) -> None:
        """The guest would only poll until then. Goes no further than the slice, so no alarm is late."""
        left = self._allowed.value - self._executed.value
        skipped = int(min(cycle - self.now, left * CYCLES_PER_INSTRUCTION))
        if skipped > 0:
            self._past += skipped
            self._allowed.value -= int(skipped / CYCLES_PER_INSTRUCTION)

    def end_slice(self) -> None:
        """After the present instruction."""
        self._allowed.value = 0

    def abort(self, error: BaseException) -> None:
        """From a callback: have `execute` raise this."""
        self._error = error
        self.end_slice()

    def _stop_by(self, cycle: int) -> None:
        allowed = max(int((cycle - self._past) / CYCLES_PER_INSTRUCTION), 0)
        self._allowed.value = min(self._allowed.value, allowed)

    # Running

    def reset(self, stack: int, pc: int) -> None:
        self.engine.context_restore(self._at_reset)
        self._set(arm.UC_ARM_REG_SP, stack)
        self.pc, self.asleep, self.stalled_until = pc, False, 0
        self._interrupted.clear()
        self._alarms.clear()

    def execute(self, cycles: int) -> bool:
        """One slice, which a sleep ends early. True if a handler has returned."""
        try:
            count = int(cycles / CYCLES_PER_INSTRUCTION) or 1
            self.engine.emu_start(self.pc | _THUMB, _NOWHERE, 0, count)
        except UcError as error:
            where = self._get(arm.UC_ARM_REG_PC)
            raise EvencellError(f"the emulated STM32 had a hard fault at {where:#x}: {error}") from None
        counted = self._executed.value
        self.asleep = counted <= self._allowed.value  # or the last one was counted, and not executed
        self._past += int(max(counted - (not self.asleep), 1) * CYCLES_PER_INSTRUCTION)
        self._executed.value = self._allowed.value = 0
        self.pc = self._get(arm.UC_ARM_REG_PC)
        if error := self._error:
            self._error = None
            raise error
        if not _HANDLER_RETURN <= self.pc <= _HANDLER_RETURN + len(_WAIT_FOR_INTERRUPT):
            return False
        self.pc, self.asleep = self._interrupted.pop(), False
        uclib.uc_context_restore(self._handle, self._contexts[len(self._interrupted)].context)
        return True

    def call_handler(self, address: int) -> None:
        """Unicorn has no interrupt controller. The frame takes its room on the stack, but is kept here."""
        depth = len(self._interrupted)
        if depth == len(self._contexts):
            self._contexts.append(self.engine.context_save())
        uclib.uc_context_save(self._handle, self._contexts[depth].context)
        self._interrupted.append(self.pc)
        self._set(arm.UC_ARM_REG_SP, (self._get(arm.UC_ARM_REG_SP) - _FRAME_BYTES) & ~7)
        self._set(arm.UC_ARM_REG_XPSR, _XPSR_THUMB)
        self._set(arm.UC_ARM_REG_LR, _HANDLER_RETURN | _THUMB)
        self.pc, self.asleep = address, False

    def forget_if_then(self) -> None:
        """Before a translation hook, unicorn stores the state of an IT block, and never clears it."""
        self._set(arm.UC_ARM_REG_EPSR, _XPSR_THUMB)

    @property
    def in_handler(self) -> bool:
        return bool(self._interrupted)

    @property
    def interrupts_off(self) -> bool:
        return bool(self._get(arm.UC_ARM_REG_PRIMASK))

    @property
    def base_priority(self) -> int:
        return self._get(arm.UC_ARM_REG_BASEPRI)

    def _get(self, register: int) -> int:
        """Straight from the library, which is several times faster than through `Uc`."""
        uclib.uc_reg_read(self._handle, register, self._word_address)
        return self._word.value

    def _set(self, register: int, value: int) -> None:
        self._word.value = value
        uclib.uc_reg_write(self._handle, register, self._word_address)
