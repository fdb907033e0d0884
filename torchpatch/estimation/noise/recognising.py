"""From the meter's readings of a batch to each picture's simplest model."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpatch.estimation.noise.clipping import (
    sigma_on_paper,
    unclipped_sigmas,
    with_clipping,
    with_tone_curve,
)
from torchpatch.estimation.noise.measuring import Measurement
from torchpatch.estimation.noise.photon import poisson_gaussian
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.measured import Measured
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.tones import Stabilised
from torchpatch.ops.batches import among, by_key, in_turn, only, picked

Space = tuple[int, ...] | None
Layer = Callable[[Sequence[Noise], Measurement], list[Noise]]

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


def recognised(measurement: Measurement, space: Space) -> list[Noise]:
    """Return the meter's model of each picture, or the simpler one that it recognises."""
    steps: list[Callable[[Measurement], Sequence[Noise | None]]] = [
        lambda left: [None if varies else White(0.0) for varies in vary(left).tolist()],
        lambda left: among(are_white(left), left, _white),
        lambda left: among(left.reading.photons > PHOTONS, left, partial(_photons, space=space)),
    ]
    return in_turn(measurement, steps, partial(_as_measured, space=space))


def vary(measurement: Measurement) -> Tensor:
    """Return which pictures have a block that is not constant."""
    return measurement.blocks.varies.flatten(1).any(1)


def are_white(measurement: Measurement) -> Tensor:
    """Return where the meter says so, or reads the same sigma at all scales and places."""
    white, photons = measurement.reading.white, measurement.reading.photons
    on_paper = sigma_on_paper(measurement) > 0
    said = white > photons.clamp(min=WHITE)
    said |= on_paper & (white > photons.clamp(min=WHITE_ON_PAPER))
    if said.all():
        return said
    spectrum = measurement.mean(measurement.log_sigma)[..., :-1].flatten(1)
    level = (spectrum - spectrum.mean(1, keepdim=True)).abs().amax(1) <= EVEN
    logs = _varying_sigmas(measurement).log()
    even = (logs - logs.nanmean(1, keepdim=True)).square().nanmean(1) < EVEN**2
    return said | (level & (photons <= PHOTONS) & (white > NEVER_WHITE) & (even | on_paper))


def _varying_sigmas(measurement: Measurement) -> Tensor:
    return only(unclipped_sigmas(measurement), measurement.blocks.varies).flatten(1)


def white_levels(measurement: Measurement) -> list[float]:
    """Return the sigmas of white noise. Clipping and borders fool the blocks, but not the meter."""
    read, on_paper = _varying_sigmas(measurement).nanmedian(1).values, sigma_on_paper(measurement)
    counts = among(on_paper.isnan(), measurement.pictures, white_sigmas)
    return [
        counted if counted and abs(math.log(counted / sigma)) < AGREEMENT else sigma
        for counted, sigma in zip(counts, read.fmin(on_paper).tolist(), strict=True)
    ]


def _white(measurement: Measurement) -> list[Noise]:
    return with_clipping([White(sigma) for sigma in white_levels(measurement)], measurement)


def _photons(measurement: Measurement, space: Space) -> list[Noise | None]:
    """Stabilise the variance, and measure again."""
    models = poisson_gaussian(measurement.pictures)
    growing = [model.stabiliser() is not None for model in models]

    def measured_again(pictures: Tensor) -> list[Noise]:
        own = [model for model, grows in zip(models, growing, strict=True) if grows]
        pairs = zip(own, pictures, strict=True)
        evened = [Stabilised(model, White(1.0)).split(one)[0].data for model, one in pairs]
        again = Measurement.of(torch.stack(evened))
        white = (again.reading.white > SURELY_WHITE).tolist()
        return [
            model if is_white and abs(math.log(rest.sigma)) < AGREEMENT else Stabilised(model, rest)
            for model, rest, is_white in zip(own, again.models(space), white, strict=True)
        ]

    return among(growing, measurement.pictures, measured_again)


def _as_measured(measurement: Measurement, space: Space) -> list[Noise]:
    """Return the meter's models, within the layers that undo a bias of the tones."""
    models = measurement.models(space)
    counts = (measurement.reading.photons > MAYBE_PHOTONS).tolist()  # Their zeros are not clipped.

    def wrapped(layer: Layer | None, places: list[int]) -> Sequence[Noise]:
        own = [models[place] for place in places]
        return layer(own, picked(measurement, places)) if layer else own

    pairs = zip(models, counts, strict=True)
    return by_key([None if counted else _layer_for(model) for model, counted in pairs], wrapped)


def _layer_for(noise: Measured) -> Layer | None:
    if noise.tilt() < DEMOSAICKED:
        return with_clipping
    finest, *_, coarsest = noise.spectrum[1:].sum(0).sqrt().tolist()
    return with_tone_curve if coarsest < SMOOTHED_COLOUR * finest else None
