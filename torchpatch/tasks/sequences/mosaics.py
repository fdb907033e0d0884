"""A Bayer mosaic as four planes of half its size, so that its colours stay apart."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpatch.backends.devices import upload
from torchpatch.estimation.registration.warping import Spline, warp_spline
from torchpatch.ops.filters import binomial_filter

# The x and y of each plane's samples, from the centre of their cell, in pixels of the planes.
OFFSETS = ((-0.25, -0.25), (0.25, -0.25), (-0.25, 0.25), (0.25, 0.25))
MOST_GAIN = 4.0  # The planes are balanced by at most this factor, since one may be nearly blank.


def to_planes(mosaic: Tensor) -> Tensor:
    """Split `(1, H, W)`. An odd side gets one more line, a copy of the last of that colour."""
    for axis in (1, 2):
        if mosaic.shape[axis] % 2:
            mosaic = torch.cat([mosaic, mosaic.narrow(axis, -2, 1)], axis)
    return torch.cat([mosaic[:, row::2, column::2] for row in (0, 1) for column in (0, 1)])


def to_mosaic(planes: Tensor, space: Sequence[int]) -> Tensor:
    """Undo `to_planes`, for a mosaic of extent `space`."""
    height, width = planes.shape[1:]
    cells = planes.reshape(2, 2, height, width).permute(2, 0, 3, 1)
    return cells.reshape(1, 2 * height, 2 * width)[:, : space[0], : space[1]]


def warp_planes(
    planes: Tensor, coordinates: Tensor, homography: Tensor | None, spline: Spline
) -> Tensor:
    """Return the planes at the cells' `coordinates`, which follow about this homography.

    A plane alone is aliased, and cannot be interpolated. But the colours share their fine detail.
    So that is read from the whole mosaic, and only the smooth rest from each plane.
    """
    offsets, space = upload(OFFSETS, planes), [2 * length for length in planes.shape[1:]]
    # A turn carries the planes' offsets with it. Upside down, they are off by half a pixel.
    turned = offsets if homography is None else offsets @ homography[:2, :2].T
    contrast, level = torch.std_mean(planes.detach(), (1, 2), correction=0, keepdim=True)
    contrast = contrast.maximum(contrast.max() / MOST_GAIN) + 1e-12
    balanced = (planes - level) / contrast
    smooth = to_mosaic(binomial_filter(balanced, 1), space)
    chrominance = smooth - binomial_filter(smooth, 1)
    places = coordinates + turned[..., None, None]
    luminance = to_mosaic(balanced, space) - chrominance
    shared = warp_spline(luminance, 2 * torch.cat([*places], 1) + 0.5, spline)
    each = zip(to_planes(chrominance).split(1), places - offsets[..., None, None], strict=True)
    own = torch.cat([warp_spline(plane, at, spline) for plane, at in each])
    return (shared.view_as(own) + own) * contrast + level
