"""Carrying periodic textures across scattered gaps, which a smooth guess would blur."""

import itertools
import math

import torch
from torch import Tensor

from torchpatch.backends.indexing import mirror_index
from torchpatch.backends.interface import Shape
from torchpatch.engine.problem import Problem
from torchpatch.solvers.colour import to_channels, to_opponent

# Chosen on train_cc0, with and without added stripes.
BLOCK_SIDE = {1: 128, 2: 24, 3: 8}
ROUNDS, MOMENTUM = 40, 0.8
HURRIED_MOMENTUM = 0.88  # For fewer rounds.
FIRST_LEVEL, LAST_LEVEL = 0.2, 0.001


def continue_textures(problem: Problem, guess: Tensor, effort: float = 1.0) -> Tensor:
    """Alternate between putting the data back and shrinking the blocks' weak frequencies."""
    last = LAST_LEVEL + problem.typical_noise()
    ratio, previous = (FIRST_LEVEL / last).clamp(min=2), guess
    rounds = max(round(effort * ROUNDS), 2)
    momentum = MOMENTUM if rounds >= ROUNDS else HURRIED_MOMENTUM
    for index in range(rounds):
        level = last * ratio ** (1 - index / (rounds - 1))
        pulled = problem.pull(guess.lerp(previous, -momentum), 2 * level, guess)
        shrunk = _shrink(to_opponent(pulled), level, 5 * index)
        previous, guess = guess, to_channels(shrunk)
    return guess


def _shrink(picture: Tensor, level: Tensor, phase: int) -> Tensor:
    """Apply each tapered block's own Wiener filter, on a grid that `phase` shifts.

    The blocks overlap by half, so they make a few tilings, whose squared tapers add up evenly.
    """
    space, ndim = picture.shape[1:], picture.ndim - 1
    halves = [(min(BLOCK_SIDE[ndim], length) + 1) // 2 for length in space]
    window, inner = picture.new_ones(()), []
    for axis, (length, half) in enumerate(zip(space, halves, strict=True), 1):
        before = half + phase % half
        padded = (-(-(before + length) // half) + 1) * half
        index = mirror_index(length, 2 * half, picture.device)[2 * half - before :][:padded]
        picture = picture.index_select(axis, index)
        inner.append(slice(before, before + length))
        angles = (torch.arange(2 * half, device=picture.device) + 0.5) * (math.pi / (2 * half))
        window = window[..., None] * (angles.sin() * 2**0.5)
    total, axes = torch.zeros_like(picture), tuple(range(-ndim, 0))
    for starts in itertools.product(*((0, half) for half in halves)):
        values = _tiling(picture, starts, window.shape).contiguous()
        mean = values.mean(axes, keepdim=True)
        spectrum = torch.fft.rfftn((values - mean) * window, dim=axes)
        energy = spectrum.real.square().addcmul(spectrum.imag, spectrum.imag)
        gain = energy / (energy + level * window.numel())
        kept = torch.fft.irfftn(spectrum * gain, window.shape, axes)
        _tiling(total, starts, window.shape).addcmul_(kept.addcmul(mean, window), window)
    return total[(slice(None), *inner)] / 2**ndim


def _tiling(picture: Tensor, starts: Shape, size: Shape) -> Tensor:
    """View as `(channels, *grid, *size)` the blocks that lie side by side from `starts` on."""
    picture = picture[(slice(None), *(slice(start, None) for start in starts))]
    for axis, extent in enumerate(size, 1):
        picture = picture.unfold(axis, extent, extent)
    return picture
