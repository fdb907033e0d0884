"""The entry point. Heavy imports wait until the arguments are parsed."""

import atexit
import ctypes
import gc
import importlib
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from io import TextIOWrapper

from torchpatch.cli.arguments import COMMANDS, parse
from torchpatch.cli.memory import plain_memory_errors
from torchpatch.interruptions import stopping_as_ctrl_c

USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, ArithmeticError)
INTERRUPTED = 130
# These are mallopt's codes, in malloc.h.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8


def one_line(error: BaseException) -> str:
    """Return an error's message without line breaks."""
    return " ".join(str(error).split("\n")) or type(error).__name__


@contextmanager
def _never_collected() -> Iterator[None]:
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


def _keep_freed_memory() -> None:
    """Have glibc reuse a tile's tensors. New pages for each take a sixth of a large job's time."""
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(M_MMAP_THRESHOLD, 2**25)
        tune(M_TRIM_THRESHOLD, 2**27)
        tune(M_ARENA_MAX, 1)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Without `argv`, the process is the command."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if argv is None:
        _keep_freed_memory()
        if isinstance(sys.stdout, TextIOWrapper):  # A terminal may lack a name's characters.
            sys.stdout.reconfigure(errors="backslashreplace")
        # Torch's idle threads would spin for milliseconds, on the cores that the loops need.
        os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    name = f"torchpatch.cli.{COMMANDS[arguments.command].module}"
    try:
        with stopping_as_ctrl_c(), plain_memory_errors():
            with _never_collected() if argv is None else nullcontext():
                module = importlib.import_module(name)
            return module.run(arguments)
    except USER_ERRORS as error:
        if os.environ.get("TORCHPATCH_TRACEBACK"):
            raise
        print(f"torchpatch: {one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        with suppress(OSError):  # After a hang-up, there is no terminal to print to.
            print("torchpatch: interrupted", file=sys.stderr)
        return INTERRUPTED
