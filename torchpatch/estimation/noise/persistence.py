"""How much of their noise the frames of a sequence share. Averaging them cannot remove that part.

Frames are `(frames, 1, *space)`. A difference of two frames holds only the noise that is fresh in
each, and a scene's changes can only add to it. So a difference that is too quiet proves sharing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import in_rising_order, upload
from torchpatch.backends.indexing import flat_index
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.estimation.registration.tracking import SPACING, Tracks
from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.ops.sampling import sample_mosaic

REPEATED = 0.02  # A frame with under this share of fresh noise is a copy of the last one.
WINDOW = {2: 5, 3: 3}  # In blocks. Its 1,600 pixels give a variance to 3.5%.
CHANCE = 0.15  # The share of the noise that the quietest of four such windows can lack by chance.
LEAST_FIXED, MOST_FIXED = 0.02, 0.95
STILL_QUANTILE = 0.25  # So much of a scene is taken to be flat or still.


class Persistence(NamedTuple):
    """The shares of the noise's variance that frames have in common.

    Attributes:
        fixed: The share that is the same in all frames, as a sensor's fixed pattern is.
        carried: Of the rest, the share that each pixel has in common with a frame next to it, as
            when a codec predicts one frame from another. None if that is negligible.
    """

    fixed: float
    carried: Tensor | None


@torch.no_grad()
def repeated(frames: Tensor, noise: Tensor) -> list[bool]:
    """Return which frames repeat the one before. `noise` is each one's variance."""
    rows, axes = frames[..., ::4, :], tuple(range(1, frames.ndim))
    # Sparse photon counts and clipped frames vary by less than their noise model says.
    present = rows[1:].diff().square().mean(axes).minimum(2 * noise[1:])
    return [False, *(rows.diff(dim=0).square().mean(axes) <= REPEATED * present).tolist()]


@torch.no_grad()
def persistence(frames: Tensor, noise: Tensor, tracks: Tracks) -> Persistence:
    """Measure two frames or more, whose detail within a block should hold the variance `noise`."""
    ndim, space = frames.ndim - 2, tuple(frames.shape[2:])
    size = tuple(min(SPACING, length) for length in space)
    counts = tuple(length // side for length, side in zip(space, size, strict=True))
    places = torch.cartesian_prod(*(torch.arange(n, device=frames.device) for n in counts))
    places, last = places * upload(size, places), upload(space, places) - upload(size, places)
    times, shifts = tracks.at(places + upload(size, places) // 2, space, 3)
    moved = flat_index((places + shifts[:, 1:]).clamp(min=0).minimum(last), space)
    own = _blocks(frames, flat_index(places, space) + times[:, :1] * frames[0].numel(), size)
    along = _blocks(frames, moved + times[:, 1:, None] * frames[0].numel(), size)

    def smoothed(energies: Tensor) -> Tensor:
        return box_mean(energies.unflatten(2, counts), (WINDOW[ndim],) * ndim)

    if noise[0].numel() > 1:
        noise = downsample(noise, SPACING, ndim)[tuple(map(slice, (len(noise), 1, *counts)))]
    present = smoothed(_energy(own[:, None])).minimum(noise) + 1e-12
    in_place = smoothed(_energy(own.diff(dim=0)[:, None])) / 2
    followed = smoothed(_energy(along.sub_(own[:, None]))).amin(1, keepdim=True) / 2
    ratios = in_rising_order((in_place.mean(0) / present.mean(0)).flatten())
    fixed = min(1 - float(ratios[int(STILL_QUANTILE * len(ratios))]), MOST_FIXED)
    fixed = min(fixed, left_in_mean(frames)) if fixed > LEAST_FIXED else 0.0
    fixed = fixed if fixed > LEAST_FIXED else 0.0
    in_place = torch.cat([in_place[:1], in_place]).minimum(torch.cat([in_place, in_place[-1:]]))
    fresh = in_place.minimum(followed) / (present * (1 - fixed))
    carried = (1 - fresh / (1 - CHANCE)).clamp_(min=0)
    if carried.mean() < LEAST_FIXED:
        return Persistence(fixed, None)
    for axis, length in enumerate(space, 2):  # The pixels beyond the last whole block.
        if length > SPACING and length % SPACING:
            carried = torch.cat([carried, carried.narrow(axis, -1, 1)], axis)
    return Persistence(fixed, upsample(carried, space, SPACING))


def left_in_mean(frames: Tensor) -> float:
    """Return the share of a frame's noise, or fine texture, that averaging does not lower."""
    count = len(frames)
    pair = torch.stack([frames.mean(0), frames[count // 2]])
    of_mean, of_one = white_sigmas(sample_mosaic(pair, tuple(frames.shape[2:])))
    return (count * of_mean**2 / max(of_one**2, 1e-12) - 1) / (count - 1)


def _blocks(frames: Tensor, corners: Tensor, size: tuple[int, ...]) -> Tensor:
    """Return the pixels of the block at each corner, along a last axis."""
    frames = frames.contiguous()
    steps = frames.stride()[2:]
    count = frames.numel() - sum(step * (side - 1) for step, side in zip(steps, size, strict=True))
    every = frames.as_strided((count, *size), (1, *steps))
    return every.index_select(0, corners.flatten()).view(*corners.shape, -1)


def _energy(blocks: Tensor) -> Tensor:
    """Return each block's variance, to which a flash or a fade adds nothing."""
    centred = blocks - blocks.mean(-1, keepdim=True)
    return torch.linalg.vector_norm(centred, dim=-1).square() / max(blocks.shape[-1] - 1, 1)
