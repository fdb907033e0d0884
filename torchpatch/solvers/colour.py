"""Opponent colours, for any number of channels."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, concatenate
from torchpatch.ops.dct import cosine_basis

BUNDLE = 3  # The most channels that one Gaussian spans: its cost grows with their cube.


def _mix(matrix: Tensor, picture: Tensor) -> Tensor:
    return torch.tensordot(matrix, picture, 1)


def to_opponent(picture: Tensor) -> Tensor:
    """Rotate the channels so that the first is their sum. For RGB this is the opponent space."""
    return picture if len(picture) == 1 else _mix(cosine_basis(len(picture), picture), picture)


def to_channels(picture: Tensor) -> Tensor:
    """Undo `to_opponent`."""
    return picture if len(picture) == 1 else _mix(cosine_basis(len(picture), picture).T, picture)


def from_opponent(result: Restoration) -> Restoration:
    """Undo `to_opponent` for a result. Errors in opponent channels are taken as independent."""
    if len(result.image) == 1:
        return result
    inverse = cosine_basis(len(result.image), result.image).T
    if result.variance is None:
        return replace(result, image=_mix(inverse, result.image))
    maps = dict(result.maps)
    if "precision" in maps:
        maps["precision"] = 1 / _mix(inverse.square(), 1 / maps["precision"])
    return Restoration(_mix(inverse, result.image), _mix(inverse.square(), result.variance), maps)


def bundles(channels: int, most: int = BUNDLE) -> list[slice]:
    """Cut the channels into runs of equal length, or nearly, of at most `most`."""
    count = -(-channels // most)
    return [slice(channels * i // count, channels * (i + 1) // count) for i in range(count)]


def by_bundle(
    channels: int, solve: Callable[[slice], Restoration], most: int = BUNDLE
) -> Restoration:
    """Restore each bundle of channels, and join the results."""
    return concatenate([solve(bundle) for bundle in bundles(channels, most)])
