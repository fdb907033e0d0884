"""Deringing: finding the ringing that an inexact kernel causes around strong edges."""

import itertools
import math

import torch
from torch import Tensor
from torch.fft import rfft2

from torchpatch.estimation.blur.alternation import l0_deconvolution
from torchpatch.estimation.blur.periodic import Periodic
from torchpatch.ops.filters import box_mean

EDGE_COST = 5e-4  # This weighs the L0 gradient prior, for a picture scaled to the range 0 to 1.
FINE = (5, 3)  # Box filters of these sides pass the ringing, and remove finer detail.
# The blur weakens real texture by less than the first factor, and ringing by over the second.
TEXTURE, RINGING = 3.0, 6.0
TILE = 768


def ringing(restored: Tensor, kernel: Tensor) -> Tensor:
    """Return what to take from a deblurred `(channels, H, W)` picture so that it does not ring."""
    picture = restored.detach().float()
    span = (picture.max() - picture.min()).clamp(min=1e-30)
    found, halo = torch.empty_like(picture), 3 * max(kernel.shape)
    for top, left in itertools.product(*(range(0, length, TILE) for length in picture.shape[1:])):
        above, before = min(top, halo), min(left, halo)
        part = picture[:, top - above : top + TILE + halo, left - before : left + TILE + halo]
        part = _ringing_in((part - part.mean()) / span, kernel.float())
        core = part[:, above : above + TILE, before : before + TILE]
        found[:, top : top + TILE, left : left + TILE] = span * core
    return found


def _ringing_in(picture: Tensor, kernel: Tensor) -> Tensor:
    """Return what an L0 deconvolution lacks, where the blurred data does not support it.

    Faint texture is lacking too, but unlike ringing it shows through the blur.
    """
    inside = (..., slice(picture.shape[1]), slice(picture.shape[2]))
    canvas = Periodic(picture, max(kernel.shape) + 4)
    transfer = canvas.transfer(kernel)

    def blurred(values: Tensor) -> Tensor:
        return canvas.picture(rfft2(canvas.extended(values)) * transfer)

    _, plain = l0_deconvolution(canvas, blurred(picture), transfer, EDGE_COST, shared=True)
    extra = picture - canvas.picture(plain)[inside]
    for side in FINE:
        extra = box_mean(extra, (side, side))
    window, shown = (max(kernel.shape) | 1,) * 2, blurred(extra)[inside]
    before, after = (
        box_mean(values.square().sum(0, keepdim=True), window).clamp(min=1e-12)
        for values in (extra, shown - box_mean(shown, window))
    )
    share = ((before / after).sqrt() / TEXTURE).log() / math.log(RINGING / TEXTURE)
    return box_mean(share.clamp(0, 1), (5, 5)) * extra
