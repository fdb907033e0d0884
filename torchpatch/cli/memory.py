"""Telling a lack of memory from a fault in the program."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

# Torch raises RuntimeError for all of these: on the CPU, on CUDA and MPS, in C++, in cuBLAS and
# cuDNN, and for a size that no 64-bit number holds.
_EXHAUSTED = re.compile(
    r"DefaultCPUAllocator|out of memory|bad_alloc|bad allocation|_ALLOC(ATION)?_FAILED"
    r"|Invalid buffer size|size calculation overflowed|integer multiplication overflow"
)
_AMOUNT = re.compile(r"(?:allocate|size:) ([\d.]+) (bytes|[KMGTPE]i?B)")


class OutOfMemory(MemoryError):
    """A lack of memory that has its message, which an enclosing block leaves alone."""


@contextmanager
def plain_memory_errors() -> Iterator[None]:
    """Turn each library's way to run out of memory into a `MemoryError` that says so."""
    try:
        yield
    except OutOfMemory:
        raise
    except (RuntimeError, MemoryError) as error:
        if isinstance(error, RuntimeError) and not _EXHAUSTED.search(str(error)):
            raise
        raise OutOfMemory(_described(str(error))) from error


def _described(text: str) -> str:
    on_gpu = re.search(r"CUDA|CUBLAS|CUDNN|HIP|MPS|XPU|buffer size", text)
    message = "out of memory on the GPU" if on_gpu else "out of memory"
    if found := _AMOUNT.search(text):
        number, unit = found.groups()
        amount = f"{float(number) / 2**30:,.2f} GiB" if unit == "bytes" else f"{number} {unit}"
        message += f": a step needed {amount} more"
    elif text and not _EXHAUSTED.search(text):
        message += f": {text}"
    return f"{message}. Try device=cpu" if on_gpu else message
