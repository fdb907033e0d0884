"""Operators that keep fewer values than the picture has."""

import torch
from torch import Tensor

from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.patches import per_axis

PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


class Downsample(Operator):
    """One measurement for each block of `factor` x `factor` pixels.

    Args:
        factor: The block's side.
        antialias: Whether a measurement is the block's mean, as on a sensor, or its first pixel.

    Examples:
        >>> Downsample(2)(torch.tensor([[1.0, 3.0], [5.0, 7.0]])).tolist()
        [[4.0]]
    """

    local = positive = True

    def __init__(self, factor: int = 2, *, antialias: bool = True) -> None:
        self.factor, self.antialias = per_axis(factor, 1, "factor")[0], antialias
        self.pointwise = not antialias

    def __call__(self, picture: Tensor) -> Tensor:
        """See `Operator.__call__`."""
        factor = self.factor
        if any(length % factor for length in picture.shape[-2:]):
            raise ValueError(f"the size {tuple(picture.shape[-2:])} is not a multiple of {factor}")
        rows = range(factor if self.antialias else 1)
        parts = [picture[..., i::factor, j::factor] / len(rows) ** 2 for i in rows for j in rows]
        return sum(parts[1:], parts[0])

    def adjoint(self, data: Tensor) -> Tensor:
        """See `Operator.adjoint`."""
        factor, (*leading, height, width) = self.factor, data.shape
        blocks = data.new_zeros(*leading, height, factor, width, factor)
        seen = factor if self.antialias else 1
        blocks[..., :seen, :, :seen] = data[..., None, :, None] / seen**2
        return blocks.view(*leading, height * factor, width * factor)


class Mosaic(Operator):
    """A Bayer sensor: `(3, H, W)` to `(1, H, W)`. `pattern` reads the top left 2 x 2 by rows.

    Examples:
        >>> Mosaic("RGGB")(torch.tensor([1.0, 2, 3]).view(3, 1, 1).expand(3, 2, 2)).tolist()
        [[[1.0, 2.0], [2.0, 3.0]]]
    """

    pointwise = local = positive = True

    def __init__(self, pattern: str = "RGGB") -> None:
        if str(pattern).upper() not in PATTERNS:
            raise ValueError(f"pattern must be one of {', '.join(PATTERNS)}, got {pattern!r}")
        self.pattern = pattern.upper()

    def _filters(self, like: Tensor) -> Tensor:
        filters = torch.zeros(3, *like.shape[-2:], dtype=torch.bool, device=like.device)
        for cell, colour in enumerate(self.pattern):
            filters["RGB".index(colour), cell // 2 :: 2, cell % 2 :: 2] = True
        return filters

    def __call__(self, picture: Tensor) -> Tensor:
        """See `Operator.__call__`."""
        if picture.ndim < 3 or picture.shape[-3] != 3:
            raise ValueError(f"a mosaic is taken of (3, H, W), got {tuple(picture.shape)}")
        return (picture * self._filters(picture)).sum(-3, keepdim=True, dtype=picture.dtype)

    def adjoint(self, data: Tensor) -> Tensor:
        """See `Operator.adjoint`."""
        if data.ndim > 2 and data.shape[-3] != 1:
            raise ValueError(f"a Bayer mosaic has one channel, got {data.shape[-3]}")
        return data * self._filters(data)

    def noise_sample(self, data: Tensor) -> Tensor:
        """See `Operator.noise_sample`."""
        height, width = (length // 2 * 2 for length in data.shape[-2:])
        cells = [data[..., i:height:2, j:width:2] for i in range(2) for j in range(2)]
        return torch.cat(cells) if height and width else data
