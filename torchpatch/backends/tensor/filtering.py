"""Gaussian conditioning of patch groups, with one batched Cholesky factorisation a chunk."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.chunks import chunks
from torchpatch.backends.devices import add_at, cholesky
from torchpatch.backends.indexing import box_offsets, gather_patches, stacked, unstacked
from torchpatch.backends.interface import RIDGE_FLOOR, Groups, Sums, Weighting


class CentredGroups(NamedTuple):
    """A chunk of groups before conditioning.

    Attributes:
        part: Which of all groups these are.
        data: `(groups, members, pixels)`, less the prior mean.
        pilot: `(groups, members, pixels)`, less its own mean.
        mean_gap: `(groups, 1, pixels)`, the pilot's mean less the data's.
        noise_variance: `(groups, 1, 1)`.
        correlation: Of the noise along the mixed axis, if it has any.
    """

    part: slice
    data: Tensor
    pilot: Tensor
    mean_gap: Tensor
    noise_variance: Tensor
    correlation: Tensor | None


class FilteredGroups(NamedTuple):
    """A chunk of groups after conditioning.

    Attributes:
        part: Which of all groups these are.
        noise: `(groups, members, pixels)`, the posterior mean of the noise.
        rejection: The matrix that takes centred data to `noise`, along the mixed axis.
        noise_variance: `(groups, 1, 1)`.
    """

    part: slice
    noise: Tensor
    rejection: Tensor
    noise_variance: Tensor


def filter_groups(groups: Groups, weighting: Weighting, variance: bool) -> Sums:
    """See `Backend.filter_groups`."""
    batch, channels, rows, *rest = groups.data.shape
    shape = (channels, batch * rows, *rest)
    offsets = box_offsets((shape[0], *groups.size), shape, groups.data.device)
    totals = [groups.data.new_zeros(groups.data.numel()) for _ in range(2 + variance)]
    for chunk in filtered_chunks(groups):
        corners = groups.corners[chunk.part]
        kept = (1 - chunk.rejection.diagonal(dim1=1, dim2=2)).clamp(0, 1)
        share = kept.unsqueeze(1 if groups.across == "pixels" else 2) + 1 / corners.shape[1]
        trust = by_group(weighting.trust, 0, groups, corners)
        weight = by_group(weighting.window, 1, groups, corners) / (1 - trust + trust * share)
        if groups.active is not None:
            weight = weight * groups.active[chunk.part, None, None]
        terms = (weight * chunk.noise, weight, weight * share * chunk.noise_variance)
        index = (corners[..., None] + offsets).flatten()
        for total, term in zip(totals, terms, strict=False):
            add_at(total, index, term.expand_as(chunk.noise).flatten())
    value, weight, *spread = (unstacked(total.view(shape), batch) for total in totals)
    return Sums(value, weight, spread[0] if variance else None)


def filtered_chunks(groups: Groups) -> Iterator[FilteredGroups]:
    """Condition every group, a chunk at a time."""
    for part, data, pilot, _, noise_variance, correlation in centred_chunks(groups):
        samples = pilot.mT if groups.across == "pixels" else pilot
        ridge = noise_variance * samples.shape[2]
        precision = precision_of(samples, ridge, correlation)
        rejection = ridge * precision if correlation is None else (ridge * correlation) @ precision
        noise = data @ rejection.mT if groups.across == "pixels" else rejection @ data
        yield FilteredGroups(part, noise, rejection, noise_variance)


def centred_chunks(groups: Groups) -> Iterator[CentredGroups]:
    """Gather and centre every group, a chunk at a time."""
    count, members = groups.corners.shape
    pixels = groups.data.shape[1] * torch.Size(groups.size).numel()
    same = groups.pilot is groups.data
    pictures = stacked(groups.data).contiguous()
    pilots = pictures if same else stacked(groups.pilot).contiguous()
    variances = groups.noise_variance.expand_as(groups.data[:, :1]).flatten()
    rows = pixels if groups.across == "pixels" else members
    for part in chunks(count, max(members * pixels, rows**2), groups.data.device):
        corners = groups.corners[part]
        data = gather_patches(pictures, corners, groups.size)
        pilot = data if same else gather_patches(pilots, corners, groups.size)
        data_mean, pilot_mean = data.mean(1, keepdim=True), pilot.mean(1, keepdim=True)
        mean_gap = pilot_mean - data_mean
        data = data - (data_mean + by_group(groups.pilot_mean, 0, groups, corners) * mean_gap)
        noise_variance = variances[corners].mean(1)[:, None, None]
        given = groups.noise_correlation if groups.across == "pixels" else None
        correlation = by_group(given, 2, groups, corners)
        yield CentredGroups(part, data, pilot - pilot_mean, mean_gap, noise_variance, correlation)


def by_group(setting: Any, axes: int, groups: Groups, corners: Tensor) -> Any:
    """Return each group's value of a setting that has an axis for the batch beside its `axes`."""
    if not isinstance(setting, Tensor) or setting.ndim <= axes:
        return setting
    by_entry = setting if axes == 2 else setting.reshape(len(setting), 1, -1)
    return by_entry.expand(len(groups.data), -1, -1)[corners[:, 0] // groups.data[0, 0].numel()]


def precision_of(samples: Tensor, ridge: Tensor, correlation: Tensor | None) -> Tensor:
    """Return the inverse of the rows' Gram matrix plus `ridge` times the noise's correlation."""
    gram = samples @ samples.mT
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    trace = gram.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
    extra = (RIDGE_FLOOR * trace - (ridge if correlation is None else 0)).clamp(min=0)
    noise = ridge * (identity if correlation is None else correlation)
    factor = cholesky(gram + noise + extra * identity)
    whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
    precision: Tensor = whitening.mT @ whitening
    return precision
