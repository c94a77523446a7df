"""Works out what a PIO state machine does by interpreting its program, skipping through counting loops.

The tests hold this against rp2040py's cycle-by-cycle PIO.
"""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

_WORD = 0xFFFFFFFF
# The RP2040 datasheet's codes.
_JMP, _OUT, _PUSH_OR_PULL, _MOV, _SET = 0, 3, 4, 5, 7
_PINS, _X, _Y, _NULL, _ISR, _OSR = 0, 1, 2, 3, 6, 7
_COUNTS_DOWN, _IF_PIN = {2: _X, 4: _Y}, 6  # a jump's conditions


class Setup(NamedTuple):
    """As the state machine's registers hold it. Shifts are to the left, and the clock is undivided."""

    words: tuple[int, ...]  # at address 0
    wrap_bottom: int
    wrap_top: int
    set_pin: int | None
    out_pin: int | None
    jmp_pin: int | None


class Registers(NamedTuple):
    pc: int = 0
    x: int = 0
    y: int = 0
    isr: int = 0
    osr: int = 0
    high: frozenset[int] = frozenset()  # pins


class Outcome(NamedTuple):
    """What the machine does if left alone."""

    cycles: int  # in a period; 0 if it never completes one
    highs: dict[int, tuple[tuple[int, int], ...]]  # by pin
    periods: float  # until it stops
    running: Registers  # at the start of a period
    stopped: Registers
    pushes: int  # by the time it has stopped
    skipped: int = 0  # cycles by which its very first pulse is shorter than those in `highs`


@dataclass
class _Run:
    setup: Setup
    pc: int
    values: dict[int, int]  # by operand code
    high: set[int]
    fifo: list[int]
    jump_level: int = 0
    cycle: int = 0
    pushes: int = 0
    stuck: bool = False
    edges: list[tuple[int, int, bool]] = field(default_factory=list)

    def registers(self) -> Registers:
        values = self.values
        return Registers(self.pc, values[_X], values[_Y], values[_ISR], values[_OSR], frozenset(self.high))

    def first_pulse(self) -> int:
        """In cycles; 0 if there was none."""
        return self.edges[1][0] - self.edges[0][0] if len(self.edges) > 1 else 0

    def period(self) -> None:
        """Until the wrap, or until stuck."""
        for _ in range(10_000):
            at = self.pc
            self.pc = self.setup.wrap_bottom if at == self.setup.wrap_top else at + 1
            jumped = self.execute(self.setup.words[at], at)
            if self.stuck or (at == self.setup.wrap_top and not jumped):
                return
        raise NotImplementedError("the PIO program neither wraps nor stops")

    def execute(self, word: int, at: int = -1) -> bool:
        opcode, middle, low, values = word >> 13, word >> 5 & 7, word & 31, self.values
        jumped = False
        if opcode == _JMP:
            jumped = self._jump(middle, low, at)
        elif opcode == _OUT:
            shifted = values[_OSR] << (low or 32)
            values[_OSR] = shifted & _WORD
            self._store(middle, shifted >> 32, self.setup.out_pin)
        elif opcode == _PUSH_OR_PULL and middle & 4:
            self.stuck = not self.fifo and bool(middle & 1)
            values[_OSR] = self.fifo.pop(0) if self.fifo else values[_X]
        elif opcode == _PUSH_OR_PULL:
            values[_ISR], self.pushes = 0, self.pushes + 1
        elif opcode == _MOV and low < 16:
            self._store(middle, values[low & 7] ^ (_WORD if low & 8 else 0), self.setup.out_pin)
        elif opcode == _SET:
            self._store(middle, low, self.setup.set_pin)
        else:
            raise NotImplementedError(f"PIO instruction {word:#06x} is not simulated")
        self.cycle += 1 + (word >> 8 & 31)
        return jumped

    def _jump(self, condition: int, target: int, at: int) -> bool:
        x, y = self.values[_X], self.values[_Y]
        taken = (True, not x, x, not y, y, x != y, self.jump_level)[condition]
        if condition in _COUNTS_DOWN:
            body = self.setup.words[target:at] if 0 <= target <= at else None
            if taken and body is not None and all(w >> 13 == _JMP and w >> 5 & 7 == _IF_PIN for w in body):
                turn = sum(1 + (w >> 8 & 31) for w in self.setup.words[target : at + 1])
                self.cycle += taken * turn  # a counting loop, at most watching a pin that is low
                self.values[_COUNTS_DOWN[condition]] = _WORD
                return False
            self.values[_COUNTS_DOWN[condition]] = (taken - 1) & _WORD
        if taken:
            self.stuck = target == at
            self.pc = target
        return bool(taken)

    def _store(self, destination: int, value: int, pin: int | None) -> None:
        if destination in (_X, _Y, _ISR, _OSR):
            self.values[destination] = value
        elif destination == _PINS and pin is not None and (pin in self.high) != bool(value & 1):
            self.high ^= {pin}
            self.edges.append((self.cycle, pin, bool(value & 1)))


def _begin(setup: Setup, start: Registers, fifo: tuple[int, ...], jump_level: int = 0) -> _Run:
    values = {_X: start.x, _Y: start.y, _NULL: 0, _ISR: start.isr, _OSR: start.osr}
    return _Run(setup, start.pc, values, set(start.high), list(fifo), jump_level)


@functools.lru_cache(maxsize=4096)
def execute(
    setup: Setup, start: Registers, fifo: tuple[int, ...], word: int
) -> tuple[Registers, tuple[int, ...]]:
    """One instruction on a stopped machine."""
    run = _begin(setup, start, fifo)
    run.execute(word)
    return run.registers(), tuple(run.fifo)


@functools.lru_cache(maxsize=4096)
def predict(setup: Setup, start: Registers, fifo: tuple[int, ...], jump_level: int) -> Outcome:
    run = _begin(setup, start, fifo, jump_level)
    run.period()
    while run.fifo and not run.stuck:
        run.period()
    if run.stuck:
        return Outcome(0, {}, 0, start, run.registers(), run.pushes)
    running = run.registers()
    steady = _begin(setup, running, (), jump_level)
    steady.period()
    if steady.stuck:
        return Outcome(0, {}, 0, running, steady.registers(), steady.pushes)
    highs: dict[int, tuple[tuple[int, int], ...]] = {}
    rises = dict.fromkeys(running.high, 0)
    for cycle, pin, level in [*steady.edges, *((steady.cycle, pin, False) for pin in steady.high)]:
        if level:
            rises[pin] = cycle
        else:
            highs[pin] = (*highs.get(pin, ()), (rises[pin], cycle))
    skipped = steady.first_pulse() - run.first_pulse()
    if running.x - steady.values[_X] == 1:
        # X counts the periods. PIO can only test bits for zero, so try each width of counter.
        for periods in sorted({running.x & ((1 << bits) - 1) for bits in range(1, 33)}):
            last = _begin(setup, running._replace(x=running.x - periods), (), jump_level)
            last.period()
            if last.stuck:
                stopped = last.registers()
                return Outcome(steady.cycle, highs, periods + 2, running, stopped, last.pushes, skipped)
    return Outcome(steady.cycle, highs, float("inf"), running, running, 0, skipped)
