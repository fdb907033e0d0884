"""Removing a JPEG's blocks and ringing, with its quantisation tables as the known noise.

The picture is denoised at a level that follows the tables. Then each DCT coefficient returns to
the interval that the file allows it, so the result is one that could have been coded as this file.
"""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import Device, upload
from torchpatch.engine.restorer import Restorer
from torchpatch.methods.progressive.bayes import ProgressiveBayes
from torchpatch.methods.progressive.strength import Strength, pair, with_grain
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.observation import Observation
from torchpatch.ops.colour import mix_channels, to_channels, to_opponent
from torchpatch.ops.dct import cosine_basis
from torchpatch.tasks.restoring import restore

BLOCK, MID_GREY = 8, 128
YCBCR = ((0.299, 0.587, 0.114), (-0.168736, -0.331264, 0.5), (0.5, -0.418688, -0.081312))
# These were set on the training pictures, coded at qualities from 20 to 80. A component's sigma is
# its factor times its typical step to this power. Subsampled chroma also lacks its fine detail.
POWER, OF_LUMA, OF_CHROMA, OF_SUBSAMPLED_CHROMA = 0.65, 0.8, 1.0, 1.6
DOUBT = 0.18  # The error of a denoised coefficient, as a share of its step.
# The method's variance knows nothing of the detail that was dropped. These factors on it make the
# 90% intervals hold: in grey, in colour, and with subsampled chroma.
ERROR_OF_GREY, ERROR_OF_COLOUR, ERROR_OF_SUBSAMPLED = 2.9, 13.5, 20.0
ROWS = 256  # So many are transformed at once, which bounds the memory.


@dataclass(frozen=True)
class Quantisation:
    """How an 8-bit picture was coded, in blocks that start at its top left.

    Attributes:
        steps: `(components, 8, 8)`, for luma alone or with Cb and Cr.
        subsampling: How many rows and columns share one sample of chroma.
    """

    steps: Tensor
    subsampling: tuple[int, int] = (1, 1)

    @property
    def typical(self) -> Tensor:
        """Each component's mean step at the low frequencies, where most of a picture is."""
        return self.steps[:, :3, :3].mean((1, 2))

    @property
    def sigmas(self) -> Tensor:
        """The level at which each component is denoised."""
        chroma = OF_CHROMA if self.subsampling == (1, 1) else OF_SUBSAMPLED_CHROMA
        return torch.tensor([OF_LUMA, chroma, chroma][: len(self.steps)]) * self.typical**POWER

    @property
    def error_over_variance(self) -> float:
        """The true squared error, over the method's variance at luma's level."""
        if len(self.steps) == 1:
            return ERROR_OF_GREY
        return ERROR_OF_COLOUR if self.subsampling == (1, 1) else ERROR_OF_SUBSAMPLED


def deblocked(
    data: Tensor, coded: Quantisation, method: Restorer, variance: bool, device: Device = None
) -> Restoration:
    """Return the float estimate of a decoded `(1, components, H, W)` picture, on 0 to 255."""
    colours = upload(YCBCR if data.shape[1] > 1 else [[1.0]], torch.empty(0))
    sigmas, strength = coded.sigmas.view(-1, 1, 1), getattr(method, "strength", 1.0)
    # The method takes opponent colours. Undoing that beforehand hands it luma and chroma.
    even = to_channels(mix_channels(colours / sigmas[:, 0], data.float()))
    seen = Observation(even, noise=White(1.0), ndim=2, channel_axis=1)
    result = restore(seen, method=_unchecked(method, strength), variance=variance, device=device)
    del even, seen
    image, spread = to_opponent(result.image).mul_(sigmas), result.variance
    del result
    for index, plane in enumerate(image[0]):
        given = mix_channels(colours[index, None], data.float())[0, 0]
        plane += _towards_its_intervals(plane, given, coded, index)
    image = mix_channels(colours.inverse(), image)
    if spread is not None:
        spread = spread * (coded.error_over_variance * sigmas[0] ** 2)
    if min(pair(strength)) >= 1:
        return Restoration(image, spread)
    kept = with_grain(data.float(), image, strength)
    return Restoration(kept, None if spread is None else spread + (kept - image).square())


def _unchecked(method: Restorer, strength: Strength) -> Restorer:
    """The check expects noise that was added, and quantisation takes detail away."""
    method = copy.copy(method)
    method.check = False
    if isinstance(method, ProgressiveBayes):
        brightness, colour = (max(one, 1) for one in pair(strength))
        method.strength = brightness if brightness == colour else (brightness, colour)
    return method


def _towards_its_intervals(plane: Tensor, given: Tensor, coded: Quantisation, index: int) -> Tensor:
    """Return the change of a component to its posterior mean, given the file's coefficients."""
    factors, steps = coded.subsampling if index else (1, 1), coded.steps[index]
    stored = _reduced(given, factors)
    for _ in range(3 * (factors != (1, 1))):  # This undoes the decoder's interpolation of chroma.
        stored += 1.3 * _reduced(given - _enlarged(stored, factors, given), factors)
    own, level = _reduced(plane, factors), 0 if index else MID_GREY
    change, basis = torch.zeros_like(own), cosine_basis(BLOCK, own)
    doubt = DOUBT * (steps * coded.typical[index]).sqrt()
    # What the encoder put beyond the border is unknown, so blocks that cross it are left alone.
    whole = tuple(slice(length // BLOCK * BLOCK) for length in own.shape)
    for bands in zip(*(x[whole].split(ROWS) for x in (own, stored, change)), strict=True):
        estimate, decoded, target = (
            band.unflatten(1, (band.shape[1] // BLOCK, BLOCK))
            .unflatten(0, (len(band) // BLOCK, BLOCK))
            .transpose(1, 2)
            for band in bands
        )
        centres = (basis @ (decoded - level) @ basis.T / steps).round() * steps
        gaps = centres - basis @ (estimate - level) @ basis.T
        target.copy_(basis.T @ (doubt * _truncated_mean(gaps / doubt, steps / doubt)) @ basis)
    return _enlarged(change, factors, plane)


def _truncated_mean(centres: Tensor, widths: Tensor) -> Tensor:
    """Return the mean of a standard normal within these intervals."""
    near, far = centres.abs() - widths / 2, centres.abs() + widths / 2
    mass = (torch.erfc(near / math.sqrt(2)) - torch.erfc(far / math.sqrt(2))) / 2
    mean = (torch.exp(-near.square() / 2) - torch.exp(-far.square() / 2)) / math.sqrt(2 * math.pi)
    # Far out in the tail both underflow, and the mean lies just inside the interval.
    return centres.sign() * torch.where(near < 5, mean / mass, near + 1 / near)


def _reduced(plane: Tensor, factors: tuple[int, int]) -> Tensor:
    return functional.avg_pool2d(plane[None], factors, ceil_mode=True)[0]


def _enlarged(plane: Tensor, factors: tuple[int, int], like: Tensor) -> Tensor:
    large = functional.interpolate(plane[None, None], scale_factor=factors, mode="bilinear")
    return large[0, 0, : len(like), : like.shape[1]]
