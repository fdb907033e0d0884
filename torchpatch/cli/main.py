"""The entry point. Heavy imports wait until the arguments are parsed."""

import atexit
import gc
import importlib
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from torchpatch.cli.arguments import COMMANDS, parse

USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, ArithmeticError)
INTERRUPTED = 130


def one_line(error: BaseException) -> str:
    """Return an error's message without line breaks."""
    return " ".join(str(error).split("\n")) or type(error).__name__


@contextmanager
def _for_good() -> Iterator[None]:
    """Hide what the block makes from the garbage collector, and at the exit all else too.

    Searching torch's objects for garbage, while they load and again at the exit, takes a second.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Without `argv`, the process is the command."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if argv is None:  # A large picture's tensors else spend a quarter of its time on page faults.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that it tidies up.
    try:
        with _for_good() if argv is None else nullcontext():
            module = importlib.import_module(f"torchpatch.cli.{COMMANDS[arguments.command].module}")
        return module.run(arguments)
    except USER_ERRORS as error:
        if os.environ.get("TORCHPATCH_TRACEBACK"):
            raise
        print(f"torchpatch: {one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchpatch: interrupted", file=sys.stderr)
        return INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, previous)
