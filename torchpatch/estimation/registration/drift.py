"""Registration at low dose: each frame's shift against the mean of the others.

Two faint frames share too little to be matched, but one frame and the mean of many do. The scene is
taken as Gaussian, with the power spectrum that the frames show wherever they lie. A frame's log
likelihood at every shift is then one cross-correlation with the Wiener-filtered mean.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import upload
from torchpatch.estimation.registration.warping import subsample
from torchpatch.ops.filters import box_mean, wide_mean

SHADING = 8  # What is wider than this part of the picture goes: vignetting stays with the sensor.
TAPER = 0.08  # The borders fade over this share of each side, or they would match at no shift.
# The spectrum is averaged over boxes of these sides, for a lattice's peaks and for broad texture.
# Power counts as the scene's from this many standard errors above the noise's.
BOXES, SIGNIFICANT = (3, 11), 4.0
MISMATCH = 0.1  # This share of the scene's power may differ between frames, beyond a shift.
STEP = 2.0  # The prior on a shift is a Cauchy distribution of this width, around its neighbours'.
EVIDENCE = 5.0  # The frames share a scene if the log of their likelihood ratio exceeds this.
ROUNDS = 2


class Drift(NamedTuple):
    """The frames' `(frames, 2)` x and y or None for no motion, and whether they show one scene."""

    shifts: Tensor | None
    sure: bool


def spectrum_of(frame: Tensor) -> Tensor:
    """Return the Fourier transform of a grey `(1, H, W)` frame's detail."""
    detail = (frame - wide_mean(frame, max(min(frame.shape[1:]) // SHADING, 3)))[0]
    for axis, length in enumerate(detail.shape):
        inward = torch.arange(length, dtype=frame.dtype, device=frame.device) + 0.5
        ramp = (inward.minimum(length - inward) / (TAPER * length)).clamp(max=1)
        detail = detail * (ramp * math.pi / 2).sin().unsqueeze(1 - axis)
    return torch.fft.fft2(detail, norm="ortho")


class SceneModel:
    """The power of the scene and of white noise, from the mean `power` of `count` spectra."""

    def __init__(self, power: Tensor, count: int) -> None:
        power = torch.fft.fftshift(power)
        means = [box_mean(power, (side, side)) for side in BOXES]
        self.noise = subsample(means[-1]).median() + 1e-12
        excesses = [
            (mean - self.noise) * (mean > self.noise * (1 + SIGNIFICANT / side / count**0.5))
            for mean, side in zip(means, BOXES, strict=True)
        ]
        self.scene = torch.fft.ifftshift(excesses[0].where(excesses[0] > 0, excesses[1]))
        # Each place of the transform stands for a whole shift, and for a frequency.
        axes = [(torch.arange(n, device=power.device) + n // 2) % n - n // 2 for n in power.shape]
        self.shifts = torch.stack(torch.meshgrid(*axes, indexing="ij")).to(power.dtype)
        self.extent = upload(power.shape, power)[:, None, None]
        self.frequencies = 2 * math.pi * self.shifts / self.extent

    def pairwise_error(self) -> Tensor:
        """Return the Cramer-Rao bound on the error of a shift between two frames, in pixels."""
        weight = self.scene.square() / (self.noise * (self.noise + 2 * self.scene))
        return (self.frequencies.square() * weight).sum((1, 2)).amin().rsqrt()

    def moved_back(self, spectrum: Tensor, shift: Tensor) -> Tensor:
        """Return the spectrum of a frame that lay at `shift`, as if it lay at zero."""
        phase = (self.frequencies * shift[:, None, None]).sum(0)
        return spectrum * torch.complex(phase.cos(), phase.sin())

    def log_likelihoods(self, spectrum: Tensor, total: Tensor, count: int) -> Tensor:
        """Return at each shift the log of the odds that a frame shows what `count` others do."""
        gain = count * self.scene / (count * self.scene + self.noise)
        alone = self.noise + self.scene
        variance = self.noise + self.scene * (1 - (1 - MISMATCH) * gain)
        expected, power = (1 - MISMATCH) ** 0.5 * gain / count * total, spectrum.abs().square()
        rest = power / alone - (power + expected.abs().square()) / variance
        correlation = torch.fft.ifft2(spectrum * expected.conj() / variance, norm="forward").real
        return correlation + (rest + (alone / variance).log()).sum() / 2

    def best(self, likelihoods: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
        """Return the most probable shift, and the log of the marginal likelihood."""
        distance = (self.shifts - near[:, None, None]).square().sum(0) / STEP**2
        posterior = likelihoods - 1.5 * distance.log1p() - math.log(2 * math.pi * STEP**2)
        heights, offsets = posterior, []
        for axis in (0, 1):  # A parabola finds each peak between the whole shifts.
            before, after = posterior.roll(1, axis), posterior.roll(-1, axis)
            slope, bend = (after - before) / 2, (2 * posterior - before - after).clamp(min=1e-6)
            offsets.append((slope / bend).where(slope.abs() <= bend / 2, 0))
            heights = heights + slope * offsets[-1] / 2
        shifts = (self.shifts + torch.stack(offsets)).flatten(1)
        return shifts.index_select(1, heights.argmax()[None])[:, 0], heights.logsumexp((0, 1))


def find_drift(spectrum: Callable[[int], Tensor], count: int, model: SceneModel) -> Drift:
    """Align each frame to the running mean, and then again to the mean of all the others.

    Only the first round gives evidence: later, the others have been aligned to a frame's noise.
    """
    total = unmoved = spectrum(0)
    shifts, evidence = [model.noise.new_zeros(2)], model.noise.new_zeros(2)
    for index in range(1, count):
        own = spectrum(index)
        shift, odds = model.best(model.log_likelihoods(own, total, index), shifts[-1])
        evidence += torch.stack([odds, model.log_likelihoods(own, unmoved, index)[0, 0]])
        total, unmoved = total + model.moved_back(own, shift), unmoved + own
        shifts.append(shift)
    moved, still = evidence.tolist()
    if moved <= max(still, EVIDENCE):
        return Drift(None, still > EVIDENCE)
    for index in [*reversed(range(count))] * ROUNDS:
        own = spectrum(index)
        total = total - model.moved_back(own, shifts[index])
        near = torch.stack(shifts[max(index - 1, 0) : index] + shifts[index + 1 : index + 2])
        shifts[index] = model.best(model.log_likelihoods(own, total, count - 1), near.mean(0))[0]
        total = total + model.moved_back(own, shifts[index])
    return Drift(torch.stack(shifts).flip(1), True)
