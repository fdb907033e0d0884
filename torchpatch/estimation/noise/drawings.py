"""Evidence that a scene is a drawing or text, whose edges pass for noise in a block's DCT.

Blocks are `(pictures, blocks, *size)`, and each picture's `weights` on them add up to one.
"""

import torch
from torch import Tensor

from torchpatch.ops.batches import only

EVERY = 5  # One difference in five is enough, and meets every place in a row.
ROUNDS = 12  # In so many, the sigma of clean text falls to that of its rounding.
# Sparse counts have flat blocks too, but their neighbours agree no more than far pixels do:
# their correlation, or Cohen's kappa, stays under 0.1. That of thin text is over 0.3.
KAPPA = 0.2
OFF_LATTICE = 0.1  # This share of the differences may be smaller than the step.
STRONG = 0.1  # Of the contrast. JPEG flattens a real capture's blocks, but leaves fainter steps.


def fit_drawings(blocks: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log-likelihood for each sample, the noise's sigma, and the step of rounding.

    Neighbours differ by Gaussian noise, or else by a Laplacian edge. EM fits that mixture.
    """
    blocks = blocks.movedim(max(range(2, blocks.ndim), key=lambda n: (blocks.shape[n], n)), -1)
    gaps = blocks.diff(dim=-1).abs().flatten(2)[..., ::EVERY]
    counts = (weights[..., None] / gaps.shape[2]).expand_as(gaps).flatten(1)
    gaps = gaps.flatten(1)
    differing = only(gaps, (gaps > 1e-6) & (counts > 0))
    step = differing.nan_to_num(1).amin(1, keepdim=True)
    core = differing.nanquantile(0.25, 1, keepdim=True).nan_to_num(1).square()
    # A few values off the lattice, as of an overlay, must not hide the step of counts.
    low = differing.nanquantile(OFF_LATTICE, 1, keepdim=True, interpolation="lower")
    step = low.where(low.square() > 0.98 * core, step)
    edge, flat, squares = (counts * gaps).sum(1, keepdim=True) + step, 0.5, gaps.square()
    for _ in range(ROUNDS):
        noise = flat * core.rsqrt() * (squares / (-2 * core)).clamp_(min=-30).exp_()
        density = (
            noise
            + (1 - flat) * (torch.pi / 2) ** 0.5 / edge * (gaps / -edge).clamp_(min=-30).exp_()
        )
        own = counts * noise / density
        flat = own.sum(1, keepdim=True).clamp(0.01, 0.99)
        core = ((own * squares).sum(1, keepdim=True) / flat).maximum(step.square() / 6)
        edge = (((counts - own) * gaps).sum(1, keepdim=True) / (1 - flat)).maximum(2 * core.sqrt())
    # Paper and ink at the limits of the range have lost the outer half of their noise.
    values = only(blocks[..., 1:].flatten(2)[..., ::EVERY].flatten(1), counts > 0)
    ends = values.nan_to_num(-torch.inf).amax(1, True), values.nan_to_num(torch.inf).amin(1, True)
    at_ends = sum((values - end).abs() < step / 2 for end in ends)
    clipped = ((own * at_ends).sum(1, keepdim=True) / flat).clamp(max=0.5)
    sigma = (core / 2 / (1 - (1 + 1 / torch.pi) * clipped)).sqrt()  # A censored normal's variance.
    axes = tuple(range(2, blocks.ndim))
    long = [axis for axis in axes if blocks.shape[axis] > 1]
    apart = sum(blocks.diff(dim=n).square().mean(axes) for n in long) / (2 * len(long))
    shaped = (weights * (1 - apart / (blocks.var(axes) + 1e-20))).sum(1) > KAPPA
    return (counts * density.log()).sum(1).where(shaped, -torch.inf), sigma[:, 0], step[:, 0]


def drawn_shares(blocks: Tensor, weights: Tensor, contrast: Tensor) -> Tensor:
    """Return the share of the blocks that have strong edges between exactly constant parts."""
    axes, flat = tuple(range(2, blocks.ndim)), blocks.flatten(2)
    near = torch.cat([(blocks.diff(dim=n) == 0).flatten(2) for n in axes], 2).float().mean(2)
    opposite = blocks.roll([blocks.shape[n] // 2 for n in axes], axes)
    far, own = (blocks == opposite).flatten(2).float().mean(2), weights * (near > 0.5)
    agree = (own * (near - far)).sum(1) > KAPPA * (own * (1 - far)).sum(1)
    lowest, highest = flat.amin(2, True), flat.amax(2, True)
    low, high = ((flat == end).float().mean(2) for end in (lowest, highest))
    # Counts that are one in a quarter of the pixels would be two in some.
    two_tone = (low + high > 0.999) & (low.minimum(high) > 0.25)
    strong = (highest - lowest)[..., 0] > 2 * STRONG * contrast
    return (weights * (strong & (two_tone | (near > 0.5) & agree[:, None]))).sum(1)
