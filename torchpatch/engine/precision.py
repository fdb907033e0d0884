"""How torch computes inside the engine: in full float32, and on the threads that are free."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

from torchpatch import backends
from torchpatch.backends.threads import torch_on_one_thread
from torchpatch.engine.algorithm import Algorithm

LARGE = 2**20  # From this many values on, a loop lasts far longer than torch's idle threads spin.
_lock = threading.Lock()
# The TF32 switch is global: the last thread out puts the first setting back.
_restorers: list[Callable[[], None]] = []


@contextmanager
def arithmetic_for(algorithm: Algorithm, data: Tensor) -> Iterator[None]:
    """Switch off autocast and TF32, and leave the cores to the compiled loops if they need them."""
    with ExitStack() as stack:
        if torch.is_autocast_enabled(data.device.type):
            stack.enter_context(torch.autocast(data.device.type, enabled=False))
        if data.device.type == "cuda":
            stack.enter_context(without_tf32())
        in_loops = (
            algorithm._mostly_loops() and backends.choose(algorithm.backend, data).name == "fused"
        )
        if in_loops and data.numel() < LARGE:
            stack.enter_context(torch_on_one_thread())
        yield


@contextmanager
def without_tf32() -> Iterator[None]:
    """Use IEEE float32 in CUDA matrix products."""
    with _lock:
        _restorers.append(_switch_off_tf32())
    try:
        yield
    finally:
        with _lock:
            _restorers.pop()()


def _switch_off_tf32() -> Callable[[], None]:
    """Set both of torch's switches, whose getters raise if they disagree. Return the way back."""
    kinds = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
    newer = [kind.fp32_precision for kind in kinds]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # The program uses only the newer switches.
        older = "highest"
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(older)
        for kind, precision in zip(kinds, newer, strict=True):
            kind.fp32_precision = precision

    return restore
