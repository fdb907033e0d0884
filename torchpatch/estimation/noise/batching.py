"""Measuring many pictures together, and reading their statistics with one wait for the device.

Estimators reduce a batch to small statistics on its device, read those once, and make each
picture's decisions on the host.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby, islice
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.modes import outside_transforms

AT_ONCE = 2**17  # A CPU measures so many values together. Their blocks hold 40 times as many.
AT_ONCE_ON_GPU = 2**22  # The blocks then take under 1 GB, and waits count for more than the cache.

Given = TypeVar("Given")
Found = TypeVar("Found")


def values_at_once(pictures: Tensor) -> int:
    """Return how many values to measure together on the pictures' device."""
    return AT_ONCE if pictures.is_cpu else AT_ONCE_ON_GPU


def stacks(pictures: Iterable[Tensor]) -> Iterator[Tensor]:
    """Yield runs of pictures of one shape as batches to measure together. A large one is alone."""
    for _, left in groupby(pictures, lambda picture: picture.shape):
        for first in left:
            more = max(values_at_once(first) // max(first.numel(), 1) - 1, 0)
            others = list(islice(left, more))  # noqa: B031
            yield torch.stack([first, *others]) if others else first[None]


def to_host(*tensors: Tensor) -> list[Tensor]:
    """Copy tensors of any shapes and dtypes from one device to the CPU, in a single transfer."""
    if tensors[0].is_cpu:
        return [tensor.detach() for tensor in tensors]
    flat = [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in tensors]
    raw = [tensor.view(tensor.numel()).view(torch.uint8) for tensor in flat]
    parts = torch.cat(raw).cpu().split([len(part) for part in raw])
    # A part may start at any byte, and a copy of it is aligned for its dtype.
    return [p.clone().view(t.dtype).view(t.shape) for p, t in zip(parts, tensors, strict=True)]


def to_numpy(*tensors: Tensor) -> list[np.ndarray]:
    """Do as `to_host` does, and return arrays."""
    on_host = to_host(*tensors)
    with outside_transforms():  # The wrappers of `torch.func` have no memory to share.
        return [torch.func.debug_unwrap(tensor).numpy() for tensor in on_host]


def lower_median(values: np.ndarray) -> float:
    """Return the median as PyTorch defines it: the lower of two middle values."""
    return float(np.sort(values)[(len(values) - 1) // 2])


def where_given(
    entries: Sequence[Given | None], step: Callable[[list[Given]], Sequence[Found | None]]
) -> list[Found | None]:
    """Run a step once, on all entries that are not None. The others stay None."""
    given = [entry for entry in entries if entry is not None]
    found = iter(step(given) if given else ())
    return [None if entry is None else next(found) for entry in entries]
