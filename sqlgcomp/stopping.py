"""Ctrl-C and SIGTERM, put off for the moments in which they would do harm."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def undisturbed() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Python cannot put back a handler that it did not install.
    handlers = {
        int(stop): handler
        for stop in (signal.SIGINT, signal.SIGTERM)
        if (handler := signal.getsignal(stop)) is not None
    }
    caught: list[int] = []
    ended = False

    def catch(number: int, frame: FrameType | None) -> None:
        if not ended:
            caught.append(number)
            return
        # Still in place if the other signal came while the handlers were being put back.
        signal.signal(number, handlers[number])
        signal.raise_signal(number)

    try:
        for stop in handlers:
            signal.signal(stop, catch)
        yield
    finally:
        ended = True
        for stop, handler in handlers.items():
            signal.signal(stop, handler)
        for number in caught:
            signal.raise_signal(number)
