"""Giving faint spots their flux back. A prior that has seen mostly sky takes much of it away."""

import torch

from torchpatch.aggregation.restoration import Restoration, with_more_variance
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import noise_of
from torchpatch.estimation.sources import find_sources, may_hold_sources
from torchpatch.observation.noise.model import variance_at
from torchpatch.observation.operators.operator import Operator
from torchpatch.patches.smoothing import bell, gaussian_mean, wide_mean

SMALLEST_SIDE = {2: 32, 3: 8}
SHARP_WIDTH = 0.7  # In pixels: how a spot's flux is spread in a deblurred picture.
FOOTPRINT = 0.01  # A spot ends where it falls to this share of its peak: at three widths.
SPREAD = 1.4  # The prior leaves a faint spot about this much wider than it is.
SKY_CELL = 12  # The sky is levelled over three such cells along each axis.
DOUBT = 1.3  # On the variance of a spot's flux, for the error of its place and width.


def keep_flux(result: Restoration, capture: Capture, crop: Operator) -> Restoration:
    """Add what the data still shows of each spot, if the picture is a field of spots.

    `crop` cuts the part that lines up with the data from the result.
    """
    image, data, operator = result.image, capture.values(), capture.operator
    ndim, noise = data.ndim - 1, noise_of(capture)
    if crop(image).shape != data.shape or min(data.shape[1:]) < SMALLEST_SIDE.get(ndim, torch.inf):
        return result
    corner = (slice(None), *[slice(1)] * ndim)
    sample = variance_at(noise, crop(image.detach()))[corner]
    if not sample.all() or not may_hold_sources(image[None], sample.mean().sqrt().float()):
        return result

    fitted, counts = operator(image), capture.trusted()
    variance = variance_at(noise, fitted.detach()).to(data.dtype).expand_as(data)
    sources = find_sources(data.where(counts, fitted).detach(), fitted.detach(), variance)
    if sources is None:
        return result

    width, peaks = sources.width, sources.peaks.to(data.dtype)
    shown = width if operator.diagonal else min(SHARP_WIDTH, width)
    reach = SPREAD * width
    footprint = gaussian_mean(peaks, reach) > FOOTPRINT * max(bell(reach)) ** ndim
    sky = (counts & ~footprint).to(data.dtype)
    # First the sky, which holds the light that the spots lost.
    residual = (data - fitted) * counts
    level = wide_mean(residual * sky, SKY_CELL) / wide_mean(sky, SKY_CELL).clamp(min=0.1)
    residual = residual - level
    # Then the least-squares flux of a Gaussian spot, and whatever else lies in its footprint.
    flux = peaks * gaussian_mean(residual, width) / _energy(width, ndim)
    rest = gaussian_mean((residual - gaussian_mean(flux, width)) * footprint, shown)
    image = image + crop.adjoint(level + gaussian_mean(flux, shown) + rest)
    if result.variance is None:
        return Restoration(image)
    of_flux = peaks * DOUBT * gaussian_mean(variance, width) / _energy(width, ndim)
    # A Gaussian's square is a narrower Gaussian.
    added = gaussian_mean(of_flux, shown / 2**0.5) + footprint * variance
    return with_more_variance(result, image, crop.adjoint(added * _energy(shown, ndim)))


def _energy(width: float, ndim: int) -> float:
    """Return the sum of a unit Gaussian's squares."""
    return sum(tap**2 for tap in bell(width)) ** ndim
