"""Noise that is cut off at black or white."""

from collections.abc import Callable, Sequence

from torchpatch.backends.devices import nanmedian
from torchpatch.estimation.noise.measuring import FEWEST_BLOCKS, Measurement
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.measured import Measured
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.tones import Clipped, Developed
from torchpatch.ops.batches import by_key, only, picked

FEWEST_CLIPPED = 0.002  # This share of all samples lies at a limit. One extreme pixel is no limit.
NEAR_LIMIT = (0.08, 0.7)  # Blocks with such a share of clipped samples show the noise at a limit.
# Noise whose third octave has this many times the sigma of the finest is a developed camera's.
DEMOSAICKED = 1.4
# If the colour noise's coarsest octave has this many times the sigma of its finest, a camera has
# smoothed it, and with it the shadows' bias.
SMOOTHED_COLOUR = 6.0
MAYBE_PHOTONS = -2.0  # From this logit of the network on, zeros may be counts and not clipping.

Correction = Callable[[Sequence[Noise], Measurement], list[Noise]]


def with_mean_corrected(noises: Sequence[Measured], measurement: Measurement) -> list[Noise]:
    """Wrap the network's models in the layers that undo a bias, where the data shows its cause."""

    def wrapped(layer: Correction | None, places: list[int]) -> Sequence[Noise]:
        own = [noises[place] for place in places]
        return layer(own, picked(measurement, places)) if layer else own

    pairs = zip(noises, (measurement.prediction.photons > MAYBE_PHOTONS).tolist(), strict=True)
    return by_key([None if counts else _correction_for(noise) for noise, counts in pairs], wrapped)


def _correction_for(noise: Measured) -> Correction | None:
    if noise.tilt() < DEMOSAICKED:
        return with_clipping
    finest, *_, coarsest = noise.spectrum[1:].sum(0).sqrt().tolist()
    return with_tone_curve if coarsest < SMOOTHED_COLOUR * finest else None


def with_clipping(noises: Sequence[Noise], measurement: Measurement) -> list[Noise]:
    """Wrap each clipped picture's Gaussian noise in the layer that undoes the clipping."""
    share = measurement.blocks.clipped.flatten(2)
    near = (share > NEAR_LIMIT[0]) & (share < NEAR_LIMIT[1])
    clipped = (share.mean(2) >= FEWEST_CLIPPED) & (near.sum(2) >= FEWEST_BLOCKS)
    if not clipped.any():
        return list(noises)
    read = nanmedian(only(measurement.unclipped_sigmas.flatten(1)[:, None], near), 2)
    found = clipped.tolist(), measurement.blocks.limits.tolist(), read.tolist()
    wrapped = []
    for noise, *sides in zip(noises, *found, strict=True):
        ends = [
            (limit, noise.sigma if isinstance(noise, White) else sigma) if is_clipped else None
            for is_clipped, limit, sigma in zip(*sides, strict=True)
        ]
        wrapped.append(Clipped(noise, *ends) if any(ends) and noise.sigma else noise)
    return wrapped


def with_tone_curve(noises: Sequence[Noise], measurement: Measurement) -> list[Noise]:
    """Wrap a camera's noise in the layer that keeps its flux, if clipping shows where black is."""
    blocks = measurement.blocks
    clipped = (blocks.clipped[:, 0].mean((1, 2)) >= FEWEST_CLIPPED / 4).tolist()
    each = zip(noises, clipped, blocks.limits[:, 0].tolist(), strict=True)
    return [Developed(noise, black) if shown else noise for noise, shown, black in each]
