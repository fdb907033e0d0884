"""Carrying periodic textures across scattered gaps, which a smooth guess would blur."""

import itertools
import math

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.indexing import mirror_index
from torchpatch.backends.interface import Shape
from torchpatch.backends.threads import torch_on_all_threads
from torchpatch.engine.batch import ProblemBatch
from torchpatch.ops.colour import to_channels, to_opponent
from torchpatch.reporting import share
from torchpatch.solvers.splitting import Iterate, geometric_levels, half_quadratic_splitting

# Chosen on train_cc0, with and without added stripes.
BLOCK_SIDE = {1: 128, 2: 24, 3: 8}
ROUNDS, MOMENTUM = 40, 0.8
HURRIED_MOMENTUM = 0.88  # For fewer rounds.
FIRST_LEVEL, LAST_LEVEL = 0.2, 0.001


def continue_textures(problem: ProblemBatch, guess: Tensor, effort: float = 1.0) -> Tensor:
    """Run half-quadratic splitting, with shrinkage of the blocks' spectra as the denoiser."""
    last, rounds = LAST_LEVEL + problem.typical_noise(), max(round(effort * ROUNDS), 2)
    levels = geometric_levels((2 * last).clamp(min=FIRST_LEVEL), last, rounds)

    def proximal(prior: Tensor, level: Tensor, start: Tensor) -> Tensor:
        return problem.proximal(prior, 2 * level, start)

    def denoise(now: Iterate[Tensor]) -> Restoration:
        shrunk = _shrink(to_opponent(now.consistent), now.level, 5 * now.number)
        return Restoration(to_channels(shrunk))

    momentum = MOMENTUM if rounds >= ROUNDS else HURRIED_MOMENTUM
    with share(0, 0), torch_on_all_threads():
        return half_quadratic_splitting(guess, levels, proximal, denoise, momentum).result.image


def _shrink(picture: Tensor, level: Tensor, phase: int) -> Tensor:
    """Apply each tapered block's own Wiener filter, on a grid that `phase` shifts.

    The blocks overlap by half, so they make a few tilings, whose squared tapers add up evenly.
    """
    space, ndim = picture.shape[2:], picture.ndim - 2
    halves = [(min(BLOCK_SIDE[ndim], length) + 1) // 2 for length in space]
    window, inner = picture.new_ones(()), []
    for axis, (length, half) in enumerate(zip(space, halves, strict=True), 2):
        before = half + phase % half
        padded = (-(-(before + length) // half) + 1) * half
        index = mirror_index(length, 2 * half, picture.device)[2 * half - before :][:padded]
        picture = picture.index_select(axis, index)
        inner.append(slice(before, before + length))
        angles = (torch.arange(2 * half, device=picture.device) + 0.5) * (math.pi / (2 * half))
        window = window[..., None] * (angles.sin() * 2**0.5)
    total, axes = torch.zeros_like(picture), tuple(range(-ndim, 0))
    noise = (level * window.numel())[(..., *[None] * ndim)]
    for starts in itertools.product(*((0, half) for half in halves)):
        values = _tiling(picture, starts, window.shape).contiguous()
        mean = values.mean(axes, keepdim=True)
        spectrum = torch.fft.rfftn((values - mean) * window, dim=axes)
        energy = spectrum.real.square().addcmul(spectrum.imag, spectrum.imag)
        gain = energy / (energy + noise)
        kept = torch.fft.irfftn(spectrum * gain, window.shape, axes)
        _tiling(total, starts, window.shape).addcmul_(kept.addcmul(mean, window), window)
    return total[:, :, *inner] / 2**ndim


def _tiling(picture: Tensor, starts: Shape, size: Shape) -> Tensor:
    """View as `(batch, channels, *grid, *size)` the adjacent blocks from `starts` on."""
    picture = picture[:, :, *(slice(start, None) for start in starts)]
    for axis, extent in enumerate(size, 2):
        picture = picture.unfold(axis, extent, extent)
    return picture
