"""Map a function over a thread pool, keeping the results in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import TypeVar

from sqlgcomp.stopping import deferring_signals

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_order(
    pool: Executor, work: Callable[[Item], Result], items: Iterable[Item], ahead: int
) -> Iterator[Result]:
    """Like `pool.map`, but with no more than `ahead` items in flight.

    A KeyboardInterrupt inside the pool's own code can leave a lock held, or a thread that nobody
    joins. So it is raised only between calls to the pool, and those are kept short.
    """
    waiting: deque[Future[Result]] = deque()
    for item in items:
        with deferring_signals():
            waiting.append(pool.submit(work, item))
        if len(waiting) > ahead:
            yield _awaited(waiting.popleft())
    while waiting:
        yield _awaited(waiting.popleft())


def _awaited(future: Future[Result]) -> Result:
    while True:
        with deferring_signals():
            with suppress(TimeoutError):
                future.exception(timeout=0.1)
            if future.done():
                return future.result()
