"""The expected squared error of `ProgressiveBayes`, from features that a solution leaves behind.

A posterior variance knows nothing of a wrong prior. So the variance is the sum of two parts, which
stand for noise that is left and for detail that is lost. The log of each is linear in the features,
with weights that `training/recipes/variance.py` fits to true errors.
"""

import torch
from torch import Tensor

from torchpatch.engine.batch import PowerSpectrum, ProblemBatch
from torchpatch.methods.progressive.schedule import Trace
from torchpatch.ops.filters import box_mean

NEAR, WIDE, FAR = ({1: 9, 2: 3, 3: 3}, {1: 49, 2: 9, 3: 5}, {1: 255, 2: 31, 3: 11})
DETAIL_VARIANCE = 0.02  # Typical of fine detail, in a picture of variance one.
QUIET = 0.01  # Energies count from this share of the noise that the solution ended on.


def error_features(problem: ProblemBatch, trace: Trace) -> Tensor:
    """Return `(features, batch, channels, *space)`, all in logs or shares."""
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
    features = [(energy / trace.noise_variance + QUIET).log() for energy in energies]
    features += [image.new_ones(()), trace.noise_variance.log()]
    if isinstance(problem.structure, PowerSpectrum):
        features += _features_of_real_noise(problem, problem.structure.octaves, trace)
    if problem.known is not None:
        missing = (~problem.known).to(image.dtype)
        features += [missing, box_mean(missing, near), box_mean(missing, wide) ** 4]
        features += [box_mean(missing, wide) ** 32, box_mean(missing, far) ** 16]
    if problem.system is not None:
        probe = problem.system.probe()
        for variance in (DETAIL_VARIANCE, trace.noise_variance):
            share = (probe * problem.system.unmeasured(probe, variance)).mean(problem.axes, True)
            features.append(share.clamp(min=1e-3).log())
    return torch.stack([feature.expand_as(image) for feature in features])


def _features_of_real_noise(problem: ProblemBatch, octaves: Tensor, trace: Trace) -> list[Tensor]:
    """Return the flux, which drifts between exposures; what was removed; and the spectral tilt."""
    image, noise = trace.last.image, trace.noise_variance
    flux = image - problem.data.amin(problem.axes, keepdim=True)
    removed = box_mean(box_mean(problem.data - image, (3, 3)).square(), (15, 15))
    tilts = (octaves[..., -1] / octaves[..., 0]).log()[..., None, None]
    return [
        (flux.square() / noise + 1).log(),
        (removed / noise + QUIET).log(),
        tilts[:, :1],
        tilts[:, -1:],
    ]


def calibrated_variance(problem: ProblemBatch, trace: Trace, weights: Tensor) -> Tensor:
    """Return each pixel's variance. A measured pixel's never exceeds that of its noise."""
    parts = torch.tensordot(weights, error_features(problem, trace), 1).exp()
    variance = trace.noise_variance * parts.sum(0)
    return variance if problem.system is not None else variance.minimum(problem.pixel_noise())
