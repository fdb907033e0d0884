"""Patches with a Gaussian prior, whose own prior is Normal-Wishart (Aguerrebere and others)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpatch.backends.interface import Backend, Conditioned, Pairs


class NormalWishart(NamedTuple):
    """A hyperprior for each group.

    Attributes:
        mean: `(groups, pixels)`.
        covariance: `(groups, pixels, pixels)`, the likeliest one. The paper's Sigma_0 is
            `kappa / nu` times this. Were it this itself, equation 8 would inflate every
            covariance and count it as `pixels` more patches, which the members cannot outweigh.
        weight: `(groups,)`, the paper's alpha: how many patches it is worth for each member.
    """

    mean: Tensor
    covariance: Tensor
    weight: Tensor


class GroupFit(NamedTuple):
    """Each group's Gaussian, and its members' `(groups, members, pixels)` estimates."""

    mean: Tensor
    covariance: Tensor
    patches: Tensor
    variance: Tensor | None


def alternate(
    prior: NormalWishart,
    values: Tensor,
    noise_variance: Tensor,
    rounds: int,
    backend: Backend,
    variance: bool = False,
) -> GroupFit:
    """Minimise the energy over the patches and the mean, then over the covariance, in turn.

    `values` and `noise_variance` are `(groups, members, pixels)`. The covariance returned is the
    one under which the patches were estimated.
    """
    groups, members, pixels = values.shape
    kappa = members * prior.weight[:, None, None]
    identity = torch.eye(pixels, dtype=values.dtype, device=values.device)
    patch = torch.arange(groups * members, device=values.device)
    observed = values.flatten(0, 1), noise_variance.flatten(0, 1), patch // members, patch
    mean, covariance, patches = prior.mean, prior.covariance, values
    found: Conditioned

    for index in range(rounds):
        if index:  # Equation 8.
            centred, gap = patches - mean[:, None], (mean - prior.mean)[:, None]
            scatter = kappa * (prior.covariance + gap.mT * gap) + centred.mT @ centred
            covariance = scatter / (kappa + members)

        # Equation 6, as a step from the last mean.
        pairs = Pairs(mean, covariance, *observed)
        found = backend.condition(pairs, shift=True, weights=values.new_ones(len(patch)))
        gradient = found.shift.view_as(values).sum(1) + kappa[:, 0] * (prior.mean - mean)
        hessian = kappa * identity + covariance @ found.precision_sums
        mean = mean + torch.linalg.solve_ex(hessian, gradient).result

        # Equation 7.
        last = variance and index == rounds - 1
        found = backend.condition(pairs._replace(means=mean), shift=True, variance=last)
        patches = mean[:, None] + found.shift.view_as(values)
    return GroupFit(mean, covariance, patches, found.variance.view_as(values) if variance else None)
