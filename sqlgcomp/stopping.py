"""Ctrl-C and SIGTERM: deferred where they would do harm, enforced where a library ignores them."""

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
"""The seconds for which a signal may go unhandled before the process is ended."""
_private_folders: set[Path] = set()
_handled = threading.Event()


class Stop(KeyboardInterrupt):
    """Raised on a signal. A plain KeyboardInterrupt inside `exec` would change our exit status."""


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Stop the block on a signal.

    Python handles no signal while a library computes, as when DuckDB plans a query. So a thread
    ends the process if the block takes too long to stop.
    """

    def stop(number: int, frame: FrameType | None) -> NoReturn:
        _handled.set()
        raise Stop

    signal.signal(signal.SIGTERM, stop)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, stop)
    (receiver, sender), ended = socket.socketpair(), threading.Event()
    with sender:
        sender.setblocking(False)
        before = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
        threading.Thread(target=_enforce, args=(receiver, ended), daemon=True).start()
        try:
            yield
        finally:
            ended.set()
            signal.set_wakeup_fd(before)


def _enforce(receiver: socket.socket, ended: threading.Event) -> None:
    with receiver:
        while (number := receiver.recv(1)) and number[0] not in (signal.SIGINT, signal.SIGTERM):
            pass
        # Once the signal is handled, the run still waits for its threads, which may be stuck too.
        if ended.wait(PATIENCE) or (_handled.is_set() and ended.wait(3 * PATIENCE)):
            return
    for folder in list(_private_folders):
        shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        os.write(2, b"Stopped.\n")
    os._exit(130)


@contextmanager
def private(folder: Path) -> Iterator[Path]:
    """Delete a folder of patient data after the block, even if a signal ends the process."""
    _private_folders.add(folder)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        _private_folders.discard(folder)


@contextmanager
def deferring_signals() -> Iterator[None]:
    """Defer Ctrl-C and SIGTERM until the block has ended."""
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
        _handled.set()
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
