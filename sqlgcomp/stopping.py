"""Ctrl-C and SIGTERM: put off where they would do harm, and enforced where they go unheard."""

import os
import shutil
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import NoReturn

PATIENCE = 3.0
"""Seconds for which a signal may go unheard."""
private_folders: set[Path] = set()
"""Those that hold patient data, and must go however the process ends."""
_heard = threading.Event()


class Stop(KeyboardInterrupt):
    """After a plain KeyboardInterrupt has passed through `exec`, Python ignores our exit status."""


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """For a command. Python hears no signal while a library computes, as in planning a query."""

    def stop(number: int, frame: FrameType | None) -> NoReturn:
        _heard.set()
        raise Stop

    signal.signal(signal.SIGTERM, stop)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, stop)
    (listener, ringer), ended = socket.socketpair(), threading.Event()
    with ringer:
        ringer.setblocking(False)
        before = signal.set_wakeup_fd(ringer.fileno(), warn_on_full_buffer=False)
        threading.Thread(target=_enforce, args=(listener, ended), daemon=True).start()
        try:
            yield
        finally:
            ended.set()
            signal.set_wakeup_fd(before)


def _enforce(listener: socket.socket, ended: threading.Event) -> None:
    with listener:
        while (number := listener.recv(1)) and number[0] not in (signal.SIGINT, signal.SIGTERM):
            pass
        # Once it is heard, the run still waits for its threads, which may be deaf too.
        if ended.wait(PATIENCE) or (_heard.is_set() and ended.wait(3 * PATIENCE)):
            return
    for folder in list(private_folders):
        shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        os.write(2, b"Stopped.\n")
    os._exit(130)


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
        _heard.set()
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
