"""Preparing pictures with transparency, so that a restoration sees no edge at their outline."""

import torch
from torch import Tensor

from torchpatch.solvers.initial_guess import smooth_fill

TRUSTED = 0.25  # Under this share of the highest opacity, a colour is too coarsely rounded to use.
FAINTEST = 1 / 255  # This is the least opacity that an 8-bit file can hold.


def extended_colours(colours: Tensor, opacity: Tensor) -> Tensor:
    """Continue the visible colours of `(B, C, H, W)` pictures under what is transparent."""
    trusted = opacity >= TRUSTED * opacity.amax((2, 3), keepdim=True).clamp(min=FAINTEST)
    pairs = zip(colours.where(trusted, 0), trusted, strict=True)
    return torch.stack([smooth_fill(*pair) for pair in pairs])
