"""The estimates that can be asked for by name."""

import logging
import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchpatch.estimation.automatic import Space, automatic, beneath, even_sigma, find_photons
from torchpatch.estimation.blocks import Blocks
from torchpatch.estimation.impulses import fit_impulses
from torchpatch.estimation.magnitude import fit_rician
from torchpatch.estimation.photon import poisson_gaussian
from torchpatch.estimation.saturation import without_lights
from torchpatch.estimation.simplest import correlated_or_white
from torchpatch.estimation.speckle import fit_speckle
from torchpatch.estimation.stripes import fit_stripes
from torchpatch.estimation.white import BLOCKS, white_sigma
from torchpatch.observation.noise.batch import PerPicture
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.operators.operator import Operator

UNSURE = 0.5  # The meter's doubt from which a warning is due: one simulated camera in ten.
MANY_PHOTONS = 2000  # For a mean pixel. Their noise is then about 2%.

log = logging.getLogger("torchpatch")

MODELS: dict[str, Callable[[Tensor, Space], Noise]] = {
    "auto": automatic,
    "white": lambda picture, _: White(even_sigma(picture)),
    "poisson-gaussian": lambda picture, _: poisson_gaussian(picture, Blocks.of(picture, BLOCKS)),
    "correlated": lambda picture, _: correlated_or_white(picture, Blocks.of(picture, BLOCKS)),
    "impulse": lambda picture, space: beneath(fit_impulses(picture), picture, space, ()),
    "speckle": lambda picture, space: beneath(fit_speckle(picture), picture, space, ()),
    "stripes": lambda picture, space: beneath(fit_stripes(picture), picture, space, ()),
    "rician": lambda picture, _: fit_rician(picture),
}


def estimate(pictures: Iterable[Tensor], model: str = "auto", space: Space = None) -> Noise:
    """Return the noise of one picture, or of each of several. They may sample a larger `space`."""
    if model not in MODELS:
        raise ValueError(f"model must be one of {', '.join(MODELS)}, got {model!r}")
    found = [_estimate_one(picture, model, space) for picture in pictures]
    if len(found) == 1:
        return found[0]
    white = all(isinstance(noise, White) for noise in found)
    return White([noise.sigma for noise in found]) if white else PerPicture(found)


def _estimate_one(picture: Tensor, model: str, space: Space) -> Noise:
    if not picture.is_complex():
        return MODELS[model](picture, space)
    if model not in ("auto", "white"):
        raise ValueError(f"the noise of complex data can only be white, got model={model!r}")
    return White(white_sigma(_real_parts(picture)))


def noise_through(operator: Operator, values: Tensor) -> Noise:
    """Return the noise of complex data, or of data from an operator. NaN means unknown."""
    picture = operator.noise_sample(values)
    if picture.is_complex():
        picture = _real_parts(picture)
        sigma = white_sigma(picture)
    elif operator.positive and (photons := _few_photons(picture, operator)):
        return photons
    else:
        sigma = even_sigma(picture, correlated=True)
        if not operator.pointwise and (unlit := without_lights(picture, sigma)) is not picture:
            # White paper can pass for lights, and replacing it then adds edges.
            return White(max(sigma, min(map(operator.least_noise, (picture, unlit)))))
    return White(max(sigma, operator.least_noise(picture)))


def _few_photons(picture: Tensor, operator: Operator) -> Noise | None:
    """Return photon noise, unless a photograph has so little that a kernel's error outweighs it.

    The model would then call the shadows exact, and the restoration would diverge in them.
    """
    photons = find_photons(picture)
    if photons is None or operator.pointwise or picture.ndim != 3:
        return photons
    count = (photons.sigma**2 - photons.read_variance) / photons.gain**2
    return photons if count < MANY_PHOTONS else None


def _real_parts(picture: Tensor) -> Tensor:
    """Return real channels whose noise has the variance `E |n|^2` of complex ones."""
    return torch.cat([picture.real, picture.imag]) * 2**0.5


def report(noise: Noise, label: str = "Estimated noise") -> None:
    """Say what an estimate found, and warn if it is unsure."""
    log.info("%s: %s", label, noise.describe())
    if noise.doubt() > UNSURE:
        log.warning(
            "The noise is hard to tell from texture here, and its sigma of %.3g may be off by "
            "%.0f%% or more: look at the result, and set sigma or strength if need be",
            torch.as_tensor(noise.sigma, device="cpu").mean(),
            100 * math.expm1(noise.doubt()),
        )
