"""Two pictures with independent noise from a single one (recorrupted pairs).

If `z` has the covariance of the noise in `y`, the noises of `y + ALPHA z` and `y - z / ALPHA` are
uncorrelated, so the second is a target for the first. Where the true noise is stronger than `z`,
they are correlated: a network then gains on its targets by leaving noise in, and on held-out
targets too. So a gain counts only as far as it holds for every spectrum near the measured one.
"""

from itertools import pairwise

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchpatch.backends.devices import move
from torchpatch.engine.batch import PowerSpectrum, ProblemBatch
from torchpatch.observation.noise.model import Noise
from torchpatch.ops.colour import to_channels, to_opponent
from torchpatch.ops.resampling import downsample

ALPHA = 0.7  # The input has 1.2 times the picture's sigma, and the target 1.7 times.
MOST_RAISE = 2.0  # Of the sigma in an octave, from the residual's to the model's.
# How far the true power in a band may be from the drawn one, as a share of it: for white noise
# that is given, for white noise that is estimated, and for a measured spectrum.
GIVEN, WHITE, MEASURED = 0.02, 0.1, 0.4
BAND_EDGES = (0.0, 1 / 16, 1 / 8, 1 / 4, 1.0)  # In cycles a pixel, along each axis.


def drawn_noise(problem: ProblemBatch, result: Tensor, rng: Generator) -> Tensor:
    """Return noise like that of a batch of one, which was denoised to `result`."""
    sigma = problem.noise_variance.sqrt()
    white = torch.from_numpy(rng.standard_normal(problem.data.shape, np.float32))
    if not isinstance(problem.structure, PowerSpectrum):
        return move(white, sigma.device) * sigma
    # The model has one power for each octave. The residual shows the spectrum within the octaves,
    # by direction and between channels, and random phases make it independent of the noise.
    residual = ((problem.data - result) / sigma).cpu()
    phases = torch.fft.rfft2(white[:, :1]).sgn()
    noise = to_opponent(torch.fft.irfft2(torch.fft.rfft2(residual) * phases, white.shape[2:]))
    noise = _raised(noise, problem.structure.octaves.cpu())
    return move(to_channels(noise), sigma.device) * sigma


def _raised(noise: Tensor, octaves: Tensor) -> Tensor:
    """Give each Haar octave the model's power. A residual lacks the noise that was left in."""
    if not octaves.shape[-1] or min(noise.shape[2:]) < 4:
        return noise

    def enlarged(means: Tensor) -> Tensor:
        whole = means.repeat_interleave(2, 2).repeat_interleave(2, 3)
        return whole[..., : noise.shape[2], : noise.shape[3]]

    means = downsample(noise)
    detail = noise - enlarged(means)
    power = detail.square().mean((2, 3)).clamp(min=1e-12) * 4 / 3
    gain = (octaves[..., 0] / power).sqrt().clamp(1, MOST_RAISE)
    return detail * gain[..., None, None] + enlarged(_raised(means, octaves[..., 1:] / 4))


def uncertainty(noise: Noise, estimated: bool, measured: bool) -> float:
    """Return the share by which the noise's power may be wrong in each band."""
    return (MEASURED if measured else WHITE if estimated else GIVEN) + 2 * noise.doubt()


def sensitivity(change: Tensor, drawn: Tensor) -> Tensor:
    """Return what a result's change would add to its squared error, if a band's power doubled.

    That is twice the change of the divergence in Stein's risk estimate, for each opponent channel
    and each band. Both arguments are a batch of one on the CPU.
    """
    first, second = (torch.fft.fft2(to_opponent(one)[0], norm="forward") for one in (change, drawn))

    def bands(length: int) -> Tensor:
        rates = torch.fft.fftfreq(length, device="cpu").abs()
        return torch.stack([(low <= rates) & (rates < high) for low, high in pairwise(BAND_EDGES)])

    down, across = (bands(length).to(change.dtype) for length in change.shape[2:])
    return down @ (first * second.conj()).real @ across.T * (2 / ALPHA / change.shape[1])
