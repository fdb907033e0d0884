"""Photometric registration: the tone curve that gives a frame the reference's exposure."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

ROUNDS = 6
WORTH = 0.8  # A curve must leave at most this share of the misfit that a simpler one leaves.
MOST_GAIN = 100.0


class Exposure(NamedTuple):
    """A parabola for each channel, which goes on straight outside the tones that it was fitted on.

    Attributes:
        terms: `(3, channels, 1, 1)`: the factors on 1, `z` and `z ** 2`.
        centre: With `unit`, it turns values into `z`.
        unit: See `centre`.
        span: The lowest and the highest `z` of the fit.
        gain: The factor on the contrast of the middle tones.
    """

    terms: Tensor
    centre: Tensor
    unit: Tensor
    span: tuple[Tensor, Tensor]
    gain: float

    def __call__(self, frame: Tensor) -> Tensor:
        """Return the frame in the reference's tones."""
        z = (frame - self.centre) / self.unit
        within = z.clamp(*self.span)
        return self.terms[0] + self.terms[1] * z + self.terms[2] * within * (2 * z - within)


def find_exposure(reference: Tensor, frame: Tensor) -> Exposure | None:
    """Fit `(channels, cells)` means, which have little noise. None means that no change helps."""
    unit, centre = torch.std_mean(frame, 1, correction=0, keepdim=True)
    unit = unit.maximum(reference.std(1, correction=0, keepdim=True) / MOST_GAIN) + 1e-12
    z = (frame - centre) / unit
    powers = torch.stack([torch.ones_like(z), z, z * z], 1)
    # The sum is an instrumental variable: in least squares the frame's noise flattens the curve.
    both = z + (reference - reference.mean(1, keepdim=True)) / (
        reference.std(1, False, True) + 1e-12
    )
    instruments = torch.stack([torch.ones_like(z), both, both * both], 1)
    misfit = (reference - frame).square().mean(0)
    best, least = frame.new_full((len(frame), 3, 1), torch.nan), misfit.median()
    for count in (2, 3):
        for _ in range(ROUNDS):
            weight = 1 / (1 + misfit / (4 * misfit.median() + 1e-12)).square()
            weighted = instruments[:, :count] * (weight / weight.sum())
            normal = weighted @ powers[:, :count].mT
            normal.diagonal(0, 1, 2).add_(1e-6)
            terms = torch.linalg.solve_ex(normal, weighted @ reference[..., None])[0].nan_to_num()
            misfit = (reference - (terms * powers[:, :count]).sum(1)).square().mean(0)
        enough = WORTH * max(1 - 4 * count / z.shape[1], 0) ** 2  # A few cells fit anything.
        better = (misfit.median() < enough * least) & (terms[:, 1] >= 0).all()
        best = torch.nn.functional.pad(terms, [0, 0, 0, 3 - count]).where(better, best)
        least = misfit.median().where(better, least)
    if math.isnan(gain := float((best[:, 1] / unit).mean())):
        return None
    span = z.amin(1)[:, None, None], z.amax(1)[:, None, None]
    return Exposure(best.transpose(0, 1)[..., None], centre[..., None], unit[..., None], span, gain)
