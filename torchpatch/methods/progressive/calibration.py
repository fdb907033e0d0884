"""The expected squared error of `ProgressiveBayes`, from signs that a solution leaves behind.

A posterior variance knows nothing of a wrong prior. So the variance is made of two parts, such as
noise that is left and detail that is lost. The log of each is a weighted sum of signs of error,
with weights that `scripts/fits/variance.py` fits to true errors.
"""

import torch
from torch import Tensor

from torchpatch.engine.framing import Frames
from torchpatch.engine.problem import Problem, Task
from torchpatch.methods.progressive.passes import Trace
from torchpatch.ops.filters import box_mean

NEAR, WIDE, FAR = ({1: 9, 2: 3, 3: 3}, {1: 49, 2: 9, 3: 5}, {1: 255, 2: 31, 3: 11})
DETAIL_VARIANCE = 0.02  # Typical of fine detail, in a picture of variance one.
QUIET = 0.01  # Energies count from this share of the noise that the solution ended on.


def error_signs(problem: Problem, trace: Trace) -> Tensor:
    """Return `(signs, channels, *space)`, all in logs or shares."""
    assert trace.last.variance is not None
    image, ndim = trace.last.image, problem.ndim
    near, wide, far = ((sides[ndim],) * ndim for sides in (NEAR, WIDE, FAR))
    detail = (image - box_mean(image, near)).square()
    change = (image - trace.halfway).square()
    energies = [
        trace.last.variance.clamp(min=0),
        box_mean(change, near),
        box_mean(change, wide),
        box_mean(detail, near),
        box_mean(detail, wide),
    ]
    if problem.system is not None:  # Where the prior supplied much, it also missed much.
        supplied = problem.system.unmeasured(image - box_mean(image, wide), DETAIL_VARIANCE)
        energies += [box_mean(supplied.square(), box) for box in (near, wide, far)]
    signs = [(energy / trace.noise_variance + QUIET).log() for energy in energies]
    signs += [image.new_ones(()), trace.noise_variance.log()]
    if problem.octaves is not None:
        signs += _signs_of_real_noise(problem, trace)
    if problem.known is not None:
        missing = (~problem.known).to(image.dtype)
        signs += [missing, box_mean(missing, near), box_mean(missing, wide) ** 4]
        signs += [box_mean(missing, wide) ** 32, box_mean(missing, far) ** 16]
    if problem.system is not None:
        probe = problem.system.probe(0)
        for variance in (DETAIL_VARIANCE, trace.noise_variance):
            share = (probe * problem.system.unmeasured(probe, variance)).mean()
            signs.append(share.clamp(min=1e-3).log())
    return torch.stack([sign.expand_as(image) for sign in signs])


def _signs_of_real_noise(problem: Problem, trace: Trace) -> list[Tensor]:
    """Return the light, which drifts between exposures; what was removed; and the noise's tilt."""
    assert problem.octaves is not None
    image, noise = trace.last.image, trace.noise_variance
    light = image - problem.data.amin((0, -2, -1), keepdim=True)
    removed = box_mean(box_mean(problem.data - image, (3, 3)).square(), (15, 15))
    tilts = (problem.octaves[..., -1] / problem.octaves[..., 0]).log()[..., None, None]
    return [
        (light.square() / noise + 1).log(),
        (removed / noise + QUIET).log(),
        tilts[0],
        tilts[-1],
    ]


def calibrated_variance(problem: Problem, trace: Trace, weights: Tensor) -> Tensor:
    """Return each pixel's variance. A measured pixel's never exceeds that of its noise."""
    if isinstance(problem, Frames) and problem.task == Task.ANY_OPERATOR:
        frames = [(part, trace.frame(index)) for index, part in enumerate(problem.parts)]
        return torch.stack([calibrated_variance(*frame, weights) for frame in frames], 1)
    parts = torch.tensordot(weights, error_signs(problem, trace), 1).exp()
    variance = trace.noise_variance * parts.sum(0)
    return variance if problem.system is not None else variance.minimum(problem.pixel_noise())
