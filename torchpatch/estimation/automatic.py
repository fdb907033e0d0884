"""The noise of a picture about which nothing is known.

Whatever is not Gaussian, or not in ordinary channels at an ordinary size, is peeled off first.
The meter measures what is left.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpatch.estimation.blocks import Blocks
from torchpatch.estimation.bulk import bulk_sigma
from torchpatch.estimation.channels import Mixing, find_mixing
from torchpatch.estimation.clipping import (
    sigma_on_paper,
    unclipped_sigmas,
    with_clipping,
    with_tone_curve,
)
from torchpatch.estimation.enlargement import headroom, repeats_pixels
from torchpatch.estimation.impulses import find_impulses
from torchpatch.estimation.measuring import Measurement, measurable
from torchpatch.estimation.photon import poisson_gaussian
from torchpatch.estimation.series import series_noise
from torchpatch.estimation.simplest import simplest
from torchpatch.estimation.speckle import find_speckle
from torchpatch.estimation.stripes import find_stripes
from torchpatch.estimation.white import BLOCKS, white_sigma
from torchpatch.observation.noise.enlarged import Enlarged, Repeated
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.layered import Layered
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.planes import Planes
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.noise.tones import Stabilised

Space = tuple[int, ...] | None
Finder = Callable[[Tensor], Layered | None]

FINDERS: tuple[Finder, ...] = (find_impulses, find_stripes, find_speckle)
# Logits from which a simpler model serves. Near them, both give nearly the same result.
WHITE, PHOTONS, MAYBE_PHOTONS = -0.5, -0.5, -2.0
DEMOSAICKED = 1.4  # The tilt from which noise in colour is taken for a developed camera's.
SURELY_WHITE = 0.5  # Stabilised noise is seldom quite white, and then gains by the coarse sizes.
# From this tilt of the colour noise on, a camera has smoothed it, and with it the shadows' bias.
SMOOTHED_COLOUR = 6.0
WHITE_ON_PAPER = -1.0  # Clipping at the paper's level makes white noise look less so.
NEVER_WHITE = -4.0  # Clean pictures read as even too, but lie below this.
EVEN = 0.05  # In logs. Nine in ten readings of simulated white noise vary less.
AGREEMENT = 0.15  # In logs. Within this of the meter, the blocks' own sigma is the more exact.
NEGLIGIBLE = 0.015  # Of the contrast: about what the meter reads in a clean photograph.
MOSTLY_REMOVED = 4.0  # Enlarged noise must exceed what the smaller picture leaves out by this.


def automatic(picture: Tensor, space: Space, finders: Sequence[Finder] = FINDERS) -> Noise:
    """Return the noise of a picture, or of the larger one of extent `space` that it samples."""
    if picture.ndim == 3 and repeats_pixels(picture):
        return Repeated(automatic(Repeated(White(0.0)).split(picture)[0].data, None, finders))
    if (mixing := find_mixing(picture)) and not bulk_sigma(picture):
        return _by_plane(picture, space, mixing, finders)
    for index, find in enumerate(finders):
        if layer := find(picture):
            return beneath(layer, picture, space, finders[index + 1 :])
    return gaussian(picture, space)


def beneath(layer: Layered, picture: Tensor, space: Space, finders: Sequence[Finder]) -> Layered:
    """Give a layer the noise that is left when it has been peeled off."""
    rest = automatic(layer.split(picture)[0].data, space, finders)
    if layer.spoilt_share() and rest.sigma < NEGLIGIBLE * picture.std():
        rest = White(0.0)  # The samples that were spared then come back exactly.
    return layer.around(rest)


def _by_plane(picture: Tensor, space: Space, mixing: Mixing, finders: Sequence[Finder]) -> Noise:
    planes = torch.tensordot(mixing.matrix.to(picture), picture, 1)
    if not mixing.apart:
        return Planes(mixing.matrix, [gaussian(planes, space)], mixing.reason)
    inner = [automatic(plane, space, finders) for plane in planes[: mixing.noisy].split(1)]
    return Planes(mixing.matrix, inner + [White(0.0)] * (len(planes) - mixing.noisy), mixing.reason)


def gaussian(picture: Tensor, space: Space) -> Noise:
    """Return noise that is Gaussian at each pixel, or photon noise."""
    if not measurable(picture):
        return series_noise(picture) or simplest(picture, Blocks.of(picture, BLOCKS))
    measurement = Measurement.of(picture)
    # Bright stars leave little of a block's energy at fine scales too, but they leave the noise.
    fine = measurement.reading.photons > MAYBE_PHOTONS or measurement.reading.white > WHITE
    if not fine and (room := headroom(picture)):
        small = Enlarged(room.factor, White(0.0)).split(picture)[0].data
        inner = _measured(small, Measurement.of(small), None)
        if inner.sigma**2 > MOSTLY_REMOVED * room.left_out:
            return Enlarged(room.factor, inner)
    return _measured(picture, measurement, space)


def _measured(picture: Tensor, measurement: Measurement, space: Space) -> Noise:
    """Return the meter's model, or the simpler one that it recognises."""
    reading = measurement.reading
    if not measurement.blocks.varies.any():
        return White(0.0)
    if _is_white(measurement):
        sigma = _white_level(picture, measurement)
        return with_clipping(White(sigma), measurement, sigma)
    if reading.photons > PHOTONS and (photons := _photons(picture, space)):
        return photons
    noise = measurement.model(space)
    if reading.photons > MAYBE_PHOTONS:  # Counts of zero are not clipped.
        return noise
    if noise.tilt() < DEMOSAICKED:
        return with_clipping(noise, measurement)
    chroma = noise.spectrum[1:].sum(0).sqrt()
    if len(picture) > 1 and chroma[-1] < SMOOTHED_COLOUR * chroma[0]:
        return with_tone_curve(noise, measurement)
    return noise


def _is_white(measurement: Measurement) -> bool:
    """Return whether the meter says so, or reads the same sigma at all scales and places."""
    reading, varies = measurement.reading, measurement.blocks.varies
    if reading.white > reading.photons.clamp(min=WHITE):
        return True
    if reading.white > reading.photons.clamp(min=WHITE_ON_PAPER) and sigma_on_paper(measurement):
        return True
    spectrum = measurement.log_sigma[varies].mean(0)[:, :-1]
    if reading.photons > PHOTONS or (spectrum - spectrum.mean()).abs().max() > EVEN:
        return False
    even = unclipped_sigmas(measurement)[varies].log().std(correction=0) < EVEN
    return bool(reading.white > NEVER_WHITE and (even or sigma_on_paper(measurement)))


def _white_level(picture: Tensor, measurement: Measurement) -> float:
    """Return the sigma of white noise. Clipping and borders fool the blocks, but not the meter."""
    read = float(unclipped_sigmas(measurement)[measurement.blocks.varies].median())
    if (on_paper := sigma_on_paper(measurement)) is not None:
        return min(on_paper, read)
    counted = white_sigma(picture)
    return counted if counted and abs(math.log(counted / read)) < AGREEMENT else read


def _photons(picture: Tensor, space: Space) -> Noise | None:
    """Stabilise the variance, and measure again."""
    model = poisson_gaussian(picture, Blocks.of(picture, BLOCKS))
    if model.stabiliser() is None:
        return None
    measurement = Measurement.of(Stabilised(model, White(1.0)).split(picture)[0].data)
    rest = measurement.model(space)
    exact = measurement.reading.white > SURELY_WHITE and abs(math.log(rest.sigma)) < AGREEMENT
    return model if exact else Stabilised(model, rest)


def find_photons(picture: Tensor) -> PoissonGaussian | None:
    """Return photon noise if a picture or volume clearly has it. NaN means unknown."""
    slices = picture.reshape(1, -1, picture.shape[-1])
    if not measurable(slices) or not picture.sum().isfinite():
        return None
    colour = len(picture) == 3 and measurable(picture)
    # A blurred volume without negative values is light through a microscope, however faint the
    # growth of its noise.
    stack = picture.ndim == 4 and picture.min() >= 0
    if not stack and not Measurement.of(picture if colour else slices).reading.photons > 0:
        return None
    return poisson_gaussian(picture, Blocks.of(picture, BLOCKS)).photons()


def even_sigma(picture: Tensor, *, correlated: bool = False) -> float:
    """Return one sigma for a picture, in which NaN means unknown.

    It is that of the finest scale. If the noise may be `correlated`, it is that of the white noise
    that does as much harm.
    """
    if sigma := bulk_sigma(picture):
        return sigma
    if not measurable(picture[:1]) or not picture.sum().isfinite():
        return white_sigma(picture)
    if len(picture) != 3 or find_mixing(picture):
        picture = torch.cat(picture.split(1)[:4], 1)  # Side by side, as one grey picture.
    measurement = Measurement.of(picture)
    if not measurement.blocks.varies.any():
        return 0.0
    if _is_white(measurement) or sigma_on_paper(measurement):
        return _white_level(picture, measurement)
    noise = measurement.model()
    if correlated:
        return float(noise.independent().sigma)
    counted, read = white_sigma(picture), float(noise.spectrum[:, 0].mean().sqrt())
    return read if read > counted * math.exp(2 * AGREEMENT) else counted
