"""Finding that a picture was enlarged after its noise arose."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.estimation.statistics import LEAST_SIDE
from torchpatch.observation.noise.enlarged import differs_from_last
from torchpatch.patches import Patches

BLOCK, BLOCKS = 48, 64
BEYOND = 0.006  # The share of a typical block's energy that the smaller picture may leave out.
LEAST_FACTOR = 1.7  # The meter and the filter cope with noise that was enlarged less.
MOST_NEW_ROWS = 0.8  # Repeating pixels enlarges by 1.25 or more.


class Headroom(NamedTuple):
    """How much smaller a picture could be, and the variance that this would leave out."""

    factor: float
    left_out: float


def repeats_pixels(picture: Tensor) -> bool:
    """Return whether rows and columns repeat all over a picture, not just in a blank margin."""
    # A sample rules most pictures out, but that of a few scattered photons is nearly blank.
    for step, axis in ((8, 1), (8, 2), (1, 1), (1, 2)):
        fresh = differs_from_last(picture[:, :, ::step] if axis == 1 else picture[:, ::step], axis)
        places = fresh.nonzero()[:, 0]
        runs = places.diff().clamp(max=8).float()
        if len(runs) < 16 or (runs > 1).float().mean() < 1 / MOST_NEW_ROWS - 1:
            return False
    return True


def headroom(picture: Tensor) -> Headroom | None:
    """Return by how much a picture exceeds its finest detail, or None if it hardly does."""
    if min(picture.shape[1:]) < max(BLOCK, LEAST_FACTOR * LEAST_SIDE):
        return None
    patches = Patches.of(picture, BLOCK)
    blocks = patches.extract(picture, patches.sample(BLOCKS)).view(-1, len(picture), BLOCK, BLOCK)
    blocks = blocks.cpu().double()
    blocks = (blocks - blocks[..., :1, :1]).mean(1)
    taper = torch.hann_window(BLOCK, dtype=blocks.dtype, device="cpu")
    window = taper[:, None] * taper / (BLOCK * taper.square().sum())
    power = torch.fft.fft2((blocks - blocks.mean((1, 2), keepdim=True)) * window).abs().square()

    along = torch.fft.fftfreq(BLOCK, 1 / BLOCK, device="cpu").abs().long()
    rings = along[:, None].maximum(along).flatten()
    by_ring = power.new_zeros(len(power), BLOCK // 2 + 1).index_add_(1, rings, power.flatten(1))
    beyond = by_ring.flip(1).cumsum(1).flip(1)
    beyond = beyond[beyond[:, 2] > 0]
    if not len(beyond):
        return None
    # The two lowest rings hold the scene's shading, however large the noise is.
    shares = (beyond / beyond[:, 2:3]).median(0).values
    ring = min(int((shares > BEYOND).sum()), BLOCK // 2)
    factor = min(BLOCK / 2 / ring, min(picture.shape[1:]) / LEAST_SIDE)
    return Headroom(factor, float(beyond[:, ring].median())) if factor >= LEAST_FACTOR else None
