"""Giving faint spots their flux back. A prior that has seen mostly sky takes much of it away."""

from dataclasses import replace

import torch

from torchpatch.aggregation.restoration import Restoration
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import noise_of
from torchpatch.estimation.sources import find_sources, may_hold_sources
from torchpatch.observation.noise.model import variance_at
from torchpatch.patches.smoothing import bell, gaussian_mean

SMALLEST_SIDE = {2: 32, 3: 8}
SHARP_WIDTH = 0.7  # In pixels: how a spot's flux is spread in a deblurred picture.
FOOTPRINT = 0.01  # A spot ends where it falls to this share of its peak: at three widths.
DOUBT = 1.5  # On the variance of a spot's flux, for the error of its place and width.


def keep_flux(result: Restoration, capture: Capture) -> Restoration:
    """Add what the data still shows of each spot, if the picture is a field of spots."""
    image, data, operator = result.image, capture.values(), capture.operator
    ndim = data.ndim - 1
    if image.shape != data.shape or min(data.shape[1:]) < SMALLEST_SIDE.get(ndim, torch.inf):
        return result
    noise, corner = noise_of(capture), (slice(None), *[slice(1)] * ndim)
    sample = variance_at(noise.map_fields(lambda field: field[corner]), image.detach()[corner])
    if not sample.all() or not may_hold_sources(image, sample.mean().sqrt().float()):
        return result

    fitted = operator(image)
    variance = variance_at(noise, fitted.detach()).to(data.dtype).expand_as(data)
    residual = data - fitted
    if (measured := operator.measured()) is not None:
        residual = residual * measured
    if capture.ceiling is not None:
        residual = residual * (data < capture.ceiling)
    sources = find_sources((fitted + residual).detach(), fitted.detach(), variance)
    if sources is None:
        return result

    # The least-squares flux of a Gaussian spot, and then whatever else lies in its footprint.
    width, peaks = sources.width, sources.peaks.to(data.dtype)
    energy = sum(tap**2 for tap in bell(width)) ** ndim
    flux = peaks * gaussian_mean(residual, width) / energy
    footprint = gaussian_mean(peaks, width) > FOOTPRINT * max(bell(width)) ** ndim
    rest = gaussian_mean((residual - gaussian_mean(flux, width)) * footprint, width)
    shown = width if operator.diagonal else min(SHARP_WIDTH, width)
    image = image + gaussian_mean(flux, shown) + rest
    if result.variance is None:
        return Restoration(image)
    doubt = peaks * DOUBT * gaussian_mean(variance, width) / energy
    # A Gaussian's square is a narrower Gaussian.
    squared = gaussian_mean(doubt, shown / 2**0.5) * sum(tap**2 for tap in bell(shown)) ** ndim
    spread = result.variance + squared + footprint * variance * energy
    return replace(
        result, image=image, variance=spread, maps=result.maps | {"precision": 1 / spread}
    )
