"""How the camera moved: from pairs of frames, and at low dose against the mean of all."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import median, upload
from torchpatch.estimation.registration.drift import SceneModel, find_drift, spectrum_of
from torchpatch.estimation.registration.homography import (
    LEAST_SIDE,
    Registration,
    apply_homography,
)
from torchpatch.estimation.registration.warping import CUBIC, pixel_grid, warp_spline
from torchpatch.ops.resampling import downsample
from torchpatch.reporting import share, steps
from torchpatch.tasks.sequences.burst import Burst, grey

DRIFT_SIDE = 1024  # Drift is found on frames that are reduced to at most this side.
PRECISE = 0.05  # Pairs suffice if noise lets them be registered within this many pixels.
# The scene has left the sensor's defects behind if most frames lie this far from the middle one.
APART = 0.75


class Motions(NamedTuple):
    """Each frame's homography or None, by its index, and whether a motion would have shown."""

    each: dict[int, Tensor | None]
    sure: bool = True

    def scene_moved(self, space: Sequence[int]) -> bool:
        """Return whether no point of the scene can have stayed at one pixel in most frames."""
        moved = [matrix for matrix in self.each.values() if matrix is not None]
        if not moved:
            return False
        points = (pixel_grid(moved[0]) + 0.5) * upload(space[::-1], moved[0])[:, None, None] / 3
        seen = [
            points if m is None else apply_homography(m, points, space) for m in self.each.values()
        ]
        places = torch.stack(seen)
        distances = (places - median(places, 0)).norm(dim=1).mean((1, 2))
        return bool((distances > APART).sum() > len(places) / 3)


@torch.no_grad()
def find_motions(burst: Burst, indices: Sequence[int], reference: int) -> Motions:
    """Return the homographies from the reference to the frames of `indices`, which include it."""
    each: dict[int, Tensor | None] = dict.fromkeys(indices)
    if min(burst.space) < LEAST_SIDE or len(indices) < 2:
        return Motions(each)
    factor = min(math.ceil(max(burst.space) / DRIFT_SIDE), min(burst.space) // LEAST_SIDE)
    registration, unsure = Registration(grey(burst[reference])), 0
    power = torch.zeros_like(downsample(grey(burst[reference]), factor)[0])
    for index in steps(indices):
        frame = grey(burst[index])
        power += spectrum_of(downsample(frame, factor)).abs().square() / len(indices)
        if index != reference:
            each[index], sure = registration.match(frame)
            unsure += not sure
    model, few_match = SceneModel(power, len(indices)), 2 * unsure >= len(indices) - 1
    if not (few_match or model.pairwise_error() > PRECISE) or not power.any():
        return Motions(each)

    def spectrum(place: int) -> Tensor:
        frame, matrix = downsample(grey(burst[indices[place]]), factor), each[indices[place]]
        if matrix is not None:
            at = apply_homography(matrix, pixel_grid(frame), burst.space, factor)
            frame = warp_spline(frame, at, CUBIC)
        return spectrum_of(frame)

    with share(1, 1):
        shifts, sure = find_drift(spectrum, len(indices), model)
    if shifts is not None:
        shifts = (shifts - shifts[indices.index(reference)]) * (2 * factor / max(burst.space))
        for index, shift in zip(indices, shifts, strict=True):
            each[index] = None if index == reference else _shifted(each[index], shift)
    return Motions(each, sure or not few_match)


def _shifted(matrix: Tensor | None, shift: Tensor) -> Tensor:
    translation = torch.eye(3, dtype=shift.dtype, device=shift.device)
    translation[:2, 2] = shift
    return translation if matrix is None else matrix @ translation
