"""The ripples that an inexact kernel sends out from strong edges."""

import itertools
import math

import torch
from torch import Tensor
from torch.fft import rfft2

from torchpatch.estimation.blur.edges import few_edges
from torchpatch.estimation.blur.periodic import Periodic
from torchpatch.ops.filters import box_mean

EDGE_COST = 5e-4  # For a picture on 0 to 1.
FINE = (5, 3)  # Boxes that let ripples through, and no finer detail.
TEXTURE, RIPPLE = 3.0, 6.0  # How many times weaker the blur makes each.
TILE = 768


def ripples(restored: Tensor, kernel: Tensor) -> Tensor:
    """Return what to take from a deblurred `(channels, H, W)` picture so that it does not ring."""
    picture = restored.detach().float()
    span = (picture.max() - picture.min()).clamp(min=1e-30)
    found, halo = torch.empty_like(picture), 3 * max(kernel.shape)
    for top, left in itertools.product(*(range(0, length, TILE) for length in picture.shape[1:])):
        above, before = min(top, halo), min(left, halo)
        part = picture[:, top - above : top + TILE + halo, left - before : left + TILE + halo]
        part = _ripples_in((part - part.mean()) / span, kernel.to(picture))
        core = part[:, above : above + TILE, before : before + TILE]
        found[:, top : top + TILE, left : left + TILE] = span * core
    return found


def _ripples_in(picture: Tensor, kernel: Tensor) -> Tensor:
    """Return what a picture of few edges lacks, where the blurred data cannot bear it out.

    Faint texture is lacking too, but unlike a ripple it shows through the blur.
    """
    inside = (..., slice(picture.shape[1]), slice(picture.shape[2]))
    canvas = Periodic(picture, max(kernel.shape) + 4)
    transfer = canvas.transfer(kernel)

    def blurred(values: Tensor) -> Tensor:
        return canvas.picture(rfft2(canvas.extended(values)) * transfer)

    _, plain = few_edges(canvas, blurred(picture), transfer, EDGE_COST, shared=True)
    extra = picture - canvas.picture(plain)[inside]
    for side in FINE:
        extra = box_mean(extra, (side, side))
    window, shown = (max(kernel.shape) | 1,) * 2, blurred(extra)[inside]
    before, after = (
        box_mean(values.square().sum(0, keepdim=True), window).clamp(min=1e-12)
        for values in (extra, shown - box_mean(shown, window))
    )
    share = ((before / after).sqrt() / TEXTURE).log() / math.log(RIPPLE / TEXTURE)
    return box_mean(share.clamp(0, 1), (5, 5)) * extra
