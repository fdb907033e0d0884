"""Full float32 precision inside the linear algebra."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_lock = threading.Lock()
_saved: list[str] = []  # The TF32 switch is global: the last thread out puts the first value back.


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast, and TF32 matrix products on a GPU."""
    with torch.autocast(device.type, enabled=False):
        if device.type == "cuda":
            with without_tf32():
                yield
        else:
            yield


@contextmanager
def without_tf32() -> Iterator[None]:
    """Use IEEE float32 in CUDA matrix products."""
    matmul = torch.backends.cuda.matmul
    with _lock:
        _saved.append(matmul.fp32_precision)
        matmul.fp32_precision = "ieee"
    try:
        yield
    finally:
        with _lock:
            matmul.fp32_precision = _saved.pop()
