"""Finding that a picture was enlarged after its noise arose."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import move, nanmedian
from torchpatch.estimation.noise.batching import to_host
from torchpatch.estimation.noise.blocks import blocks_at, from_first_pixel, host_patches
from torchpatch.estimation.noise.features import LEAST_SIDE
from torchpatch.ops.batches import only

BLOCK, BLOCKS = 48, 64  # The power spectrum is measured in so many blocks of this side.
BEYOND = 0.006  # The share of a typical block's energy that the smaller picture may leave out.
LEAST_FACTOR = 1.7  # The network and the filter cope with noise that was enlarged less.
MOST_NEW_ROWS = 0.8  # Repeated pixels are found from an enlargement of 1.25 on.


class Oversampling(NamedTuple):
    """How much smaller a picture could be, and the variance that this would leave out."""

    factor: float
    left_out: float


def without_repeats(pictures: Tensor) -> list[Tensor | None]:
    """Return each picture without its repeated rows and columns, if it has them all over."""
    if pictures.ndim != 4:
        return [None] * len(pictures)
    fresh, repeats = [], torch.ones(len(pictures), dtype=torch.bool, device="cpu")
    # A sample rules most pictures out, but that of a few scattered photons is nearly blank.
    for step, turned in ((8, False), (8, True), (1, False), (1, True)):
        lines = (pictures.mT if turned else pictures)[..., ::step]
        fresh.append(new := (lines.diff(dim=2) != 0).any(3).any(1).cpu())
        runs, long_runs = new.sum(1), (new[:, 1:] & ~new[:, :-1]).sum(1)
        repeats &= (runs >= 16) & (long_runs >= (1 / MOST_NEW_ROWS - 1) * runs)
        if not repeats.any():
            return [None] * len(pictures)
    kept = [torch.nn.functional.pad(new, (1, 0), value=True) for new in fresh[2:]]

    def shrunk(place: int) -> Tensor:
        rows, columns = (move(new[place].nonzero()[:, 0], pictures.device) for new in kept)
        return pictures[place].index_select(1, rows).index_select(2, columns)

    return [shrunk(place) if found else None for place, found in enumerate(repeats.tolist())]


def oversamplings(pictures: Tensor) -> list[Oversampling | None]:
    """Return by how much each picture exceeds its finest detail, or None if it hardly does."""
    if (side := min(pictures.shape[2:])) < max(BLOCK, LEAST_FACTOR * LEAST_SIDE):
        return [None] * len(pictures)
    patches = host_patches(pictures, BLOCK)
    blocks, unit = from_first_pixel(blocks_at(pictures, patches.sample(BLOCKS), patches.size))
    blocks, device = blocks.mean(2), pictures.device
    blocks = (blocks - blocks.mean(2, keepdim=True)).unflatten(2, patches.size)
    taper = torch.hann_window(BLOCK, dtype=blocks.dtype, device=device)
    window = taper[:, None] * taper / (BLOCK * taper.square().sum())
    power = torch.fft.fft2(blocks * window).abs().square().flatten(2)

    along = torch.fft.fftfreq(BLOCK, 1 / BLOCK, device=device).abs().long()
    rings = along[:, None].maximum(along).flatten()
    beyond = power @ (rings[:, None] >= torch.arange(BLOCK // 2 + 1, device=device)).to(power.dtype)
    # The two lowest rings hold the scene's shading, however large the noise is.
    beyond = only(beyond, beyond[..., 2:3] > 0)
    shares = nanmedian(beyond / beyond[..., 2:3], 1)
    ring = (shares > BEYOND).sum(1, keepdim=True).clamp(max=BLOCK // 2)
    ring, energy, unit = to_host(ring, nanmedian(beyond, 1).gather(1, ring), unit)
    factors = (BLOCK / 2 / ring.flatten().double()).clamp(max=side / LEAST_SIDE)
    left_out = energy.flatten() * unit.double() ** 2
    found = map(Oversampling, factors.tolist(), left_out.tolist())
    return [one if one.factor >= LEAST_FACTOR and one.left_out >= 0 else None for one in found]
