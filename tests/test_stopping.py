"""Ctrl-C at awkward moments. A timeout here only ends a test that has already failed."""

import _thread
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import pytest

from sqlgcomp.engine import instances, local
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.engine.steps import Step
from sqlgcomp.engine.threads import in_order
from sqlgcomp.language.tree import Sql
from sqlgcomp.stopping import deferring_signals

PATIENCE = 20
pytestmark = pytest.mark.usefixtures("ctrl_c_raises")


def test_a_signal_that_does_not_wake_the_main_thread_still_stops_the_wait():
    """So it is with one that comes just before the wait begins, or goes to another thread."""
    stopped, was_stopped = threading.Event(), []

    def work(item):
        time.sleep(0.2)
        _thread.interrupt_main()
        was_stopped.append(stopped.wait(PATIENCE))

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            list(in_order(pool, work, [1], 2))
        stopped.set()
    assert was_stopped == [True]


@pytest.mark.parametrize(
    ("owner", "method"),
    [(ThreadPoolExecutor, "submit"), (Future, "exception"), (Future, "done"), (Future, "result")],
)
def test_a_call_to_the_pool_is_never_broken_off(monkeypatch, owner, method):
    """It could keep a lock that a worker needs, and the run would then never end."""
    call, finished = getattr(owner, method), []

    def disturbed(*arguments, **options):
        signal.raise_signal(signal.SIGINT)
        finished.append(method)
        return call(*arguments, **options)

    monkeypatch.setattr(owner, method, disturbed)
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        list(in_order(pool, abs, [1, 2], 2))
    assert finished == [method]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_sigterm_is_not_lost_after_ctrl_c_came_as_the_handlers_were_put_back(monkeypatch):
    install, terminated = signal.signal, []

    def disturbed(number, handler):
        install(number, handler)
        if handler is signal.default_int_handler:
            signal.raise_signal(signal.SIGINT)

    before = install(signal.SIGTERM, lambda number, frame: terminated.append(number))
    try:
        monkeypatch.setattr(signal, "signal", disturbed)
        with pytest.raises(KeyboardInterrupt), deferring_signals():
            pass
        monkeypatch.undo()
        signal.raise_signal(signal.SIGTERM)
    finally:
        install(signal.SIGTERM, before)
    assert terminated == [signal.SIGTERM]


def test_a_timeout_in_the_work_is_not_taken_for_more_waiting():
    def work(item):
        raise TimeoutError("the disk")

    with ThreadPoolExecutor(1) as pool, pytest.raises(TimeoutError, match="the disk"):
        list(in_order(pool, work, [1], 2))


def test_a_query_that_was_about_to_start_does_not(tmp_path, monkeypatch):
    taken, joining = threading.Event(), threading.Event()
    cursor, shutdown = instances.cursor, ThreadPoolExecutor.shutdown

    def late_cursor(parent):
        taken.set()
        joining.wait(PATIENCE)
        return cursor(parent)

    def told_shutdown(pool, wait=True, **options):
        if wait:
            joining.set()
        shutdown(pool, wait, **options)

    def queries():
        yield Step("count", Sql("SELECT nextval('runs')"))
        taken.wait(PATIENCE)
        raise KeyboardInterrupt

    with local.start(Limits.of("1GB", 1, tmp_path), Monitor(print, False)) as database:
        database.rows(Step("start", Sql("CREATE SEQUENCE runs")))
        monkeypatch.setattr(instances, "cursor", late_cursor)
        monkeypatch.setattr(ThreadPoolExecutor, "shutdown", told_shutdown)
        with pytest.raises(KeyboardInterrupt):
            list(database.in_parallel(queries()))
        assert taken.is_set()
        assert database.rows(Step("count", Sql("SELECT nextval('runs')"))) == [(1,)]


DEAF = """
import hashlib, sys
from sqlgcomp import cli
from sqlgcomp.engine.local import Local

def planning(self, *arguments):
    print("deaf", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

Local.rows = planning
cli.main()
"""


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_step_that_hears_no_signal_is_stopped_and_leaves_no_data(tmp_path, stop):
    command = [sys.executable, "-c", DEAF, "example", "bmt", "--temp-dir", tmp_path / "spill"]
    (tmp_path / "spill").mkdir()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*command, "--out", tmp_path / "out"], text=True, **pipes) as run:
        try:
            assert run.stdout.readline() == "deaf\n"
            time.sleep(0.2)
            run.send_signal(stop)
            assert run.wait(PATIENCE) == 130
        finally:
            run.kill()
        assert run.stderr.read().endswith("Stopped.\n")
    assert not list((tmp_path / "spill").iterdir())


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("command", [["macros"], ["--help"], ["example", "multistate", "--quiet"]])
def test_standard_output_on_a_full_disk_is_an_error_of_ours(command):
    with Path("/dev/full").open("w") as full:
        line = [sys.executable, "-m", "sqlgcomp", *command]
        done = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr.endswith("No space left on device. Free some space.\n")
