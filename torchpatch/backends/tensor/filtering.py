"""Gaussian conditioning of patch groups, with one batched Cholesky factorisation a chunk."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import add_at, cholesky
from torchpatch.backends.indexing import box_offsets, gather_patches
from torchpatch.backends.interface import RIDGE_FLOOR, Groups, Sums, Weighting


class FilteredGroups(NamedTuple):
    """A chunk of groups after conditioning.

    Attributes:
        corners: `(groups, members)`.
        noise: `(groups, members, pixels)`, the posterior mean of the noise.
        rejection: The matrix that takes centred data to `noise`, along the mixed axis.
        noise_variance: `(groups, 1, 1)`.
    """

    corners: Tensor
    noise: Tensor
    rejection: Tensor
    noise_variance: Tensor


def filter_groups(groups: Groups, weighting: Weighting, variance: bool) -> Sums:
    """See `Backend.filter_groups`."""
    shape = tuple(groups.data.shape)
    offsets = box_offsets((shape[0], *groups.size), shape, groups.data.device)
    totals = [groups.data.new_zeros(groups.data.numel()) for _ in range(2 + variance)]
    for chunk in filtered_chunks(groups):
        kept = (1 - chunk.rejection.diagonal(dim1=1, dim2=2)).clamp(0, 1)
        share = kept.unsqueeze(1 if groups.across == "pixels" else 2) + 1 / chunk.corners.shape[1]
        trust = _own(weighting.trust, 0, groups, chunk.corners)
        weight = _own(weighting.window, 1, groups, chunk.corners) / (1 - trust + trust * share)
        terms = (weight * chunk.noise, weight, weight * share * chunk.noise_variance)
        index = (chunk.corners[..., None] + offsets).flatten()
        for total, term in zip(totals, terms, strict=False):
            add_at(total, index, term.expand_as(chunk.noise).flatten())
    value, weight, *rest = (total.view(shape) for total in totals)
    return Sums(value, weight, rest[0] if variance else None)


def filtered_chunks(groups: Groups) -> Iterator[FilteredGroups]:
    """Condition every group, a chunk at a time."""
    count, members = groups.corners.shape
    pixels = len(groups.data) * torch.Size(groups.size).numel()
    rows = pixels if groups.across == "pixels" else members
    for part in chunks(count, max(members * pixels, rows**2), groups.data.device):
        corners = groups.corners[part].long()
        data = gather_patches(groups.data, corners, groups.size)
        same = groups.pilot is groups.data
        pilot = data if same else gather_patches(groups.pilot, corners, groups.size)
        data_mean, pilot_mean = data.mean(1, keepdim=True), pilot.mean(1, keepdim=True)
        share = _own(groups.pilot_mean, 0, groups, corners)
        data = data - (data_mean + share * (pilot_mean - data_mean))
        pilot = pilot - pilot_mean

        noise_variance = groups.noise_variance.expand(groups.data.shape[1:]).take(corners)
        noise_variance = noise_variance.mean(1)[:, None, None]
        if groups.across == "pixels":
            rejection = _rejection(pilot.mT, noise_variance, groups.noise_correlation)
            noise = data @ rejection.mT
        else:
            rejection = _rejection(pilot, noise_variance, None)
            noise = rejection @ data
        yield FilteredGroups(corners, noise, rejection, noise_variance)


def _own(setting: Tensor | float, axes: int, groups: Groups, corners: Tensor) -> Tensor | float:
    """Return each group's value of a setting that has more than its usual `axes` for frames."""
    if not isinstance(setting, Tensor) or setting.ndim <= axes:
        return setting
    return setting.reshape(len(setting), 1, -1)[corners[:, 0] // groups.data[0, 0].numel()]


def _rejection(samples: Tensor, noise_variance: Tensor, correlation: Tensor | None) -> Tensor:
    """Return N (C + N)^-1, where C is the covariance of the columns of `samples`."""
    gram = samples @ samples.mT
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    ridge = noise_variance * samples.shape[2]
    trace = gram.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
    extra = (RIDGE_FLOOR * trace - (ridge if correlation is None else 0)).clamp(min=0)
    noise = ridge * (identity if correlation is None else correlation)
    factor = cholesky(gram + noise + extra * identity)
    whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
    inverse = whitening.mT @ whitening
    rejection: Tensor = ridge * inverse if correlation is None else noise @ inverse
    return rejection
