"""Work in other Python threads, where there are any to be had."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from . import pulse

Result = TypeVar("Result")


def results(
    function: Callable[[Any], Result], items: Iterable[Any], threads: int
) -> Iterator[Result]:
    """In order. With no `threads`, or once the main thread has returned, this one does the work."""
    pool, items = ThreadPoolExecutor(max(threads, 1)), list(items)
    futures = []
    try:
        try:
            for item in items if threads else ():
                futures.append(pool.submit(function, item))
        except RuntimeError:
            # Python is shutting down, or is out of threads.
            pass
        rest = items[len(futures) :]
        while futures:
            while wait(futures[:1], pulse.SILENCE / 4).not_done:
                pulse.beat()
            yield futures.pop(0).result()
        yield from map(function, rest)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
