"""The opponent colour transform of `(batch, channels, *space)`, for any number of channels."""

import torch
from torch import Tensor

from torchpatch.ops.dct import cosine_basis

BUNDLE = 3  # The most channels that one Gaussian spans: its cost grows with their cube.


def mix_channels(matrix: Tensor, pictures: Tensor) -> Tensor:
    """Multiply each pixel's channels by a matrix."""
    mixed = torch.bmm(matrix.expand(len(pictures), -1, -1), pictures.flatten(2))
    return mixed.unflatten(2, pictures.shape[2:])


def to_opponent(pictures: Tensor) -> Tensor:
    """Rotate the channels so that the first is their sum. For RGB this is the opponent space."""
    channels = pictures.shape[1]
    return pictures if channels == 1 else mix_channels(cosine_basis(channels, pictures), pictures)


def to_channels(pictures: Tensor) -> Tensor:
    """Undo `to_opponent`."""
    channels = pictures.shape[1]
    return pictures if channels == 1 else mix_channels(cosine_basis(channels, pictures).T, pictures)


def bundles(channels: int, most: int = BUNDLE) -> list[slice]:
    """Cut the channels into runs of equal length, or nearly, of at most `most`."""
    count = -(-channels // most)
    return [slice(channels * i // count, channels * (i + 1) // count) for i in range(count)]
