"""The engine under `torch.compile`. Only the compiler imports this file, since it imports that.

Dynamo does not follow the engine's Python. It records one call, which AOTAutograd then runs on
tensors without values, as `torch.export` does. Calls whose course depends on values run uncompiled.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch._dynamo
from torch import Tensor

from torchpatch.backends.devices import widest
from torchpatch.backends.modes import UNTRACED


def denoise(restorer: Any, y: Any, sigma: Any, ndim: int, channel_axis: int | None) -> Any:
    """Put a restorer's denoising into the graph if it can be traced, and else break the graph."""
    given = isinstance(sigma, Tensor) or (isinstance(sigma, int | float) and sigma >= 0)
    if given and isinstance(y, Tensor) and not y.is_complex() and ndim <= y.ndim <= ndim + 2:
        axis = -ndim - 1 if channel_axis is None else channel_axis
        if restorer._traces(y.shape[axis] if y.ndim > ndim else 1):
            if not isinstance(sigma, Tensor):  # As a tensor, a new value needs no new graph.
                sigma = torch.ones((), dtype=widest(y.device), device=y.device) * sigma
            return _traced(restorer, y, sigma, ndim, channel_axis, _settings(restorer))
    return untraced(restorer._denoise, y, sigma, ndim, channel_axis)


@torch.compiler.disable(reason=UNTRACED)
def untraced(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a function outside the graph."""
    return function(*arguments, **options)


def _settings(restorer: Any) -> list[Any]:
    """Read what a user may change, so that Dynamo compiles anew when they do."""
    names = "backend", "tile", "quality", "strength"
    return [type(restorer.aggregation).__name__, *[getattr(restorer, name, None) for name in names]]


@torch._dynamo.nonstrict_trace
def _traced(
    restorer: Any, y: Tensor, sigma: Tensor, ndim: int, channel_axis: int | None, _: list[Any]
) -> Tensor:
    # Grids of patches are planned from the shape, so each shape gets a graph of its own.
    y, sigma = (tensor.reshape([int(length) for length in tensor.shape]) for tensor in (y, sigma))
    return restorer._denoise(
        y, sigma, int(ndim), None if channel_axis is None else int(channel_axis)
    )
