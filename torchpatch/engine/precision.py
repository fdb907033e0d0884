"""How torch computes inside the engine: in full float32, and on the threads that are free."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from torch import Tensor

from torchpatch import backends
from torchpatch.backends.settings import standard_settings
from torchpatch.backends.threads import torch_on_one_thread
from torchpatch.engine.algorithm import Algorithm

LARGE = 2**20  # From this many values on, a loop lasts far longer than torch's idle threads spin.


@contextmanager
def arithmetic_for(algorithm: Algorithm, data: Tensor) -> Iterator[None]:
    """Use the standard settings, and leave the cores to the compiled loops if they need them."""
    in_loops = (
        algorithm._mostly_loops() and backends.choose(algorithm.backend, data).name == "fused"
    )
    threads = torch_on_one_thread() if in_loops and data.numel() < LARGE else nullcontext()
    with standard_settings(), threads:
        yield
