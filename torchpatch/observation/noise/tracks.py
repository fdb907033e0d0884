"""The short, thin, bright tracks that cosmic rays leave in `(planes, H, W)`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.backends.devices import upload
from torchpatch.observation.noise.neighbourhoods import NEAR, REACH, LocalStatistics, per_plane
from torchpatch.ops.filters import dilate, opening

COMPANION = 0.3  # A neighbour with this share of a spike's height belongs to the same shape.
LONGEST_TRACK = 48  # In pixels. Longer thin things are lines of the scene.
TRACK_WIDTH = 0.4  # The variance across a track, at most. A star of sigma 0.7 pixels has 0.49.
TRACK_STRETCH = 4.0  # The variance along a track over that across it, at least. Stars have 1.
HALO = 0.06  # A star of sigma 0.7 pixels gives twice this share of its peak to every side.
TRACK_MARGIN = 1.5  # A track's mean height over the threshold. A faint spot's crest has less.
TRACK_CROWD = 3.0  # The area of a track and nearby marks, over its own. Words have more.


class Tracks(NamedTuple):
    """Short, thin, straight, bright marks with nothing like them close by.

    Attributes:
        mask: The samples that they cover.
        directions: For each picture, its tracks' doubled angles as complex numbers of length 1.
        others: For each picture, the samples in thin shapes that are neither tracks nor spots.
    """

    mask: Tensor
    directions: list[np.ndarray]
    others: list[int]

    @classmethod
    def of(cls, planes: Tensor, heights: Sequence[float]) -> "Tracks":
        """Find those that stand out by each picture's height, in the planes of all pictures.

        A white top-hat filter marks them. The marks' connected components are judged on the host.
        """
        ridges = (planes - opening(planes, 1)) / per_plane(heights, planes)
        places = (ridges > 1).nonzero(as_tuple=True)
        weights = ridges[places].cpu().double().numpy()
        plane, row, column, halo = torch.stack([*places, _has_halo(planes, places)]).cpu().numpy()
        bright = np.zeros(planes.shape, bool)
        bright[plane, row, column] = True

        shape, sizes, along, directions, is_track, alone = _Marks.of(bright, weights)
        is_track &= alone & (np.bincount(shape, weights) > TRACK_MARGIN * sizes)
        is_track &= np.bincount(shape, halo) == 0
        others = sizes * (~is_track & (along > REACH**2))

        cores = torch.zeros_like(planes, dtype=torch.bool)
        cores.index_put_(places, upload(is_track[shape], cores))
        picture = np.zeros_like(sizes)
        picture[shape] = plane // (len(planes) // len(heights))
        each = [picture == index for index in range(len(heights))]
        return cls(
            dilate(cores) & (ridges > COMPANION),
            [directions[own & is_track] for own in each],
            [int(others[own].sum()) for own in each],
        )


class _Marks(NamedTuple):
    """Each marked sample's connected `shape`, and the other fields for each shape."""

    shape: np.ndarray
    sizes: np.ndarray
    along: np.ndarray
    directions: np.ndarray
    straight: np.ndarray
    alone: np.ndarray

    @classmethod
    def of(cls, marked: np.ndarray, weights: np.ndarray) -> "_Marks":
        _, row, column = marked.nonzero()
        sizes = np.bincount(shape := _label(marked)[marked])
        along, across, directions = _axes(shape, column + 1j * row, weights)
        straight = (across < TRACK_WIDTH) & (along > TRACK_STRETCH * (across + 1 / 12))
        straight &= along < LONGEST_TRACK**2 / 12  # The variance along an even line.
        # Dilating the marks joins letters into words and dashes into lines.
        group = _label(dilate(torch.from_numpy(marked)).numpy())[marked]
        crowd = np.bincount(shape, np.bincount(group)[group]) / sizes
        return cls(shape, sizes, along, directions, straight, crowd <= TRACK_CROWD * sizes)


def lone_marks(marked: np.ndarray, tracks: bool = True) -> np.ndarray:
    """Return the marks that have the shape of a defect: lone pixels, pairs and short tracks."""
    marks, found = _Marks.of(marked, np.ones(marked.sum())), np.zeros_like(marked)
    found[marked] = (marks.alone & (marks.straight & tracks | (marks.sizes <= 2)))[marks.shape]
    return found


def _has_halo(planes: Tensor, places: Sequence[Tensor]) -> Tensor:
    """Return whether flux spills all around, as from a star that a track runs into."""
    local = LocalStatistics.of(planes, places)
    sides, corners = local.around[:, : len(NEAR)].chunk(2, 1)
    least = sides.amin(1).minimum(corners.unflatten(1, (2, 2)).mean(2).amin(1))
    return (least > HALO * local.height) & (least > local.sigma / 2)


def _label(marked: np.ndarray) -> np.ndarray:
    """Number the connected components of each plane from 0."""
    from scipy import ndimage

    within_planes = np.pad(np.ones((1, 3, 3)), ((1, 1), (0, 0), (0, 0)))
    return ndimage.label(marked, within_planes)[0] - 1


def _axes(shape: np.ndarray, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each shape's variance along and across itself, and its doubled angle."""

    def mean(values: np.ndarray) -> np.ndarray:
        real, imaginary = (np.bincount(shape, weights * v) for v in (values.real, values.imag))
        return (real + 1j * imaginary) / np.bincount(shape, weights)

    centred = points - mean(points)[shape]
    total, stretch = mean(abs(centred) ** 2).real, mean(centred**2)
    return (total + abs(stretch)) / 2, (total - abs(stretch)) / 2, np.exp(1j * np.angle(stretch))
