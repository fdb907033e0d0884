"""The refinement network: a small U-Net that corrects what the passes get wrong in every picture.

Groups know only the picture's own patches. What pictures have in common, such as the shape of a
faint edge or what a tone curve does to noise, they cannot learn. See `docs/model.md`.
"""

from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import torch
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn import functional

from torchpatch.estimation.weights import loaded
from torchpatch.methods.progressive.refinement_features import (
    CELL,
    PER_CHANNEL,
    PER_PICTURE,
    Scene,
    features,
)
from torchpatch.ops.dct import cosine_basis

FOLDER = Path(__file__).with_name("refinements")
FORMAT, VERSION = "torchpatch.Refinement", "1"
UNIT = 0.2  # About the size of a correction, in sigmas.
LEAK = 0.1  # Under gradients that are mostly noise, plain rectifiers switch off for good.
# The axes to mirror, and the shift that puts the cells elsewhere.
VIEWS = (((), (0, 0)), ((2, 3), (1, 1)), ((2,), (2, 3)), ((3,), (3, 2)))


class Size(NamedTuple):
    """The shape of a network.

    Attributes:
        cell: The side of the blocks of pixels that the first level takes as one. Each further level
            doubles it.
        widths: Each level's channels.
        blocks: Each level's residual blocks.
    """

    cell: int
    widths: tuple[int, ...]
    blocks: tuple[int, ...]


SIZES = {
    "small": Size(4, (32, 48, 48), (1, 1, 1)),
    "medium": Size(4, (64, 80, 96), (2, 2, 1)),
    "large": Size(2, (48, 96, 128), (2, 2, 2)),
}


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, 1, 1, bias=b) for b in (True, False))

    def forward(self, state: Tensor) -> Tensor:
        return self.second(functional.leaky_relu_(self.first(state), LEAK)).add_(state)


class Refinement(nn.Module):
    """Finds the correction for a `Scene`. Grey pictures use only the weights for luma."""

    def __init__(self, size: str) -> None:
        super().__init__()
        self.size, (cell, widths, blocks) = size, SIZES[size]
        self.enter = nn.Conv2d(2 * 3, widths[0], 3 * cell, cell, cell, bias=False)
        self.context_depth = (CELL // cell).bit_length() - 1
        self.context = nn.Conv2d(3 * PER_CHANNEL + PER_PICTURE, widths[self.context_depth], 1)
        self.encoder, self.decoder = (
            nn.ModuleList(
                nn.Sequential(*(_Block(width) for _ in range((count + extra) // 2)))
                for width, count in zip(widths, blocks, strict=True)
            )
            for extra in (0, 1)
        )
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, 2, bias=False) for a, b in pairwise(widths))
        self.up = nn.ModuleList(nn.Conv2d(b, 4 * a, 1, bias=False) for a, b in pairwise(widths))
        self.fine = nn.Conv2d(widths[0], 3 * cell**2, 3, 1, 1, bias=False)
        self.smooth = nn.Conv2d(widths[self.context_depth], 3, 1, bias=False)

    def extra_repr(self) -> str:
        """Show the size when the module is printed."""
        return f"size={self.size!r}"

    def forward(self, scene: Scene, views: int = 1) -> Tensor:
        """Return what to add to the pilot: the mean over this many mirrored and shifted views."""
        (cell, widths, _), (height, width) = SIZES[self.size], scene.data.shape[2:]
        coarsest, total = cell << len(widths) - 1, None
        for axes, (down, across) in VIEWS[:views]:
            padding = (across, -(width + across) % coarsest, down, -(height + down) % coarsest)
            view = scene.map_pictures(partial(_view, padding=padding, axes=axes))
            found = _view(self._in_sigmas(view), (), axes)
            found = found[..., down : down + height, across : across + width]
            total = found if total is None else total + found
        assert total is not None
        return total * (scene.sigma * (UNIT / views))

    def _in_sigmas(self, scene: Scene) -> Tensor:
        pixels, context = (f.contiguous(memory_format=torch.channels_last) for f in features(scene))
        cell, channels = SIZES[self.size].cell, scene.data.shape[1]
        # The weights are for opponent channels. Rotating them is cheaper than rotating pictures.
        basis = cosine_basis(channels, scene.data)
        enter = self.enter.weight.unflatten(1, (2, 3))[:, :, :channels]
        enter = torch.einsum("ofahw,ac->ofchw", enter, basis).flatten(1, 2)
        state, skips = functional.conv2d(pixels, enter, None, cell, cell), []
        for depth, blocks in enumerate(self.encoder):
            state = self.down[depth - 1](state) if depth else state
            state = state + self.context(context) if depth == self.context_depth else state
            skips.append(state := blocks(state))
        for depth, blocks in reversed(list(enumerate(self.decoder))):
            if depth < len(self.up):
                state = _spread(self.up[depth](state)) + skips[depth]
            state = blocks(state)
            if depth == self.context_depth:
                smooth = functional.conv2d(state, _in_channels(self.smooth.weight, basis))
        fine = functional.conv2d(state, _in_channels(self.fine.weight, basis), None, 1, 1)
        smooth = smooth.to(basis.dtype).contiguous()
        correction = functional.interpolate(smooth, None, CELL, "bilinear")
        return correction.add_(functional.pixel_shuffle(fine.contiguous(), cell))


def _in_channels(weight: Tensor, basis: Tensor) -> Tensor:
    """Turn a layer that gives opponent channels into one that gives the picture's."""
    return (basis.T @ weight.reshape(3, -1)[: len(basis)]).view(-1, *weight.shape[1:])


def _spread(state: Tensor) -> Tensor:
    """Turn each four runs of channels into 2 x 2 pixels, with the channels last in memory."""
    cells = state.permute(0, 2, 3, 1).unflatten(3, (2, 2, -1)).transpose(2, 3)
    return cells.flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2)


def _view(pictures: Tensor, padding: tuple[int, ...], axes: tuple[int, ...]) -> Tensor:
    pictures = functional.pad(pictures, padding, "replicate") if any(padding) else pictures
    return pictures.flip(axes) if axes else pictures


@cache
def shipped(size: str) -> Refinement:
    """Return a network that ships in the package. It is shared, and must not be changed."""
    return loaded(partial(Refinement, size), FOLDER / f"{size}.safetensors", (FORMAT, VERSION))


def save(network: Refinement, path: Path) -> None:
    """Store a network that is to ship, in float16."""
    halves = {name: one.half().contiguous() for name, one in network.state_dict().items()}
    save_file(halves, path, {"format": FORMAT, "version": VERSION})
