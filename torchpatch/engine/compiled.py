"""The engine under `torch.compile`. Only the compiler imports this file, since it imports that.

Dynamo does not follow the engine's Python. It records one call, which AOTAutograd then runs on
tensors without values, as `torch.export` does. Calls whose course depends on values run uncompiled.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch._dynamo
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar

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
            axes = [] if channel_axis is None else [channel_axis]  # None cannot be passed.
            return _traced(restorer, y, sigma, ndim, axes, _settings(restorer))
    return untraced(restorer._denoise, y, sigma, ndim, channel_axis)


@torch.compiler.disable(reason=UNTRACED)
def untraced(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a function outside the graph."""
    return function(*arguments, **options)


def _settings(restorer: Any) -> str:
    """Read what a user may change, so that Dynamo compiles anew when they do."""
    names = "backend", "tile", "quality", "strength", "refine"
    values = [type(restorer.aggregation).__name__, *[getattr(restorer, n, None) for n in names]]
    return " ".join([str(guard_scalar(v) if isinstance(v, int | float) else v) for v in values])


@torch._dynamo.nonstrict_trace
def _traced(restorer: Any, y: Tensor, sigma: Tensor, ndim: int, axes: list[int], _: str) -> Tensor:
    # Grids of patches are planned from the shape, so each shape gets a graph of its own.
    y, sigma = (tensor.reshape([int(length) for length in tensor.shape]) for tensor in (y, sigma))
    return restorer._denoise(y, sigma, int(ndim), int(axes[0]) if axes else None)
