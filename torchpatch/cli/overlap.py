"""Work on files that goes on beside a computation."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager


@contextmanager
def meanwhile(task: Callable[[], object]) -> Iterator[None]:
    """Run `task` on a thread during the block, which ends only when the task has.

    Ctrl-C cannot reach a thread, so it waits too: a file that is being written gets whole.
    """
    # Libraries save and restore the warning filters, which two threads may do out of order.
    with warnings.catch_warnings(), ThreadPoolExecutor(1, "torchpatch-files") as pool:
        running, interruption = pool.submit(task), None
        try:
            yield
        finally:
            while not running.done():
                try:
                    wait([running])
                except KeyboardInterrupt as error:
                    interruption = error
        if interruption:
            raise interruption
        running.result()
