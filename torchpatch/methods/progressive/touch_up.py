"""The last step of `best`: a small network corrects what the passes get wrong in every picture.

Groups know only the picture's own patches. What photographs have in common, such as the shape of a
faint edge, they cannot learn. `scripts/fits/touch_up.py` trains this on the passes' own errors.
"""

from dataclasses import replace
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpatch.estimation.weights import loaded
from torchpatch.methods.progressive.passes import Trace
from torchpatch.patches import box_mean

WEIGHTS = Path(__file__).with_suffix(".safetensors")
FORMAT, VERSION = "torchpatch.TouchUp", "1"
SIGNS, WIDTH, LAYERS, CELL = 4, 40, 4, 2
LARGEST = 0.1  # About the size of a correction, in sigmas.


class TouchUp(nn.Module):
    """Turns `(pictures, SIGNS, H, W)` of even extent into corrections, in sigmas."""

    def __init__(self) -> None:
        super().__init__()
        self.enter = nn.Conv2d(SIGNS * CELL**2, WIDTH, 3, padding=1)
        self.layers = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3, padding=1) for _ in range(LAYERS))
        self.leave = nn.Conv2d(WIDTH, CELL**2, 3, padding=1)

    def forward(self, signs: Tensor) -> Tensor:
        """Return `(pictures, 1, H, W)`."""
        cells = functional.pixel_unshuffle(signs, CELL)
        state = self.enter(cells.contiguous(memory_format=torch.channels_last))
        for layer in self.layers:
            state = state + layer(state.relu())
        return LARGEST * functional.pixel_shuffle(self.leave(state), CELL)


def signs_of(data: Tensor, trace: Trace) -> Tensor:
    """Return `(..., SIGNS, H, W)` for the brightness. They follow any scale and shift."""
    image, sigma = trace.last.image, trace.noise_variance.sqrt()
    data, image, halfway = (
        x.sum(0) / (len(x) ** 0.5 * sigma) for x in (data, image, trace.halfway)
    )
    near, wide = box_mean(image, (3, 3)), box_mean(image, (9, 9))
    details = [(4 * (image - near)).asinh(), (2 * (near - wide)).asinh()]
    return torch.stack([data - image, (5 * (image - halfway)).asinh(), *details], -3)


@cache
def _trained(device: torch.device, dtype: torch.dtype) -> TouchUp:
    return loaded(TouchUp, WEIGHTS, (FORMAT, VERSION), device, dtype)


def touched_up(data: Tensor, trace: Trace) -> Trace:
    """Correct the brightness of a picture or of frames, with the network's mean over four turns."""
    signs = signs_of(data, trace)
    network, (height, width) = _trained(signs.device, signs.dtype), signs.shape[-2:]
    batch, total = signs.reshape(-1, SIGNS, height, width), torch.zeros_like(data[0])
    # Each mirror image has its cells elsewhere, too.
    for axes, shift in (((), (0, 0)), ((2,), (1, 0)), ((3,), (0, 1)), ((2, 3), (1, 1))):
        down, across = shift
        padding = (across, (width + across) % CELL, down, (height + down) % CELL)
        found = network(functional.pad(batch, padding, "replicate").flip(axes)).flip(axes)
        total = total + found[..., down : down + height, across : across + width].reshape(
            total.shape
        )
    image = trace.last.image + total * trace.noise_variance.sqrt() / (4 * len(data) ** 0.5)
    return trace._replace(last=replace(trace.last, image=image))
