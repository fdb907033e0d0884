"""The noise models that frames may have, and their variances."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from torchpatch.backends.devices import move, widen
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.measured import Measured, has_coarse_colour, variance_of_frames
from torchpatch.observation.noise.model import Noise, variance_at
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.noise.tones import Stabilised, Untouched
from torchpatch.ops.batches import places_by_key

UNIT = White(1.0)


def layer_of(noise: Noise) -> Stabilised | Untouched | None:
    """Return the change of tones that a noise model comes with, if any."""
    if type(noise) is PoissonGaussian and noise.stabiliser():
        return Stabilised(noise, UNIT)
    return noise if isinstance(noise, Stabilised | Untouched) else None


def core_of(noise: Noise) -> Noise:
    """Return the noise that the method sees."""
    return layer.inner[0] if (layer := layer_of(noise)) else noise


def kind_of(core: Noise) -> Hashable:
    """Return what frames must share to be solved as one, or None for noise that no frame has."""
    if type(core) is Measured and (octaves := core.octaves()) is not None:
        return has_coarse_colour(octaves), core.per_pixel
    return White if type(core) is White else None


def variances(noises: Sequence[Noise], signal: Tensor) -> Tensor:
    """Return each frame's variance, with the axes of `signal`."""
    noises = [n.inner[0].independent() if isinstance(n, Untouched) else n for n in noises]
    groups = places_by_key([(type(noise), noise.per_pixel, noise is UNIT) for noise in noises])
    if len(groups) == 1:
        return _alike(noises, signal)
    whole = torch.empty_like(widen(signal.detach()))
    for places in groups.values():
        whole[places] = _alike([noises[place] for place in places], signal[places])
    return whole


def _alike(noises: Sequence[Noise], signal: Tensor) -> Tensor:
    if measured := [noise for noise in noises if isinstance(noise, Measured)]:
        return variance_of_frames(measured, signal.transpose(0, 1)).transpose(0, 1)
    if type(noises[0]) is White and noises[0] is not UNIT:
        return widen(move(torch.stack([noise.sigma for noise in noises]), signal.device)).square()
    return torch.stack([variance_at(*pair) for pair in zip(noises, signal, strict=True)])
