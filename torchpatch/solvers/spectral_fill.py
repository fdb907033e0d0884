"""Carrying periodic textures across scattered gaps, which a smooth guess would blur."""

import itertools
import math

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.indexing import mirror_index
from torchpatch.backends.interface import SHRINKAGE_SIDE, Shape
from torchpatch.backends.library import LibraryOperator, on_tensors
from torchpatch.backends.safety import loop_of
from torchpatch.engine.batch import ProblemBatch
from torchpatch.ops.colour import to_channels, to_opponent
from torchpatch.reporting import share
from torchpatch.solvers.splitting import Iterate, geometric_levels, half_quadratic_splitting

# Chosen on train_cc0, with and without added stripes.
BLOCK_SIDE = {1: 128, 2: SHRINKAGE_SIDE, 3: 8}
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
        shrunk = _shrink(
            to_opponent(now.consistent), now.level, 5 * now.number, problem.backend.name
        )
        return Restoration(to_channels(shrunk))

    momentum = MOMENTUM if rounds >= ROUNDS else HURRIED_MOMENTUM
    with share(0, 0):
        return half_quadratic_splitting(guess, levels, proximal, denoise, momentum).result.image


def _shrink(picture: Tensor, level: Tensor, phase: int, backend: str) -> Tensor:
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
    noise = (level * window.numel()).flatten(1).expand(picture.shape[:2])
    compiled = backend == "fused" and window.shape == (SHRINKAGE_SIDE,) * 2
    given = picture, window.to(picture), noise
    total = SHRINK_BLOCKS.call(backend, *given) if compiled else _shrink_blocks("tensor", *given)
    return total[:, :, *inner] / 2**ndim


def _shrink_blocks(backend: str, picture: Tensor, window: Tensor, noise: Tensor) -> Tensor:
    """Sum the filtered blocks of padded pictures. `noise` is `(batch, channels)`, in a spectrum."""
    if backend == "fused":
        return loop_of(backend, "shrink_blocks")(picture, window, noise)
    total, axes = torch.zeros_like(picture), tuple(range(-window.ndim, 0))
    noise = noise[(..., *[None] * (2 * window.ndim))]
    for starts in itertools.product(*((0, side // 2) for side in window.shape)):
        values = _tiling(picture, starts, window.shape).contiguous()
        mean = values.mean(axes, keepdim=True)
        spectrum = torch.fft.rfftn((values - mean) * window, dim=axes)
        energy = spectrum.real.square().addcmul(spectrum.imag, spectrum.imag)
        gain = energy / (energy + noise)
        kept = torch.fft.irfftn(spectrum * gain, window.shape, axes)
        _tiling(total, starts, window.shape).addcmul_(kept.addcmul(mean, window), window)
    return total


def _tiling(picture: Tensor, starts: Shape, size: Shape) -> Tensor:
    """View as `(batch, channels, *grid, *size)` the adjacent blocks from `starts` on."""
    picture = picture[:, :, *(slice(start, None) for start in starts)]
    for axis, extent in enumerate(size, 2):
        picture = picture.unfold(axis, extent, extent)
    return picture


SHRINK_BLOCKS = LibraryOperator(
    "shrink_blocks(str backend, Tensor picture, Tensor window, Tensor noise) -> Tensor",
    _shrink_blocks,
    lambda _, picture, *rest: picture.new_empty(picture.shape),
    on_tensors,
)
