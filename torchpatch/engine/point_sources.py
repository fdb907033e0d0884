"""Giving faint point sources their flux back, which a prior that saw mostly sky takes away."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, with_more_variance
from torchpatch.backends.devices import upload
from torchpatch.backends.library import LibraryOperator, whole
from torchpatch.engine.capture import Capture
from torchpatch.estimation.sources import Sources, find_sources, may_hold_sources
from torchpatch.observation.noise.model import variances
from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.batches import per_entry, picked
from torchpatch.ops.filters import (
    box_mean,
    compiled_filters,
    gaussian_energy,
    gaussian_filter,
    gaussian_kernel,
    wide_mean,
)

SMALLEST_SIDE = {2: 32, 3: 8}
SHARP_WIDTH = 0.7  # In pixels: how a spot's flux is spread in a deblurred picture.
FOOTPRINT = 0.01  # A spot ends where it falls to this share of its peak: at three widths.
SPREAD = 1.4  # The prior leaves a faint spot about this much wider than it is.
SKY_CELL = 12  # The sky is levelled over three such cells along each axis.
FIT_ERROR = 1.3  # A factor on the variance of a spot's flux, for the error of its place and width.


def with_source_flux(
    result: Restoration, capture: Capture, crop: Operator, compiled: bool
) -> Restoration:
    """Add what the data still shows of each spot, in the pictures that are fields of spots.

    `crop` cuts the part that lines up with the data from the result. With `compiled`, the search
    may use the `fused` back end.
    """
    image, data, space = result.image, capture.values(), capture.space
    if crop(image).shape != data.shape or min(space) < SMALLEST_SIDE.get(len(space), torch.inf):
        return result
    fitted = capture.operator._for_batches()(image)
    level = fitted.detach()
    if capture.sensor(level):  # A spot's own photons add noise. Else one photon would be a star.
        level = level.maximum(box_mean(data.detach(), (3,) * len(space)))
    variance = variances(capture.noises, level)
    settings = capture.trusted(), compiled, capture.operator.diagonal, result.variance is not None
    flux, uncertainty = LOST_FLUX.call(image.detach(), data, fitted, variance, *settings)
    if result.variance is None:
        return Restoration(image + crop.adjoint(flux))
    return with_more_variance(result, image + crop.adjoint(flux), crop.adjoint(uncertainty))


def _lost_flux(
    image: Tensor,
    data: Tensor,
    fitted: Tensor,
    variance: Tensor,
    trusted: Tensor | None,
    compiled: bool,
    as_seen: bool,
    with_variance: bool,
) -> tuple[Tensor, ...]:
    """Return what to add to each picture, and its variance. Unless `as_seen`, it is deblurred."""
    results = tuple(empty.zero_() for empty in _empty_results(image, data, with_variance))
    sigma = variance.detach().flatten(1)[:, 0].sqrt().float()
    likely = (may_hold_sources(image, sigma) & (sigma > 0)).tolist()
    if not (places := [place for place in range(len(data)) if likely[place]]):
        return results
    trusted = data.new_ones((), dtype=torch.bool) if trusted is None else trusted
    # Channels that share a noise map keep sharing it, which saves filtering it for each.
    variance = variance.to(data.dtype)
    if variance.shape[2:].numel() > 1:
        variance = variance.expand(-1, -1, *data.shape[2:])
    fields = [picked(one, places) for one in (data, fitted, variance, trusted.expand_as(data))]
    data, fitted, variance, trusted = fields
    seen = data.where(trusted, fitted).detach(), fitted.detach(), variance.detach().sqrt()
    with compiled_filters(compiled):
        found = find_sources(*seen)
    if not found:
        return results
    data, fitted, variance, trusted = (picked(one, list(found)) for one in fields)
    variance = variance.expand(-1, -1, *data.shape[2:])
    fit = _fit(data - fitted, trusted, variance, list(found.values()), as_seen, with_variance)
    index = (upload([places[place] for place in found], data, torch.long),)
    return *map(partial(_put, index), results, fit), *results[len(fit) :]


def _put(index: tuple[Tensor], batch: Tensor, entries: Tensor) -> Tensor:
    return batch.index_put(index, entries.to(batch.dtype))


def _empty_results(_: Tensor, data: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return data.new_empty(data.shape), data.new_empty(data.shape if rest[-1] else 0)


def _fit(
    residual: Tensor,
    trusted: Tensor,
    variance: Tensor,
    sources: Sequence[Sources],
    as_seen: bool,
    with_variance: bool,
) -> list[Tensor]:
    """Return the flux that the residual holds, and then its variance if that is wanted."""
    ndim, widths = residual.ndim - 2, [own.width for own in sources]
    peaks = torch.stack([own.peaks for own in sources]).to(residual.dtype)
    shown = widths if as_seen else [min(SHARP_WIDTH, width) for width in widths]
    reaches = [SPREAD * width for width in widths]
    blur, around = partial(gaussian_filter, ndim=ndim), partial(wide_mean, side=SKY_CELL, ndim=ndim)

    least = per_entry([FOOTPRINT * max(gaussian_kernel(r)) ** ndim for r in reaches], residual)
    footprint = blur(peaks, reaches) > least
    sky = (trusted & ~footprint).to(residual.dtype)
    # First the sky, which holds the flux that the spots lost.
    residual = residual * trusted
    level = around(residual * sky) / around(sky).clamp(min=0.1)
    residual = residual - level
    # Then the least-squares flux of a Gaussian spot, and whatever else lies in its footprint.
    peaks = peaks / per_entry([gaussian_energy(width, ndim) for width in widths], residual)
    fitted = peaks * blur(residual, widths)
    flux = level + blur(fitted + (residual - blur(fitted, widths)) * footprint, shown)
    if not with_variance:
        return [flux]
    # A Gaussian's square is a narrower Gaussian.
    added = blur(peaks * FIT_ERROR * blur(variance, widths), [w / 2**0.5 for w in shown])
    energies = per_entry([gaussian_energy(width, ndim) for width in shown], residual)
    return [flux, (added + footprint * variance) * energies]


# Which pictures have spots, and how wide those are, is known only from the values. As an operator,
# this step still has fixed shapes, so a traced graph corrects the same pictures as a plain call.
LOST_FLUX = LibraryOperator(
    "lost_flux(Tensor image, Tensor data, Tensor fitted, Tensor variance, Tensor? trusted, "
    "bool compiled, bool as_seen, bool with_variance) -> (Tensor, Tensor)",
    _lost_flux,
    _empty_results,
    whole,
)
