"""A pseudo-terminal that stands in for a board's serial port."""

import os
import sys
import time
from contextlib import suppress
from typing import Self

from evencell.errors import EvencellError

MOST_UNREAD = 4096  # bytes that a board takes from the port before it has used them
_PATIENCE_S = 1.0
_MOST_PENDING = 1 << 20


class PtyPort:
    """The board's end. No call blocks; to wait for input, `select` on it. Clients open `name`."""

    def __init__(self) -> None:
        if sys.platform == "win32":
            raise EvencellError("a virtual board needs a pseudo-terminal, which Windows lacks; use WSL")
        import tty

        # The client's end stays open here too, so that the port outlives each client.
        self._board_end, self._client_end = os.openpty()
        tty.setraw(self._client_end)
        os.set_blocking(self._board_end, False)
        self.name = os.ttyname(self._client_end)
        self._pending = bytearray()
        self._moved_at = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def fileno(self) -> int:
        return self._board_end

    def read(self, most: int = MOST_UNREAD) -> bytes:
        """What the client has sent, if anything. Also passes on output that did not fit earlier."""
        self.write(b"")
        try:
            return os.read(self._board_end, most)
        except BlockingIOError:
            return b""

    def write(self, data: bytes) -> None:
        """Output is dropped once the client has taken none for a second."""
        self._pending += data
        if not self._pending:
            return
        now = time.monotonic()
        with suppress(BlockingIOError):
            del self._pending[: os.write(self._board_end, self._pending)]
            self._moved_at = now
        if now - self._moved_at > _PATIENCE_S or len(self._pending) > _MOST_PENDING:
            self._pending.clear()

    def close(self) -> None:
        """To a client, this is the cable being pulled."""
        if self._board_end >= 0:
            os.close(self._board_end)
            os.close(self._client_end)
            self._board_end = -1
