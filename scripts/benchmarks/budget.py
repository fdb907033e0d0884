"""What a GPU would be asked to do, counted without one: launches, waits and bytes. No time.

A launch is a kernel, or a tensor operation that is no view. An operation moves its inputs and its
outputs once, and a gather only what it picks. An ordered scatter also sorts its indices, by radix.
A kernel moves what each of its programs reads and adds, as if no cache served two of them.
"""

import argparse
import math
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import torchpatch as tp
from torchpatch import backends
from torchpatch.backends import operators, safety
from torchpatch.backends.triton import conditioning, filtering, matching, neighbours
from torchpatch.experiments import datasets

sys.path.append(str(Path(__file__).parents[2]))
from tests.pretend_gpu import PretendGPU

METHODS: dict[str, Callable[[], tp.Restorer]] = {
    **{quality: partial(tp.ProgressiveBayes, quality) for quality in ("fast", "balanced", "best")},
    **{name: getattr(tp, name) for name in ("NLBayes", "AdaptiveNLMeans", "EPLL", "HBE")},
    **{name: getattr(tp, name) for name in ("PLE", "GMM", "HDMI")},
}
GATHERS = {"index", "index_select", "gather"}
SCATTERS = {"index_put_", "_index_put_impl_", "index_add_", "scatter_"}
SORTING = 12  # Times the indices' bytes: three passes read and write each, and its place.
WITHOUT_WORK = {"empty", "new_empty", "empty_like", "_unsafe_view", "_local_scalar_dense"}


class Budget(TorchDispatchMode):
    """Counts inside the block."""

    launches = bytes = 0

    def __torch_dispatch__(
        self, function: Any, _: Any, given: Any = (), options: Any = None
    ) -> Any:
        result, name = function(*given, **options or {}), function.overloadpacket.__name__
        if not function.is_view and name not in WITHOUT_WORK:
            moved = [given[1:], result, result] if name in GATHERS else [given, result]
            moved = [given[1:], given[-2:]] if name in SCATTERS else moved
            self.launches += 1
            self.bytes += sum(_stored(one) for one in tree_leaves(moved) if isinstance(one, Tensor))
            if "index_put" in name and given[3:4] == (True,):
                self.bytes += SORTING * _stored(given[1][0])
        return result

    def kernel(self, kernel: Any, programs: int, *given: Any, **constants: int) -> None:
        """Count a launch in place of making it."""
        own = argparse.Namespace(**dict(zip(kernel.arg_names, given, strict=False)) | constants)
        self.launches += 1
        if getattr(own, "active", None) is not None:
            with _disable_current_modes(), torch._C.DisableTorchFunction():
                programs = int(own.active.sum())
        if kernel.__name__ == "_match":
            spans = own.window_slices, own.window_rows, own.window_columns
            region = math.prod(
                a + b - 1 for a, b in zip(spans, (own.slices, own.rows, own.columns), strict=True)
            )
            self.bytes += programs * (4 * own.channels * own.windows * region + 8 * own.members)
        elif kernel.__name__ == "_filter":
            values = own.members * own.channels * own.slices * own.rows * own.columns
            self.bytes += programs * values * (2 * 4 + (2 + own.variance) * 8)
        elif kernel.__name__ == "_weigh":
            planes = own.channels + own.guides + 3
            self.bytes += programs * own.block * 4 * planes * (own.count + 1)
        elif kernel.__name__ == "_in_floats":
            self.bytes += sum(_stored(one) for one in given if isinstance(one, Tensor))
        else:
            self.bytes += programs * own.pixels**2 * (12 if hasattr(own, "sums") else 4)

    def loop(self, backend: str, loop: str, *given: Any) -> Any:
        """Count a back end's loop. The values of `triton` come from `fused`, uncounted."""
        found = safety.run(backend, loop, *given)
        if backend == "triton":
            with _disable_current_modes(), torch._C.DisableTorchFunction():
                values = tree_leaves(safety.run("fused", loop, *given))
                for target, source in zip(tree_leaves(found), values, strict=True):
                    if target is not None:
                        target.copy_(source)
        return found


def _stored(tensor: Tensor) -> int:
    with torch._C.DisableTorchFunction():
        return min(tensor.numel() * tensor.element_size(), tensor.untyped_storage().nbytes())


def counted(name: str, backend: str, batch: int, side: int) -> str:
    """Return the counts for denoising a batch of grey pictures, with sigma given."""
    clean = datasets.packaged("camera")[:, :side, :side].expand(batch, -1, -1, -1)
    noisy, method = clean + 25 * datasets.standard_noise(clean.shape, 0), METHODS[name]()
    with PretendGPU(free=2**34) as gpu, ExitStack() as patches:
        noisy, method, budget = noisy.to(gpu.device), method.to(gpu.device), Budget()
        patches.enter_context(mock.patch.object(backends, "for_gpu", lambda _: backend))
        patches.enter_context(
            mock.patch.object(operators, "loop_of", lambda *own: partial(budget.loop, *own))
        )
        for module in (conditioning, filtering, matching, neighbours):
            patches.enter_context(mock.patch.object(module, "launch", budget.kernel))
        gpu.waits = 0
        with budget:
            method(noisy, 25)
    return f"{budget.launches:,} | {gpu.waits:,} | {budget.bytes / 2**20:,.0f}"


def main() -> None:
    """Print a row for each method and back end."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(METHODS), help=", ".join(METHODS))
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--batches", type=int, nargs="*", default=[1, 16])
    arguments = parser.parse_args()
    print("| | |", *(f"launches for {n} | waits | MiB |" for n in arguments.batches))
    for name in arguments.methods:
        for backend in ("triton", "tensor"):
            cells = (counted(name, backend, n, arguments.side) for n in arguments.batches)
            print(f"| `{name}` | `{backend}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
