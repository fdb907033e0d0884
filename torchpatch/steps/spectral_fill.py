"""Carrying periodic textures across scattered gaps, which a smooth guess would blur."""

import math

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.indexing import mirror_index
from torchpatch.engine.problem import Problem
from torchpatch.patches import Patches
from torchpatch.steps.colour import to_channels, to_opponent

# Chosen on train_cc0, with and without added stripes.
BLOCK_SIDE = {1: 128, 2: 24, 3: 8}
ROUNDS, MOMENTUM = 40, 0.8
FIRST_LEVEL, LAST_LEVEL = 0.2, 0.001


def continue_textures(problem: Problem, guess: Tensor) -> Tensor:
    """Alternate between putting the data back and shrinking the blocks' weak frequencies."""
    last = LAST_LEVEL + problem.typical_noise()
    ratio, previous = (FIRST_LEVEL / last).clamp(min=2), guess
    for index in range(ROUNDS):
        level = last * ratio ** (1 - index / (ROUNDS - 1))
        pulled = problem.pull(guess.lerp(previous, -MOMENTUM), 2 * level, guess)
        shrunk = _shrink(to_opponent(pulled), level, 5 * index)
        previous, guess = guess, to_channels(shrunk)
    return guess


def _shrink(picture: Tensor, level: Tensor, phase: int) -> Tensor:
    """Apply each tapered block's own Wiener filter, on a grid that `phase` shifts."""
    space = picture.shape[1:]
    size = Patches.of(picture, BLOCK_SIDE[len(space)]).size
    window = picture.new_ones(())
    for axis, (length, extent) in enumerate(zip(space, size, strict=True), 1):
        picture = picture.index_select(axis, mirror_index(length, extent // 2, picture.device))
        angles = torch.arange(1, extent + 1, device=picture.device) * (math.pi / (extent + 1))
        window = window[..., None] * (angles.sin() * 2**0.5)
    blocks, axes = Patches.of(picture, size), tuple(range(-len(size), 0))
    corners = blocks.corners(blocks.grid([-(-extent // 2) for extent in size], phase))
    total, cover = torch.zeros_like(picture), torch.zeros_like(picture)
    for part in chunks(len(corners), 4 * blocks.pixels, picture.device):
        values = blocks.extract(picture, corners[part]).unflatten(1, (-1, *size))
        mean = values.mean(axes, keepdim=True)
        spectrum = torch.fft.rfftn((values - mean) * window, dim=axes, norm="ortho")
        energy = spectrum.real.square() + spectrum.imag.square()
        kept = torch.fft.irfftn(spectrum * (energy / (energy + level)), size, axes, "ortho")
        blocks.fold(((kept + mean * window) * window).flatten(1), corners[part], total)
        blocks.fold(window.square().expand_as(values[0]).flatten(), corners[part], cover)
    inner = (slice(e // 2, e // 2 + length) for length, e in zip(space, size, strict=True))
    return (total / cover)[(slice(None), *inner)]
