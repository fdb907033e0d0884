"""Finding that a picture was enlarged after its noise arose."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.estimation.noise.blocks import blocks_at
from torchpatch.estimation.noise.statistics import LEAST_SIDE
from torchpatch.ops.batches import only
from torchpatch.ops.patches import Patches

BLOCK, BLOCKS = 48, 64
BEYOND = 0.006  # The share of a typical block's energy that the smaller picture may leave out.
LEAST_FACTOR = 1.7  # The meter and the filter cope with noise that was enlarged less.
MOST_NEW_ROWS = 0.8  # Repeating pixels enlarges by 1.25 or more.


class Headroom(NamedTuple):
    """How much smaller a picture could be, and the variance that this would leave out."""

    factor: float
    left_out: float


def repeats_pixels(pictures: Tensor) -> Tensor:
    """Return whether rows and columns repeat all over each picture, not just in a blank margin."""
    pictures = pictures.detach()
    repeats = torch.ones(len(pictures), dtype=torch.bool, device=pictures.device)
    # A sample rules most pictures out, but that of a few scattered photons is nearly blank.
    for step, turned in ((8, False), (8, True), (1, False), (1, True)):
        lines = (pictures.mT if turned else pictures)[..., ::step]
        fresh = (lines.diff(dim=2) != 0).any(3).any(1)
        runs, long_runs = fresh.sum(1), (fresh[:, 1:] & ~fresh[:, :-1]).sum(1)
        repeats &= (runs >= 16) & (long_runs >= (1 / MOST_NEW_ROWS - 1) * runs)
        if not repeats.any():
            break
    return repeats


def headrooms(pictures: Tensor) -> list[Headroom | None]:
    """Return by how much each picture exceeds its finest detail, or None if it hardly does."""
    if (side := min(pictures.shape[2:])) < max(BLOCK, LEAST_FACTOR * LEAST_SIDE):
        return [None] * len(pictures)
    patches = Patches.of(pictures[0], BLOCK)
    blocks = blocks_at(pictures, patches.sample(BLOCKS), patches.size).cpu().double()
    blocks = (blocks - blocks[..., :1]).mean(2)
    blocks = (blocks - blocks.mean(2, keepdim=True)).unflatten(2, patches.size)
    taper = torch.hann_window(BLOCK, dtype=blocks.dtype, device="cpu")
    window = taper[:, None] * taper / (BLOCK * taper.square().sum())
    power = torch.fft.fft2(blocks * window).abs().square().flatten(2)

    along = torch.fft.fftfreq(BLOCK, 1 / BLOCK, device="cpu").abs().long()
    rings = along[:, None].maximum(along).flatten()
    beyond = power @ (rings[:, None] >= torch.arange(BLOCK // 2 + 1, device="cpu")).double()
    # The two lowest rings hold the scene's shading, however large the noise is.
    beyond = only(beyond, beyond[..., 2:3] > 0)
    shares = (beyond / beyond[..., 2:3]).nanmedian(1).values
    ring = (shares > BEYOND).sum(1, keepdim=True).clamp(max=BLOCK // 2)
    factors = (BLOCK / 2 / ring[:, 0].double()).clamp(max=side / LEAST_SIDE)
    left_out = beyond.nanmedian(1).values.gather(1, ring)[:, 0]
    found = map(Headroom, factors.tolist(), left_out.tolist())
    return [room if room.factor >= LEAST_FACTOR and room.left_out >= 0 else None for room in found]
