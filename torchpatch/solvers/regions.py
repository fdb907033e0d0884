"""Sub-images that each have a mixture of their own."""

import math

import torch
from torch import Tensor

from torchpatch.ops.patches import Patches

REGION_SIDE = {1: 16384, 2: 128, 3: 32}


def region_labels(patches: Patches, side: int | None = None) -> tuple[Tensor, int]:
    """Return the region of the patch that starts at each pixel, and the number of regions."""
    side = side or REGION_SIDE[len(patches.size)]
    pieces = [max(round(count / side), 1) for count in patches.counts]
    labels = torch.zeros((), dtype=torch.long, device=patches.device)
    for length, count, parts in zip(patches.shape[1:], patches.counts, pieces, strict=True):
        along = torch.arange(length, device=patches.device) * parts // count
        labels = labels[..., None] * parts + along.clamp(max=parts - 1)
    return labels, math.prod(pieces)
