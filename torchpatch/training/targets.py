"""From a piece of a noisy picture to examples: with a clean picture, with repeats, or alone."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from torchpatch.aggregation.averages import with_precision
from torchpatch.aggregation.restoration import Restoration
from torchpatch.backends.devices import widen
from torchpatch.engine.batch import PowerSpectrum, ProblemBatch
from torchpatch.engine.layers import Peeled, layers_of
from torchpatch.engine.photometry import conserve_flux
from torchpatch.engine.stages.examine import examine
from torchpatch.engine.stages.normalise import Normalised
from torchpatch.methods.progressive.bayes import ProgressiveBayes, is_refinable
from torchpatch.methods.progressive.refinement_features import Scene
from torchpatch.observation.noise.tones import Untouched
from torchpatch.observation.operators.operator import Identity
from torchpatch.training import recorruption, repeats
from torchpatch.training.captures import Unsuitable
from torchpatch.training.examples import Example, in_data_units, in_standard_units, pilot_of

STEP = 1 / 32  # Of the finite difference that gives the slope of the way to standard units.
# A target is refused if it differs from its capture by less than the first share of the power that
# denoising removes, or from the denoised capture by more than the second number of sigmas.
LEAST_DIFFERENCE, MOST_ERROR = 0.5, 4.0
LEAST_UNCHANGED = 0.6  # The share of a piece in which repeats must agree.
# A shift matters from this many pixels on, if it explains this share of the noise's variance.
MOST_SHIFT, OF_NOISE = 0.5, 0.03

Box = tuple[slice, slice]
Correct = Callable[[Scene], Tensor]
WHOLE = (slice(None), slice(None))


class Target(NamedTuple):
    """An example, with what it takes to estimate the true error from it.

    Attributes:
        example: Its weights turn errors into the data's units, and are zero where it is invalid.
        noise: An estimate of the variance of the example's target at each value, if it is noisy.
        drawn: For a recorrupted pair, the noise that was drawn.
        uncertainty: The share by which the power of that noise may be wrong.
        finish: Gives what remains of a correction of the whole piece after the engine's last steps.
            Those read the data again, so they cannot serve for a recorrupted pair.
        box: The part of the piece that this is.
    """

    example: Example
    noise: Tensor | None = None
    drawn: Tensor | None = None
    uncertainty: float = 0.0
    finish: Callable[[Correct], Tensor] | None = None
    box: Box = WHOLE

    def corrected(self, correct: Correct) -> Tensor:
        """Return what a network's correction amounts to in the result that a user gets."""
        if self.finish is None:
            return correct(self.example.scene)
        return self.finish(correct)[(..., *self.box)].clone()

    def cut(self, box: Box) -> "Target":
        """Return a copy of a region of a whole piece."""

        def part(pictures: Tensor) -> Tensor:
            return pictures[(..., *box)].clone()

        scene, target, floor, measured, weight = self.example
        weight, noise, drawn = (
            None if one is None else part(one) for one in (weight, self.noise, self.drawn)
        )
        example = Example(scene.map_pictures(part), part(target), floor, measured, weight)
        return self._replace(example=example, noise=noise, drawn=drawn, box=box)


class _Part(NamedTuple):
    """One of a piece's problems, as the shipped method solves it."""

    problem: ProblemBatch
    scene: Scene
    correction: Tensor

    @classmethod
    def of(cls, problem: ProblemBatch, method: ProgressiveBayes) -> "_Part":
        network = method._network_for(problem)
        if is_refinable(problem):
            pilot = pilot_of(problem, method)
        else:
            pilot = method._solve_batch(problem, False).image
        correction = torch.zeros_like(pilot)
        if network is not None:
            correction = method._correction(network, problem, pilot)
        return cls(problem, Scene.of(problem, pilot), correction)

    @property
    def result(self) -> Tensor:
        return self.scene.pilot + self.correction

    def example(self, error: Tensor, weight: Tensor) -> Example:
        """Return the example whose target lies `error` beyond the shipped method's result."""
        measured = isinstance(self.problem.structure, PowerSpectrum)
        return Example.of(self.scene, self.correction + error, measured, weight)


class Piece:
    """A batch of one, denoised by the shipped method. `invalid` marks what is no measurement."""

    def __init__(self, batch: Normalised, invalid: Tensor | None, method: ProgressiveBayes) -> None:
        refinable = [n for n, part in enumerate(batch.parts) if is_refinable(part.problem)]
        if not refinable:
            described = batch.captures[0].noises[0].describe()
            raise Unsuitable(f"no network serves for its noise ({described})")
        self.batch, self.invalid, self.method = batch, invalid, method
        self.parts = [_Part.of(part.problem, method) for part in batch.parts]
        self.noisy = [n for n in refinable if not batch.parts[n].evidence.settled.all()]
        if not self.noisy:
            raise Unsuitable("it has no noise")
        ends = [with_precision(part.result, torch.ones_like(part.result)) for part in self.parts]
        self.restored = in_data_units(ends, batch)

    def against_clean(self, clean: Tensor) -> Iterator[Target]:
        """Yield a target for each part, from a `(channels, H, W)` picture without noise."""
        for part, error, _ in self._compared(clean, "the clean picture"):
            example = part.example(error, self._weight(part, self._valid(part)))
            yield Target(example, finish=partial(self._finished, part))

    def against_repeats(self, others: Sequence[Tensor]) -> Iterator[Target]:
        """Yield a target for each part, from other captures of the same scene."""
        mean = repeats.mean_without_flicker(self.batch.captures[0].data[0], others)
        for part, error, difference in self._compared(mean, "the repeats"):
            still = repeats.unchanged(error, difference, part.scene.sigma, len(others))
            if (share := float(still.float().mean())) < LEAST_UNCHANGED:
                raise Unsuitable(
                    f"its repeats differ by more than noise in {1 - share:.0%} of a picture: "
                    "they must show the same still scene"
                )
            valid = self._valid(part) & still
            error = repeats.without_bias(error, valid, self._biased_level(part))
            noise = repeats.without_bias(difference, valid, None).square() / (len(others) + 1)
            example = part.example(error, self._weight(part, valid))
            yield Target(example, noise, finish=partial(self._finished, part))

    def recorrupted(self, rng: Generator) -> Iterator[Target]:
        """Yield two targets for each part. Their draws are opposite, so much of them cancels."""
        capture, alpha = self.batch.captures[0], recorruption.ALPHA
        for part in (self.parts[index] for index in self.noisy):
            problem, valid = part.problem, self._valid(part)
            noise = recorruption.drawn_noise(problem, part.result, rng)
            louder = problem.with_noise(problem.noise_variance * (1 + alpha**2))
            for drawn in (noise, -noise):
                own = _Part.of(replace(louder, data=problem.data + alpha * drawn), self.method)
                error = problem.data - drawn / alpha - own.result
                error = repeats.without_bias(error, valid, self._biased_level(own))
                example = own.example(error, self._weight(part, valid))
                doubt = recorruption.uncertainty(
                    capture.noises[0], capture.estimated, example.measured
                )
                yield Target(example, drawn.square() * (1 + alpha**-2), drawn, doubt)

    def _compared(self, target: Tensor, name: str) -> Iterator[tuple[_Part, Tensor, Tensor]]:
        """Yield each part, with the target less its result and the target less its data."""
        wanted, data = widen(target)[None], widen(self.batch.captures[0].data)
        errors, differences = map(self._linearised, (wanted - self.restored.image, wanted - data))
        for index in self.noisy:
            part, error, difference = self.parts[index], errors[index], differences[index]
            _check_target(part, error, difference, self._valid(part), name)
            yield part, error, difference

    def _finished(self, part: _Part, correct: Correct) -> Tensor:
        """Put back structure and flux as the engine does, which may undo part of a correction."""
        changed = part.scene.pilot + correct(part.scene)
        solutions = [Restoration(changed if one is part else one.result) for one in self.parts]
        result = in_data_units(examine(self.batch, solutions, self.method)[0], self.batch)
        result = conserve_flux(
            result,
            self.batch.peeled.captures,
            Identity(),
            self.batch.parts[0].problem.backend,
            of_sources=True,
        )
        each = zip(self.parts, self._linearised(result.image - self.restored.image), strict=True)
        return next(part.correction + change for one, change in each if one is part)

    def _linearised(self, change: Tensor) -> list[Tensor]:
        """Return a change of the restored picture in standard units, to first order.

        The restored picture has had the corrections of the way back, so the network is not asked
        to make them again. A square root of the noisy target itself would lower its mean.
        """
        ends = (widen(self.restored.image) + step * change for step in (STEP, -STEP))
        above, below = (in_standard_units(end, self.batch, self.method) for end in ends)
        return [(high - low) / (2 * STEP) for high, low in zip(above, below, strict=True)]

    def _valid(self, part: _Part) -> Tensor:
        everywhere = torch.ones_like(part.scene.data[:, :1])
        if self.invalid is None:
            return everywhere > 0
        invalid = self.invalid.any(1, keepdim=True).to(everywhere.dtype)
        return functional.interpolate(invalid, everywhere.shape[2:]) == 0

    def _weight(self, part: _Part, valid: Tensor) -> Tensor:
        """Return the slope of the way back, so that errors count as PSNR counts them."""
        squares = self.restored.variance
        if squares is None or len(self.parts) > 1 or squares.shape != part.result.shape:
            return valid.to(part.result.dtype)
        return (squares / squares.mean()).sqrt().nan_to_num(1.0).to(part.result.dtype) * valid

    def _biased_level(self, part: _Part) -> Tensor | None:
        return part.result if _is_clipped(self.batch.peeled) else None


def _is_clipped(peeled: Peeled) -> bool:
    own = any(isinstance(layer, Untouched) for layer in layers_of(peeled.captures[0]))
    return own or any(map(_is_clipped, peeled.parts))


def _check_target(part: _Part, error: Tensor, difference: Tensor, valid: Tensor, name: str) -> None:
    """Refuse a target that would teach the wrong thing. Held-out data would not show that."""

    def product(first: Tensor, second: Tensor) -> float:
        return float((first * second * valid).mean())

    residual, sigma = part.scene.data - part.result, part.scene.sigma
    removed = product(residual, residual)
    variance = max(removed, product(sigma, sigma))
    if not variance:
        raise Unsuitable("it has no valid pixels")
    if product(difference, difference) < LEAST_DIFFERENCE * removed:
        raise Unsuitable(f"{name} and the noisy picture hold the same noise, as copies do")
    if (sigmas := (product(error, error) / variance) ** 0.5) > MOST_ERROR:
        raise Unsuitable(
            f"{name} and the noisy picture differ by {sigmas:.3g} sigmas: they must show the same "
            "scene, in the same units, and sigma must be about right"
        )
    for slope in torch.gradient(part.result, dim=(2, 3)):
        covariance, power = product(slope, error), product(slope, slope)
        if abs(covariance) > MOST_SHIFT * power and covariance**2 > OF_NOISE * variance * power:
            raise Unsuitable(
                f"{name} and the noisy picture are {abs(covariance) / power:.1f} pixels or more "
                "apart: align them first"
            )
