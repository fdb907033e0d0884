"""A simulated problem for each schedule, as the method sees it, with the right answer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchpatch import backends
from torchpatch.engine.batch import Colours, PowerSpectrum, ProblemBatch
from torchpatch.engine.capture import crop
from torchpatch.engine.stages.estimate import estimate
from torchpatch.engine.stages.normalise import Posed, normalise
from torchpatch.engine.stages.tile import Entry
from torchpatch.engine.stages.validate import validate
from torchpatch.estimation.noise.automatic import automatic
from torchpatch.estimation.noise.measuring import Measurement
from torchpatch.methods.progressive import denoising, inverse, multiscale, sequence
from torchpatch.methods.progressive.bayes import default_method, schedules_for
from torchpatch.methods.progressive.constants import ScheduleConstants
from torchpatch.methods.progressive.schedule import QUALITIES, Options, Schedule
from torchpatch.observation.filter_array import FilterArray
from torchpatch.observation.noise.layered import Estimate, Layered
from torchpatch.observation.noise.measured import Measured
from torchpatch.observation.noise.model import Noise
from torchpatch.observation.noise.rician import Rician, _stabilised_means
from torchpatch.observation.noise.tones import Untouched
from torchpatch.observation.observation import Observation
from torchpatch.tasks import estimate_noise
from torchpatch.training.recipes.refinement import target_of
from torchpatch.training.simulation import observations, scans, sequences
from torchpatch.training.simulation.observations import Simulation, randn
from torchpatch.training.simulation.scenes import Picture, between
from torchpatch.training.simulation.shots import Shot, shoot

_OTHERS = denoising.GIVEN_CORRELATION, denoising.ESTIMATED_CORRELATION, denoising.SIGNAL
_SPLITTINGS = inverse.GAPS, inverse.SCATTERED, inverse.MOSAIC, inverse.MIXED, inverse.BLUR
IN_TIME = {one.name: one for one in (*sequence.GREY.values(), *sequence.COLOUR.values())}
MOSAICS = {one.name: one for one in denoising.MOSAICS.values()}
DENOISING = (
    IN_TIME
    | MOSAICS
    | {
        one.name: one
        for one in (*denoising.GREY.values(), *denoising.COLOUR.values(), *_OTHERS, denoising.SCAN)
    }
)
MULTISCALE = {
    one.name: one
    for family in (multiscale.GREY, multiscale.COLOUR, multiscale.LUMA)
    for one in family.values()
}
REFINED = MULTISCALE | {one.name: one for one in denoising.BEFORE_NETWORK.values()}
SPLITTING = {one.name: one for one in _SPLITTINGS}
NAMES = (*DENOISING, *REFINED, *SPLITTING, "light", "series")

_SIMULATIONS: dict[str, Simulation] = {
    **dict.fromkeys(QUALITIES, observations.grey),
    **{f"{quality}-colour": observations.colour for quality in QUALITIES},
    **{one.name: sequences.grey for one in sequence.GREY.values()},
    **{one.name: sequences.colour for one in sequence.COLOUR.values()},
    "best-refined": observations.grey,
    "best-refined-colour": observations.colour,
    "balanced-correlated": observations.correlated,
    "balanced-signal": observations.signal,
    "gaps": observations.gaps,
    "scattered": observations.scattered,
    "mosaic": observations.mosaic,
    "mixed": observations.mixed,
    "blur": observations.blur,
    "light": observations.light,
}
X_TRANS = "GGRGGB GGBGGR BRGRBG GGBGGR GGRGGB RBGBRG"
QUAD_BAYER = "RRGG RRGG GGBB GGBB"
SHOT_SIDE = 192  # Of a picture whose noise is measured. The estimate needs that many pixels.
COLOUR_KINDS = ("camera", "phone", "grain")
GREY_KINDS = ("camera", "grain", "stabilised", "stabilised", "photons")
GRAIN_SHARE = 0.3  # Plain grain seldom has coarse colour. Without more of it, the fits harm it.
LEAST_NOISE = 1.5 / 255
# In logs of sigma: the noise network errs more on cameras that it has not seen.
UNSEEN_ERROR = 0.18
SCAN_SIGMAS = (0.01, 0.045, 0.2)  # The least, the likeliest and the most, over the peak.


def _unchanged(image: Tensor) -> Tensor:
    return image


class Trial(NamedTuple):
    """A batch of one, or a sequence, in standard units.

    Attributes:
        problem: What the schedule is given.
        truth: What its passes should return.
        target: What the user should get.
        way_back: What the engine makes of a solution, pixel by pixel, in the target's units.
        kind: The kind of shot, if the noise was measured.
    """

    problem: ProblemBatch
    truth: Tensor
    target: Tensor
    way_back: Callable[[Tensor], Tensor] = _unchanged
    kind: str = ""

    def inside(self, pictures: Tensor) -> Tensor:
        """Cut away the margin that an unknown boundary adds."""
        space = self.truth.shape[2:]
        sides = zip(pictures.shape[-len(space) :], space, strict=True)
        return crop(pictures, tuple(slice((n - m) // 2, (n + m) // 2) for n, m in sides))

    def error(self, image: Tensor) -> Tensor:
        """Return a solution's error as the user sees it."""
        return self.way_back(self.inside(image)) - self.target


def quality_of(name: str) -> str:
    """Return the quality that a schedule is fitted at."""
    return next((word for word in name.split("-") if word in QUALITIES), "balanced")


def schedule_of(name: str, problem: ProblemBatch) -> Schedule:
    """Return the named schedule, also for a problem just outside those that it is chosen for."""
    if name in DENOISING or name in REFINED:
        return DENOISING.get(name) or REFINED[name]
    (usual,) = schedules_for(problem, quality_of(name))
    if isinstance(usual, inverse.Splitting) and usual.name != name:
        return replace(SPLITTING[name], gaps=usual.gaps, stiff=usual.stiff)
    return usual


def options_for(name: str, problem: ProblemBatch, constants: ScheduleConstants) -> Options:
    """Return what the named schedule runs with."""
    tracks = sequence.tracks_of(problem, quality_of(name)) if problem.in_time else None
    return Options(constants, tracks=tracks)


def simulated(
    name: str, photos: Sequence[Picture], rng: Generator, side: int, refined: bool = False
) -> Trial:
    """Return a problem of the kind that a schedule serves.

    Pictures whose noise is given have this `side`. If the result is to be `refined`, the target is
    that of the refinement networks.
    """
    if name in MULTISCALE:
        return _measured(name, photos, rng, refined)
    if name == denoising.SCAN.name:
        return _scan(rng)
    if name in MOSAICS:
        return _mosaic(name, photos, rng, side)
    if name == "series":
        return _series(rng)
    if name == denoising.ESTIMATED_CORRELATION.name:
        shot = _shot(photos, rng, ("camera", "grain"), colour=True)
        noise = estimate_noise(shot.noisy, "correlated")
        seen, clean = [Observation(shot.noisy, noise=noise)], shot.truth
    else:
        seen, clean = _SIMULATIONS[name](photos, rng, side)
    if name in IN_TIME:
        return _frames(seen[0], clean)
    posed = _posed(seen)
    return Trial(posed.problem, truth := _standard(clean, posed), truth)


def _posed(seen: Sequence[Observation]) -> Posed:
    method = default_method("balanced")
    captures = estimate(validate(seen, 2).captures, method).captures
    (batch,) = normalise([Entry(0, None)], captures, method)
    (posed,) = batch.parts
    return posed


def _standard(picture: Tensor, posed: Posed) -> Tensor:
    return ((picture - posed.units.centre) / posed.units.scale).float()


def _through(
    layer: Layered, noisy: Tensor, centre: Tensor, scale: Tensor | float
) -> Callable[[Tensor], Tensor]:
    """Return the way back through a layer of noise, from standard units to standard units."""

    def way_back(image: Tensor) -> Tensor:
        (picture,) = image * scale + centre
        return (layer.join(noisy, [Estimate(picture, None)]).image - centre) / scale

    return way_back


def _shot(photos: Sequence[Picture], rng: Generator, kinds: Sequence[str], colour: bool) -> Shot:
    while True:
        shot = shoot(photos, rng, SHOT_SIDE, kinds)
        if (len(shot.noisy) > 1) == colour and (shot.noisy - shot.truth).std() > LEAST_NOISE:
            return shot


def _measured(name: str, photos: Sequence[Picture], rng: Generator, refined: bool) -> Trial:
    """Return a shot with the noise network's estimate, and so with that estimate's errors."""
    luma, colour = name.endswith("luma"), name.endswith(("colour", "luma"))
    kinds = COLOUR_KINDS if colour else (str(rng.choice(GREY_KINDS)),)
    kinds = ("grain",) if luma and rng.random() < GRAIN_SHARE else kinds
    while True:
        shot, space = _shot(photos, rng, kinds, colour), (SHOT_SIDE,) * 2
        (measured,) = Measurement.of(shot.noisy[None]).models(space)
        if colour:
            first, others = np.exp(2 * UNSEEN_ERROR * (rng.normal() + rng.normal(0, 0.5, 2)))
            spectrum = measured.spectrum * torch.tensor([first, others, others])[:, None]
            measured = Measured(spectrum, measured.profile, measured.place)
        posed = _posed([Observation(shot.noisy, noise=measured)])
        assert isinstance(posed.problem.structure, PowerSpectrum)
        if posed.problem.structure.coarse_colour or not luma:
            break
    truth = _standard(shot.truth, posed)
    if not refined:
        return Trial(posed.problem, truth, truth, kind=shot.kind)
    # The network is told where the picture clips, and leaves to the way back what that corrects.
    blind: Noise = automatic(shot.noisy[None], space)[0]
    way_back: Callable[[Tensor], Tensor] = _unchanged
    if isinstance(blind, Untouched):
        posed = _posed([Observation(shot.noisy, noise=(layer := blind.around(measured)))])
        way_back = _through(layer, shot.noisy, posed.units.centre, posed.units.scale)
    return Trial(posed.problem, truth, _standard(target_of(shot), posed), way_back, shot.kind)


def _white(noisy: Tensor, variance: float) -> ProblemBatch:
    shaped = noisy.new_full([len(noisy), *[1] * (noisy.ndim - 1)], variance)
    return ProblemBatch(noisy.contiguous(), shaped, backends.choose(None, noisy))


def _frames(seen: Observation, clean: Tensor) -> Trial:
    """Return a sequence, whose frames share their units."""
    assert seen.noise is not None
    centre, scale = seen.data.mean((0, 2, 3), keepdim=True), seen.data.var((2, 3)).mean().sqrt()
    problem = _white((seen.data - centre) / scale, float(seen.noise.sigma / scale) ** 2)
    truth = (clean - centre) / scale
    return Trial(replace(problem, in_time=True), truth, truth)


def _mosaic(name: str, photos: Sequence[Picture], rng: Generator, side: int) -> Trial:
    others = QUAD_BAYER if rng.random() < 0.15 else X_TRANS
    array = FilterArray.of("RGGB" if name.endswith("bayer") else others)
    clean = observations.stabilised_mosaic(photos, rng, side, array)[None]
    scale = math.hypot(1, clean.std())
    truth, colours = (
        (clean - clean.mean()) / scale,
        Colours(array.colours(clean)[None, None], array),
    )
    problem = _white(truth + randn(rng, *truth.shape) / scale, scale**-2)
    return Trial(replace(problem, structure=colours), truth, truth)


def _scan(rng: Generator) -> Trial:
    """Return a magnitude volume after its variance was stabilised."""
    clean = torch.from_numpy(scans.scan(rng)).float()
    sigma = float(np.exp(rng.triangular(*np.log(SCAN_SIGMAS))))
    real, imaginary = sigma * randn(rng, 2, *clean.shape)
    noise, noisy = Rician(sigma), torch.hypot(clean + real, imaginary)
    even = noise.split(noisy)[0].data
    # A whole scan has more contrast than a small piece of it.
    scale, centre = math.hypot(rng.uniform(0.1, 0.35), sigma), even.mean()
    levels = np.linspace(0, 1.01 * float(clean.max()) / sigma + 1, 400)
    means = np.interp(clean.numpy() / sigma, levels, _stabilised_means(levels))
    mean = sigma * torch.from_numpy(means).float()
    data, truth, target = ((one[None] - centre) / scale for one in (even, mean, clean))
    way_back = _through(noise, noisy, centre, scale)
    return Trial(_white(data, (sigma / scale) ** 2), truth, target, way_back)


def _series(rng: Generator) -> Trial:
    clean, sigma = torch.from_numpy(scans.series(rng)).float()[None], between(rng, 0.05, 1.65)
    clean = clean - clean.mean(tuple(range(2, clean.ndim)), keepdim=True)
    truth, power = clean / (clean.std() + 1e-6) / math.hypot(1, sigma), sigma**2 / (1 + sigma**2)
    return Trial(_white(truth + power**0.5 * randn(rng, *truth.shape), power), truth, truth)
