"""Keeping a GPU's work going: a self-check of the kernels, and a way on when memory runs out."""

import importlib
import logging
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchpatch.backends.chunks import halved, halvings
from torchpatch.backends.devices import move
from torchpatch.backends.interface import Groups, Neighbourhoods, Pairs, References, Weighting
from torchpatch.backends.modes import outside_transforms
from torchpatch.backends.settings import standard_settings

TOLERANCE = 2e-3  # Of the largest value. Two float32 factorisations differ by up to a tenth of it.
MOST_HALVINGS = 10

log = logging.getLogger("torchpatch")
_uncompiled: set[str] = set()


def loop_of(backend: str, loop: str) -> Callable[..., Any]:
    """Return a back end's loop. That of `fused` has no chunks to halve and no kernels to fail."""
    return getattr(_module(backend), loop) if backend == "fused" else partial(run, backend, loop)


def run(backend: str, loop: str, *arguments: Any) -> Any:
    """Run a back end's loop. None changes its arguments, so a failed one can start again."""
    try:
        return getattr(_module(backend), loop)(*arguments)
    except torch.OutOfMemoryError:
        if halvings() == MOST_HALVINGS:
            raise
    except Exception as error:
        # The self-check cannot compile every size, and a small card may lack room for a large one.
        if backend != "triton" or not type(error).__module__.startswith("triton"):
            raise
        if loop not in _uncompiled:
            _uncompiled.add(loop)
            log.warning("Triton cannot run %s here, so 'tensor' does: %s", loop, _cause(error))
    # Out here the error no longer holds on to the failed call's tensors.
    with halved():
        return run("tensor", loop, *arguments)


def _module(backend: str) -> Any:
    """Numba and Triton stay out of programs that never use them."""
    return importlib.import_module(f"torchpatch.backends.{backend}")


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[-1]}"


@cache
def triton_trouble(device: torch.device) -> str | None:
    """Return why the kernels cannot serve on a device, or None if they agree with `tensor`."""
    try:
        with outside_transforms(), standard_settings(), torch.no_grad():
            for loop, gap in _disagreements(device):
                if not gap < TOLERANCE:
                    return f"its {loop} is off by {gap:.2g} of the largest value"
    except Exception as error:  # Triton, its compiler and the driver each have their own.
        return _cause(error)
    return None


@cache
def for_gpu(device: torch.device) -> str:
    """Return the back end for a CUDA or ROCm device, and warn once if that is the slow one."""
    if trouble := triton_trouble(device):
        log.warning("Using the slower back end 'tensor', since 'triton' fails here: %s", trouble)
    return "tensor" if trouble else "triton"


def _disagreements(device: torch.device) -> Iterator[tuple[str, float]]:
    """Yield each loop, and how far its kernel is from `tensor` on the CPU, on a small input."""
    module, reference, cpu = _module("triton"), _module("tensor"), torch.device("cpu")
    for (loop, given), (_, plain) in zip(_samples(device), _samples(cpu), strict=True):
        found, wanted = getattr(module, loop)(*given), getattr(reference, loop)(*plain)
        if isinstance(found, Tensor):  # The members of a group have no order.
            found, wanted = [found.sort().values], [wanted.sort().values]
        pairs = zip(found, wanted, strict=True)
        gaps = [(one.cpu() - other).abs().max() / other.abs().max() for one, other in pairs]
        yield loop, float(torch.stack(gaps).max())


def _samples(device: torch.device) -> Iterator[tuple[str, tuple[Any, ...]]]:
    generator = torch.Generator().manual_seed(0)

    def rand(*shape: int) -> Tensor:
        return move(torch.rand(shape, generator=generator, device="cpu"), device)

    def indices(rows: list[Any]) -> Tensor:
        return torch.tensor(rows, device=device)

    data, pilot, noise = rand(1, 1, 9, 12), rand(1, 1, 9, 12), 0.1 + rand(1, 1, 9, 12)
    yield "match", (data, References(indices([[0, 0], [3, 7]])), (3, 3), (5, 6), 6)
    yield "match_windows", (data, indices([13]), indices([[0, 5]]), (3, 3), (4, 4), 6)
    corners = indices([[0, 1, 14, 29, 50], [29, 3, 40, 63, 7]])
    for across in ("pixels", "members"):
        groups = Groups(data, pilot, corners, (3, 3), noise, across, 0.3)
        yield "filter_groups", (groups, Weighting(0.5 + rand(9), 0.5), True)
    root, gappy = rand(2, 6, 8), rand(3, 6).where(rand(3, 6) < 0.7, torch.inf)
    models = indices([0, 0, 1]), indices([0, 1, 2])
    pairs = Pairs(rand(2, 6), root @ root.mT, rand(3, 6), gappy, *models)
    yield "condition", (pairs, True, True, rand(3))
    inside = torch.nn.functional.pad(data.new_ones(5, 8), (2, 2, 2, 2))
    pixels = Neighbourhoods(data, pilot, noise, noise, inside, (3, 3), [(0, 1), (1, -1)], 1.0)
    yield "weigh_neighbours", (pixels,)
