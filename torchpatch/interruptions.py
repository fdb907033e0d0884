"""The signals that ask a process to end, handled so that it can remove unfinished files."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# Windows has SIGBREAK, and no SIGHUP.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
STOP_SIGNALS = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))


@contextmanager
def _handled(handler: Callable[[int, object], None]) -> Iterator[None]:
    with ExitStack() as stack:
        # Python runs handlers on the main thread only, so other threads are never interrupted.
        for number in STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            # What `nohup` ignores stays ignored. None is a handler that Python cannot put back.
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _interrupt(number: int, _frame: object) -> None:
    if signal.Signals(number).name == "SIGHUP":
        # A closing terminal and its shell each send one, and the second would stop the clean-up.
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


@contextmanager
def stopping_as_ctrl_c() -> Iterator[None]:
    """Have each of the signals raise `KeyboardInterrupt` inside the block."""
    with _handled(_interrupt):
        yield


@contextmanager
def deferred_interruptions() -> Iterator[None]:
    """Let the block end before a signal takes effect."""
    arrived: list[int] = []
    try:
        with _handled(lambda number, _: arrived.append(number)):
            yield
    finally:
        if arrived:
            signal.raise_signal(arrived[0])
