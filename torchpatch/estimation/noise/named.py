"""The estimates that can be asked for by name."""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpatch.estimation.noise.automatic import Layer, automatic, beneath
from torchpatch.estimation.noise.batching import stacks
from torchpatch.estimation.noise.flat_blocks import correlated_or_white
from torchpatch.estimation.noise.impulses import fit_impulses
from torchpatch.estimation.noise.levels import find_photons, scalar_sigmas
from torchpatch.estimation.noise.photon import poisson_gaussian
from torchpatch.estimation.noise.rician import fit_rician
from torchpatch.estimation.noise.selection import Space
from torchpatch.estimation.noise.speckle import fit_speckle
from torchpatch.estimation.noise.stacks import pooled, thumbnail
from torchpatch.estimation.noise.stripes import fit_stripes
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.estimation.saturation import without_lights
from torchpatch.observation.noise.batch import PerPicture
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.batches import among

UNCERTAIN = 0.5  # From this uncertainty on a warning is due, as for one simulated camera in ten.
MANY_PHOTONS = 2000  # A pixel with so many photons has noise of about 2%.

log = logging.getLogger("torchpatch")


def _declared(
    fit: Callable[[Tensor], Sequence[Layer]], pictures: Tensor, space: Space
) -> list[Noise]:
    return beneath(fit(pictures), pictures, space)


MODELS: dict[str, Callable[[Tensor, Space], Sequence[Noise]]] = {
    "auto": automatic,
    "white": lambda pictures, _: list(map(White, scalar_sigmas(pictures))),
    "poisson-gaussian": lambda pictures, _: poisson_gaussian(pictures),
    "correlated": lambda pictures, _: correlated_or_white(pictures),
    "impulse": partial(_declared, fit_impulses),
    "speckle": partial(_declared, fit_speckle),
    "stripes": partial(_declared, fit_stripes),
    "rician": lambda pictures, _: fit_rician(pictures),
}


def estimate(pictures: Iterable[Tensor], model: str = "auto", space: Space = None) -> Noise:
    """Return the noise of one picture, or of each of several. They may sample a larger `space`."""
    if model not in MODELS:
        raise ValueError(f"model must be one of {', '.join(MODELS)}, got {model!r}")
    each, samples = list[Noise](), list[Tensor]()
    for stack in stacks(pictures):
        each += _estimate(stack, model, space)
        samples += thumbnail(stack, stack.ndim - 2)
    found = pooled(each, samples)
    if len(found) == 1:
        return found[0]
    white = all(isinstance(noise, White) for noise in found)
    return White([noise.sigma for noise in found]) if white else PerPicture(found)


def _estimate(pictures: Tensor, model: str, space: Space) -> Sequence[Noise]:
    if not pictures.is_complex():
        return MODELS[model](pictures, space)
    if model not in ("auto", "white"):
        raise ValueError(f"the noise of complex data can only be white, got model={model!r}")
    return list(map(White, white_sigmas(_real_parts(pictures))))


def noise_through(operator: Operator, values: Tensor) -> Noise:
    """Do as `noises_through` does, for one picture."""
    return noises_through([operator], values[None])[0]


def noises_through(operators: Sequence[Operator], values: Tensor) -> list[Noise]:
    """Return the noise of complex pictures, or of each operator's data. NaN means unknown.

    The operators are those of one batch, and differ only in their fields.
    """
    first = operators[0]
    samples = torch.stack([o.noise_sample(one) for o, one in zip(operators, values, strict=True)])
    if samples.is_complex():
        samples = _real_parts(samples)
        each = zip(operators, samples, white_sigmas(samples), strict=True)
        return [White(max(sigma, operator.least_noise(sample))) for operator, sample, sigma in each]
    found = find_photons(samples) if first.positive else [None] * len(samples)
    if not first.pointwise and samples.ndim == 4:
        found = [photons if photons and _are_few(photons) else None for photons in found]
    one_sigma = partial(scalar_sigmas, correlated=True)
    sigmas = among([photons is None for photons in found], samples, one_sigma)
    return [
        photons or White(max(sigma or 0.0, _least_noise(operator, sample, sigma or 0.0)))
        for operator, sample, photons, sigma in zip(operators, samples, found, sigmas, strict=True)
    ]


def _least_noise(operator: Operator, sample: Tensor, sigma: float) -> float:
    if operator.pointwise or (unlit := without_lights(sample, sigma)) is sample:
        return operator.least_noise(sample)
    # White paper can pass for saturated lamps, and replacing it then adds edges.
    return min(map(operator.least_noise, (sample, unlit)))


def _are_few(photons: PoissonGaussian) -> bool:
    """Return False if a photograph has so little photon noise that a kernel's error outweighs it.

    The model would then call the shadows exact, and the restoration would diverge in them.
    """
    return (photons.sigma**2 - photons.read_variance) / photons.gain**2 < MANY_PHOTONS


def _real_parts(pictures: Tensor) -> Tensor:
    """Return real channels whose noise has the variance `E |n|^2` of complex ones."""
    return torch.cat([pictures.real, pictures.imag], 1) * 2**0.5


def report(noise: Noise, label: str = "Estimated noise") -> None:
    """Say what an estimate found, and warn if it is uncertain."""
    if log.isEnabledFor(logging.INFO):
        log.info("%s: %s", label, noise.describe())
    if noise.doubt() > UNCERTAIN:
        log.warning(
            "The noise is hard to tell from texture here, and its sigma of %.3g may be off by "
            "%.0f%% or more: look at the result, and set sigma or strength if need be",
            torch.as_tensor(noise.sigma, device="cpu").mean(),
            100 * math.expm1(noise.doubt()),
        )
