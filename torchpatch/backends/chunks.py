"""Chunk sizes that suit the device."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

CPU_ELEMENTS = 2**20  # Fastest of 2**18 to 2**22: a chunk's temporaries stay in the last cache.
GPU_ELEMENTS = 2**24  # Enough to fill a GPU. Sums repeat as long as memory allows this size.
GPU_BYTES_PER_ELEMENT = 256  # Leaves room for a dozen temporaries, indices and other programs.

_halvings = ContextVar("torchpatch_halvings", default=0)


def halvings() -> int:
    """Return how many `halved` blocks this is inside."""
    return _halvings.get()


@contextmanager
def halved() -> Iterator[None]:
    """Make the chunks half as large inside the block."""
    token = _halvings.set(halvings() + 1)
    try:
        yield
    finally:
        _halvings.reset(token)


def chunks(count: int, elements_each: int, device: torch.device) -> Iterator[slice]:
    """Cut `count` items into slices whose largest temporary fits the device."""
    budget = _cuda_budget(device) if device.type == "cuda" else CPU_ELEMENTS
    return slices(count, elements_each, budget >> halvings())


def slices(count: int, elements_each: int, budget: int) -> Iterator[slice]:
    """Cut `count` items into slices of at most `budget` elements, or of one item."""
    step = max(budget // max(elements_each, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _cuda_budget(device: torch.device) -> int:
    """Return a power of two, so that small changes of free memory change no sum's order."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    room = (torch.cuda.mem_get_info(device)[0] + cached) // GPU_BYTES_PER_ELEMENT
    return min(2 ** max(room.bit_length() - 1, 0), GPU_ELEMENTS)
