"""The noise of data that was seen through an operator: a mask, a blur, a zoom or a mosaic.

The same score chooses it. Solvers for such data need a variance at each sample, so grain becomes
the white noise that does as much harm, except under a mask. NaN means an unknown sample.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpatch.estimation.noise.automatic import layered, plausible_impulses
from torchpatch.estimation.noise.candidates import (
    Chosen,
    can_score,
    drawing_noise,
    grain_model,
    photon_models,
    speckle_model,
    white_sigma_of,
)
from torchpatch.estimation.noise.levels import scalar_sigmas
from torchpatch.estimation.noise.likelihood import fit_laws
from torchpatch.estimation.noise.measuring import measurable
from torchpatch.estimation.noise.periodic import find_periodic
from torchpatch.estimation.noise.score import Candidate, ranking
from torchpatch.estimation.noise.stripes import find_stripes
from torchpatch.estimation.noise.white import white_sigmas
from torchpatch.estimation.saturation import without_lights
from torchpatch.observation.noise.gaussian import White
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.periodic import Periodic
from torchpatch.observation.noise.poisson import PoissonGaussian
from torchpatch.observation.operators.operator import Operator
from torchpatch.ops.batches import among, by_key, picked

MANY_PHOTONS = 2000  # A pixel with so many photons has noise of about 2%.
NEAR = 0.02  # In nats. True speckle beats photon noise by more in half of the gauntlet's cases.
FEWEST_SAMPLES = 2000  # With fewer in whole blocks, Schwarz's penalty would outweigh the costs.


def noise_through(operator: Operator, values: Tensor) -> Noise:
    """Do as `noises_through` does, for one picture."""
    return noises_through([operator], values[None])[0]


def noises_through(operators: Sequence[Operator], values: Tensor) -> list[Noise]:
    """Return the noise of complex pictures, or of each operator's data.

    The operators are those of one batch, and differ only in their fields.
    """
    first, waves = operators[0], list[Periodic | None]([None] * len(values))
    # Interference is found in the data as it lies, also beside gaps and in a mosaic.
    if first.positive and not values.is_complex() and any(waves := find_periodic(values)):
        pairs = zip(waves, values, strict=True)
        values = torch.stack([w.split(one)[0].data if w else one for w, one in pairs])
    samples = torch.stack([o.noise_sample(one) for o, one in zip(operators, values, strict=True)])
    if samples.is_complex():
        parts = torch.cat([samples.real, samples.imag], 1) * 2**0.5
        each = zip(operators, parts, white_sigmas(samples), strict=True)
        return [White(max(sigma, operator.least_noise(sample))) for operator, sample, sigma in each]

    def measured(whole: bool, places: list[int]) -> list[Noise]:
        # The engine takes other layers off the data as it lies, which gaps and mosaics would spoil.
        finders = (
            (plausible_impulses, find_stripes) if whole and samples.shape == values.shape else ()
        )
        return layered(
            picked(samples, places), finders, partial(_core, operator=first, whole=whole)
        )

    found = by_key(samples.flatten(1).sum(1).isfinite().tolist(), measured)
    layers = zip(waves, map(_with_least_noise, found, operators, samples), strict=True)
    return [layer.around(noise) if layer else noise for layer, noise in layers]


def _core(samples: Tensor, operator: Operator, whole: bool) -> list[Noise]:
    if not can_score(samples):
        return list(map(White, scalar_sigmas(samples, correlated=True)))
    aided = whole and measurable(samples[0, :1])
    chosen = Chosen.of(samples, None, network=whole)
    if not whole:  # Scattered gaps leave no whole block, but the known samples make a signal.
        few = [one.fits.samples < FEWEST_SAMPLES for one in chosen.candidates]
        in_rows = among(few, samples, _along_rows)
        pairs = zip(in_rows, chosen.candidates, strict=True)
        chosen = Chosen(samples, [one or other for one, other in pairs], None, None)
    chosen = replace(chosen, candidates=[_as_solved(one, aided) for one in chosen.candidates])
    counted = [one.kind == "photon" and operator.positive for one in chosen.candidates]
    found: list[Noise | None] = list(among(counted, chosen, photon_models))
    for place, (candidate, photons) in enumerate(zip(chosen.candidates, found, strict=True)):
        if isinstance(photons, PoissonGaussian) and samples.ndim == 4 and not operator.pointwise:
            found[place] = photons if _are_few(photons) else None
        elif not photons:
            found[place] = _from_fit(candidate, aided, samples.ndim - 2)
    sigmas = among([not one for one in found], samples, partial(scalar_sigmas, correlated=True))
    return [
        noise or White(white_sigma_of(one, sigma) if one.kind == "white" and not aided else sigma)
        for noise, one, sigma in zip(
            found, chosen.candidates, [s or 0.0 for s in sigmas], strict=True
        )
    ]


def _as_solved(candidate: Candidate, aided: bool) -> Candidate:
    """Keep the correlation of photon noise that has some. No model for these solvers has both."""
    if candidate.kind == "photon" and candidate.fit.grain and not aided:
        return candidate._replace(kind="grain", fit=candidate.fits.of["gaussian", True])
    return candidate


def _along_rows(samples: Tensor) -> list[Candidate]:
    """Choose from the known samples, end to end. Their rough scene can pass for speckle.

    It passes for grain too, which is therefore not considered.
    """
    flat = samples.flatten(2)
    flat = flat.gather(2, flat.isnan().byte().argsort(dim=2, stable=True))
    found = []
    for ranked in map(ranking, fit_laws(flat)):
        best, *others = [one for one in ranked if not one.fit.grain]
        near = [one for one in others if one.kind == "photon" and one.score > best.score - NEAR]
        found.append(near[0] if near and best.kind == "speckle" else best)
    return found


def _from_fit(candidate: Candidate, aided: bool, ndim: int) -> Noise | None:
    """Return the model that needs no more than the fit, or None where a sigma is to be measured."""
    if candidate.kind == "none" and candidate.fits.samples:
        return White(0.0)
    if candidate.kind == "drawing":
        return drawing_noise(candidate)
    if candidate.kind == "speckle":
        return speckle_model(candidate)
    return grain_model(candidate, ndim) if candidate.kind == "grain" and not aided else None


def _with_least_noise(noise: Noise, operator: Operator, sample: Tensor) -> Noise:
    if not isinstance(noise, White):
        return noise
    least = operator.least_noise(sample)
    # White paper can pass for saturated lamps, and replacing it then adds edges.
    if not operator.pointwise and (unlit := without_lights(sample, noise.sigma)) is not sample:
        least = min(least, operator.least_noise(unlit))
    return White(max(noise.sigma, least))


def _are_few(photons: PoissonGaussian) -> bool:
    """Return False if a photograph has so little photon noise that a kernel's error outweighs it.

    The model would then call the shadows exact, and the restoration would diverge in them.
    """
    return (photons.sigma**2 - photons.read_variance) / photons.gain**2 < MANY_PHOTONS
