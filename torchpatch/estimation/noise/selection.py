"""Model selection: from the network's predictions to each picture's simplest noise model."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpatch.estimation.noise.clipping import with_clipping, with_tone_curve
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

# From these logits on, a simpler model serves. Near them, both give nearly the same result.
WHITE, PHOTONS, MAYBE_PHOTONS = -0.5, -0.5, -2.0
# Noise whose third octave has this many times the sigma of the finest is a developed camera's.
DEMOSAICKED = 1.4
SURELY_WHITE = 0.5  # Stabilised noise is seldom quite white, and then gains by the coarse scales.
# If the colour noise's coarsest octave has this many times the sigma of its finest, a camera has
# smoothed it, and with it the shadows' bias.
SMOOTHED_COLOUR = 6.0
WHITE_ON_PAPER = -1.0  # Clipping at the paper's level makes white noise look less so.
NEVER_WHITE = -4.0  # Clean pictures look uniform too, but their logit lies below this.
UNIFORM = 0.05  # The log sigma varies less than this for nine in ten simulations of white noise.
AGREEMENT = 0.15  # Within this of the network's log sigma, the DCT estimate is the more exact.


def selected_models(measurement: Measurement, space: Space) -> list[Noise]:
    """Return the network's model of each picture, or a simpler one that fits as well."""
    steps: list[Callable[[Measurement], Sequence[Noise | None]]] = [
        lambda left: [None if varies else White(0.0) for varies in vary(left).tolist()],
        lambda left: among(are_white(left), left, _white),
        lambda left: among(left.prediction.photons > PHOTONS, left, partial(_photons, space=space)),
    ]
    return in_turn(measurement, steps, partial(_as_measured, space=space))


def vary(measurement: Measurement) -> Tensor:
    """Return which pictures have a block that is not constant."""
    return measurement.blocks.varies.flatten(1).any(1)


def are_white(measurement: Measurement) -> Tensor:
    """Return where the network says so, or predicts the same sigma at all scales and places."""
    white, photons = measurement.prediction.white, measurement.prediction.photons
    on_paper = measurement.paper_sigma > 0
    said = white > photons.clamp(min=WHITE)
    said |= on_paper & (white > photons.clamp(min=WHITE_ON_PAPER))
    if said.all():
        return said
    spectrum = measurement.mean(measurement.log_sigma)[..., :-1].flatten(1)
    flat = (spectrum - spectrum.mean(1, keepdim=True)).abs().amax(1) <= UNIFORM
    logs = _varying_sigmas(measurement).log()
    uniform = (logs - logs.nanmean(1, keepdim=True)).square().nanmean(1) < UNIFORM**2
    return said | (flat & (photons <= PHOTONS) & (white > NEVER_WHITE) & (uniform | on_paper))


def _varying_sigmas(measurement: Measurement) -> Tensor:
    return only(measurement.unclipped_sigmas, measurement.blocks.varies).flatten(1)


def white_levels(measurement: Measurement) -> list[float]:
    """Return the sigmas of white noise. Clipping and borders fool the DCT, not the network."""
    predicted, on_paper = _varying_sigmas(measurement).nanmedian(1).values, measurement.paper_sigma
    by_dct = among(on_paper.isnan(), measurement.pictures, white_sigmas)
    return [
        exact if exact and abs(math.log(exact / sigma)) < AGREEMENT else sigma
        for exact, sigma in zip(by_dct, predicted.fmin(on_paper).tolist(), strict=True)
    ]


def _white(measurement: Measurement) -> list[Noise]:
    return with_clipping([White(sigma) for sigma in white_levels(measurement)], measurement)


def _photons(measurement: Measurement, space: Space) -> list[Noise | None]:
    """Stabilise the variance by the generalised Anscombe transform, and measure again."""
    models = poisson_gaussian(measurement.pictures)
    growing = [model.stabiliser() is not None for model in models]

    def measured_again(pictures: Tensor) -> list[Noise]:
        own = [model for model, grows in zip(models, growing, strict=True) if grows]
        pairs = zip(own, pictures, strict=True)
        stabilised = [Stabilised(model, White(1.0)).split(one)[0].data for model, one in pairs]
        again = Measurement.of(torch.stack(stabilised))
        white = (again.prediction.white > SURELY_WHITE).tolist()
        return [
            model if is_white and abs(math.log(rest.sigma)) < AGREEMENT else Stabilised(model, rest)
            for model, rest, is_white in zip(own, again.models(space), white, strict=True)
        ]

    return among(growing, measurement.pictures, measured_again)


def _as_measured(measurement: Measurement, space: Space) -> list[Noise]:
    """Return the network's models, within the layers that undo a bias of the tones."""
    models = measurement.models(space)
    counts = (
        measurement.prediction.photons > MAYBE_PHOTONS
    ).tolist()  # Their zeros are not clipped.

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
