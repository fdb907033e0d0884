"""The input of the noise-estimation network: a few features of each 8 x 8 block.

They are logs of DCT energies less their mean, and shares. So the network follows any scale and
shift of the data, and knows neither the sign nor the place of any detail.
"""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpatch.backends.devices import move
from torchpatch.ops.dct import cosine_basis

BLOCK = 8
# For the picture at full, half and a quarter of its size: the edges of rings of DCT frequencies,
# and the number of directions that each ring is cut into.
SCALES = (
    (1, (0.5, 1.5, 2.5, 3.7, 5.2, 7.2, 11), 3),
    (2, (0.5, 1.5, 2.5, 3.7, 5.2, 11), 1),
    (4, (0.5, 1.5, 2.5, 3.7), 1),
)
LEAST_SIDE = 4 * BLOCK
PER_CHANNEL, COMMON = 27, 9
FEATURES = 3 * PER_CHANNEL + COMMON
LOG_RANGE = 6.0  # Logs are clipped this far from the typical block's, as is an empty band.
CONSTANT = 1e-11  # A block with less than this share of the mean energy holds only rounding.


class Statistics(NamedTuple):
    """The blocks of a batch. Each field starts with an axis of pictures, and goes on as follows.

    Attributes:
        unit: `(1, 1)`, the typical amplitude, which was taken out.
        brightness: `(rows, columns)`, the mean over each block and all channels.
        varies: `(rows, columns)`, False where a block is constant.
        deviation: `(rows, columns)`, the standard deviation within each block.
        limits: `(2,)`, the picture's lowest and highest value.
        clipped: `(2, rows, columns)`, the share of each block's samples at either limit.
    """

    unit: Tensor
    brightness: Tensor
    varies: Tensor
    deviation: Tensor
    limits: Tensor
    clipped: Tensor


def block_features(pictures: Tensor) -> tuple[Tensor, Statistics]:
    """Return `(pictures, rows, columns, FEATURES)` for grey or colour pictures, and statistics.

    The first feature is the rank of the block's brightness.
    """
    height, width = (length // BLOCK * BLOCK for length in pictures.shape[2:])
    pictures = pictures.detach()[..., :height, :width]
    lowest, highest = (
        pictures.amin((1, 2, 3)).view(-1, 1, 1),
        pictures.amax((1, 2, 3)).view(-1, 1, 1),
    )
    span = (highest - lowest).where(highest > lowest, 1)
    scaled = ((pictures.transpose(0, 1) - lowest) / span).float()
    planes = torch.tensordot(cosine_basis(len(scaled), scaled), scaled, 1)

    blocks = _blocks(planes)
    level = blocks.mean(-1, keepdim=True)
    blocks = blocks - level
    squares = blocks.square()
    power, peak = squares.mean(-1), squares.amax(-1)
    bands = [_band_energies(blocks, 0), *(_coarse_energies(planes, index) for index in (1, 2))]
    energies = torch.cat([*bands, peak[..., None]], -1)

    varies = power[0] > CONSTANT * power[0].mean((1, 2), keepdim=True)
    logs = (energies + 1e-30).log() / 2
    typical = (bands[0][0] + 1e-4 * power[0, ..., None] + 1e-30).log().mean(-1) / 2
    log_unit = (typical * varies).sum((1, 2), True) / varies.sum((1, 2), True).clamp(min=1)
    logs = (logs - log_unit[..., None]).clamp(-LOG_RANGE, LOG_RANGE) / 2
    by_channel = functional.pad(logs.movedim(0, 3).flatten(3), (0, PER_CHANNEL * (3 - len(logs))))

    brightness = level[0, ..., 0] / len(scaled) ** 0.5
    skew = (squares[0] * blocks[0]).mean(-1) / (power[0] ** 1.5 + 1e-30) * varies
    at_limits = torch.stack([scaled <= 0, scaled >= 1]).sum(1, dtype=torch.uint8)
    clipped = functional.avg_pool2d(at_limits.float(), BLOCK) / len(scaled)
    common = _common_features(brightness, clipped, skew, log_unit, len(scaled) > 1)
    return torch.cat([common, by_channel], -1), Statistics(
        log_unit.exp() * span,
        brightness * span + lowest,
        varies,
        power.mean(0).sqrt() * span,
        torch.cat([lowest, highest], 1)[..., 0],
        clipped.transpose(0, 1),
    )


def _common_features(
    brightness: Tensor, clipped: Tensor, skew: Tensor, log_unit: Tensor, colour: bool
) -> Tensor:
    """Return brightness in several measures, clipping, skew, and whether there is colour."""
    flat = brightness.flatten(1).contiguous()
    rank = torch.searchsorted(flat.sort().values, flat).view_as(brightness) / flat.shape[1]
    above_black = (brightness / log_unit.exp() + 0.1).log() / 3
    contrast = (brightness.std((1, 2), correction=0, keepdim=True) / log_unit.exp() + 0.1).log() / 3
    is_colour = torch.full_like(brightness, float(colour))
    features = [rank, brightness, brightness.clamp(min=0).sqrt(), above_black, contrast]
    features += [*clipped.sqrt(), skew.clamp(-3, 3), is_colour]
    return torch.stack([feature.expand_as(brightness) for feature in features], -1)


def _blocks(planes: Tensor) -> Tensor:
    """Return `(channels, pictures, rows, columns, pixels)`."""
    return planes.unfold(2, BLOCK, BLOCK).unfold(3, BLOCK, BLOCK).flatten(4)


def _coarse_energies(planes: Tensor, index: int) -> Tensor:
    """Return each block's share of the energies of a smaller picture."""
    zoom, (rows, columns) = SCALES[index][0], (n // BLOCK for n in planes.shape[2:])
    small = functional.avg_pool2d(planes, zoom) * zoom
    excess = [-length % BLOCK for length in small.shape[2:]]
    small = functional.pad(small, (0, excess[1], 0, excess[0]), mode="reflect")
    blocks = _blocks(small)
    energies = _band_energies(blocks - blocks.mean(-1, keepdim=True), index)
    return energies.repeat_interleave(zoom, 2).repeat_interleave(zoom, 3)[:, :, :rows, :columns]


def _band_energies(blocks: Tensor, index: int) -> Tensor:
    cosines, bands = _bands(index, blocks.device)
    return (blocks @ cosines.T).square() @ bands.T


@cache
def _bands(index: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return a block's DCT, and the matrix that averages its energies over each band."""
    _, edges, directions = SCALES[index]
    with torch.device("cpu"), torch.inference_mode(False):
        down, across = torch.cartesian_prod(*[torch.arange(float(BLOCK))] * 2).T
        ring = torch.bucketize(down.hypot(across), torch.tensor(edges))
        direction = ((down > 2 * across) + 2 * (across > 2 * down)) * (directions > 1)
        masks = [
            (ring == r) & (direction == d) for r in range(1, len(edges)) for d in range(directions)
        ]
        bands = torch.stack([mask / mask.sum() for mask in masks if mask.any()])
        basis = cosine_basis(BLOCK, bands)
        return move(torch.kron(basis, basis), device), move(bands, device)
