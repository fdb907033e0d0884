"""The gradient of the group filter in closed form, a chunk at a time.

A group is a matrix whose rows are the axis that its Gaussian spans. With `X` the centred pilot,
`Y` the centred data, `K` the noise's correlation and `r` the ridge, the filter computes

    P = (X X^T + r K)^-1        the precision
    R = r K P                   the rejection, whose diagonal sets the weights
    N = R Y                     the noise

Write `dZ` for the loss's gradient with respect to `Z`, and `D` for the diagonal matrix of what
reaches `R` through the weights. Since the differential of `P = A^-1` is `-P dA P`,

    dY = R^T dN
    dA = -(dY (P Y)^T + R^T D P)
    dX = (dA + dA^T) X
    d(r K) = dN (P Y)^T + D P + dA

In the code, `d_name` is the gradient with respect to `name`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.devices import add_at
from torchpatch.backends.indexing import box_offsets, gather_patches, stacked, unstacked
from torchpatch.backends.interface import RIDGE_FLOOR, FilterGradients, Groups, Sums, Weighting
from torchpatch.backends.tensor.filtering import (
    CentredGroups,
    by_group,
    centred_chunks,
    precision_of,
)


class _ThroughWeights(NamedTuple):
    """The gradients of a chunk's weighted sums, with respect to what they are made of."""

    noise: Tensor
    rejected: Tensor
    noise_variance: Tensor
    window: Tensor
    trust: Tensor


def filter_gradients(groups: Groups, weighting: Weighting, upstream: Sums) -> FilterGradients:
    """See `Implementation.filter_gradients`."""
    data, (batch, channels, rows, *rest) = groups.data, groups.data.shape
    shape, entry_size = (channels, batch * rows, *rest), data[0, 0].numel()
    offsets = box_offsets((channels, *groups.size), shape, data.device)
    pictures = [stacked(sums).contiguous() for sums in upstream if sums is not None]
    correlated = groups.noise_correlation is not None and groups.across == "pixels"
    d_data, d_pilot = data.new_zeros(2, data.numel())
    d_noise_variance = data.new_zeros(batch * entry_size)
    counts = 1, len(offsets) ** 2 * correlated, len(offsets), 1
    d_settings = [data.new_zeros(batch, count) for count in counts]
    for chunk in centred_chunks(groups):
        corners = groups.corners[chunk.part]
        d_sums = [gather_patches(picture, corners, groups.size) for picture in pictures]
        found = _of_chunk(groups, weighting, chunk, d_sums)
        index = (corners[..., None] + offsets).flatten()
        add_at(d_data, index, found.data.flatten())
        add_at(d_pilot, index, found.pilot.flatten())
        d_each = (found.noise_variance[..., 0] / corners.shape[1]).expand_as(corners)
        add_at(d_noise_variance, corners.flatten(), d_each.flatten())
        for total, own in zip(d_settings, found[3:], strict=True):
            if own is not None:
                add_at(total, corners[:, 0] // entry_size, own.flatten(1))
    d_pilot_mean, d_correlation, d_window, d_trust = d_settings
    return FilterGradients(
        unstacked(d_data.view(shape), batch),
        unstacked(d_pilot.view(shape), batch),
        d_noise_variance.view(batch, 1, rows, *rest),
        d_pilot_mean,
        d_correlation if correlated else None,
        d_window,
        d_trust,
    )


def _of_chunk(
    groups: Groups, weighting: Weighting, chunk: CentredGroups, d_sums: list[Tensor]
) -> FilterGradients:
    """Return the gradients of each group of a chunk, with patches in place of pictures."""

    def turned(patches: Tensor) -> Tensor:
        """Change between `(groups, members, pixels)` and the matrices of the equations."""
        return patches.mT if groups.across == "pixels" else patches

    pilot, correlation = turned(chunk.pilot), chunk.correlation
    ridge = chunk.noise_variance * pilot.shape[2]
    precision = precision_of(pilot, ridge, correlation)
    solved = precision @ turned(chunk.data)
    # These two are `R^T` and `N` for a ridge of one.
    gain = precision if correlation is None else precision @ correlation
    unit_noise = solved if correlation is None else correlation @ solved
    noise, rejected = turned(ridge * unit_noise), turned(ridge * _diagonal(gain))
    through = _through_weights(groups, weighting, chunk, noise, rejected, d_sums)
    d_noise, d_rejected = turned(through.noise), turned(through.rejected)

    d_data = ridge * (gain @ d_noise)
    d_gram = -(d_data @ solved.mT + (gain * (ridge * d_rejected).mT) @ precision)
    d_gram = (d_gram + d_gram.mT) / 2
    d_ridge = _total(d_noise * unit_noise) + _total(d_rejected * _diagonal(gain))
    # The floor is a share of the Gram matrix's trace. It takes the place of a smaller white ridge.
    d_floor, d_correlation = _total(_diagonal(d_gram)), None
    if correlation is None:
        floored = RIDGE_FLOOR * _total(pilot.square()) > ridge
        d_ridge, d_floor = d_ridge + d_floor * ~floored, d_floor * floored
    else:
        d_ridge = d_ridge + _total(d_gram * correlation)
        d_correlation = ridge * (d_noise @ solved.mT + d_rejected * precision + d_gram)
    d_pilot = 2 * (d_gram @ pilot + RIDGE_FLOOR * d_floor * pilot)

    d_data, d_pilot = turned(d_data), turned(d_pilot)
    share = by_group(groups.pilot_mean, 0, groups, groups.corners[chunk.part])
    d_mean = d_data.mean(1, keepdim=True)
    return FilterGradients(
        d_data - (1 - share) * d_mean,
        d_pilot - (d_pilot.mean(1, keepdim=True) + share * d_mean),
        through.noise_variance + d_ridge * pilot.shape[2],
        -_total(d_mean * chunk.mean_gap) * d_data.shape[1],
        d_correlation,
        through.window,
        through.trust,
    )


def _through_weights(
    groups: Groups,
    weighting: Weighting,
    chunk: CentredGroups,
    noise: Tensor,
    rejected: Tensor,
    d_sums: list[Tensor],
) -> _ThroughWeights:
    """Differentiate the terms of the sums. `rejected` is the diagonal of `R`, along its axis."""
    corners, (d_value, d_weight, *d_spread) = groups.corners[chunk.part], d_sums
    trust, kept = by_group(weighting.trust, 0, groups, corners), 1 - rejected
    share = kept.clamp(0, 1) + 1 / corners.shape[1]
    factor = 1 / (1 - trust + trust * share)
    if groups.active is not None:
        factor = factor * groups.active[chunk.part, None, None]
    weight = by_group(weighting.window, 1, groups, corners) * factor

    d_weight, d_variance = d_weight + d_value * noise, torch.zeros_like(share)
    if d_spread:
        d_weight = d_weight + d_spread[0] * (share * chunk.noise_variance)
        d_variance = (d_spread[0] * weight).sum_to_size(share.shape)
    d_denominator = -factor * (d_weight * weight).sum_to_size(share.shape)
    d_share = d_denominator * trust + d_variance * chunk.noise_variance
    return _ThroughWeights(
        d_value * weight,
        -d_share * ((kept >= 0) & (kept <= 1)),
        _total(d_variance * share),
        (d_weight * factor).sum(1),
        _total(d_denominator * (share - 1)),
    )


def _diagonal(squares: Tensor) -> Tensor:
    return squares.diagonal(dim1=1, dim2=2)[..., None]


def _total(matrices: Tensor) -> Tensor:
    return matrices.sum((1, 2), keepdim=True)
