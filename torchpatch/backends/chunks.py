"""Chunk sizes that suit the device."""

from collections.abc import Iterator

import torch

CPU_ELEMENTS = 2**20  # Fastest of 2**18 to 2**22: a chunk's temporaries stay in the last cache.
GPU_BYTES_PER_ELEMENT = 256  # Leaves room for a dozen temporaries, indices and other programs.


def chunks(count: int, elements_each: int, device: torch.device) -> Iterator[slice]:
    """Cut `count` items into slices whose largest temporary fits the device."""
    budget = CPU_ELEMENTS
    if device.type == "cuda":
        budget = torch.cuda.mem_get_info(device)[0] // GPU_BYTES_PER_ELEMENT
    step = max(budget // max(elements_each, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
