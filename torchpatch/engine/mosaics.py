"""Denoising a sensor's mosaic as a mosaic. `docs/raw.md` describes the steps."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpatch.aggregation.restoration import Restoration, concatenate, map_pictures, rescale
from torchpatch.backends.settings import front_door
from torchpatch.engine import pipeline
from torchpatch.engine.algorithm import Algorithm
from torchpatch.engine.capture import Capture
from torchpatch.engine.lazy import is_lazy
from torchpatch.engine.masked import is_masked
from torchpatch.engine.stages.validate import validate
from torchpatch.engine.stages.verify import verify
from torchpatch.estimation.noise.mosaics import sensor_noise
from torchpatch.estimation.noise.named import report
from torchpatch.estimation.noise.readout import without_readout
from torchpatch.estimation.validity.photosites import without_defects
from torchpatch.observation.filter_array import FilterArray, OnMosaic
from torchpatch.observation.layout import cast
from torchpatch.observation.noise.gaussian import Map
from torchpatch.observation.noise.model import Noise, PhotonNoise, variance_at
from torchpatch.observation.noise.poisson import Anscombe, PoissonGaussian
from torchpatch.observation.observation import Observation
from torchpatch.observation.operators.operator import Identity
from torchpatch.ops.filters import wide_mean
from torchpatch.ops.resampling import downsample, upsample
from torchpatch.reporting import steps

FLUX_CELL = 64  # Each colour keeps its mean over three such cells of the mosaic along each axis.
BLOCK = 8  # In a plane's pixels. One pixel's level would carry its own noise into its weight.
CLIPPED = 8  # So many samples at the highest value show that the sensor clips there.
ROWS = 128  # So many are transformed at once, which bounds the memory.

log = logging.getLogger("torchpatch")


@front_door
def restore(
    seen: Observation[Any], algorithm: Algorithm, variance: bool, device: torch.device | None
) -> Restoration[Any]:
    """Return the restoration of an observation with a `pattern`."""
    array, ndim = FilterArray.of(seen.pattern or ""), seen.ndim or algorithm.ndim
    if not isinstance(seen.operator, Identity) or seen.time_axis is not None or ndim != 2:
        raise ValueError(
            "pattern is for denoising single pictures, but got the operator "
            f"{seen.operator!r}, time_axis={seen.time_axis} and ndim={ndim}"
        )
    if is_lazy(seen.data) or is_masked(seen.data):
        raise TypeError(
            f"a mosaic must be a tensor or a plain array, got {type(seen.data).__name__}"
        )
    given = validate([replace(seen, pattern=None)], ndim, device)
    (capture,) = given.captures
    shape = tuple(capture.data.shape[1:])
    if shape[0] != 1 or min(shape[1:]) < 2 * array.period or capture.data.is_complex():
        raise ValueError(
            f"a mosaic has one real channel and at least {2 * array.period} pixels a side, got "
            f"{shape[0]} of {shape[1]} x {shape[2]} in {capture.data.dtype}"
        )
    results = [
        _restored(capture[[n]], array, algorithm, variance) for n in steps(range(len(capture)))
    ]
    return given.as_given(concatenate(results))


def _restored(
    capture: Capture, array: FilterArray, algorithm: Algorithm, variance: bool
) -> Restoration:
    data = capture.values()[0, 0]
    highest = data.detach() == data.detach().max()
    if algorithm.check:
        data = without_readout(data, array)
    if not capture.noises:
        report(noise := sensor_noise(data, array))
    else:
        noise = capture.noises[0]
    colours, defects = array.colours(data), torch.zeros_like(highest)
    photons, sigma = noise.photons(), data.new_ones(1, 1)
    if not photons:
        sigma = variance_at(noise.independent(), data[None])[0].sqrt().to(data.dtype)
    if algorithm.check and sigma.any():
        data, defects = without_defects(data, photons or sigma, colours, array.period)
        if count := int(defects.count_nonzero()):
            log.info("Replaced %d hot or dead pixels", count)
    transform, even = photons and Anscombe(_down_to_no_noise(photons)), data
    if transform:
        even = torch.cat([transform.forward(rows[None])[0][0] for rows in data.split(ROWS)])

    result = _solved(even, OnMosaic(sigma[None], array, colours[None]), algorithm, variance)
    del even
    if transform:
        result = _in_counts(result, transform)
    image, clipped = result.image[0, 0], highest & ~defects & (highest.count_nonzero() >= CLIPPED)
    image = _unbiased(image, data, clipped, noise, array)
    kept = clipped | algorithm._changes_nothing()
    image = capture.data.where(kept, cast(image, capture.data.dtype))
    maps = result.maps | (
        {"invalid": defects.to(data.dtype)[None, None]} if variance and defects.any() else {}
    )
    found = tuple(
        replace(one, invalid=float(defects.count_nonzero()) / defects.numel())
        for one in result.diagnostics
    )
    return Restoration(image, result.variance, maps, (noise,), found)


def _unbiased(
    image: Tensor, data: Tensor, unused: Tensor, noise: Noise, array: FilterArray
) -> Tensor:
    """Give each colour its data's wide mean. The transform and the prior would tint the shadows."""
    residual = array.planes((data - image).masked_fill_(unused, 0))
    lost, space = downsample(residual, BLOCK), residual.shape[1:]
    del residual
    side = max(FLUX_CELL // array.period // BLOCK, 1)
    weights = torch.ones_like(lost)
    if noise.photons():  # Else the highlights' noise would spill into the shadows.
        levels = downsample(array.planes(image.detach()), BLOCK)
        variances = variance_at(noise.independent(), levels)
        weights = (variances.min() / variances).square().to(lost.dtype)
    shift = wide_mean(lost * weights, side) / wide_mean(weights, side)
    return array.mosaic(upsample(shift, space, BLOCK), image).add_(image)


def _down_to_no_noise(photons: PhotonNoise) -> PoissonGaussian:
    """Return the same variances without read noise, so that a result may lie under black."""
    return PoissonGaussian(
        photons.gain, 0.0, photons.black_level - photons.read_variance / photons.gain
    )


def _in_counts(result: Restoration, transform: Anscombe) -> Restoration:
    """Undo the transform in place, band by band: a large sensor's copies would fill the memory."""
    if result.image.requires_grad:
        image, slope = transform.inverse(result.image)
        return rescale(replace(result, image=image), slope)
    for top in range(0, result.image.shape[2], ROWS):
        band = map_pictures(result, partial(_band, top))
        image, slope = transform.inverse(band.image)
        scaled = rescale(band, slope)
        band.image.copy_(image)
        if band.variance is not None and scaled.variance is not None:
            band.variance.copy_(scaled.variance)
        for name, one in scaled.maps.items():
            band.maps[name].copy_(one)
    return result


def _band(top: int, pictures: Tensor) -> Tensor:
    return pictures[:, :, top : top + ROWS]


def _solved(mosaic: Tensor, noise: OnMosaic, algorithm: Algorithm, variance: bool) -> Restoration:
    """Run the stages. A method that does not know mosaics gets their planes as channels."""
    array, knows = noise.array, algorithm._knows_mosaics()
    model: Noise = noise
    if not knows:
        model = Map(array.planes(noise.sigma[0]) if noise.sigma.numel() > 1 else noise.sigma)
    capture = Capture(
        mosaic[None, None] if knows else array.planes(mosaic)[None], Identity(), (model,)
    )
    outcome = pipeline.run_stages([capture], algorithm, variance)
    result = verify(outcome, [capture], algorithm, None) if algorithm.check else outcome.result
    return (
        result
        if knows
        else map_pictures(result, lambda one: array.mosaic(one[0], mosaic)[None, None])
    )
