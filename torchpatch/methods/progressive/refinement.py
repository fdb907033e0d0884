"""The refinement network: a small CNN that corrects what the passes get wrong in every picture.

Groups know only the picture's own patches. What photographs have in common, such as the shape of a
faint edge, they cannot learn. `scripts/fits/refinement.py` trains these on the passes' own errors.
They see only differences over sigma, so they follow any scale and shift, and leave flat areas flat.
"""

import math
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpatch.backends.modes import outside_transforms
from torchpatch.estimation.weights import loaded
from torchpatch.methods.progressive.schedule import Trace
from torchpatch.ops.colour import to_channels, to_opponent
from torchpatch.ops.filters import box_mean
from torchpatch.ops.resampling import downsample, upsample

FOLDER = Path(__file__).with_name("refinements")
FORMAT, VERSION = "torchpatch.TouchUp", "1"
UNIT = 0.1  # About the size of a correction, in sigmas.
# The axes to mirror, and the shift that puts the cells elsewhere.
VIEWS = (((), (0, 0)), ((2, 3), (1, 1)), ((2,), (1, 0)), ((3,), (0, 1)))


class Design(NamedTuple):
    """The size of a network.

    Attributes:
        features: How many of `_features` it sees.
        cell: The side of the blocks of pixels that it takes as one.
        width: The channels of its layers.
        dilations: One for each layer.
        colour: Whether it also corrects two colour differences, at half the size.
    """

    features: int
    cell: int
    width: int
    dilations: tuple[int, ...]
    colour: bool = False


DESIGNS = {
    "best": Design(4, 2, 40, (1, 1, 1, 1)),
    "scales-balanced-luma": Design(3, 4, 48, (1, 2, 1), colour=True),
    "scales-fast-luma": Design(2, 4, 32, (1, 2), colour=True),
}


class Refinement(nn.Module):
    """Finds corrections for `(pictures, channels, H, W)` in opponent channels, of whole cells."""

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design, width = design, design.width
        values = design.cell**2 * (3 if design.colour else 2) // 2
        convolution = partial(nn.Conv2d, kernel_size=3, padding="same", bias=False)
        self.enter = convolution(design.features * values, width)
        self.layers = nn.ModuleList(convolution(width, width, dilation=d) for d in design.dilations)
        self.leave = convolution(width, values)

    def forward(
        self, data: Tensor, image: Tensor, sigma: Tensor, halfway: Tensor | None = None
    ) -> Tensor:
        """Return what to add to `image`. `sigma` has one channel. Feature four needs `halfway`."""
        cell = self.design.cell
        state = self._entered(data, image, image if halfway is None else halfway, sigma)
        for layer in self.layers:
            state = layer(state.relu()).add_(state)
        found = self.leave(state).mul_(UNIT)
        correction = functional.pixel_shuffle(found[:, : cell**2], cell)
        if self.design.colour:
            chroma = functional.pixel_shuffle(found[:, cell**2 :], cell // 2)
            correction = torch.cat([correction, upsample(chroma, data.shape[2:])], 1)
        return correction.mul_(sigma)

    def _entered(self, data: Tensor, image: Tensor, halfway: Tensor, sigma: Tensor) -> Tensor:
        """Apply the first layer, whose channels are the features of a cell's pixels."""
        cell, count = self.design.cell, self.design.features
        luma, chroma = self.enter.weight.tensor_split([count * cell**2], 1)
        state = _over_cells(
            _features(data[:, :1], image[:, :1], halfway[:, :1], sigma, count), luma
        )
        if not self.design.colour:
            return state
        halves = [downsample(plane[:, 1:]) for plane in (data, image, halfway)[: max(count - 1, 2)]]
        features = _features(halves[0], halves[1], halves[-1], downsample(sigma), count)
        return state.add_(_over_cells(features, chroma))


def _over_cells(features: list[Tensor], weight: Tensor) -> Tensor:
    """Convolve with a stride of one cell, which is quicker than sorting pixels into channels."""
    planes = torch.cat(features, 1).contiguous(memory_format=torch.channels_last)
    cell = math.isqrt(weight.shape[1] // planes.shape[1])
    return functional.conv2d(planes, functional.pixel_shuffle(weight, cell), None, cell, cell)


def _features(
    data: Tensor, image: Tensor, halfway: Tensor, sigma: Tensor, count: int
) -> list[Tensor]:
    """Return the first few of: the noise found, fine and wide detail, the last passes' change."""
    near = box_mean(image, (3, 3))
    features = [(data - image) / sigma, _squashed(image - near, sigma / 4)]
    if count > 2:
        features.append(_squashed(near - box_mean(image, (9, 9)), sigma / 2))
    if count > 3:
        features.append(_squashed(image - halfway, sigma / 5))
    return features


def _squashed(values: Tensor, unit: Tensor) -> Tensor:
    """Keep small values as they are, and let no edge count for more than four units."""
    return values / torch.add(unit, values.abs(), alpha=0.25)


@cache
def _trained(name: str, device: torch.device, dtype: torch.dtype) -> Refinement:
    make, path = partial(Refinement, DESIGNS[name]), FOLDER / f"{name}.safetensors"
    with outside_transforms():  # The weights are kept, so they must be plain tensors.
        return loaded(make, path, (FORMAT, VERSION), device, dtype)


def refined(name: str, data: Tensor, trace: Trace, all_views: bool = False) -> Tensor:
    """Return a batch as the network for the schedule of this name corrects it."""
    correction = _correction(_trained(name, data.device, data.dtype), data, trace, all_views)
    return to_channels(correction).add_(trace.last.image)


def _correction(network: Refinement, data: Tensor, trace: Trace, all_views: bool) -> Tensor:
    """Return what to add, in opponent channels."""
    sigma, (height, width) = trace.noise_variance.sqrt().expand_as(data[:, :1]), data.shape[-2:]
    planes = [to_opponent(data), to_opponent(trace.last.image), sigma]
    planes += [to_opponent(trace.halfway)] if network.design.features > 3 else []
    cell, corrections = network.design.cell, []
    for axes, (down, across) in VIEWS if all_views else VIEWS[:1]:
        padding = (across, -(width + across) % cell, down, -(height + down) % cell)
        views = [functional.pad(p, padding, "replicate") if any(padding) else p for p in planes]
        found = network(*(p.flip(axes) for p in views)).flip(axes) if axes else network(*views)
        corrections.append(found[..., down : down + height, across : across + width])
    return torch.stack(corrections).mean(0) if all_views else corrections[0]
