"""The OTG_FS device core, and a host that enumerates the board and opens its serial port."""

import functools
import struct
from collections import deque
from collections.abc import Generator, Iterator
from typing import NamedTuple

from evencell.targets.emulator.stm32.bus import Peripheral
from evencell.targets.emulator.stm32.cpu import Cpu
from evencell.targets.emulator.stm32.nvic import Nvic

_IRQ = 67
_GAHBCFG, _GRSTCTL, _GINTSTS, _GINTMSK, _GRXSTSP = 0x008, 0x010, 0x014, 0x018, 0x020
_DSTS, _DIEPMSK, _DOEPMSK, _DAINT, _DAINTMSK, _DIEPEMPMSK = 0x808, 0x810, 0x814, 0x818, 0x81C, 0x834
_IN, _OUT, _ENDPOINTS_END, _ENDPOINT_BYTES, _FIFO_BYTES = 0x900, 0xB00, 0xD00, 0x20, 0x1000
_CTL, _INT, _TSIZ, _TXFSTS = 0x00, 0x08, 0x10, 0x18  # of each endpoint
_GINT, _AHBIDL, _FULL_SPEED, _FNSOF_SHIFT = 1, 1 << 31, 0b11 << 1, 8
_SOF, _RXFLVL, _USBRST, _ENUMDNE, _IEPINT, _OEPINT = (1 << bit for bit in (3, 4, 12, 13, 18, 19))
_XFRC, _STUP, _TXFE = 1 << 0, 1 << 3, 1 << 7
_EPENA, _XFRSIZ = 1 << 31, 0x7_FFFF
_OUT_DATA, _SETUP_DATA, _PKTSTS_SHIFT, _BCNT_SHIFT = 2, 6, 17, 4
_ENDPOINTS = range(4)
_FREE_WORDS = 256

_FRAMES_A_SECOND, _BYTES_A_SECOND = 1000, 1_500_000
_PACKET_BYTES, _PACKET_OVERHEAD = 64, 13
_SETTLING_FRAMES, _REQUEST_FRAMES = 100, 8  # a host waits for the plug to settle, and for each request

_SET_ADDRESS, _GET_DESCRIPTOR, _SET_CONFIGURATION = (0x00, 5), (0x80, 6), (0x00, 9)
_SET_CONTROL_LINE_STATE, _DTR_AND_RTS = (0x21, 0x22), 0b11
_CONFIGURATION, _INTERFACE, _ENDPOINT = 2, 4, 5  # kinds of descriptor
_CDC_CONTROL, _CDC_DATA = 2, 10  # classes of interface


class _Packet(NamedTuple):
    endpoint: int
    status: int
    data: bytes


class Usb(Peripheral):
    SIZE = 0x2_0000

    def __init__(self, cpu: Cpu, nvic: Nvic, plugged: bool) -> None:
        super().__init__()
        self.input = bytearray()  # not yet on the wire
        self.output = bytearray()
        self._cpu, self._nvic, self._plugged = cpu, nvic, plugged
        self._deliveries = [functools.partial(self._take, endpoint) for endpoint in _ENDPOINTS]
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._received: deque[_Packet] = deque()
        self._unread = b""  # of the packet that the guest has popped
        self._fifos = [bytearray() for _ in _ENDPOINTS]
        self._reply = bytearray()  # to a control request
        self._host: Iterator[None] | None = None
        self._serial_in = self._serial_out = 0  # endpoints, once the port is open

    def input_waiting(self) -> None:
        if self.input and self._serial_out:
            self._cpu.at(self._cpu.now + self._wire_cycles(min(len(self.input), _PACKET_BYTES)), self._give)

    # The core

    def read(self, offset: int) -> int:
        if offset >= _FIFO_BYTES:
            word, self._unread = self._unread[:4], self._unread[4:]
            return int.from_bytes(word, "little")
        if offset == _GINTSTS:
            return self._interrupts()
        if offset == _GRXSTSP:
            return self._pop()
        if offset == _DAINT:
            return self._endpoint_interrupts()
        if offset == _DSTS:
            return _FULL_SPEED | (self._cpu.now // self._frame_cycles & 0x7FF) << _FNSOF_SHIFT
        if offset == _GRSTCTL:
            return _AHBIDL
        if _IN <= offset < _OUT and offset % _ENDPOINT_BYTES == _TXFSTS:
            return _FREE_WORDS
        if _IN <= offset < _OUT and offset % _ENDPOINT_BYTES == _INT:
            return self.registers[offset] | _TXFE
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        if offset >= _FIFO_BYTES:
            endpoint = offset // _FIFO_BYTES - 1
            self._fifos[endpoint] += value.to_bytes(4, "little")
            return self._offer(endpoint)
        register = offset % _ENDPOINT_BYTES if _IN <= offset < _ENDPOINTS_END else None
        clears = offset == _GINTSTS or register == _INT
        self.registers[offset] = self.registers[offset] & ~value if clears else value
        if register == _CTL and value & _EPENA:
            self._offer((offset - _IN) // _ENDPOINT_BYTES) if offset < _OUT else self.input_waiting()
        elif offset == _GAHBCFG and value & _GINT and self._plugged and not self._host:
            self._host = self._enumerate()
            self._next_frame()
        elif offset == _GINTMSK and value & _SOF and self._host:
            self._next_frame()
        self._update_line()

    def _endpoint_interrupts(self) -> int:
        registers, raised = self.registers, 0
        for endpoint in _ENDPOINTS:
            at = _ENDPOINT_BYTES * endpoint + _INT
            if registers[_IN + at] & registers[_DIEPMSK] or registers[_DIEPEMPMSK] >> endpoint & 1:
                raised |= 1 << endpoint
            if registers[_OUT + at] & registers[_DOEPMSK]:
                raised |= 1 << 16 + endpoint
        return raised

    def _interrupts(self) -> int:
        outs, ins = divmod(self._endpoint_interrupts() & self.registers[_DAINTMSK], 1 << 16)
        derived = _RXFLVL * bool(self._received) | _IEPINT * bool(ins) | _OEPINT * bool(outs)
        return self.registers[_GINTSTS] | derived

    def _update_line(self) -> None:
        raised = self.registers[_GAHBCFG] & _GINT and self._interrupts() & self.registers[_GINTMSK]
        self._nvic.line(self, _IRQ, raised)

    def _pop(self) -> int:
        endpoint, status, self._unread = self._received.popleft()
        self.registers[_OUT + _ENDPOINT_BYTES * endpoint + _INT] |= _STUP if status == _SETUP_DATA else _XFRC
        self._update_line()
        return endpoint | len(self._unread) << _BCNT_SHIFT | status << _PKTSTS_SHIFT

    # The cable

    def _offer(self, endpoint: int) -> None:
        """The host takes a transfer once all of it is in the FIFO."""
        base = _IN + _ENDPOINT_BYTES * endpoint
        size = self.registers[base + _TSIZ] & _XFRSIZ
        if self.registers[base + _CTL] & _EPENA and len(self._fifos[endpoint]) >= size:
            self._cpu.at(self._cpu.now + self._wire_cycles(size), self._deliveries[endpoint])

    def _take(self, endpoint: int) -> None:
        base, fifo = _IN + _ENDPOINT_BYTES * endpoint, self._fifos[endpoint]
        data = fifo[: self.registers[base + _TSIZ] & _XFRSIZ]
        if endpoint == 0:
            self._reply += data
        elif endpoint == self._serial_in:
            self.output += data
        fifo.clear()
        self.registers[base + _CTL] &= ~_EPENA
        self.registers[base + _INT] |= _XFRC
        self._update_line()

    def _give(self) -> None:
        control = _OUT + _ENDPOINT_BYTES * self._serial_out + _CTL
        if self.input and self.registers[control] & _EPENA:
            self.registers[control] &= ~_EPENA
            self._received.append(_Packet(self._serial_out, _OUT_DATA, bytes(self.input[:_PACKET_BYTES])))
            del self.input[:_PACKET_BYTES]
            self._update_line()

    def _next_frame(self) -> None:
        self._cpu.at((self._cpu.now // self._frame_cycles + 1) * self._frame_cycles, self._frame)

    def _frame(self) -> None:
        """Frames are alarms only while the host or the guest has a use for them."""
        if self._host:
            next(self._host, None)
        self.registers[_GINTSTS] |= _SOF
        self._update_line()
        if not self._serial_out or self.registers[_GINTMSK] & _SOF:
            self._next_frame()

    # The host, which yields to wait for the next frame

    def _enumerate(self) -> Iterator[None]:
        yield from [None] * _SETTLING_FRAMES
        for event in _USBRST, _ENUMDNE:
            self.registers[_GINTSTS] |= event
            while self.registers[_GINTSTS] & event:
                yield
        yield from self._request(_SET_ADDRESS, 1)
        descriptors = yield from self._request(_GET_DESCRIPTOR, _CONFIGURATION << 8, length=255)
        yield from self._request(_SET_CONFIGURATION, 1)
        interface, self._serial_in, serial_out = _serial_port(descriptors)
        yield from self._request(_SET_CONTROL_LINE_STATE, _DTR_AND_RTS, interface)
        self._serial_out = serial_out
        self.input_waiting()

    def _request(
        self, request: tuple[int, int], value: int, index: int = 0, length: int = 0
    ) -> Generator[None, None, bytes]:
        self._reply.clear()
        self._received.append(_Packet(0, _SETUP_DATA, struct.pack("<BBHHH", *request, value, index, length)))
        while self._received:  # the guest may be stalled by its flash
            yield
        yield from [None] * _REQUEST_FRAMES
        while self.registers[_IN + _CTL] & _EPENA or self.registers[_IN + _INT] & _XFRC:
            yield
        return bytes(self._reply)

    @property
    def _frame_cycles(self) -> int:
        return self._cpu.hz // _FRAMES_A_SECOND

    def _wire_cycles(self, size: int) -> int:
        return (size + _PACKET_OVERHEAD * (size // _PACKET_BYTES + 1)) * self._cpu.hz // _BYTES_A_SECOND


def _serial_port(descriptors: bytes) -> tuple[int, int, int]:
    """The first serial port's control interface, IN endpoint and OUT endpoint."""
    interface, interface_class, endpoints = 0, None, {}
    while descriptors:
        length, kind, number = descriptors[:3]
        if kind == _INTERFACE:
            interface_class = descriptors[5]
            interface = number if interface_class == _CDC_CONTROL else interface
        elif kind == _ENDPOINT and interface_class == _CDC_DATA:
            endpoints["in" if number & 0x80 else "out"] = number & 0x0F
        if len(endpoints) == 2:
            return interface, endpoints["in"], endpoints["out"]
        descriptors = descriptors[length:]
    raise NotImplementedError("a USB mode without a serial port")
