"""Run by MicroPython: the firmware's storage code on real littlefs, cut at every block write."""

import os
import sys

import vfs


class Stub:
    def __init__(self, **names):
        for name, value in names.items():
            setattr(self, name, value)


sys.modules["machine"] = Stub(Pin=None)
sys.modules["os"] = Stub(sync=lambda: None)
from bms.ports.board import Board  # noqa: E402
from bms.storage.record import Record  # noqa: E402

BLOCK, BLOCKS = 4096, 16


class Files(Board):
    def __init__(self):
        self._port, self.flash_budget = Stub(WATCHDOG_MS=0), (0, 0)

    def _arm(self, timeout_ms):
        pass


class Flash:
    """NOR flash. At the cut, an erase or program is left half done, and nothing more is written."""

    def __init__(self, image, cut=-1):
        self.data, self.left = bytearray(image), cut

    def readblocks(self, block, buffer, offset=0):
        at = block * BLOCK + offset
        buffer[:] = self.data[at : at + len(buffer)]

    def _change(self, at, new):
        if self.left is None:
            return -5
        cut = self.left == 0
        self.left = None if cut else self.left - 1
        size = len(new) // 2 if cut else len(new)
        self.data[at : at + size] = new[:size]
        return -5 if cut else 0

    def writeblocks(self, block, buffer, offset=0):
        at = block * BLOCK + offset
        return self._change(at, bytes(a & b for a, b in zip(buffer, self.data[at : at + len(buffer)])))  # noqa: B905

    def ioctl(self, operation, argument):
        if operation == 6:
            return self._change(argument * BLOCK, b"\xff" * BLOCK)
        return {4: BLOCKS, 5: BLOCK}.get(operation, 0)


def boot(flash, save=None):
    vfs.mount(vfs.VfsLfs2(flash, progsize=256), "/flash")
    os.chdir("/flash")
    try:
        record = Record(Files(), "settings")
        found = record.load()
        if save:
            raw = record.encode({"number": save, "filler": str(save) * 150 * (save % 7)})
            record.write(raw)
            record.write(raw)
        return "damaged" if record.damaged else found["number"] if found else 0
    except OSError:
        return "cut"
    finally:
        vfs.umount("/flash")


flash = Flash(b"\xff" * BLOCK * BLOCKS)
vfs.VfsLfs2.mkfs(flash, progsize=256)
for number in range(1, 25):
    before, cut = bytes(flash.data), 0
    while True:
        flash = Flash(before, cut)
        boot(flash, number)
        if flash.left is not None:
            break
        print(number, boot(Flash(flash.data)))
        cut += 1
