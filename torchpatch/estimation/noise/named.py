"""The estimates that can be asked for by name. A name fixes one property of the noise."""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpatch.estimation.noise.automatic import automatic, beneath
from torchpatch.estimation.noise.batching import stacks
from torchpatch.estimation.noise.candidates import (
    Space,
    correlated_or_white,
    told_photons,
    told_speckle,
)
from torchpatch.estimation.noise.impulses import fit_impulses
from torchpatch.estimation.noise.levels import scalar_sigmas
from torchpatch.estimation.noise.measuring import UNCERTAIN
from torchpatch.estimation.noise.rician import fit_rician
from torchpatch.estimation.noise.stacks import pooled, thumbnail
from torchpatch.estimation.noise.stripes import fit_stripes
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.observation.noise.batch import PerPicture
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.layered import Layered
from torchpatch.observation.noise.model import Noise

log = logging.getLogger("torchpatch")


def _declared(
    fit: Callable[[Tensor], Sequence[Layered]], pictures: Tensor, space: Space
) -> list[Noise]:
    return beneath(fit(pictures), pictures, partial(automatic, space=space, finders=()))


MODELS: dict[str, Callable[[Tensor, Space], Sequence[Noise]]] = {
    "auto": automatic,
    "white": lambda pictures, _: list(map(White, scalar_sigmas(pictures))),
    "poisson-gaussian": told_photons,
    "correlated": lambda pictures, _: correlated_or_white(pictures),
    "impulse": partial(_declared, fit_impulses),
    "speckle": told_speckle,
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
    return list(map(White, white_sigmas(pictures)))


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
