"""Block matching along the motion of a run of frames.

The frames lie side by side in one picture. A group that spans many frames then lies in few rows,
which keeps the group filter's sums small.
"""

import math

import torch
from torch import Tensor

from torchpatch.backends.devices import upload
from torchpatch.backends.indexing import flat_index, window_starts
from torchpatch.backends.interface import Backend, Shape
from torchpatch.ops.patches import Patches

WINDOW = {2: (8, 8), 3: (3, 8, 8)}  # The candidates in each other frame, around the track.


def side_by_side(frames: Tensor) -> Tensor:
    """Join `(frames, channels, *space)` along the last axis, as a batch of one."""
    return frames.movedim(0, -2).flatten(-2)[None]


def apart(picture: Tensor, count: int) -> Tensor:
    """Undo `side_by_side`."""
    return picture[0].unflatten(-1, (count, -1)).movedim(-2, 0).contiguous()


class Following:
    """References on one grid in every frame, and their tracks.

    Args:
        patches: Those of one frame.
        grid: The references' `(*grid, ndim)` coordinates.
        times: The `(frames, span)` numbers of the frames around each, itself first.
        shifts: `(frames, span, references, ndim)`, to those frames.
    """

    def __init__(self, patches: Patches, grid: Tensor, times: Tensor, shifts: Tensor) -> None:
        self.patches, self.grid, self.times = patches, grid, times
        self.places = grid.flatten(0, -2) + shifts

    def along_tracks(self) -> Tensor:
        """Return groups with one member in each frame: the patch on the track."""
        last = upload(self.patches.counts, self.places) - 1
        return self._corners(self.places.clamp(min=0).minimum(last), self.times)

    def matched(self, guide: Tensor, backend: Backend, own: Shape, members: int) -> Tensor:
        """Return groups of the nearest patches, from about an `own` window and along the tracks.

        `guide` holds the frames side by side.
        """
        counts, places = self.patches.counts, self.places
        window = tuple(map(min, WINDOW[len(counts)], counts))
        each = zip(own, window, counts, strict=True)
        tiles = [min(max(round(wanted / side), 1), count // side) for wanted, side, count in each]
        covered = tuple(n * side for n, side in zip(tiles, window, strict=True))
        axes = (range(0, end, side) for end, side in zip(covered, window, strict=True))
        steps = torch.cartesian_prod(*(upload(list(axis), places) for axis in axes))
        near = window_starts(places[:, :1], counts, covered) + steps[:, None]
        starts = torch.cat([near, window_starts(places[:, 1:], counts, window)], 1)
        times = torch.cat([self.times[:, :1].expand(-1, len(steps)), self.times[:, 1:]], 1)
        references = self._corners(places[:, :1], self.times[:, :1])[:, 0]
        members = min(members, times.shape[1] * math.prod(window))
        return backend.match_windows(
            guide, references, self._corners(starts, times), self.patches.size, window, members
        )

    def _corners(self, places: Tensor, times: Tensor) -> Tensor:
        """Turn `(frames, members, references, ndim)` into groups in the order of their corners."""
        *outer, width = self.patches.shape[1:]
        corners = flat_index(places, (*outer, len(times) * width)) + width * times[..., None]
        rows = corners.unflatten(2, (-1, self.grid.shape[-2]))
        return rows.permute(2, 0, 3, 1).reshape(-1, times.shape[1])
