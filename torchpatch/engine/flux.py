"""Giving faint spots their flux back. A prior that has seen mostly sky takes much of it away."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, with_more_variance
from torchpatch.engine.capture import Capture
from torchpatch.engine.evidence import noise_of
from torchpatch.estimation.sources import Sources, fields_of_spots, find_sources, may_hold_sources
from torchpatch.observation.noise.model import variance_at
from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.filters import gaussian_energy, gaussian_filter, gaussian_kernel, wide_mean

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

    seen = (data - fitted)[None], counts[None], variance[None]
    light, doubt = _lost_light(*seen, [sources], operator.diagonal, result.variance is not None)
    if doubt is None:
        return Restoration(image + crop.adjoint(light[0]))
    return with_more_variance(result, image + crop.adjoint(light[0]), crop.adjoint(doubt[0]))


def keep_flux_of_frames(result: Restoration, data: Tensor, variance: Tensor) -> Restoration:
    """Do as `keep_flux` does, for a batch of denoised pictures."""
    if min(data.shape[2:]) < SMALLEST_SIDE.get(data.ndim - 2, torch.inf):
        return result
    variance = variance.to(data.dtype).expand_as(data)
    fields = fields_of_spots(data.detach(), result.image.detach(), variance.sqrt())
    if not (places := list(fields)):
        return result
    residual = (data - result.image)[places]
    seen = residual, torch.ones_like(residual, dtype=torch.bool), variance[places]
    light, doubt = _lost_light(*seen, list(fields.values()), True, result.variance is not None)
    index = (torch.tensor(places, device=data.device),)
    image = result.image.index_put(index, light, accumulate=True)
    if doubt is None:
        return Restoration(image)
    return with_more_variance(result, image, torch.zeros_like(image).index_put(index, doubt))


def _lost_light(
    residual: Tensor,
    counts: Tensor,
    variance: Tensor,
    sources: Sequence[Sources],
    as_seen: bool,
    with_variance: bool,
) -> tuple[Tensor, Tensor | None]:
    """Return what to add to each picture of a batch, and its variance.

    Unless the pictures are `as_seen`, they are deblurred.
    """
    ndim, widths = residual.ndim - 2, [own.width for own in sources]
    peaks = torch.stack([own.peaks for own in sources]).to(residual.dtype)
    shown = widths if as_seen else [min(SHARP_WIDTH, width) for width in widths]
    reaches = [SPREAD * width for width in widths]

    def each(values: Iterable[float]) -> Tensor:
        return residual.new_tensor(list(values)).view(-1, 1, *[1] * ndim)

    def around(pictures: Tensor) -> Tensor:
        return wide_mean(pictures, SKY_CELL, ndim)

    footprint = gaussian_filter(peaks, reaches, ndim) > each(
        FOOTPRINT * max(gaussian_kernel(r)) ** ndim for r in reaches
    )
    sky = (counts & ~footprint).to(residual.dtype)
    # First the sky, which holds the light that the spots lost.
    residual = residual * counts
    level = around(residual * sky) / around(sky).clamp(min=0.1)
    residual = residual - level
    # Then the least-squares flux of a Gaussian spot, and whatever else lies in its footprint.
    peaks = peaks / each(gaussian_energy(width, ndim) for width in widths)
    flux = peaks * gaussian_filter(residual, widths, ndim)
    light = level + gaussian_filter(
        flux + (residual - gaussian_filter(flux, widths, ndim)) * footprint, shown, ndim
    )
    if not with_variance:
        return light, None
    # A Gaussian's square is a narrower Gaussian.
    added = gaussian_filter(
        peaks * DOUBT * gaussian_filter(variance, widths, ndim), [w / 2**0.5 for w in shown], ndim
    )
    return light, (added + footprint * variance) * each(gaussian_energy(w, ndim) for w in shown)
