"""The short, thin, bright tracks that cosmic rays leave in `(planes, H, W)`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpatch.observation.noise.neighbourhoods import NEAR, REACH, Surroundings
from torchpatch.ops.filters import dilate, opening

COMPANION = 0.3  # A neighbour with this share of a spike's height belongs to the same shape.
LONGEST_TRACK = 48  # In pixels. Longer thin things are lines of the scene.
TRACK_WIDTH = 0.4  # The variance across a track, at most. A star of sigma 0.7 pixels has 0.49.
TRACK_STRETCH = 4.0  # The variance along a track over that across it, at least. Stars have 1.
HALO = 0.06  # A star of sigma 0.7 pixels gives twice this share of its peak to every side.
TRACK_MARGIN = 1.5  # A track's mean height over the least. The crest of a faint spot has less.
TRACK_CROWD = 3.0  # A track with its close company, over the track alone. Words have more.


class Tracks(NamedTuple):
    """Short, thin, straight, bright marks with nothing like them close by.

    Attributes:
        mask: The samples that they cover.
        directions: Each one's doubled angle, as a complex number of length 1.
        others: The number of samples in thin shapes that are neither tracks nor spots.
    """

    mask: Tensor
    directions: np.ndarray
    others: int

    @classmethod
    def of(cls, planes: Tensor, height: float) -> "Tracks":
        """Find those that stand out by `height`. The shapes are told apart on the host."""
        ridges = (planes - opening(planes, 1)) / height
        bright = ridges > 1
        places = bright.nonzero(as_tuple=True)
        weights = ridges[places].cpu().double().numpy()
        plane, row, column = (index.cpu().numpy() for index in places)

        shape = _label(bright)[plane, row, column]
        along, across, directions = _axes(shape, column + 1j * row, weights)
        sizes = np.bincount(shape)
        is_track = (across < TRACK_WIDTH) & (along > TRACK_STRETCH * (across + 1 / 12))
        is_track &= along < LONGEST_TRACK**2 / 12  # The variance along an even line.
        is_track &= np.bincount(shape, weights) > TRACK_MARGIN * sizes
        is_track &= np.bincount(shape, _has_halo(planes, places).cpu().numpy()) == 0

        # Growing the marks joins letters into words and dashes into lines.
        group = _label(dilate(bright))[plane, row, column]
        crowd = np.bincount(shape, np.bincount(group)[group]) / sizes
        is_track &= crowd <= TRACK_CROWD * sizes
        others = sizes[~is_track & (along > REACH**2)].sum()

        chosen = torch.as_tensor(is_track[shape], device=planes.device)
        cores = torch.zeros_like(bright).index_put_(places, chosen)
        fringes = dilate(cores) & (ridges > COMPANION)
        return cls(fringes, directions[is_track], int(others))


def _has_halo(planes: Tensor, places: Sequence[Tensor]) -> Tensor:
    """Return whether light spills all around, as from a star that a track runs into."""
    seen = Surroundings.of(planes, places)
    sides, corners = seen.lifts[:, : len(NEAR)].chunk(2, 1)
    least = sides.amin(1).minimum(corners.unflatten(1, (2, 2)).mean(2).amin(1))
    return (least > HALO * seen.height) & (least > seen.spread / 2)


def _label(marked: Tensor) -> np.ndarray:
    """Number the connected shapes of each plane from 0, on the host."""
    from scipy import ndimage

    within_planes = np.pad(np.ones((1, 3, 3)), ((1, 1), (0, 0), (0, 0)))
    return ndimage.label(marked.cpu().numpy(), within_planes)[0] - 1


def _axes(shape: np.ndarray, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each shape's variance along and across itself, and its doubled angle."""

    def mean(values: np.ndarray) -> np.ndarray:
        real, imaginary = (np.bincount(shape, weights * v) for v in (values.real, values.imag))
        return (real + 1j * imaginary) / np.bincount(shape, weights)

    centred = points - mean(points)[shape]
    total, stretch = mean(abs(centred) ** 2).real, mean(centred**2)
    return (total + abs(stretch)) / 2, (total - abs(stretch)) / 2, np.exp(1j * np.angle(stretch))
