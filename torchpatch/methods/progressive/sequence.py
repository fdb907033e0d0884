"""Denoising the frames of a sequence together. `docs/video.md` describes the steps."""

from dataclasses import replace
from itertools import accumulate
from typing import Protocol

from torch import Tensor

from torchpatch.aggregation.averages import with_precision
from torchpatch.aggregation.restoration import Restoration, map_pictures
from torchpatch.backends.devices import upload
from torchpatch.engine.batch import NOISE_FLOOR, Correlation, PowerSpectrum, ProblemBatch
from torchpatch.estimation.noise.persistence import persistence, repeated
from torchpatch.estimation.registration.tracking import Tracks
from torchpatch.methods.progressive.denoising import Denoising, denoising_schedule, with_strides
from torchpatch.methods.progressive.multiscale import multiscale_schedule
from torchpatch.methods.progressive.schedule import Pass, Schedule
from torchpatch.methods.progressive.stillness import with_stillness
from torchpatch.observation.noise.measured import PIXEL_SHARES
from torchpatch.reporting import share

BALANCED = (
    Pass("members", 16, 16, 8, 16, 15),
    Pass("pixels", 7, 32, 7, 32, 15),
    Pass("members", 10, 16, 8, 16, 15),
    Pass("pixels", 6, 24, 6, 24, 15),
    Pass("members", 8, 16, 7, 16, 15),
    Pass("pixels", 5, 24, 5, 16, 15),
    Pass("members", 8, 0, 8, 0, 15),
)
FAST = (
    Pass("members", 12, 16, 12, 16, 7),
    Pass("members", 8, 8, 8, 8, 7),
    Pass("pixels", 5, 20, 5, 8, 3),
)
GREY = {"fast": Denoising("fast-time", FAST), "balanced": Denoising("balanced-time", BALANCED)}
COLOUR = {
    "fast": Denoising("fast-time-colour", FAST),
    "balanced": Denoising("balanced-time-colour", BALANCED),
}
SPANS = {"fast": 7, "balanced": 15, "best": 15}  # The most frames that a pass searches.
# Where part of the noise is carried from frame to frame, the passes leave this share of the rest.
LEFT_OF_FRESH = 0.1
FLAT = 0.1  # A frame whose contrast is under this share of its noise shows no exposure.


class Solver(Protocol):
    """Denoises a batch: along the `tracks` if there are any, and else each entry alone."""

    def __call__(self, problem: ProblemBatch, tracks: Tracks | None = None) -> Restoration:
        """Return the solution."""


def sequence_schedule(problem: ProblemBatch, quality: str) -> Schedule:
    """Return the schedule for frames that help each other."""
    if isinstance(problem.structure, PowerSpectrum):
        return multiscale_schedule(problem.structure, quality)
    if isinstance(problem.structure, Correlation):
        return denoising_schedule(problem, quality)
    family = GREY if problem.channels == 1 else COLOUR
    return family.get(quality) or replace(
        family["balanced"], passes=with_strides(BALANCED, quality)
    )


def tracks_of(problem: ProblemBatch, quality: str) -> Tracks:
    """Follow the motion of the frames' brightness."""
    noise = (problem.typical_noise() * _luma_power(problem, (0, 0, 1, 0))).mean()
    return Tracks.of(problem.data.mean(1, keepdim=True), noise, SPANS[quality])


def solve_sequence(problem: ProblemBatch, quality: str, solve: Solver) -> Restoration:
    """Denoise each distinct frame once. A copy gets that result, and keeps what it adds to it."""
    copies = repeated(problem.data, problem.typical_noise().flatten())
    distinct = problem[[place for place, is_copy in enumerate(copies) if not is_copy]]
    result = _in_time(distinct, quality, solve) if len(distinct) > 1 else _alone(distinct, solve)
    if not any(copies):
        return result
    firsts = upload([n - 1 for n in accumulate(not c for c in copies)], problem.data).long()
    result = map_pictures(result, lambda frames: frames[firsts])
    return replace(result, image=result.image + (problem.data - distinct.data[firsts]))


def _in_time(problem: ProblemBatch, quality: str, solve: Solver) -> Restoration:
    """Take off the noise that is fixed, then that which is fresh, then that which is carried."""
    count, data, noise = len(problem), problem.data, problem.noise_variance
    tracks = tracks_of(problem, quality)
    in_blocks = problem.channel_noise() * _luma_power(problem, (*PIXEL_SHARES[:3], 0))
    fixed, carried = persistence(data.mean(1, keepdim=True), in_blocks, tracks)

    mean, of_mean = data.mean(0, keepdim=True), fixed + (1 - fixed) / count
    stack = replace(problem[[count // 2]], data=mean, noise_variance=of_mean * noise.mean(0, True))
    with share(0, 0):
        still = _alone(stack, solve)
    if fixed:
        data, noise = data - fixed / of_mean * (mean - still.image), (1 - fixed) * noise
    fresh = replace(problem, data=data, noise_variance=noise)
    if carried is not None:
        fresh = replace(fresh, noise_variance=noise * (1 - carried).clamp(min=0.01))
    with share(0, 1 if carried is None else 0.6):
        result = solve(fresh, tracks)
    strength = fresh.channel_noise() * _luma_power(problem, (0.3, 0.4, 0.3, 0)) * problem.channels
    result = _with_exposure(with_stillness(data, strength, result, still), data, noise)
    if carried is None:
        return result
    left = noise * (carried * (1 + LEFT_OF_FRESH * (1 - carried))).clamp(min=1e-4)
    with share(0.6, 1):
        last = _alone(replace(problem, data=result.image, noise_variance=left), solve)
    if last.variance is None or result.variance is None:
        return last
    return with_precision(last.image, last.variance + (1 - carried) * result.variance)


def _with_exposure(result: Restoration, data: Tensor, noise: Tensor) -> Restoration:
    """Give each frame its data's brightness and contrast. Groups average away a slight flicker."""
    image, space = result.image, tuple(range(2, data.ndim))
    residual, contrast = data - image, image - image.mean(space, keepdim=True)
    offset = residual.mean(space, keepdim=True)
    # Noise and lost detail make all frames' slopes positive. Only their differences are flicker.
    slope = (residual * contrast).mean(space, keepdim=True)
    power = contrast.square().mean(space, keepdim=True) + FLAT * noise.mean(space, keepdim=True)
    slope = (slope - slope.mean(0)) / (power + NOISE_FLOOR)
    return replace(result, image=(image + offset).addcmul(contrast, slope))


def _alone(problem: ProblemBatch, solve: Solver) -> Restoration:
    return solve(replace(problem, in_time=False))


def _luma_power(problem: ProblemBatch, shares: tuple[float, ...]) -> Tensor | float:
    """Return the noise of the channels' mean in a mix of octaves, as a factor on the variance."""
    if not isinstance(problem.structure, PowerSpectrum):
        return 1 / problem.channels
    octaves = problem.structure.octaves[:, 0]
    return (octaves @ upload(shares, octaves)).view(-1, 1, 1, 1) / problem.channels
