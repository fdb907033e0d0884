"""A solution's residual: its statistics, and the signal that it still holds.

All is in standard units, after the noise's layers and its variance-stabilising transform, where
the model predicts a residual of mean zero and of the noise's variance.
"""

import math
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpatch.backends.devices import median, nanmedian
from torchpatch.engine.batch import NOISE_FLOOR, Independent, PowerSpectrum, ProblemBatch
from torchpatch.observation.noise.measured import PIXEL_SHARES
from torchpatch.ops.filters import dilate, gaussian_energy, gaussian_filter
from torchpatch.ops.resampling import downsample

BLOCK = {1: 64, 2: 8, 3: 4}  # Local variances are those of 64 samples.
NEGLIGIBLE = 0.005**2  # A misfit under this share of the picture's variance, -46 dB, is none.
EXACT = 10 * NOISE_FLOOR
OUTLIER = 5.0  # In standard deviations. Gaussian noise passes it once in two million samples.
WIDTHS = (1.0, 2.0, 4.0, 8.0)  # In pixels: the Gaussians by which structure is put back.
# In standard deviations, over the largest value that noise alone is expected to reach. Fewer than
# one picture of pure noise in a hundred goes beyond it.
MARGIN = 0.7
FRAMES = 1000  # A sequence counts as one picture of so many frames: no spot may flash up in it.
# A factor on that limit for noise that is not white, whose strength is known less well at each
# place. It was checked on the real captures, which stay under the limit.
UNEVEN_NOISE = 1.6

Value = TypeVar("Value")


class Figures(NamedTuple, Generic[Value]):
    """What is measured of each entry. See `Diagnostics` for most.

    Attributes:
        headroom: In denoising, the data's typical local variance over the noise's. A model under
            which that is far below one claims more noise than the data holds.
        structure: The residual's largest local mean, over the largest that chance allows.
    """

    variance_ratio: Value
    bias: Value
    outliers: Value
    headroom: Value
    structure: Value


def residuals(problem: ProblemBatch, image: Tensor) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Yield each observation's residual in standard deviations, and where it was measured."""
    if problem.system is None:
        found = (problem.data - image).mul_((problem.noise_variance + NEGLIGIBLE).rsqrt())
        # The engine puts exact samples back, whatever the method has made of them.
        measured = (
            None if problem.known is None else problem.known & (problem.noise_variance > EXACT)
        )
        yield found if measured is None else found * measured, measured
        return
    for source in problem.system.sources:
        weight = source.weight_at(image)
        found = (source.data - source.operator(image)) * (weight / (1 + NEGLIGIBLE * weight)).sqrt()
        if found.is_complex():
            found, weight = torch.cat([found.real, found.imag], 1), weight.amin(1, keepdim=True)
        yield found, weight > 0


def figures_of(problem: ProblemBatch, image: Tensor) -> Tensor:
    """Return `(entries, figures)`, for the observation that is explained least."""
    rows = []
    for residual, measured in residuals(problem, image.detach()):
        residual, axes, side = residual.detach(), problem.axes, BLOCK[problem.ndim]
        squares = residual.square()
        count = squares.new_full((len(squares),), squares[0].numel())
        energies = downsample(squares, side, problem.ndim)
        if measured is not None:
            share = measured.to(squares.dtype).expand_as(squares)
            count = share.sum(axes).clamp(min=1)
            energies = energies / downsample(share, side, problem.ndim)
        plain = problem.system is None and problem.known is None
        found = Figures(
            _typical(energies),
            residual.sum(axes) / count,
            squares.gt_(OUTLIER**2).sum(axes) / count,
            _headroom(problem) if plain else torch.ones_like(count),
            _structure(problem, residual) if plain else torch.zeros_like(count),
        )
        rows.append(torch.stack(found, 1))
    if len(rows) == 1:
        return rows[0]
    stacked = torch.stack(rows)
    return stacked.take_along_dim(stacked[..., :1].argmax(0, keepdim=True), 0)[0]


def _typical(blocks: Tensor) -> Tensor:
    """Return each entry's median, over the blocks that are neither zero nor NaN."""
    return nanmedian(blocks.where(blocks > 0, torch.nan).flatten(1), 1).nan_to_num(0)


def _headroom(problem: ProblemBatch) -> Tensor:
    data, noise = problem.data.detach(), problem.noise_variance.detach()
    side, ndim = BLOCK[problem.ndim], problem.ndim
    power, mean = downsample(data.square(), side, ndim), downsample(data, side, ndim)
    # Rounding leaves this much variance in a constant block, which says nothing of the noise.
    spread = (power - mean.square() - 1e-6 * power).clamp(min=0)
    noise = noise if noise.shape[2:].numel() == 1 else downsample(noise.expand_as(data), side, ndim)
    if isinstance(problem.structure, PowerSpectrum):  # Its coarsest octave lies between blocks.
        between = PIXEL_SHARES[-1] * problem.structure.octaves[..., -1].mean(1)
        noise = noise * (1 - between).view(-1, 1, 1, 1)
    found = _typical((spread + NEGLIGIBLE * (spread > 0)) / (noise + NEGLIGIBLE))
    return found.where(found > 0, 1) if data[0, 0].numel() >= side**ndim else torch.ones_like(found)


def _structure(problem: ProblemBatch, residual: Tensor) -> Tensor:
    """Search a pyramid of overlapping boxes, which is far cheaper than the Gaussians."""
    largest, ndim = residual.new_zeros(len(residual)), problem.ndim
    for level in range(1, len(WIDTHS)):
        if min(residual.shape[2:]) < 8:
            break
        residual = downsample(residual, 2, ndim)
        means = residual
        for axis in problem.axes[1:]:
            pairs = means.shape[axis] - 1
            means = means.narrow(axis, 0, pairs) + means.narrow(axis, 1, pairs)
        limit = _chance(problem, means, 2.0 ** (ndim * (1 - level)))
        largest = largest.maximum(
            (means.abs().amax(problem.axes[1:], True) / limit).flatten(1).amax(1)
        )
    return largest


def _chance(problem: ProblemBatch, means: Tensor, white_variance: float) -> Tensor:
    """Return the largest of these local means that noise alone is expected to reach.

    Noise that is not white has more variance at this scale, which the means themselves show.
    """
    variance = means.square().mean(problem.axes[1:], keepdim=True)
    if not isinstance(problem.structure, Independent):
        variance = variance * UNEVEN_NOISE**2
    elif problem.channels > 1:  # A band's own structure must not raise its limit.
        variance = median(variance.flatten(1)).view_as(variance[:, :1])
    count = max(means[0].numel(), 2) * (FRAMES if problem.in_time else 1)
    threshold = math.sqrt(2 * math.log(count)) + MARGIN
    return threshold * variance.clamp(min=white_variance).sqrt()


def with_structure(problem: ProblemBatch, image: Tensor) -> tuple[Tensor, Tensor]:
    """Add the local means of the residual that are beyond chance, from fine to coarse.

    This is Starck and Murtagh's multiresolution support. Also return each entry's share in it.
    """
    ndim, sigma = problem.ndim, (problem.noise_variance + NEGLIGIBLE).sqrt()
    anywhere = torch.zeros_like(image, dtype=torch.bool)
    for width in (width for width in WIDTHS if 4 * width <= min(image.shape[2:])):
        residual = problem.data - image
        means = gaussian_filter((residual / sigma).detach(), width, ndim)
        limit = _chance(problem, means, gaussian_energy(width, ndim)) * _at_borders(means, width)
        support = dilate(means.abs() > limit, round(2 * width), ndim)
        weight = gaussian_filter(support.to(image.dtype), width / 2, ndim)
        image = image + weight * gaussian_filter(residual, width / 2, ndim)
        anywhere |= support
    return image, anywhere.to(image.dtype).mean(problem.axes)


def overshoot(data: Tensor, image: Tensor, reach: int) -> Tensor:
    """Return how far deblurred pictures leave the data's local range, as a share of that range.

    True detail leaves it mostly one way, as stars and ink do. Ringing leaves it both ways, so
    the smaller of the two counts.
    """
    ndim, axes = data.ndim - 2, tuple(range(1, data.ndim))
    high, low = dilate(data, reach, ndim), -dilate(-data, reach, ndim)
    unit = (high - low).amax(axes, keepdim=True).clamp(min=torch.finfo(data.dtype).tiny)
    above, below, span = (
        (gap / unit).clamp(min=0).square().mean(axes)
        for gap in (image - high, low - image, high - low)
    )
    return (above.minimum(below) / span.clamp(min=1e-12)).sqrt()


def _at_borders(like: Tensor, width: float) -> Tensor:
    """Return the factor by which mirroring raises the deviation of a Gaussian mean of noise."""
    factor = like.new_ones(())
    for length in like.shape[2:]:
        place = torch.arange(length, dtype=like.dtype, device=like.device) + 0.5
        factor = factor[..., None] * (1 + (-((place.minimum(length - place) / width) ** 2)).exp())
    return factor.sqrt()
